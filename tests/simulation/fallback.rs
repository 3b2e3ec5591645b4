//! What each field fault of a fallback may cost, in virtual time.

use std::time::Duration;

use amtd::proxy::Event;
use amtd::time::Instant;
use amtd::wire::gmp::Version;
use amtd::wire::{ChannelKey, Family};

use crate::host::Interest;
use crate::referee::{Flow, group, source};
use crate::world::{PROVIDER, Reach, Rhythm, World, gateway_config};
use crate::{seconds, seeds};

const ROUND: Duration = Duration::from_millis(20);
const TWO_RELAYS: &str = "list relay 192.0.2.1\nlist relay 192.0.2.2";

/// A TV on LAN 0.
struct Scene {
    world: World,
    flow: Flow,
}

impl Scene {
    fn new(seed: u64, upstreams: &str) -> Scene {
        let mut world = World::new(seed, &gateway_config(upstreams, ""));
        world.packet_interval = ROUND;
        world.referee.allow_fault_until(world.now + seconds(100_000));
        world.add_host(0, Family::V4, Version::V3);
        Scene { world, flow: flow(1) }
    }

    /// A provider above a relay.
    fn both(seed: u64) -> Scene {
        Scene::new(seed, &format!("{PROVIDER}config upstream isp\nlist relay 192.0.2.1"))
    }

    fn tune(&mut self, number: u8) {
        self.flow = flow(number);
        self.world.leave_all(0);
        self.world.set(0, self.flow.group, Interest::only(self.flow.source));
    }

    /// Plays channel 1 until a time that differs by seed.
    fn play(&mut self, seed: u64) {
        self.tune(1);
        self.world.run_for(Duration::from_millis(10_000 + seed * 3719 % 25_000));
    }

    fn last_packet(&self) -> Option<Instant> {
        self.world.referee.last_delivery.get(&(0, self.flow)).copied()
    }

    fn time_until(&mut self, condition: impl Fn(&Scene) -> bool) -> Duration {
        let start = self.world.now;
        while !condition(self) {
            assert!(self.world.now < start + seconds(1000), "it never happens");
            self.world.run_for(ROUND);
        }
        self.world.now - start
    }

    fn time_to_play(&mut self) -> Duration {
        let start = self.world.now;
        self.time_until(|scene| scene.last_packet() > Some(start))
    }

    fn is_on_provider(&self) -> bool {
        let key = ChannelKey::specific(self.flow.source, self.flow.group);
        self.world.gateway.proxy.channel(key).unwrap().path().unwrap().relay.is_none()
    }
}

fn flow(number: u8) -> Flow {
    Flow { source: source(Family::V4, 1), group: group(Family::V4, true, number) }
}

fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[test]
fn row_18_after_a_pause_of_any_length_the_first_packet_plays() {
    for (seed, pause) in seeds(6).zip([2, 11, 300].into_iter().cycle()) {
        let mut scene = Scene::both(seed);
        scene.world.relays[0].feed.is_up = false;
        scene.play(seed);
        scene.world.provider.is_up = false;
        scene.world.run_for(seconds(pause));
        scene.world.provider.is_up = true;
        assert_eq!(scene.time_to_play(), ROUND);
        assert_eq!((scene.world.provider.joins, scene.world.relays[0].feed.joins), (1, 1));
    }
}

#[test]
fn row_19_a_slow_start_takes_no_longer_than_the_provider_does() {
    let mut scene = Scene::both(0);
    scene.world.relays[0].feed.is_up = false;
    scene.world.provider.start_delay = millis(3500);
    scene.tune(1);
    assert!(scene.time_to_play() <= millis(3500) + ROUND);
}

#[test]
fn row_21_an_hour_of_a_slow_stream_costs_no_more_than_one_of_a_steady_one() {
    let hour = |on, period| {
        let mut scene = Scene::new(0, TWO_RELAYS);
        scene.world.packet_interval = millis(100);
        scene.world.rhythms.insert(scene.flow.group, Rhythm { on, period });
        scene.world.relays[1].feed.is_up = false;
        scene.tune(1);
        scene.world.run_for(seconds(30));
        let messages = |world: &World| world.relays.each_ref().map(|site| site.messages);
        let before = messages(&scene.world);
        scene.world.run_for(seconds(3600));
        let after = messages(&scene.world);
        assert_eq!(scene.world.gateway.events.len(), 2, "wanted and playing, at {on} in {period}");
        [after[0] - before[0], after[1] - before[1]]
    };
    let [steady, spare] = hour(1, 1);
    assert_eq!(spare, 0);
    for (on, period) in [(1, 10), (1, 11), (1, 50), (1, 120), (3, 20), (2, 13), (10, 30)] {
        let [slow, spare] = hour(on, period);
        assert!(slow <= steady + 2 && spare == 0, "{slow} and {spare} at {on} in {period}");
    }
}

#[test]
fn row_22_a_new_relay_behind_the_discovery_address_is_found_within_30_s() {
    for (seed, delay) in seeds(12).zip([0, 20, 900].into_iter().cycle()) {
        let mut scene = Scene::new(seed, "list relay anycast");
        scene.play(seed);
        scene.world.relays[1].feed.is_up = false;
        scene.world.run_for(seconds(delay));
        scene.world.add_anycast_to_first_relay();
        assert!(scene.time_to_play() < seconds(if delay == 0 { 6 } else { 30 }));
    }
}

#[test]
fn row_23_only_the_first_channel_change_waits_for_a_dead_relay() {
    for (seed, pause) in seeds(12).zip([0, 1, 20].into_iter().cycle()) {
        let mut scene = Scene::new(seed, TWO_RELAYS);
        scene.play(seed);
        scene.world.relays[0].reach = Reach::Silent;
        scene.world.run_for(millis(seed * 130 % 1000));
        for (number, limit) in [(2, 1000), (3, 60), (4, 60), (5, 60)] {
            scene.tune(number);
            let time = scene.time_to_play();
            assert!(time <= millis(limit), "channel {number} took {time:?}");
            scene.world.run_for(seconds(pause));
        }
    }
}

#[test]
fn row_23_also_when_the_join_comes_before_the_leave() {
    let mut scene = Scene::new(0, TWO_RELAYS);
    scene.play(0);
    scene.world.relays[0].reach = Reach::Silent;
    scene.flow = flow(2);
    scene.world.set(0, scene.flow.group, Interest::only(scene.flow.source));
    scene.world.run_for(ROUND);
    scene.world.set(0, flow(1).group, Interest::default());
    scene.time_to_play();
    scene.tune(3);
    assert!(scene.time_to_play() <= millis(60));
}

#[test]
fn row_25_a_channel_falls_back_within_1_5_s_and_returns_within_5_s() {
    for (seed, lags) in seeds(8).zip([[0, 0], [9, 0], [0, 9]].into_iter().cycle()) {
        let mut scene = Scene::both(seed);
        [scene.world.provider.lag, scene.world.relays[0].feed.lag] = lags;
        scene.play(seed);
        scene.world.provider.is_up = false;
        assert!(scene.time_to_play() < millis(1500));
        scene.world.run_for(seconds(100));

        scene.world.referee.record = Some(Default::default());
        scene.world.provider.is_up = true;
        assert!(scene.time_until(Scene::is_on_provider) < seconds(5));
        scene.world.run_for(seconds(10));
        let record = scene.world.referee.record.take().unwrap();
        let span = record.last().unwrap().number - record.first().unwrap().number;
        assert_eq!(record.len() as u32, span + 1, "the return loses nothing");
        assert!(ROUND * scene.world.referee.doubled as u32 <= seconds(5));
        let moves =
            scene.world.gateway.events.iter().filter(|each| matches!(each, Event::Moved(_)));
        assert_eq!((moves.count(), scene.world.gateway.events.len()), (2, 4));
    }
}

#[test]
fn a_provider_that_comes_and_goes_is_given_up_on() {
    for (up, down) in [(2, 2), (5, 5), (10, 3), (40, 10)] {
        let mut scene = Scene::both(0);
        scene.world.packet_interval = millis(100);
        scene.play(0);
        for _ in 0..1800 / (up + down) {
            for (is_up, time) in [(false, down), (true, up)] {
                scene.world.provider.is_up = is_up;
                scene.world.run_for(seconds(time));
            }
        }
        let (moves, doubled) = (scene.world.gateway.events.len() - 2, scene.world.referee.doubled);
        assert!(moves <= 15 && doubled < 1800, "{moves} and {doubled} at {up} and {down}");
        assert!(scene.time_until(Scene::is_on_provider) <= seconds(600 + 30));
    }
}

#[test]
fn a_provider_that_loses_packets_is_not_returned_to() {
    let mut scene = Scene::both(0);
    scene.world.provider.is_up = false;
    scene.play(0);
    for round in 0..30_000 {
        scene.world.provider.is_up = round % 10 != 0;
        scene.world.run_for(ROUND);
        assert!(!scene.is_on_provider());
    }
    assert!(scene.world.referee.doubled < 30_000 / 8, "{}", scene.world.referee.doubled);
}

#[test]
fn row_26_the_second_upstream_plays_within_1_s_and_then_at_once() {
    let mut scene = Scene::both(0);
    scene.world.provider.is_up = false;
    for (limit, away) in [(1000, 2), (60, 60), (140, 0)] {
        scene.tune(1);
        let time = scene.time_to_play();
        assert!(time <= millis(limit), "{time:?}");
        scene.world.leave_all(0);
        scene.world.run_for(seconds(away));
    }
}

#[test]
fn a_better_relay_that_lacks_the_channel_is_held_down_for_3_to_10_minutes() {
    let mut scene = Scene::new(0, TWO_RELAYS);
    scene.world.packet_interval = millis(200);
    scene.world.relays[0].feed.is_up = false;
    scene.tune(1);
    let is_tried = |scene: &Scene| scene.world.relays[0].feed.is_joined();
    scene.time_until(is_tried);
    for _ in 0..6 {
        assert!(scene.time_until(|scene| !is_tried(scene)) <= seconds(16 + 1 + 2));
        let held_down = scene.time_until(is_tried);
        // The feed takes 2 s over a leave.
        assert!((seconds(178)..seconds(602)).contains(&held_down), "{held_down:?}");
    }
}

#[test]
fn a_provider_must_pass_the_test_with_a_bursty_stream_too() {
    let behaviours: [fn(u32) -> bool; 2] = [|round| round % 3 != 0, |round| round < 52];
    for is_up in behaviours {
        let mut scene = Scene::both(0);
        scene.world.rhythms.insert(scene.flow.group, Rhythm { on: 20, period: 100 });
        (scene.world.provider.is_up, scene.world.relays[0].feed.lag) = (false, 1);
        scene.tune(1);
        scene.world.run_for(seconds(41));
        scene.world.referee.record = Some(Default::default());
        for round in 0..6000 {
            scene.world.provider.is_up = is_up(round);
            scene.world.run_for(ROUND);
        }
        assert_eq!(scene.world.referee.record.unwrap().len(), 1200);
    }
}

#[test]
fn a_slow_stream_returns_without_a_repeat_from_a_path_that_is_well_ahead() {
    let mut scene = Scene::both(0);
    scene.world.rhythms.insert(scene.flow.group, Rhythm { on: 1, period: 100 });
    (scene.world.provider.is_up, scene.world.provider.lag) = (false, 35);
    scene.tune(1);
    scene.world.run_for(millis(41_500));
    scene.world.provider.is_up = true;
    assert!(scene.time_until(Scene::is_on_provider) < seconds(10));
}

#[test]
fn long_bursts_become_a_rhythm_after_the_second() {
    for (on, period) in [(50, 100), (50, 70), (100, 200)] {
        let mut scene = Scene::both(0);
        scene.world.packet_interval = millis(100);
        scene.world.rhythms.insert(scene.flow.group, Rhythm { on, period });
        scene.tune(1);
        scene.world.run_for(seconds(60));
        let cost = |world: &World| (world.gateway.events.len(), world.relays[0].messages);
        let before = cost(&scene.world);
        scene.world.run_for(seconds(1000));
        assert_eq!(cost(&scene.world), before, "{on} in {period}");
    }
}

#[test]
fn a_pause_at_the_source_is_not_held_against_the_provider() {
    let mut scene = Scene::both(0);
    scene.world.provider.lag = 1;
    scene.play(0);
    for _ in 0..5 {
        scene.world.pause(scene.flow.group, 100);
        scene.world.run_for(seconds(2 + 6));
        assert!(scene.is_on_provider());
        scene.world.run_for(seconds(100));
    }
}

#[test]
fn a_channel_that_loses_its_upstream_does_not_wait_for_a_trial_that_is_silent() {
    let mut scene = Scene::both(0);
    scene.world.provider.is_up = false;
    scene.play(0);
    let other = format!("{PROVIDER}config upstream other\nlist relay 192.0.2.2");
    scene.world.gateway.reload(&gateway_config(&other, ""), scene.world.now);
    scene.world.gateway.events.clear();
    scene.world.run_for(ROUND);
    assert_eq!(scene.world.gateway.events, []);
    assert!(scene.time_to_play() <= millis(500));
}

#[test]
fn a_better_discovery_address_is_asked_again_while_a_fallback_plays() {
    let mut scene = Scene::new(0, &format!("config upstream isp\nlist relay anycast\n{PROVIDER}"));
    scene.play(0);
    scene.world.relays[1].feed.is_up = false;
    scene.time_until(Scene::is_on_provider);
    scene.world.add_anycast_to_first_relay();
    assert!(scene.time_until(|scene| !scene.is_on_provider()) < seconds(40));
}

#[test]
fn a_channel_keeps_its_own_relay_when_another_upstream_is_put_first() {
    let own = "config upstream public\nlist relay 192.0.2.9\n\
               config channel\noption group 232.252.0.1\nlist relay 192.0.2.2";
    let mut scene = Scene::new(0, own);
    scene.play(0);
    let more = format!("config upstream isp\nlist relay 192.0.2.8\n{own}");
    scene.world.gateway.reload(&gateway_config(&more, ""), scene.world.now);
    scene.world.referee.end_excuses(scene.world.now);
    scene.world.run_for(seconds(60));
    assert!(scene.world.referee.required >= 3000);
}

#[test]
fn the_viewers_of_a_group_miss_nothing_when_a_named_source_on_another_path_is_left() {
    for lags in [[0, 9], [9, 0]] {
        let provider = format!("{PROVIDER}option any_source 0\n");
        let mut scene =
            Scene::new(0, &format!("{provider}config upstream isp\nlist relay 192.0.2.1"));
        let (world, group) = (&mut scene.world, group(Family::V4, false, 0));
        [world.provider.lag, world.relays[0].feed.lag] = lags;
        let other = world.add_host(1, Family::V4, Version::V3);
        world.set(other, group, Interest::only(scene.flow.source));
        world.run_for(seconds(5));
        world.set(0, group, Interest::any());
        world.run_for(seconds(5));

        world.referee.record = Some(Default::default());
        world.leave_all(other);
        world.run_for(seconds(10));
        let record = world.referee.record.take().unwrap().into_iter();
        let named = record.filter(|each| each.lan == 0 && each.flow.source == scene.flow.source);
        let numbers: Vec<_> = named.map(|each| each.number).collect();
        assert_eq!(numbers, Vec::from_iter(numbers[0]..numbers[0] + 500 + lags[0] - lags[1]));
        assert_eq!(
            (world.gateway.proxy.channels().count(), world.provider.is_joined()),
            (1, false)
        );
    }
}

#[test]
fn a_better_relay_that_is_a_little_behind_is_not_held_down_when_the_channel_comes_on_the_air() {
    let mut scene = Scene::new(0, TWO_RELAYS);
    scene.world.relays[0].feed.lag = 10;
    scene.world.pause(scene.flow.group, 500);
    scene.tune(1);
    scene.world.run_for(seconds(10 + 8));
    assert_eq!(scene.world.relays.each_ref().map(|site| site.feed.is_joined()), [true, false]);
}
