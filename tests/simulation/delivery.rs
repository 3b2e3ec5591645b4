//! A frame for each viewer: nothing floods while all viewers are known, and nobody goes without.

use std::time::Duration;

use amtd::membership::MulticastReason;
use amtd::proxy::HostStack;
use amtd::wire::ChannelKey;
use amtd::wire::gmp::Version;
use rand::Rng;

use crate::feed::Habits;
use crate::segment::{SLOW, STEADY, Segment, flows};
use crate::strays::{any_sender, stray_query, stray_report};
use crate::{millis, seconds, seeds};

const AUTO: &str = "option delivery auto\n";
const JOIN: Duration = millis(100);
/// Two rounds of queries.
const LONG: Duration = seconds(300);

fn home(seed: u64, options: &'static str, viewers: usize) -> Segment {
    let mut lan = Segment::new(seed);
    lan.lan_options = options;
    lan.add_router("", Habits::default(), HostStack::default());
    for _ in 0..viewers {
        lan.add_viewer();
    }
    lan.run_for(seconds(5));
    lan.dawdle(seconds(200));
    lan
}

/// Why the first router sends multicast, for each of the first channels.
fn causes(lan: &mut Segment) -> [Option<MulticastReason>; 4] {
    let proxy = &lan.node().proxy;
    flows(1).map(|flow| {
        let key = ChannelKey::specific(flow.source, flow.group);
        proxy.delivery(&proxy.downstreams[0], key).err()
    })
}

#[track_caller]
fn assert_plays_without_multicast(lan: &mut Segment, dark: Duration, time: Duration) {
    lan.last_multicast = None;
    lan.assert_plays(dark, time);
    let causes = causes(lan);
    assert_eq!(lan.last_multicast, None, "seed {}: {causes:?}", lan.seed);
}

#[test]
fn viewers_come_and_go_and_nothing_floods() {
    for seed in seeds(4) {
        let mut lan = home(seed, AUTO, 4);
        lan.put_on_air(&flows(1), STEADY);
        lan.join(0, &flows(1));
        assert_plays_without_multicast(&mut lan, JOIN, seconds(2));
        for _ in 0..40 {
            match lan.rng.random_range(0..6) {
                step @ 0..3 => lan.join(1 + step, &flows(1)),
                step => lan.leave(step - 2, &flows(1)),
            }
            let time = lan.rng.random_range(millis(500)..seconds(15));
            assert_plays_without_multicast(&mut lan, Duration::ZERO, time);
        }
    }
}

#[test]
fn one_viewer_too_many_brings_multicast_until_it_leaves() {
    for seed in seeds(3) {
        let mut lan = home(seed, "option delivery auto\noption max_unicast_viewers 2\n", 3);
        lan.put_on_air(&flows(1), STEADY);
        (0..2).for_each(|viewer| lan.join(viewer, &flows(1)));
        assert_plays_without_multicast(&mut lan, JOIN, seconds(5));
        lan.join(2, &flows(1));
        lan.assert_plays(Duration::ZERO, seconds(5));
        assert_eq!(causes(&mut lan), [Some(MulticastReason::ManyViewers); 4]);
        lan.leave(0, &flows(1));
        lan.assert_plays(Duration::ZERO, millis(500));
        assert_plays_without_multicast(&mut lan, Duration::ZERO, seconds(5));
    }
}

#[test]
fn after_a_restart_the_first_answer_brings_the_stream_to_all() {
    for seed in seeds(6) {
        let mut lan = home(seed, AUTO, 3);
        lan.put_on_air(&flows(1), STEADY);
        (0..3).for_each(|viewer| lan.join(viewer, &flows(1)));
        lan.run_for(seconds(3));
        lan.boot(0, HostStack::default());
        lan.assert_plays(seconds(1) + JOIN, seconds(3));
        assert_eq!(causes(&mut lan), [Some(MulticastReason::Starting); 4]);
        lan.assert_plays(Duration::ZERO, millis(2100));
        assert_plays_without_multicast(&mut lan, Duration::ZERO, LONG);
    }
}

#[test]
fn older_hosts_that_silence_each_other_all_keep_their_stream() {
    for (options, cause) in
        [(AUTO, Some(MulticastReason::OlderHosts)), ("option delivery unicast\n", None)]
    {
        for seed in seeds(3) {
            let mut lan = home(seed, options, 4);
            for host in &mut lan.hosts[2..] {
                host.version = Version::V2;
            }
            let any_source = &flows(1)[2..];
            lan.put_on_air(any_source, SLOW);
            for viewer in 0..4 {
                lan.join(viewer, any_source);
                lan.assert_plays(JOIN, seconds(3));
            }
            lan.assert_plays(Duration::ZERO, 6 * LONG);
            assert_eq!(causes(&mut lan)[2..], [cause; 2]);
            (1..4).for_each(|viewer| lan.leave(viewer, any_source));
            lan.assert_plays(Duration::ZERO, 2 * LONG);
            assert_plays_without_multicast(&mut lan, Duration::ZERO, LONG);
        }
    }
}

/// Nothing tells of the second viewer until one of its answers happens to be the first.
#[test]
fn once_a_hidden_viewer_has_answered_the_link_gets_multicast() {
    for seed in seeds(6) {
        let mut lan = home(seed, AUTO, 2);
        lan.switch.hides_viewers = true;
        lan.run_for(seconds(70));
        lan.put_on_air(&flows(1), SLOW);
        (0..2).for_each(|viewer| lan.join(viewer, &flows(1)));
        lan.run_for(6 * LONG);
        lan.assert_plays(Duration::ZERO, 12 * LONG);
        assert_eq!(causes(&mut lan), [Some(MulticastReason::HiddenViewers); 4], "seed {seed}");

        (0..2).for_each(|viewer| lan.leave(viewer, &flows(1)));
        lan.put_on_air(&flows(2), SLOW);
        (0..2).for_each(|viewer| lan.join(viewer, &flows(2)));
        lan.assert_plays(JOIN, LONG);
    }
}

#[test]
fn a_viewer_whose_join_was_lost_is_no_sign_of_a_hidden_one() {
    for seed in seeds(6) {
        let mut lan = home(seed, AUTO, 2);
        lan.run_for(seconds(70));
        lan.put_on_air(&flows(1), SLOW);
        lan.join(0, &flows(1));
        lan.run_for(seconds(3));
        lan.switch.is_cut = true;
        lan.join(1, &flows(1));
        lan.run_for(seconds(3));
        lan.switch.is_cut = false;
        assert_plays_without_multicast(&mut lan, seconds(136), 3 * LONG);
    }
}

#[test]
fn beside_another_router_it_is_multicast_so_that_only_one_delivers() {
    for seed in seeds(4) {
        let mut lan = home(seed, AUTO, 1);
        lan.add_router("", Habits::default(), HostStack::default());
        lan.run_for(seconds(5));
        lan.dawdle(2 * LONG);
        lan.put_on_air(&flows(1), SLOW);
        lan.join(0, &flows(1));
        lan.run_for(seconds(60));
        lan.assert_plays(Duration::ZERO, LONG);
        assert_eq!(causes(&mut lan), [Some(MulticastReason::OtherRouter); 4]);
        lan.routers[1].node = None;
        lan.assert_plays(seconds(5), 2 * LONG);
        assert_plays_without_multicast(&mut lan, Duration::ZERO, LONG);
    }
}

#[test]
fn no_stray_query_or_report_costs_a_viewer_a_packet() {
    for seed in seeds(6) {
        let mut lan = home(seed, AUTO, 3);
        lan.put_on_air(&flows(1), SLOW);
        (0..3).for_each(|viewer| lan.join(viewer, &flows(1)));
        lan.assert_plays(JOIN, seconds(5));
        for _ in 0..20 {
            let from = any_sender(&mut lan.rng);
            let stray = [stray_query, stray_report][lan.rng.random_range(0..2)];
            let packet = stray(from, &mut lan.rng);
            lan.send(packet);
            let time = lan.rng.random_range(seconds(2)..LONG);
            lan.assert_plays(Duration::ZERO, time);
        }
    }
}
