//! Making one core of this machine behave like a router's, for the benchmark.

use std::io;

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// Confines the calling thread, and all that it starts from now on, to its last core. There it
/// runs ahead of them all, as the kernel's receive path runs ahead of a daemon.
pub fn take_one_core() -> io::Result<()> {
    let this = Pid::from_raw(0);
    let allowed = sched_getaffinity(this)?;
    let mut one = CpuSet::new();
    one.set((0..CpuSet::count()).rfind(|&cpu| allowed.is_set(cpu) == Ok(true)).unwrap_or(0))?;
    sched_setaffinity(this, &one)?;
    let (policy, priority) = (libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK, 1 as libc::c_int);
    // SAFETY: the kernel's `struct sched_param` is one `int`, which outlives the call.
    Errno::result(unsafe { libc::syscall(libc::SYS_sched_setscheduler, 0, policy, &priority) })?;
    Ok(())
}
