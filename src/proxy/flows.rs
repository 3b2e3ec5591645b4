//! The senders at home whose groups somebody wants, and what each has sent.

use std::net::IpAddr;
use std::time::Duration;

use crate::forward::senders::{Fate, Sighting};
use crate::forward::table::{DownstreamId, Reading};
use crate::time::{Instant, earliest};
use crate::wire::ChannelKey;
use crate::wire::main_flow::MainFlow;

const MAX_FLOWS: usize = 1024;
/// A sender has stopped after this long without a packet: the first if it has had one a second.
const SILENCE: Duration = Duration::from_secs(6);
const SLOW_SILENCE: Duration = Duration::from_secs(30);
/// For this long, status still looks for the fault on its LAN.
const MEMORY: Duration = Duration::from_secs(600);

/// Sorted by group and source.
#[derive(Debug, Default)]
pub(super) struct Flows(Vec<Flow>);

/// One sender to one group.
#[derive(Debug)]
pub(super) struct Flow {
    pub source: IpAddr,
    group: IpAddr,
    pub lan: DownstreamId,
    pub fate: Fate,
    pub is_active: bool,
    port: MainFlow<u16>,
    packets: u64,
    bytes: u64,
    first_packet: Instant,
    last_packet: Instant,
}

impl Flow {
    fn is_forwarded(&self) -> bool {
        self.is_active && self.fate == Fate::Forwarded
    }
}

impl Flows {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn of(&self, key: ChannelKey) -> impl Iterator<Item = &Flow> {
        let start = self.0.partition_point(|flow| flow.group < key.group);
        let of_group = self.0[start..].iter().take_while(move |flow| flow.group == key.group);
        of_group.filter(move |flow| key.source.is_none_or(|source| source == flow.source))
    }

    /// Those of a channel that are being passed on.
    pub fn forwarded(&self, key: ChannelKey) -> impl Iterator<Item = (IpAddr, DownstreamId)> {
        self.of(key).filter(|flow| flow.is_forwarded()).map(|flow| (flow.source, flow.lan))
    }

    /// Adds what they have sent of a channel to what has come from upstream.
    pub fn add_to(&self, key: ChannelKey, mut reading: Reading) -> Reading {
        for flow in self.of(key).filter(|flow| flow.is_forwarded()) {
            reading.packets += flow.packets;
            reading.bytes += flow.bytes;
            reading.first_packet = earliest([reading.first_packet, Some(flow.first_packet)]);
            reading.last_packet = reading.last_packet.max(Some(flow.last_packet));
            reading.port = reading.port.or(flow.port.get());
        }
        reading
    }

    /// Returns whether the flow is new or back, or has met another fate.
    pub fn note(&mut self, Sighting { lan, header, port, fate }: Sighting, now: Instant) -> bool {
        let (source, group, bytes) = (header.source, header.destination, header.len as u64);
        let find = |flows: &[Flow]| {
            flows.binary_search_by_key(&(group, source), |flow| (flow.group, flow.source))
        };
        if let Ok(index) = find(&self.0) {
            let flow = &mut self.0[index];
            let is_news = !flow.is_active || flow.fate != fate;
            (flow.packets, flow.bytes) = (flow.packets + 1, flow.bytes + bytes);
            (flow.lan, flow.fate, flow.is_active, flow.last_packet) = (lan, fate, true, now);
            if let Some(port) = port {
                flow.port.count(port, || false);
            }
            return is_news;
        }
        if self.0.len() == MAX_FLOWS && fate == Fate::Forwarded {
            self.retain(&Flow::is_forwarded);
        }
        let (Err(index), true) = (find(&self.0), self.0.len() < MAX_FLOWS) else { return false };
        let (first_packet, last_packet, packets, is_active) = (now, now, 1, true);
        let flow = Flow {
            source,
            group,
            lan,
            fate,
            is_active,
            port: port.map(MainFlow::of).unwrap_or_default(),
            packets,
            bytes,
            first_packet,
            last_packet,
        };
        self.0.insert(index, flow);
        true
    }

    /// Adds the groups whose senders have stopped to `changed`.
    pub fn expire(
        &mut self,
        is_wanted: &dyn Fn(IpAddr) -> bool,
        changed: &mut Vec<IpAddr>,
        now: Instant,
    ) {
        for flow in self.0.iter_mut().filter(|flow| flow.is_active) {
            let is_slow = flow.packets <= (flow.last_packet - flow.first_packet).as_secs() + 1;
            flow.is_active = now < flow.last_packet + if is_slow { SLOW_SILENCE } else { SILENCE };
            changed.extend((!flow.is_active).then_some(flow.group));
        }
        self.retain(&|flow| is_wanted(flow.group) && now < flow.last_packet + MEMORY);
    }

    pub fn retain(&mut self, keep: &dyn Fn(&Flow) -> bool) {
        self.0.retain(keep);
    }
}
