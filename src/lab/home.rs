//! The usual network: a home behind an access link that carries no multicast.
//!
//! ```text
//! source ─────────────── relay ─────────────── router ─────────────── hosts
//! eth0             core        access      wan        br-lan          eth0
//! 198.51.100.10, .11 .1        192.0.2.1    .2        203.0.113.1     .20, .21, …
//! 2001:db8:5::10, 11 ::1       2001:db8:a::1 ::2      2001:db8:1::1   ::20, ::21, …
//! ```

use std::cell::Cell;

use super::{Channel, Daemon, Node, Settings};

pub const SOURCE_V4: &str = "198.51.100.10";
pub const SOURCE_V6: &str = "2001:db8:5::10";
pub const OTHER_SOURCE_V4: &str = "198.51.100.11";
pub const OTHER_SOURCE_V6: &str = "2001:db8:5::11";
pub const RELAY_V4: &str = "192.0.2.1";
pub const RELAY_V6: &str = "2001:db8:a::1";
pub const ROUTER_V4: &str = "192.0.2.2";
pub const ROUTER_V6: &str = "2001:db8:a::2";

/// An IPv4 and an IPv6 channel in the source-specific ranges.
pub fn ssm_channels() -> [Channel; 2] {
    [Channel::new(SOURCE_V4, "232.1.1.1"), Channel::new(SOURCE_V6, "ff3e::8000:1")]
}

/// An IPv4 and an IPv6 channel outside them.
pub fn asm_channels() -> [Channel; 2] {
    [Channel::new(SOURCE_V4, "233.252.0.1"), Channel::new(SOURCE_V6, "ff0e::db8:0:1")]
}

/// The relay's: the upstream `core` and the downstream `tunnels`, on both families.
pub fn relay_settings() -> Settings {
    Settings::default()
        .section("amt", "main")
        .section("upstream", "core")
        .set("core.type", "native")
        .set("core.device", "core")
        .section("downstream", "tunnels")
        .set("tunnels.type", "relay")
        .list("tunnels.listen", &[RELAY_V4, RELAY_V6])
}

/// The router's: the upstream `isp`, a tunnel over IPv4, and the downstream `lan`.
pub fn gateway_settings() -> Settings {
    Settings::default()
        .section("amt", "main")
        .section("upstream", "isp")
        .list("isp.relay", &[RELAY_V4])
        .section("downstream", "lan")
        .set("lan.device", "br-lan")
}

/// The three nodes, cabled and addressed, with no daemon yet. `br-lan` snoops.
pub struct Home {
    pub source: Node,
    pub relay: Node,
    pub router: Node,
    next_host: Cell<u8>,
}

impl Home {
    #[expect(clippy::new_without_default, reason = "it builds a network")]
    pub fn new() -> Home {
        let [source, relay, router] = ["source", "relay", "router"].map(Node::new);
        source.connect("eth0", &relay, "core");
        source.add_addresses("eth0", &format!("{SOURCE_V4}/24 {OTHER_SOURCE_V4}/24"));
        source.add_addresses("eth0", &format!("{SOURCE_V6}/64 {OTHER_SOURCE_V6}/64"));
        relay.add_addresses("core", "198.51.100.1/24 2001:db8:5::1/64");
        router.add_bridge("br-lan", true);
        router.add_addresses("br-lan", "203.0.113.1/24 2001:db8:1::1/64");
        let home = Home { source, relay, router, next_host: Cell::new(20) };
        home.connect_wan(&format!("{ROUTER_V4}/24 {ROUTER_V6}/64"));
        home
    }

    /// Lays the access link, again after a test has removed it, with these addresses on `wan`.
    pub fn connect_wan(&self, addresses: &str) {
        self.relay.connect("access", &self.router, "wan");
        self.relay.add_addresses("access", &format!("{RELAY_V4}/24 {RELAY_V6}/64"));
        self.router.add_addresses("wan", addresses);
        self.router.add_route("default", RELAY_V4);
        self.router.add_route("default", RELAY_V6);
    }

    /// A new host on `br-lan`. Its port on the router has its name.
    pub fn host(&self, name: &str) -> Node {
        self.host_on("br-lan", name)
    }

    /// A new host on any bridge of the router. All hosts are numbered from one range.
    pub fn host_on(&self, bridge: &str, name: &str) -> Node {
        let number = self.next_host.replace(self.next_host.get() + 1);
        let host = Node::new(name);
        self.router.plug(bridge, name, &host, "eth0");
        host.add_addresses("eth0", &format!("203.0.113.{number}/24 2001:db8:1::{number}/64"));
        host.add_route("default", "203.0.113.1");
        host.add_route("default", "2001:db8:1::1");
        host
    }

    /// Starts the relay and then the gateway, with [`relay_settings`] and `gateway`.
    #[track_caller]
    pub fn start(&self, gateway: Settings) -> (Daemon, Daemon) {
        (self.relay.daemon(relay_settings()), self.router.daemon(gateway))
    }
}
