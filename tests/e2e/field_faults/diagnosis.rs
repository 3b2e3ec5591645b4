//! What goes wrong without a word elsewhere has a name here.

use crate::support::gmp;
use crate::support::*;

#[test]
fn row_12_a_querier_with_no_address_and_the_routers_own_bridge_never_win() {
    let home = Home::new();
    let (tv, switch) = (home.host("tv"), home.host("switch"));
    make_querier(&home.router, "br-lan", 3, 2);
    let lan = tv.capture("eth0");
    let (_relay, gateway) = home.start(short_timers(gateway_settings(), "lan"));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);

    let inject = switch.injector("eth0");
    for _ in 0..3 {
        for anonymous in ["0.0.0.0", "::"].map(ip) {
            inject(&gmp::query(anonymous, 125));
        }
        pass_seconds(2);
    }

    assert_all_flawless(&viewers);
    let status = &gateway.status()["downstreams"][0];
    assert!(status["state"] == "up" && status["igmp_querier"].is_null(), "{status:#}");
    assert!(lan.count(|f| gmp::is_general_query(f) && f.header.source.is_unspecified()) >= 3);
}

#[test]
fn row_12_a_real_lower_address_wins_and_status_names_it_for_each_family() {
    let home = Home::new();
    raise_lan_address(&home);
    let inject = home.host("rival").injector("eth0");
    let gateway = home.router.daemon(gateway_settings());
    let election = |family, querier, is_querier, is_standby| json!({ "family": family, "querier": querier, "is_querier": is_querier, "is_standby": is_standby });
    gateway.wait_for("/downstreams/0/elections/0", election("ipv4", "203.0.113.100", true, false));

    inject(&gmp::query(ip("fe80::1"), 125));
    let status =
        gateway.wait_for("/downstreams/0/elections/1", election("ipv6", "fe80::1", false, true));
    assert_eq!(status["downstreams"][0]["elections"][0]["is_standby"], false);
    assert_reason(&status["downstreams"][0], "fe80::1");
    assert!(gateway.command(&["status"]).expect_success().contains("IPv6: fe80::1 is querier"));
}

#[test]
fn row_13_status_names_the_ttl_where_it_runs_out() {
    let home = Home::new();
    let tv = home.host("tv");
    let (relay, gateway) = home.start(gateway_settings());
    let channels = ssm_channels();
    let viewers = channels.map(|channel| tv.watch(channel));

    for (hop_limit, daemon) in [(1, &relay), (2, &gateway)] {
        let stream = Stream { hop_limit, ..Stream::default() };
        let _sources = channels.map(|channel| home.source.send_as(channel, stream));
        daemon.wait_for_drops("ttl_expired", 2);
        daemon.wait_for_status("both channels to name the TTL", |status| {
            (0..2).all(|n| status["channels"][n]["reason"].as_str().unwrap_or("").contains("TTL"))
        });
    }
    for viewer in viewers.iter() {
        viewer.assert_gets_nothing();
    }

    let stream = Stream { hop_limit: 3, ..Stream::default() };
    let _sources = channels.map(|channel| home.source.send_as(channel, stream));
    assert_all_flawless(&viewers);
    gateway.wait_for("/channels/0/reason", Value::Null);
}

#[test]
fn row_14_a_refused_join_is_shown_with_its_rule() {
    let home = Home::new();
    let tv = home.host("tv");
    let settings = gateway_settings()
        .set("isp.any_source", 0)
        .list("isp.group", &["232.1.0.0/16", "233.252.0.0/24"])
        .list("isp.source", &[SOURCE_V4]);
    let (_relay, gateway) = home.start(settings);

    for (source, group, rule) in [
        (Some(SOURCE_V4), "232.2.0.1", "group"),
        (Some(OTHER_SOURCE_V4), "232.1.0.1", "source"),
        (None, "233.252.0.1", "any_source"),
        (None, "232.1.0.2", "source-specific"),
    ] {
        let channel = Channel::new(source.unwrap_or(SOURCE_V4), group);
        let _viewer = if source.is_some() { tv.watch(channel) } else { tv.watch_any(channel) };
        let refused = gateway.wait_for_channel(group, "refused");
        assert_reason(&refused, rule);
        assert_eq!(refused["viewers"][0]["address"], "203.0.113.20");
    }
    gateway.wait_for("/channels", json!([]));
    gateway.wait_for("/upstreams/0/state", "idle");
}

#[test]
fn row_15_with_snooping_a_port_with_no_viewer_gets_nothing() {
    let home = Home::new();
    let (tv, wifi) = (home.host("tv"), home.host("wifi"));
    let air = wifi.capture("eth0");
    let (_relay, gateway) = home.start(gateway_settings());
    // A Linux bridge floods until the first query's response time has passed.
    wait_until("the first queries", || air.count(gmp::is_general_query) >= 4);
    let _sources = [ssm_channels(), asm_channels()].map(|two| two.map(|c| home.source.send(c)));
    let viewers = [ssm_channels().map(|c| tv.watch(c)), asm_channels().map(|c| tv.watch_any(c))];

    assert_all_flawless(viewers.as_flattened());
    assert_eq!(air.count(|frame| frame.udp().is_some()), 0);
    assert_eq!(gateway.wait_for("/downstreams/0/snooping", true)["warnings"], json!([]));
}

/// In its default versions, a Linux bridge takes the leave of a source for a join.
#[test]
fn row_15_a_port_whose_viewer_leaves_a_source_gets_nothing_more() {
    let home = Home::new();
    let (tv, wifi) = (home.host("tv"), home.host("wifi"));
    let air = wifi.capture("eth0");
    let _daemons = home.start(gateway_settings());
    wait_until("the first queries", || air.count(gmp::is_general_query) >= 4);
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let [staying, leaving] = [&tv, &wifi].map(|host| ssm_channels().map(|c| host.watch(c)));
    assert_all_flawless(staying.iter().chain(&leaving));

    drop(leaving);
    air.wait_for_silence(QUIET, |frame| frame.udp().is_some());
    assert_all_flawless(&staying);
}

#[test]
fn an_older_querier_that_stops_hosts_naming_sources_is_named() {
    let home = Home::new();
    let switch = home.host("switch");
    let (_relay, gateway) = home.start(gateway_settings());
    gateway.wait_for("/downstreams/0/state", "up");
    switch.injector("eth0")(&gmp::old_query(ip("0.0.0.0")));
    assert!(wait_for_warning(&gateway, "older_querier").contains("IGMPv2"));
}

#[test]
fn row_15_without_snooping_status_warns_and_names_the_setting() {
    let home = Home::new();
    let (tv, wifi) = (home.host("tv"), home.host("wifi"));
    let air = wifi.capture("eth0");
    let (_relay, gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let viewer = tv.watch(channel);
    viewer.assert_flawless();

    wait_until("the first queries", || air.count(gmp::is_general_query) >= 4);
    pass_seconds(1);

    home.router.set_snooping("br-lan", false);
    let message = wait_for_warning(&gateway, "no_snooping");
    assert!(message.contains("br-lan") && message.contains("delivery"), "{message}");
    viewer.assert_flawless();

    // The bridge has forgotten its viewers, and must not have to wait 125 s to learn of them.
    home.router.set_snooping("br-lan", true);
    gateway.wait_for("/warnings", json!([]));
    air.wait_for_silence(QUIET, |frame| frame.is_data_for(channel.group));
    assert_all_recover(&[viewer]);
}

/// A macvlan stands in for `br-lan.10`, as not every kernel has VLANs.
#[test]
fn row_15_the_warning_names_the_bridge_under_a_vlan() {
    let home = Home::new();
    let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
    home.router.set_snooping("br-lan", false);
    home.router.add_macvlan("vlan10", "br-lan");
    let (_relay, gateway) = home.start(gateway_settings().set("lan.device", "vlan10"));
    let _viewer = tv.watch(channel);
    gateway.wait_for("/channels/0/state", "waiting");
    assert_eq!(gateway.status()["warnings"], json!([]), "nothing floods yet");
    let _source = home.source.send(channel);
    assert!(wait_for_warning(&gateway, "no_snooping").contains("Bridge br-lan "));
    home.router.set_snooping("br-lan", true);
    gateway.wait_for("/downstreams/0/snooping", true);
}
