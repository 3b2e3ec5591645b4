//! One fault at a time, against the time that it may cost.

use std::net::IpAddr;
use std::time::Duration;

use amtd::wire::gmp::Version;
use amtd::wire::{ChannelKey, Family};

use crate::host::Interest;
use crate::referee::{Flow, group, source};
use crate::world::{Faults, LANS, Reach, World, gateway_config};
use crate::{ip, seconds, seeds};

const TWO_RELAYS: &str = "list relay 192.0.2.1\nlist relay 192.0.2.2";
const HOUR: Duration = seconds(3600);

/// A TV on LAN 0 that has joined one channel of each family.
struct Scene {
    world: World,
    flows: [Flow; 2],
}

impl Scene {
    fn new(seed: u64, relays: &str, sender: u8) -> Scene {
        let mut world = World::new(seed, &gateway_config(relays, ""));
        let flow = |family| Flow { source: source(family, sender), group: group(family, true, 1) };
        let flows = Family::BOTH.map(flow);
        for Flow { source, group } in flows {
            let tv = world.add_host(0, Family::of(group), Version::V3);
            world.set(tv, group, Interest::only(source));
        }
        Scene { world, flows }
    }

    /// Each seed's scene, after playing for a different part of the keep-alive cycle.
    fn playing() -> impl Iterator<Item = Scene> {
        seeds(8).map(|seed| {
            let mut scene = Scene::new(seed, TWO_RELAYS, 1);
            scene.world.run_for(Duration::from_millis(5000 + seed * 3719 % 25_000));
            assert_eq!(scene.relays(), [ip("192.0.2.1"); 2]);
            scene.world.referee.allow_fault_until(scene.world.now + HOUR);
            scene
        })
    }

    fn relays(&self) -> [IpAddr; 2] {
        self.flows.map(|flow| {
            let key = ChannelKey::specific(flow.source, flow.group);
            self.world.gateway.proxy.channel(key).unwrap().path().unwrap().relay.unwrap().ip()
        })
    }

    #[track_caller]
    fn assert_plays_within(&mut self, limit: Duration) {
        let start = self.world.now;
        let plays = |scene: &Scene| {
            let last = |flow| scene.world.referee.last_delivery.get(&(0, flow)).copied();
            scene.flows.into_iter().all(|flow| last(flow) > Some(start))
        };
        while !plays(self) {
            assert!(self.world.now < start + limit, "nothing plays after {limit:?}");
            self.world.run_for(Duration::from_millis(100));
        }
    }

    /// The gateway's wake-ups, and its messages to the relays, in an hour.
    fn activity(&mut self) -> (usize, usize) {
        let count = |world: &World| {
            (world.gateway.wake_ups, world.relays.iter().map(|site| site.messages).sum::<usize>())
        };
        let before = count(&self.world);
        self.world.run_for(HOUR);
        let after = count(&self.world);
        (after.0 - before.0, after.1 - before.1)
    }
}

#[test]
fn channels_start_and_end_under_loss_duplication_and_reordering() {
    for seed in seeds(20) {
        let mut scene = Scene::new(seed, TWO_RELAYS, 1);
        let world = &mut scene.world;
        world.referee.allow_fault_until(world.now + HOUR);
        world.faults = Faults {
            loss: 0.1,
            duplication: 0.3,
            jitter: Duration::from_millis(300),
            spares_lans: false,
        };
        world.packet_interval = seconds(1);
        scene.assert_plays_within(seconds(30));
        for tv in 0..2 {
            scene.world.leave_all(tv);
        }
        scene.world.assert_drains();
    }
}

#[test]
fn duplicates_and_reordering_cost_a_playing_channel_nothing() {
    for seed in seeds(4) {
        let mut scene = Scene::new(seed, TWO_RELAYS, 1);
        scene.assert_plays_within(seconds(1));
        scene.world.faults =
            Faults { loss: 0.0, duplication: 0.5, jitter: seconds(2), spares_lans: false };
        scene.world.packet_interval = seconds(1);
        scene.world.run_for(seconds(600));
        assert!(scene.world.referee.required > 1000);
    }
}

#[test]
fn an_outage_shorter_than_a_second_starts_no_trial() {
    for reach in [Reach::Silent, Reach::Refusing] {
        for mut scene in Scene::playing() {
            scene.world.relays[0].reach = reach;
            scene.world.run_for(Duration::from_millis(900));
            scene.world.relays[0].reach = Reach::Up;
            scene.assert_plays_within(Duration::from_millis(200));
            scene.world.run_for(seconds(30));
            assert_eq!(scene.relays(), [ip("192.0.2.1"); 2]);
            assert_eq!(scene.world.relays[1].messages, 0);
        }
    }
}

#[test]
fn a_longer_one_moves_it_to_the_next_relay_and_back_without_a_loss() {
    for (reach, outage) in [(Reach::Silent, 5), (Reach::Refusing, 5), (Reach::Silent, 1000)] {
        for mut scene in Scene::playing() {
            scene.world.relays[0].reach = reach;
            scene.assert_plays_within(Duration::from_millis(1500));
            scene.world.referee.end_excuses(scene.world.now);
            scene.world.run_for(seconds(outage));
            assert_eq!(scene.relays(), [ip("192.0.2.2"); 2]);
            scene.world.relays[0].reach = Reach::Up;
            scene.world.run_for(seconds(35));
            assert_eq!(scene.relays(), [ip("192.0.2.1"); 2]);
            assert!(!scene.world.relays[1].feed.is_joined());
            assert!(scene.world.referee.doubled < 2 * 50, "{}", scene.world.referee.doubled);
        }
    }
}

#[test]
fn a_restarted_relay_or_a_new_nat_mapping_costs_two_seconds() {
    for fault in [|world: &mut World| world.restart_relay(0), World::change_mapping] {
        for mut scene in Scene::playing() {
            fault(&mut scene.world);
            scene.assert_plays_within(seconds(2));
            assert_eq!(scene.relays(), [ip("192.0.2.1"); 2]);
        }
    }
}

#[test]
fn an_idle_gateway_wakes_only_to_query() {
    let mut scene = Scene::new(0, TWO_RELAYS, 1);
    scene.assert_plays_within(seconds(1));
    for tv in 0..2 {
        scene.world.leave_all(tv);
    }
    scene.world.assert_drains();
    let (wake_ups, messages) = scene.activity();
    assert!(wake_ups <= LANS * 3600 / 125 && messages == 0, "{wake_ups} and {messages}");
}

#[test]
fn relays_that_are_gone_are_asked_seldom_and_found_again() {
    for reach in [Reach::Silent, Reach::Refusing] {
        let mut scene = Scene::playing().next().unwrap();
        scene.world.referee.allow_fault_until(scene.world.now + 2 * HOUR);
        scene.world.packet_interval = seconds(1);
        for site in scene.world.relays.iter_mut() {
            site.reach = reach;
        }
        let (wake_ups, messages) = scene.activity();
        assert!(wake_ups < 2 * 3600 && messages < 3600 / 2, "{wake_ups} and {messages}");
        scene.world.relays[1].reach = Reach::Up;
        scene.assert_plays_within(seconds(32));
    }
}

#[test]
fn a_channel_that_is_off_the_air_is_asked_for_seldom() {
    let mut scene = Scene::new(0, TWO_RELAYS, 3);
    scene.world.packet_interval = seconds(10);
    let (wake_ups, messages) = scene.activity();
    assert!(wake_ups < 2 * 3600 && messages < 3600, "{wake_ups} and {messages}");
}
