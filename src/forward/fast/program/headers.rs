//! Where the fields of the headers are: in the frame, and in what the program keeps of them.

use super::FRAME;
use crate::forward::fast::layout::{ETHERNET_HEADER_LEN, ether_type};
use crate::sys::bpf::asm::Place;
use crate::wire::Family;
use crate::wire::ip::{UDP_HEADER_LEN, V4_HEADER_LEN, V6_HEADER_LEN};

/// The UDP header and the two bytes of an AMT Multicast Data message (RFC 7450 §5.1.6).
pub(super) const TUNNEL_LEN: usize = UDP_HEADER_LEN + 2;
pub(super) const MULTICAST_DATA: i32 = 6;

pub(super) const V4_MORE_FRAGMENTS: i32 = 0x2000;
pub(super) const V4_FRAGMENT_OFFSET: i32 = 0x1fff;
pub(super) const V4_CHECKSUM: usize = 10;

/// What is written over the start of each frame: an Ethernet header, and [`NEW_IP`].
pub(super) const NEW_START: Place = scratch!(start).part(2, ETHERNET_HEADER_LEN + NEW_IP.size());
/// The start of the IP header, with the hop limit and IPv4's checksum.
pub(super) const NEW_IP: Place = scratch!(start).part(2 + ETHERNET_HEADER_LEN, 12);

/// An IP header in the frame, without options or extensions, and a UDP header right after it.
///
/// A tunnel leaves its inner header two bytes out of line, so no load here is wider than that.
#[derive(Clone, Copy)]
pub(super) struct Ip {
    pub family: Family,
    pub offset: usize,
}

impl Ip {
    pub fn at(offset: usize, family: Family) -> Ip {
        Ip { family, offset }
    }

    /// The header of the packet in this one's tunnel.
    pub fn tunnelled(self, family: Family) -> Ip {
        Ip::at(self.end() + TUNNEL_LEN, family)
    }

    pub fn bytes(self) -> Place {
        Place::new(FRAME, self.offset, [V4_HEADER_LEN, V6_HEADER_LEN][self.family.index()])
    }

    pub fn end(self) -> usize {
        self.offset + self.bytes().size()
    }

    pub fn ether_type(self) -> i32 {
        ether_type(self.family).to_be().into()
    }

    pub fn version(self) -> i32 {
        [4, 6][self.family.index()]
    }

    /// The version, with IPv4's header length.
    pub fn first_byte(self) -> Place {
        self.bytes().part(0, 1)
    }

    pub fn length(self) -> Place {
        self.field([2, 4], 2)
    }

    /// The bytes at the start of a packet that [`Ip::length`] leaves out.
    pub fn uncounted(self) -> usize {
        [0, V6_HEADER_LEN][self.family.index()]
    }

    pub fn hop_limit_offset(self) -> usize {
        [8, 7][self.family.index()]
    }

    pub fn protocol(self) -> Place {
        self.field([9, 6], 1)
    }

    pub fn source(self) -> Place {
        self.field([12, 8], self.family.address_len())
    }

    pub fn destination(self) -> Place {
        self.field([16, 24], self.family.address_len())
    }

    pub fn v4_fragment(self) -> Place {
        self.bytes().part(6, 2)
    }

    pub fn udp_ports(self) -> Place {
        Place::new(FRAME, self.end(), 4)
    }

    pub fn udp_length(self) -> Place {
        self.udp_ports().part(4, 2)
    }

    pub fn udp_checksum(self) -> Place {
        self.udp_ports().part(6, 2)
    }

    pub fn amt_type(self) -> Place {
        self.udp_ports().part(UDP_HEADER_LEN, 1)
    }

    fn field(self, offsets: [usize; 2], len: usize) -> Place {
        self.bytes().part(offsets[self.family.index()], len)
    }
}

/// The program's copy of the multicast packet's addresses and ports, in the headers' order. It is a
/// `struct bpf_sock_tuple`, and starts with the key of the packet's (S,G) route.
pub(super) struct Tuple {
    pub all: Place,
    pub source: Place,
    pub group: Place,
    /// The destination's.
    pub port: Place,
}

impl Tuple {
    pub fn of(family: Family) -> Tuple {
        let len = family.address_len();
        let all = scratch!(tuple).part(0, 2 * len + 4);
        let (source, group) = (all.element(0, len), all.element(1, len));
        Tuple { all, source, group, port: all.part(2 * len + 2, 2) }
    }
}
