//! A token bucket that is one timestamp (the generic cell rate algorithm).

use std::time::{Duration, Instant};

/// How many seconds' worth of events may come at once.
const BURST: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default)]
pub struct RateLimit {
    /// When the bucket will be full again.
    full_at: Option<Instant>,
}

impl RateLimit {
    /// Takes a token if there is one.
    pub fn allow(&mut self, per_second: u32, now: Instant) -> bool {
        let start = self.full_at.map_or(now, |full_at| full_at.max(now));
        let full_at = start + Duration::from_secs(1) / per_second.max(1);
        let allowed = full_at <= now + BURST;
        if allowed {
            self.full_at = Some(full_at);
        }
        allowed
    }

    pub fn is_full(&self, now: Instant) -> bool {
        self.full_at.is_none_or(|full_at| full_at <= now)
    }
}
