//! Loading a traffic-control program.

use std::io;
use std::os::fd::OwnedFd;

use super::asm::Instruction;
use super::{Command, OBJECT_NAME, address, create};

const BPF_PROG_TYPE_SCHED_CLS: u32 = 3;
/// Holds every machine to the rules of MIPS, so that a fault shows wherever the tests run.
const BPF_F_STRICT_ALIGNMENT: u32 = 1;

/// A program that the kernel has verified and loaded, ready to be attached.
#[derive(Debug)]
pub struct Program(pub(super) OwnedFd);

#[repr(C)]
struct Load {
    kind: u32,
    instruction_count: u32,
    instructions: u64,
    license: u64,
    log_level: u32,
    log_size: u32,
    log: u64,
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
}

impl Program {
    pub fn load(code: &[Instruction]) -> io::Result<Program> {
        Program::load_logging(code, &mut [])
    }

    /// The last lines of what the kernel's verifier says about `code`.
    pub fn verifier_log(code: &[Instruction]) -> String {
        let mut log = vec![0; 1 << 20];
        let _ = Program::load_logging(code, &mut log);
        let end = log.iter().position(|&byte| byte == 0).unwrap_or(log.len());
        String::from_utf8_lossy(&log[end.saturating_sub(2000)..end]).into_owned()
    }

    fn load_logging(code: &[Instruction], log: &mut [u8]) -> io::Result<Program> {
        let mut attributes = Load {
            kind: BPF_PROG_TYPE_SCHED_CLS,
            instruction_count: code.len() as u32,
            instructions: address(code.as_ptr()),
            license: address(c"MIT OR Apache-2.0".as_ptr()),
            log_level: (!log.is_empty()).into(),
            log_size: log.len() as u32,
            log: if log.is_empty() { 0 } else { address(log.as_mut_ptr()) },
            kernel_version: 0,
            flags: BPF_F_STRICT_ALIGNMENT,
            name: OBJECT_NAME,
        };
        // SAFETY: `code` and `log` go with their lengths, and the licence is a C string.
        unsafe { create(Command::ProgramLoad, &mut attributes) }.map(Program)
    }
}
