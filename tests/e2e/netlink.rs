//! Our netlink code against the kernel.

use std::fs;
use std::time::Duration;

use amtd::sys::netlink::{self, Changes, Framing, Link, LinkAddress, LinkMonitor};
use amtd::sys::poll::Poller;
use amtd::time::Instant;

use crate::support::*;

struct Watcher {
    node: Node,
    poller: Poller,
    monitor: LinkMonitor,
}

impl Watcher {
    fn new(node: &Node) -> Watcher {
        let poller = Poller::new().unwrap();
        let monitor = node.must("monitor links", || LinkMonitor::new(&poller));
        Watcher { node: node.clone(), poller, monitor }
    }

    /// Handles notifications until they stop.
    fn settle(&mut self) -> Changes {
        let mut all = Changes::default();
        loop {
            let ready = self.poller.wait(Some(Instant::now() + Duration::from_millis(50))).unwrap();
            if ready.events().count() == 0 {
                return all;
            }
            let changes = self.node.run(|| self.monitor.handle(&ready));
            (all.links, all.routes) = (all.links | changes.links, all.routes | changes.routes);
        }
    }

    fn link(&mut self, name: &str) -> Option<Link> {
        self.settle();
        self.monitor.links().iter().find(|link| link.name == name).cloned()
    }
}

#[test]
fn links_and_addresses_are_followed() {
    let [node, peer] = ["node", "peer"].map(Node::new);
    let mut watcher = Watcher::new(&node);
    assert_eq!(watcher.link("lo").unwrap().framing, Framing::Loopback);

    node.connect("eth0", &peer, "eth0");
    node.set_mtu("eth0", 1400);
    node.add_addresses("eth0", "192.0.2.1/24 2001:db8::1/64");
    let link = watcher.link("eth0").unwrap();
    assert_eq!((link.up, link.mtu, link.framing), (true, 1400, Framing::Ethernet));
    assert_eq!((link.index, link.mac[0], link.snooping), (node.index("eth0"), 2, None));
    let v4 = LinkAddress { address: ip("192.0.2.1"), prefix_len: 24, tentative: false };
    let v6 = LinkAddress { address: ip("2001:db8::1"), prefix_len: 64, tentative: false };
    assert!(link.addresses.contains(&v4), "{link:?}");
    // The kernel announces an IPv6 address from a work queue.
    wait_until("the IPv6 address", || watcher.link("eth0").unwrap().addresses.contains(&v6));

    node.remove_addresses("eth0", "192.0.2.1/24");
    assert!(!watcher.link("eth0").unwrap().addresses.contains(&v4));
    peer.set_up("eth0", false);
    wait_until("the carrier to go", || !watcher.link("eth0").unwrap().up);
    node.remove_link("eth0");
    assert_eq!(watcher.link("eth0"), None);
}

#[test]
fn a_port_that_leaves_its_bridge_is_still_a_link() {
    let [node, peer] = ["node", "peer"].map(Node::new);
    let mut watcher = Watcher::new(&node);
    node.add_bridge("br0", true);
    node.plug("br0", "port", &peer, "eth0");
    node.add_addresses("port", "192.0.2.1/24");
    assert_eq!(watcher.link("br0").unwrap().snooping, Some(true));
    node.set_snooping("br0", false);
    assert_eq!(watcher.link("br0").unwrap().snooping, Some(false));

    node.change("port", |request| request.u32(libc::IFLA_MASTER, 0));
    assert_eq!(watcher.link("port").unwrap().addresses.len(), 1);
}

#[test]
fn only_default_routes_are_reported() {
    let home = Home::new();
    let mut watcher = Watcher::new(&home.relay);
    home.relay.add_route("203.0.113.0/24", ROUTER_V4);
    home.relay.add_route("2001:db8:1::/64", ROUTER_V6);
    assert!(!watcher.settle().routes);
    for gateway in [SOURCE_V4, SOURCE_V6] {
        home.relay.add_route("default", gateway);
        assert!(watcher.settle().routes);
    }
}

#[test]
fn an_overrun_is_followed_by_a_resync() {
    let [node, peer] = ["node", "peer"].map(Node::new);
    node.connect("old", &peer, "old");
    let mut watcher = Watcher::new(&node);
    overrun_netlink(&node, "old");
    node.remove_link("old");
    node.connect("new", &peer, "new");

    // No route changed, so only a resync reports that one may have.
    assert_eq!(watcher.settle(), Changes { links: true, routes: true, ..Changes::default() });
    assert_eq!(watcher.monitor.links(), node.must("read the links", netlink::read_links));
}

#[test]
fn a_multicast_route_decides_where_a_join_goes() {
    let home = Home::new();
    // Left alone, an IPv6 join takes the first link that came up, which is `core`.
    let index = home.relay.index("access");
    let device = "wan";
    for (channel, groups) in [
        (Channel::new(ROUTER_V4, "232.1.1.1"), "232.0.0.0/8"),
        (Channel::new(ROUTER_V6, "ff3e::8000:1"), "ff00::/8"),
    ] {
        for _twice in 0..2 {
            home.relay
                .must("route", || netlink::add_multicast_route(index, groups.parse().unwrap()));
        }
        let _source = home.router.send_as(channel, Stream { device, ..Stream::default() });
        home.relay.join(None, channel.destination(), Filter::Exclude(&[])).assert_plays();
    }
}

#[test]
fn rp_filter_is_loosened_and_errors_are_returned() {
    let node = Node::new("node");
    node.must("loosen rp_filter", || netlink::set_loose_rp_filter(1));
    let value = node.must("read it", || fs::read_to_string("/proc/sys/net/ipv4/conf/lo/rp_filter"));
    assert_eq!(value, "2\n");
    let error = node.run(|| netlink::set_up(999)).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::ENODEV));
}
