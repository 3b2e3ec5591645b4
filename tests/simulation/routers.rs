//! Several routers on one LAN: exactly one delivers each channel, and another steps in for it.

use std::time::Duration;

use amtd::proxy::HostStack;
use amtd::wire::gmp::Version;

use crate::feed::Habits;
use crate::segment::{Pace, SLOW, STEADY, STUBBORN, Segment, flows};
use crate::strays::{any_sender, stray_query, stray_report};
use crate::tally::{LATEST, Tally};
use crate::{millis, seconds, seeds};

const PACES: [Pace; 5] = [
    STEADY,
    Pace { period: seconds(3), burst: 5 },
    Pace { period: seconds(5), burst: 1 },
    Pace { period: seconds(12), burst: 1 },
    Pace { period: millis(30), burst: 1 },
];
/// The querier's, and then the time that a join takes.
const FIRST_TURN: Duration = millis(1050);

// For how long a stream may come twice, in beats: its packets or bursts, but ten a second at most.

/// Until a querier gives way. Any other router does so sooner.
const ONE_ROUND: u32 = 42;
/// Two routers can stop at the same packet, and then draw again.
const THREE_ROUNDS: u32 = 21 + 36 + 66;

struct Scene {
    lan: Segment,
    pace: Pace,
}

impl Scene {
    /// The seeds go through the paces, with and without a switch that queries.
    fn each(routers: usize) -> impl Iterator<Item = Scene> {
        seeds(3).map(move |seed| Scene::new(seed, routers, PACES[seed as usize % PACES.len()]))
    }

    fn new(seed: u64, routers: usize, pace: Pace) -> Scene {
        let mut lan = Segment::new(seed);
        lan.switch.querier = (seed % 2 == 1).then_some((Version::V3, lan.now + seconds(3)));
        for _ in 0..routers {
            lan.add_router("", Habits::default(), HostStack::default());
            lan.dawdle(seconds(1));
        }
        lan.add_viewer();
        lan.run_for(seconds(4));
        lan.dawdle(seconds(10));
        lan.put_on_air(&flows(1), pace);
        Scene { lan, pace }
    }

    fn beats(&self, count: u32) -> Duration {
        let period = self.pace.period;
        period * millis(100).div_duration_f64(period).ceil() as u32 * count
    }

    /// From the last packet of one router to the join of the next.
    fn failover(&self) -> Duration {
        millis(1250) + 2 * self.pace.period
    }

    /// After a change, packets are lost only for `dark` and doubled only for `beats` more. From then
    /// on, each channel stays with one router.
    #[track_caller]
    fn assert_settles(&mut self, dark: Duration, beats: u32) -> Tally {
        let collisions = if beats == THREE_ROUNDS { 2 } else { 0 };
        let (seed, pace) = (self.lan.seed, self.pace);
        let change =
            self.lan.run_for(LATEST + dark + self.failover() * collisions + self.beats(beats));
        let packets = |time: Duration| {
            4 * pace.burst as usize * (1 + time.div_duration_f64(pace.period) as usize)
        };
        let is_in_time = match collisions {
            0 => change.lost == 0 || change.dark_until < dark,
            _ => change.lost <= packets(dark) + 2 * packets(self.failover()),
        };
        assert!(is_in_time, "seed {seed}, {pace:?}: {change:?}");
        self.assert_stays(self.beats(30))
    }

    #[track_caller]
    fn assert_stays(&mut self, time: Duration) -> Tally {
        let (seed, pace, tally) = (self.lan.seed, self.pace, self.lan.run_for(time));
        assert!(tally.is_flawless() && tally.changes == 0, "seed {seed}, {pace:?}: {tally:?}");
        tally
    }

    /// Returns a router that delivers.
    #[track_caller]
    fn start(&mut self) -> usize {
        self.lan.join(0, &flows(1));
        self.assert_settles(FIRST_TURN, THREE_ROUNDS).deliverers.trailing_zeros() as usize
    }
}

#[test]
fn another_router_steps_in_for_one_that_dies_and_one_is_left_after_its_return() {
    for (routers, beats) in [(2, 0), (3, THREE_ROUNDS)] {
        for mut scene in Scene::each(routers) {
            let first = scene.start();
            scene.lan.routers[first].node = None;
            scene.assert_settles(scene.failover(), beats);
            scene.lan.boot(first, HostStack::default());
            scene.assert_settles(Duration::ZERO, THREE_ROUNDS);
        }
    }
}

#[test]
fn another_router_steps_in_for_one_that_loses_the_channel_and_keeps_it() {
    for mut scene in Scene::each(2) {
        let first = scene.start();
        scene.lan.routers[first].feed.is_up = false;
        scene.assert_settles(scene.failover(), 0);
        scene.assert_stays(scene.beats(ONE_ROUND));
        scene.lan.routers[first].feed.is_up = true;
        assert_eq!(scene.assert_stays(scene.beats(30)).deliverers, 1 << (1 - first));
    }
}

#[test]
fn a_querier_that_lacks_the_channel_delays_it_by_a_second() {
    for mut scene in Scene::each(2) {
        scene.lan.feed().is_up = false;
        scene.lan.join(0, &flows(1));
        assert_eq!(scene.assert_settles(FIRST_TURN, 0).deliverers, 1 << 1);
    }
}

#[test]
fn a_router_that_never_gives_way_is_left_alone_and_replaced_when_it_goes() {
    for mut scene in Scene::each(1) {
        scene.start();
        scene.lan.has_stubborn_router = true;
        let is_at_once = scene.lan.switch.querier.is_some() && scene.pace.burst == 1;
        let beats = if is_at_once { 4 } else { ONE_ROUND };
        assert_eq!(scene.assert_settles(Duration::ZERO, beats).deliverers, STUBBORN);
        scene.lan.has_stubborn_router = false;
        scene.assert_settles(scene.failover(), 0);
    }
}

#[test]
fn behind_a_querying_switch_the_winner_takes_later_channels_at_once() {
    for seed in seeds(2) {
        let mut scene = Scene::new(2 * seed + 1, 2, STEADY);
        let channel = |number| [flows(number)[seed as usize % 4]];
        for number in 2..7 {
            scene.lan.leave(0, &channel(number - 1));
            scene.lan.put_on_air(&channel(number), STEADY);
            scene.lan.join(0, &channel(number));
            match number {
                2 => _ = scene.assert_settles(FIRST_TURN, THREE_ROUNDS),
                _ => scene.lan.assert_plays(millis(50), seconds(5)),
            }
            scene.lan.run_for(seconds(5));
        }
    }
}

#[test]
fn a_pause_of_the_source_ends_with_one_router_again() {
    for mut scene in Scene::each(2) {
        scene.start();
        scene.lan.take_off_air(&flows(1));
        scene.lan.dawdle(seconds(40));
        scene.lan.put_on_air(&flows(1), scene.pace);
        scene.assert_settles(scene.pace.period, THREE_ROUNDS);
    }
}

#[test]
fn three_routers_stay_as_they_are_for_hours() {
    for seed in seeds(1) {
        let mut scene = Scene::new(seed, 3, PACES[[3, 2, 2, 3, 1][seed as usize % 5]]);
        scene.start();
        scene.assert_stays(seconds(2 * 3600));
    }
}

#[test]
fn strays_change_nothing_between_two_routers() {
    for seed in seeds(2) {
        let mut scene = Scene::new(seed, 2, SLOW);
        scene.lan.add_viewer();
        scene.lan.join(1, &flows(1));
        scene.start();
        for round in 0..30 {
            let rng = &mut scene.lan.rng;
            let stray = if round % 2 == 0 { stray_query } else { stray_report };
            let packet = stray(any_sender(rng), rng);
            scene.lan.send(packet);
            let tally = scene.lan.dawdle(seconds(if round % 3 == 0 { 60 } else { 3 }));
            assert_eq!(tally.lost, 0, "seed {seed}, round {round}: {tally:?}");
        }
        scene.lan.run_for(seconds(300));
        scene.assert_settles(Duration::ZERO, ONE_ROUND);
    }
}

#[test]
fn an_echo_of_our_own_packets_costs_three_gaps_and_then_none_for_an_hour() {
    for seed in seeds(2) {
        let mut scene = Scene::new(seed, 1, PACES[seed as usize % 3]);
        scene.lan.switch.echoes = true;
        scene.lan.join(0, &flows(1));
        let learning = scene.lan.run_for(scene.beats(180) + 4 * scene.failover());
        // Each gap begins and ends, on four flows.
        assert!(learning.changes <= (1 + 3 * 2) * 4, "seed {seed}: {learning:?}");
        scene.assert_stays(scene.beats(200));
        scene.lan.leave(0, &flows(1));
        scene.lan.take_off_air(&flows(1));
        scene.lan.put_on_air(&flows(2), STEADY);
        scene.lan.join(0, &flows(2));
        scene.lan.assert_plays(millis(50), seconds(10));
    }
}
