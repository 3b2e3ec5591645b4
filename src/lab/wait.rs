//! Waiting for a condition instead of for a time.

use std::thread;
use std::time::{Duration, Instant};

/// How long anything that should happen may take, on a machine that is busy with other work.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Whether `condition` comes true within `limit`.
pub fn holds_within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        let waited = start.elapsed();
        if waited > limit {
            return false;
        }
        thread::sleep((waited / 4).clamp(Duration::from_millis(2), Duration::from_millis(100)));
    }
    true
}

/// The first value that `probe` yields within `limit`.
pub fn find_within<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let mut found = None;
    holds_within(limit, || {
        found = probe();
        found.is_some()
    });
    found
}

/// The first value that `probe` yields. `what` completes "timed out waiting for".
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(found) = find_within(PATIENCE, probe) else { panic!("timed out waiting for {what}") };
    found
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}
