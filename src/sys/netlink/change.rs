//! Changing a link's state, addresses and routes.

use std::io;
use std::net::IpAddr;

use libc::c_int;

use super::link::LINK_HEADER_LEN;
use super::request::Request;
use crate::wire::{Family, Prefix};

const IFLA_INET_CONF: u16 = 1;
const IPV4_DEVCONF_RP_FILTER: u16 = 8;
const RP_FILTER_LOOSE: u32 = 2;

/// A `struct ifinfomsg` that brings the link up or down, or leaves it as it is.
pub fn link_header(index: u32, up: Option<bool>) -> [u8; LINK_HEADER_LEN] {
    let flag = |set: bool| if set { libc::IFF_UP as u32 } else { 0 };
    let mut header = [0; LINK_HEADER_LEN];
    header[4..8].copy_from_slice(&index.to_ne_bytes());
    header[8..12].copy_from_slice(&flag(up == Some(true)).to_ne_bytes());
    header[12..].copy_from_slice(&flag(up.is_some()).to_ne_bytes());
    header
}

/// The start of a request that changes an existing link.
pub fn change_link(index: u32, up: Option<bool>) -> Request {
    Request::new(libc::RTM_NEWLINK, 0, &link_header(index, up))
}

pub fn set_up(index: u32) -> io::Result<()> {
    change_link(index, Some(true)).send()
}

/// Accepts IPv4 packets on the link from any source that has a route (RFC 3704 §2.4).
/// Goes by netlink because /proc/sys is read-only in a jail.
pub fn set_loose_rp_filter(index: u32) -> io::Result<()> {
    let settings = |settings: Request| settings.u32(IPV4_DEVCONF_RP_FILTER, RP_FILTER_LOOSE);
    let ipv4 = |ipv4: Request| ipv4.nest(IFLA_INET_CONF, settings);
    change_link(index, None)
        .nest(libc::IFLA_AF_SPEC, |families| families.nest(libc::AF_INET as u16, ipv4))
        .send()
}

/// Adds an address that is usable at once, with no duplicate address detection.
/// It is no error if the link has it already.
pub fn add_address(index: u32, address: IpAddr, prefix_len: u8) -> io::Result<()> {
    let flags = libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
    address_request(libc::RTM_NEWADDR, flags, index, address, prefix_len).send()
}

/// Adds or renews a host address that the kernel removes by itself after `seconds`.
pub fn lease_address(index: u32, address: IpAddr, seconds: u32) -> io::Result<()> {
    let flags = libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
    // A `struct ifa_cacheinfo`: the preferred and the valid lifetime, and two time stamps.
    let lifetimes = [seconds, seconds, 0, 0].map(u32::to_ne_bytes);
    address_request(libc::RTM_NEWADDR, flags, index, address, Prefix::host(address).length())
        .bytes(libc::IFA_CACHEINFO, lifetimes.as_flattened())
        .send()
}

pub fn remove_address(index: u32, address: IpAddr, prefix_len: u8) -> io::Result<()> {
    address_request(libc::RTM_DELADDR, 0, index, address, prefix_len).send()
}

fn address_request(kind: u16, flags: c_int, index: u32, address: IpAddr, len: u8) -> Request {
    let scope = match address {
        IpAddr::V4(v4) if v4.is_loopback() => libc::RT_SCOPE_HOST,
        // Keeps it from being chosen as the source of packets that leave by another link.
        IpAddr::V4(v4) if v4.is_link_local() => libc::RT_SCOPE_LINK,
        _ => libc::RT_SCOPE_UNIVERSE,
    };
    let no_dad = if address.is_ipv6() { libc::IFA_F_NODAD as u8 } else { 0 };
    let header = [[family_number(Family::of(address)), len, no_dad, scope], index.to_ne_bytes()];
    Request::new(kind, flags, header.as_flattened()).address(libc::IFA_LOCAL, address)
}

/// Routes `groups` to the link, for programs that join without naming an interface.
/// It is no error if the route is there already.
pub fn add_multicast_route(index: u32, groups: Prefix) -> io::Result<()> {
    let request = match groups.family() {
        Family::V4 => route_request(groups, libc::RT_TABLE_MAIN, libc::RT_SCOPE_LINK),
        // The kernel gives every link ff00::/8 at metric 256 in the local table, which comes first.
        Family::V6 => route_request(groups, libc::RT_TABLE_LOCAL, libc::RT_SCOPE_UNIVERSE)
            .u32(libc::RTA_PRIORITY, 128),
    };
    match request.u32(libc::RTA_OIF, index).send() {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        result => result,
    }
}

/// The start of a request that adds a route; it still needs a link or a gateway.
pub fn route_request(destination: Prefix, table: u8, scope: u8) -> Request {
    let header = [
        [family_number(destination.family()), destination.length(), 0, 0],
        [table, libc::RTPROT_STATIC, scope, libc::RTN_UNICAST],
        [0; 4],
    ];
    Request::new(libc::RTM_NEWROUTE, libc::NLM_F_CREATE, header.as_flattened())
        .address(libc::RTA_DST, destination.address())
}

pub(super) fn family_number(family: Family) -> u8 {
    match family {
        Family::V4 => libc::AF_INET as u8,
        Family::V6 => libc::AF_INET6 as u8,
    }
}
