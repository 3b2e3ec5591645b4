//! eBPF: assembling a program, loading it, its maps, and attaching it to a device's ingress.

pub mod asm;
mod attach;
mod map;
mod program;

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use nix::errno::Errno;

pub use attach::Attachment;
pub(crate) use map::{Map, MapKind};
pub use program::Program;

/// `enum bpf_cmd`.
#[derive(Clone, Copy)]
enum Command {
    MapCreate = 0,
    MapLookup = 1,
    MapUpdate = 2,
    MapDelete = 3,
    ProgramLoad = 5,
    MapLookupBatch = 24,
    LinkCreate = 28,
}

/// Calls `bpf(2)`. The kernel takes the fields past the end of `attributes` as zero.
///
/// # Safety
/// `attributes` is the start of `command`'s member of `union bpf_attr`, without padding, and each
/// address in it is valid for all that the kernel reads or writes there.
unsafe fn bpf<T>(command: Command, attributes: &mut T) -> io::Result<libc::c_long> {
    let attributes: *mut T = attributes;
    // SAFETY: `attributes` is valid for its size, and the caller vouches for what it points to.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command as libc::c_int, attributes, size_of::<T>()) };
    Ok(Errno::result(result)?)
}

/// # Safety
/// As for [`bpf`], and `command` is one that returns a new descriptor.
unsafe fn create<T>(command: Command, attributes: &mut T) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the call, and nothing else owns the descriptor yet.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(command, attributes)? as libc::c_int)) }
}

/// An address as `union bpf_attr` holds it: 64 bits wide on every machine.
fn address<T>(pointer: *const T) -> u64 {
    pointer.expose_provenance() as u64
}

fn number(fd: &OwnedFd) -> u32 {
    fd.as_raw_fd() as u32
}

/// What `bpftool` and `tc` list our maps and programs as.
const OBJECT_NAME: [u8; 16] = *b"amtd\0\0\0\0\0\0\0\0\0\0\0\0";
