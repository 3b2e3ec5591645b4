//! `wire::loss::LossMeter` over again, for packets that the daemon never sees.

use super::transport_stream::{PAYLOAD, TS_PACKETS};
use super::*;
use crate::sys::bpf::asm::Operation::*;
use crate::wire::loss::{RTP_HEADER_LEN, RTP_MAX_DROPOUT, RTP_PROBATION, TS_PACKET_LEN, TS_SYNC};

const SAMPLE: Place = scratch!(sample);

/// Registers, from the point where a packet is known to be RTP.
const SEQUENCE: Register = R3;
const SSRC: Register = R4;

impl Builder<'_> {
    /// Goes on to one of the two ways of [`Builder::measure_loss`], for a payload at `offset`.
    pub(super) fn start_measuring(&mut self, offset: usize) {
        let (copied, len) = (self.code.label(), TS_PACKETS * TS_PACKET_LEN);
        if self.reads_in_place {
            self.when(skb::LEN, NotEqual, offset + len, copied);
            self.point_into_frame(PAYLOAD, offset, len, self.measure_in_place);
        }
        self.code.bind(copied);
        self.code.store(scratch!(offset), offset);
        self.code.jump(self.measure_copy);
    }

    pub(super) fn measure_loss(&mut self) {
        let ([rtp, not_rtp, neither], done) = ([(); 3].map(|()| self.code.label()), self.send);
        if self.reads_in_place {
            let copied = self.code.label();
            self.code.bind(self.measure_in_place);
            self.when(stream!(sequences.pids_known), Equal, 0, copied);
            self.when(Place::new(PAYLOAD, 0, 1), NotEqual, i32::from(TS_SYNC), copied);
            self.observe_headers_in_place(neither);
            self.code.bind(copied);
            self.code.load(R1, skb::LEN);
            self.code.apply(R1, Subtract, TS_PACKETS * TS_PACKET_LEN);
            self.code.store(scratch!(offset), R1);
        }
        self.code.bind(self.measure_copy);
        self.code.load(R2, scratch!(offset));
        self.read(SAMPLE.part(0, RTP_HEADER_LEN), R2, neither);
        self.when(SAMPLE.part(0, 1), Below, 0x80, not_rtp);
        self.code.jump_if(R1, AtLeast, 0xc0, neither);
        // RTCP (RFC 5761 §4).
        self.when(SAMPLE.part(1, 1), Below, 192, rtp);
        self.code.jump_if(R1, AtMost, 223, neither);

        self.code.bind(rtp);
        self.observe_rtp(done);
        self.code.bind(not_rtp);
        self.observe_copied_headers(neither);
        self.code.bind(neither);
        self.code.store(stream!(sequences.pids_known), 0);
        self.code.jump(done);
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
}
