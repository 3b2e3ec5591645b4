//! `wire::loss::LossMeter` over again, for packets that the daemon never sees.

use super::*;
use crate::forward::fast::layout::PID_SLOTS;
use crate::sys::bpf::asm::Operation::*;
use crate::wire::loss::{
    RTP_HEADER_LEN, RTP_MAX_DROPOUT, RTP_PROBATION, TS_NULL_PID, TS_PACKET_LEN, TS_SYNC,
};

/// As many as fit an Ethernet frame. A longer datagram is not measured.
const TS_PACKETS: usize = 7;
const SAMPLE: Place = scratch!(sample);

/// Registers, from the point where a packet is known to be RTP.
const SEQUENCE: Register = R3;
const SSRC: Register = R4;

impl Builder<'_> {
    pub(super) fn measure_loss(&mut self) {
        let [rtp, not_rtp, neither, done] = [(); 4].map(|()| self.code.label());
        self.unless_same(scratch!(flow), stream!(flow), done);
        self.code.load(R2, scratch!(payload));
        self.read(SAMPLE.part(0, RTP_HEADER_LEN), R2, neither);
        self.when(SAMPLE.part(0, 1), Below, 0x80, not_rtp);
        self.code.jump_if(R1, AtLeast, 0xc0, neither);
        // RTCP (RFC 5761 §4).
        self.when(SAMPLE.part(1, 1), Below, 192, rtp);
        self.code.jump_if(R1, AtMost, 223, neither);

        self.code.bind(rtp);
        self.observe_rtp(done);
        self.code.bind(not_rtp);
        self.observe_transport_stream(neither);
        self.code.jump(done);
        self.code.bind(neither);
        self.code.store(stream!(sequences.pids_known), 0);
        self.code.bind(done);
    }

    pub(super) fn forget_sequences(&mut self) {
        self.code.store(stream!(sequences.rtp_known), 0);
        self.code.store(stream!(sequences.run), 0);
        self.code.store(stream!(sequences.pids_known), 0);
    }

    fn observe_rtp(&mut self, done: Label) {
        let [behind, far, settled, unknown] = [(); 4].map(|()| self.code.label());
        self.code.load_big_endian(SEQUENCE, SAMPLE.part(2, 2));
        self.code.load(SSRC, SAMPLE.part(8, 4));
        self.when(stream!(sequences.rtp_known), Equal, 0, unknown);
        self.when(stream!(sequences.ssrc), NotEqual, SSRC, unknown);
        self.distance(stream!(sequences.highest));
        self.code.jump_if(R2, Equal, 0, settled);
        self.code.jump_if(R2, Above, i32::from(RTP_MAX_DROPOUT), behind);

        // Shift the window of missing packets along, setting a bit for each that was skipped.
        self.code.set(R0, 0);
        self.code.jump_if(R2, AtLeast, 64, far);
        self.code.load(R0, stream!(sequences.missing));
        self.code.apply_wide(R0, Add, 1);
        self.code.apply_wide(R0, ShiftLeft, R2);
        self.code.bind(far);
        self.code.apply_wide(R0, Subtract, 2);
        self.code.store(stream!(sequences.missing), R0);
        self.code.store(stream!(sequences.highest), SEQUENCE);
        self.code.apply(R2, Subtract, 1);
        self.add(stream!(rtp.lost), R2);
        self.add(stream!(rtp.received), 1);
        self.code.jump(settled);

        self.code.bind(behind);
        self.code.set(R5, 1 << 16);
        self.code.apply(R5, Subtract, R2);
        self.code.jump_if(R5, AtLeast, 64, unknown);
        self.code.set(R2, 1);
        self.code.apply_wide(R2, ShiftLeft, R5);
        self.code.load(R0, stream!(sequences.missing));
        self.code.apply_wide(R2, And, R0);
        self.code.jump_if_wide(R2, Equal, 0, settled);
        self.code.apply_wide(R0, Xor, R2);
        self.code.store(stream!(sequences.missing), R0);
        self.add(stream!(rtp.lost), -1);
        self.add(stream!(rtp.received), 1);
        self.code.jump(settled);

        self.code.bind(unknown);
        self.try_out_numbering(done);
        self.code.bind(settled);
        self.code.store(stream!(sequences.run), 0);
        self.code.jump(done);
    }

    /// Goes on to the next instruction only when it has adopted the packet's numbering.
    fn try_out_numbering(&mut self, on_probation: Label) {
        let counted = self.code.label();
        self.code.set(R0, 0);
        self.when(stream!(sequences.candidate_ssrc), NotEqual, SSRC, counted);
        self.distance(stream!(sequences.candidate));
        self.code.jump_if(R2, NotEqual, 1, counted);
        self.code.load(R0, stream!(sequences.run));
        self.code.bind(counted);
        self.code.apply(R0, Add, 1);
        self.code.store(stream!(sequences.run), R0);
        self.code.store(stream!(sequences.candidate_ssrc), SSRC);
        self.code.store(stream!(sequences.candidate), SEQUENCE);
        self.code.jump_if(R0, Below, i32::from(RTP_PROBATION), on_probation);
        self.code.store(stream!(sequences.rtp_known), 1);
        self.code.store(stream!(sequences.ssrc), SSRC);
        self.code.store(stream!(sequences.highest), SEQUENCE);
        self.code.store(stream!(sequences.missing), 0);
        self.add(stream!(rtp.received), R0);
    }

    /// Leaves in `R2` how far the packet is ahead of a sequence number.
    fn distance(&mut self, from: Place) {
        self.code.set(R2, SEQUENCE);
        self.code.load(R1, from);
        self.code.apply(R2, Subtract, R1);
        self.code.apply(R2, And, 0xffff);
    }

    /// Counts only once the whole payload has turned out to be transport packets.
    fn observe_transport_stream(&mut self, other: Label) {
        let [known, whole] = [self.code.label(), self.code.label()];
        self.when(SAMPLE.part(0, 1), NotEqual, i32::from(TS_SYNC), other);
        self.when(stream!(sequences.pids_known), NotEqual, 0, known);
        self.clear(stream!(sequences.pids));
        self.code.store(stream!(sequences.pids_known), 1);
        self.code.bind(known);
        self.code.store(scratch!(lost), 0);
        for count in 1..=TS_PACKETS {
            self.observe_transport_packet();
            self.code.set(R0, count);
            self.add(scratch!(payload), TS_PACKET_LEN);
            self.code.set(R2, R1);
            self.when(skb::LEN, Equal, R2, whole);
            if count < TS_PACKETS {
                self.read(SAMPLE.part(0, 6), R2, other);
                self.when(SAMPLE.part(0, 1), NotEqual, i32::from(TS_SYNC), other);
            }
        }
        self.code.jump(other);
        self.code.bind(whole);
        self.add(stream!(ts.received), R0);
        self.code.load(R2, scratch!(lost));
        self.add(stream!(ts.lost), R2);
    }

    /// Each PID has one slot that it can take, from any other that was there. So two that share
    /// a slot may hide a loss, but never make one up.
    fn observe_transport_packet(&mut self) {
        const TAG: Register = R3;
        const FLAGS: Register = R4;
        const HAS_PAYLOAD: i32 = 0x10;
        let [continuous, has_payload, remember, done] = [(); 4].map(|()| self.code.label());
        self.code.load_big_endian(R2, SAMPLE.part(0, 4));
        self.code.jump_if(R2, HasAnyOf, 0x80_0000, done); // Marked as damaged.
        self.code.set(FLAGS, R2);
        self.code.apply(R2, ShiftRight, 8);
        self.code.apply(R2, And, 0x1fff);
        self.code.jump_if(R2, Equal, i32::from(TS_NULL_PID), done);

        // A slot holds what its position does not say of the PID, plus one, then the counter.
        self.code.set(TAG, R2);
        self.code.apply(TAG, ShiftRight, PID_SLOTS.ilog2() as i32);
        self.code.apply(TAG, Add, 1);
        self.code.set(R1, TAG);
        self.code.apply(R1, Multiply, 37);
        self.code.apply(R2, Add, R1);
        self.code.apply_wide(R2, And, PID_SLOTS - 1);
        self.code.apply_wide(R2, ShiftLeft, 1);
        self.code.set(R5, STREAM);
        self.code.apply_wide(R5, Add, R2);
        let slot = field!(R5, Stream, sequences.pids).element(0, 2);
        self.code.load(R0, slot);
        self.code.set(R2, R0);
        self.code.apply(R2, ShiftRight, 4);

        // The discontinuity indicator, in an adaptation field that is there and not empty.
        self.code.set(R1, FLAGS);
        self.code.apply(R1, And, 0x20);
        self.code.jump_if(R1, Equal, 0, continuous);
        self.when(SAMPLE.part(4, 1), Equal, 0, continuous);
        self.when(SAMPLE.part(5, 1), Below, 0x80, continuous);
        self.code.jump_if(R2, Equal, TAG, remember);
        self.code.bind(continuous);
        self.code.jump_if(FLAGS, HasAnyOf, HAS_PAYLOAD, has_payload);
        self.code.jump(done);

        self.code.bind(has_payload);
        self.code.jump_if(R2, NotEqual, TAG, remember);
        self.code.set(R2, FLAGS);
        self.code.apply(R2, Subtract, R0);
        self.code.apply(R2, And, 0x0f);
        self.code.jump_if(R2, AtMost, 1, remember);
        self.code.apply(R2, Subtract, 1);
        self.add(scratch!(lost), R2);

        self.code.bind(remember);
        self.code.apply(TAG, ShiftLeft, 4);
        self.code.apply(FLAGS, And, 0x0f);
        self.code.apply(TAG, Or, FLAGS);
        self.code.store(slot, TAG);
        self.code.bind(done);
    }
}
