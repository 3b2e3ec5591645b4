//! Providers that depart from the RFCs: the remedies work, harm nobody else, and are few.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Duration;

use amtd::proxy::HostStack;
use amtd::wire::Family;
use amtd::wire::gmp::{Message, Record, RecordType, Version};

use crate::feed::Habits;
use crate::node::neighbour;
use crate::referee::Flow;
use crate::segment::{SLOW, STEADY, Segment, flows, interest};
use crate::world::{World, gateway_config};
use crate::{millis, seconds, seeds};

const AT_ONCE: Duration = millis(10);
/// Until the older version is tried, and until a leave is.
const FALLBACK: Duration = millis(5100);
const LEAVE_AND_JOIN: Duration = millis(8100);
const HOUR: Duration = seconds(3600);

const SILENT: Habits = Habits {
    never_queries: true,
    only_version: None,
    counts_only_changes: false,
    misses_leaves: false,
};
const OLDER: Habits = Habits { only_version: Some(Version::V2), ..SILENT };
const NEWEST: Habits = Habits { only_version: Some(Version::V3), ..SILENT };

thread_local! {
    /// What programs on the router have joined on the WAN.
    static KERNEL_GROUPS: RefCell<Vec<IpAddr>> = const { RefCell::new(Vec::new()) };
}

const KERNEL: HostStack = HostStack {
    forced_version: |_, _| None,
    groups: |_, family| {
        let groups = KERNEL_GROUPS.with_borrow(Vec::clone).into_iter();
        groups.filter(|&group| Family::of(group) == family).collect()
    },
};

fn home(seed: u64, settings: &str, habits: Habits, stack: HostStack) -> Segment {
    KERNEL_GROUPS.take();
    let mut lan = Segment::new(seed);
    lan.add_router(settings, habits, stack);
    lan.add_viewer();
    lan.dawdle(seconds(200));
    lan
}

/// Changes to a channel that is on the air.
#[track_caller]
fn zap(lan: &mut Segment, number: u8, dark: Duration) {
    lan.leave(0, &flows(number - 1));
    lan.take_off_air(&flows(number - 1));
    lan.put_on_air(&flows(number), STEADY);
    lan.join(0, &flows(number));
    lan.assert_plays(dark, dark + seconds(3));
}

fn slow_down(lan: &mut Segment, number: u8) {
    lan.take_off_air(&flows(number));
    lan.put_on_air(&flows(number), SLOW);
}

/// Another member on the WAN joins or leaves the groups. Number 2 is the router's own kernel.
fn report_on_wan(lan: &mut Segment, number: u8, kind: RecordType, flows: &[Flow]) {
    for &Flow { group, .. } in flows {
        let report = Message::Report(vec![Record { kind, group, sources: Vec::new() }]);
        let (mut packet, now) = (report.to_packet(neighbour(Family::of(group), number)), lan.now);
        lan.feed().hear(&packet, now);
        lan.node().receive_from(None, &mut packet, now);
    }
}

fn versions(lan: &mut Segment) -> [Version; 2] {
    let (now, native) = (lan.now, lan.node().proxy.upstreams[0].native().unwrap());
    Family::BOTH.map(|family| native.member(family).version(now))
}

#[test]
fn an_older_provider_with_no_querier_delays_only_the_first_channel() {
    for seed in seeds(2) {
        let mut lan = home(seed, "", OLDER, KERNEL);
        zap(&mut lan, 1, FALLBACK);
        assert_eq!(versions(&mut lan), [Version::V2; 2]);
        zap(&mut lan, 2, AT_ONCE);
        slow_down(&mut lan, 2);
        lan.assert_plays(Duration::ZERO, seconds(600));
        lan.leave(0, &flows(2));
        lan.run_for(seconds(5));
        assert!(!lan.feed().is_joined(), "seed {seed}");
        lan.take_off_air(&flows(2));
        lan.dawdle(HOUR);
        zap(&mut lan, 3, AT_ONCE);
    }
}

#[test]
fn a_dead_first_channel_does_not_keep_an_older_provider_from_being_found() {
    for seed in seeds(2) {
        let mut lan = home(seed, "", OLDER, KERNEL);
        lan.join(0, &flows(9));
        lan.dawdle(seconds(60));
        zap(&mut lan, 1, FALLBACK);
        zap(&mut lan, 2, AT_ONCE);
    }
}

#[test]
fn a_setting_or_the_sysctl_spares_the_wait_and_the_newest_never_falls_back() {
    let sysctl = HostStack { forced_version: |_, _| Some(Version::V2), ..KERNEL };
    for seed in seeds(1) {
        let older = "option igmp_version 2\noption mld_version 1";
        zap(&mut home(seed, older, OLDER, KERNEL), 1, AT_ONCE);
        zap(&mut home(seed, "", OLDER, sysctl), 1, AT_ONCE);
        let mut lan = home(seed, "option igmp_version 3\noption mld_version 2", OLDER, sysctl);
        lan.put_on_air(&flows(1), SLOW);
        lan.join(0, &flows(1));
        assert_eq!(lan.run_for(seconds(300)).deliverers, 0);
    }
}

#[test]
fn a_relay_finds_an_older_provider_for_its_gateways() {
    for seed in seeds(2) {
        let mut world = World::new(seed, &gateway_config("list relay 192.0.2.1", ""));
        world.relays[0].feed.habits = OLDER;
        world.packet_interval = seconds(1);
        world.run_for(seconds(300));
        world.referee.allow_fault_until(world.now + FALLBACK + seconds(1));
        let tvs = Family::BOTH.map(|family| world.add_host(0, family, Version::V3));
        for number in [1, 2] {
            for flow in flows(number) {
                world.set(tvs[Family::of(flow.group).index()], flow.group, interest(flow));
            }
            world.run_for(seconds(200));
        }
        assert!(world.referee.required > 1000);
    }
}

#[test]
fn a_dead_or_paused_channel_costs_the_others_of_a_silent_provider_nothing() {
    for seed in seeds(2) {
        let mut lan = home(seed, "", NEWEST, KERNEL);
        for number in [1, 2, 9] {
            lan.join(0, &flows(number));
        }
        lan.put_on_air(&[flows(1), flows(2)].concat(), SLOW);
        lan.assert_plays(AT_ONCE, seconds(30));
        for _ in 0..4 {
            lan.take_off_air(&flows(2));
            assert_eq!(lan.dawdle(seconds(100)).lost, 0, "seed {seed}");
            lan.put_on_air(&flows(2), SLOW);
            lan.assert_plays(Duration::ZERO, seconds(20));
            assert_eq!(versions(&mut lan), [Version::V3; 2], "seed {seed}");
        }
    }
}

#[test]
fn a_pause_of_the_only_channel_is_not_taken_for_an_older_provider() {
    for seed in seeds(4) {
        let mut lan = home(seed, "", NEWEST, KERNEL);
        zap(&mut lan, 1, AT_ONCE);
        lan.take_off_air(&flows(1));
        lan.dawdle(seconds(90));
        lan.put_on_air(&flows(1), SLOW);
        lan.assert_plays(Duration::ZERO, seconds(20));
        assert_eq!(versions(&mut lan), [Version::V3; 2], "seed {seed}");
        zap(&mut lan, 2, AT_ONCE);
    }
}

#[test]
fn a_provider_that_forgets_joins_gets_a_fresh_one_at_each_stall() {
    for seed in seeds(1) {
        let mut lan = home(seed, "", Habits { counts_only_changes: true, ..NEWEST }, KERNEL);
        zap(&mut lan, 1, AT_ONCE);
        slow_down(&mut lan, 1);
        let tally = lan.run_for(seconds(900));
        // It forgets three times in that while.
        assert!((1..=3 * 4 * 5).contains(&tally.lost), "seed {seed}: {tally:?}");
    }
}

#[test]
fn regular_freezes_do_not_pass_for_the_rhythm_of_the_stream() {
    for seed in seeds(2) {
        let mut lan = home(seed, "", NEWEST, KERNEL);
        zap(&mut lan, 1, AT_ONCE);
        for _ in 0..6 {
            lan.run_for(seconds(15));
            let now = lan.now;
            lan.feed().forget(now);
            lan.assert_plays(millis(1300), seconds(5));
        }
    }
}

#[test]
fn a_provider_that_needs_a_leave_first_gets_one_unless_it_queries() {
    for seed in seeds(2) {
        for habits in [NEWEST, OLDER, Habits::default()] {
            let mut lan = home(seed, "", habits, KERNEL);
            zap(&mut lan, 1, FALLBACK);
            lan.feed().stuck.extend(flows(1).map(|flow| flow.group));
            if habits.never_queries {
                lan.assert_plays(LEAVE_AND_JOIN + seconds(1), seconds(12));
            } else {
                slow_down(&mut lan, 1);
                lan.run_for(seconds(300));
                assert_eq!(lan.feed().leaves, [] as [IpAddr; 0], "seed {seed}");
            }
        }
    }
}

#[test]
fn a_missed_leave_is_repeated_until_the_stream_stops() {
    for seed in seeds(2) {
        for habits in [Habits::default(), OLDER] {
            let mut lan = home(seed, "", Habits { misses_leaves: true, ..habits }, KERNEL);
            zap(&mut lan, 1, FALLBACK);
            lan.leave(0, &flows(1));
            lan.run_for(seconds(6));
            assert!(lan.feed().is_joined());
            lan.feed().habits = habits;
            lan.run_for(seconds(6));
            assert!(!lan.feed().is_joined(), "seed {seed}, {habits:?}");
            lan.take_off_air(&flows(1));
            lan.feed().messages = 0;
            lan.run_for(seconds(300));
            assert_eq!(lan.feed().messages, 0, "seed {seed}");
        }
    }
}

#[test]
fn no_leave_is_repeated_for_a_group_that_another_device_has_joined() {
    for seed in seeds(2) {
        let mut lan = home(seed, "", SILENT, KERNEL);
        zap(&mut lan, 1, AT_ONCE);
        report_on_wan(&mut lan, 9, RecordType::ToExclude, &flows(1));
        lan.leave(0, &flows(1));
        lan.run_for(seconds(2));
        lan.feed().leaves.clear();
        lan.run_for(seconds(20));
        // Nor does a stall lead to one.
        lan.join(0, &flows(1));
        lan.take_off_air(&flows(1));
        lan.run_for(seconds(200));
        assert_eq!(lan.feed().leaves, [] as [IpAddr; 0], "seed {seed}");
    }
}

#[test]
fn the_kernel_and_the_daemon_do_not_stop_each_others_streams() {
    for seed in seeds(2) {
        let mut lan = home(seed, "", SILENT, KERNEL);
        let hold = |lan: &mut Segment| {
            KERNEL_GROUPS.set(flows(1).map(|flow| flow.group).into());
            lan.node().proxy.handle_local_join();
            report_on_wan(lan, 2, RecordType::ToExclude, &flows(1));
            lan.feed().leaves.clear();
        };
        zap(&mut lan, 1, AT_ONCE);
        hold(&mut lan);
        lan.dawdle(seconds(5));
        KERNEL_GROUPS.take();
        report_on_wan(&mut lan, 2, RecordType::ToInclude, &flows(1));
        lan.assert_plays(Duration::ZERO, seconds(5));

        hold(&mut lan);
        lan.take_off_air(&flows(1));
        lan.run_for(seconds(100));
        lan.put_on_air(&flows(1), STEADY);
        lan.leave(0, &flows(1));
        lan.run_for(seconds(20));
        assert_eq!(lan.feed().leaves, [] as [IpAddr; 0], "seed {seed}");
    }
}

#[test]
fn many_dead_channels_are_asked_for_seldom() {
    for habits in [Habits::default(), SILENT] {
        let mut lan = home(0, "", habits, KERNEL);
        for number in 1..=10 {
            lan.join(0, &flows(number));
            lan.dawdle(seconds(3));
        }
        lan.run_for(seconds(60));
        (lan.feed().messages, lan.feed().leaves) = Default::default();
        lan.run_for(HOUR / 20);
        let each = lan.feed().messages * 20 / 40;
        assert!(each < if habits.never_queries { 900 } else { 200 }, "{each} an hour for each");
        // One a minute, in two versions.
        let leaves = lan.feed().leaves.len();
        assert_eq!(leaves, if habits.never_queries { 40 * 3 * 2 } else { 0 });
    }
}
