//! Stands in for musl's `pthread_setname_np`, which alone would link all of `printf`: 12 KiB.

use std::ffi::{c_char, c_int};

use nix::errno::Errno;

/// Rust's standard library has each thread name itself, so no other thread can be named here.
///
/// # Safety
///
/// `name` must end with a zero byte.
// SAFETY: it has the signature of the C library's function, which a static link then leaves out.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_setname_np(thread: libc::pthread_t, name: *const c_char) -> c_int {
    // SAFETY: it takes no argument and cannot fail.
    if thread != unsafe { libc::pthread_self() } {
        return libc::ENOSYS;
    }
    // SAFETY: the kernel reads `name` up to its zero byte, and 15 bytes at most.
    let result = unsafe { libc::prctl(libc::PR_SET_NAME, name) };
    if result == 0 { 0 } else { Errno::last_raw() }
}
