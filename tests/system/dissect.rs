//! tshark judges everything that we send.

use std::fs;

use crate::support::amt;
use crate::support::*;

const COMPLAINTS: &str = "_ws.malformed || _ws.expert.severity >= warning \
    || ip.checksum.status == 0 || udp.checksum.status == 0 \
    || igmp.checksum.status == 0 || icmpv6.checksum.status == 0 || icmp.checksum.status == 0";

/// A capture file of bare IP packets.
fn pcap(frames: &[Frame]) -> Vec<u8> {
    const LINKTYPE_RAW: u32 = 101;
    const VERSION_2_4: u32 = 4 << 16 | 2;
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect();
    let mut file: Vec<u8> = words(&[0xa1b2_c3d4, VERSION_2_4, 0, 0, 1 << 17, LINKTYPE_RAW]);
    for frame in frames {
        let (time, len) = (frame.time - frames[0].time, frame.packet.len() as u32);
        file.extend(words(&[time.as_secs() as u32, time.subsec_micros(), len, len]));
        file.extend(&frame.packet);
    }
    file
}

/// The one-line summaries of the packets that match a display filter.
fn dissect(node: &Node, frames: &[Frame], filter: &str) -> String {
    let file = scratch_folder().join("capture.pcap");
    fs::write(&file, pcap(frames)).unwrap();
    let checks = ["-o", "ip.check_checksum:TRUE", "-o", "udp.check_checksum:TRUE"];
    let arguments = ["-n", "-r", file.to_str().unwrap(), "-d", "udp.port==5004,data", "-Y", filter];
    node.exec("tshark", &[&checks[..], &arguments].concat())
}

/// Checks that nothing is wrong, and that each of `expected` was there to be judged.
#[track_caller]
fn assert_sound(node: &Node, frames: &[Frame], expected: &[&str]) {
    assert_eq!(dissect(node, frames, COMPLAINTS), "");
    for filter in expected {
        assert_ne!(dissect(node, frames, filter), "", "no packet matches {filter}");
    }
}

#[test]
fn nothing_that_we_send_is_malformed_or_has_a_bad_checksum() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let tv = home.host("tv");
    // The kernel leaves the tunnel's own UDP checksums to the device, so the device must do them.
    // The source's stays as it is: finishing its checksums is the relay's job.
    home.relay.exec("ethtool", &["-K", "access", "tx", "off"]);
    home.router.exec("ethtool", &["-K", "wan", "tx", "off"]);
    let [core, wan, lan] =
        [(&home.source, "eth0"), (&home.router, "wan"), (&tv, "eth0")].map(|(n, d)| n.capture(d));
    let mut relay = home.relay.daemon(relay_settings().set("tunnels.teardown", 1));
    let slowly = Stream { interval: Worker::STEP, size: 200, ..Stream::default() };
    let channels = [ssm_channels(), asm_channels()];

    for address in [RELAY_V4, RELAY_V6] {
        let settings = gateway_settings().list("isp.relay", &[address]).set("isp.keepalive", 1);
        let mut gateway = home.router.daemon(settings);
        let _sources = channels.map(|two| two.map(|channel| home.source.send_as(channel, slowly)));
        let viewers = [channels[0].map(|c| tv.watch(c)), channels[1].map(|c| tv.watch_any(c))];
        assert_all_flawless(viewers.as_flattened());
        drop(viewers);
        relay.wait_for("/channels", json!([]));
        let last = tv.watch(channels[0][0]);
        last.assert_plays();
        gateway.stop();
    }
    wan.wait_for_silence(QUIET, amt::is_any);
    relay.stop();
    // The source's own packets, with their unfinished checksums, are not ours to answer for.
    let core = core.frames(|frame| frame.udp().is_none());
    let [wan, lan] = [wan, lan].map(|capture| capture.frames(|_| true));

    assert_sound(&tv, &core, &["igmp.type == 0x22", "icmpv6.type == 143"]);
    let specific = ["igmp.type == 0x11 && igmp.num_src > 0", "icmpv6.mld.nb_sources > 0"];
    assert_sound(&tv, &lan, &[specific[0], specific[1], "ipv6 && udp.checksum.status == 1"]);
    let kinds = dissect(&tv, &wan, "amt");
    for kind in ["Discovery", "Advertisement", "Request", "Membership Query", "Membership Report"] {
        assert!(kinds.contains(kind), "no {kind} in:\n{kinds}");
    }
    assert_sound(
        &tv,
        &wan,
        &["amt.type == 5 && icmpv6.type == 143", "amt.type == 6 && ipv6 && ip"],
    );
}

#[test]
fn older_reports_and_fragments_are_sound_too() {
    let home = Home::new();
    let tv = home.host("tv");
    home.router.set_mtu("br-lan", 1280);
    // The fast path passes an unfinished checksum on for the last device to finish, as routing does.
    home.router.exec("ethtool", &["-K", "tv", "tx", "off"]);
    let (wan, lan) = (home.relay.capture("access"), tv.capture("eth0"));
    let mut proxy = home.router.daemon(native_settings());
    let inject = home.relay.injector("access");
    for querier in [RELAY_V4, "fe80::1"].iter() {
        inject(&gmp::old_query(ip(querier)));
    }
    proxy.wait_for("/upstreams/0/protocols", json!(["IGMPv2", "MLDv1"]));
    let channels = asm_channels().map(on_access_link);
    let _sources = [
        home.relay.send_as(channels[0], Stream { dont_fragment: false, ..access_stream() }),
        home.relay.send_as(channels[1], Stream { size: 100, ..access_stream() }),
    ];
    let viewers = channels.map(|channel| tv.watch_any(channel));
    assert_all_flawless(&viewers);
    proxy.stop();
    wan.wait_for_silence(QUIET, Frame::is_membership);
    let (wan, lan) = (wan.frames(|frame| frame.udp().is_none()), lan.frames(|_| true));

    let reports =
        ["igmp.type == 0x16", "igmp.type == 0x17", "icmpv6.type == 131", "icmpv6.type == 132"];
    assert_sound(&tv, &wan, &reports);
    assert_sound(&tv, &lan, &["ip.fragments && udp.checksum.status == 1"]);
}

#[test]
fn the_judge_notices_a_bad_checksum() {
    let home = Home::new();
    let capture = home.relay.capture("core");
    let mut report =
        gmp::report(ip(SOURCE_V4), &[gmp::Record::new(gmp::TO_EXCLUDE, ip("233.252.0.1"), &[])]);
    *report.last_mut().unwrap() ^= 2;
    home.source.injector("eth0")(&report);
    capture.wait_for("the report", |frame| frame.header.source == ip(SOURCE_V4));
    assert_ne!(dissect(&home.relay, &capture.frames(|_| true), COMPLAINTS), "");
}
