//! The remedies in `path_reason`, which has no codes. They bring a channel onto the fast path.
//!
//! `tests/fast_path` follows the one about capabilities.

use std::thread;

use nix::sys::socket::{setsockopt, sockopt};

use crate::support::*;

/// Sends bursts whose packets are apart on the cable, and reach the router together.
fn send_bursts(home: &Home, channel: Channel) -> Worker {
    const BURST: u32 = 8;
    let Stream { size, interval, .. } = access_stream();
    home.relay.exec("ethtool", &["-K", "access", "tx-udp-segmentation", "off", "tso", "off"]);
    let socket = home.relay.sender(channel, access_stream());
    setsockopt(&socket, sockopt::UdpGsoSegment, &(size as i32)).unwrap();
    let mut numbers = 0..;
    Worker::repeat(move || {
        let packets = numbers.by_ref().take(BURST as usize);
        let burst: Vec<_> = packets.flat_map(|number| Source::payload(number, size)).collect();
        socket.send_to(&burst, &channel.destination().into()).unwrap();
        thread::sleep(interval * BURST);
    })
}

#[test]
#[ignore = "needs root and ethtool, so .ci/system runs it"]
fn lo_brought_up() {
    for feature in ["rx-gro-list", "rx-udp-gro-forwarding"] {
        let home = Home::new();
        let (tv, channel) = (home.host("tv"), on_access_link(ssm_channels()[0]));
        home.router.exec("ethtool", &["-K", "wan", "gro", "on", feature, "on"]);
        home.router.set_up("lo", false);
        let proxy = home.router.daemon(native_settings().set("main.fast_path", "auto"));
        let (_source, viewer) = (send_bursts(&home, channel), tv.watch(channel));
        proxy.wait_for(
            "/channels/0/path_reason",
            "Its packets arrive merged (GRO), and the fast path needs the device lo to split them. \
             Bring lo up.",
        );
        home.router.set_up("lo", true);
        proxy.wait_for("/channels/0/path", "fast");
        viewer.assert_flawless();
    }
}
