//! IPv4 and IPv6 headers: what a forwarder must know about a packet, and the edits it makes.

use std::net::IpAddr;

use pnet_packet::ipv4::{Ipv4Flags, Ipv4Packet};
use pnet_packet::ipv6::Ipv6Packet;

use super::checksum::Checksum;
use super::{DropReason, Family, addr};

pub const V4_HEADER_LEN: usize = 20;
pub const V6_HEADER_LEN: usize = 40;
pub const UDP_HEADER_LEN: usize = 8;

pub mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IGMP: u8 = 2;
    pub const UDP: u8 = 17;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    pub const AUTHENTICATION: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
}

/// Where [`ttl1_mark`] goes.
pub(crate) const MARKED_BYTE: usize = 1;
const V4_TTL: usize = 8;
const V4_CHECKSUM: std::ops::Range<usize> = 10..12;
const V6_HOP_LIMIT: usize = 7;
const UDP_CHECKSUM: std::ops::Range<usize> = 6..8;

/// The validated headers of one packet. It borrows nothing, so the packet can be edited in place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub hop_limit: u8,
    /// The protocol after all IPv6 extension headers.
    pub protocol: u8,
    /// Where that protocol's bytes start.
    pub payload_offset: usize,
    /// The packet's own length; the buffer may have padding after it.
    pub len: usize,
    pub fragment: Option<Fragment>,
    /// Whether a router may fragment it: IPv4 with DF clear.
    pub may_fragment: bool,
}

/// Which datagram a fragment belongs to, and where in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub id: u32,
    /// In bytes.
    pub offset: usize,
    pub more: bool,
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Header, DropReason> {
        match bytes.first().map(|byte| byte >> 4) {
            Some(4) => Header::parse_v4(bytes),
            Some(6) => Header::parse_v6(bytes).ok_or(DropReason::Malformed),
            _ => Err(DropReason::Malformed),
        }
    }

    fn parse_v4(bytes: &[u8]) -> Result<Header, DropReason> {
        let view = Ipv4Packet::new(bytes).ok_or(DropReason::Malformed)?;
        let header_len = usize::from(view.get_header_length()) * 4;
        let len = usize::from(view.get_total_length());
        if header_len < V4_HEADER_LEN || len < header_len || len > bytes.len() {
            return Err(DropReason::Malformed);
        }
        if Checksum::of(&bytes[..header_len]).finish() != 0 {
            return Err(DropReason::BadChecksum);
        }
        let offset = usize::from(view.get_fragment_offset()) * 8;
        let more = view.get_flags() & Ipv4Flags::MoreFragments != 0;
        if offset + len > usize::from(u16::MAX) {
            return Err(DropReason::Malformed);
        }
        let id = view.get_identification().into();
        Ok(Header {
            source: view.get_source().into(),
            destination: view.get_destination().into(),
            hop_limit: view.get_ttl(),
            protocol: view.get_next_level_protocol().0,
            payload_offset: header_len,
            len,
            fragment: (more || offset > 0).then_some(Fragment { id, offset, more }),
            may_fragment: view.get_flags() & Ipv4Flags::DontFragment == 0,
        })
    }

    fn parse_v6(bytes: &[u8]) -> Option<Header> {
        let view = Ipv6Packet::new(bytes)?;
        let bytes = bytes.get(..V6_HEADER_LEN + usize::from(view.get_payload_length()))?;
        let mut header = Header {
            source: view.get_source().into(),
            destination: view.get_destination().into(),
            hop_limit: view.get_hop_limit(),
            protocol: view.get_next_header().0,
            payload_offset: V6_HEADER_LEN,
            len: bytes.len(),
            fragment: None,
            may_fragment: false,
        };
        // Only the first fragment holds the rest of the header chain.
        while header.starts_datagram() {
            let extension = &bytes[header.payload_offset..];
            let len = match header.protocol {
                protocol::HOP_BY_HOP | protocol::ROUTING | protocol::DESTINATION_OPTIONS => {
                    (usize::from(*extension.get(1)?) + 1) * 8
                }
                protocol::AUTHENTICATION => (usize::from(*extension.get(1)?) + 2) * 4,
                protocol::FRAGMENT if header.fragment.is_none() => {
                    let &[_, _, high, low, id @ ..] = extension.first_chunk::<8>()?;
                    header.fragment = Some(Fragment {
                        id: u32::from_be_bytes(id),
                        offset: usize::from(u16::from_be_bytes([high, low]) & !7),
                        more: low & 1 != 0,
                    });
                    8
                }
                protocol::FRAGMENT => return None,
                _ => break,
            };
            header.protocol = extension.get(..len)?[0];
            header.payload_offset += len;
        }
        Some(header)
    }

    pub fn family(&self) -> Family {
        Family::of(self.source)
    }

    /// Whether the payload begins with its protocol's header: a whole packet or a first fragment.
    pub fn starts_datagram(&self) -> bool {
        self.fragment.is_none_or(|fragment| fragment.offset == 0)
    }

    pub fn payload<'a>(&self, packet: &'a [u8]) -> &'a [u8] {
        &packet[self.payload_offset..self.len]
    }

    /// The destination port and the UDP payload, or as much of it as a first fragment holds.
    pub fn udp<'a>(&self, packet: &'a [u8]) -> Option<(u16, &'a [u8])> {
        if self.protocol != protocol::UDP || !self.starts_datagram() {
            return None;
        }
        let (udp, data) = self.payload(packet).split_first_chunk::<UDP_HEADER_LEN>()?;
        let len = usize::from(u16::from_be_bytes([udp[4], udp[5]])).checked_sub(UDP_HEADER_LEN)?;
        let data = if self.fragment.is_some() { data } else { data.get(..len)? };
        Some((u16::from_be_bytes([udp[2], udp[3]]), data))
    }

    /// Whether this is IGMP or MLD (ICMPv6 types 130 to 132 and 143).
    pub fn is_membership(&self, packet: &[u8]) -> bool {
        match self.protocol {
            protocol::IGMP => true,
            // A first fragment too short to show its type could hide one.
            protocol::ICMPV6 if self.starts_datagram() => {
                matches!(self.payload(packet).first(), None | Some(130..=132 | 143))
            }
            _ => false,
        }
    }

    /// Parses a packet and makes every check on multicast data that needs no table.
    pub fn parse_data(packet: &[u8]) -> Result<Header, DropReason> {
        let header = Header::parse(packet)?;
        let whole_udp = header.protocol == protocol::UDP && header.fragment.is_none();
        if !header.destination.is_multicast() {
            Err(DropReason::NotMulticast)
        } else if header.is_membership(packet) {
            Err(DropReason::ControlAsData)
        } else if !addr::is_routable_group(header.destination) {
            Err(DropReason::OutOfScope)
        } else if !addr::is_routable_source(header.source) {
            Err(DropReason::BadSource)
        } else if whole_udp && header.udp(packet).is_none() {
            Err(DropReason::Malformed)
        } else {
            Ok(header)
        }
    }

    /// Whether the packet has [`ttl1_mark`].
    pub fn has_ttl1_mark(&self, packet: &[u8]) -> bool {
        let mark = ttl1_mark(self.family());
        packet[MARKED_BYTE] & mark == mark
    }

    /// [`Header::decrement_hop_limit`] must follow, as that mends the checksum.
    pub fn set_ttl1_mark(&self, packet: &mut [u8]) {
        packet[MARKED_BYTE] |= ttl1_mark(self.family());
    }

    /// Takes one off the hop limit, here and in the packet, but leaves at least 1.
    pub fn decrement_hop_limit(&mut self, packet: &mut [u8]) {
        self.hop_limit = self.hop_limit.max(2) - 1;
        match self.family() {
            Family::V4 => {
                packet[V4_TTL] = self.hop_limit;
                seal_v4_header(&mut packet[..self.payload_offset]);
            }
            Family::V6 => packet[V6_HOP_LIMIT] = self.hop_limit,
        }
    }

    /// Computes the checksum of an unfragmented UDP packet afresh. Other packets stay as they are.
    pub fn seal_udp(&self, packet: &mut [u8]) {
        let (Some((_, data)), None) = (self.udp(packet), self.fragment) else {
            return;
        };
        let len = UDP_HEADER_LEN + data.len();
        let udp = &mut packet[self.payload_offset..][..len];
        udp[UDP_CHECKSUM].fill(0);
        let sum = Checksum::pseudo_header(self.source, self.destination, protocol::UDP, len);
        // Zero means "no checksum", so RFC 768 sends it as all ones.
        let sum = Some(sum.bytes(udp).finish()).filter(|&sum| sum != 0).unwrap_or(0xffff);
        udp[UDP_CHECKSUM].copy_from_slice(&sum.to_be_bytes());
    }
}

/// What says that a router has forwarded a packet without lowering its hop limit: the two lowest bits
/// of the DSCP. Such values are for local use (RFC 2474 §6), and the packet keeps its class.
pub(crate) fn ttl1_mark(family: Family) -> u8 {
    [0x0c, 0xc0][family.index()]
}

/// Writes the checksum of an IPv4 header, options included.
pub fn seal_v4_header(header: &mut [u8]) {
    header[V4_CHECKSUM].fill(0);
    let sum = Checksum::of(header).finish();
    header[V4_CHECKSUM].copy_from_slice(&sum.to_be_bytes());
}

/// Builds a UDP packet with DF set. Both addresses are of one family.
pub fn udp_packet(source: IpAddr, group: IpAddr, port: u16, hop_limit: u8, data: &[u8]) -> Vec<u8> {
    let udp_len = (UDP_HEADER_LEN + data.len()) as u16;
    let mut packet = match Family::of(source) {
        Family::V4 => {
            let [high, low] = (udp_len + V4_HEADER_LEN as u16).to_be_bytes();
            vec![0x45, 0, high, low, 0, 0, 0x40, 0, hop_limit, protocol::UDP, 0, 0]
        }
        Family::V6 => {
            let [high, low] = udp_len.to_be_bytes();
            vec![0x60, 0, 0, 0, high, low, protocol::UDP, hop_limit]
        }
    };
    addr::write(source, &mut packet);
    addr::write(group, &mut packet);
    if source.is_ipv4() {
        seal_v4_header(&mut packet);
    }
    packet.extend([port, port, udp_len, 0].iter().flat_map(|word| word.to_be_bytes()));
    packet.extend_from_slice(data);
    if let Ok(header) = Header::parse(&packet) {
        header.seal_udp(&mut packet);
    }
    packet
}
