//! One router, and switches that query, hide viewers or come up late.

use std::time::Duration;

use amtd::proxy::{Attachment, HostStack};
use amtd::reason::Reason;
use amtd::wire::Family;
use amtd::wire::gmp::{Query, Version};

use crate::host::OLDER_QUERIER;
use crate::node::neighbour;
use crate::segment::{SLOW, STEADY, Segment, flows};
use crate::switch::query_packet;
use crate::{millis, seconds, seeds};

/// From a join to the first packet.
const AT_ONCE: Duration = millis(10);
/// Hosts answer a start-up query within a second.
const ONE_QUERY: Duration = millis(1050);

/// Two viewers of the same channels, just after one IGMPv2 and one MLDv1 query.
fn fallen_back(seed: u64) -> Segment {
    let mut lan = Segment::plain(seed);
    lan.add_viewer();
    for number in [2, 1] {
        lan.put_on_air(&flows(number), SLOW);
        for viewer in 0..2 {
            lan.leave(viewer, &flows(2));
            lan.join(viewer, &flows(number));
        }
        lan.run_for(seconds(3));
    }
    lan.dawdle(seconds(200));
    let query = Query { version: Version::V2, ..Query::general(seconds(10), 0, Duration::ZERO) };
    for family in Family::BOTH {
        let from = neighbour(family, [1, 99][seed as usize % 2]);
        lan.send(query_packet(&query, from));
    }
    lan
}

#[test]
fn an_older_query_costs_nothing_not_even_a_change_back_to_an_earlier_channel() {
    for seed in seeds(4) {
        let mut lan = fallen_back(seed);
        assert_eq!(lan.dawdle(OLDER_QUERIER - seconds(10)).lost, 0, "seed {seed}");
        lan.run_for(millis(10));
        lan.leave(0, &flows(1));
        lan.join(0, &flows(2));
        lan.assert_plays(AT_ONCE, seconds(600));
    }
}

#[test]
fn a_switch_that_keeps_querying_in_an_older_version_stops_nothing() {
    for seed in seeds(2) {
        let mut lan = fallen_back(seed);
        lan.switch.querier = Some((Version::V2, lan.now));
        lan.assert_plays(Duration::ZERO, seconds(900));
        lan.leave(seed as usize % 2, &flows(1));
        lan.assert_plays(Duration::ZERO, seconds(600));
    }
}

#[test]
fn channels_return_with_the_lan_although_the_hosts_cannot_name_their_sources() {
    for seed in seeds(4) {
        let mut lan = fallen_back(seed);
        lan.dawdle(OLDER_QUERIER);
        let (now, proxy) = (lan.now, &mut lan.node().proxy);
        proxy.attach_downstream(proxy.downstreams[0].id, Attachment::Down(Reason::NoDevice), now);
        lan.dawdle(seconds(20));
        let (now, config) = (lan.now, lan.routers[0].config.clone());
        lan.node().reload(&config, now);
        lan.assert_plays(ONE_QUERY, seconds(600));
    }
}

#[test]
fn a_switch_that_queries_and_routes_nothing_delays_only_the_first_channel() {
    for seed in seeds(2) {
        let mut lan = Segment::plain(seed);
        lan.switch.querier = Some((Version::V3, lan.now));
        lan.run_for(seconds(1));
        for number in 1..8 {
            lan.put_on_air(&flows(number), STEADY);
            lan.join(0, &flows(number));
            lan.assert_plays(if number == 1 { ONE_QUERY } else { AT_ONCE }, seconds(3));
            lan.leave(0, &flows(number));
            lan.take_off_air(&flows(number));
            lan.dawdle(seconds(if number % 2 == 0 { 300 } else { 1 }));
        }
        lan.put_on_air(&flows(1), SLOW);
        lan.join(0, &flows(1));
        lan.assert_plays(AT_ONCE, seconds(400));
        lan.switch.querier = None;
        lan.assert_plays(Duration::ZERO, seconds(600));
    }
}

#[test]
fn a_switch_that_hides_viewers_costs_one_gap_and_never_another() {
    for seed in seeds(4) {
        let mut lan = Segment::plain(seed);
        lan.switch.hides_viewers = true;
        lan.add_viewer();
        lan.dawdle(seconds(200));
        let all = flows(1);
        // What one family has shown holds for the other.
        for (round, watched) in
            [&all[seed as usize % 4..][..1], &all, &all, &all].into_iter().enumerate()
        {
            let leaver = round % 2;
            lan.put_on_air(watched, STEADY);
            lan.join(leaver, watched);
            lan.assert_plays(AT_ONCE, seconds(2));
            lan.join(1 - leaver, watched);
            assert_eq!(lan.dawdle(seconds(3)).lost, 0, "seed {seed}");
            lan.leave(leaver, watched);
            let has_shown = lan.node().proxy.downstreams[0].hides_viewers();
            lan.assert_plays(if has_shown { Duration::ZERO } else { ONE_QUERY }, seconds(6));
            lan.leave(1 - leaver, watched);
            lan.take_off_air(watched);
            lan.run_for(seconds(5));
        }
        assert!(lan.node().proxy.downstreams[0].hides_viewers(), "seed {seed}");
    }
}

#[test]
fn a_port_that_comes_up_late_is_asked_at_once_or_by_the_next_start_up_query() {
    for seed in seeds(8) {
        let (mut lan, is_ours) = (Segment::plain(seed), seed % 2 == 0);
        let config = lan.routers[0].config.clone();
        lan.put_on_air(&flows(1), SLOW);
        lan.join(0, &flows(1));
        lan.run_for(seconds(5));
        lan.switch.is_cut = true;
        lan.boot(0, HostStack::default());
        let start = lan.now;
        lan.node().ports = Some(vec![1]);
        lan.node().reload(&config, start);
        lan.dawdle(seconds(if is_ours { 200 } else { 60 }));
        lan.switch.is_cut = false;
        let now = lan.now;
        lan.node().ports = Some(if is_ours { vec![1, 2] } else { vec![1] });
        lan.node().reload(&config, now);
        let wait = if is_ours { seconds(1) } else { seconds(2).max((now - start) / 2) };
        lan.assert_plays(wait + ONE_QUERY, seconds(40));
    }
}
