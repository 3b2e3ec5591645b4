//! The real binary against the Linux kernel's AMT driver, in a guest that `.ci/peers` builds.

amtd::enter_lab_before_main!(env!("CARGO_BIN_EXE_amtd"));

#[path = "../support/mod.rs"]
mod support;

use std::env;
use std::process::Command;

use crate::support::amt::{self, Amt};
use crate::support::*;

/// Boots the guest in the place of `node`, which becomes two switches: one from `outer` to the
/// guest's `address`, and one from `inner` to its AMT device, made with the options `amt`.
fn boot(node: &Node, [outer, inner]: [&str; 2], address: &str, amt: &str) -> Process {
    let guest = env::var("AMTD_GUEST").expect("a guest; run these tests with .ci/peers");
    let mut qemu = Command::new("qemu-system-x86_64");
    qemu.args("-m 256 -nodefaults -display none -serial file:/dev/stderr -no-reboot".split(' '));
    qemu.args(["-kernel", &format!("{guest}/kernel"), "-initrd", &format!("{guest}/initrd")]);
    qemu.args([
        "-append",
        &format!("console=ttyS0 quiet panic=-1 no_timer_check address={address} amt={amt:?}"),
    ]);
    for tap in ["tap0", "tap1"] {
        qemu.args(["-netdev", &format!("tap,id={tap},ifname={tap},script=no,downscript=no")]);
        // The driver does not finish the checksums of the packets that it wraps.
        qemu.args(["-device", &format!("virtio-net-pci,netdev={tap},guest_csum=off,romfile=")]);
    }
    let mut guest = node.spawn(&mut qemu);
    let is_ready = holds_within(4 * PATIENCE, || {
        assert!(guest.is_running(), "the guest has ended");
        guest.log().contains("is ready")
    });
    assert!(is_ready, "the guest does not come up");
    for (switch, ports) in [("outer", ["tap0", outer]), ("inner", ["tap1", inner])] {
        node.add_bridge(switch, false);
        for port in ports {
            node.set_up(port, true);
            node.add_port(switch, port);
        }
    }
    guest
}

fn assert_data_stops(tunnel: &Capture, channel: Channel) {
    let inner = |frame: &Frame| Amt::of(frame)?.inner();
    tunnel.wait_for_silence(QUIET, |frame| {
        inner(frame).is_some_and(|inner| inner.is_data_for(channel.group))
    });
}

#[test]
fn our_gateway_plays_from_the_linux_relay_leaves_and_restarts() {
    let home = Home::new();
    let tv = home.host("tv");
    home.relay.remove_addresses("access", &format!("{RELAY_V4}/24"));
    let _linux = boot(&home.relay, ["access", "core"], RELAY_V4, "mode relay max_tunnels 16");
    let tunnel = home.router.capture("wan");
    let mut gateway = home.router.daemon(gateway_settings());
    let (specific, any) = (ssm_channels(), asm_channels());
    let _sources = [specific, any].map(|both| both.map(|channel| home.source.send(channel)));

    let viewers = specific.map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    let others = any.map(|channel| tv.watch_any(channel));
    assert_all_flawless(&others);
    drop(others);
    for channel in any {
        assert_data_stops(&tunnel, channel);
    }
    assert_all_flawless(&viewers);
    drop(viewers);
    tunnel.wait_for_silence(QUIET, amt::is(amt::DATA));

    let viewers = specific.map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    gateway.stop();
    tunnel.wait_for_silence(QUIET, amt::is(amt::DATA));
    gateway.start_again();
    assert_all_recover(&viewers);

    gateway.kill();
    for viewer in viewers.iter() {
        viewer.assert_stops();
    }
    gateway.start_again();
    assert_all_recover(&viewers);
    // The old tunnel's data would play too. Only a working handshake makes it stop.
    drop(viewers);
    tunnel.wait_for_silence(QUIET, amt::is(amt::DATA));
}

#[test]
fn the_linux_gateway_plays_from_our_relay_and_leaves() {
    let home = Home::new();
    let tv = home.host("tv");
    home.router.remove_addresses("wan", &format!("{ROUTER_V4}/24"));
    let relay = home.relay.daemon(relay_settings());
    let tunnel = home.relay.capture("access");
    let options = format!("mode gateway discovery {RELAY_V4} gateway_port 2268");
    let _linux = boot(&home.router, ["wan", "tv"], ROUTER_V4, &options);
    let (specific, any) = (ssm_channels(), asm_channels());
    let _sources = [specific, any].map(|both| both.map(|channel| home.source.send(channel)));

    let viewers = (specific.map(|channel| tv.watch(channel)), any.map(|c| tv.watch_any(c)));
    assert_all_flawless(viewers.0.iter().chain(&viewers.1));
    relay.wait_for("/downstreams/0/relay/tunnels/0/channels", 4);

    drop(viewers);
    let status = relay.wait_for("/downstreams/0/relay/tunnel_count", 0);
    tunnel.wait_for_silence(QUIET, amt::is(amt::DATA));
    for reason in ["bad_mac", "malformed", "rate_limited", "unexpected"] {
        assert_eq!(status["drops"][reason], 0, "{reason}");
    }
}
