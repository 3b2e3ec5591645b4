//! Bridges and switches that query in an older version, come up late, or hide viewers.

use nix::sys::signal::Signal;

use crate::support::gmp::{self, Gmp, Record};
use crate::support::*;

#[track_caller]
fn wait_for_older_reports(lan: &Capture) {
    for channel in ssm_channels() {
        lan.wait_for("an older report", |f| Gmp::of(f) == Some(Gmp::OldReport(channel.group)));
    }
}

#[test]
fn row_36_channels_play_on_when_the_bridge_restarts_with_its_own_older_querier() {
    let home = Home::new();
    let tv = home.host("tv");
    let lan = tv.capture("eth0");
    let (_relay, mut gateway) = home.start(short_timers(gateway_settings(), "lan"));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);

    home.router.set_up("br-lan", false);
    gateway.wait_for("/channels", json!([]));
    // The daemon cannot get its own query in first.
    gateway.signal(Signal::SIGSTOP);
    make_querier(&home.router, "br-lan", 2, 1);
    wait_for_older_reports(&lan);
    gateway.signal(Signal::SIGCONT);

    assert_all_recover(&viewers);
    pass_seconds(6);
    assert_all_flawless(&viewers);
    let warning = wait_for_warning(&gateway, "older_querier");
    assert!(warning.contains("br-lan") && warning.contains("multicast_querier"), "{warning}");
}

#[test]
fn row_37_after_an_older_query_viewers_keep_their_sources_and_can_change_channel_and_back() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let [tv, other_tv, switch] = ["tv", "other-tv", "switch"].map(|name| home.host(name));
    let lan = tv.capture("eth0");
    let (_relay, gateway) = home.start(short_timers(gateway_settings(), "lan"));
    let [v4, v6] = ssm_channels();
    let other = Channel { source: ip(OTHER_SOURCE_V4), ..v4 };
    let _sources = [v4, v6, other].map(|channel| home.source.send(channel));
    let (viewers, other_viewer) =
        ([v4, v6].map(|channel| tv.watch(channel)), other_tv.watch(other));
    assert_all_flawless(viewers.iter().chain([&other_viewer]));

    for querier in ["0.0.0.0", "fe80::ffff:0:0:1"] {
        switch.injector("eth0")(&gmp::old_query(ip(querier)));
    }
    wait_for_older_reports(&lan);
    pass_seconds(8);
    assert_all_flawless(viewers.iter().chain([&other_viewer]));
    assert_eq!(channel_count(&gateway.status()), 3);

    drop((viewers, other_viewer));
    gateway.wait_for("/channels", json!([]));
    assert_all_flawless(&[v4, v6].map(|channel| tv.watch(channel)));
}

/// The TV's own link stays up, as behind a switch, so it does not repeat its reports by itself.
#[test]
fn row_40_a_port_that_comes_up_is_queried() {
    let home = Home::new();
    let (_other, switch, tv) = (home.host("other"), Node::new("switch"), Node::new("tv"));
    switch.add_bridge("br0", false);
    switch.plug("br0", "tv", &tv, "eth0");
    tv.add_addresses("eth0", "203.0.113.30/24");
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let (_relay, gateway) = home.start(gateway_settings().set("main.log_level", "debug"));
    pass_seconds(3);
    viewers[0].assert_gets_nothing();

    home.router.plug("br-lan", "switch", &switch, "uplink");
    gateway.wait_for_log("downstream lan: querying afresh, as its bridge has changed");
    // By now that query is over, so it takes the later ones.
    pass_seconds(3);
    switch.add_port("br0", "uplink");
    assert_all_flawless(&viewers);
}

#[test]
fn row_41_once_a_viewer_has_been_hidden_no_leave_cuts_one_off() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let switch = home.host("switch");
    let (lan, inject) = (switch.capture("eth0"), switch.injector("eth0"));
    let (_relay, gateway) = home.start(gateway_settings());
    let hosts = [["203.0.113.50", "203.0.113.51"], ["fe80::50", "fe80::51"]];

    for (channel, [first, hidden]) in ssm_channels().into_iter().zip(hosts) {
        let source = home.source.send(channel);
        let tell = |host, kind| {
            inject(&gmp::report(ip(host), &[Record::new(kind, channel.group, &[channel.source])]));
        };
        let is_data = |frame: &Frame| frame.is_data_for(channel.group);
        tell(first, gmp::ALLOW);
        lan.wait_for("the stream", is_data);
        tell(first, gmp::BLOCK);
        lan.wait_for("a query", |frame| Gmp::of(frame) == Some(Gmp::Query(channel.group)));
        let (before, sent) = (lan.count(is_data), source.sent());
        wait_until("some packets' time", || source.sent() > sent + 20);
        tell(hidden, gmp::IS_INCLUDE);
        lan.wait_for_many(before + 40, "the stream", is_data);

        let numbers: Vec<_> =
            lan.frames(is_data).iter().filter_map(|f| Source::number_of(f.udp()?.1)).collect();
        let has_gap = numbers.windows(2).any(|pair| pair[1] != pair[0] + 1);
        assert_eq!(has_gap, channel.group.is_ipv4(), "only the first time");
        gateway.wait_for("/downstreams/0/hides_viewers", true);
    }
}

#[test]
fn row_42_a_bridges_port_a_served_lan_and_a_second_daemon_are_each_named() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, _gateway) = home.start(gateway_settings());
    let _source = home.source.send(ssm_channels()[0]);
    let viewer = tv.watch(ssm_channels()[0]);

    let second = home.router.daemon(gateway_settings());
    second.wait_for("/downstreams/0/reason_code", "device_served_by_other");
    viewer.assert_flawless();
    second.reload(native_settings().set("lan.device", "tv"));
    second.wait_for("/downstreams/0/reason_values", json!({ "device": "tv", "bridge": "br-lan" }));
    second.reload(native_settings().set("lan.device", "wan"));
    assert!(wait_for_warning(&second, "upstream_is_lan").contains("wan"));
    viewer.assert_flawless();
}
