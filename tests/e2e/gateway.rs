//! The gateway's side of RFC 7450 §5.2, against a scripted relay.

use std::time::{Duration, Instant};

use crate::support::amt::*;
use crate::support::gmp::{self, Record};
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

/// A home whose one viewer has joined the IPv4 SSM channel, with a scripted relay.
pub struct Scripted {
    pub relay: ScriptedRelay,
    pub gateway: Daemon,
    pub viewer: Viewer,
    pub channel: Channel,
    pub tv: Node,
    pub home: Home,
}

impl Scripted {
    pub fn start(script: Script, settings: Settings) -> Scripted {
        let home = Home::new();
        let tv = home.host("tv");
        let relay = ScriptedRelay::start(&home.relay, RELAY_V4, script);
        let gateway = home.router.daemon(settings);
        let [channel, _] = ssm_channels();
        Scripted { relay, gateway, viewer: tv.watch(channel), channel, tv, home }
    }
}

#[test]
fn an_update_returns_the_mac_and_nonce_and_a_leave_is_a_repeated_block() {
    let Scripted { relay, viewer, channel, gateway: _gateway, home: _home, .. } =
        Scripted::start(Script { secret: 7, ..Script::default() }, gateway_settings());
    let update = relay.wait_for_report(channel.group);
    assert_eq!(update.mac(), [7; 6]);
    assert!(relay.received(REQUEST).iter().any(|request| request.nonce() == update.nonce()));
    assert_eq!(update.0.len(), 12 + update.inner().unwrap().header.len, "no trailing bytes");

    drop(viewer);
    let block = [Record::new(gmp::BLOCK, channel.group, &[channel.source])];
    wait_until("two leaves", || {
        relay.received(UPDATE).iter().filter(|update| update.records() == block).count() == 2
    });
}

#[test]
fn discovery_can_be_skipped() {
    let scene = Scripted::start(Script::default(), gateway_settings().set("isp.discovery", 0));
    scene.relay.wait_for_report(scene.channel.group);
    assert_eq!(scene.relay.received(DISCOVERY), []);
}

#[test]
fn requests_repeat_at_the_shorter_of_keepalive_and_the_relays_interval() {
    for (keepalive, query_interval) in [(1, 125), (120, 1)] {
        let script = Script { query_interval: Some(query_interval), ..Script::default() };
        let scene = Scripted::start(script, gateway_settings().set("isp.keepalive", keepalive));
        // A silent channel would cause Requests of its own.
        let _stream = scene.relay.stream(scene.channel, 100);
        let last = scene.relay.wait_for(scene.relay.received(REQUEST).len() + 3, REQUEST);
        assert_ne!(last.nonce(), scene.relay.wait_for(1, REQUEST).nonce());
        wait_until("an answer to that cycle's query", || {
            scene.relay.received(UPDATE).iter().any(|update| update.nonce() == last.nonce())
        });
    }
}

#[test]
fn a_silent_relay_is_asked_ever_more_slowly_and_status_says_so() {
    let start = Instant::now();
    let scene = Scripted::start(Script { silent: true, ..Script::default() }, gateway_settings());
    let wan = scene.home.router.capture("wan");
    scene.relay.wait_for(2, DISCOVERY);
    // The gaps are random, from 1 s up to a limit that begins at 1 s and doubles.
    wan.wait_for_silence(Duration::from_millis(2200), is(DISCOVERY));
    let asked = scene.relay.received(DISCOVERY).len() as u64;
    assert!(asked <= 3 + start.elapsed().as_secs(), "{asked} times in {:?}", start.elapsed());
    scene.gateway.wait_for_status("the channel to name the relay", |status| {
        status["channels"][0]["reason"].as_str().is_some_and(|text| text.contains(RELAY_V4))
    });

    scene.relay.switch_to(Script::default());
    scene.gateway.wait_for("/upstreams/0/state", "established");
}

#[test]
fn a_full_relay_is_passed_over_for_the_next() {
    let settings = gateway_settings().list("isp.relay", &[RELAY_V4, RELAY_V6]);
    let scene = Scripted::start(Script { full: true, ..Script::default() }, settings);
    // The second must not win before the first has said that it is full.
    scene.relay.wait_for(1, REQUEST);
    let second = ScriptedRelay::start(&scene.home.relay, RELAY_V6, Script::default());

    let _stream = second.stream(scene.channel, 100);
    scene.viewer.assert_flawless();
    assert_eq!(scene.relay.received(UPDATE), []);
}

#[test]
fn a_new_public_address_tears_the_old_tunnel_down() {
    let behind_nat = |public: &str, secret| Script {
        sees_gateway_as: Some(public.parse().unwrap()),
        secret,
        ..Script::default()
    };
    let scene = Scripted::start(
        behind_nat("192.0.2.50:1000", 1),
        gateway_settings().set("isp.keepalive", 1),
    );
    scene.gateway.wait_for("/upstreams/0/tunnels/0/public_address", "192.0.2.50:1000");

    scene.relay.switch_to(behind_nat("192.0.2.50:2000", 2));

    let teardown = scene.relay.wait_for(1, TEARDOWN);
    assert_eq!(
        teardown,
        Amt::teardown([1; 6], teardown.nonce(), "192.0.2.50:1000".parse().unwrap())
    );
    wait_until("a join under the new MAC", || {
        scene.relay.received(UPDATE).iter().any(|update| update.mac() == [2; 6])
    });
}

#[test]
fn a_closed_port_leads_to_the_next_relay() {
    let home = Home::new();
    let tv = home.host("tv");
    let wan = home.router.capture("wan");
    let _relay = home.relay.daemon(relay_settings().list("tunnels.listen", &[RELAY_V6]));
    let gateway = home.router.daemon(gateway_settings().list("isp.relay", &[RELAY_V4, RELAY_V6]));
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);

    let viewer = tv.watch(channel);
    viewer.assert_flawless();
    gateway.wait_for("/upstreams/0/relay", RELAY_V6);
    wan.wait_for("port unreachable", |f| f.header.protocol == 1 && f.payload()[..2] == [3, 3]);
}

/// Linux 6.1 goes on sending after BLOCK, and stops for an IGMPv2 Leave.
#[test]
fn a_relay_that_keeps_sending_gets_an_older_leave() {
    let Scripted { relay, viewer, channel, tv, gateway: _gateway, home: _home } =
        Scripted::start(Script::default(), gateway_settings());
    let _stream = relay.stream(channel, 100);
    viewer.assert_flawless();
    let lan = tv.capture("eth0");

    drop(viewer);
    wait_until("an IGMPv2 Leave", || {
        let reports = relay.received(UPDATE).into_iter().filter_map(|update| update.inner());
        reports
            .map(|report| gmp::Gmp::of(&report))
            .any(|m| m == Some(gmp::Gmp::Leave(channel.group)))
    });
    lan.wait_for_silence(Duration::from_millis(500), |frame| frame.is_data_for(channel.group));
}
