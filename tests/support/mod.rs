//! What the test binaries share beyond the lab.

#![allow(dead_code, unused_imports, reason = "each binary uses a part")]

pub mod amt;
pub mod dns;
pub mod gateway;
pub mod gmp;
pub mod http;
pub mod media;
pub mod relay;
pub mod station;
pub mod ubusd;

use std::thread;
use std::time::Duration;

pub use amtd::lab::home::*;
pub use amtd::lab::*;
pub use serde_json::{Value, json};

/// Longer than any gap between retransmissions of a report, which is 1 s.
pub const QUIET: Duration = Duration::from_millis(1500);

/// Only for showing that something does not happen in that time.
pub fn pass_seconds(seconds: u64) {
    thread::sleep(Duration::from_secs(seconds));
}

/// Makes memberships on the downstream `name` run out after 5 s.
pub fn short_timers(settings: Settings, name: &str) -> Settings {
    settings
        .set(&format!("{name}.query_interval"), 2)
        .set(&format!("{name}.query_response_interval"), 1)
}

/// Adds a LAN named like its device.
pub fn with_lan(settings: Settings, device: &str) -> Settings {
    settings.section("downstream", device).set(&format!("{device}.device"), device)
}

/// Adds a bridge to the router that does not snoop, and returns a host on it.
pub fn add_lan(home: &Home, bridge: &str) -> Node {
    home.router.add_bridge(bridge, false);
    home.router.add_addresses(bridge, "203.0.113.1/32");
    home.host_on(bridge, &format!("{bridge}-tv"))
}

/// The same with subnets of its own, 198.18.0.0/24 and 2001:db8:2::/64, and a host at .20 and ::20.
pub fn add_routed_lan(home: &Home, bridge: &str) -> Node {
    let host = Node::new(&format!("{bridge}-host"));
    home.router.add_bridge(bridge, true);
    home.router.add_addresses(bridge, "198.18.0.1/24 2001:db8:2::1/64");
    home.router.plug(bridge, host.name(), &host, "eth0");
    host.add_addresses("eth0", "198.18.0.20/24 2001:db8:2::20/64");
    host
}

/// Channels that the host of [`add_routed_lan`] sends, one of each family.
pub fn camera_channels() -> [Channel; 2] {
    [Channel::new("198.18.0.20", "233.252.0.9"), Channel::new("2001:db8:2::20", "ff0e::db8:0:9")]
}

/// Queriers that win against the router of [`raise_lan_address`].
pub const LOW_QUERIERS: [&str; 2] = ["203.0.113.2", "fe80::1"];

pub fn raise_lan_address(home: &Home) {
    home.router.remove_addresses("br-lan", "203.0.113.1/24");
    home.router.add_addresses("br-lan", "203.0.113.100/24");
}

/// A second router on `br-lan`, with higher addresses than the first and its own way to the relay.
pub fn add_second_router(home: &Home) -> Node {
    let second = Node::new("second");
    home.router.plug("br-lan", "second", &second, "br-lan");
    second.add_addresses("br-lan", "203.0.113.200/24 2001:db8:1::200/64");
    second.sysctl("ipv6/conf/br-lan/addr_gen_mode", 1);
    for own in second.link("br-lan").addresses {
        if own.address.to_string().starts_with("fe80") {
            second.remove_addresses("br-lan", &format!("{}/64", own.address));
        }
    }
    second.add_addresses("br-lan", "fe80::ffff:0:0:2/64");
    home.relay.connect("access2", &second, "wan");
    home.relay.add_addresses("access2", "198.18.9.1/24");
    second.add_addresses("wan", "198.18.9.2/24");
    second.add_route("default", "198.18.9.1");
    second
}

/// Turns a bridge's own querier on or off, as netifd does: in the kernel's default versions.
pub fn set_bridge_querier(node: &Node, bridge: &str, is_on: bool) {
    const QUERIER: u16 = 25;
    node.change_bridge(bridge, |options| options.bytes(QUERIER, &[is_on.into()]));
}

/// A plain proxy on the router: the upstream `iptv` on `wan`, and the downstream `lan`.
pub fn native_settings() -> Settings {
    Settings::default()
        .section("amt", "main")
        .section("upstream", "iptv")
        .set("iptv.type", "native")
        .set("iptv.device", "wan")
        .section("downstream", "lan")
        .set("lan.device", "br-lan")
}

/// The same with the upstream `isp`, a tunnel, below it.
pub fn both_settings() -> Settings {
    native_settings().section("upstream", "isp").list("isp.relay", &[RELAY_V4])
}

/// `channel` as the relay node sends it straight down the access link.
pub fn on_access_link(channel: Channel) -> Channel {
    Channel { source: ip(if channel.group.is_ipv4() { RELAY_V4 } else { RELAY_V6 }), ..channel }
}

pub fn access_stream() -> Stream {
    Stream { device: "access", ..Stream::default() }
}

/// Makes a host's kernel speak only these versions.
pub fn force_versions(host: &Node, igmp: u8, mld: u8) {
    host.sysctl("ipv4/conf/eth0/force_igmp_version", igmp);
    host.sysctl("ipv6/conf/eth0/force_mld_version", mld);
}

pub fn assert_all_flawless<'a>(viewers: impl IntoIterator<Item = &'a Viewer>) {
    for viewer in viewers {
        viewer.assert_flawless();
    }
}

/// After a fault that may cost packets: the streams come back, and are flawless from then on.
#[track_caller]
pub fn assert_all_recover(viewers: &[Viewer]) {
    for viewer in viewers.iter() {
        viewer.assert_plays();
    }
    for viewer in viewers.iter() {
        viewer.reset();
    }
    assert_all_flawless(viewers);
}

/// The `reason` of a channel, upstream or downstream names `text`.
#[track_caller]
pub fn assert_reason(object: &Value, text: &str) {
    let reason = object["reason"].as_str().unwrap_or_default();
    assert!(object["reason_code"].is_string(), "a reason comes with its code: {object:#}");
    assert!(reason.contains(text), "the reason should name {text:?}: {object:#}");
}

/// The message of the warning with this code.
pub fn warning<'a>(status: &'a Value, code: &str) -> Option<&'a str> {
    status["warnings"].as_array()?.iter().find(|found| found["code"] == code)?["message"].as_str()
}

/// Waits for a warning, and returns its message.
#[track_caller]
pub fn wait_for_warning(daemon: &Daemon, code: &str) -> String {
    let status = daemon.wait_for_status(code, |status| warning(status, code).is_some());
    warning(&status, code).unwrap().into()
}

pub fn channel_count(status: &Value) -> usize {
    status["channels"].as_array().unwrap().len()
}

/// Makes more netlink notifications in `node` than a socket of the default size holds.
pub fn overrun_netlink(node: &Node, device: &str) {
    let size = std::fs::read_to_string("/proc/sys/net/core/rmem_default").unwrap_or_default();
    // Each is over 1 kB. Older kernels show the size only in the machine's own namespace.
    for change in 0..size.trim().parse().unwrap_or(1 << 20) / 1000 {
        node.set_mtu(device, 1400 + change % 2);
    }
}

/// Makes a snooping Linux bridge query every 2 s in these versions, from its own address if it has one.
pub fn make_querier(node: &Node, bridge: &str, igmp: u8, mld: u8) {
    const USE_ADDRESS: u16 = 24;
    const QUERIER: u16 = 25;
    const QUERY_INTERVAL: u16 = 33;
    const RESPONSE_INTERVAL: u16 = 34;
    const STARTUP_INTERVAL: u16 = 35;
    const IGMP_VERSION: u16 = 43;
    const MLD_VERSION: u16 = 44;
    let centiseconds = u64::to_ne_bytes;
    node.change_bridge(bridge, |options| {
        options
            .bytes(QUERY_INTERVAL, &centiseconds(200))
            .bytes(STARTUP_INTERVAL, &centiseconds(200))
            .bytes(RESPONSE_INTERVAL, &centiseconds(100))
            .bytes(USE_ADDRESS, &[1])
            .bytes(IGMP_VERSION, &[igmp])
            .bytes(MLD_VERSION, &[mld])
    });
    node.change_bridge(bridge, |options| options.bytes(QUERIER, &[1]));
    // Its ports take up the new timers when they start.
    node.set_up(bridge, false);
    node.set_up(bridge, true);
    node.wait_for_link(bridge);
}
