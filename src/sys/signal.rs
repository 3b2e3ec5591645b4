//! Signals as a descriptor, so that the event loop takes them between two packets.

use std::io;

use nix::sys::signal::SigSet;
pub use nix::sys::signal::Signal;
use nix::sys::signalfd::{SfdFlags, SignalFd};

use super::poll::{Poller, Ready};

pub struct Signals(SignalFd);

impl Signals {
    /// Blocks `signals` in this thread and those that it starts, and watches for them.
    pub fn new(signals: &[Signal], poller: &Poller) -> io::Result<Signals> {
        let set: SigSet = signals.iter().copied().collect();
        set.thread_block()?;
        let fd = SignalFd::with_flags(&set, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
        poller.watch(&fd)?;
        Ok(Signals(fd))
    }

    pub fn take(&self, ready: &Ready) -> Option<Signal> {
        let info = ready.has(&self.0).then(|| self.0.read_signal().ok())???;
        Signal::try_from(info.ssi_signo as i32).ok()
    }
}

/// Whether we were started with `signal` ignored, as `nohup` does. [`Signals`] would take it all the same.
pub fn is_ignored(signal: Signal) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call only writes to it.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal as libc::c_int, std::ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}
