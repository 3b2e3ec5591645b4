//! Puts fragmented IPv4 and IPv6 packets together again, in bounded memory.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use super::ip::{self, Fragment, Header, V4_HEADER_LEN, V6_HEADER_LEN, protocol};
use super::{DropReason, Drops, Family};
use crate::time::Instant;

/// Unfinished datagrams, of at most 64 KiB each. One more pushes out the oldest.
const MAX_DATAGRAMS: usize = 32;
/// Gaps in one datagram.
const MAX_RANGES: usize = 64;
/// Short, because a fast stream soon reuses IPv4's 16-bit identifications (RFC 4963).
const LIFETIME: Duration = Duration::from_secs(2);

/// Holds fragments until their datagram is whole, or has waited too long.
#[derive(Debug, Default)]
pub struct Reassembler {
    /// Oldest first.
    datagrams: Vec<Datagram>,
}

/// RFC 791 §3.2, RFC 8200 §4.5.
#[derive(Debug, PartialEq)]
struct Key {
    source: IpAddr,
    destination: IpAddr,
    id: u32,
    v4_protocol: Option<u8>,
}

#[derive(Debug)]
struct Datagram {
    key: Key,
    expires: Instant,
    /// The fixed header, and then the data.
    packet: Vec<u8>,
    /// The parts of the data that have arrived: sorted, and merged where they touch.
    filled: Vec<Range<usize>>,
    /// The length of the data, which the last fragment tells.
    len: Option<usize>,
}

impl Reassembler {
    /// Takes a fragment, and returns the whole packet if that was the last one missing. The result
    /// has no IPv4 options and none of the IPv6 extension headers before the Fragment header.
    pub fn push(
        &mut self,
        packet: &[u8],
        header: &Header,
        now: Instant,
        drops: &mut Drops,
    ) -> Option<(Header, Vec<u8>)> {
        let Some(fragment) = header.fragment else {
            return Some((*header, packet[..header.len].to_vec()));
        };
        let expired = self.datagrams.partition_point(|datagram| datagram.expires <= now);
        drops.add(DropReason::ReassemblyFailed, self.datagrams.drain(..expired).len() as u64);

        let index = self.find_or_start(header, fragment.id, now, drops);
        let fits = self.datagrams[index].add(packet, header, fragment).is_some();
        if fits && !self.datagrams[index].is_complete() {
            return None;
        }
        let datagram = self.datagrams.remove(index);
        let whole = if fits { datagram.finish() } else { None };
        if whole.is_none() {
            drops.count(DropReason::ReassemblyFailed);
        }
        whole
    }

    fn find_or_start(
        &mut self,
        header: &Header,
        id: u32,
        now: Instant,
        drops: &mut Drops,
    ) -> usize {
        let key = Key {
            source: header.source,
            destination: header.destination,
            id,
            v4_protocol: header.source.is_ipv4().then_some(header.protocol),
        };
        if let Some(index) = self.datagrams.iter().rposition(|datagram| datagram.key == key) {
            return index;
        }
        if self.datagrams.len() == MAX_DATAGRAMS {
            self.datagrams.remove(0);
            drops.count(DropReason::ReassemblyFailed);
        }
        let expires = now + LIFETIME;
        self.datagrams.push(Datagram { key, expires, packet: vec![], filled: vec![], len: None });
        self.datagrams.len() - 1
    }
}

impl Datagram {
    /// `None` if the fragment contradicts the others, which spoils the datagram (RFC 5722).
    fn add(&mut self, packet: &[u8], header: &Header, fragment: Fragment) -> Option<()> {
        let (header_len, max_len, data_offset) = match header.family() {
            Family::V4 => (V4_HEADER_LEN, 0xffff - V4_HEADER_LEN, header.payload_offset),
            Family::V6 => {
                let (_, at) = extension_headers(packet, header)
                    .find(|&(kind, _)| kind == protocol::FRAGMENT)?;
                (V6_HEADER_LEN, 0xffff, at + 8)
            }
        };
        let data = &packet[data_offset..header.len];
        let range = fragment.offset..fragment.offset + data.len();
        let plausible = if fragment.more {
            data.len().is_multiple_of(8)
        } else {
            *self.len.get_or_insert(range.end) == range.end
        };
        if !plausible || data.is_empty() || range.end > max_len {
            return None;
        }

        let place = header_len + range.start..header_len + range.end;
        let index = self.filled.partition_point(|filled| filled.end <= range.start);
        if let Some(next) = self.filled.get(index).filter(|next| next.start < range.end) {
            let within = next.start <= range.start && range.end <= next.end;
            return (within && self.packet[place] == *data).then_some(());
        }
        if self.packet.len() < place.end {
            self.packet.reserve_exact(place.end - self.packet.len());
            self.packet.resize(place.end, 0);
        }
        self.packet[place].copy_from_slice(data);
        if range.start == 0 {
            self.packet[..header_len].copy_from_slice(&packet[..header_len]);
            if header.family() == Family::V6 {
                self.packet[6] = packet[data_offset - 8];
            }
        }
        self.filled.insert(index, range);
        self.filled.dedup_by(|next, previous| {
            let touches = previous.end == next.start;
            if touches {
                previous.end = next.end;
            }
            touches
        });
        let end = self.filled.last()?.end;
        (self.filled.len() <= MAX_RANGES && self.len.is_none_or(|len| end <= len)).then_some(())
    }

    fn is_complete(&self) -> bool {
        self.len.is_some_and(|len| self.filled.first() == Some(&(0..len)))
    }

    fn finish(self) -> Option<(Header, Vec<u8>)> {
        let (mut packet, len) = (self.packet, self.len?);
        if self.key.source.is_ipv4() {
            packet[0] = 0x45;
            packet[2..4].copy_from_slice(&((V4_HEADER_LEN + len) as u16).to_be_bytes());
            packet[6..8].fill(0);
            ip::seal_v4_header(&mut packet[..V4_HEADER_LEN]);
        } else {
            packet[4..6].copy_from_slice(&(len as u16).to_be_bytes());
        }
        let header = Header::parse(&packet).ok().filter(|header| header.fragment.is_none())?;
        Some((header, packet))
    }
}

/// The type and position of each extension header of a parsed IPv6 packet.
pub(super) fn extension_headers(
    packet: &[u8],
    header: &Header,
) -> impl Iterator<Item = (u8, usize)> {
    let headers = &packet[..header.payload_offset];
    let (mut kind, mut at) = (packet[6], V6_HEADER_LEN);
    std::iter::from_fn(move || {
        let &[next, len] = headers.get(at..)?.first_chunk()?;
        let current = (kind, at);
        at += match kind {
            protocol::FRAGMENT => 8,
            protocol::AUTHENTICATION => (usize::from(len) + 2) * 4,
            _ => (usize::from(len) + 1) * 8,
        };
        kind = next;
        Some(current)
    })
}

#[cfg(test)]
pub(crate) mod tests;
