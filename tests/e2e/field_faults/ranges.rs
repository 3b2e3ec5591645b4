//! Providers number their channels in ranges that were meant for something else.

use crate::support::gmp;
use crate::support::station::{Habit, Schedule, Station};
use crate::support::*;

fn with_channels(mut settings: Settings, groups: &[&str]) -> Settings {
    for (index, group) in groups.iter().enumerate() {
        settings = settings
            .section("channel", &format!("c{index}"))
            .set(&format!("c{index}.group"), group);
    }
    settings
}

#[test]
fn row_27_a_source_specific_group_plays_with_no_source_where_the_settings_name_it() {
    let groups = ["232.1.1.1", "ff3e::8000:1"];
    for settings in [
        native_settings().list("iptv.group", &["232.0.0.0/8", "ff3e::/32"]),
        native_settings().list("iptv.extra_group", &groups),
        with_channels(native_settings(), &groups),
    ] {
        let home = Home::new();
        let tv = home.host("tv");
        force_versions(&tv, 2, 1);
        let proxy = home.router.daemon(native_settings());
        let _stations =
            ssm_channels().map(|channel| Station::start(&home, channel, Schedule::PROVIDER));
        let viewers = ssm_channels().map(|channel| tv.watch_any(channel));
        for group in groups {
            assert_eq!(proxy.wait_for_channel(group, "refused")["reason_code"], "ssm_needs_source");
        }
        proxy.reload(settings);
        assert_all_flawless(&viewers);
    }
}

#[test]
fn row_27_it_does_so_by_itself_once_the_provider_queries_in_the_older_version() {
    let home = Home::new();
    let tv = home.host("tv");
    let proxy = home.router.daemon(native_settings());
    let older = Schedule { habit: Habit::Older, ..Schedule::PROVIDER };
    let _stations = ssm_channels().map(|channel| Station::start(&home, channel, older));
    let viewers = ssm_channels().map(|channel| tv.watch_any(channel));
    proxy.wait_for("/channels/1/state", "refused");

    for querier in [RELAY_V4, "fe80::1"] {
        home.relay.injector("access")(&gmp::old_query(ip(querier)));
    }
    assert_all_flawless(&viewers);
}

#[test]
fn row_27_such_a_join_never_enters_a_tunnel_or_comes_out_of_one() {
    let home = Home::new();
    let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
    let relay = home.relay.daemon(relay_settings());
    let settings = with_channels(gateway_settings(), &["232.1.1.1"]);
    let gateway = home.router.daemon(settings.list("isp.extra_group", &["232.0.0.0/8"]));
    let _source = home.source.send(channel);
    let viewer = tv.watch_any(channel);
    gateway.wait_for("/channels/0/reason_code", "ssm_needs_source");
    viewer.assert_gets_nothing();
    assert_eq!(channel_count(&relay.status()), 0);
}

#[test]
fn row_29_naming_a_site_local_range_opens_it_but_not_for_discovery_and_narrows_nothing() {
    let ranges = ["239.255.0.0/16", "ff05::/16"];
    let [v4, v6, ssdp4, ssdp6] = [
        (SOURCE_V4, "239.255.1.1"),
        (SOURCE_V6, "ff05::1:1"),
        (SOURCE_V4, "239.255.255.250"),
        (SOURCE_V6, "ff05::c"),
    ]
    .map(|(source, group)| Channel::new(source, group));
    for settings in [
        native_settings().list("iptv.extra_group", &ranges),
        with_channels(native_settings(), &ranges),
    ] {
        let home = Home::new();
        let (tv, wan) = (home.host("tv"), home.relay.capture("access"));
        let proxy = home.router.daemon(&settings);
        let channels = [v4, v6, asm_channels()[0], ssdp4, ssdp6];
        let _sources =
            channels.map(|each| home.relay.send_as(on_access_link(each), access_stream()));
        let viewers = channels.map(|channel| tv.watch_any(channel));
        assert_all_flawless(&viewers[..3]);
        for (channel, viewer) in channels.iter().zip(&viewers).skip(3) {
            viewer.assert_gets_nothing();
            assert_eq!(wan.count(|f| gmp::records(f).iter().any(|r| r.group == channel.group)), 0);
        }

        proxy.reload(settings.list("iptv.extra_group", &["239.255.255.250", "ff05::c"]));
        assert_all_flawless(&viewers[2..]);
    }
}

#[test]
fn exclude_group_wins_and_sends_the_channel_to_the_next_upstream() {
    let home = Home::new();
    let (tv, groups) = (home.host("tv"), ["233.252.0.1", "ff0e::db8:0:1"]);
    let settings = with_channels(both_settings(), &groups).list("iptv.extra_group", &groups);
    let (_relay, gateway) = home.start(settings.clone());
    let stations = asm_channels().map(|channel| Station::start(&home, channel, Schedule::BOTH));
    let viewers = asm_channels().map(|channel| tv.watch_any(channel));
    assert_all_flawless(&viewers);

    let settings = settings.list("iptv.exclude_group", &["224.0.0.0/4", "ff00::/8"]);
    gateway.reload(&settings);
    wait_until("the leaves", || stations.iter().all(|each| each.provided().joined_at.is_none()));
    assert_all_recover(&viewers);

    gateway.reload(settings.list("isp.exclude_group", &groups));
    for viewer in &viewers {
        viewer.assert_stops();
    }
}

#[test]
fn row_29_a_named_group_also_plays_through_a_translator() {
    let (v4, v6) =
        (on_access_link(Channel::new(SOURCE_V4, "239.255.1.1")), "ff0e::db8:239.255.1.1");
    let settings = native_settings()
        .set("iptv.translate", "to_ipv4")
        .set("iptv.asm_prefix", "ff0e::db8:0:0/96");
    for named in [
        settings.clone().list("iptv.extra_group", &["239.255.1.1"]),
        settings.clone().list("iptv.extra_group", &[v6]),
        with_channels(settings.clone(), &[v6]),
    ] {
        let home = Home::new();
        let (tv, proxy) = (home.host("tv"), home.router.daemon(&settings));
        let _source = home.relay.send_as(v4, access_stream());
        let viewer = tv.watch_any(Channel { group: ip(v6), ..v4 });
        proxy.wait_for("/channels/0/reason_code", "site_scope");
        proxy.reload(named);
        viewer.assert_flawless();
    }
}
