//! Deciding whether a packet that has a route is plain enough to forward here.

use super::headers::*;
use super::*;
use crate::forward::fast::layout::{LOOPBACK, PASS_TICKS, TICK_SHIFT};
use crate::forward::table::Ttl1;
use crate::wire::ip::{MARKED_BYTE, protocol, ttl1_mark};

const BPF_F_CURRENT_NETNS: i32 = -1;
/// For how long it holds that no program listens on a port.
const LISTENER_TICKS: i32 = 32;

impl Builder<'_> {
    /// What the kernel would check before the daemon's socket saw it, but for the UDP checksum.
    pub(super) fn check_tunnel(&mut self, outer: Ip) {
        self.check_udp_packet(outer, TUNNEL_LEN + outer.bytes().size());
        // A checksum that is left to a network card holds the sum of the pseudo-header so far.
        self.code.load(R0, route!(input.pseudo_header));
        self.code.load(R1, outer.udp_length());
        self.code.apply(R0, Operation::Add, R1);
        self.carry();
        self.code.load(R1, outer.udp_checksum());
        self.code.apply(R0, Operation::Xor, R1);
        self.code.store(scratch!(is_checksum_finished), R0);
    }

    /// The rest of `Header::parse_data`, and the checks of forwarding.
    pub(super) fn check_packet(&mut self, ip: Ip) {
        self.check_udp_packet(ip, 0);
        self.lower_hop_limit(ip);
        self.code.load(R2, route!(mtu));
        self.when(scratch!(len), Above, R2, self.pass_for(PassReason::TooBig));
    }

    /// Changes only [`NEW_IP`]. A hop limit of 1 stays, if the route takes such packets.
    fn lower_hop_limit(&mut self, ip: Ip) {
        let [last_hop, changed] = [self.code.label(), self.code.label()];
        let hop_limit = NEW_IP.part(ip.hop_limit_offset(), 1);
        self.copy(NEW_IP, ip.bytes(), 2);
        self.when(hop_limit, AtMost, 1, last_hop);
        self.code.apply(R1, Operation::Subtract, 1);
        self.code.store(hop_limit, R1);
        // `R0` is what IPv4's checksum grows by (RFC 1624).
        self.code.set(R0, 0x100);
        self.code.jump(changed);

        self.code.bind(last_hop);
        self.code.jump_if(R1, Equal, 0, self.pass);
        self.code.set(R0, 0);
        self.when(route!(ttl1), Equal, Ttl1::Drop as i32, self.pass);
        self.code.jump_if(R1, Equal, Ttl1::Forward as i32, changed);
        let (marked, mark) = (NEW_IP.part(MARKED_BYTE, 1), i32::from(ttl1_mark(ip.family)));
        self.code.load(R2, marked);
        self.code.apply(R2, Operation::Or, mark);
        self.when(marked, Equal, R2, self.pass);
        self.code.store(marked, R2);
        self.code.set(R0, 0xffff);
        self.code.apply(R0, Operation::Add, R1);
        self.code.apply(R0, Operation::Subtract, R2);

        self.code.bind(changed);
        if ip.family == Family::V4 {
            let (checksum, fits) = (NEW_IP.part(V4_CHECKSUM, 2), self.code.label());
            self.code.load_big_endian(R1, checksum);
            self.code.apply(R1, Operation::Add, R0);
            self.code.jump_if(R1, Below, 0xffff, fits);
            self.code.apply(R1, Operation::Subtract, 0xffff);
            self.code.bind(fits);
            self.code.swap_big_endian(R1, 2);
            self.code.store(checksum, R1);
        }
    }

    /// Requires a whole UDP packet with a bare header, `extra` bytes longer than the multicast one.
    fn check_udp_packet(&mut self, ip: Ip, extra: usize) {
        let [fragments, unusual] =
            [PassReason::Fragments, PassReason::Unusual].map(|why| self.pass_for(why));
        let is_bare = self.code.label();
        self.code.load(R1, ip.first_byte());
        if ip.family == Family::V4 {
            self.code.jump_if(R1, Equal, 0x45, is_bare);
        }
        self.code.apply(R1, Operation::ShiftRight, 4);
        self.code.jump_if(R1, NotEqual, ip.version(), self.pass);
        if ip.family == Family::V4 {
            self.code.jump(unusual);
            self.code.bind(is_bare);
            self.check_header_sum(ip);
            let fragment = V4_MORE_FRAGMENTS | V4_FRAGMENT_OFFSET;
            self.when_field(ip.v4_fragment(), HasAnyOf, fragment, fragments);
        } else {
            self.when(ip.protocol(), Equal, i32::from(protocol::FRAGMENT), fragments);
        }
        self.when(ip.protocol(), NotEqual, i32::from(protocol::UDP), unusual);
        self.code.load(R2, scratch!(len));
        let mut change = extra as i32 - ip.uncounted() as i32;
        for length in [ip.length(), ip.udp_length()] {
            self.code.apply(R2, Operation::Add, change);
            self.code.load_big_endian(R1, length);
            self.code.jump_if(R1, NotEqual, R2, unusual);
            change = ip.uncounted() as i32 - ip.bytes().size() as i32;
        }
    }

    /// RFC 1071.
    fn check_header_sum(&mut self, ip: Ip) {
        self.code.load(R0, ip.bytes().element(0, 2));
        for word in 1..ip.bytes().size() / 2 {
            self.code.load(R1, ip.bytes().element(word, 2));
            self.code.apply(R0, Operation::Add, R1);
        }
        self.carry();
        self.code.jump_if(R0, NotEqual, 0xffff, self.pass);
    }

    /// Adds the high half of `R0` to the low one.
    fn carry(&mut self) {
        self.code.apply(R1, Operation::Move, R0);
        self.code.apply(R1, Operation::ShiftRight, 16);
        self.code.apply(R0, Operation::And, 0xffff);
        self.code.apply(R0, Operation::Add, R1);
    }

    /// Sets [`STREAM`], after which [`FRAME`] is gone, and reads the clock.
    pub(super) fn find_stream(&mut self) {
        let [later, found, known] = [(); 3].map(|()| self.code.label());
        self.look_up(&self.maps.first_streams, route!(slot), later);
        self.code.jump(found);
        self.code.bind(later);
        self.look_up(&self.maps.streams, route!(slot), self.pass);
        self.code.bind(found);
        self.code.set(STREAM, R0);

        // The clock moves only with the kernel's timer, which is cheaper to read.
        self.code.call(Helper::Jiffies64);
        self.when(scratch!(jiffies), Equal, R0, known);
        self.code.store(scratch!(jiffies), R0);
        self.code.call(Helper::KtimeGetCoarseNs);
        self.code.apply_wide(R0, Operation::ShiftRight, TICK_SHIFT);
        self.code.store(scratch!(tick), R0);
        self.code.bind(known);
    }

    /// Taking a native packet would take it from udpxy and the like, running beside us.
    pub(super) fn check_for_listener(&mut self, family: Family) {
        let [arrived, look, nobody] = [(); 3].map(|()| self.code.label());
        let (port, listener) = (Tuple::of(family).port, self.pass_for(PassReason::Listener));
        self.when(skb::DEVICE, NotEqual, LOOPBACK as i32, arrived);
        self.when(scratch!(has_listener), NotEqual, 0, listener);
        self.code.jump(nobody);
        self.code.bind(arrived);
        self.unless_same(port, stream!(looked_port), 2, look);
        self.unless_older(stream!(looked_tick), LISTENER_TICKS, nobody);
        self.code.bind(look);
        self.copy(stream!(looked_port), port, 2);
        self.copy(stream!(looked_tick), scratch!(tick), 4);
        self.unless_listener(family, nobody);
        self.code.jump(listener);
        self.code.bind(nobody);
    }

    /// A socket that is bound to a device is found only while the packet is on that device.
    pub(super) fn unless_listener(&mut self, family: Family, nobody: Label) {
        let tuple = Tuple::of(family).all;
        self.code.set(R1, PACKET);
        self.code.set_address(R2, tuple);
        self.code.set(R3, tuple.size());
        self.code.set(R4, BPF_F_CURRENT_NETNS);
        self.code.set(R5, 0);
        self.code.call(Helper::SkLookupUdp);
        self.code.jump_if_wide(R0, Equal, 0, nobody);
        self.code.set(R1, R0);
        self.code.call(Helper::SkRelease);
    }

    /// Passes the packet up while its channel is left to user space.
    pub(super) fn keep_passing(&mut self) {
        let direct = self.code.label();
        self.when(stream!(pass_reason), Equal, 0, direct);
        self.unless_older(stream!(pass_tick), PASS_TICKS as i32, self.pass);
        self.code.store(stream!(pass_reason), 0);
        self.code.bind(direct);
    }

    fn unless_older(&mut self, tick: Place, ticks: i32, to: Label) {
        self.code.load(R2, tick);
        self.code.load(R1, scratch!(tick));
        self.code.apply(R1, Operation::Subtract, R2);
        self.code.jump_if(R1, Below, ticks, to);
    }

    pub(super) fn start_passes(&mut self) {
        let start = self.code.label();
        for why in PassReason::ALL {
            self.code.bind(self.pass_for(why));
            self.code.store(scratch!(pass_reason), why as i32);
            self.code.jump(start);
        }
        self.code.bind(start);
        self.find_stream();
        self.copy(stream!(pass_tick), scratch!(tick), 4);
        self.copy(stream!(pass_reason), scratch!(pass_reason), 4);
        self.forget_sequences();
        self.code.jump(self.pass);
    }
}
