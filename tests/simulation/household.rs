//! A week of a household: zapping, hosts that vanish, a bad network, restarts and reloads.

use std::time::Duration;

use amtd::config::Config;
use amtd::proxy::Attachment;
use amtd::reason::Reason;
use amtd::time::Instant;
use amtd::wire::Family;
use amtd::wire::gmp::Version;
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::host::Interest;
use crate::node::Node;
use crate::referee::{group, source};
use crate::world::{Faults, LANS, PROVIDER, Reach, World, gateway_config};
use crate::{seconds, seeds};

const DAY: Duration = seconds(86_400);
/// Spells of viewing in an evening, each with one kind of trouble.
const SPELLS: usize = 6;

// What each kind of fault may cost, after its end. The streams have one packet every 2 s.

/// Three of those gaps are a silence, or five just after an outage. Then two more paths are tried.
const FAILOVER: Duration = seconds(13);
/// Every relay that has the channel was gone, and is asked again after a back-off.
const BACK_OFF: Duration = seconds(30 + 3);
/// The gateway has forgotten a LAN's members, and IGMPv1 hosts take 10 s to answer its query.
const FIRST_QUERY: Duration = seconds(10 + 3);
/// A host's report was lost, and it repeats that only for the next query.
const NEXT_QUERY: Duration = seconds(125 + 10 + 3);

const RELAY_LISTS: [&str; 5] = [
    "list relay 192.0.2.1\nlist relay 192.0.2.2",
    "list relay 192.0.2.2\nlist relay 2001:db8:a::1\noption discovery 0",
    "list relay 2001:db8:a::1\nlist relay 192.0.2.1\noption negotiate require",
    "list relay anycast\nlist relay 192.0.2.1",
    "list relay 192.0.2.1\noption negotiate off",
];

pub struct Household {
    pub world: World,
    has_provider: bool,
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
    pub fn new(seed: u64) -> Household {
        use Version::*;
        let relays = RELAY_LISTS[seed as usize % RELAY_LISTS.len()];
        let mut world = World::new(seed, &gateway_config(relays, ""));
        world.provider.lacks = vec![group(Family::V4, true, 1), group(Family::V6, false, 0)];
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
        Household { world, has_provider: false, relays }
    }

    fn evening(&mut self) {
        self.has_provider = !self.has_provider;
        self.reload();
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
    pub fn tune(&mut self, host: usize) {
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
    pub fn reload(&mut self) {
        let config = self.config();
        self.world.gateway.reload(&config, self.world.now);
    }

    fn config(&mut self) -> Config {
        let mut pick = |values: [u8; 2]| *values.choose(&mut self.world.rng).unwrap();
        let provider = if self.has_provider { PROVIDER } else { "" };
        let (relays, keepalive) = (self.relays, pick([25, 100]));
        let upstream =
            format!("{provider}config upstream isp\n{relays}\noption keepalive {keepalive}");
        let (fast_leave, interval) = (pick([0, 1]), pick([60, 125]));
        let lan = format!("option fast_leave {fast_leave}\noption query_interval {interval}");
        let delivery = if keepalive == 25 { "auto" } else { "multicast" };
        gateway_config(&upstream, &format!("{lan}\noption delivery {delivery}"))
    }

    fn trouble(&mut self) {
        let world = &mut self.world;
        let time = seconds(*[0, 3, 20, 100, 300].choose(&mut world.rng).unwrap());
        let end = world.now + time;
        world.referee.note_fault_until(end + seconds(2));
        if world.rng.random_bool(0.3) {
            world.faults = Faults {
                loss: world.rng.random_range(0.0..0.6),
                duplication: world.rng.random_range(0.0..0.3),
                jitter: Duration::from_millis(world.rng.random_range(0..2000)),
                spares_lans: world.rng.random(),
            };
            world.referee.lossless_since = end + seconds(4);
            let recovery = if world.faults.spares_lans { BACK_OFF } else { NEXT_QUERY };
            world.referee.excuse(0..LANS, end + recovery);
        }
        for _ in 0..2 {
            self.mishap(end);
            self.zap_for(time / 2);
        }
        let world = &mut self.world;
        world.faults = Faults::default();
        for site in world.relays.iter_mut() {
            site.reach = Reach::Up;
        }
        for index in 0..3 {
            world.feed(index).is_up = true;
        }
        self.reload();
    }

    /// Whatever it breaks for longer than a moment is mended at `end`.
    fn mishap(&mut self, end: Instant) {
        let world = &mut self.world;
        let (relay, lan) = (world.rng.random_range(0..2), world.rng.random_range(0..LANS));
        let (proxy, now) = (&mut world.gateway.proxy, world.now);
        let (isp, down) = (proxy.upstreams.last().unwrap().id, Attachment::Down(Reason::NoDevice));
        let (mut lans, mut until) = (0..LANS, now + FAILOVER);
        match world.rng.random_range(0..12) {
            0 => world.restart_relay(relay),
            1 => world.relays[relay].reach = Reach::Silent,
            2 => {
                world.restart_relay(relay);
                world.relays[relay].reach = Reach::Refusing;
            }
            3 => world.relays.iter_mut().for_each(|site| site.reach = Reach::Silent),
            4 => world.change_mapping(),
            5 => {
                proxy.attach_upstream(isp, down, now);
                world.change_mapping();
                until = end + FAILOVER;
            }
            6 => {
                proxy.attach_downstream(proxy.downstreams[lan].id, down, now);
                (lans, until) = (lan..lan + 1, end + FIRST_QUERY);
            }
            7 => _ = proxy.reconnect("isp", now),
            8 => {
                world.gateway = Node::start(&proxy.config().clone(), &mut world.rng, now);
                until = now + FIRST_QUERY;
            }
            9 => world.provider.is_up = false,
            10 => world.relays[relay].feed.is_up = false,
            _ => {
                self.relays = RELAY_LISTS.choose(&mut world.rng).unwrap();
                self.reload();
            }
        }
        let World { relays, referee, .. } = &mut self.world;
        referee.excuse(lans, until);
        let names_second = self.relays.contains("192.0.2.2") || self.relays.contains("anycast");
        let mut named = relays.iter().take(1 + usize::from(names_second));
        if !named.any(|site| site.reach == Reach::Up && site.feed.is_up) {
            referee.excuse(0..LANS, end + BACK_OFF);
        }
    }
}
