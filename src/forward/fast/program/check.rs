//! Deciding whether a packet that has a route is plain enough to forward here.

use super::headers::*;
use super::*;
use crate::forward::fast::layout::{PASS_TICKS, TICK_SHIFT};
use crate::forward::table::Ttl1;
use crate::wire::ip::{MARKED_BYTE, UDP_HEADER_LEN, protocol, ttl1_mark};

const BPF_F_CURRENT_NETNS: i32 = -1;

impl Builder<'_> {
    pub(super) fn find_stream(&mut self) {
        self.look_up(&self.maps.streams, route!(slot), self.pass);
        self.code.set(STREAM, R0);
        self.code.call(Helper::KtimeGetCoarseNs);
        self.code.apply_wide(R0, Operation::ShiftRight, TICK_SHIFT);
        self.code.store(scratch!(tick), R0);
        self.when(skb::GSO_SIZE, NotEqual, 0, self.pass_for(PassReason::Merged));
    }

    /// What the kernel would check before the daemon's socket saw it, but for the UDP checksum.
    pub(super) fn check_tunnel(&mut self, family: Family) {
        self.check_udp_packet(
            Ip::outer(family),
            TUNNEL_UDP,
            TUNNEL_LEN + Ip::outer(family).bytes.size(),
        );
    }

    /// The rest of `Header::parse_data`, and the checks of forwarding.
    pub(super) fn check_packet(&mut self, family: Family) {
        let ip = Ip::inner(family);
        self.check_udp_packet(ip, ip.udp(), 0);
        self.check_hop_limit(ip);
        self.code.load(R2, route!(mtu));
        self.when(scratch!(len), Above, R2, self.pass_for(PassReason::TooBig));
    }

    /// Lends a packet that the route takes with a hop limit of 1 the hop that it is about to lose.
    fn check_hop_limit(&mut self, ip: Ip) {
        let [lend, enough] = [self.code.label(), self.code.label()];
        self.when(ip.hop_limit(), Above, 1, enough);
        self.code.jump_if(R1, Equal, 0, self.pass);
        self.when(route!(ttl1), Equal, Ttl1::Drop as i32, self.pass);
        self.code.jump_if(R1, Equal, Ttl1::Forward as i32, lend);
        let (marked, mark) = (ip.bytes.part(MARKED_BYTE, 1), i32::from(ttl1_mark(ip.family)));
        self.code.load(R2, marked);
        self.code.apply(R2, Operation::Or, mark);
        self.when(marked, Equal, R2, self.pass);
        self.code.store(marked, R2);
        self.code.bind(lend);
        self.code.store(ip.hop_limit(), 2);
        self.code.bind(enough);
    }

    /// Requires a whole UDP packet with a bare header, `extra` bytes longer than the multicast one.
    fn check_udp_packet(&mut self, ip: Ip, udp: Udp, extra: usize) {
        let [fragments, unusual] =
            [PassReason::Fragments, PassReason::Unusual].map(|why| self.pass_for(why));
        self.code.load(R1, ip.first_byte());
        self.code.apply(R1, Operation::ShiftRight, 4);
        self.code.jump_if(R1, NotEqual, ip.version(), self.pass);
        if ip.family == Family::V4 {
            self.when(ip.first_byte(), NotEqual, 0x45, unusual);
            self.sum_header(ip);
            self.code.jump_if(R0, NotEqual, 0xffff, self.pass);
            let fragment = V4_MORE_FRAGMENTS | V4_FRAGMENT_OFFSET;
            self.when_field(ip.v4_fragment(), HasAnyOf, fragment, fragments);
        } else {
            self.when(ip.protocol(), Equal, i32::from(protocol::FRAGMENT), fragments);
        }
        self.when(ip.protocol(), NotEqual, i32::from(protocol::UDP), unusual);
        for (length, uncounted) in [(ip.length(), ip.uncounted()), (udp.length(), ip.bytes.size())]
        {
            self.code.load(R2, scratch!(len));
            self.code.apply(R2, Operation::Add, extra as i32 - uncounted as i32);
            self.when_field(length, NotEqual, R2, unusual);
        }
    }

    /// Leaves the one's-complement sum of an IPv4 header in `R0` (RFC 1071).
    pub(super) fn sum_header(&mut self, ip: Ip) {
        self.code.set(R0, 0);
        for word in 0..ip.bytes.size() / 2 {
            self.code.load(R1, ip.bytes.element(word, 2));
            self.code.apply(R0, Operation::Add, R1);
        }
        for _carry in 0..2 {
            self.code.set(R1, R0);
            self.code.apply(R1, Operation::ShiftRight, 16);
            self.code.apply(R0, Operation::And, 0xffff);
            self.code.apply(R0, Operation::Add, R1);
        }
    }

    /// Taking a native packet would take it from udpxy and the like, running beside us.
    pub(super) fn check_for_listener(&mut self, family: Family) {
        let nobody = self.code.label();
        // Two addresses and two ports in a row are a `struct bpf_sock_tuple`.
        self.code.set(R1, PACKET);
        self.code.set_address(R2, Ip::inner(family).source());
        self.code.set(R3, 2 * family.address_len() + UDP_HEADER_LEN / 2);
        self.code.set(R4, BPF_F_CURRENT_NETNS);
        self.code.set(R5, 0);
        self.code.call(Helper::SkLookupUdp);
        self.code.jump_if_wide(R0, Equal, 0, nobody);
        self.code.set(R1, R0);
        self.code.call(Helper::SkRelease);
        self.code.jump(self.pass_for(PassReason::Listener));
        self.code.bind(nobody);
    }

    /// Passes the packet up while its channel is left to user space.
    pub(super) fn keep_passing(&mut self) {
        let direct = self.code.label();
        self.when(stream!(pass_reason), Equal, 0, direct);
        self.code.load(R2, stream!(pass_tick));
        self.code.load(R1, scratch!(tick));
        self.code.apply(R1, Operation::Subtract, R2);
        self.code.jump_if(R1, Below, PASS_TICKS as i32, self.pass);
        self.code.store(stream!(pass_reason), 0);
        self.code.bind(direct);
    }

    pub(super) fn start_passes(&mut self) {
        let start = self.code.label();
        for why in PassReason::ALL {
            self.code.bind(self.pass_for(why));
            self.code.set(R2, why as i32);
            self.code.jump(start);
        }
        self.code.bind(start);
        self.copy(stream!(pass_tick), scratch!(tick), 4);
        self.code.store(stream!(pass_reason), R2);
        self.forget_sequences();
        self.code.jump(self.pass);
    }
}
