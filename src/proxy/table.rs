//! The forwarding table: what the control plane tells the packet path, and what it hears back.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use litemap::LiteMap;

use crate::wire::loss::LossMeter;
use crate::wire::{ChannelKey, Prefix};

/// Names an upstream for as long as it runs, across reloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct UpstreamId(pub u32);

/// Names a downstream for as long as it runs, across reloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DownstreamId(pub u32);

/// Where a packet came in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ingress {
    pub upstream: UpstreamId,
    /// `None` on a native link.
    pub relay: Option<SocketAddr>,
}

/// What happens to a packet. An (S,G) route overrides the (*,G) route, also by having no outputs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The only place it may come from.
    pub ingress: Ingress,
    pub outputs: Vec<DownstreamId>,
    /// On a (*,G) route, the upstream's `source` list. Empty admits all.
    pub sources: Vec<Prefix>,
}

/// What the packet path saw on one route.
#[derive(Clone, Debug, Default)]
pub struct Meter {
    /// Forwarded packets and their IP lengths, counted once however many outputs there are.
    pub packets: u64,
    pub bytes: u64,
    pub first_packet: Option<Instant>,
    pub last_packet: Option<Instant>,
    /// The UDP destination port of the first packet.
    pub port: Option<u16>,
    /// Of the packets to `port`.
    pub loss: LossMeter,
    pub ttl_expired: u64,
    pub too_big: u64,
}

#[derive(Debug)]
pub struct Entry {
    pub route: Route,
    pub meter: Meter,
}

#[derive(Debug, Default)]
pub struct Table {
    entries: LiteMap<ChannelKey, Entry>,
    changes: Vec<ChannelKey>,
}

impl Table {
    /// The entry that decides a packet: (S,G) if there is one, else (*,G).
    pub fn lookup(&mut self, source: IpAddr, group: IpAddr) -> Option<&mut Entry> {
        let index = self
            .entries
            .find_index(&ChannelKey::specific(source, group))
            .or_else(|_| self.entries.find_index(&ChannelKey::any_source(group)));
        let key = *self.entries.get_indexed(index.ok()?)?.0;
        self.entries.get_mut(&key)
    }

    pub fn get(&self, key: &ChannelKey) -> Option<&Entry> {
        self.entries.get(key)
    }

    pub fn meter_mut(&mut self, key: &ChannelKey) -> Option<&mut Meter> {
        self.entries.get_mut(key).map(|entry| &mut entry.meter)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&ChannelKey, &Entry)> {
        self.entries.iter()
    }

    /// Adds or changes a route. Its meter runs on.
    pub fn set(&mut self, key: ChannelKey, route: Route) {
        match self.entries.get_mut(&key) {
            Some(entry) if entry.route == route => return,
            Some(entry) => entry.route = route,
            None => drop(self.entries.insert(key, Entry { route, meter: Meter::default() })),
        }
        self.changes.push(key);
    }

    pub fn remove(&mut self, key: &ChannelKey) {
        if self.entries.remove(key).is_some() {
            self.changes.push(*key);
        }
    }

    /// The keys added, changed or removed since the last call, in order, for the fast path to mirror.
    pub fn take_changes(&mut self) -> Vec<ChannelKey> {
        std::mem::take(&mut self.changes)
    }
}
