//! Streams that arrive with a TTL of 1.

use amtd::wire::ip::udp_packet;

use crate::support::station::{Schedule, Station};
use crate::support::*;

const LAST_HOP: Schedule = Schedule { hop_limit: 1, ..Schedule::PROVIDER };

#[test]
fn row_33_forward_ttl1_delivers_with_a_ttl_of_1_and_changes_no_other_packet() {
    let home = Home::new();
    let tv = home.host("tv");
    let lan = tv.capture("eth0");
    let _proxy = home.router.daemon(native_settings().set("iptv.forward_ttl1", 1));
    for (channels, arrives, leaves) in [(ssm_channels(), 1, 1), (asm_channels(), 3, 2)] {
        for channel in channels {
            let _station =
                Station::start(&home, channel, Schedule { hop_limit: arrives, ..LAST_HOP });
            tv.watch(channel).assert_flawless();
            let frame = lan.wait_for("a packet", |frame| frame.is_data_for(channel.group));
            assert_eq!(
                (frame.header.hop_limit, frame.header.has_ttl1_mark(&frame.packet)),
                (leaves, arrives == 1)
            );
        }
    }
}

#[test]
fn row_33_it_works_through_a_relay_and_its_gateway() {
    let home = Home::new();
    let tv = home.host("tv");
    let _relay = home.relay.daemon(relay_settings().set("core.forward_ttl1", 1));
    let _gateway = home.router.daemon(gateway_settings().set("isp.forward_ttl1", 1));
    let stream = Stream { hop_limit: 1, ..Stream::default() };
    let _sources = ssm_channels().map(|channel| home.source.send_as(channel, stream));
    assert_all_flawless(&ssm_channels().map(|channel| tv.watch(channel)));
}

#[test]
fn row_33_two_routers_that_feed_each_other_make_no_loop() {
    let home = Home::new();
    let (tv, second) = (home.host("tv"), Node::new("second"));
    let always = |settings: Settings, channel: Channel| {
        let name = if channel.group.is_ipv4() { "v4" } else { "v6" };
        let settings =
            settings.section("channel", name).set(&format!("{name}.group"), channel.group);
        settings.list(&format!("{name}.always"), &["lan"])
    };
    let settings = native_settings().set("iptv.forward_ttl1", 1).set("lan.forward_non_querier", 1);
    let settings = asm_channels().into_iter().fold(settings, always);
    home.router.add_bridge("br-wan", false);
    home.router.set_snooping("br-lan", false);
    let provider = home.host_on("br-wan", "provider");
    home.router.plug("br-lan", "second-up", &second, "wan");
    home.router.plug("br-wan", "second-down", &second, "br-lan");
    let _first = home.router.daemon(settings.clone().set("iptv.device", "br-wan"));
    let (second, lan) = (second.daemon(settings), tv.capture("eth0"));

    for Channel { source, group, port } in asm_channels() {
        provider.injector("eth0")(&udp_packet(source, group, port, 1, b"once"));
    }
    second.wait_for_drops("ttl_expired", 2);
    pass_seconds(1);
    assert_eq!(lan.count(|frame| frame.udp().is_some()), 2);
}

#[test]
fn row_33_a_fallback_says_why_the_provider_was_passed_over() {
    let home = Home::new();
    let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
    let (_relay, gateway) = home.start(both_settings());
    let _station = Station::start(&home, channel, Schedule { relays: true, ..LAST_HOP });
    let _viewer = tv.watch(channel);
    gateway.wait_for_status("the TTL to be named", |status| {
        status["channels"][0]["passed_over"]
            .as_str()
            .is_some_and(|why| why.contains("forward_ttl1"))
    });
    gateway.reload(both_settings().set("iptv.forward_ttl1", 1));
    gateway.wait_for("/channels/0/upstream", "iptv");
}
