//! `wire::main_flow::MainFlow` over again, for packets that the daemon never sees.

use super::headers::Tuple;
use super::*;
use crate::forward::fast::layout::ETHERNET_HEADER_LEN;
use crate::sys::bpf::asm::Operation::*;
use crate::wire::ip::UDP_HEADER_LEN;
use crate::wire::main_flow::{MAIN_WEIGHT, TAKEOVER_LEAD};

/// A flow's source and port.
type Flow = [Place; 2];

const MAIN: Flow = [stream!(source), stream!(port)];
const CHALLENGER: Flow = [stream!(challenger_source), stream!(challenger_port)];
const THIS: Flow = [scratch!(source), scratch!(port)];
const LEAD: Place = stream!(lead);

impl Builder<'_> {
    /// Goes on to measure loss in a packet of the main flow, and to [`Builder::challenge`] with any other.
    pub(super) fn follow_flow(&mut self, family: Family) {
        let Tuple { source, port, .. } = Tuple::of(family);
        let offset = Ip::at(ETHERNET_HEADER_LEN, family).end() + UDP_HEADER_LEN;
        let [other, has_lead, lowered, measure] = [(); 4].map(|()| self.code.label());
        self.unless_flow([source, port], MAIN, other);
        self.when(LEAD, NotEqual, 0, has_lead);
        self.code.jump(measure);

        self.code.bind(other);
        self.copy_flow(THIS, [source, port]);
        self.code.store(scratch!(offset), offset);
        self.code.jump(self.challenge);

        self.code.bind(has_lead);
        self.code.jump_if(R1, AtLeast, i32::from(MAIN_WEIGHT), lowered);
        self.code.set(R1, i32::from(MAIN_WEIGHT));
        self.code.bind(lowered);
        self.code.apply(R1, Subtract, i32::from(MAIN_WEIGHT));
        self.code.store(LEAD, R1);
        self.code.bind(measure);
        self.start_measuring(offset);
    }

    pub(super) fn challenge(&mut self) {
        let [counts, challenges, third, adopt] = [(); 4].map(|()| self.code.label());
        self.code.bind(self.challenge);
        self.send_if_rtcp(counts);
        self.code.bind(counts);
        self.when(stream!(main_flows), Equal, 0, adopt);
        self.when(LEAD, Equal, 0, challenges);
        self.unless_flow(THIS, CHALLENGER, third);
        self.code.bind(challenges);
        self.copy_flow(CHALLENGER, THIS);
        self.add(LEAD, 1);
        self.code.jump_if(R1, Below, i32::from(TAKEOVER_LEAD), self.send);

        self.code.bind(adopt);
        self.copy_flow(MAIN, THIS);
        self.add(stream!(main_flows), 1);
        self.code.store(LEAD, 0);
        self.forget_sequences();
        self.code.jump(self.measure_copy);

        // Another CPU may have lowered it meanwhile.
        self.code.bind(third);
        self.when(LEAD, Equal, 0, self.send);
        self.code.apply(R1, Subtract, 1);
        self.code.store(LEAD, R1);
        self.code.jump(self.send);
    }

    /// `wire::loss::is_rtcp`.
    fn send_if_rtcp(&mut self, otherwise: Label) {
        let header = scratch!(sample).part(0, 4);
        self.code.load(R2, scratch!(offset));
        self.read(header, R2, otherwise);
        self.when(header.part(0, 1), Below, 0x80, otherwise);
        self.code.jump_if(R1, AtLeast, 0xc0, otherwise);
        self.when(header.part(1, 1), Below, 192, otherwise);
        self.code.jump_if(R1, Above, 223, otherwise);
        // Where in the frame it says that it ends.
        self.code.load_big_endian(R2, header.part(2, 2));
        self.code.apply(R2, Add, 1);
        self.code.apply(R2, Multiply, 4);
        self.code.load(R1, scratch!(offset));
        self.code.apply(R2, Add, R1);
        self.code.apply(R2, Subtract, ETHERNET_HEADER_LEN);
        self.when(scratch!(len), AtLeast, R2, self.send);
    }

    fn unless_flow(&mut self, [source, port]: Flow, other: Flow, to: Label) {
        self.unless_same(source, other[0], 4, to);
        self.unless_same(port, other[1], 2, to);
    }

    fn copy_flow(&mut self, to: Flow, [source, port]: Flow) {
        self.copy(to[0], source, 4);
        self.copy(to[1], port, 2);
    }
}
