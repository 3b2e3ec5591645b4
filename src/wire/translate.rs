//! Translation between IPv4 and IPv6: headers (RFC 7915) and embedded addresses (RFC 6052).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::checksum::Checksum;
use super::ip::{self, Fragment, Header, UDP_HEADER_LEN, V4_HEADER_LEN, V6_HEADER_LEN, protocol};
use super::reassembly::extension_headers;
use super::{DropReason, Prefix, addr};

const V6_MIN_MTU: usize = 1280;
const FRAGMENT_HEADER_LEN: usize = 8;
/// The largest IPv4 packet that leaves with DF clear (RFC 7915 §5.1).
const MAX_LEN_WITHOUT_DF: usize = 1260;
const UDP_LITE: u8 = 136;

/// Where the IPv4 address lies under a prefix: right after it, around the reserved octet 8.
fn embedded_octets(prefix: Prefix) -> impl Iterator<Item = usize> {
    (usize::from(prefix.length() / 8)..16).filter(|&index| index != 8)
}

/// The IPv6 address that stands for `address` under an IPv6 prefix (RFC 6052 §2.2).
pub(crate) fn embed(prefix: Prefix, address: Ipv4Addr) -> Ipv6Addr {
    let mut octets = match prefix.address() {
        IpAddr::V6(v6) => v6.octets(),
        IpAddr::V4(_) => [0; 16],
    };
    for (index, octet) in embedded_octets(prefix).zip(address.octets()) {
        octets[index] = octet;
    }
    octets.into()
}

/// The reverse of [`embed`]. No two IPv6 addresses give the same result.
pub(crate) fn extract(prefix: Prefix, address: Ipv6Addr) -> Option<Ipv4Addr> {
    let mut octets = [0; 4];
    for (index, octet) in embedded_octets(prefix).zip(&mut octets) {
        *octet = address.octets()[index];
    }
    Some(octets.into()).filter(|&v4| embed(prefix, v4) == address)
}

/// Rewrites packets into the other family. The hop limit is copied; the forwarder decrements it.
#[derive(Debug)]
pub struct Rewriter {
    /// The smallest MTU of the links that the result is sent on.
    pub mtu: usize,
    next_id: u16,
    out: Vec<u8>,
}

impl Default for Rewriter {
    fn default() -> Rewriter {
        Rewriter { mtu: 1500, next_id: 0, out: Vec::new() }
    }
}

impl Rewriter {
    /// RFC 7915 §4.1, for a whole packet. If DF is clear, the result is fragmented to fit the MTU.
    pub fn to_ipv6(
        &mut self,
        packet: &[u8],
        header: &Header,
        (source, group): (IpAddr, IpAddr),
        emit: &mut dyn FnMut(&mut [u8]),
    ) -> Result<(), DropReason> {
        if header.fragment.is_some() || !crosses_families(header.protocol) {
            return Err(DropReason::Untranslatable);
        }
        check_v4_options(&packet[V4_HEADER_LEN..header.payload_offset])?;
        let payload = header.payload(packet);
        let checksum = match transport_checksum(header, payload)? {
            Some(0) if header.protocol == protocol::UDP => {
                // Optional in IPv4, required in IPv6 (§4.5).
                let len = UDP_HEADER_LEN + header.udp(packet).ok_or(DropReason::Malformed)?.1.len();
                let sum = Checksum::pseudo_header(source, group, protocol::UDP, len);
                Some(never_zero(sum.bytes(&payload[..len]).finish()))
            }
            old => old.map(|old| adjust(old, header, source, group)),
        };

        let mtu = self.mtu.max(V6_MIN_MTU);
        let split = header.may_fragment && V6_HEADER_LEN + payload.len() > mtu;
        let room = if split { (mtu - V6_HEADER_LEN - FRAGMENT_HEADER_LEN) & !7 } else { 0xffff };
        let class = packet[1];
        for offset in (0..payload.len().max(1)).step_by(room) {
            let data = &payload[offset..payload.len().min(offset + room)];
            let (next_header, len) = if split {
                (protocol::FRAGMENT, FRAGMENT_HEADER_LEN + data.len())
            } else {
                (header.protocol, data.len())
            };
            self.out.clear();
            self.out.extend([0x60 | (class >> 4), class << 4, 0, 0]);
            self.out.extend((len as u16).to_be_bytes());
            self.out.extend([next_header, header.hop_limit]);
            addr::write(source, &mut self.out);
            addr::write(group, &mut self.out);
            if split {
                let more = offset + data.len() < payload.len();
                let [high, low] = (offset as u16 | u16::from(more)).to_be_bytes();
                self.out.extend([header.protocol, 0, high, low, 0, 0, packet[4], packet[5]]);
            }
            self.append(data, checksum.filter(|_| offset == 0));
            emit(&mut self.out);
        }
        Ok(())
    }

    /// RFC 7915 §5.1 and §5.1.1. A fragment becomes a fragment.
    pub fn to_ipv4(
        &mut self,
        packet: &[u8],
        header: &Header,
        (source, group): (IpAddr, IpAddr),
        emit: &mut dyn FnMut(&mut [u8]),
    ) -> Result<(), DropReason> {
        let payload = header.payload(packet);
        let len = V4_HEADER_LEN + payload.len();
        let end = len + header.fragment.map_or(0, |fragment| fragment.offset);
        if end > 0xffff
            || !crosses_families(header.protocol)
            || !can_skip_extensions(packet, header)
        {
            return Err(DropReason::Untranslatable);
        }
        let checksum = transport_checksum(header, payload)?
            .filter(|&old| old != 0)
            .map(|old| adjust(old, header, source, group));
        let (id, flags) = match header.fragment {
            Some(Fragment { id, offset, more }) => {
                (id as u16, (u16::from(more) << 13) | (offset / 8) as u16)
            }
            None => {
                self.next_id = self.next_id.wrapping_add(1);
                // §5.1 sets DF so that the sender learns the path MTU. No error is ever returned
                // for IPv4 multicast (RFC 1812 §4.3.2.7), so a packet that we know to be too big
                // is left free to be fragmented rather than lost.
                let dont_fragment = len > MAX_LEN_WITHOUT_DF && len <= self.mtu;
                (self.next_id, u16::from(dont_fragment) << 14)
            }
        };
        self.out.clear();
        self.out.extend([0x45, (packet[0] << 4) | (packet[1] >> 4)]);
        self.out.extend([len as u16, id, flags].map(u16::to_be_bytes).as_flattened());
        self.out.extend([header.hop_limit, header.protocol, 0, 0]);
        addr::write(source, &mut self.out);
        addr::write(group, &mut self.out);
        ip::seal_v4_header(&mut self.out);
        self.append(payload, checksum);
        emit(&mut self.out);
        Ok(())
    }

    fn append(&mut self, data: &[u8], checksum: Option<u16>) {
        let start = self.out.len();
        self.out.extend_from_slice(data);
        if let Some(checksum) = checksum {
            self.out[start + 6..start + 8].copy_from_slice(&checksum.to_be_bytes());
        }
    }
}

/// Control protocols stay on their side, and no IPv4 payload may pose as an IPv6 header. An
/// Authentication Header covers the addresses, so it cannot survive.
fn crosses_families(number: u8) -> bool {
    use protocol::*;
    !matches!(
        number,
        ICMP | IGMP
            | ICMPV6
            | HOP_BY_HOP
            | ROUTING
            | FRAGMENT
            | DESTINATION_OPTIONS
            | AUTHENTICATION
    )
}

/// Options are ignored, except a source route with hops left (RFC 7915 §4.1).
fn check_v4_options(mut options: &[u8]) -> Result<(), DropReason> {
    const SOURCE_ROUTES: [u8; 2] = [131, 137];
    loop {
        let len = match *options {
            [] | [0, ..] => return Ok(()),
            [1, ..] => 1,
            [kind, len, pointer, ..] if SOURCE_ROUTES.contains(&kind) && pointer <= len => {
                return Err(DropReason::Untranslatable);
            }
            [_, len @ 2..=255, ..] => usize::from(len),
            _ => return Err(DropReason::Malformed),
        };
        options = options.get(len..).ok_or(DropReason::Malformed)?;
    }
}

/// Not a route with segments left (RFC 7915 §5.1), nor a header among the fragmented data (§5.1.1).
fn can_skip_extensions(packet: &[u8], header: &Header) -> bool {
    extension_headers(packet, header).all(|(kind, at)| match kind {
        protocol::ROUTING => packet[at + 3] == 0,
        protocol::FRAGMENT => at + FRAGMENT_HEADER_LEN == header.payload_offset,
        _ => kind != protocol::AUTHENTICATION,
    })
}

/// The checksum field, if this packet holds one that covers the addresses.
fn transport_checksum(header: &Header, payload: &[u8]) -> Result<Option<u16>, DropReason> {
    if !matches!(header.protocol, protocol::UDP | UDP_LITE) || !header.starts_datagram() {
        return Ok(None);
    }
    let &[.., high, low] = payload.first_chunk::<UDP_HEADER_LEN>().ok_or(DropReason::Malformed)?;
    Ok(Some(u16::from_be_bytes([high, low])))
}

/// Swaps the addresses in a checksum (RFC 1624), so that damage on the way still shows.
fn adjust(checksum: u16, old: &Header, source: IpAddr, group: IpAddr) -> u16 {
    let minus_old = Checksum::default().address(old.source).address(old.destination).finish();
    let sum = Checksum::default().word(!checksum).word(minus_old).address(source).address(group);
    never_zero(sum.finish())
}

/// Zero means "no checksum" (RFC 768).
fn never_zero(checksum: u16) -> u16 {
    if checksum == 0 { 0xffff } else { checksum }
}

#[cfg(test)]
mod tests;
