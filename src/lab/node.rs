//! A machine in the private network, and its cabling.

use std::fmt::Display;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::{fs, io};

use super::{PATIENCE, ip, lab, unique_number, wait_until};
use crate::sys::lab::namespace::Network;
use crate::sys::netlink::{self, Link, Request, change_link, link_header};
use crate::wire::Prefix;

const VETH_INFO_PEER: u16 = 1;
const IFLA_BR_MCAST_SNOOPING: u16 = 23;

/// What a new namespace would otherwise inherit from the machine, or spend a second on.
const SYSCTLS: [(&str, &str); 7] = [
    ("ipv4/ip_forward", "0"),
    ("ipv4/conf/all/rp_filter", "0"),
    ("ipv4/conf/default/rp_filter", "0"),
    ("ipv6/conf/default/disable_ipv6", "0"),
    ("ipv6/conf/all/accept_dad", "0"),
    ("ipv6/conf/default/accept_dad", "0"),
    ("ipv6/conf/default/accept_ra", "0"),
];

/// A network namespace with its loopback device up. Clones are the same node.
#[derive(Clone, Debug)]
pub struct Node {
    name: String,
    network: Arc<Network>,
}

impl Node {
    pub fn new(name: &str) -> Node {
        lab();
        let network = Network::new().expect("make a network namespace");
        let node = Node { name: name.into(), network: network.into() };
        for (key, value) in SYSCTLS {
            node.sysctl(key, value);
        }
        node.set_up("lo", true);
        node
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Runs `work` inside the node. Sockets and threads that it makes stay there.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> T {
        self.network.run(work).expect("enter a network namespace")
    }

    /// Like [`Node::run`], for work that must succeed. `what` completes "cannot".
    #[track_caller]
    pub fn must<T>(&self, what: impl Display, work: impl FnOnce() -> io::Result<T>) -> T {
        match self.run(work) {
            Ok(value) => value,
            Err(error) => panic!("{}: cannot {what}: {error}", self.name),
        }
    }

    /// `key` is a path below /proc/sys/net, such as `ipv4/conf/eth0/force_igmp_version`.
    #[track_caller]
    pub fn sysctl(&self, key: &str, value: impl Display) {
        let path = format!("/proc/sys/net/{key}");
        self.must(format_args!("set {key}"), || fs::write(path, value.to_string()));
    }

    /// Makes the node a unicast router.
    pub fn enable_forwarding(&self) {
        self.sysctl("ipv4/ip_forward", 1);
        self.sysctl("ipv6/conf/all/forwarding", 1);
    }

    #[track_caller]
    pub fn link(&self, device: &str) -> Link {
        let links = self.must("read the links", netlink::read_links);
        let link = links.into_iter().find(|link| link.name == device);
        let Some(link) = link else { panic!("{} has no device {device}", self.name) };
        link
    }

    #[track_caller]
    pub fn index(&self, device: &str) -> u32 {
        self.must(format_args!("find {device}"), || Ok(nix::net::if_::if_nametoindex(device)?))
    }

    /// Lays a cable (a veth pair) from a new `device` here to a new `peer_device` on `peer`.
    #[track_caller]
    pub fn connect(&self, device: &str, peer: &Node, peer_device: &str) {
        self.lay_cable(device, peer, peer_device);
        self.set_up(device, true);
        peer.set_up(peer_device, true);
        self.wait_for_link(device);
        peer.wait_for_link(peer_device);
    }

    /// Lays a cable from a new `port` of `bridge` here to a new `peer_device` on `peer`.
    #[track_caller]
    pub fn plug(&self, bridge: &str, port: &str, peer: &Node, peer_device: &str) {
        self.lay_cable(port, peer, peer_device);
        self.sysctl(&format!("ipv6/conf/{port}/disable_ipv6"), 1);
        self.set_up(port, true);
        peer.set_up(peer_device, true);
        self.wait_for_link(port);
        self.add_port(bridge, port);
        peer.wait_for_link(peer_device);
    }

    #[track_caller]
    fn lay_cable(&self, device: &str, peer: &Node, peer_device: &str) {
        self.must(format_args!("add {device}"), || veth(device, peer_device, &peer.network).send());
    }

    #[track_caller]
    pub fn add_bridge(&self, name: &str, snooping: bool) {
        self.must(format_args!("add {name}"), || bridge(name, snooping).send());
        self.set_up(name, true);
    }

    /// A second device on the cable of `parent`, with an address and a multicast filter of its own.
    #[track_caller]
    pub fn add_macvlan(&self, name: &str, parent: &str) {
        let request = new_link(name).u32(libc::IFLA_LINK, self.index(parent));
        self.must(format_args!("add {name}"), || link_info(request, "macvlan", |data| data).send());
        self.set_up(name, true);
        self.wait_for_link(name);
    }

    /// Makes the existing device `port` a port of `bridge`.
    #[track_caller]
    pub fn add_port(&self, bridge: &str, port: &str) {
        let master = self.index(bridge);
        self.change(port, |request| request.u32(libc::IFLA_MASTER, master));
        self.wait_for_link(bridge);
    }

    #[track_caller]
    pub fn set_snooping(&self, bridge: &str, snooping: bool) {
        self.change_bridge(bridge, |options| snooping_option(options, snooping));
    }

    /// Sets the `IFLA_BR_*` attributes that `fill` adds.
    #[track_caller]
    pub fn change_bridge(&self, bridge: &str, fill: impl FnOnce(Request) -> Request) {
        self.change(bridge, |request| link_info(request, "bridge", fill));
    }

    #[track_caller]
    pub fn set_mtu(&self, device: &str, mtu: u32) {
        self.change(device, |request| request.u32(libc::IFLA_MTU, mtu));
    }

    /// Sends a change to `device` with the attributes that `fill` adds.
    #[track_caller]
    pub fn change(&self, device: &str, fill: impl FnOnce(Request) -> Request) {
        let request = fill(change_link(self.index(device), None));
        self.must(format_args!("change {device}"), || request.send());
    }

    #[track_caller]
    pub fn set_up(&self, device: &str, up: bool) {
        let request = change_link(self.index(device), Some(up));
        self.must(format_args!("switch {device}"), || request.send());
    }

    /// Removing one end of a cable removes the other too.
    #[track_caller]
    pub fn remove_link(&self, device: &str) {
        let request = Request::new(libc::RTM_DELLINK, 0, &link_header(self.index(device), None));
        self.must(format_args!("remove {device}"), || request.send());
    }

    /// Waits until `device` carries packets and, unless IPv6 is off, has its link-local address.
    #[track_caller]
    pub fn wait_for_link(&self, device: &str) {
        let path = format!("/proc/sys/net/ipv6/conf/{device}/disable_ipv6");
        let ipv6 = self.run(|| fs::read(path)).is_ok_and(|off| off.starts_with(b"0"));
        let ask = Request::new(libc::RTM_GETLINK, 0, &link_header(self.index(device), None));
        wait_until(&format!("{device} on {} to come up", self.name), || {
            // Asking for one link makes the kernel act on a carrier change that it had put off.
            self.must(format_args!("read {device}"), || ask.clone().send());
            let link = self.link(device);
            let addressed =
                link.addresses.iter().any(|own| own.address.is_ipv6() && !own.tentative);
            link.up && (addressed || !ipv6)
        });
    }

    /// `addresses` holds any number of `ADDRESS/LENGTH`, separated by spaces.
    #[track_caller]
    pub fn add_addresses(&self, device: &str, addresses: &str) {
        self.each_address(device, addresses, netlink::add_address);
    }

    #[track_caller]
    pub fn remove_addresses(&self, device: &str, addresses: &str) {
        self.each_address(device, addresses, netlink::remove_address);
    }

    #[track_caller]
    fn each_address(
        &self,
        device: &str,
        addresses: &str,
        change: fn(u32, std::net::IpAddr, u8) -> io::Result<()>,
    ) {
        let index = self.index(device);
        for text in addresses.split_whitespace() {
            let (address, length) = text.split_once('/').expect("ADDRESS/LENGTH");
            let (address, length) = (ip(address), length.parse().expect("a prefix length"));
            self.must(format_args!("change {text} on {device}"), || change(index, address, length));
        }
    }

    /// `destination` is a prefix or `default`; `via` is a neighbour's address or a device.
    #[track_caller]
    pub fn add_route(&self, destination: &str, via: &str) {
        let gateway = via.parse().ok();
        let prefix = match (destination, gateway) {
            ("default", Some(gateway)) => Prefix::new(gateway, 0),
            _ => destination.parse().ok(),
        };
        let prefix = prefix.expect("a prefix");
        let route = |scope| netlink::route_request(prefix, libc::RT_TABLE_MAIN, scope);
        let request = match gateway {
            Some(gateway) => route(libc::RT_SCOPE_UNIVERSE).address(libc::RTA_GATEWAY, gateway),
            None => route(libc::RT_SCOPE_LINK).u32(libc::RTA_OIF, self.index(via)),
        };
        self.must(format_args!("route {destination} via {via}"), || request.send());
    }

    /// A socket bound to `address` (such as `0.0.0.0:0`), whose reads time out after [`PATIENCE`].
    #[track_caller]
    pub fn udp(&self, address: &str) -> UdpSocket {
        let address: SocketAddr = address.parse().expect("ADDRESS:PORT");
        self.must(format_args!("bind {address}"), || {
            let socket = UdpSocket::bind(address)?;
            socket.set_read_timeout(Some(PATIENCE))?;
            Ok(socket)
        })
    }
}

/// Tries each kernel feature that nodes rely on, in a namespace that is then thrown away.
pub(super) fn check_kernel() -> Result<(), String> {
    let check = |network: &Network| {
        let lacks = |what, remedy, error| format!("cannot {what}: {error}\n{remedy}");
        veth("a", "b", network).send().map_err(|error| {
            lacks("make a virtual cable", "Load its driver: sudo modprobe veth", error)
        })?;
        bridge("c", true).send().map_err(|error| {
            lacks("make a bridge", "Load its driver: sudo modprobe bridge", error)
        })?;
        for (key, value) in SYSCTLS {
            fs::write(format!("/proc/sys/net/{key}"), value).map_err(|error| {
                lacks("set up a network", "This needs IPv6 and a writable /proc/sys.", error)
            })?;
        }
        Ok(())
    };
    Network::new()
        .and_then(|network| network.run(|| check(&network)))
        .map_err(|error| format!("cannot make a network namespace: {error}"))?
}

/// Indexes are unique across nodes: the kernel is slow to see the carrier of a veth pair whose
/// ends have the same one.
fn new_link(name: &str) -> Request {
    let flags = libc::NLM_F_CREATE | libc::NLM_F_EXCL;
    let index = unique_number();
    // A bridge that was given an address keeps it as ports come and go.
    let mac = [&[0x02, 0x00][..], &index.to_be_bytes()].concat();
    Request::new(libc::RTM_NEWLINK, flags, &link_header(index, None))
        .text(libc::IFLA_IFNAME, name)
        .bytes(libc::IFLA_ADDRESS, &mac)
}

fn veth(name: &str, peer_name: &str, peer_network: &Network) -> Request {
    let peer = |peer: Request| {
        peer.raw(&link_header(unique_number(), None))
            .text(libc::IFLA_IFNAME, peer_name)
            .u32(libc::IFLA_NET_NS_FD, peer_network.descriptor() as u32)
    };
    link_info(new_link(name), "veth", |data| data.nest(VETH_INFO_PEER, peer))
}

fn bridge(name: &str, snooping: bool) -> Request {
    link_info(new_link(name), "bridge", |options| snooping_option(options, snooping))
}

fn snooping_option(options: Request, snooping: bool) -> Request {
    options.bytes(IFLA_BR_MCAST_SNOOPING, &[snooping.into()])
}

fn link_info(request: Request, kind: &str, data: impl FnOnce(Request) -> Request) -> Request {
    request.nest(libc::IFLA_LINKINFO, |info| {
        info.text(libc::IFLA_INFO_KIND, kind).nest(libc::IFLA_INFO_DATA, data)
    })
}
