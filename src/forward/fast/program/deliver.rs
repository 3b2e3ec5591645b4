//! Turning a checked packet into a frame, counting it and sending it to each LAN.

use super::headers::*;
use super::*;
use crate::forward::fast::layout::{Counters, ETHERNET_HEADER_LEN, MAX_OUTPUTS, Output};
use crate::wire::ip::UDP_HEADER_LEN;

const BPF_ADJ_ROOM_MAC: i32 = 1;
const BPF_F_RECOMPUTE_CSUM: i32 = 1;
/// The start of an IP header that holds the hop limit and IPv4's checksum.
const REWRITTEN_LEN: usize = 12;
/// See [`Builder::decapsulate`]. No more than `REWRITTEN_LEN`, and no more than a UDP header.
const OVERCUT: i32 = 8;

/// A copy of the route's outputs. Sending takes long enough for the daemon to replace the route,
/// and for the kernel to use its memory for another.
const OUTPUTS: Place = Place::stack(MAX_OUTPUTS * size_of::<Output>());

impl Builder<'_> {
    pub(super) fn decapsulate(&mut self, outer: Family, inner: Family) {
        let ip = Ip::inner(inner);
        if outer != inner {
            // This also resizes the outer header to that of the other family.
            self.call_on_packet(Helper::SkbChangeProto, &[ip.ether_type(), 0], self.failed);
        }
        // A packet from a virtual machine or a container may still ask for its outer checksum to
        // be filled in, which would then land in our Ethernet header. The kernel forgets that
        // request only once the frame starts past the outer UDP header, so cut a little too much.
        let cut = (ip.bytes.size() + TUNNEL_LEN) as i32;
        let overcut = if self.link_len > 0 { OVERCUT } else { 0 };
        for change in [-cut - overcut, overcut].into_iter().filter(|&change| change != 0) {
            self.call_on_packet(Helper::SkbAdjustRoom, &[change, BPF_ADJ_ROOM_MAC, 0], self.failed);
        }
    }

    /// Decrements the hop limit, and makes room for an Ethernet header if there was none.
    pub(super) fn finish_frame(&mut self, family: Family) {
        let ip = Ip::inner(family);
        self.add(ip.hop_limit(), -1);
        if family == Family::V4 {
            self.code.store(ip.v4_checksum(), 0);
            self.sum_header(ip);
            self.code.apply(R0, Operation::Xor, 0xffff);
            self.code.store(ip.v4_checksum(), R0);
        }
        self.write(
            self.link_len,
            ip.bytes.part(0, REWRITTEN_LEN),
            BPF_F_RECOMPUTE_CSUM,
            self.failed,
        );
        if self.link_len == 0 {
            let arguments = [ETHERNET_HEADER_LEN as i32, 0];
            self.call_on_packet(Helper::SkbChangeHead, &arguments, self.failed);
        }
        self.code.store(scratch!(payload), ETHERNET_HEADER_LEN + ip.bytes.size() + UDP_HEADER_LEN);
        self.code.load_big_endian(R1, ip.udp().destination_port());
        self.code.store(scratch!(flow.port), R1);
        self.copy(scratch!(flow.source), ip.source(), 4);
    }

    pub(super) fn deliver(&mut self) {
        self.code.bind(self.deliver);
        self.count();
        self.measure_loss();
        self.replicate();
        self.code.bind(self.failed);
        self.add(stream!(send_failures), 1);
        self.code.bind(self.drop);
        self.code.exit_with(verdict::DROP);
    }

    fn count(&mut self) {
        let counted = self.code.label();
        self.code.load(R1, stream!(first_packet));
        self.code.jump_if_wide(R1, NotEqual, 0, counted);
        self.copy(stream!(flow), scratch!(flow), 4);
        self.code.call(Helper::KtimeGetNs);
        self.code.store(stream!(first_packet), R0);
        self.code.bind(counted);

        self.look_up(&self.maps.counters, route!(slot), self.failed);
        self.copy(field!(R0, Counters, last_tick), scratch!(tick), 4);
        self.code.load(R2, scratch!(len));
        self.add(field!(R0, Counters, bytes), R2);
        self.add(field!(R0, Counters, packets), 1);
    }

    /// Every output but the first gets a clone; the first gets the packet itself.
    fn replicate(&mut self) {
        let last = self.code.label();
        let (device, _) = output(route!(outputs), 1);
        let several = self.code.label();
        self.when(device, NotEqual, 0, several);
        self.redirect(route!(outputs));

        self.code.bind(several);
        self.copy(OUTPUTS, route!(outputs), 8);
        for index in 1..MAX_OUTPUTS {
            let (device, header) = output(OUTPUTS, index);
            let sent = self.code.label();
            self.when(device, Equal, 0, last);
            self.write(0, header, 0, self.failed);
            self.code.set(R1, PACKET);
            self.code.load(R2, device);
            self.code.set(R3, 0);
            self.code.call(Helper::CloneRedirect);
            self.code.jump_if(R0, Equal, 0, sent);
            self.add(stream!(send_failures), 1);
            self.code.bind(sent);
        }
        self.code.bind(last);
        self.redirect(OUTPUTS);
    }

    /// Ends the program, sending the packet to the first of `outputs`.
    fn redirect(&mut self, outputs: Place) {
        let (device, header) = output(outputs, 0);
        self.write(0, header, 0, self.failed);
        self.code.load(R1, device);
        self.code.set(R2, 0);
        self.code.call(Helper::Redirect);
        self.code.exit_with(R0);
    }

    pub(super) fn write(&mut self, offset: usize, from: Place, flags: i32, failure: Label) {
        self.code.set_address(R3, from);
        self.code.set(R4, from.size());
        self.code.set(R5, flags);
        self.call_on_packet(Helper::SkbStoreBytes, &[offset as i32], failure);
    }
}

/// The device and the Ethernet header of one output.
fn output(outputs: Place, index: usize) -> (Place, Place) {
    let output = outputs.element(index, size_of::<Output>());
    let header = output.part(std::mem::offset_of!(Output, header), ETHERNET_HEADER_LEN);
    (output.part(std::mem::offset_of!(Output, device), 4), header)
}
