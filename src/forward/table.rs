//! The forwarding table: what the control plane tells the packet path, and what it hears back.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use litemap::LiteMap;

use super::by_channel::ByChannel;
use super::contest::{Contests, SILENCE};
use super::senders::SenderTable;
use super::translator::Translator;
use crate::time::{Instant, earliest};
use crate::wire::addr::Mac;
use crate::wire::ip::Header;
use crate::wire::loss::{LossFigures, LossMeter, is_rtcp};
use crate::wire::main_flow::{MainFlow, Share};
use crate::wire::{ChannelKey, Drops, Prefix};

/// Names an upstream for as long as it runs, across reloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UpstreamId(pub u32);

/// Names a downstream for as long as it runs, across reloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DownstreamId(pub u32);

/// Where a packet came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Input {
    pub upstream: UpstreamId,
    /// `None` on a native link.
    pub relay: Option<SocketAddr>,
}

/// What happens to a packet from one input. An (S,G) route overrides the (*,G) route, also by having no outputs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub input: Input,
    pub outputs: Vec<DownstreamId>,
    /// On a (*,G) route, the upstream's `source` list. Empty admits all.
    pub sources: Vec<Prefix>,
    pub ttl1: Ttl1,
}

/// The viewers of a channel on one LAN, each of which gets a frame of its own in place of multicast.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addressees {
    pub downstream: DownstreamId,
    pub macs: Vec<Mac>,
}

/// What becomes of a packet that arrives with a TTL of 1. If it is forwarded, it keeps that TTL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl1 {
    Drop,
    /// It is marked, and dropped if it has the mark already, so that it cannot go round in a loop.
    Once,
    /// It comes out of a tunnel and enters none, so any loop has a step of the other kind.
    Forward,
}

impl Route {
    /// Whether one's packets are the other's too: they come the same way, to the same viewers.
    fn overlaps(&self, other: &Route) -> bool {
        self.input == other.input && self.shares_viewers(other)
    }

    pub fn shares_viewers(&self, other: &Route) -> bool {
        self.outputs.iter().any(|output| other.outputs.contains(output))
    }
}

/// What the packet path saw on one route.
#[derive(Clone, Debug, Default)]
pub struct Meter {
    /// Forwarded packets and their IP lengths, counted once however many outputs there are.
    pub packets: u64,
    pub bytes: u64,
    /// How many of the packets went through user space.
    pub recorded: u64,
    pub first_packet: Option<Instant>,
    pub last_packet: Option<Instant>,
    /// The sender and the UDP destination port of the stream.
    pub flow: MainFlow<(IpAddr, u16)>,
    /// Of the packets of that flow.
    pub loss: LossMeter,
    /// When a packet last had too low a TTL, and from where, on trial or not.
    pub last_ttl_expired: Option<(Instant, UpstreamId)>,
    pub last_too_big: Option<Instant>,
}

impl Meter {
    pub fn record(&mut self, header: &Header, packet: &[u8], now: Instant) {
        self.packets += 1;
        self.recorded += 1;
        self.bytes += header.len as u64;
        self.first_packet.get_or_insert(now);
        self.last_packet = Some(now);
        let Some((port, data)) = header.udp(packet) else { return };
        match self.flow.count((header.source, port), || is_rtcp(data)) {
            Share::Main => {}
            Share::NewMain => self.loss = LossMeter::default(),
            Share::Other => return,
        }
        self.loss.observe(data);
    }

    pub fn source(&self) -> Option<IpAddr> {
        self.flow.get().map(|(source, _)| source)
    }
}

/// The figures of a channel. Those of (*,G) include the (S,G) routes that override it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    pub packets: u64,
    pub bytes: u64,
    pub first_packet: Option<Instant>,
    pub last_packet: Option<Instant>,
    pub port: Option<u16>,
    pub loss: Option<LossFigures>,
    pub last_ttl_expired: Option<(Instant, UpstreamId)>,
    pub last_too_big: Option<Instant>,
}

impl Reading {
    fn add(mut self, meter: &Meter) -> Reading {
        self.packets += meter.packets;
        self.bytes += meter.bytes;
        self.first_packet = earliest([self.first_packet, meter.first_packet]);
        self.last_packet = self.last_packet.max(meter.last_packet);
        self.port = self.port.or(meter.flow.get().map(|(_, port)| port));
        self.loss = self.loss.or(meter.loss.figures());
        self.last_ttl_expired = self.last_ttl_expired.max(meter.last_ttl_expired);
        self.last_too_big = self.last_too_big.max(meter.last_too_big);
        self
    }
}

/// The routes of one (S,G) or (*,G), and what was seen on them.
#[derive(Debug)]
pub struct Entry {
    /// The one that forwards.
    pub route: Route,
    /// Those that may take its place, by the rules of [`Contests`].
    pub trials: Vec<Route>,
    pub meter: Meter,
    /// How long `route` must have been silent for a trial to take over.
    pub(super) takeover_silence: Duration,
    /// When (*,G) last forwarded from the same input, before this entry overrode it.
    pub(super) inherited_packet: Option<Instant>,
}

impl Entry {
    /// The one that forwards, and then those on trial.
    pub fn routes(&self) -> impl Iterator<Item = &Route> {
        [&self.route].into_iter().chain(&self.trials)
    }
}

/// Where the next entry is expected. It spares a walk through all channels a search for each.
#[derive(Debug, Default)]
pub struct Cursor(usize);

/// Everything that decides a packet's fate, and everything that is counted of it.
#[derive(Debug, Default)]
pub struct Table {
    pub drops: Drops,
    /// Of the upstreams that translate.
    pub translators: LiteMap<UpstreamId, Translator>,
    /// The packets end here, as for `amtd get`, so their hop limit does not matter.
    pub is_host: bool,
    pub contests: Contests,
    /// For the streams that are sent on a LAN.
    pub senders: SenderTable,
    /// A sample of the flows that native upstreams have sent unasked, for control to take.
    pub unwanted: Vec<(UpstreamId, ChannelKey)>,
    /// Whichever way a channel's packets come, from an upstream or from a sender at home.
    pub addressees: ByChannel<Addressees>,
    pub(super) entries: LiteMap<ChannelKey, Entry>,
    pub(super) changes: Vec<ChannelKey>,
    /// When the log last told of a packet that was too big.
    pub(super) last_size_warning: Option<Instant>,
}

impl Table {
    /// The key of the entry that decides a packet: (S,G) if there is one, else (*,G).
    pub(super) fn key_for(&self, source: IpAddr, group: IpAddr) -> ChannelKey {
        let specific = ChannelKey::specific(source, group);
        if self.entries.contains_key(&specific) { specific } else { ChannelKey::any_source(group) }
    }

    /// The entry that decides a packet.
    pub fn lookup(&mut self, source: IpAddr, group: IpAddr) -> Option<&mut Entry> {
        self.entries.get_mut(&self.key_for(source, group))
    }

    pub fn get(&self, key: &ChannelKey) -> Option<&Entry> {
        self.entries.get(key)
    }

    /// Where the fast path adds what it has counted for a route.
    pub(super) fn counters_mut(&mut self, key: &ChannelKey) -> Option<(&mut Meter, &mut Drops)> {
        Some((&mut self.entries.get_mut(key)?.meter, &mut self.drops))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&ChannelKey, &Entry)> {
        self.entries.iter()
    }

    /// We have dropped packets of an upstream ourselves, so the next gap in its streams is not loss.
    pub fn excuse_gap(&mut self, upstream: UpstreamId) {
        for (_, entry) in self.entries.iter_mut() {
            if entry.route.input.upstream == upstream {
                entry.meter.loss.restart();
            }
        }
    }

    /// Whether any route is for this group.
    pub fn has_group(&self, group: IpAddr) -> bool {
        of_group(&self.entries, group).next().is_some()
    }

    /// The entries of a group, (*,G) first.
    pub fn of_group(&self, group: IpAddr) -> impl Iterator<Item = (&ChannelKey, &Entry)> {
        of_group(&self.entries, group)
    }

    pub fn reading(&self, key: ChannelKey) -> Reading {
        self.reading_at(key, &mut Cursor::default())
    }

    pub fn reading_at(&self, key: ChannelKey, cursor: &mut Cursor) -> Reading {
        let Some(own) = self.get_at(key, cursor) else { return Reading::default() };
        let reading = Reading::default().add(&own.meter);
        if key.source.is_some() {
            return reading;
        }
        let overrides = (cursor.0..).map_while(|index| {
            self.entries.get_indexed(index).filter(|(next, _)| next.group == key.group)
        });
        overrides
            .filter(|(_, entry)| entry.route.overlaps(&own.route))
            .fold(reading, |sum, (_, entry)| sum.add(&entry.meter))
    }

    pub fn get_at(&self, key: ChannelKey, cursor: &mut Cursor) -> Option<&Entry> {
        let index = match self.entries.get_indexed(cursor.0) {
            Some((next, _)) if *next == key => cursor.0,
            _ => self.entries.find_index(&key).ok()?,
        };
        cursor.0 = index + 1;
        self.entries.get_indexed(index).map(|(_, entry)| entry)
    }

    /// Makes these the routes of a group, each key's as for [`Table::set`].
    pub fn replace_group(&mut self, group: IpAddr, mut routes: Vec<(ChannelKey, Vec<Route>)>) {
        routes.sort_unstable_by_key(|&(key, _)| key);
        let old = of_group(&self.entries, group).map(|(&key, _)| key);
        let gone: Vec<_> =
            old.filter(|old| routes.binary_search_by_key(old, |&(key, _)| key).is_err()).collect();
        // Overrides go in before (*,G) and come out after it, so an excluded source never slips through.
        for (key, routes) in routes.into_iter().rev() {
            self.set(key, routes);
        }
        for key in &gone {
            self.remove(key);
        }
    }

    /// Gives a key its routes: the one that forwards, and then those on trial. Its meter runs on.
    pub fn set(&mut self, key: ChannelKey, mut trials: Vec<Route>) {
        if trials.is_empty() {
            return self.remove(&key);
        }
        let route = trials.remove(0);
        trials.shrink_to_fit();
        self.contests.follow_routes(key, route.input, &trials);
        if let Some(entry) = self.entries.get_mut(&key) {
            entry.trials = trials;
            if entry.route == route {
                return;
            }
            entry.route = route;
        } else {
            let wildcard = self.entries.get(&ChannelKey::any_source(key.group));
            let inherited_packet = wildcard
                .filter(|wildcard| wildcard.route.input == route.input)
                .and_then(|wildcard| wildcard.meter.last_packet);
            let takeover_silence = wildcard.map_or(SILENCE, |wildcard| wildcard.takeover_silence);
            let meter = Meter::default();
            let entry = Entry { route, trials, meter, takeover_silence, inherited_packet };
            self.entries.insert(key, entry);
        }
        self.changes.push(key);
    }

    /// Says who gets the channels of a group in frames of their own. `lists` are in order.
    pub fn set_addressees(&mut self, group: IpAddr, lists: Vec<(ChannelKey, Vec<Addressees>)>) {
        if self.addressees.of_group(group) != lists {
            self.addressees.replace_group(group, lists);
            self.changes.extend(of_group(&self.entries, group).map(|(&key, _)| key));
        }
    }

    /// The link addresses that a channel goes to on a LAN. `None` stands for the group's.
    pub fn macs(&self, key: ChannelKey, downstream: DownstreamId) -> Option<&[Mac]> {
        let mut lists = self.addressees.get(key).iter();
        lists.find(|each| each.downstream == downstream).map(|each| &each.macs[..])
    }

    /// A stream with pauses needs more than [`SILENCE`], or a trial would take over in each.
    pub fn set_takeover_silence(&mut self, key: &ChannelKey, silence: Duration) {
        if let Some(entry) = self.entries.get_mut(key) {
            entry.takeover_silence = silence;
        }
    }

    /// Ends the contests that have been decided, so that their routes return to the fast path.
    pub fn end_contests(&mut self, now: Instant) {
        self.contests.end_decided(&mut self.changes, now);
    }

    pub fn remove(&mut self, key: &ChannelKey) {
        let Some(gone) = self.entries.remove(key) else { return };
        self.changes.push(*key);
        self.contests.remove(*key);
        // What it counted for the viewers of (*,G) stays theirs.
        if let Some(Entry { route, meter, .. }) =
            self.entries.get_mut(&ChannelKey::any_source(key.group))
            && route.overlaps(&gone.route)
        {
            let sum = Reading::default().add(meter).add(&gone.meter);
            (meter.packets, meter.bytes) = (sum.packets, sum.bytes);
            (meter.first_packet, meter.last_packet) = (sum.first_packet, sum.last_packet);
        }
    }

    /// The keys added, changed or removed since the last call, in order, for the fast path to mirror.
    pub fn take_changes(&mut self) -> Vec<ChannelKey> {
        std::mem::take(&mut self.changes)
    }
}

/// The entries of one group, (*,G) first.
pub(crate) fn of_group<V>(
    map: &LiteMap<ChannelKey, V>,
    group: IpAddr,
) -> impl Iterator<Item = (&ChannelKey, &V)> {
    let (Ok(first) | Err(first)) = map.find_index(&ChannelKey::any_source(group));
    (first..).map_while(move |index| map.get_indexed(index).filter(|(key, _)| key.group == group))
}
