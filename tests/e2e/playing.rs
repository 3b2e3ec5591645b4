//! The main job: a host joins, and the channel plays through a tunnel.

use std::time::Duration;

use crate::support::amt::{self, Amt};
use crate::support::*;

/// Plays a source-specific and an any-source channel of one family through the relay at `relay`.
fn plays_through(relay: &str, family: usize) {
    let home = Home::new();
    let tv = home.host("tv");
    let (wan, lan) = (home.router.capture("wan"), tv.capture("eth0"));
    let (_relay, gateway) = home.start(gateway_settings().list("isp.relay", &[relay]));
    let (ssm, asm) = (ssm_channels()[family], asm_channels()[family]);
    let _sources = [ssm, asm].map(|channel| home.source.send(channel));

    let viewers = [tv.watch(ssm), tv.watch_any(asm)];
    assert_all_flawless(&viewers);

    gateway.wait_for("/upstreams/0/relay", relay);
    let tunnelled = wan.wait_for_many(40, "tunnelled data", amt::is(amt::DATA));
    assert!(tunnelled.iter().all(|f| f.header.source == ip(relay)));
    assert_eq!(wan.count(|frame| frame.is_data_for(ssm.group) || frame.is_data_for(asm.group)), 0);
    let delivered = lan.wait_for("data", |frame| frame.is_data_for(ssm.group));
    assert_eq!(u32::from(delivered.header.hop_limit), Stream::default().hop_limit - 2);
}

#[test]
fn ipv4_over_ipv4() {
    plays_through(RELAY_V4, 0);
}

#[test]
fn ipv6_over_ipv4() {
    plays_through(RELAY_V4, 1);
}

#[test]
fn ipv4_over_ipv6() {
    plays_through(RELAY_V6, 0);
}

#[test]
fn ipv6_over_ipv6() {
    plays_through(RELAY_V6, 1);
}

#[test]
fn status_and_log_tell_what_plays_and_for_whom() {
    let home = Home::new();
    let tv = home.host("tv");
    let (relay, gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let viewer = tv.watch(channel);
    gateway.wait_for_channel(channel.group, "waiting");
    relay.wait_for_channel(channel.group, "waiting");
    let source = home.source.send(channel);
    viewer.assert_flawless();

    let status = gateway.wait_for_status("a bit rate", |status| {
        status["channels"][0]["bitrate"].as_u64() > Some(0)
    });
    let (upstream, playing) = (&status["upstreams"][0], &status["channels"][0]);
    assert_eq!([&upstream["state"], &upstream["relay"]], ["established", RELAY_V4]);
    assert_eq!([&playing["source"], &playing["upstream"]], [SOURCE_V4, "isp"]);
    assert_eq!(playing["viewers"], json!([{"downstream": "lan", "address": "203.0.113.20"}]));
    assert_eq!(playing["bytes"].as_u64(), playing["packets"].as_u64().map(|count| count * 1344));
    assert_eq!(status["warnings"], json!([]));
    for status in [status, relay.status()] {
        assert!(status["drops"].as_object().unwrap().values().all(|n| n == 0), "{status:#}");
    }
    let table = gateway.command(&["status"]).expect_success();
    for text in ["232.1.1.1", SOURCE_V4, RELAY_V4, "playing", "203.0.113.20", "bit/s"] {
        assert!(table.contains(text), "no {text} in:\n{table}");
    }

    gateway.wait_for_log("232.1.1.1): playing");
    let log = gateway.log();
    pass_seconds(3);
    assert_eq!(gateway.log(), log, "nothing changed, so nothing is logged");

    drop(source);
    assert!(gateway.wait_for_channel(channel.group, "stalled")["reason"].is_string());
}

#[test]
fn several_lans_share_one_copy_from_the_tunnel() {
    let home = Home::new();
    let (tv, guest, idle) = (home.host("tv"), add_lan(&home, "guest"), add_lan(&home, "idle"));
    let office = Node::new("office");
    home.router.connect("plain", &office, "eth0");
    home.router.add_addresses("plain", "198.18.0.1/24");
    office.add_addresses("eth0", "198.18.0.2/24");
    let (wan, idle_lan) = (home.router.capture("wan"), idle.capture("eth0"));
    let _daemons =
        home.start(["guest", "idle", "plain"].into_iter().fold(gateway_settings(), with_lan));

    for channel in ssm_channels() {
        let source = home.source.send(channel);
        assert_all_flawless(&[&tv, &guest, &office].map(|host| host.watch(channel)));
        let inner = |frame: &Frame| Amt::of(frame)?.inner();
        let copies = wan.count(|frame| inner(frame).is_some_and(|f| f.is_data_for(channel.group)));
        assert!(copies <= source.sent() as usize, "{copies} packets in the tunnel");
        assert_eq!(idle_lan.count(|frame| frame.is_data_for(channel.group)), 0);
    }
}

#[test]
fn the_wan_is_silent_before_the_first_join_and_after_the_last_leave() {
    let home = Home::new();
    let tv = home.host("tv");
    let wan = home.router.capture("wan");
    let (relay, gateway) = home.start(gateway_settings().set("isp.keepalive", 1));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    pass_seconds(3);
    assert_eq!(wan.count(|frame| frame.udp().is_some()), 0);
    gateway.wait_for("/upstreams/0/state", "idle");

    for _twice in 0..2 {
        assert_all_flawless(&ssm_channels().map(|channel| tv.watch(channel)));
        gateway.wait_for("/upstreams/0/state", "idle");
        relay.wait_for("/channels", json!([]));
        wan.wait_for_silence(Duration::from_secs(3), amt::is_any);
    }
}

#[test]
fn a_gateway_leaves_its_channels_when_it_is_stopped() {
    let home = Home::new();
    let tv = home.host("tv");
    // Or ICMP from the closed port would do the work of the leaves.
    let relay = home.relay.daemon(relay_settings().set("tunnels.max_unreachable", 0));
    let mut gateway = home.router.daemon(gateway_settings());
    let _sources = [ssm_channels(), asm_channels()].map(|two| two.map(|c| home.source.send(c)));
    let viewers = [ssm_channels().map(|c| tv.watch(c)), asm_channels().map(|c| tv.watch_any(c))];
    assert_all_flawless(viewers.as_flattened());
    let wan = home.router.capture("wan");

    gateway.stop();

    // Without the leaves, the relay would go on for 260 s.
    relay.wait_for("/channels", json!([]));
    wan.wait_for_silence(QUIET, amt::is_any);
    assert!(!std::fs::exists(gateway.socket()).unwrap());
}

#[test]
fn it_runs_with_no_file() {
    let home = Home::new();
    let tv = home.host("tv");
    let _relay = home.relay.daemon(relay_settings());
    let socket = scratch_folder().join("control.sock");
    let arguments = ["run", "--lan", "br-lan", "--relay", RELAY_V4, "--socket"];
    let _gateway = home.router.amtd(&[&arguments[..], &[socket.to_str().unwrap()]].concat());
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    assert_all_flawless(&ssm_channels().map(|channel| tv.watch(channel)));
}

#[test]
fn the_anycast_address_leads_to_the_relay() {
    let home = Home::new();
    let tv = home.host("tv");
    home.relay.add_addresses("lo", "192.52.193.1/32 2001:3::1/128");
    let anycast = ["192.52.193.1", "2001:3::1"];
    let _relay = home.relay.daemon(relay_settings().list("tunnels.anycast", &anycast));
    let gateway = home.router.daemon(gateway_settings().list("isp.relay", &["anycast"]));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));

    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    let status = gateway.wait_for("/upstreams/0/tunnels/0/found_by", "anycast");
    assert!([RELAY_V4, RELAY_V6].iter().any(|relay| status["upstreams"][0]["relay"] == *relay));
}

#[test]
fn the_demo_plays_both_channels_and_ends() {
    let output =
        std::process::Command::new(env!("CARGO_BIN_EXE_amtd")).arg("demo").output().unwrap();
    let (story, errors) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && errors.is_empty(), "{story}{errors}");
    for text in ["Relay Discovery", "232.1.1.1", "ff3e::8000:1", "playing", "none lost"] {
        assert!(story.contains(text), "no {text} in:\n{story}");
    }
}
