//! Linux hosts, forced to each version of IGMP and MLD.

use crate::support::gmp::{self, Gmp};
use crate::support::*;

/// Joins, outlasts the membership interval by answering queries, and leaves.
fn joins_stays_and_leaves(igmp: u8, mld: u8, family: usize, report_type: u8) {
    let home = Home::new();
    let tv = home.host("tv");
    force_versions(&tv, igmp, mld);
    let lan = tv.capture("eth0");
    let (relay, gateway) = home.start(short_timers(gateway_settings(), "lan"));
    let channel = asm_channels()[family];
    let _source = home.source.send(channel);

    let viewer = tv.watch_any(channel);
    viewer.assert_flawless();
    lan.wait_for("a report in that version", |f| {
        f.is_membership() && f.payload()[0] == report_type
    });
    // An IGMPv1 host takes up to 10 s to answer, whatever the query asks for.
    pass_seconds(if igmp == 1 { 15 } else { 6 });
    viewer.assert_flawless();

    lan.clear();
    drop(viewer);
    // With these timers the membership would soon run out anyway, as an IGMPv1 host's must.
    if igmp != 1 {
        lan.wait_for("a query after the leave", |f| Gmp::of(f) == Some(Gmp::Query(channel.group)));
    }
    gateway.wait_for("/channels", json!([]));
    relay.wait_for("/channels", json!([]));
}

#[test]
fn igmp_v1() {
    joins_stays_and_leaves(1, 2, 0, 0x12);
}

#[test]
fn igmp_v2() {
    joins_stays_and_leaves(2, 2, 0, 0x16);
}

#[test]
fn igmp_v3() {
    joins_stays_and_leaves(3, 2, 0, 0x22);
}

#[test]
fn mld_v1() {
    joins_stays_and_leaves(3, 1, 1, 131);
}

#[test]
fn mld_v2() {
    joins_stays_and_leaves(3, 2, 1, 143);
}

#[test]
fn a_host_that_vanishes_is_timed_out() {
    let home = Home::new();
    let (tv, _other) = (home.host("tv"), home.host("other"));
    let (relay, gateway) = home.start(short_timers(gateway_settings(), "lan"));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);

    home.router.set_up("tv", false);

    gateway.wait_for("/channels", json!([]));
    relay.wait_for("/channels", json!([]));
}

/// RFC 4604 §3.
#[test]
fn an_old_host_in_an_ssm_group_does_not_disturb_a_new_one() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let (tv, old) = (home.host("tv"), home.host("old"));
    force_versions(&old, 2, 1);
    let lan = tv.capture("eth0");
    let _daemons = home.start(gateway_settings());

    for (channel, other) in ssm_channels().into_iter().zip([OTHER_SOURCE_V4, OTHER_SOURCE_V6]) {
        let _sources =
            [channel, Channel { source: ip(other), ..channel }].map(|c| home.source.send(c));
        let viewer = tv.watch(channel);
        viewer.assert_flawless();
        old.watch_any(channel).assert_plays();
        lan.wait_for("its leave", |frame| Gmp::of(frame) == Some(Gmp::Leave(channel.group)));
        pass_seconds(3);
        viewer.assert_flawless();
        assert_eq!(lan.count(|frame| frame.header.source == ip(other)), 0);
    }
}

#[test]
fn queries_leave_in_the_newest_version_with_the_configured_timers() {
    let home = Home::new();
    let tv = home.host("tv");
    let lan = tv.capture("eth0");
    let settings = gateway_settings().set("lan.query_interval", 40).set("lan.robustness", 3);
    let _gateway = home.router.daemon(settings);

    for (group, len) in [("224.0.0.1", 12), ("ff02::1", 28)] {
        let query = lan
            .wait_for("a query", |f| gmp::is_general_query(f) && f.header.destination == ip(group));
        assert_eq!((query.header.hop_limit, query.payload().len()), (1, len));
        assert_eq!(query.payload()[len - 4..], [3, 40, 0, 0]);
    }
}
