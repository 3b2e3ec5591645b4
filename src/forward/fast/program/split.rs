//! Having the kernel split merged packets (GRO), which no program can do by itself.
//!
//! A merged packet makes a round trip: it is sent out of `lo`, where the same program gets its
//! parts one by one. It travels with a VLAN tag, because `lo` takes no tagged packet whole. A part
//! that the program does not forward goes back to the device that it came from.
//!
//! On the way it waits in its CPU's backlog, and the packets behind it must not overtake it. So
//! each trip has a number, and single packets take the trip too until the latest has ended.

use super::*;
use crate::forward::fast::layout::{ETHERNET_HEADER_LEN, LOOPBACK};

/// A travelling packet's mark is the daemon's own number, [`MERGED`] and the number of the trip.
pub(in crate::forward::fast) const TRIP_BITS: i32 = 12;
/// The arrival of one part does not end the trip of a merged packet.
const MERGED: i32 = 1 << (TRIP_BITS - 1);
/// Should the program be missing on `lo`, the kernel drops a frame of an unknown VLAN.
const VLAN: i32 = 4094;
/// On the way to `lo`, a packet's priority holds its device, and this if a program here listens for it.
const HAS_LISTENER: i32 = i32::MIN;
const BPF_F_INGRESS: i32 = 1;

impl Builder<'_> {
    /// Takes a packet that is on a trip. It goes on at `parse` if it has come to `lo`.
    pub(super) fn end_trip(&mut self, parse: Label) {
        let untravelled = self.code.label();
        self.code.load(R2, skb::MARK);
        self.code.apply(R2, Operation::Xor, self.mark);
        self.code.jump_if(R2, AtLeast, 1 << TRIP_BITS, untravelled);
        self.code.store(scratch!(trip_ended), R2);
        self.code.set(R2, 0);
        self.code.store(skb::MARK, R2);
        if self.link_len == 0 {
            self.code.jump(self.next);
        } else {
            self.when(skb::DEVICE, NotEqual, LOOPBACK as i32, self.next);
            self.code.load(R1, skb::PRIORITY);
            for (place, bits) in
                [(scratch!(device), !HAS_LISTENER), (scratch!(has_listener), HAS_LISTENER)]
            {
                self.code.apply(R3, Operation::Move, R1);
                self.code.apply(R3, Operation::And, bits);
                self.code.store(place, R3);
            }
            self.code.store(skb::PRIORITY, R2);
            // It is addressed to the other device.
            self.call_on_packet(Helper::SkbChangeType, &[PACKET_HOST], self.pass);
            self.remove_tag(self.pass);
            self.code.jump(parse);
        }
        self.code.bind(untravelled);
    }

    /// For a multicast packet, with or without a route: those of a tunnel's channels merge with
    /// each other.
    pub(super) fn start_trip_if_merged(&mut self, native: Option<Family>) {
        let [wanted, direct] = [self.code.label(), self.code.label()];
        self.when(skb::GSO_SIZE, NotEqual, 0, wanted);
        self.code.load(R2, scratch!(trip_started));
        self.when(scratch!(trip_ended), Equal, R2, direct);
        self.code.bind(wanted);
        self.when(skb::DEVICE, Equal, LOOPBACK as i32, direct);
        self.look_up(&self.maps.splits, ZERO, direct);
        self.when(Place::new(R0, 0, 4), Equal, 0, direct);
        if let Some(family) = native {
            self.unless_listener(family, self.start_trip);
            self.add(scratch!(device), HAS_LISTENER);
        }
        self.code.jump(self.start_trip);
        self.code.bind(direct);
    }

    pub(super) fn send_to_loopback(&mut self) {
        self.code.bind(self.start_trip);
        self.remove_tag(self.next);
        if self.link_len == 0 {
            let ether_type = scratch!(sample).part(0, 2);
            self.code.load(R1, skb::PROTOCOL);
            self.code.store(ether_type, R1);
            let arguments = [ETHERNET_HEADER_LEN as i32, 0];
            self.call_on_packet(Helper::SkbChangeHead, &arguments, self.next);
            self.write(ETHERNET_HEADER_LEN - 2, ether_type, 0, self.drop);
        }
        let tag = [(libc::ETH_P_8021Q as u16).to_be().into(), VLAN];
        self.call_on_packet(Helper::SkbVlanPush, &tag, self.drop);
        self.copy(skb::PRIORITY, scratch!(device), 4);
        self.code.set(R1, LOOPBACK as i32);
        self.travel(0);
    }

    /// Leaves a packet to the kernel, on the device that it has come from.
    pub(super) fn pass_on(&mut self) {
        self.code.bind(self.pass);
        if self.link_len > 0 {
            self.when(skb::DEVICE, NotEqual, LOOPBACK as i32, self.next);
            self.code.load(R1, scratch!(device));
            self.travel(BPF_F_INGRESS);
        }
        self.code.bind(self.next);
        self.code.exit_with(verdict::NEXT);
    }

    /// Ends the program, sending the packet to the device in `R1` on a new trip.
    fn travel(&mut self, flags: i32) {
        let single = self.code.label();
        self.code.load(R2, scratch!(trip_started));
        self.code.apply(R2, Operation::Add, 1);
        self.code.apply(R2, Operation::And, MERGED - 1);
        self.code.store(scratch!(trip_started), R2);
        self.code.load(R3, skb::GSO_SIZE);
        self.code.jump_if(R3, Equal, 0, single);
        self.code.apply(R2, Operation::Or, MERGED);
        self.code.bind(single);
        self.code.apply(R2, Operation::Or, self.mark);
        self.code.store(skb::MARK, R2);
        self.code.set(R2, flags);
        self.code.call(Helper::Redirect);
        self.code.exit_with(R0);
    }

    /// The tag is not in the frame, so this does not write to it.
    pub(super) fn remove_tag(&mut self, failure: Label) {
        let untagged = self.code.label();
        self.when(skb::VLAN_PRESENT, Equal, 0, untagged);
        self.call_on_packet(Helper::SkbVlanPop, &[], failure);
        self.code.bind(untagged);
    }
}
