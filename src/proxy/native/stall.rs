//! When each remedy is tried on a native path that does not deliver.

use std::time::Duration;

use crate::time::Instant;

/// The seconds from each step to the next. The last goes on for good.
const GAPS: [u64; 6] = [1, 2, 3, 3, 10, 20];
/// About 4 s after a join. Most providers have started the channel by then.
const FIRST_OLDER_STEP: u32 = 2;
/// Every this many steps: after about 7 s, and then once a minute.
const LEAVE_STEPS: u32 = 3;

/// How far the remedies for one silent path have got.
#[derive(Clone, Copy, Debug)]
pub(in crate::proxy) struct Stall {
    steps: u32,
    next: Instant,
}

impl Stall {
    /// A join is repeated once in any case, so a new path gets a second before the first step.
    pub fn new(joined_at: Instant, now: Instant) -> Stall {
        Stall { steps: 0, next: now.max(joined_at + Duration::from_secs(1)) }
    }

    pub fn is_due(&self, now: Instant) -> bool {
        now >= self.next
    }

    pub(super) fn may_try_older_version(&self) -> bool {
        self.steps >= FIRST_OLDER_STEP
    }

    pub(super) fn leaves_first(&self) -> bool {
        self.steps > 0 && self.steps.is_multiple_of(LEAVE_STEPS)
    }

    pub(super) fn step(&mut self, now: Instant) {
        let gap = Duration::from_secs(GAPS[(self.steps as usize).min(GAPS.len() - 1)]);
        // Looks come about once a second, and must not stretch the schedule.
        self.next = (self.next + gap).max(now + gap / 2);
        self.steps = self.steps.saturating_add(1);
    }
}
