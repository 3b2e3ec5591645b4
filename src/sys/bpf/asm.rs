//! A small assembler for eBPF (RFC 9669), so that building needs no second compiler.
//!
//! Arithmetic and comparisons are 32 bits wide unless named `wide`: that is all a packet needs,
//! and half the work on a 32-bit router.

use super::{Map, number};

/// One of eBPF's eleven registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Register(u8);

/// A helper's result, and the program's.
pub const R0: Register = Register(0);
/// `R1` to `R5` are a helper's arguments, and lost in the call.
pub const R1: Register = Register(1);
pub const R2: Register = Register(2);
pub(crate) const R3: Register = Register(3);
pub(crate) const R4: Register = Register(4);
pub(crate) const R5: Register = Register(5);
/// `R6` to `R9` survive a call.
pub(crate) const R6: Register = Register(6);
pub(crate) const R7: Register = Register(7);
pub(crate) const R8: Register = Register(8);
pub(crate) const R9: Register = Register(9);
const FRAME_POINTER: Register = Register(10);

/// What a traffic-control program returns.
pub mod verdict {
    /// On to the next program, and then up the network stack.
    pub const NEXT: i32 = -1;
    pub const DROP: i32 = 2;
}

/// The kernel functions that we call; see bpf-helpers(7).
#[derive(Clone, Copy, Debug)]
pub enum Helper {
    MapLookupElem = 1,
    KtimeGetNs = 5,
    SkbStoreBytes = 9,
    TailCall = 12,
    CloneRedirect = 13,
    SkbVlanPush = 18,
    SkbVlanPop = 19,
    Redirect = 23,
    SkbLoadBytes = 26,
    SkbChangeProto = 31,
    SkbChangeType = 32,
    SkbChangeHead = 43,
    SkbAdjustRoom = 50,
    SkLookupUdp = 85,
    SkRelease = 86,
    Jiffies64 = 118,
    KtimeGetCoarseNs = 160,
}

/// Memory at a fixed distance from where a register points.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    base: Register,
    offset: i16,
    len: u16,
}

impl Place {
    pub const fn new(base: Register, offset: usize, len: usize) -> Place {
        Place { base, offset: offset as i16, len: len as u16 }
    }

    /// The top `len` bytes of the stack.
    pub const fn stack(len: usize) -> Place {
        Place { base: FRAME_POINTER, offset: -(len as i16), len: len as u16 }
    }

    /// The `len` bytes that start `offset` bytes in.
    pub const fn part(self, offset: usize, len: usize) -> Place {
        Place { base: self.base, offset: self.offset + offset as i16, len: len as u16 }
    }

    /// Element `index` of an array of `len`-byte elements.
    pub const fn element(self, index: usize, len: usize) -> Place {
        self.part(index * len, len)
    }

    pub const fn size(self) -> usize {
        self.len as usize
    }

    fn size_code(self) -> u8 {
        match self.len {
            1 => 0x10,
            2 => 0x08,
            4 => 0x00,
            8 => 0x18,
            _ => unreachable!("no register is that wide"),
        }
    }
}

/// The second operand of an instruction: a register or a constant.
#[derive(Clone, Copy, Debug)]
pub enum Operand {
    Register(Register),
    Constant(i32),
}

impl From<Register> for Operand {
    fn from(register: Register) -> Operand {
        Operand::Register(register)
    }
}

impl From<i32> for Operand {
    fn from(constant: i32) -> Operand {
        Operand::Constant(constant)
    }
}

impl From<usize> for Operand {
    fn from(constant: usize) -> Operand {
        Operand::Constant(constant as i32)
    }
}

/// An arithmetic operation, with its opcode as the value.
#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Add = 0x00,
    Subtract = 0x10,
    Multiply = 0x20,
    Or = 0x40,
    And = 0x50,
    ShiftLeft = 0x60,
    ShiftRight = 0x70,
    Xor = 0xa0,
    Move = 0xb0,
}

/// The condition of a jump, with its opcode as the value. Comparisons are unsigned.
#[derive(Clone, Copy, Debug)]
pub enum Condition {
    Equal = 0x10,
    Above = 0x20,
    AtLeast = 0x30,
    HasAnyOf = 0x40,
    NotEqual = 0x50,
    Below = 0xa0,
    AtMost = 0xb0,
}

/// The target of a jump, which may be used before it is bound to an instruction.
#[derive(Clone, Copy, Debug)]
pub struct Label(u16);

/// One instruction as the kernel takes it: a `struct bpf_insn`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Instruction {
    opcode: u8,
    registers: u8,
    offset: i16,
    constant: i32,
}

const LOAD_WIDE_CONSTANT: u8 = 0x18;
const LOAD: u8 = 0x61;
const STORE_CONSTANT: u8 = 0x62;
const STORE: u8 = 0x63;
const ALU: u8 = 0x04;
const ALU_WIDE: u8 = 0x07;
const TO_BIG_ENDIAN: u8 = 0xdc;
const JUMP_WIDE: u8 = 0x05;
const JUMP: u8 = 0x06;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;
const FROM_REGISTER: u8 = 0x08;
/// As the source of a wide constant, marks it as a map's descriptor.
const PSEUDO_MAP_FD: Register = Register(1);

/// Collects the instructions of one program, and resolves its jumps at the end.
#[derive(Debug, Default)]
pub struct Assembler {
    code: Vec<Instruction>,
    /// Where each label was bound.
    labels: Vec<usize>,
    jumps: Vec<(usize, Label)>,
}

impl Assembler {
    pub fn label(&mut self) -> Label {
        self.labels.push(0);
        Label(self.labels.len() as u16 - 1)
    }

    /// Makes `label` mean the next instruction.
    pub fn bind(&mut self, label: Label) {
        self.labels[usize::from(label.0)] = self.code.len();
    }

    pub fn set(&mut self, register: Register, value: impl Into<Operand>) {
        self.apply_wide(register, Operation::Move, value);
    }

    pub fn set_address(&mut self, register: Register, place: Place) {
        self.set(register, place.base);
        if place.offset != 0 {
            self.apply_wide(register, Operation::Add, i32::from(place.offset));
        }
    }

    pub fn set_map(&mut self, register: Register, map: &Map) {
        self.emit(LOAD_WIDE_CONSTANT, register, PSEUDO_MAP_FD, 0, number(&map.fd) as i32);
        self.emit(0, R0, R0, 0, 0);
    }

    pub fn apply(&mut self, register: Register, operation: Operation, value: impl Into<Operand>) {
        self.emit_with(ALU | operation as u8, register, value.into());
    }

    pub fn apply_wide(&mut self, to: Register, operation: Operation, value: impl Into<Operand>) {
        self.emit_with(ALU_WIDE | operation as u8, to, value.into());
    }

    pub fn load(&mut self, register: Register, place: Place) {
        self.emit(LOAD | place.size_code(), register, place.base, place.offset, 0);
    }

    /// Loads a number that is stored in network order.
    pub fn load_big_endian(&mut self, register: Register, place: Place) {
        self.load(register, place);
        self.swap_big_endian(register, place.size());
    }

    /// Turns a number of `len` bytes from network order to the machine's, or back.
    pub fn swap_big_endian(&mut self, register: Register, len: usize) {
        if len > 1 {
            self.emit(TO_BIG_ENDIAN, register, R0, 0, 8 * len as i32);
        }
    }

    pub fn store(&mut self, place: Place, value: impl Into<Operand>) {
        let (opcode, source, constant) = match value.into() {
            Operand::Register(source) => (STORE, source, 0),
            Operand::Constant(constant) => (STORE_CONSTANT, R0, constant),
        };
        self.emit(opcode | place.size_code(), place.base, source, place.offset, constant);
    }

    pub fn jump(&mut self, to: Label) {
        self.jumps.push((self.code.len(), to));
        self.emit(JUMP_WIDE, R0, R0, 0, 0);
    }

    pub fn jump_if(&mut self, left: Register, is: Condition, right: impl Into<Operand>, to: Label) {
        self.jumps.push((self.code.len(), to));
        self.emit_with(JUMP | is as u8, left, right.into());
    }

    /// Compares all 64 bits, as a pointer needs.
    pub fn jump_if_wide(
        &mut self,
        left: Register,
        is: Condition,
        right: impl Into<Operand>,
        to: Label,
    ) {
        self.jumps.push((self.code.len(), to));
        self.emit_with(JUMP_WIDE | is as u8, left, right.into());
    }

    pub fn call(&mut self, helper: Helper) {
        self.emit(CALL, R0, R0, 0, helper as i32);
    }

    pub fn exit_with(&mut self, verdict: impl Into<Operand>) {
        self.set(R0, verdict);
        self.emit(EXIT, R0, R0, 0, 0);
    }

    pub fn finish(mut self) -> Vec<Instruction> {
        for (at, Label(label)) in self.jumps {
            self.code[at].offset = self.labels[usize::from(label)] as i16 - at as i16 - 1;
        }
        self.code
    }

    fn emit_with(&mut self, opcode: u8, to: Register, operand: Operand) {
        match operand {
            Operand::Register(source) => self.emit(opcode | FROM_REGISTER, to, source, 0, 0),
            Operand::Constant(constant) => self.emit(opcode, to, R0, 0, constant),
        }
    }

    #[inline(never)]
    fn emit(&mut self, opcode: u8, to: Register, from: Register, offset: i16, constant: i32) {
        // Two C bit fields, which fill a byte from the end that the machine's words start at.
        let registers =
            if cfg!(target_endian = "big") { to.0 << 4 | from.0 } else { from.0 << 4 | to.0 };
        self.code.push(Instruction { opcode, registers, offset, constant });
    }
}
