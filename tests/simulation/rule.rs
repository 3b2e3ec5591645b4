//! Adding an upstream, a relay, a viewer or an unrelated event costs nobody a packet.
//!
//! Each seed makes one story, which is run twice: as it is, and with the addition.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use amtd::config::Config;
use amtd::proxy::Attachment;
use amtd::reason::Reason;
use amtd::wire::Family;
use amtd::wire::gmp::Version;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::host::Interest;
use crate::referee::{Delivery, group, source};
use crate::world::{PROVIDER, Reach, Rhythm, World, gateway_config};
use crate::{seconds, seeds};

const ROUND: Duration = Duration::from_millis(50);
const LENGTH: u32 = 4000;
/// When the path in use fails although another has the channel: the silence that is waited out, a
/// look at the meters, the wait for a path that lacks it, and a handshake. The new path's own time
/// to start comes on top, and so do a few of a slow stream's gaps.
const FAILOVER: Duration = Duration::from_millis(1200 + 100 + 800 + 200);
/// Discovery and Request.
const HANDSHAKE: Duration = Duration::from_millis(100);

/// The provider, relay 0 and relay 1.
const FEEDS: usize = 3;
const RELAYS: [&str; 2] = ["list relay 192.0.2.1\n", "list relay 192.0.2.2\n"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Addition {
    /// One of the feeds, below those of the story.
    Path,
    /// The provider, above them.
    PreferredPath,
    Viewer,
    /// Reloads, another LAN that comes and goes, and changes of the network.
    Events,
}

#[derive(Clone, Debug)]
enum Action {
    Tune { host: usize, group: IpAddr, interest: Interest },
    Pause { group: IpAddr, rounds: u32 },
    Feed { feed: usize, is_up: bool },
    Relay { relay: usize, reach: Reach },
    Event(u8),
}

struct Story {
    seed: u64,
    addition: Addition,
    /// Which feeds the gateway has, in each run.
    paths: [[bool; FEEDS]; 2],
    lacks: [Vec<IpAddr>; FEEDS],
    start_delays: [Duration; FEEDS],
    lags: [u32; FEEDS],
    rhythms: Vec<(IpAddr, Rhythm)>,
    /// By round. Those marked happen only in the second run.
    actions: Vec<(u32, bool, Action)>,
}

#[test]
fn one_more_path_below_costs_no_packet() {
    judge(Addition::Path);
}

#[test]
fn one_more_path_above_costs_only_its_head_start() {
    judge(Addition::PreferredPath);
}

#[test]
fn one_more_viewer_costs_no_packet() {
    judge(Addition::Viewer);
}

#[test]
fn unrelated_events_cost_no_packet() {
    judge(Addition::Events);
}

fn judge(addition: Addition) {
    let (mut compared, mut excused) = (0, 0);
    for seed in seeds(12) {
        let story = Story::new(seed, addition);
        let [plain, added] = [false, true].map(|adds| story.run(adds));
        compared += plain.len();
        for missing in plain.difference(&added) {
            assert!(story.excuses(missing, &added), "{}", story.complain(missing));
            excused += 1;
        }
    }
    println!("{addition:?}: {compared} packets compared, {excused} within a bound");
    assert!(compared > 10_000 && excused < compared / 20, "{excused} of {compared}");
}

fn groups() -> [IpAddr; 4] {
    use Family::*;
    [group(V4, true, 1), group(V4, false, 0), group(V6, true, 1), group(V6, false, 0)]
}

impl Story {
    fn new(seed: u64, addition: Addition) -> Story {
        let rng = &mut StdRng::seed_from_u64(seed);
        let choices: &[[[u8; FEEDS]; 2]] = match addition {
            Addition::Path => &[
                [[1, 0, 0], [1, 1, 0]],
                [[0, 1, 0], [0, 1, 1]],
                [[1, 1, 0], [1, 1, 1]],
                [[1, 0, 0], [1, 1, 1]],
            ],
            Addition::PreferredPath => &[[[0, 1, 0], [1, 1, 0]], [[0, 1, 1], [1, 1, 1]]],
            _ => &[[[1, 1, 0]; 2], [[0, 1, 1]; 2], [[1, 1, 1]; 2], [[0, 1, 0]; 2]],
        };
        let rhythms = [(1, 1), (1, 1), (1, 1), (1, 20), (1, 100), (4, 40), (1, 240)];
        let rhythm = |rng: &mut StdRng| {
            let (on, period) = *rhythms.choose(rng).unwrap();
            Rhythm { on, period }
        };
        let is_skewed = rng.random();
        let mut story = Story {
            seed,
            addition,
            paths: choices.choose(rng).unwrap().map(|run| run.map(|has| has == 1)),
            lacks: [0; FEEDS].map(|_| groups().into_iter().filter(|_| rng.random()).collect()),
            start_delays: [0; FEEDS]
                .map(|_| Duration::from_millis(*[0, 0, 300, 1500, 3500].choose(rng).unwrap())),
            lags: [0; FEEDS].map(|_| if is_skewed { rng.random_range(0..6) } else { 0 }),
            rhythms: groups().map(|group| (group, rhythm(rng))).into(),
            actions: Vec::new(),
        };
        let has_faults = rng.random();
        let mut round = 0;
        while round < LENGTH {
            story.add_action(round, has_faults, rng);
            let longest = *[10, 60, 300].choose(rng).unwrap();
            round += rng.random_range(1..longest);
        }
        // Last, so that the story itself is the same whatever is added.
        for _ in 0..60 {
            let round = rng.random_range(0..LENGTH);
            match addition {
                Addition::Viewer => story.actions.push((round, true, tune(4, rng))),
                Addition::Events => story.actions.push((round, true, Action::Event(rng.random()))),
                Addition::Path | Addition::PreferredPath => {}
            }
        }
        story.actions.sort_by_key(|&(round, ..)| round);
        story
    }

    fn add_action(&mut self, round: u32, has_faults: bool, rng: &mut StdRng) {
        let rounds = *[10, 40, 220, 900].choose(rng).unwrap();
        let (feed, relay) = (rng.random_range(0..FEEDS), rng.random_range(0..2));
        let mut add = |round, action| self.actions.push((round, false, action));
        match rng.random_range(0..if has_faults { 12 } else { 9 }) {
            0..=5 => add(round, tune(rng.random_range(0..2) * 2, rng)),
            6..=8 => add(round, Action::Pause { group: *groups().choose(rng).unwrap(), rounds }),
            9..=10 => {
                add(round, Action::Feed { feed, is_up: false });
                add(round + rounds, Action::Feed { feed, is_up: true });
            }
            _ => {
                // Longer, and the time to find it again is a random back-off.
                add(round, Action::Relay { relay, reach: Reach::Silent });
                add(round + rounds.min(40), Action::Relay { relay, reach: Reach::Up });
            }
        }
    }

    fn config(&self, adds: bool, keepalive: u8) -> Config {
        let [provider, relays @ ..] = self.paths[usize::from(adds)];
        let relays = RELAYS.into_iter().zip(relays).filter_map(|(line, has)| has.then_some(line));
        let mut upstreams = String::from(if provider { PROVIDER } else { "" });
        if let lines @ [_, ..] = &relays.collect::<Vec<_>>()[..] {
            upstreams += &format!("config upstream isp\n{}", lines.concat());
        }
        gateway_config(&format!("{upstreams}option keepalive {keepalive}"), "")
    }

    /// Returns what the story's own viewers have got.
    fn run(&self, adds: bool) -> BTreeSet<Delivery> {
        let mut world = World::new(self.seed, &self.config(adds, 25));
        world.packet_interval = ROUND;
        world.rhythms = self.rhythms.iter().copied().collect();
        world.referee.allow_fault_until(world.now + seconds(3600));
        world.referee.record = Some(BTreeSet::new());
        for index in 0..FEEDS {
            let feed = world.feed(index);
            feed.lacks.clone_from(&self.lacks[index]);
            (feed.start_delay, feed.lag) = (self.start_delays[index], self.lags[index]);
        }
        for lan in [0, 1, self.seed as usize % 3] {
            for family in Family::BOTH {
                world.add_host(lan, family, Version::V3);
            }
        }
        let start = world.now;
        for (round, _, action) in self.actions.iter().filter(|(_, added, _)| adds || !added) {
            world.run_for(start + ROUND * *round + ROUND / 2 - world.now);
            self.act(action, &mut world);
        }
        world.run_for(start + ROUND * (LENGTH + 1000) - world.now);
        let record = world.referee.record.take().unwrap().into_iter();
        // Later ones may be on their way.
        record.filter(|delivery| delivery.number < LENGTH + 900).collect()
    }

    fn act(&self, action: &Action, world: &mut World) {
        let (proxy, now) = (&mut world.gateway.proxy, world.now);
        match *action {
            Action::Tune { host, group, ref interest } => {
                world.leave_all(host);
                world.leave_all(host + 1);
                world.set(host + Family::of(group).index(), group, interest.clone());
            }
            Action::Pause { group, rounds } => world.pause(group, rounds),
            Action::Feed { feed, is_up } => world.feed(feed).is_up = is_up,
            Action::Relay { relay, reach } => world.relays[relay].reach = reach,
            Action::Event(0..100) => proxy.handle_network_change(now),
            Action::Event(100..170) => {
                let (id, down) = (proxy.downstreams[2].id, Attachment::Down(Reason::NoDevice));
                proxy.attach_downstream(id, down, now);
            }
            Action::Event(number) => world.gateway.reload(&self.config(true, number - 150), now),
        }
    }

    /// The bounds of `docs/discovery.md`.
    fn excuses(&self, missing: &Delivery, added: &BTreeSet<Delivery>) -> bool {
        let rounds = |time: Duration| time.div_duration_f32(ROUND).ceil() as u32;
        let Delivery { flow, number, .. } = *missing;
        let has = |feed: &usize| self.paths[1][*feed] && !self.lacks[*feed].contains(&flow.group);
        let carriers = || (0..FEEDS).filter(has);
        let lags = || carriers().map(|feed| self.lags[feed]);
        let (least_lag, most_lag) = (lags().min().unwrap(), lags().max().unwrap());
        let within = |span: u32, is_cause: &dyn Fn(&Action) -> bool| {
            let is_near = |round: u32| (round..=round + span).contains(&(number + most_lag));
            self.actions.iter().any(|(round, _, action)| is_near(*round) && is_cause(action))
        };
        let start_delay = rounds(carriers().map(|feed| self.start_delays[feed]).max().unwrap());

        // A path that is ahead has won, and what it sent before our join is gone.
        let gets_within = |span| {
            added.range(*missing..=Delivery { number: number + span, ..*missing }).next().is_some()
        };
        let is_overtaken = gets_within(most_lag - least_lag);

        // A path that is behind has won, and the viewer has left before the packet came.
        let is_in_transit = self.actions.iter().any(|(round, is_added, action)| {
            let is_leave = !is_added && matches!(action, Action::Tune { .. });
            is_leave && (number + least_lag..number + most_lag).contains(round)
        });

        let Rhythm { on, period } =
            self.rhythms.iter().find(|each| each.0 == flow.group).unwrap().1;
        let is_join =
            |action: &Action| matches!(*action, Action::Tune { group, .. } if group == flow.group);
        // After a single burst, there is no rhythm to go by yet.
        let is_new = within(rounds(seconds(6) + FAILOVER * 2) + 2 * start_delay + period, &is_join);
        let gaps = (5 * (period - on)).max(if is_new { rounds(seconds(5)) } else { 0 });
        let failover = rounds(FAILOVER) + start_delay + gaps + most_lag;
        let is_fault = |action: &Action| match *action {
            Action::Feed { feed, is_up } => !is_up && has(&feed),
            Action::Relay { relay, reach } => reach != Reach::Up && has(&(relay + 1)),
            _ => false,
        };
        let is_failover = carriers().count() > 1 && within(failover, &is_fault);

        // What a relay has missed is repeated at random times, which differ between the runs.
        let is_back =
            |action: &Action| matches!(*action, Action::Relay { relay, .. } if has(&(relay + 1)));
        let is_repeating = within(rounds(seconds(4)) + start_delay + most_lag, &is_back);

        let head_start = rounds(Duration::from_millis(800 + 200 + 800 + 200)) + start_delay;
        // Where two paths have the channel, the runs may remember different ones.
        let has_choice =
            self.paths[0].iter().filter(|&&has| has).count() > 1 && carriers().count() > 1;
        // After a fault, a relay may be held down, or still have the stream as it has missed a leave.
        let follows_fault = within(rounds(seconds(260)), &is_fault);
        let is_waiting = (self.addition == Addition::PreferredPath || has_choice || follows_fault)
            && within(head_start + most_lag, &is_join);
        // A tunnel that has lain idle, as another path had the last channel, needs a handshake.
        let is_cold = self.addition == Addition::Path
            && within(rounds(HANDSHAKE) + start_delay + most_lag, &is_join)
            && gets_within(rounds(HANDSHAKE) + most_lag - least_lag + period - on);
        is_cold || is_overtaken || is_in_transit || is_failover || is_repeating || is_waiting
    }

    fn complain(&self, missing: &Delivery) -> String {
        let Story { seed, paths, lacks, start_delays, lags, rhythms, .. } = self;
        let before = self.actions.iter().filter(|(round, ..)| *round <= missing.number + 10);
        let before: Vec<_> = before.map(|action| format!("{action:?}")).collect();
        format!(
            "seed {seed}: {missing:?} is missing\npaths {paths:?}, lacks {lacks:?}, \
             start {start_delays:?}, lags {lags:?}\n{rhythms:?}\n{}",
            before[before.len().saturating_sub(14)..].join("\n")
        )
    }
}

/// `host` is the IPv4 half of a viewer, and the next is its IPv6 half.
fn tune(host: usize, rng: &mut StdRng) -> Action {
    let group = *groups().choose(rng).unwrap();
    let source = source(Family::of(group), rng.random_range(1..=2));
    let interest = match rng.random_range(0..5) {
        _ if amtd::wire::addr::is_ssm(group) => Interest::only(source),
        0..=1 => Interest::only(source),
        2 => Interest { exclude: true, sources: [source].into() },
        _ => Interest::any(),
    };
    Action::Tune { host, group, interest }
}
