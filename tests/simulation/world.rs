//! The network between the daemons and the hosts, its faults, and the clock.
//!
//! ```text
//! sources ─┬─ feed ── relay 0 ──┬─ NAT ─┐         ┌── LAN 0 ── hosts
//!          ├─ feed ── relay 1 ──┘       ├ gateway ┼── LAN 1
//!          └─ the provider's feed ──────┘         └── LAN 2
//! ```

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use amtd::config::{AMT_PORT, Config, DownstreamKind};
use amtd::forward::Endpoint;
use amtd::forward::{Origin, Received, Transmit, Tunnels};
use amtd::reason::OsError;
use amtd::time::{Instant, earliest};
use amtd::wire::gmp::{Datagram, Version};
use amtd::wire::ip::udp_packet;
use amtd::wire::{ChannelKey, Family, amt};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::feed::Feed;
use crate::host::{Host, Interest};
use crate::node::{Forwarded, Node, mac_of, neighbour, parse_config};
use crate::referee::{Delivery, Flow, Referee, Round};
use crate::{ip, seconds};

pub const LANS: usize = 3;
pub const PROVIDER: &str = "config upstream iptv\noption type native\noption device wan\n";

/// A source sends in the first `on` of every `period` rounds.
#[derive(Clone, Copy, Debug)]
pub struct Rhythm {
    pub on: u32,
    pub period: u32,
}

/// Control messages suffer all of these. Data is only lost, so that any double is the daemons' doing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub loss: f64,
    pub duplication: f64,
    /// Each message is late by up to this, which reorders them.
    pub jitter: Duration,
    /// Whether only the way to the relays suffers.
    pub spares_lans: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    Up,
    /// Everything to and from it is lost.
    Silent,
    /// The same, and ICMP says so.
    Refusing,
}

pub struct Site {
    pub node: Node,
    pub reach: Reach,
    /// Control messages that the gateway has sent its way.
    pub messages: usize,
    pub feed: Feed,
    config: Config,
}

#[derive(Clone)]
enum Packet {
    ToRelay(Endpoint, Vec<u8>),
    ToGateway(Endpoint, Vec<u8>),
    Unreachable(IpAddr),
    Report { lan: usize, packet: Vec<u8> },
    ToHost(usize, Datagram),
}

pub struct World {
    pub now: Instant,
    pub rng: StdRng,
    pub gateway: Node,
    pub provider: Feed,
    pub relays: [Site; 2],
    pub hosts: Vec<Host>,
    pub faults: Faults,
    pub referee: Referee,
    /// The length of a round. In each, a source may send one packet with that round's number.
    pub packet_interval: Duration,
    /// Of the groups whose sources do not send in every round.
    pub rhythms: BTreeMap<IpAddr, Rhythm>,
    pauses: Vec<(IpAddr, Range<u32>)>,
    round: u32,
    next_round: Instant,
    /// What the NAT makes of the gateway's port.
    public_port: u16,
    /// By arrival, and then in the order of sending.
    in_flight: BTreeMap<(Instant, u64), Packet>,
    sent: u64,
}

/// The gateway's settings, with more lines for each LAN. `upstreams` are whole sections, or the
/// lines of an AMT one.
pub fn gateway_config(upstreams: &str, lan: &str) -> Config {
    let lans = (0..LANS).map(|n| format!("config downstream lan{n}\noption device br{n}\n{lan}\n"));
    let (lans, mapped) = (lans.collect::<String>(), Referee::mapped());
    let channel = format!("option group {}\nlist source {}", mapped.group, mapped.source);
    let head = if upstreams.starts_with("config") { "" } else { "config upstream isp\n" };
    parse_config(&format!("{head}{upstreams}\n{lans}config channel\n{channel}\n"))
}

impl Site {
    fn start(relay: &str, rng: &mut StdRng, now: Instant) -> Site {
        let config = parse_config(&format!(
            "config upstream core\noption type native\noption device core\n\
             config downstream tunnels\noption type relay\n{relay}\n"
        ));
        let (node, feed) = (Node::start(&config, rng, now), Feed::new(now));
        Site { node, reach: Reach::Up, messages: 0, feed, config }
    }

    fn has_address(&self, address: IpAddr) -> bool {
        let settings = self.node.proxy.downstreams[0].relay().unwrap().settings();
        settings.listen.contains(&address) || settings.anycast.contains(&address)
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        earliest([self.node.proxy.deadline(now), self.feed.deadline()])
    }

    /// Returns what it sends to gateways.
    fn advance(&mut self, now: Instant) -> Vec<Packet> {
        let mut replies = Vec::new();
        for mut query in self.feed.advance(now) {
            self.node.receive_from(None, &mut query, now);
        }
        for transmit in self.node.advance(now) {
            match transmit {
                Transmit::ToGateway { endpoint, payload, .. } => {
                    replies.push(Packet::ToGateway(endpoint, payload))
                }
                Transmit::Upstream { packet, .. } => self.feed.hear(&packet, now),
                other => panic!("a relay sends {other:?}"),
            }
        }
        replies
    }
}

impl World {
    /// Relay 0 is at 192.0.2.1 and 2001:db8:a::1; relay 1 at 192.0.2.2 and the anycast address.
    pub fn new(seed: u64, config: &Config) -> World {
        let (mut rng, now) = (StdRng::seed_from_u64(seed), Instant::now());
        let relays = [
            "list listen 192.0.2.1\nlist listen 2001:db8:a::1\noption teardown 1",
            "list listen 192.0.2.2\nlist anycast 192.52.193.1",
        ];
        World {
            relays: relays.map(|relay| Site::start(relay, &mut rng, now)),
            gateway: Node::start(config, &mut rng, now),
            provider: Feed::new(now),
            hosts: Vec::new(),
            faults: Faults::default(),
            referee: Referee::new(seed, now),
            packet_interval: Duration::from_millis(100),
            rhythms: BTreeMap::new(),
            pauses: Vec::new(),
            round: 0,
            next_round: now,
            public_port: 1024,
            in_flight: BTreeMap::new(),
            sent: 0,
            now,
            rng,
        }
    }

    pub fn add_host(&mut self, lan: usize, family: Family, version: Version) -> usize {
        let address = neighbour(family, 20 + self.hosts.len() as u8);
        self.hosts.push(Host::new(lan, address, version));
        self.hosts.len() - 1
    }

    pub fn set(&mut self, host: usize, group: IpAddr, interest: Interest) {
        if self.hosts[host].groups.get(&group).is_some_and(|old| old.exclude) {
            self.referee.note_exclude_ended(self.hosts[host].lan, group, true, self.now);
        }
        self.hosts[host].set(group, interest, self.now, &mut self.rng);
        self.referee.note_subscriptions(&self.hosts, self.hosts[host].lan, group, self.now);
    }

    pub fn leave_all(&mut self, host: usize) {
        for group in self.hosts[host].groups.clone().into_keys() {
            self.set(host, group, Interest::default());
        }
    }

    pub fn vanish(&mut self, host: usize) {
        let groups = self.hosts[host].groups.clone();
        self.hosts[host].vanish();
        for (group, old) in groups {
            if old.exclude {
                self.referee.note_exclude_ended(self.hosts[host].lan, group, false, self.now);
            }
            self.referee.note_subscriptions(&self.hosts, self.hosts[host].lan, group, self.now);
        }
    }

    /// The provider's, and then each relay's.
    pub fn feed(&mut self, index: usize) -> &mut Feed {
        if index == 0 { &mut self.provider } else { &mut self.relays[index - 1].feed }
    }

    /// The sources of a group send nothing for a while.
    pub fn pause(&mut self, group: IpAddr, rounds: u32) {
        let idle = self.now - self.next_round;
        let first = self.round + idle.div_duration_f64(self.packet_interval).ceil() as u32;
        self.pauses.push((group, first..first + rounds));
    }

    /// As after `kill -9`: with a new secret, and no leaves.
    pub fn restart_relay(&mut self, relay: usize) {
        let site = &mut self.relays[relay];
        site.node = Node::start(&site.config, &mut self.rng, self.now);
    }

    /// The first relay is the nearer one, so it now gets what is sent to that address.
    pub fn add_anycast_to_first_relay(&mut self) {
        let site = &mut self.relays[0];
        if let DownstreamKind::Relay(relay) = &mut site.config.downstreams[0].kind {
            relay.anycast.push(ip("192.52.193.1"));
        }
        site.node.reload(&site.config, self.now);
    }

    /// Whatever is sent to the old mapping is lost, and nobody tells the gateway.
    pub fn change_mapping(&mut self) {
        self.public_port += 1;
    }

    pub fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        loop {
            self.step();
            let next = self.next_event().max(self.now);
            if next > end {
                return self.now = end;
            }
            self.now = next;
        }
    }

    /// Lets the longest timers run out, and checks that nothing is left anywhere.
    pub fn assert_drains(&mut self) {
        self.run_for(seconds(900));
        self.gateway.assert_drained(self.now);
        for site in &self.relays {
            site.node.assert_drained(self.now);
        }
        assert!(!self.feeds().any(Feed::is_joined));
    }

    fn feeds(&self) -> impl Iterator<Item = &Feed> {
        self.relays.iter().map(|site| &site.feed).chain([&self.provider])
    }

    fn next_event(&self) -> Instant {
        let on_air = self.feeds().any(Feed::is_joined);
        let own = [
            self.provider.deadline(),
            self.gateway.proxy.deadline(self.now),
            self.in_flight.first_key_value().map(|(&(at, _), _)| at),
            (on_air || self.referee.expects_packets()).then_some(self.next_round),
        ];
        let relays = self.relays.iter().map(|site| site.deadline(self.now));
        earliest(own.into_iter().chain(relays).chain(self.hosts.iter().map(Host::deadline)))
            .expect("the queriers' timers")
    }

    fn step(&mut self) {
        let now = self.now;
        while let Some(next) = self.in_flight.first_entry().filter(|next| next.key().0 <= now) {
            let packet = next.remove();
            self.deliver(packet);
        }
        if self.next_round <= now {
            // Rounds in which nothing is joined are skipped, but keep their numbers and times.
            let skipped = (now - self.next_round).div_duration_f64(self.packet_interval) as u32;
            self.round += skipped;
            self.next_round += self.packet_interval * skipped;
            if self.next_round == now {
                self.send_data();
            }
            (self.round, self.next_round) =
                (self.round + 1, self.next_round + self.packet_interval);
        }
        for mut query in self.provider.advance(now) {
            self.gateway.receive_from(None, &mut query, now);
        }
        for index in 0..self.hosts.len() {
            if self.hosts[index].deadline().is_some_and(|deadline| deadline <= now) {
                let Host { lan, address, .. } = self.hosts[index];
                for message in self.hosts[index].take_messages(now) {
                    self.send_on_lan(lan, message.to_packet(address), true);
                }
            }
        }
        for transmit in self.gateway.advance(now) {
            match transmit {
                Transmit::ToRelay { datagram, .. } => {
                    let (to, payload) = (datagram.to, datagram.payload);
                    let endpoint = Endpoint { gateway: self.public(to.ip()), local: to.ip() };
                    self.send(Packet::ToRelay(endpoint, payload), 20);
                }
                Transmit::Downstream { downstream, packet } => {
                    let mut lans = self.gateway.proxy.downstreams.iter();
                    let lan = lans.position(|lan| lan.id == downstream).unwrap();
                    self.send_on_lan(lan, packet, false);
                }
                Transmit::Upstream { packet, .. } => self.provider.hear(&packet, now),
                other => panic!("the gateway sends {other:?}"),
            }
        }
        for index in 0..self.relays.len() {
            for reply in self.relays[index].advance(now) {
                self.send(reply, 20);
            }
        }
    }

    fn public(&self, toward: IpAddr) -> SocketAddr {
        let address = if toward.is_ipv4() { "192.0.2.100" } else { "2001:db8:b::100" };
        (ip(address), self.public_port).into()
    }

    pub fn send_on_lan(&mut self, lan: usize, packet: Vec<u8>, to_gateway: bool) {
        let datagram = Datagram::parse(&packet).unwrap();
        for index in 0..self.hosts.len() {
            let Host { address, lan: its_lan, ref groups, .. } = self.hosts[index];
            let hears = its_lan == lan && address.is_ipv4() == datagram.source.is_ipv4();
            if hears && address != datagram.source && !groups.is_empty() {
                self.send(Packet::ToHost(index, datagram.clone()), 1);
            }
        }
        if to_gateway {
            self.send(Packet::Report { lan, packet }, 1);
        }
    }

    fn send(&mut self, packet: Packet, milliseconds: u64) {
        let is_spared =
            self.faults.spares_lans && matches!(packet, Packet::Report { .. } | Packet::ToHost(..));
        let Faults { loss, duplication, jitter, .. } =
            if is_spared { Faults::default() } else { self.faults };
        for _ in 0..=usize::from(self.rng.random_bool(duplication)) {
            let delay = Duration::from_millis(milliseconds)
                + self.rng.random_range(Duration::ZERO..=jitter);
            self.sent += 1;
            if !self.rng.random_bool(loss) {
                self.in_flight.insert((self.now + delay, self.sent), packet.clone());
            }
        }
    }

    fn deliver(&mut self, packet: Packet) {
        let now = self.now;
        match packet {
            Packet::ToRelay(endpoint, mut payload) => {
                let mut sites = self.relays.iter_mut();
                let Some(site) = sites.find(|site| site.has_address(endpoint.local)) else {
                    return;
                };
                site.messages += 1;
                let origin =
                    Origin::Gateway { downstream: site.node.proxy.downstreams[0].id, endpoint };
                match site.reach {
                    Reach::Up => _ = site.node.receive(origin, &mut payload, now),
                    Reach::Silent => {}
                    Reach::Refusing => self.send(Packet::Unreachable(endpoint.local), 20),
                }
            }
            Packet::ToGateway(Endpoint { gateway, local }, mut payload) => {
                if gateway.port() == self.public_port {
                    self.gateway.receive_from(Some((local, AMT_PORT).into()), &mut payload, now);
                }
            }
            Packet::Unreachable(relay) => {
                let (relay, error) = ((relay, AMT_PORT).into(), OsError(libc::ECONNREFUSED));
                let upstream = self.gateway.input(Some(relay)).unwrap().upstream;
                self.gateway
                    .proxy
                    .handle(Received::RelayUnreachable { upstream, relay, error }, now);
            }
            Packet::Report { lan, mut packet } => {
                let mac = mac_of(Datagram::parse(&packet).unwrap().source);
                let origin = Origin::Downstream(self.gateway.proxy.downstreams[lan].id, Some(mac));
                self.gateway.receive(origin, &mut packet, now);
            }
            Packet::ToHost(host, datagram) => {
                self.hosts[host].hear(&datagram.message, now, &mut self.rng)
            }
        }
    }

    /// One packet of each flow that a feed sends, all the way and in no time.
    fn send_data(&mut self) {
        let mut round = Round::default();
        // Whichever comes first wins a trial, so they take turns.
        for index in [0, 1, 2].map(|index| (index + self.round as usize / 7) % 3) {
            let now = self.now;
            let Some(number) = self.round.checked_sub(self.feed(index).lag) else { continue };
            for flow in self.feed(index).flows(now) {
                if !self.is_sent(flow.group, number) {
                    continue;
                }
                let payload = number.to_be_bytes();
                let mut packet = udp_packet(flow.source, flow.group, 5004, 8, &payload);
                if index == 0 {
                    round.carried.push(flow);
                    let forwarded = self.gateway.receive_from(None, &mut packet, now);
                    self.note_forwarded(forwarded, &mut round);
                } else {
                    self.relay_packet(index - 1, flow, packet, &mut round);
                }
            }
        }
        self.referee.judge(round, &self.gateway.proxy, self.now);
    }

    fn is_sent(&self, group: IpAddr, number: u32) -> bool {
        let is_paused =
            |(paused, rounds): &(_, Range<_>)| *paused == group && rounds.contains(&number);
        self.rhythms.get(&group).is_none_or(|rhythm| number % rhythm.period < rhythm.on)
            && !self.pauses.iter().any(is_paused)
    }

    fn note_forwarded(&self, forwarded: Vec<Forwarded>, round: &mut Round) {
        for Forwarded { output, flow, number } in forwarded {
            let lan = self.gateway.proxy.downstreams.iter().position(|lan| lan.id == output);
            round.delivered.push(Delivery { lan: lan.unwrap(), flow, number });
        }
    }

    fn relay_packet(&mut self, relay: usize, flow: Flow, mut packet: Vec<u8>, round: &mut Round) {
        let Site { node, reach, .. } = &mut self.relays[relay];
        if node.receive_from(None, &mut packet, self.now).is_empty() || *reach != Reach::Up {
            return;
        }
        let tunnels = node.proxy.downstreams[0].relay().unwrap();
        let mut receivers: Vec<Endpoint> =
            tunnels.receivers(ChannelKey::specific(flow.source, flow.group)).copied().collect();
        // They come in a hash table's order, which no seed fixes.
        receivers.sort_by_key(|endpoint| endpoint.gateway);
        for endpoint in receivers {
            if endpoint.gateway.port() != self.public_port || self.rng.random_bool(self.faults.loss)
            {
                continue;
            }
            round.carried.push(flow);
            let relay = Some((endpoint.local, AMT_PORT).into());
            let mut datagram = amt::Message::Data(&packet).to_bytes();
            let forwarded = self.gateway.receive_from(relay, &mut datagram, self.now);
            self.note_forwarded(forwarded, round);
        }
    }
}
