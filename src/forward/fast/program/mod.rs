//! The eBPF program, written as the steps that a packet goes through.
//!
//! It takes only a packet that user space would forward unchanged but for its hop limit, and lets
//! every other go on untouched, to be forwarded or counted there. It reads a frame in place if
//! it may and the bytes are in one piece, and otherwise copies them out, which costs more.

/// A field of the record that a register points to.
macro_rules! field {
    ($base:expr, $record:ty, $($name:ident).+) => {{
        const fn len<F>(_: fn(&$record) -> &F) -> usize {
            size_of::<F>()
        }
        let offset = std::mem::offset_of!($record, $($name).+);
        Place::new($base, offset, len(|record| &record.$($name).+))
    }};
}

macro_rules! scratch {
    ($($name:ident).+) => { field!(super::SCRATCH, super::Scratch, $($name).+) };
}

macro_rules! route {
    ($($name:ident).+) => { field!(super::ROUTE, super::Route, $($name).+) };
}

macro_rules! stream {
    ($($name:ident).+) => { field!(super::STREAM, super::Stream, $($name).+) };
}

mod check;
mod deliver;
mod headers;
mod loss;
mod main_flow;
mod recognise;
mod split;
mod transport_stream;

use self::headers::Ip;
pub(super) use self::split::TRIP_BITS;
use super::layout::{Maps, PassReason, Route, Scratch, Stream};
use crate::sys::bpf::Map;
use crate::sys::bpf::asm::Condition::{self, *};
use crate::sys::bpf::asm::*;
use crate::wire::Family;

/// The registers that keep their meaning throughout.
const PACKET: Register = R6;
const SCRATCH: Register = R7;
const ROUTE: Register = R8;
/// The start of the frame, or of a copy of it, until the checks are over. Then it is [`STREAM`].
const FRAME: Register = R9;
const STREAM: Register = R9;

/// The key of a map with one value.
const ZERO: Place = Place::stack(4);
const PACKET_HOST: i32 = 0;

/// Fields of `struct __sk_buff`.
mod skb {
    use super::{PACKET, Place};

    pub const LEN: Place = Place::new(PACKET, 0, 4);
    pub const PACKET_TYPE: Place = Place::new(PACKET, 4, 4);
    pub const MARK: Place = Place::new(PACKET, 8, 4);
    pub const PROTOCOL: Place = Place::new(PACKET, 16, 4);
    pub const VLAN_PRESENT: Place = Place::new(PACKET, 20, 4);
    pub const VLAN_TAG: Place = Place::new(PACKET, 24, 4);
    pub const PRIORITY: Place = Place::new(PACKET, 32, 4);
    pub const DEVICE: Place = Place::new(PACKET, 40, 4);
    pub const DATA: Place = Place::new(PACKET, 76, 4);
    pub const DATA_END: Place = Place::new(PACKET, 80, 4);
    pub const GSO_SIZE: Place = Place::new(PACKET, 176, 4);
}

/// The program for devices whose link header is `link_len` bytes long. It marks the packets
/// that it has split with `mark`, in whose lowest [`TRIP_BITS`] it keeps notes of its own.
pub(super) fn assemble(
    maps: &Maps,
    link_len: usize,
    mark: u32,
    reads_in_place: bool,
) -> Vec<Instruction> {
    let mut code = Assembler::default();
    let mut program = Builder {
        pass: code.label(),
        next: code.label(),
        start_trip: code.label(),
        drop: code.label(),
        challenge: code.label(),
        measure_in_place: code.label(),
        measure_copy: code.label(),
        send: code.label(),
        failed: code.label(),
        passes: PassReason::ALL.map(|_| code.label()),
        code,
        maps,
        link_len,
        mark: mark as i32,
        reads_in_place,
    };
    program.recognise();
    program.send_to_loopback();
    program.challenge();
    program.measure_loss();
    program.replicate();
    program.start_passes();
    program.pass_on();
    program.code.finish()
}

struct Builder<'a> {
    code: Assembler,
    maps: &'a Maps,
    link_len: usize,
    mark: i32,
    /// Some kernels allow that only with CAP_PERFMON.
    reads_in_place: bool,
    /// Leaves the packet to the kernel, and so to user space.
    pass: Label,
    /// The same for a packet that cannot have come to `lo` to be split.
    next: Label,
    start_trip: Label,
    drop: Label,
    /// One for each reason to leave the packet, and the channel's next packets too, to user space.
    passes: [Label; PassReason::ALL.len()],
    /// These take a frame that has been counted. The first three go on to the last.
    challenge: Label,
    measure_in_place: Label,
    measure_copy: Label,
    send: Label,
    /// Counts and drops a packet that the kernel had no memory to rewrite.
    failed: Label,
}

impl Builder<'_> {
    /// All that happens to a multicast packet, native or in a tunnel.
    fn forward(&mut self, tunnel: Option<Ip>, ip: Ip) {
        self.read_multicast_header(ip, tunnel.is_some());
        self.start_trip_if_merged(tunnel.is_none().then_some(ip.family));
        self.find_route(ip.family);
        self.check_input(tunnel);
        self.when(skb::GSO_SIZE, NotEqual, 0, self.pass_for(PassReason::Merged));
        if let Some(outer) = tunnel {
            self.check_tunnel(outer);
        }
        self.check_packet(ip);
        self.find_stream();
        if tunnel.is_none() {
            self.check_for_listener(ip.family);
        }
        self.keep_passing();
        self.remove_tag(self.failed);
        if let Some(outer) = tunnel {
            self.decapsulate(outer.family, ip);
        }
        self.finish_frame(ip.family);
    }

    fn pass_for(&self, why: PassReason) -> Label {
        self.passes[why as usize - 1]
    }

    /// Jumps if a number in the machine's own order meets the condition. Leaves it in `R1`.
    fn when(&mut self, place: Place, is: Condition, value: impl Into<Operand>, to: Label) {
        self.code.load(R1, place);
        self.code.jump_if(R1, is, value, to);
    }

    /// The same for equality or bits of two bytes in network order, which it leaves in that order.
    fn when_field(&mut self, field: Place, is: Condition, value: i32, to: Label) {
        self.when(field, is, i32::from((value as u16).to_be()), to);
    }

    /// Jumps unless `other` starts with the same words of `width` bytes as `place`.
    fn unless_same(&mut self, place: Place, other: Place, width: usize, to: Label) {
        for word in 0..place.size() / width {
            self.code.load(R2, other.element(word, width));
            self.when(place.element(word, width), NotEqual, R2, to);
        }
    }

    /// Jumps with `register` at `offset` in the frame, if `len` bytes are there in one piece.
    fn point_into_frame(&mut self, register: Register, offset: usize, len: usize, to: Label) {
        self.code.load(register, skb::DATA);
        if offset > 0 {
            self.code.apply_wide(register, Operation::Add, offset);
        }
        self.code.set_address(R1, Place::new(register, len, 0));
        self.code.load(R2, skb::DATA_END);
        self.code.jump_if_wide(R1, AtMost, R2, to);
    }

    /// Copies whole words of `width` bytes, and zeroes what is left of `to`.
    fn copy(&mut self, to: Place, from: Place, width: usize) {
        for word in 0..to.size() / width {
            if word < from.size() / width {
                self.code.load(R1, from.element(word, width));
                self.code.store(to.element(word, width), R1);
            } else {
                self.code.store(to.element(word, width), 0);
            }
        }
    }

    fn clear(&mut self, place: Place) {
        self.copy(place, place.part(0, 0), 8);
    }

    fn add(&mut self, place: Place, amount: impl Into<Operand>) {
        self.code.load(R1, place);
        self.code.apply(R1, Operation::Add, amount);
        self.code.store(place, R1);
    }

    /// Leaves a pointer to the map's value in `R0`.
    fn look_up(&mut self, map: &Map, key: Place, missing: Label) {
        self.code.set_map(R1, map);
        self.code.set_address(R2, key);
        self.code.call(Helper::MapLookupElem);
        self.code.jump_if_wide(R0, Equal, 0, missing);
    }

    /// Fills `to` from the packet.
    fn read(&mut self, to: Place, offset: impl Into<Operand>, too_short: Label) {
        self.code.set(R2, offset);
        self.code.set_address(R3, to);
        self.code.set(R4, to.size());
        self.call_on_packet(Helper::SkbLoadBytes, &[], too_short);
    }

    /// Calls a helper that takes the packet first and returns zero on success.
    /// `arguments` fill the registers from `R2` on; any others are set already.
    fn call_on_packet(&mut self, helper: Helper, arguments: &[i32], failure: Label) {
        self.code.set(R1, PACKET);
        for (register, &argument) in [R2, R3, R4].into_iter().zip(arguments) {
            self.code.set(register, argument);
        }
        self.code.call(helper);
        self.code.jump_if(R0, NotEqual, 0, failure);
    }
}
