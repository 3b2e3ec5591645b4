//! Socket options that socket2 lacks, and the buffers that let a burst through.

use std::cell::Cell;
use std::io;
use std::mem::size_of;
use std::os::fd::{AsFd, AsRawFd};

use libc::c_int;

/// Asked of the kernel, which doubles it: room for some 2,000 packets, as after a key frame.
/// Memory is used only while packets wait.
const BUFFER: c_int = 4 << 20;
const SO_MEMINFO: c_int = 55;
const SK_MEMINFO_DROPS: usize = 8;

/// `T` must be the plain C type that the option takes.
pub(super) fn set<T>(socket: &impl AsFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (fd, len) = (socket.as_fd().as_raw_fd(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel only reads, and no more than the size of the value.
    let result = unsafe { libc::setsockopt(fd, level, name, (&raw const *value).cast(), len) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub(super) fn enable(socket: &impl AsFd, level: c_int, name: c_int) -> io::Result<()> {
    set::<c_int>(socket, level, name, &1)
}

/// With CAP_NET_ADMIN this passes the system's limit. Without, it gets what that allows.
pub(super) fn enlarge_buffers(socket: &impl AsFd) -> io::Result<()> {
    for (forced, plain) in
        [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
    {
        set(socket, libc::SOL_SOCKET, forced, &BUFFER)
            .or_else(|_| set(socket, libc::SOL_SOCKET, plain, &BUFFER))?;
    }
    Ok(())
}

/// Follows a socket's count of packets that it had to drop.
#[derive(Debug, Default)]
pub(crate) struct Overflows {
    taken: u32,
    /// The count when the last packet that we read arrived.
    passed: Cell<u32>,
}

impl Overflows {
    /// Has the kernel put the count on each packet.
    pub(super) fn follow(socket: &impl AsFd) -> io::Result<Overflows> {
        enable(socket, libc::SOL_SOCKET, libc::SO_RXQ_OVFL).map(|()| Overflows::default())
    }

    /// Whether the socket dropped packets just before the one that carries `count`.
    pub(super) fn precede(&self, count: u32) -> bool {
        self.passed.replace(count) != count
    }

    /// How many since the last call.
    pub fn take(&mut self, socket: &impl AsFd) -> u64 {
        let mut figures = [0u32; SK_MEMINFO_DROPS + 1];
        let mut len = size_of_val(&figures) as libc::socklen_t;
        let fd = socket.as_fd().as_raw_fd();
        // SAFETY: the kernel writes no more than `len` bytes, which is the size of `figures`.
        let result = unsafe {
            libc::getsockopt(
                fd,
                libc::SOL_SOCKET,
                SO_MEMINFO,
                figures.as_mut_ptr().cast(),
                &mut len,
            )
        };
        let total = if result == 0 { figures[SK_MEMINFO_DROPS] } else { self.taken };
        total.wrapping_sub(std::mem::replace(&mut self.taken, total)).into()
    }
}
