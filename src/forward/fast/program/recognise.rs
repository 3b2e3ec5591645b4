//! Finding the multicast packet in a frame, and its route. All of the device's traffic runs
//! through the first of these steps, so they let go of it as early as they can.

use super::headers::*;
use super::*;
use crate::forward::fast::layout::{LOOPBACK, MAX_SOURCES, Range};
use crate::wire::ip::{UDP_HEADER_LEN, V6_HEADER_LEN, protocol};

const PACKET_OTHERHOST: i32 = 3;
const VLAN_ID: i32 = 0xfff;
/// The longest headers that follow the link's.
const HEADERS_LEN: usize = V6_HEADER_LEN + TUNNEL_LEN + V6_HEADER_LEN + UDP_HEADER_LEN;
/// A power of two, for which [`Scratch::headers`] has room after any IP header.
const LONGEST_COPY: usize = 128;

impl Builder<'_> {
    pub(super) fn recognise(&mut self) {
        self.code.set(PACKET, R1);
        self.code.store(ZERO, 0);
        self.look_up(&self.maps.scratch, ZERO, self.next);
        self.code.set(SCRATCH, R0);
        let parse = self.code.label();
        self.end_trip(parse);
        self.when(skb::PACKET_TYPE, Equal, PACKET_OTHERHOST, self.next);
        self.when(skb::DEVICE, Equal, LOOPBACK as i32, self.next);
        self.code.store(scratch!(device), R1);
        // A frame of a VLAN arrives a second time, on that VLAN's device. One whose tag gives only
        // a priority does not.
        self.when(skb::VLAN_PRESENT, Equal, 0, parse);
        self.when(skb::VLAN_TAG, HasAnyOf, VLAN_ID, self.next);
        self.code.bind(parse);
        self.find_headers();
        for family in Family::BOTH {
            let [other_family, unicast] = [self.code.label(), self.code.label()];
            let ip = Ip::at(self.link_len, family);
            self.when(skb::PROTOCOL, NotEqual, ip.ether_type(), other_family);
            self.unless_multicast(ip, unicast);
            self.forward(None, ip);
            self.code.bind(unicast);
            self.recognise_tunnel(ip);
            self.code.bind(other_family);
        }
        self.code.jump(self.pass);
    }

    /// Points [`FRAME`] at the frame, or else at a copy of its start. What the copy has past the end
    /// of a short frame is left over from another, so the length must be checked.
    fn find_headers(&mut self) {
        let (found, len) = (self.code.label(), self.link_len + HEADERS_LEN);
        if self.reads_in_place {
            self.point_into_frame(FRAME, 0, len, found);
        }
        self.code.set(R2, 0);
        self.copy_headers(0, len);
        self.code.bind(found);
    }

    /// Copies up to `len` bytes from offset `R2` of the frame to offset `at` of the copy.
    fn copy_headers(&mut self, at: usize, len: usize) {
        let short = self.code.label();
        self.code.load(R4, skb::LEN);
        self.code.apply(R4, Operation::Subtract, R2);
        self.code.jump_if(R4, Below, len, short);
        self.code.set(R4, len);
        self.code.bind(short);
        // The verifier trusts no comparison that a processor may guess wrongly, but it does a mask.
        self.code.apply(R4, Operation::Subtract, 1);
        self.code.apply(R4, Operation::And, LONGEST_COPY - 1);
        self.code.apply(R4, Operation::Add, 1);
        self.code.set_address(R3, scratch!(headers).part(at, 0));
        self.call_on_packet(Helper::SkbLoadBytes, &[], self.pass);
        self.code.set_address(FRAME, scratch!(headers));
    }

    fn recognise_tunnel(&mut self, outer: Ip) {
        self.find_udp_header(outer);
        self.when(outer.amt_type(), NotEqual, MULTICAST_DATA, self.pass);
        self.when(skb::PACKET_TYPE, NotEqual, PACKET_HOST, self.pass);
        let [v4, v6] = Family::BOTH.map(|family| outer.tunnelled(family));
        let is_v6 = self.code.label();
        self.when(v4.first_byte(), AtLeast, 0x60, is_v6);
        self.forward(Some(outer), v4);
        self.code.bind(is_v6);
        self.forward(Some(outer), v6);
    }

    /// Looks past options and into a first fragment, only to learn which channel is left to user
    /// space. For that, it makes a copy in which the UDP header follows the bare IP header.
    fn find_udp_header(&mut self, outer: Ip) {
        let (udp, found) = (i32::from(protocol::UDP), self.code.label());
        if outer.family == Family::V4 {
            self.when(outer.protocol(), NotEqual, udp, self.pass);
            self.when_field(outer.v4_fragment(), HasAnyOf, V4_FRAGMENT_OFFSET, self.pass);
            self.when(outer.first_byte(), Equal, 0x45, found);
            self.code.apply(R1, Operation::And, 0x0f);
            self.code.apply(R1, Operation::ShiftLeft, 2);
            self.code.apply(R1, Operation::Add, self.link_len);
        } else {
            let (extended, extension) = (self.code.label(), Place::new(FRAME, outer.end(), 2));
            self.when(outer.protocol(), Equal, udp, found);
            for kind in [protocol::HOP_BY_HOP, protocol::DESTINATION_OPTIONS] {
                self.code.jump_if(R1, Equal, i32::from(kind), extended);
            }
            self.code.jump_if(R1, NotEqual, i32::from(protocol::FRAGMENT), self.pass);
            self.code.bind(extended);
            self.when(extension.part(0, 1), NotEqual, udp, self.pass);
            // A later fragment has data there, which will not match the ports of a route.
            self.code.load(R1, extension.part(1, 1));
            self.code.apply(R1, Operation::ShiftLeft, 3);
            self.code.apply(R1, Operation::Add, outer.end() + 8);
        }
        self.code.store(scratch!(offset), R1);
        self.read(scratch!(headers).part(0, outer.end()), 0, self.pass);
        self.code.load(R2, scratch!(offset));
        self.copy_headers(outer.end(), HEADERS_LEN - V6_HEADER_LEN);
        self.code.bind(found);
    }

    /// The checks of `Header::parse_data` on the addresses. A link-local group has no route.
    pub(super) fn read_multicast_header(&mut self, ip: Ip, is_tunnelled: bool) {
        self.when(skb::LEN, Below, ip.end() + UDP_HEADER_LEN, self.pass);
        self.code.apply(R1, Operation::Subtract, ip.offset);
        self.code.store(scratch!(len), R1);
        if is_tunnelled {
            self.unless_multicast(ip, self.pass);
        }
        let Tuple { all, .. } = Tuple::of(ip.family);
        self.copy(all, ip.source().part(0, all.size()), 2);
        self.check_source(ip.family);
        if ip.family == Family::V4 {
            // A query goes to the group that it asks about, and is no reason to leave the fast path.
            self.when(ip.protocol(), Equal, i32::from(protocol::IGMP), self.pass);
        }
    }

    fn unless_multicast(&mut self, ip: Ip, to: Label) {
        let (mask, prefix) = [(0xf0, 0xe0), (0xff, 0xff)][ip.family.index()];
        self.code.load(R1, ip.destination().part(0, 1));
        self.code.apply(R1, Operation::And, mask);
        self.code.jump_if(R1, NotEqual, prefix, to);
    }

    /// As `addr::is_routable_source`.
    fn check_source(&mut self, family: Family) {
        let source = Tuple::of(family).source;
        if family == Family::V4 {
            self.when(source.part(0, 1), Equal, 0, self.pass);
            self.code.jump_if(R1, Equal, 127, self.pass);
            self.code.jump_if(R1, AtLeast, 224, self.pass);
            self.when_field(source.part(0, 2), Equal, 169 << 8 | 254, self.pass);
        } else {
            self.code.load(R1, source.part(0, 8));
            self.code.jump_if_wide(R1, Equal, 0, self.pass);
            self.code.load_big_endian(R1, source.part(0, 2));
            self.code.jump_if(R1, AtLeast, 0xff00, self.pass);
            self.code.apply(R1, Operation::And, 0xffc0);
            self.code.jump_if(R1, Equal, 0xfe80, self.pass);
        }
    }

    /// As `Table::lookup`: the (S,G) route if there is one, else the (*,G) route.
    pub(super) fn find_route(&mut self, family: Family) {
        let (Tuple { all, source, group, .. }, len) = (Tuple::of(family), family.address_len());
        let routes = &self.maps.routes[family.index()];
        let [any_source, found] = [self.code.label(), self.code.label()];
        self.look_up(routes, all, any_source);
        self.code.set(ROUTE, R0);
        self.code.jump(found);

        self.code.bind(any_source);
        let key = scratch!(any_source);
        self.copy(key.part(0, len), key.part(0, 0), 4);
        self.copy(key.part(len, len), group, 4);
        self.look_up(routes, key, self.pass);
        self.code.set(ROUTE, R0);
        self.when(route!(source_count), Equal, 0, found);
        for index in 0..MAX_SOURCES {
            let next = self.code.label();
            self.unless_in_range(source, route!(sources).element(index, size_of::<Range>()), next);
            self.code.jump(found);
            self.code.bind(next);
            self.when(route!(source_count), AtMost, index + 1, self.pass);
        }
        self.code.jump(self.pass);
        self.code.bind(found);
    }

    fn unless_in_range(&mut self, address: Place, range: Place, to: Label) {
        let [first, mask] = [0, 1].map(|index| range.element(index, 16));
        for word in 0..address.size() / 4 {
            self.code.load(R2, address.element(word, 4));
            self.code.load(R1, mask.element(word, 4));
            self.code.apply(R2, Operation::And, R1);
            self.when(first.element(word, 4), NotEqual, R2, to);
        }
    }

    pub(super) fn check_input(&mut self, tunnel: Option<Ip>) {
        let address_len = tunnel.map_or(0, |outer| outer.family.address_len());
        self.unless_same(scratch!(device), route!(input.device), 4, self.pass);
        self.when(route!(input.address_len), NotEqual, address_len, self.pass);
        if let Some(outer) = tunnel {
            self.unless_same(outer.source(), route!(input.relay), 2, self.pass);
            self.unless_same(outer.destination(), route!(input.local), 2, self.pass);
            self.unless_same(outer.udp_ports(), route!(input.ports), 2, self.pass);
        }
    }
}
