//! A native upstream: the job of a plain IPTV proxy.

use nix::sys::socket::{setsockopt, sockopt};

use crate::support::gmp::{self, Gmp, Record};
use crate::support::*;

const QUERIERS: [&str; 2] = [RELAY_V4, "fe80::1"];

#[test]
fn it_joins_answers_queries_and_leaves() {
    let home = Home::new();
    let tv = home.host("tv");
    let (wan, inject) = (home.relay.capture("access"), home.relay.injector("access"));
    let proxy = home.router.daemon(native_settings().set("iptv.keepalive", 120));

    for (channel, querier) in ssm_channels().map(on_access_link).into_iter().zip(QUERIERS) {
        let says = |kind| {
            let record = Record::new(kind, channel.group, &[channel.source]);
            move |frame: &Frame| gmp::records(frame).contains(&record)
        };
        let _source = home.relay.send_as(channel, access_stream());
        let viewer = tv.watch(channel);
        viewer.assert_flawless();
        wait_until("the join and its repeat", || wan.count(says(gmp::ALLOW)) == 2);
        inject(&gmp::query(ip(querier), 125));
        wan.wait_for("an answer", says(gmp::IS_INCLUDE));
        drop(viewer);
        wait_until("the leave and its repeat", || wan.count(says(gmp::BLOCK)) == 2);
    }
    proxy.wait_for("/upstreams/0/protocols", json!(["IGMPv3", "MLDv2"]));
}

#[test]
fn it_follows_an_igmp_v2_and_an_mld_v1_querier() {
    let home = Home::new();
    let tv = home.host("tv");
    let (wan, inject) = (home.relay.capture("access"), home.relay.injector("access"));
    let proxy = home.router.daemon(native_settings().set("iptv.keepalive", 120));
    for querier in QUERIERS.iter() {
        inject(&gmp::old_query(ip(querier)));
    }
    proxy.wait_for("/upstreams/0/protocols", json!(["IGMPv2", "MLDv1"]));

    for (channel, querier) in asm_channels().map(on_access_link).into_iter().zip(QUERIERS) {
        let is_report = |frame: &Frame| Gmp::of(frame) == Some(Gmp::OldReport(channel.group));
        let _source = home.relay.send_as(channel, access_stream());
        let viewer = tv.watch(channel);
        viewer.assert_flawless();
        let before = wan.wait_for_many(2, "the join and its repeat", is_report).len();
        inject(&gmp::old_query(ip(querier)));
        wan.wait_for_many(before + 1, "an answer", is_report);
        assert_eq!(wan.frames(is_report)[0].header.destination, channel.group);
        drop(viewer);
        wan.wait_for("the leave", |frame| Gmp::of(frame) == Some(Gmp::Leave(channel.group)));
        assert_eq!(wan.count(|f| gmp::records(f).iter().any(|r| r.group == channel.group)), 0);
    }
}

/// The provider's switch is a Linux bridge that queries and sends a port only what it has joined.
#[test]
fn a_snooping_switch_upstream_understands_it() {
    for (igmp, mld) in [(2, 1), (3, 2)] {
        let home = Home::new();
        let tv = home.host("tv");
        home.relay.add_bridge("switch", true);
        for port in ["core", "access"].iter() {
            home.relay.add_port("switch", port);
        }
        make_querier(&home.relay, "switch", igmp, mld);
        let wan = home.router.capture("wan");
        let _proxy = home.router.daemon(native_settings());
        let _sources = asm_channels().map(|channel| home.source.send(channel));
        let is_data = |frame: &Frame| frame.udp().is_some();
        wan.wait_for_silence(QUIET, is_data);

        let viewers = asm_channels().map(|channel| tv.watch_any(channel));
        assert_all_flawless(&viewers);
        drop(viewers);
        wan.wait_for_silence(QUIET, is_data);
    }
}

#[test]
fn it_leaves_when_it_is_stopped() {
    let home = Home::new();
    let tv = home.host("tv");
    let wan = home.relay.capture("access");
    let mut proxy = home.router.daemon(native_settings());
    let _viewers = asm_channels().map(|channel| tv.watch_any(channel));
    proxy.wait_for_status("both joins", |status| channel_count(status) == 2);

    proxy.stop();
    for channel in asm_channels() {
        let leave = Record::new(gmp::TO_INCLUDE, channel.group, &[]);
        wan.wait_for("a leave", |frame| gmp::records(frame).contains(&leave));
    }
}

/// Unlike a veth, these pass up only the groups that they have been told of, as a real card does.
#[test]
fn it_works_on_devices_that_filter_multicast() {
    let make_macvlan = |router: &Node| router.add_macvlan("iptv", "wan");
    let make_bridge = |router: &Node| {
        router.add_bridge("iptv", true);
        router.add_port("iptv", "wan");
    };
    for make_device in [make_macvlan as fn(&Node), make_bridge] {
        let home = Home::new();
        let tv = home.host("tv");
        make_device(&home.router);
        home.router.add_addresses("iptv", "192.0.2.3/24");
        let proxy = home.router.daemon(native_settings().set("iptv.device", "iptv"));
        // Having heard a querier, a bridge stops flooding.
        let inject = home.relay.injector("access");
        for querier in QUERIERS.iter() {
            inject(&gmp::query(ip(querier), 125));
        }
        pass_seconds(2);

        let channels = ssm_channels().map(on_access_link);
        let _sources = channels.map(|channel| home.relay.send_as(channel, access_stream()));
        let viewers = channels.map(|channel| tv.watch(channel));
        assert_all_flawless(&viewers);
        for querier in QUERIERS.iter() {
            inject(&gmp::old_query(ip(querier)));
        }
        proxy.wait_for("/upstreams/0/protocols", json!(["IGMPv2", "MLDv1"]));
        pass_seconds(2);
        assert_all_flawless(&viewers);
    }
}

/// A sender's segmentation offload crosses a veth unsplit, just as a card's GRO delivers a burst.
#[test]
fn packets_that_the_kernel_has_merged_arrive_one_by_one() {
    let home = Home::new();
    let tv = home.host("tv");
    let proxy = home.router.daemon(native_settings());
    for channel in ssm_channels().map(on_access_link) {
        let viewer = tv.watch(channel);
        proxy.wait_for("/channels/0/group", channel.group.to_string());
        let socket = home.relay.sender(channel, access_stream());
        setsockopt(&socket, sockopt::UdpGsoSegment, &1316).unwrap();
        let merged: Vec<_> = (0..8).flat_map(|n| amtd::lab::Source::payload(n, 1316)).collect();
        socket.send_to(&merged, &channel.destination().into()).unwrap();
        wait_until("eight packets", || viewer.tally().received == 8);
        assert!(viewer.tally().is_flawless());
    }
}
