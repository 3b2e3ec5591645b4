//! Other queriers and other routers on the LAN (RFC 4605 §3).

use crate::support::*;

#[test]
fn of_two_proxies_only_the_querier_forwards_and_the_other_takes_over() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let (tv, second) = (home.host("tv"), add_second_router(&home));
    let settings = short_timers(gateway_settings(), "lan");
    let (_relay, mut first) = home.start(settings.clone());
    let standby = second.daemon(settings);
    standby.wait_for("/downstreams/0/igmp_querier", "203.0.113.1");
    standby.wait_for_status("the MLD querier", |s| s["downstreams"][0]["mld_querier"].is_string());
    standby.wait_for("/downstreams/0/state", "standby");

    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    pass_seconds(6);
    assert_all_flawless(&viewers);

    first.kill();
    standby.wait_for("/downstreams/0/state", "up");
    assert_all_recover(&viewers);

    first.start_again();
    standby.wait_for("/downstreams/0/state", "standby");
    standby.wait_for("/upstreams/0/state", "idle");
    assert_all_recover(&viewers);
}

#[test]
fn row_38_it_plays_beside_a_switch_that_queries_and_routes_nothing() {
    let home = Home::new();
    let (switch, tv) = (Node::new("switch"), Node::new("tv"));
    raise_lan_address(&home);
    switch.add_bridge("br0", true);
    switch.add_addresses("br0", "203.0.113.2/24");
    home.router.plug("br-lan", "switch", &switch, "uplink");
    switch.add_port("br0", "uplink");
    switch.plug("br0", "tv", &tv, "eth0");
    tv.add_addresses("eth0", "203.0.113.20/24");
    make_querier(&switch, "br0", 3, 2);
    let (_relay, gateway) = home.start(short_timers(gateway_settings(), "lan"));
    gateway.wait_for("/downstreams/0/igmp_querier", "203.0.113.2");

    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    pass_seconds(6);
    assert_all_flawless(&viewers);
    gateway.wait_for("/downstreams/0/state", "up");
    gateway.wait_for("/warnings", json!([]));
}

#[test]
fn row_38_it_forwards_only_while_the_querier_does_not() {
    let home = Home::new();
    raise_lan_address(&home);
    let (tv, rival) = (home.host("tv"), home.host("rival"));
    let (_relay, gateway) = home.start(gateway_settings());
    let channels = [ssm_channels()[0], asm_channels()[1]];
    let _sources = channels.map(|channel| home.source.send(channel));
    let viewers = [tv.watch(channels[0]), tv.watch_any(channels[1])];
    assert_all_flawless(&viewers);

    for querier in LOW_QUERIERS {
        rival.injector("eth0")(&gmp::query(ip(querier), 125));
    }
    gateway.wait_for("/downstreams/0/mld_querier", "fe80::1");
    pass_seconds(3);
    assert_all_flawless(&viewers);

    rival.add_addresses("eth0", &format!("{SOURCE_V4}/32 {SOURCE_V6}/128"));
    let streams = channels.map(|channel| rival.send(channel));
    gateway.wait_for("/upstreams/0/state", "idle");
    gateway.reload(gateway_settings().set("isp.keepalive", 9));
    let status = gateway.wait_for("/downstreams/0/state", "standby");
    assert_eq!(status["downstreams"][0]["reason_code"], "other_forwarder");

    drop(streams);
    gateway.wait_for("/downstreams/0/state", "up");
    assert_all_recover(&viewers);
}

#[test]
fn row_38_a_querier_gives_way_to_a_router_that_always_forwards() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let (tv, second) = (home.host("tv"), add_second_router(&home));
    let (_relay, first) = home.start(gateway_settings());
    let _second = second.daemon(gateway_settings().set("lan.forward_non_querier", 1));
    let _sources = asm_channels().map(|channel| home.source.send(channel));
    let viewers = asm_channels().map(|channel| tv.watch_any(channel));

    first.wait_for("/downstreams/0/state", "standby");
    first.wait_for("/upstreams/0/state", "idle");
    assert_all_recover(&viewers);
}

#[test]
fn row_38_it_gives_way_also_where_another_lan_names_the_source() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let (tv, guest, second) = (home.host("tv"), add_lan(&home, "guest"), add_second_router(&home));
    let (_relay, first) = home.start(with_lan(gateway_settings(), "guest"));
    let _second = second.daemon(gateway_settings().set("lan.forward_non_querier", 1));
    let [channel, _] = asm_channels();
    let _source = home.source.send(channel);
    let guests = guest.watch(channel);
    guests.assert_flawless();
    let viewers = [tv.watch_any(channel)];

    first.wait_for("/downstreams/0/state", "standby");
    assert_all_recover(&viewers);
    guests.assert_flawless();
}

#[test]
fn row_38_each_router_delivers_what_the_other_cannot() {
    let home = Home::new();
    let (tv, second) = (home.host("tv"), add_second_router(&home));
    let [common, rare] = ["232.1.1.1", "232.1.1.2"].map(|group| Channel::new(SOURCE_V4, group));
    let (_relay, _first) = home.start(gateway_settings().list("isp.exclude_group", &["232.1.1.2"]));
    let second = second.daemon(gateway_settings());
    second.wait_for("/downstreams/0/igmp_querier", "203.0.113.1");
    let _sources = [common, rare].map(|channel| home.source.send(channel));

    let viewers = [common, rare].map(|channel| tv.watch(channel));
    second.wait_for("/channels/0/reason_code", "other_forwarder");
    second.wait_for("/channels/1/state", "playing");
    assert_all_recover(&viewers);
}

#[test]
fn row_39_a_specific_query_from_a_lower_address_changes_nothing() {
    let home = Home::new();
    raise_lan_address(&home);
    let (tv, switch) = (home.host("tv"), home.host("switch"));
    let (_relay, gateway) = home.start(gateway_settings());
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);

    for (querier, channel) in LOW_QUERIERS.into_iter().zip(ssm_channels()) {
        switch.injector("eth0")(&gmp::group_query(ip(querier), channel.group));
    }
    pass_seconds(3);
    assert_all_flawless(&viewers);
    let elections = &gateway.status()["downstreams"][0]["elections"];
    assert_eq!([&elections[0]["is_querier"], &elections[1]["is_querier"]], [true, true]);
}
