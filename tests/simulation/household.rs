//! A week of a household: zapping, hosts that vanish, a bad network, restarts and reloads.

use std::time::Duration;

use amtd::config::Config;
use amtd::proxy::Attachment;
use amtd::reason::Reason;
use amtd::wire::Family;
use amtd::wire::gmp::Version;
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::host::Interest;
use crate::node::Node;
use crate::referee::{group, source};
use crate::world::{Faults, LANS, Reach, World, gateway_config};
use crate::{seconds, seeds};

const DAY: Duration = seconds(86_400);
/// Spells of viewing in an evening, each with one kind of trouble.
const SPELLS: usize = 6;

const RELAY_LISTS: [&str; 5] = [
    "list relay 192.0.2.1\nlist relay 192.0.2.2",
    "list relay 192.0.2.2\nlist relay 2001:db8:a::1\noption discovery 0",
    "list relay 2001:db8:a::1\nlist relay 192.0.2.1\noption negotiate require",
    "list relay anycast\nlist relay 192.0.2.1",
    "list relay 192.0.2.1\noption negotiate off",
];

struct Household {
    world: World,
    relays: &'static str,
}

#[test]
fn each_lan_gets_what_it_asks_for_all_week_and_nothing_is_left() {
    for seed in seeds(1) {
        let mut home = Household::new(seed);
        for _ in 0..7 {
            let midnight = home.world.now + DAY;
            home.evening();
            home.world.assert_drains();
            home.world.run_for(midnight - home.world.now);
        }
        let referee = &home.world.referee;
        println!("seed {seed}: {} required, {} forbidden", referee.required, referee.forbidden);
        assert!(referee.required > 10_000 && referee.forbidden > 10_000, "too little was judged");
    }
}

impl Household {
    fn new(seed: u64) -> Household {
        use Version::*;
        let relays = RELAY_LISTS[seed as usize % RELAY_LISTS.len()];
        let mut world = World::new(seed, &gateway_config(relays, ""));
        world.packet_interval = seconds(2);
        let versions: [&[Version]; LANS] = [&[V3, V3, V3], &[V3, V3, V2, V2], &[V3, V2, V1]];
        for (lan, versions) in versions.into_iter().enumerate() {
            for &version in versions {
                world.add_host(lan, Family::V4, version);
                if version != V1 {
                    world.add_host(lan, Family::V6, version);
                }
            }
        }
        Household { world, relays }
    }

    fn evening(&mut self) {
        for _ in 0..SPELLS {
            self.zap_for(seconds(60));
            self.trouble();
            // Long enough to recover, and then for the zapping to be judged.
            self.zap_for(seconds(240));
            if self.world.rng.random_bool(0.4) {
                self.world.run_for(seconds(460));
            }
        }
        for host in 0..self.world.hosts.len() {
            match self.world.rng.random() {
                true => self.world.leave_all(host),
                false => self.world.vanish(host),
            }
        }
    }

    fn zap_for(&mut self, time: Duration) {
        let end = self.world.now + time;
        while self.world.now < end {
            let world = &mut self.world;
            let host = world.rng.random_range(0..world.hosts.len());
            match world.rng.random_range(0..20) {
                0 => self.reload(),
                1..=3 => world.vanish(host),
                4..=10 => world.leave_all(host),
                11..=13 => self.tune(host),
                _ => {
                    world.leave_all(host);
                    self.tune(host);
                }
            }
            let world = &mut self.world;
            let longest = *[50, 1500, 20_000].choose(&mut world.rng).unwrap();
            let pause = Duration::from_millis(world.rng.random_range(0..longest));
            world.run_for(pause.min(end - world.now));
        }
    }

    /// Few groups, so that hosts meet in them.
    fn tune(&mut self, host: usize) {
        let World { rng, hosts, .. } = &mut self.world;
        let family = Family::of(hosts[host].address);
        let interest = match hosts[host].version {
            Version::V3 => Interest {
                exclude: rng.random_bool(0.4),
                sources: (1..=3).filter(|_| rng.random()).map(|n| source(family, n)).collect(),
            },
            _ => Interest::any(),
        };
        let is_ssm = rng.random_bool(if interest.exclude { 0.2 } else { 0.5 });
        let group = group(family, is_ssm, rng.random_range(0..2));
        self.world.set(host, group, interest);
    }

    /// With the same relays, so it must not cost a packet.
    fn reload(&mut self) {
        let config = self.config();
        self.world.gateway.reload(&config, self.world.now);
    }

    fn config(&mut self) -> Config {
        let mut pick = |values: [u8; 2]| *values.choose(&mut self.world.rng).unwrap();
        let upstream = format!("{}\noption keepalive {}", self.relays, pick([25, 100]));
        let (fast_leave, interval) = (pick([0, 1]), pick([60, 125]));
        let lan = format!("option fast_leave {fast_leave}\noption query_interval {interval}");
        gateway_config(&upstream, &lan)
    }

    fn trouble(&mut self) {
        let world = &mut self.world;
        let time = seconds(*[0, 3, 20, 100, 300].choose(&mut world.rng).unwrap());
        world.referee.allow_fault_until(world.now + time + seconds(2));
        if world.rng.random() {
            world.faults = Faults {
                loss: world.rng.random_range(0.0..0.6),
                duplication: world.rng.random_range(0.0..0.3),
                jitter: Duration::from_millis(world.rng.random_range(0..2000)),
            };
        }
        for _ in 0..2 {
            self.mishap();
            self.zap_for(time / 2);
        }
        let world = &mut self.world;
        world.faults = Faults::default();
        for site in world.relays.iter_mut() {
            site.reach = Reach::Up;
        }
        self.reload();
    }

    fn mishap(&mut self) {
        let world = &mut self.world;
        let (relay, lan) = (world.rng.random_range(0..2), world.rng.random_range(0..LANS));
        let (proxy, now) = (&mut world.gateway.proxy, world.now);
        match world.rng.random_range(0..10) {
            0 => world.restart_relay(relay),
            1 => world.relays[relay].reach = Reach::Silent,
            2 => {
                world.restart_relay(relay);
                world.relays[relay].reach = Reach::Refusing;
            }
            3 => world.relays.iter_mut().for_each(|site| site.reach = Reach::Silent),
            4 => world.change_mapping(),
            5 => {
                proxy.attach_upstream(
                    proxy.upstreams[0].id,
                    Attachment::Down(Reason::NoDevice),
                    now,
                );
                world.change_mapping();
            }
            6 => proxy.attach_downstream(
                proxy.downstreams[lan].id,
                Attachment::Down(Reason::NoDevice),
                now,
            ),
            7 => _ = proxy.reconnect("isp", now),
            8 => world.gateway = Node::start(&proxy.config().clone(), &mut world.rng, now),
            _ => {
                self.relays = RELAY_LISTS.choose(&mut world.rng).unwrap();
                self.reload();
            }
        }
    }
}
