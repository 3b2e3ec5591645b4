//! Making glibc give free memory back, as musl does by itself. It would otherwise keep the
//! megabytes that one status or one file of many channels takes.

/// From now on, each large block is a mapping of its own.
pub(crate) fn map_large_blocks() {
    // SAFETY: this only sets a number, under the allocator's own lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 16 << 10);
        libc::mallopt(libc::M_TOP_PAD, 0);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 10);
    }
}

/// Returns the free pages between the small blocks.
pub(crate) fn trim() {
    // SAFETY: this touches only free memory, under the allocator's own lock.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
