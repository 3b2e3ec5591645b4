//! What the switches of one LAN do to IGMP and MLD.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use amtd::time::Instant;
use amtd::wire::Family;
use amtd::wire::checksum::Checksum;
use amtd::wire::gmp::{Message, Query, RecordType, Version};
use amtd::wire::ip::{Header, V6_HEADER_LEN, protocol, seal_v4_header};

use crate::node::neighbour;
use crate::seconds;

const QUERY_INTERVAL: Duration = seconds(125);

/// By default it passes everything on, and says nothing.
#[derive(Default)]
pub struct Switch {
    /// The version that it queries in from the lowest address, and when it next does.
    pub querier: Option<(Version, Instant)>,
    /// Of each group, it passes the routers one join, or one answer to each query.
    pub hides_viewers: bool,
    /// A repeater sends each router's streams back to it.
    pub echoes: bool,
    /// The hosts' ports are down.
    pub is_cut: bool,
    reported: BTreeSet<IpAddr>,
}

impl Switch {
    pub fn deadline(&self) -> Option<Instant> {
        self.querier.map(|(_, at)| at)
    }

    pub fn take_queries(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let Some((version, at)) = self.querier.as_mut().filter(|(_, at)| *at <= now) else {
            return Vec::new();
        };
        *at = now + QUERY_INTERVAL;
        let query = Query { version: *version, ..Query::general(seconds(10), 2, QUERY_INTERVAL) };
        Family::BOTH.map(|family| query_packet(&query, neighbour(family, 1))).into()
    }

    /// What the routers get of a message.
    pub fn pass(&mut self, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Query(Query { group: Some(group), .. }) => _ = self.reported.remove(group),
            Message::Query(_) => self.reported.clear(),
            Message::Report(records) if self.hides_viewers => {
                records.retain(|record| match record.kind {
                    RecordType::ToInclude | RecordType::Block => {
                        self.reported.remove(&record.group);
                        true
                    }
                    _ => self.reported.insert(record.group),
                });
                records.first()?;
            }
            _ => {}
        }
        Some(message)
    }
}

/// A query in its own version. The product writes only the newest, of which the others are the start.
pub fn query_packet(query: &Query, from: IpAddr) -> Vec<u8> {
    let mut packet = Message::Query(query.clone()).to_packet(from);
    if query.version == Version::V3 {
        return packet;
    }
    let Header { destination, payload_offset, .. } = Header::parse(&packet).unwrap();
    let mut body = packet.split_off(payload_offset);
    body.truncate(if from.is_ipv4() { 8 } else { 24 });
    body[2..4].fill(0);
    let len = payload_offset + body.len();
    let start = if from.is_ipv4() {
        body[1] *= u8::from(query.version != Version::V1);
        packet[2..4].copy_from_slice(&(len as u16).to_be_bytes());
        seal_v4_header(&mut packet);
        Checksum::default()
    } else {
        packet[4..6].copy_from_slice(&((len - V6_HEADER_LEN) as u16).to_be_bytes());
        Checksum::pseudo_header(from, destination, protocol::ICMPV6, body.len())
    };
    let sum = start.bytes(&body).finish();
    body[2..4].copy_from_slice(&sum.to_be_bytes());
    [packet, body].concat()
}
