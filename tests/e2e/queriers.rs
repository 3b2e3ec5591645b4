//! Other queriers on the LAN (RFC 4605 §3).

use crate::support::*;

#[test]
fn of_two_proxies_only_the_querier_forwards_and_the_other_takes_over() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let (tv, second) = (home.host("tv"), Node::new("second"));
    home.router.plug("br-lan", "second", &second, "br-lan");
    second.add_addresses("br-lan", "203.0.113.2/24");
    // The same MLD election as for IGMP: its link-local address is the higher too.
    second.sysctl("ipv6/conf/br-lan/addr_gen_mode", 1);
    let own =
        second.link("br-lan").addresses.into_iter().find(|own| own.address.is_ipv6()).unwrap();
    second.remove_addresses("br-lan", &format!("{}/64", own.address));
    second.add_addresses("br-lan", "fe80::ffff:0:0:2/64");
    home.relay.connect("access2", &second, "wan");
    home.relay.add_addresses("access2", "198.18.0.1/24");
    second.add_addresses("wan", "198.18.0.2/24");
    second.add_route("default", "198.18.0.1");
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
fn with_forward_non_querier_it_plays_beside_a_switch_that_queries() {
    let home = Home::new();
    let (switch, tv) = (Node::new("switch"), Node::new("tv"));
    home.router.remove_addresses("br-lan", "203.0.113.1/24");
    home.router.add_addresses("br-lan", "203.0.113.100/24");
    switch.add_bridge("br0", true);
    switch.add_addresses("br0", "203.0.113.2/24");
    home.router.plug("br-lan", "switch", &switch, "uplink");
    switch.add_port("br0", "uplink");
    switch.plug("br0", "tv", &tv, "eth0");
    tv.add_addresses("eth0", "203.0.113.20/24");
    let settings = short_timers(gateway_settings(), "lan").set("lan.forward_non_querier", 1);
    make_querier(&switch, "br0", 3, 2);
    let (_relay, gateway) = home.start(settings);
    gateway.wait_for("/downstreams/0/igmp_querier", "203.0.113.2");

    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let viewer = tv.watch(channel);
    viewer.assert_flawless();
    pass_seconds(6);
    viewer.assert_flawless();
    gateway.wait_for("/downstreams/0/state", "up");
}
