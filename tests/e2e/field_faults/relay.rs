//! The relay fails, and packets are large.

use nix::sys::signal::Signal;

use crate::gateway::Scripted;
use crate::support::amt;
use crate::support::relay::Script;
use crate::support::*;

#[test]
fn row_16_the_relay_restarts_with_a_new_secret() {
    let home = Home::new();
    let tv = home.host("tv");
    let (mut relay, _gateway) = home.start(gateway_settings().set("isp.keepalive", 120));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    pass_seconds(2);

    relay.kill();
    for viewer in viewers.iter() {
        viewer.assert_stops();
    }
    relay.start_again();

    // Long before the keepalive: the silence itself makes the gateway ask.
    assert_all_recover(&viewers);
}

#[test]
fn row_16_the_relay_changes_its_secret() {
    let scene = Scripted::start(Script::default(), gateway_settings().set("isp.keepalive", 1));
    let _stream = scene.relay.stream(scene.channel, 100);
    scene.viewer.assert_flawless();

    scene.relay.switch_to(Script { secret: 1, ..Script::default() });

    wait_until("an Update under the new MAC", || {
        scene.relay.received(amt::UPDATE).iter().any(|update| update.mac() == [1; 6])
    });
    scene.viewer.assert_flawless();
}

/// A home that plays from the first of two relays.
struct TwoRelays {
    viewers: [Viewer; 2],
    gateway: Daemon,
    first: Daemon,
    second: Daemon,
    _rest: ([Source; 2], Node, Home),
}

impl TwoRelays {
    fn start() -> TwoRelays {
        let home = Home::new();
        let tv = home.host("tv");
        let relay =
            |address| home.relay.daemon(relay_settings().list("tunnels.listen", &[address]));
        let first = relay(RELAY_V4);
        let settings = gateway_settings().list("isp.relay", &[RELAY_V4, RELAY_V6]);
        let gateway = home.router.daemon(settings.set("isp.keepalive", 1));
        let sources = ssm_channels().map(|channel| home.source.send(channel));
        let viewers = ssm_channels().map(|channel| tv.watch(channel));
        assert_all_flawless(&viewers);
        gateway.wait_for("/upstreams/0/relay", RELAY_V4);
        // Only now, as a first relay that was slow for a moment would lose the race.
        let second = relay(RELAY_V6);
        TwoRelays { viewers, gateway, first, second, _rest: (sources, tv, home) }
    }

    fn assert_fails_over(&self) {
        self.gateway.wait_for("/upstreams/0/relay", RELAY_V6);
        assert_all_recover(&self.viewers);
    }
}

#[test]
fn row_16_the_relay_stops_and_another_takes_over() {
    let mut scene = TwoRelays::start();
    scene.first.stop();
    scene.assert_fails_over();
}

#[test]
fn row_16_the_relay_hangs_and_another_takes_over() {
    let mut scene = TwoRelays::start();
    scene.first.signal(Signal::SIGSTOP);
    scene.assert_fails_over();
}

#[test]
fn row_16_a_brief_outage_does_not_cost_a_relay_its_place() {
    let mut scene = TwoRelays::start();
    scene.first.signal(Signal::SIGSTOP);
    pass_seconds(3);
    scene.first.signal(Signal::SIGCONT);

    assert_all_recover(&scene.viewers);
    scene.second.wait_for("/channels", json!([]));
    assert_eq!(scene.gateway.status()["upstreams"][0]["relay"], RELAY_V4);
    assert_all_flawless(&scene.viewers);
}

#[test]
fn row_17_packets_that_the_source_fragments_arrive() {
    let home = Home::new();
    let tv = home.host("tv");
    let _daemons = home.start(gateway_settings());
    let large = Stream { size: 4000, dont_fragment: false, ..Stream::default() };
    let _sources = ssm_channels().map(|channel| home.source.send_as(channel, large));
    assert_all_recover(&ssm_channels().map(|channel| tv.watch(channel)));
}

#[test]
fn row_17_packets_that_fill_the_sources_link_arrive() {
    let home = Home::new();
    let tv = home.host("tv");
    let _daemons = home.start(gateway_settings());
    for (channel, size) in ssm_channels().into_iter().zip([1472, 1452]) {
        let _source = home
            .source
            .send_as(channel, Stream { size, dont_fragment: false, ..Stream::default() });
        assert_all_recover(&[tv.watch(channel)]);
    }
}

#[test]
fn row_17_tunnel_packets_that_the_relay_fragments_arrive() {
    let scene = Scripted::start(Script::default(), gateway_settings());
    let wan = scene.home.router.capture("wan");
    let _stream = scene.relay.stream(scene.channel, 1472);
    scene.viewer.assert_flawless();
    wan.wait_for_many(20, "fragments", |frame| frame.header.fragment.is_some());
}

#[test]
fn row_17_a_packet_too_big_for_a_lan_is_fragmented_if_it_may_be_and_otherwise_counted() {
    let home = Home::new();
    let (tv, narrow) = (home.host("tv"), add_lan(&home, "narrow"));
    let (_relay, gateway) = home.start(with_lan(gateway_settings(), "narrow"));
    home.router.set_mtu("narrow", 1280);
    home.router.set_mtu("narrow-tv", 1280);

    let [channel, _] = asm_channels();
    let source = home.source.send_as(channel, Stream { dont_fragment: false, ..Stream::default() });
    assert_all_flawless(&[tv.watch(channel), narrow.watch(channel)]);
    drop(source);
    assert_eq!(gateway.status()["drops"]["too_big"], 0);

    for channel in ssm_channels() {
        let before = gateway.status()["drops"]["too_big"].as_u64().unwrap();
        let _source = home.source.send(channel);
        let viewers = [tv.watch(channel), narrow.watch(channel)];
        gateway.wait_for_drops("too_big", before + 10);
        viewers[0].assert_flawless();
        viewers[1].assert_gets_nothing();
    }
}
