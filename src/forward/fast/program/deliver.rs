//! Turning a checked packet into a frame, counting it and sending it to each LAN.

use super::headers::*;
use super::*;
use crate::forward::fast::layout::{Counters, ETHERNET_HEADER_LEN, MAX_OUTPUTS, Output};

const BPF_ADJ_ROOM_MAC: i32 = 1;
const BPF_F_RECOMPUTE_CSUM: i32 = 1;
/// See [`Builder::decapsulate`]. No longer than [`NEW_IP`], or than a UDP header.
const OVERCUT: i32 = 8;

/// A copy of the route's outputs. Sending takes long enough for the daemon to replace the route,
/// and for the kernel to use its memory for another.
const OUTPUTS: Place = Place::stack(MAX_OUTPUTS * size_of::<Output>());

impl Builder<'_> {
    pub(super) fn decapsulate(&mut self, outer: Family, inner: Ip) {
        if outer != inner.family {
            // This also resizes the outer header to that of the other family.
            self.call_on_packet(Helper::SkbChangeProto, &[inner.ether_type(), 0], self.failed);
        }
        let cut = (inner.bytes().size() + TUNNEL_LEN) as i32;
        let [finished, done] = [self.code.label(), self.code.label()];
        // A packet from a virtual machine or a container may still ask for its outer checksum to
        // be filled in, which would then land in our Ethernet header. The kernel forgets that
        // request only once the frame starts past the outer UDP header, so cut a little too much.
        if self.link_len > 0 {
            self.when(scratch!(is_checksum_finished), NotEqual, 0, finished);
            self.resize(-cut - OVERCUT);
            self.resize(OVERCUT);
            self.code.jump(done);
        }
        self.code.bind(finished);
        self.resize(-cut);
        self.code.bind(done);
    }

    fn resize(&mut self, change: i32) {
        self.call_on_packet(Helper::SkbAdjustRoom, &[change, BPF_ADJ_ROOM_MAC, 0], self.failed);
    }

    /// Makes room for an Ethernet header if there was none, counts the packet, and goes on to
    /// measure loss and to send it.
    pub(super) fn finish_frame(&mut self, family: Family) {
        // A card may have summed the packet. IPv4's header sums to the same after any change.
        if family == Family::V6 {
            self.write(self.link_len, NEW_IP, BPF_F_RECOMPUTE_CSUM, self.failed);
        }
        if self.link_len == 0 {
            let arguments = [ETHERNET_HEADER_LEN as i32, 0];
            self.call_on_packet(Helper::SkbChangeHead, &arguments, self.failed);
        }
        let counted = self.code.label();
        self.code.load(R1, stream!(first_packet));
        self.code.jump_if_wide(R1, NotEqual, 0, counted);
        self.code.call(Helper::KtimeGetNs);
        self.code.store(stream!(first_packet), R0);
        self.code.bind(counted);

        self.look_up(&self.maps.counters, route!(slot), self.failed);
        self.copy(field!(R0, Counters, last_tick), scratch!(tick), 4);
        self.code.load(R2, scratch!(len));
        self.add(field!(R0, Counters, bytes), R2);
        self.add(field!(R0, Counters, packets), 1);
        self.follow_flow(family);
    }

    /// Every output but the first gets a clone; the first gets the packet itself.
    pub(super) fn replicate(&mut self) {
        self.code.bind(self.send);
        let [several, last] = [self.code.label(), self.code.label()];
        self.when(device(route!(outputs), 1), NotEqual, 0, several);
        self.redirect(route!(outputs));

        self.code.bind(several);
        self.copy(OUTPUTS, route!(outputs), 8);
        for index in 1..MAX_OUTPUTS {
            let sent = self.code.label();
            self.when(device(OUTPUTS, index), Equal, 0, last);
            self.address_frame(OUTPUTS, index);
            self.code.set(R1, PACKET);
            self.code.load(R2, device(OUTPUTS, index));
            self.code.set(R3, 0);
            self.code.call(Helper::CloneRedirect);
            self.code.jump_if(R0, Equal, 0, sent);
            self.add(stream!(send_failures), 1);
            self.code.bind(sent);
        }
        self.code.bind(last);
        self.redirect(OUTPUTS);

        self.code.bind(self.failed);
        self.add(stream!(send_failures), 1);
        self.code.bind(self.drop);
        self.code.exit_with(verdict::DROP);
    }

    /// Ends the program, sending the packet to the first of `outputs`.
    fn redirect(&mut self, outputs: Place) {
        self.address_frame(outputs, 0);
        self.code.load(R1, device(outputs, 0));
        self.code.set(R2, 0);
        self.code.call(Helper::Redirect);
        self.code.exit_with(R0);
    }

    fn address_frame(&mut self, outputs: Place, index: usize) {
        // An output ends with its header, as the first 16 bytes of `start` do.
        let end = outputs.part((index + 1) * size_of::<Output>() - 16, 16);
        self.copy(scratch!(start).part(0, 16), end, 8);
        self.write(0, NEW_START, 0, self.failed);
    }

    pub(super) fn write(&mut self, offset: usize, from: Place, flags: i32, failure: Label) {
        self.code.set_address(R3, from);
        self.code.set(R4, from.size());
        self.code.set(R5, flags);
        self.call_on_packet(Helper::SkbStoreBytes, &[offset as i32], failure);
    }
}

fn device(outputs: Place, index: usize) -> Place {
    outputs.part(index * size_of::<Output>() + std::mem::offset_of!(Output, device), 4)
}
