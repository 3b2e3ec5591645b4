//! One LAN with any number of routers, each with a provider of its own. It notes who delivers each
//! packet.
//!
//! ```text
//! sources ─┬─ feed ── router 0 ──┬─ switch ── hosts
//!          └─ feed ── router 1 ──┘
//! ```

use std::collections::BTreeMap;
use std::time::Duration;

use amtd::config::Config;
use amtd::forward::{Origin, Transmit};
use amtd::proxy::HostStack;
use amtd::time::{Instant, earliest};
use amtd::wire::addr::{self, Mac};
use amtd::wire::gmp::{Datagram, Version};
use amtd::wire::ip::{Header, udp_packet};
use amtd::wire::{ChannelKey, Family};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::feed::{Feed, Habits};
use crate::host::{Host, Interest};
use crate::node::{Forwarded, Node, mac_of, neighbour, parse_config};
use crate::referee::{Flow, group, source};
use crate::switch::Switch;
use crate::tally::{Aired, LATEST, Tally};
use crate::world::PROVIDER;
use crate::{millis, seconds};

/// Among those who deliver, the bit of a router that forwards whatever is wanted, as igmpproxy does.
pub const STUBBORN: u8 = 1 << 7;
const ACROSS_LAN: Duration = millis(1);

/// A source sends `burst` packets, 10 ms apart, in every `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    pub period: Duration,
    pub burst: u32,
}

pub const STEADY: Pace = Pace { period: millis(100), burst: 1 };
pub const SLOW: Pace = Pace { period: seconds(1), burst: 1 };

pub struct Router {
    /// `None` while its power is off.
    pub node: Option<Node>,
    pub feed: Feed,
    pub config: Config,
    /// From the source to it.
    delay: Duration,
}

enum Event {
    /// A source begins a period.
    Period(Flow, Pace),
    Air(Flow),
    FromFeed {
        router: usize,
        number: usize,
    },
    ToRouter(usize, Vec<u8>),
    ToHosts(Datagram),
}

pub struct Segment {
    pub seed: u64,
    pub now: Instant,
    pub rng: StdRng,
    pub routers: Vec<Router>,
    pub hosts: Vec<Host>,
    pub switch: Switch,
    pub has_stubborn_router: bool,
    /// Every packet, by its number, and how many of them have been tallied.
    aired: Vec<Aired>,
    tallied: usize,
    /// Who wanted each of them.
    audiences: Vec<Vec<Mac>>,
    /// When a router last sent a packet to all.
    pub last_multicast: Option<Instant>,
    /// More lines for the LAN of each router that is added from now on.
    pub lan_options: &'static str,
    /// By time, and then in the order of planning.
    events: BTreeMap<(Instant, u64), Event>,
    planned: u64,
}

/// Channel `number` of each family, source-specific and not.
pub fn flows(number: u8) -> [Flow; 4] {
    let flow =
        |family, is_ssm| Flow { source: source(family, 1), group: group(family, is_ssm, number) };
    [
        flow(Family::V4, true),
        flow(Family::V6, true),
        flow(Family::V4, false),
        flow(Family::V6, false),
    ]
}

/// How a player asks for a flow.
pub fn interest(flow: Flow) -> Interest {
    if addr::is_ssm(flow.group) { Interest::only(flow.source) } else { Interest::any() }
}

fn viewers(hosts: &[Host], flow: Flow) -> Vec<Mac> {
    let watches =
        |host: &&Host| host.groups.get(&flow.group).is_some_and(|i| i.admits(flow.source));
    hosts.iter().filter(watches).map(|host| mac_of(host.address)).collect()
}

impl Segment {
    pub fn new(seed: u64) -> Segment {
        let (routers, hosts, switch, aired, events) = Default::default();
        let (now, rng) = (Instant::now(), StdRng::seed_from_u64(seed));
        Segment {
            seed,
            now,
            rng,
            routers,
            hosts,
            switch,
            has_stubborn_router: false,
            aired,
            tallied: 0,
            audiences: Vec::new(),
            last_multicast: None,
            lan_options: "",
            events,
            planned: 0,
        }
    }

    /// With one router, whose provider keeps to the RFCs, and one viewer.
    pub fn plain(seed: u64) -> Segment {
        let mut lan = Segment::new(seed);
        lan.add_router("", Habits::default(), HostStack::default());
        lan.add_viewer();
        lan
    }

    /// With more lines for its upstream. Each has a higher address than the one before.
    pub fn add_router(&mut self, upstream: &str, habits: Habits, stack: HostStack) {
        let lan = "config downstream lan\noption device br0\n";
        let config = parse_config(&format!("{PROVIDER}{upstream}\n{lan}{}", self.lan_options));
        let (mut feed, delay) = (Feed::new(self.now), millis(self.rng.random_range(1..30)));
        feed.habits = habits;
        self.routers.push(Router { node: None, feed, config, delay });
        self.boot(self.routers.len() - 1, stack);
    }

    pub fn boot(&mut self, index: usize, stack: HostStack) {
        let mut node = Node::new(2 + index as u8, stack, &mut self.rng);
        node.reload(&self.routers[index].config, self.now);
        self.routers[index].node = Some(node);
    }

    /// The first router's daemon.
    pub fn node(&mut self) -> &mut Node {
        self.routers[0].node.as_mut().unwrap()
    }

    /// The first router's provider.
    pub fn feed(&mut self) -> &mut Feed {
        &mut self.routers[0].feed
    }

    /// A device with both families. Returns its number.
    pub fn add_viewer(&mut self) -> usize {
        let number = self.hosts.len() / 2;
        let address = |family| neighbour(family, 20 + number as u8);
        self.hosts.extend(Family::BOTH.map(|family| Host::new(0, address(family), Version::V3)));
        number
    }

    pub fn join(&mut self, viewer: usize, flows: &[Flow]) {
        flows.iter().for_each(|&flow| self.set(viewer, flow, interest(flow)));
    }

    pub fn leave(&mut self, viewer: usize, flows: &[Flow]) {
        flows.iter().for_each(|&flow| self.set(viewer, flow, Interest::default()));
    }

    /// Their sources begin to send, each at a phase of its own.
    pub fn put_on_air(&mut self, flows: &[Flow], pace: Pace) {
        for &flow in flows {
            let phase = self.rng.random_range(Duration::ZERO..pace.period);
            self.plan(phase, Event::Period(flow, pace));
        }
    }

    pub fn take_off_air(&mut self, flows: &[Flow]) {
        self.events
            .retain(|_, event| !matches!(event, Event::Period(flow, _) if flows.contains(flow)));
    }

    /// Lets up to this much time pass, so that each seed meets the timers at another phase.
    pub fn dawdle(&mut self, longest: Duration) -> Tally {
        let time = self.rng.random_range(Duration::ZERO..longest);
        self.run_for(time)
    }

    pub fn run_for(&mut self, time: Duration) -> Tally {
        let (start, end) = (self.now, self.now + time);
        loop {
            self.step();
            match self.next_event().filter(|&next| next <= end) {
                Some(next) => self.now = next.max(self.now),
                None => break,
            }
        }
        self.now = end;
        let arrived = self.aired.partition_point(|packet| packet.at + LATEST <= end);
        Tally::of(&self.aired[std::mem::replace(&mut self.tallied, arrived)..arrived], start)
    }

    /// For `time`, it loses nothing once `dark` has passed, and never doubles a packet.
    #[track_caller]
    pub fn assert_plays(&mut self, dark: Duration, time: Duration) {
        let tally = self.run_for(time);
        let is_in_time = tally.lost == 0 || tally.dark_until < dark;
        assert!(
            tally.wanted > 0 && is_in_time && tally.doubled == 0,
            "seed {}: {tally:?}",
            self.seed
        );
    }

    /// A packet from the switch or from a device that is none of ours.
    pub fn send(&mut self, packet: Vec<u8>) {
        self.send_from(None, packet);
    }

    fn set(&mut self, viewer: usize, Flow { group, .. }: Flow, interest: Interest) {
        let host = &mut self.hosts[2 * viewer + Family::of(group).index()];
        host.set(group, interest, self.now, &mut self.rng);
    }

    fn plan(&mut self, delay: Duration, event: Event) {
        self.planned += 1;
        self.events.insert((self.now + delay, self.planned), event);
    }

    fn next_event(&self) -> Option<Instant> {
        let routers = self.routers.iter().flat_map(|Router { node, feed, .. }| {
            [node.as_ref().and_then(|node| node.proxy.deadline(self.now)), feed.deadline()]
        });
        let own = [self.events.first_key_value().map(|(&(at, _), _)| at), self.switch.deadline()];
        earliest(routers.chain(own).chain(self.hosts.iter().map(Host::deadline)))
    }

    fn step(&mut self) {
        let now = self.now;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= now) {
            let event = next.remove();
            self.happen(event);
        }
        for query in self.switch.take_queries(now) {
            self.send(query);
        }
        for index in 0..self.hosts.len() {
            let host = &mut self.hosts[index];
            if host.deadline().is_some_and(|deadline| deadline <= now) {
                let (address, is_heard) = (host.address, !self.switch.is_cut);
                for message in host.take_messages(now).into_iter().filter(|_| is_heard) {
                    self.send(message.to_packet(address));
                }
            }
        }
        for index in 0..self.routers.len() {
            let Router { node, feed, .. } = &mut self.routers[index];
            let queries = feed.advance(now);
            let Some(node) = node else { continue };
            for mut query in queries {
                node.receive_from(None, &mut query, now);
            }
            for transmit in node.advance(now) {
                match transmit {
                    Transmit::Downstream { packet, .. } => self.send_from(Some(index), packet),
                    Transmit::Upstream { packet, .. } => {
                        self.routers[index].feed.hear(&packet, now)
                    }
                    other => panic!("a router sends {other:?}"),
                }
            }
        }
    }

    fn send_from(&mut self, router: Option<usize>, packet: Vec<u8>) {
        let datagram = Datagram::parse(&packet).unwrap();
        match self.switch.pass(datagram.message.clone()) {
            Some(same) if same == datagram.message => self.send_to_routers(router, &packet),
            Some(part) => self.send_to_routers(router, &part.to_packet(datagram.source)),
            None => {}
        }
        self.plan(ACROSS_LAN, Event::ToHosts(datagram));
    }

    fn send_to_routers(&mut self, except: Option<usize>, packet: &[u8]) {
        for index in (0..self.routers.len()).filter(|&index| Some(index) != except) {
            self.plan(ACROSS_LAN, Event::ToRouter(index, packet.into()));
        }
    }

    fn packet(&self, number: usize) -> Vec<u8> {
        let Flow { source, group } = self.aired[number].flow;
        udp_packet(source, group, 5004, 8, &(number as u32).to_be_bytes())
    }

    fn happen(&mut self, event: Event) {
        let now = self.now;
        match event {
            Event::Period(flow, pace) => {
                for index in 0..pace.burst {
                    self.plan(millis(10) * index, Event::Air(flow));
                }
                self.plan(pace.period, Event::Period(flow, pace));
            }
            Event::Air(flow) => self.air(flow),
            Event::FromFeed { router, number } => {
                let mut packet = self.packet(number);
                let Some(node) = &mut self.routers[router].node else { return };
                let Some(Forwarded { output, flow, .. }) =
                    node.receive_from(None, &mut packet, now).pop()
                else {
                    return;
                };
                let key = ChannelKey::specific(flow.source, flow.group);
                let Some(macs) = node.proxy.table.macs(key, output) else {
                    self.aired[number].deliverers |= 1 << router;
                    self.last_multicast = Some(now);
                    return self
                        .send_to_routers(Some(router).filter(|_| !self.switch.echoes), &packet);
                };
                if self.audiences[number]
                    .iter()
                    .all(|mac| macs.contains(mac) || !viewers(&self.hosts, flow).contains(mac))
                {
                    self.aired[number].deliverers |= 1 << router;
                }
            }
            Event::ToRouter(index, mut packet) => {
                let Some(node) = &mut self.routers[index].node else { return };
                let mac = mac_of(Header::parse(&packet).unwrap().source);
                let origin = Origin::Downstream(node.proxy.downstreams[0].id, Some(mac));
                node.receive(origin, &mut packet, now);
            }
            Event::ToHosts(_) if self.switch.is_cut => {}
            Event::ToHosts(Datagram { source, message }) => {
                for host in &mut self.hosts {
                    if host.address != source && host.address.is_ipv4() == source.is_ipv4() {
                        host.hear(&message, now, &mut self.rng);
                    }
                }
            }
        }
    }

    fn air(&mut self, flow: Flow) {
        let number = self.aired.len();
        self.audiences.push(viewers(&self.hosts, flow));
        let is_wanted = !self.audiences[number].is_empty();
        self.aired.push(Aired { at: self.now, flow, is_wanted, deliverers: 0 });
        if is_wanted && self.has_stubborn_router {
            self.aired[number].deliverers = STUBBORN;
            self.send_to_routers(None, &self.packet(number));
        }
        for router in 0..self.routers.len() {
            if self.routers[router].feed.sends(flow, self.now) {
                self.plan(self.routers[router].delay, Event::FromFeed { router, number });
            }
        }
    }
}
