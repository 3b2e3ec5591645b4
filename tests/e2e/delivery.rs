//! A frame for each viewer, on a bridge that does not snoop, as OpenWrt's does not.

use crate::support::gmp::{self, Record};
use crate::support::*;

const ALLOW: u8 = 5;

fn auto() -> Settings {
    gateway_settings().set("lan.delivery", "auto")
}

fn stock_home() -> Home {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    home
}

/// Until there are `count` channels, each sent as multicast for this cause, or else as unicast.
#[track_caller]
fn wait_for_cause(daemon: &Daemon, count: usize, cause: Option<&str>) {
    let mode = if cause.is_some() { "multicast" } else { "unicast" };
    daemon.wait_for_status(&format!("{mode} delivery, for the cause {cause:?}"), |status| {
        let channels = status["channels"].as_array().unwrap();
        let is_so = |each: &Value| each["mode"] == mode && each["cause"].as_str() == cause;
        channels.len() == count && channels.iter().all(|channel| is_so(&channel["delivery"][0]))
    });
}

fn is_stream(frame: &Frame) -> bool {
    frame.udp().is_some_and(|(port, _)| port == Channel::PORT)
}

/// While `viewers` play on, no packet of a stream passes `air`.
#[track_caller]
fn assert_spared(air: &Capture, viewers: &[Viewer]) {
    assert_all_flawless(viewers);
    air.clear();
    assert_all_flawless(viewers);
    assert_eq!(air.count(is_stream), 0);
}

#[test]
fn only_viewers_get_frames_and_the_packet_in_them_is_the_multicast_one() {
    for is_native in [false, true] {
        let home = stock_home();
        let [tv, radio, idle] = ["tv", "radio", "idle"].map(|name| home.host(name));
        let settings = if is_native { native_settings() } else { gateway_settings() };
        let (_relay, gateway) = home.start(settings.set("lan.delivery", "auto"));
        let channels =
            ssm_channels().map(|each| if is_native { on_access_link(each) } else { each });
        let _sources = channels.map(|channel| match is_native {
            true => home.relay.send_as(channel, access_stream()),
            false => home.source.send(channel),
        });
        let viewers = [&tv, &radio].map(|host| channels.map(|channel| host.watch(channel)));
        wait_for_cause(&gateway, 2, None);
        assert_spared(&idle.capture("eth0"), viewers.as_flattened());

        let seen = tv.capture("eth0");
        for channel in channels {
            let frame = seen.wait_for("a packet", |frame| frame.is_data_for(channel.group));
            assert_eq!(frame.link_destination, Some(tv.link("eth0").mac));
            assert_eq!(frame.header.source, channel.source);
        }
        assert_eq!(gateway.status()["warnings"], json!([]));
    }
}

#[test]
fn no_change_of_mode_or_of_viewers_costs_the_first_viewer_a_packet() {
    let home = stock_home();
    let [tv, second, third] = ["tv", "second", "third"].map(|name| home.host(name));
    let settings = |mode| auto().set("lan.max_unicast_viewers", 2).set("lan.delivery", mode);
    let (_relay, gateway) = home.start(settings("auto"));
    let brisk = Stream { interval: std::time::Duration::from_millis(2), ..Stream::default() };
    let _sources = ssm_channels().map(|channel| home.source.send_as(channel, brisk));
    let watch = |host: &Node| ssm_channels().map(|channel| host.watch(channel));
    let (first, air) = (watch(&tv), third.capture("eth0"));
    wait_for_cause(&gateway, 2, None);
    for _ in 0..3 {
        let two = watch(&second);
        assert_all_flawless(&two);
        let three = watch(&third);
        wait_for_cause(&gateway, 2, Some("many_viewers"));
        assert_all_flawless(&three);
        drop(three);
        wait_for_cause(&gateway, 2, None);
        assert_spared(&air, &two);
        drop(two);
        for channel in ["/channels/0", "/channels/1"] {
            gateway.wait_for(&format!("{channel}/viewer_count"), 1);
        }
    }
    for (mode, cause) in [("multicast", Some("configured")), ("unicast", None), ("auto", None)] {
        gateway.reload(settings(mode));
        wait_for_cause(&gateway, 2, cause);
        assert_all_flawless(&first);
    }
}

#[test]
fn each_viewer_gets_only_the_sources_that_it_admits() {
    let home = stock_home();
    let hosts = ["every", "but", "only"].map(|name| home.host(name));
    let (_relay, gateway) = home.start(auto());
    for (channel, other) in asm_channels().into_iter().zip([OTHER_SOURCE_V4, OTHER_SOURCE_V6]) {
        let [first, second] = [channel.source, ip(other)];
        let _sources =
            [first, second].map(|source| home.source.send(Channel { source, ..channel }));
        let named = [first];
        let filters = [Filter::Exclude(&[]), Filter::Exclude(&named), Filter::Include(&named)];
        let join =
            |(host, filter): (&Node, _)| host.join(Some("eth0"), channel.destination(), filter);
        let mut viewers: Vec<_> = hosts.iter().zip(filters).map(join).collect();
        wait_for_cause(&gateway, 2, None);
        for wanted in
            [[&[first, second][..], &[second], &[first]], [&[first, second], &[second], &[]]]
        {
            assert_all_flawless(&viewers);
            let captures = hosts.each_ref().map(|host| host.capture("eth0"));
            assert_all_flawless(&viewers);
            for (capture, wanted) in captures.iter().zip(wanted) {
                let has =
                    |source: &_| capture.count(|f| is_stream(f) && f.header.source == *source) > 0;
                assert_eq!([first, second].into_iter().filter(has).collect::<Vec<_>>(), wanted);
            }
            // Now nobody names the first source but the viewer that excludes it.
            viewers.truncate(2);
            wait_for_cause(&gateway, 1, None);
        }
    }
}

#[test]
fn a_viewer_that_moves_to_another_port_and_link_address_is_followed() {
    let home = stock_home();
    let [tv, laptop, idle] = ["tv", "laptop", "idle"].map(|name| home.host(name));
    let (_relay, gateway) = home.start(auto());
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let (steady, before) = (tv.watch(channel), laptop.watch(channel));
    wait_for_cause(&gateway, 1, None);
    before.assert_flawless();

    home.router.remove_link("laptop");
    home.router.plug("br-lan", "wlan", &laptop, "eth0");
    laptop.add_addresses("eth0", "203.0.113.21/24");
    let after = laptop.watch(channel);
    after.assert_plays();
    wait_for_cause(&gateway, 1, None);
    assert_spared(&idle.capture("eth0"), &[steady, after]);
}

#[test]
fn a_report_forged_in_a_viewers_name_does_not_take_its_stream() {
    let home = stock_home();
    let [tv, forger] = ["tv", "forger"].map(|name| home.host(name));
    let (_relay, gateway) = home.start(auto());
    let [channel, _] = ssm_channels();
    let (_source, viewer) = (home.source.send(channel), tv.watch(channel));
    wait_for_cause(&gateway, 1, None);
    let join = Record::new(ALLOW, channel.group, &[channel.source]);
    forger.injector("eth0")(&gmp::report(ip("203.0.113.20"), &[join]));
    wait_for_cause(&gateway, 1, Some("address_unknown"));
    pass_seconds(6);
    viewer.assert_flawless();
}

/// Each of these stands for viewers that send no report of their own, and that must get the stream.
#[test]
fn a_report_that_may_speak_for_others_brings_multicast() {
    let home = stock_home();
    let [tv, switch, hidden] = ["tv", "switch", "hidden"].map(|name| home.host(name));
    let (_relay, gateway) = home.start(auto());
    let [channel, _] = ssm_channels();
    let (_source, viewer) = (home.source.send(channel), tv.watch(channel));
    let (inject, air) = (switch.injector("eth0"), hidden.capture("eth0"));
    // A switch with no address, one with its factory address, and two hosts behind a repeater.
    for senders in [&["192.168.0.239"][..], &["203.0.113.90", "203.0.113.91"], &["0.0.0.0"]] {
        let report = |kind| {
            for &from in senders {
                inject(&gmp::report(
                    ip(from),
                    &[Record::new(kind, channel.group, &[channel.source])],
                ));
            }
        };
        wait_for_cause(&gateway, 1, None);
        air.clear();
        report(ALLOW);
        wait_for_cause(&gateway, 1, Some("reports_for_others"));
        air.wait_for_many(20, "the stream", is_stream);
        report(ALLOW + 1);
    }
    viewer.assert_flawless();
}

#[test]
fn older_hosts_get_multicast_unless_the_user_insists() {
    let home = stock_home();
    let [tv, old, idle] = ["tv", "old", "idle"].map(|name| home.host(name));
    force_versions(&tv, 2, 1);
    force_versions(&old, 2, 1);
    let settings = short_timers(auto(), "lan");
    let (_relay, gateway) = home.start(settings.clone());
    let _sources = asm_channels().map(|channel| home.source.send(channel));
    let watch = |host: &Node| asm_channels().map(|channel| host.watch_any(channel));
    let first = watch(&tv);
    wait_for_cause(&gateway, 2, Some("older_hosts"));
    gateway.wait_for("/warnings/0/code", "no_snooping");

    gateway.reload(settings.set("lan.delivery", "unicast"));
    wait_for_cause(&gateway, 2, None);
    let second = watch(&old);
    // Longer than a membership, which only one of the two renews at each query.
    pass_seconds(12);
    assert_all_flawless(&first);
    assert_spared(&idle.capture("eth0"), &second);
}

#[test]
fn a_channel_that_is_always_on_reaches_devices_that_never_join() {
    for mode in ["auto", "unicast"] {
        let home = stock_home();
        let [tv, mute] = ["tv", "mute"].map(|name| home.host(name));
        let [channel, _] = ssm_channels();
        let settings = auto().set("lan.delivery", mode).section("channel", "news");
        let settings = settings.set("news.group", channel.group).list("news.always", &["lan"]);
        let (_relay, gateway) = home.start(settings.list("news.source", &[SOURCE_V4]));
        let (_source, viewer) = (home.source.send(channel), tv.watch(channel));
        viewer.assert_flawless();
        wait_for_cause(&gateway, 1, Some("always"));
        mute.capture("eth0").wait_for_many(20, "the stream", is_stream);
    }
}

#[test]
fn a_sender_on_another_lan_reaches_only_its_viewers_too() {
    let home = stock_home();
    let ([tv, idle], camera) =
        (["tv", "idle"].map(|n| home.host(n)), add_routed_lan(&home, "cams"));
    let settings = with_lan(native_settings(), "cams").set("cams.senders", "lans");
    let proxy = home.router.daemon(settings.set("lan.delivery", "auto"));
    let _sources = camera_channels().map(|channel| camera.send(channel));
    let viewers = camera_channels().map(|channel| tv.watch_any(channel));
    wait_for_cause(&proxy, 2, None);
    assert_spared(&idle.capture("eth0"), &viewers);
}

#[test]
fn fragments_reach_each_of_more_viewers_than_the_fast_path_holds() {
    let home = stock_home();
    let hosts: Vec<_> = (0..17).map(|number| home.host(&format!("tv{number}"))).collect();
    let (_relay, gateway) = home.start(auto().set("lan.delivery", "unicast"));
    let [channel, _] = ssm_channels();
    let interval = std::time::Duration::from_millis(40);
    let stream = Stream { size: 2000, dont_fragment: false, interval, ..Stream::default() };
    let viewers: Vec<_> = hosts.iter().map(|host| host.watch(channel)).collect();
    gateway.wait_for("/channels/0/viewer_count", 17);
    let _source = home.source.send_as(channel, stream);
    wait_for_cause(&gateway, 1, None);
    gateway.wait_for("/channels/0/path", "user");
    assert_all_flawless(&viewers);
}
