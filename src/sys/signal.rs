//! Signals as a descriptor, so that the event loop takes them between two packets.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

pub use nix::sys::signal::Signal;
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// Some signals, which wait here to be read instead of interrupting anything.
pub(crate) struct Signals(SignalFd);

impl Signals {
    /// Blocks `signals` in this thread and in those that it starts from now on.
    pub fn new(signals: &[Signal]) -> io::Result<Signals> {
        let set: SigSet = signals.iter().copied().collect();
        set.thread_block()?;
        Ok(Signals(SignalFd::with_flags(&set, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?))
    }

    /// Takes one signal, or fails with [`io::ErrorKind::WouldBlock`].
    pub fn take(&self) -> io::Result<()> {
        self.0.read_signal()?.map(drop).ok_or(io::ErrorKind::WouldBlock.into())
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Runs `spawn` with every signal blocked, so that a thread that it starts never takes one.
pub fn with_all_blocked<T>(spawn: impl FnOnce() -> T) -> io::Result<T> {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    let result = spawn();
    before.thread_set_mask()?;
    Ok(result)
}

/// Whether we were started with `signal` ignored, as `nohup` does. [`Signals`] would take it all the same.
pub(crate) fn is_ignored(signal: Signal) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only writes to it.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as libc::c_int, std::ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}
