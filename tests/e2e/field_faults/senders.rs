//! A camera on the LAN `cams`, and viewers elsewhere (RFC 4605 §4.2).

use amtd::wire::ip::udp_packet;
use nix::sys::socket::{setsockopt, sockopt};

use crate::support::*;

fn with_cams(settings: Settings, senders: &str) -> Settings {
    with_lan(settings, "cams").set("cams.senders", senders)
}

fn is_data(frame: &Frame) -> bool {
    frame.udp().is_some()
}

#[test]
fn row_43_a_stream_reaches_the_viewers_on_other_lans_and_nobody_else() {
    let home = Home::new();
    let (tv, camera, guest) =
        (home.host("tv"), add_routed_lan(&home, "cams"), add_lan(&home, "guest"));
    let (wan, guest_lan) = (home.relay.capture("access"), guest.capture("eth0"));
    let settings = with_lan(native_settings(), "guest");
    let proxy = home.router.daemon(with_cams(settings.clone(), "lans"));
    let [v4, v6] = camera_channels();
    let [ssm, site] = ["232.1.1.9", "239.255.0.9"].map(|group| Channel { group: ip(group), ..v4 });
    let _sources = [v4, v6, ssm, site].map(|channel| camera.send(channel));

    let viewers = [tv.watch_any(v4), tv.watch(v6), tv.watch(ssm), tv.watch_any(site)];
    let at_home = camera.watch_any(v4);
    assert_all_flawless(viewers.iter().chain([&at_home]));
    for channel in [v4, v6, ssm, site] {
        let status = proxy.wait_for_channel(channel.group, "playing");
        assert!(status["sent_on"] == "cams" && status["upstream"].is_null(), "{status:#}");
    }
    proxy.reload(with_cams(settings.clone().set("iptv.keepalive", 9), "lans"));
    assert_all_flawless(&viewers);
    assert_eq!((wan.count(is_data), guest_lan.count(is_data)), (0, 0));

    proxy.reload(with_cams(settings, "ignore"));
    viewers[0].assert_stops();
    proxy.wait_for("/channels/0/reason_code", "senders_ignored");
}

#[test]
fn row_43_with_all_it_also_goes_upstream_within_the_scope_and_the_lists() {
    let home = Home::new();
    let (_tv, camera) = (home.host("tv"), add_routed_lan(&home, "cams"));
    let wan = home.relay.capture("access");
    let settings = with_cams(native_settings(), "all")
        .list("iptv.extra_group", &["239.255.1.0/24", "239.255.255.250", "ff05::c"])
        .list("iptv.exclude_group", &["233.252.0.66"]);
    let proxy = home.router.daemon(settings);
    let [v4, v6] = camera_channels();
    let to = |like, group| Channel { group: ip(group), ..like };
    let kept = [
        to(v4, "233.252.0.66"),
        to(v4, "239.255.0.9"),
        to(v4, "239.255.255.250"),
        to(v6, "ff05::c"),
    ];
    let passed = [v4, v6, to(v4, "239.255.1.9")];
    let _sources: Vec<_> = kept.into_iter().chain(passed).map(|each| camera.send(each)).collect();

    let viewers = passed
        .map(|each| home.relay.join(Some("access"), each.destination(), Filter::Exclude(&[])));
    assert_all_flawless(&viewers);
    proxy.wait_for_drops("out_of_scope", 10);
    assert_eq!(wan.count(|frame| kept.iter().any(|each| frame.is_data_for(each.group))), 0);
    assert_eq!(wan.frames(is_data)[0].header.hop_limit, 15);
}

#[test]
fn row_43_a_forged_source_and_discovery_traffic_stay_where_they_were_sent() {
    let home = Home::new();
    let (tv, camera) = (home.host("tv"), add_routed_lan(&home, "cams"));
    let (lan, wan) = (tv.capture("eth0"), home.relay.capture("access"));
    let proxy = home.router.daemon(with_cams(native_settings(), "all"));
    let [v4, v6] = camera_channels();
    let ssdp = Channel { group: ip("239.255.255.250"), ..v4 };
    let _viewers = [v4, v6, ssdp].map(|channel| tv.watch_any(channel));
    proxy.wait_for_status("the joins", |status| channel_count(status) == 3);

    let inject = camera.injector("eth0");
    for (source, like) in
        [("203.0.113.20", v4), ("198.18.0.1", v4), (SOURCE_V6, v6), ("198.18.0.20", ssdp)]
    {
        inject(&udp_packet(ip(source), like.group, like.port, 9, b"forged"));
    }
    proxy.wait_for_drops("bad_source", 3);
    proxy.wait_for_drops("out_of_scope", 1);
    assert_eq!((lan.count(is_data), wan.count(is_data)), (0, 0));
}

#[test]
fn row_43_a_stream_that_an_upstream_brings_back_comes_only_once() {
    let home = Home::new();
    let (tv, camera) = (home.host("tv"), add_routed_lan(&home, "cams"));
    // The provider takes the home's streams into its network, where its relay gets them.
    let _relay = home.relay.daemon(relay_settings().set("core.device", "access"));
    let gateway = home.router.daemon(with_cams(both_settings(), "all"));
    let _sources = camera_channels().map(|channel| camera.send(channel));
    let viewers =
        camera_channels().map(|channel| [tv.watch_any(channel), camera.watch_any(channel)]);
    gateway.wait_for_drops("not_joined", 100);
    assert_all_flawless(viewers.iter().flatten());
}

#[test]
fn row_43_merged_packets_arrive_one_by_one() {
    let home = Home::new();
    let (tv, camera) = (home.host("tv"), add_routed_lan(&home, "cams"));
    let proxy = home.router.daemon(with_cams(native_settings(), "lans"));
    for channel in camera_channels() {
        let viewer = tv.watch(channel);
        proxy.wait_for_channel(channel.group, "waiting");
        let socket = camera.sender(channel, Stream::default());
        setsockopt(&socket, sockopt::UdpGsoSegment, &1316).unwrap();
        let merged: Vec<_> = (0..8).flat_map(|number| Source::payload(number, 1316)).collect();
        socket.send_to(&merged, &channel.destination().into()).unwrap();
        wait_until("eight packets", || viewer.tally().received == 8);
    }
}

#[test]
fn row_43_a_viewer_that_sends_to_its_own_group_does_not_make_a_dark_channel_play() {
    let home = Home::new();
    let (camera, [channel, _]) = (add_routed_lan(&home, "cams"), camera_channels());
    let proxy = home.router.daemon(with_cams(native_settings(), "lans"));
    let (_viewer, _reports) = (camera.watch_any(channel), camera.send(channel));
    let status = proxy.wait_for_drops("not_joined", 150);
    assert_eq!(status["channels"][0]["reason_code"], "no_data_from_upstream");
}

#[test]
fn row_43_a_relay_offers_a_scoped_stream_from_a_lan_only_once_it_is_named() {
    let home = Home::new();
    let (tv, channel) = (home.host("tv"), Channel::new(SOURCE_V4, "239.1.1.1"));
    home.relay.add_bridge("unused", false);
    let settings = with_lan(relay_settings().set("core.device", "unused"), "studio")
        .set("studio.device", "core")
        .set("studio.senders", "lans");
    let (relay, _gateway) = (home.relay.daemon(&settings), home.router.daemon(gateway_settings()));
    let (viewer, _source) = (tv.watch_any(channel), home.source.send(channel));
    relay.wait_for_drops("not_joined", 50);
    relay.wait_for("/channels/0/reason_code", "admin_scope");
    viewer.assert_gets_nothing();

    relay.reload(settings.list("core.extra_group", &["239.1.1.1"]));
    viewer.assert_flawless();
}

#[test]
fn streams_between_the_hosts_of_a_lan_seldom_wake_the_daemon_and_are_no_drops() {
    let home = Home::new();
    let tv = home.host("tv");
    let (proxy, inject) = (home.router.daemon(native_settings()), tv.injector("eth0"));
    let before = proxy.wake_ups();
    for source in ["203.0.113.20", "169.254.3.3", "2001:db8:1::20", "fe80::20"].map(ip) {
        let Channel { group, port, .. } = asm_channels()[usize::from(source.is_ipv6())];
        for _ in 0..500 {
            inject(&udp_packet(source, group, port, 9, b"audio"));
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
    let wake_ups = proxy.wake_ups() - before;
    assert!(wake_ups < 250, "{wake_ups}");
    assert_eq!(proxy.status()["drops"]["bad_source"], 0);
}
