//! Finding the multicast packet in a frame, and its route. All of the device's traffic runs
//! through the first of these steps, so they let go of it as early as they can.

use super::headers::*;
use super::*;
use crate::forward::fast::layout::{LOOPBACK, MAX_SOURCES, Range};
use crate::wire::ip::{UDP_HEADER_LEN, protocol};

const PACKET_OTHERHOST: i32 = 3;
const VLAN_ID: i32 = 0xfff;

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
        for family in Family::BOTH {
            let [other_family, unicast] = [self.code.label(), self.code.label()];
            let ip = Ip::outer(family);
            self.when(skb::PROTOCOL, NotEqual, ip.ether_type(), other_family);
            self.read(ip.bytes, self.link_len, self.pass);
            self.unless_multicast(ip, unicast);
            self.code.store(scratch!(offset), self.link_len);
            self.forward(None, family);
            self.code.bind(unicast);
            self.recognise_tunnel(ip);
            self.code.bind(other_family);
        }
        self.code.jump(self.pass);
    }

    fn recognise_tunnel(&mut self, outer: Ip) {
        self.when(skb::PACKET_TYPE, NotEqual, PACKET_HOST, self.pass);
        self.find_udp_header(outer);
        self.code.store(scratch!(offset), R2);
        self.read(scratch!(tunnel).part(0, TUNNEL_LEN + 1), R2, self.pass);
        self.when(AMT_TYPE, NotEqual, MULTICAST_DATA, self.pass);
        self.add(scratch!(offset), TUNNEL_LEN);
        let v6 = self.code.label();
        self.when(TUNNELLED_VERSION, AtLeast, 0x60, v6);
        self.forward(Some(outer.family), Family::V4);
        self.code.bind(v6);
        self.forward(Some(outer.family), Family::V6);
    }

    /// Leaves its offset in `R2`. Looks past options and into a first fragment, only to learn
    /// which channel is left to user space.
    fn find_udp_header(&mut self, outer: Ip) {
        let udp = i32::from(protocol::UDP);
        if outer.family == Family::V4 {
            self.when(outer.protocol(), NotEqual, udp, self.pass);
            self.when_field(outer.v4_fragment(), HasAnyOf, V4_FRAGMENT_OFFSET, self.pass);
            self.code.load(R2, outer.first_byte());
            self.code.apply(R2, Operation::And, 0x0f);
            self.code.apply(R2, Operation::ShiftLeft, 2);
            self.code.apply(R2, Operation::Add, self.link_len);
            return;
        }
        let [found, extended] = [self.code.label(), self.code.label()];
        let extension = scratch!(sample).part(0, 4);
        let after_header = self.link_len + outer.bytes.size();
        self.code.set(R2, after_header);
        self.when(outer.protocol(), Equal, udp, found);
        for kind in [protocol::HOP_BY_HOP, protocol::DESTINATION_OPTIONS] {
            self.code.jump_if(R1, Equal, i32::from(kind), extended);
        }
        self.code.jump_if(R1, NotEqual, i32::from(protocol::FRAGMENT), self.pass);
        self.code.bind(extended);
        self.read(extension, after_header, self.pass);
        self.when(extension.part(0, 1), NotEqual, udp, self.pass);
        // A later fragment has data there, which will not match the ports of a route.
        self.code.load(R2, extension.part(1, 1));
        self.code.apply(R2, Operation::ShiftLeft, 3);
        self.code.apply(R2, Operation::Add, after_header + 8);
        self.code.bind(found);
    }

    /// The checks of `Header::parse_data` on the addresses. A link-local group has no route.
    pub(super) fn read_multicast_header(&mut self, family: Family) {
        let ip = Ip::inner(family);
        self.code.load(R2, scratch!(offset));
        self.code.load(R1, skb::LEN);
        self.code.apply(R1, Operation::Subtract, R2);
        self.code.store(scratch!(len), R1);
        self.read(ip.bytes.part(0, ip.bytes.size() + UDP_HEADER_LEN), R2, self.pass);
        self.unless_multicast(ip, self.pass);
        self.check_source(ip);
        if family == Family::V4 {
            // A query goes to the group that it asks about, and is no reason to leave the fast path.
            self.when(ip.protocol(), Equal, i32::from(protocol::IGMP), self.pass);
        }
    }

    fn unless_multicast(&mut self, ip: Ip, to: Label) {
        let (lowest, highest) = [(224, 239), (255, 255)][ip.family.index()];
        self.when(ip.destination().part(0, 1), Below, lowest, to);
        self.code.jump_if(R1, Above, highest, to);
    }

    /// As `addr::is_routable_source`.
    fn check_source(&mut self, ip: Ip) {
        let source = ip.source();
        if ip.family == Family::V4 {
            self.when(source.part(0, 1), Equal, 0, self.pass);
            self.code.jump_if(R1, Equal, 127, self.pass);
            self.code.jump_if(R1, AtLeast, 224, self.pass);
            self.when_field(source.part(0, 2), Equal, 169 << 8 | 254, self.pass);
        } else {
            self.code.load(R1, source.part(0, 8));
            self.code.jump_if_wide(R1, Equal, 0, self.pass);
            self.when_field(source.part(0, 2), AtLeast, 0xff00, self.pass);
            self.code.apply(R1, Operation::And, 0xffc0);
            self.code.jump_if(R1, Equal, 0xfe80, self.pass);
        }
    }

    /// As `Table::lookup`: the (S,G) route if there is one, else the (*,G) route.
    pub(super) fn find_route(&mut self, family: Family) {
        let ip = Ip::inner(family);
        let [any_source, found] = [self.code.label(), self.code.label()];
        self.copy(scratch!(key.source), ip.source(), 4);
        self.copy(scratch!(key.group), ip.destination(), 4);
        self.look_up(&self.maps.routes, scratch!(key), any_source);
        self.code.set(ROUTE, R0);
        self.code.jump(found);

        self.code.bind(any_source);
        self.clear(scratch!(key.source));
        self.look_up(&self.maps.routes, scratch!(key), self.pass);
        self.code.set(ROUTE, R0);
        self.when(route!(source_count), Equal, 0, found);
        for index in 0..MAX_SOURCES {
            let next = self.code.label();
            self.unless_in_range(
                ip.source(),
                route!(sources).element(index, size_of::<Range>()),
                next,
            );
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

    pub(super) fn check_input(&mut self, tunnel: Option<Family>) {
        let address_len = tunnel.map_or(0, Family::address_len);
        self.unless_same(scratch!(device), route!(input.device), self.pass);
        self.when(route!(input.address_len), NotEqual, address_len, self.pass);
        if let Some(outer) = tunnel.map(Ip::outer) {
            self.unless_same(outer.source(), route!(input.relay), self.pass);
            self.unless_same(outer.destination(), route!(input.local), self.pass);
            self.unless_same(TUNNEL_UDP.ports(), route!(input.ports), self.pass);
        }
    }
}
