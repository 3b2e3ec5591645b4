//! `wire::loss::TsMeter` over again. Each PID has one slot that it can take, from any other that
//! was there. So two that share a slot may hide a loss, but never make one up.

use super::*;
use crate::forward::fast::layout::PID_SLOTS;
use crate::sys::bpf::asm::Operation::*;
use crate::wire::loss::{TS_NULL_PID, TS_PACKET_LEN, TS_SYNC};

/// As many as fit an Ethernet frame, and as nearly every sender puts in one. A longer datagram is
/// not measured.
pub(super) const TS_PACKETS: usize = 7;

/// The UDP payload, while it is read in place.
pub(super) const PAYLOAD: Register = R3;
/// The four bytes of a header, as a number.
const HEADER: Register = R4;
/// From here, the first of a stream's `pids` is that header's slot.
const SLOT: Register = R5;

const DAMAGED: i32 = 0x80_0000;
const STARTS_UNIT: i32 = 0x40_0000;
const HAS_ADAPTATION: i32 = 0x20;
const HAS_PAYLOAD: i32 = 0x10;
const COUNTER: i32 = 0x0f;
const NULL_HEADER: i32 = (TS_SYNC as i32) << 24 | (TS_NULL_PID as i32) << 8;

impl Builder<'_> {
    /// For a datagram of any length, whose first header is in the sample. Like the next, it counts
    /// only once the whole payload has turned out to be transport packets, and then goes to `send`.
    pub(super) fn observe_copied_headers(&mut self, other: Label) {
        let ([known, whole], sample) = ([(); 2].map(|()| self.code.label()), scratch!(sample));
        self.when(sample.part(0, 1), NotEqual, i32::from(TS_SYNC), other);
        self.when(stream!(sequences.pids_known), NotEqual, 0, known);
        self.clear(stream!(sequences.pids));
        self.code.store(stream!(sequences.pids_known), 1);
        self.code.bind(known);
        self.code.store(scratch!(lost), 0);
        for count in 1..=TS_PACKETS {
            let done = self.code.label();
            self.code.load_big_endian(HEADER, sample.part(0, 4));
            self.observe_header(sample, done, other);
            self.code.bind(done);
            self.code.set(R0, count);
            self.add(scratch!(offset), TS_PACKET_LEN);
            self.code.set(R2, R1);
            self.when(skb::LEN, Equal, R2, whole);
            if count < TS_PACKETS {
                self.read(sample.part(0, 6), R2, other);
            }
        }
        self.code.jump(other);
        self.code.bind(whole);
        self.count_transport_packets(R0);
    }

    /// For [`TS_PACKETS`] at [`PAYLOAD`]. Most continue a run: they have the PID and the next counter
    /// of the one before, and nothing else to say. The run's slot is written only at its end.
    pub(super) fn observe_headers_in_place(&mut self, other: Label) {
        self.code.store(scratch!(lost), 0);
        for index in 0..TS_PACKETS {
            let [skipped, done] = [self.code.label(), self.code.label()];
            let packet = Place::new(PAYLOAD, index * TS_PACKET_LEN, 6);
            self.load_header(packet);
            if index > 0 {
                // In a run, `HEADER` is kept without `HAS_PAYLOAD`, which takes the counter's carry.
                self.code.apply(HEADER, Add, 1);
                self.code.apply(HEADER, And, !HAS_PAYLOAD);
                self.code.apply(R1, Xor, HAS_PAYLOAD);
                self.code.jump_if(R1, Equal, HEADER, done);
                self.code.apply(R1, Xor, HAS_PAYLOAD);
                self.code.apply(HEADER, Subtract, 1);
                self.end_run();
            }
            self.code.apply(HEADER, Move, R1);
            self.observe_header(packet, skipped, other);
            self.code.apply(HEADER, And, !(STARTS_UNIT | HAS_ADAPTATION | HAS_PAYLOAD));
            self.code.jump(done);
            // Only null packets can continue this run, whose slot belongs to no PID.
            self.code.bind(skipped);
            self.code.set(HEADER, NULL_HEADER);
            self.code.set_address(SLOT, Place::new(STREAM, 2 * PID_SLOTS, 0));
            self.code.bind(done);
        }
        self.end_run();
        self.count_transport_packets(TS_PACKETS);
    }

    /// Into `R1`, by halves, as a tunnel leaves it out of line.
    fn load_header(&mut self, packet: Place) {
        let (high, low) = if cfg!(target_endian = "big") { (0, 1) } else { (1, 0) };
        self.code.load(R1, packet.element(high, 2));
        self.code.load(R2, packet.element(low, 2));
        self.code.apply(R1, ShiftLeft, 16);
        self.code.apply(R1, Or, R2);
        self.code.swap_big_endian(R1, 4);
    }

    fn end_run(&mut self) {
        self.code.load(R0, slot());
        self.code.apply(R0, And, !COUNTER);
        self.code.apply(HEADER, And, COUNTER);
        self.code.apply(R0, Or, HEADER);
        self.code.store(slot(), R0);
    }

    fn count_transport_packets(&mut self, count: impl Into<Operand>) {
        self.add(stream!(ts.received), count);
        self.code.load(R2, scratch!(lost));
        self.add(stream!(ts.lost), R2);
        self.code.jump(self.send);
    }

    /// Takes [`HEADER`], which is that of `packet`. Goes on only if it has written [`SLOT`].
    fn observe_header(&mut self, packet: Place, skipped: Label, other: Label) {
        let [continuous, has_payload, remember] = [(); 3].map(|()| self.code.label());
        self.code.apply(R2, Move, HEADER);
        self.code.apply(R2, ShiftRight, 24);
        self.code.jump_if(R2, NotEqual, i32::from(TS_SYNC), other);
        self.code.jump_if(HEADER, HasAnyOf, DAMAGED, skipped);
        self.code.apply(R2, Move, HEADER);
        self.code.apply(R2, ShiftRight, 8);
        self.code.apply(R2, And, 0x1fff);
        self.code.jump_if(R2, Equal, i32::from(TS_NULL_PID), skipped);

        // A slot holds what its position does not say of the PID, plus one, then the counter.
        self.code.apply(R0, Move, R2);
        self.code.apply(R0, ShiftRight, PID_SLOTS.ilog2() as i32);
        self.code.apply(R0, Add, 1);
        self.code.apply(R1, Move, R0);
        self.code.apply(R1, Multiply, 37);
        self.code.apply(R2, Add, R1);
        self.code.apply(R2, And, PID_SLOTS - 1);
        self.code.apply(R2, ShiftLeft, 1);
        self.code.set(SLOT, STREAM);
        self.code.apply_wide(SLOT, Add, R2);
        self.code.apply(R0, ShiftLeft, 4);
        self.code.apply(R1, Move, HEADER);
        self.code.apply(R1, And, COUNTER);
        self.code.apply(R0, Or, R1);
        // This is at most `COUNTER` if the slot is this PID's.
        self.code.load(R2, slot());
        self.code.apply(R2, Xor, R0);

        // The discontinuity indicator, in an adaptation field that is there and not empty.
        self.code.apply(R1, Move, HEADER);
        self.code.apply(R1, And, HAS_ADAPTATION);
        self.code.jump_if(R1, Equal, 0, continuous);
        self.when(packet.part(4, 1), Equal, 0, continuous);
        self.when(packet.part(5, 1), Below, 0x80, continuous);
        self.code.jump_if(R2, AtMost, COUNTER, remember);
        self.code.bind(continuous);
        self.code.jump_if(HEADER, HasAnyOf, HAS_PAYLOAD, has_payload);
        self.code.jump(skipped);

        self.code.bind(has_payload);
        self.code.jump_if(R2, Above, COUNTER, remember);
        self.code.load(R1, slot());
        self.code.apply(R2, Move, HEADER);
        self.code.apply(R2, Subtract, R1);
        self.code.apply(R2, And, COUNTER);
        self.code.jump_if(R2, AtMost, 1, remember);
        self.code.apply(R2, Subtract, 1);
        self.add(scratch!(lost), R2);

        self.code.bind(remember);
        self.code.store(slot(), R0);
    }
}

fn slot() -> Place {
    field!(SLOT, Stream, sequences.pids).element(0, 2)
}
