//! Which joins go upstream, and to which upstream.

use crate::support::*;

#[test]
fn site_local_groups_stay_home_unless_a_group_entry_lies_inside_them() {
    let home = Home::new();
    let tv = home.host("tv");
    let channels = [Channel::new(SOURCE_V4, "239.255.1.1"), Channel::new(SOURCE_V6, "ff05::1:1")];
    let inside = ["239.255.1.0/24", "ff05::1:0/112"];
    let _relay = home.relay.daemon(relay_settings().list("core.group", &inside));
    let gateway =
        home.router.daemon(gateway_settings().list("isp.group", &["224.0.0.0/4", "ff00::/8"]));
    let _sources = channels.map(|channel| home.source.send(channel));

    let viewers = channels.map(|channel| tv.watch_any(channel));
    for (channel, viewer) in channels.iter().zip(&viewers) {
        gateway.wait_for_channel(channel.group, "refused");
        viewer.assert_gets_nothing();
    }
    gateway.wait_for("/upstreams/0/state", "idle");

    gateway.reload(gateway_settings().list("isp.group", &inside));
    assert_all_flawless(&viewers);
}

#[test]
fn a_source_list_narrows_an_any_source_join() {
    let home = Home::new();
    let tv = home.host("tv");
    let _daemons = home.start(gateway_settings().list("isp.source", &[SOURCE_V4, SOURCE_V6]));
    for (channel, other) in asm_channels().into_iter().zip([OTHER_SOURCE_V4, OTHER_SOURCE_V6]) {
        let _sources =
            [Channel { source: ip(other), ..channel }, channel].map(|c| home.source.send(c));
        let viewer = tv.watch_any(channel);
        viewer.assert_flawless();
        assert_eq!(viewer.tally().sources, [channel.source]);
    }
}

#[test]
fn a_channel_section_gives_an_old_host_its_source() {
    let home = Home::new();
    let tv = home.host("tv");
    force_versions(&tv, 2, 1);
    let [channel, _] = ssm_channels();
    let settings = gateway_settings()
        .section("channel", "news")
        .set("news.name", "News")
        .set("news.group", channel.group)
        .list("news.source", &[SOURCE_V4]);
    let (_relay, gateway) = home.start(settings);
    let other = Channel { source: ip(OTHER_SOURCE_V4), ..channel };
    let _sources = [other, channel].map(|channel| home.source.send(channel));

    let viewer = tv.watch_any(channel);
    viewer.assert_flawless();
    assert_eq!(viewer.tally().sources, [channel.source]);
    let status = gateway.wait_for_channel(channel.group, "playing");
    assert_eq!([&status["name"], &status["source"]], ["News", SOURCE_V4]);
}

#[test]
fn a_join_takes_the_first_upstream_that_matches() {
    let home = Home::new();
    let tv = home.host("tv");
    let settings = native_settings()
        .list("iptv.group", &["233.252.0.0/24"])
        .section("upstream", "isp")
        .list("isp.relay", &[RELAY_V4]);
    let (relay, gateway) = home.start(settings);
    let (native, tunnelled) = (asm_channels()[0], Channel::new(SOURCE_V4, "233.252.1.1"));
    // Both upstreams have both groups, so that silence cannot correct a wrong choice.
    let _sources = [native, tunnelled].map(|channel| {
        [home.source.send(channel), home.relay.send_as(on_access_link(channel), access_stream())]
    });

    let viewers = [native, tunnelled].map(|channel| tv.watch_any(channel));
    assert_all_flawless(&viewers);
    assert_eq!(gateway.wait_for_channel(native.group, "playing")["upstream"], "iptv");
    assert_eq!(gateway.wait_for_channel(tunnelled.group, "playing")["upstream"], "isp");
    assert_eq!(channel_count(&relay.status()), 1);
}

#[test]
fn an_upstream_that_is_down_is_passed_over_and_its_return_disturbs_nothing() {
    let home = Home::new();
    let tv = home.host("tv");
    let settings = native_settings()
        .set("iptv.device", "iptv")
        .section("upstream", "isp")
        .list("isp.relay", &[RELAY_V4]);
    let (_relay, gateway) = home.start(settings);
    let (early, late) = (ssm_channels()[0], asm_channels()[0]);
    let _sources = [early, late].map(|channel| home.source.send(channel));
    let first = tv.watch(early);
    // The first choice counts: silence would correct a wrong one within seconds.
    let status = gateway.wait_for_status("a choice", |s| s["channels"][0]["upstream"].is_string());
    assert_eq!(status["channels"][0]["upstream"], "isp");
    first.assert_flawless();

    home.source.connect("direct", &home.router, "iptv");
    home.router.add_addresses("iptv", "198.18.0.2/24");
    gateway.wait_for_status("iptv to be up", |status| status["upstreams"][0]["state"] != "down");
    let _direct = home.source.send_as(late, Stream { device: "direct", ..Stream::default() });
    let second = [tv.watch(late)];
    assert_all_flawless(&second);
    assert_eq!(gateway.wait_for_channel(late.group, "playing")["upstream"], "iptv");

    home.source.remove_link("direct");
    assert_eq!(gateway.wait_for("/channels/1/upstream", "isp")["upstreams"][0]["state"], "down");
    second[0].reset();
    assert_all_flawless([&first, &second[0]]);
}
