//! Where the fields are in the headers that the program has copied.

use crate::forward::fast::layout::ether_type;
use crate::sys::bpf::asm::Place;
use crate::wire::Family;
use crate::wire::ip::{UDP_HEADER_LEN, V4_HEADER_LEN, V6_HEADER_LEN};

/// The UDP header and the two bytes of an AMT Multicast Data message (RFC 7450 §5.1.6).
pub(super) const TUNNEL_LEN: usize = UDP_HEADER_LEN + 2;
pub(super) const MULTICAST_DATA: i32 = 6;
pub(super) const AMT_TYPE: Place = scratch!(tunnel).part(UDP_HEADER_LEN, 1);
pub(super) const TUNNELLED_VERSION: Place = scratch!(tunnel).part(TUNNEL_LEN, 1);
pub(super) const TUNNEL_UDP: Udp = Udp(scratch!(tunnel));

pub(super) const V4_MORE_FRAGMENTS: i32 = 0x2000;
pub(super) const V4_FRAGMENT_OFFSET: i32 = 0x1fff;

/// The fields of an IP header that the program has copied to its scratch memory.
#[derive(Clone, Copy)]
pub(super) struct Ip {
    pub family: Family,
    /// The header, without options or extensions.
    pub bytes: Place,
}

impl Ip {
    pub fn outer(family: Family) -> Ip {
        Ip::at(scratch!(outer), family)
    }

    pub fn inner(family: Family) -> Ip {
        Ip::at(scratch!(inner), family)
    }

    fn at(place: Place, family: Family) -> Ip {
        Ip { family, bytes: place.part(0, [V4_HEADER_LEN, V6_HEADER_LEN][family.index()]) }
    }

    pub fn ether_type(self) -> i32 {
        ether_type(self.family).to_be().into()
    }

    pub fn version(self) -> i32 {
        [4, 6][self.family.index()]
    }

    /// The version, with IPv4's header length.
    pub fn first_byte(self) -> Place {
        self.bytes.part(0, 1)
    }

    pub fn length(self) -> Place {
        self.field([2, 4], 2)
    }

    /// The bytes at the start of a packet that [`Ip::length`] leaves out.
    pub fn uncounted(self) -> usize {
        [0, V6_HEADER_LEN][self.family.index()]
    }

    pub fn hop_limit(self) -> Place {
        self.field([8, 7], 1)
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
        self.bytes.part(6, 2)
    }

    pub fn v4_checksum(self) -> Place {
        self.bytes.part(10, 2)
    }

    /// Only the inner header is copied together with the UDP header.
    pub fn udp(self) -> Udp {
        Udp(self.bytes.part(self.bytes.size(), UDP_HEADER_LEN))
    }

    fn field(self, offsets: [usize; 2], len: usize) -> Place {
        self.bytes.part(offsets[self.family.index()], len)
    }
}

/// The fields of a UDP header that the program has copied to its scratch memory.
#[derive(Clone, Copy)]
pub(crate) struct Udp(Place);

impl Udp {
    pub fn ports(self) -> Place {
        self.0.part(0, 4)
    }

    pub fn destination_port(self) -> Place {
        self.0.part(2, 2)
    }

    pub fn length(self) -> Place {
        self.0.part(4, 2)
    }
}
