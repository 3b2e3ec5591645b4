//! A network device and its addresses, as the kernel's messages describe them.

use std::net::IpAddr;

use super::message::{Message, attribute, u16_at, u32_at};
use crate::wire::Family;

/// The sizes of `struct ifinfomsg` and `struct ifaddrmsg`.
pub(super) const LINK_HEADER_LEN: usize = 16;
pub(super) const ADDRESS_HEADER_LEN: usize = 8;
const IFLA_BR_MCAST_SNOOPING: u16 = 23;
const IFLA_BR_MCAST_QUERIER: u16 = 25;
const IFLA_BR_MCAST_IGMP_VERSION: u16 = 43;
const IFLA_BR_MCAST_MLD_VERSION: u16 = 44;

/// A network device and its addresses, as the kernel last described them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Link {
    pub index: u32,
    pub name: String,
    /// Administratively up, with carrier. TUN and PPP devices count.
    pub up: bool,
    pub mtu: u32,
    pub framing: Framing,
    /// Zeroes on a link without one.
    pub mac: [u8; 6],
    pub addresses: Vec<LinkAddress>,
    /// On a bridge, whether it snoops IGMP and MLD.
    pub snooping: Option<bool>,
    /// On a bridge, whether it is set to send IGMPv2 or MLDv1 queries of its own.
    pub has_older_querier: bool,
    /// On a port of a bridge or a bond, that device.
    pub master: Option<u32>,
    /// On a VLAN or macvlan, the device that carries it.
    pub carrier: Option<u32>,
}

impl Link {
    pub fn has(&self, address: IpAddr) -> bool {
        self.addresses.iter().any(|own| own.address == address)
    }
}

/// The link header that a device's packets have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Ethernet,
    /// No link header: PPP, TUN, IP tunnels.
    Bare,
    Loopback,
}

/// An IP address that is assigned to a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkAddress {
    pub address: IpAddr,
    pub prefix_len: u8,
    /// Duplicate address detection is still running, or has failed.
    pub tentative: bool,
}

/// Brings `links` up to date with one message. Returns whether they changed.
pub fn apply(links: &mut Vec<Link>, message: Message<'_>) -> bool {
    match message.kind {
        libc::RTM_NEWLINK => parse_link(message.payload).is_some_and(|link| update(links, link)),
        libc::RTM_DELLINK => parse_link(message.payload)
            .and_then(|gone| links.iter().position(|link| link.index == gone.index))
            .map(|position| links.remove(position))
            .is_some(),
        libc::RTM_NEWADDR | libc::RTM_DELADDR => {
            parse_address(message.payload).is_some_and(|(index, address)| {
                let link = links.iter_mut().find(|link| link.index == index);
                let present = message.kind == libc::RTM_NEWADDR;
                link.is_some_and(|link| update_address(&mut link.addresses, address, present))
            })
        }
        _ => false,
    }
}

fn update(links: &mut Vec<Link>, mut link: Link) -> bool {
    let Some(known) = links.iter_mut().find(|known| known.index == link.index) else {
        links.push(link);
        return true;
    };
    link.addresses.clone_from(&known.addresses);
    let changed = *known != link;
    *known = link;
    changed
}

fn update_address(addresses: &mut Vec<LinkAddress>, new: LinkAddress, present: bool) -> bool {
    // IPv4 may hold one address under several prefix lengths; IPv6 may change an address's.
    let position = addresses.iter().position(|old| {
        old.address == new.address && (new.address.is_ipv6() || old.prefix_len == new.prefix_len)
    });
    match (position, present) {
        (Some(position), true) => return std::mem::replace(&mut addresses[position], new) != new,
        (Some(position), false) => _ = addresses.remove(position),
        (None, true) => addresses.push(new),
        (None, false) => return false,
    }
    true
}

fn parse_link(payload: &[u8]) -> Option<Link> {
    // IFF_RUNNING follows the carrier only once the device's queue takes packets.
    const USABLE: u32 = (libc::IFF_UP | libc::IFF_RUNNING | libc::IFF_LOWER_UP) as u32;
    let (header, attributes) = payload.split_at_checked(LINK_HEADER_LEN)?;
    // A bridge announces its ports with the same message types, under AF_BRIDGE.
    if header[0] != libc::AF_UNSPEC as u8 {
        return None;
    }
    let name = attribute(attributes, libc::IFLA_IFNAME)?.split(|&byte| byte == 0).next()?;
    let mac = attribute(attributes, libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok());
    let info = attribute(attributes, libc::IFLA_LINKINFO);
    let kind = info.and_then(|info| attribute(info, libc::IFLA_INFO_KIND));
    let is_vlan = matches!(kind, Some(b"vlan\0" | b"macvlan\0"));
    let is_elsewhere = attribute(attributes, libc::IFLA_LINK_NETNSID).is_some();
    let is_bridge = kind == Some(b"bridge\0");
    let bridge = info.filter(|_| is_bridge).and_then(|info| attribute(info, libc::IFLA_INFO_DATA));
    // A kernel built without snooping leaves these out.
    let setting = |kind| attribute(bridge?, kind)?.first().copied();
    let snoops = setting(IFLA_BR_MCAST_SNOOPING) > Some(0);
    let is_older = setting(IFLA_BR_MCAST_IGMP_VERSION) < Some(3)
        || setting(IFLA_BR_MCAST_MLD_VERSION) == Some(1);
    Some(Link {
        index: u32_at(header, 4)?,
        name: String::from_utf8_lossy(name).into_owned(),
        up: u32_at(header, 8)? & USABLE == USABLE,
        mtu: u32_at(attribute(attributes, libc::IFLA_MTU)?, 0)?,
        framing: match u16_at(header, 2)? {
            libc::ARPHRD_ETHER => Framing::Ethernet,
            libc::ARPHRD_LOOPBACK => Framing::Loopback,
            _ => Framing::Bare,
        },
        mac: mac.unwrap_or_default(),
        addresses: Vec::new(),
        snooping: is_bridge.then_some(snoops),
        has_older_querier: snoops && setting(IFLA_BR_MCAST_QUERIER) > Some(0) && is_older,
        master: attribute(attributes, libc::IFLA_MASTER).and_then(|index| u32_at(index, 0)),
        carrier: attribute(attributes, libc::IFLA_LINK)
            .filter(|_| is_vlan && !is_elsewhere)
            .and_then(|index| u32_at(index, 0)),
    })
}

fn parse_address(payload: &[u8]) -> Option<(u32, LinkAddress)> {
    let (header, attributes) = payload.split_at_checked(ADDRESS_HEADER_LEN)?;
    let family = match header[0].into() {
        libc::AF_INET => Family::V4,
        libc::AF_INET6 => Family::V6,
        _ => return None,
    };
    // On a point-to-point link IFA_ADDRESS is the peer's.
    let own =
        attribute(attributes, libc::IFA_LOCAL).or(attribute(attributes, libc::IFA_ADDRESS))?;
    let address = LinkAddress {
        address: family.read(own)?,
        prefix_len: header[1],
        tentative: u32::from(header[2]) & (libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED) != 0,
    };
    Some((u32_at(header, 4)?, address))
}
