//! How the scheduler ranks our threads.

/// Makes the calling thread yield to the others when they compete for a core.
pub(crate) fn lower_for_this_thread() {
    // SAFETY: it takes no pointer. On Linux the nice value belongs to the thread, and raising it
    // needs no privilege.
    unsafe { libc::nice(5) };
}
