//! Moments, deadlines and rates.

mod instant;

use std::time::Duration;

pub use instant::Instant;

/// How many seconds' worth of events may come at once.
const BURST: Duration = Duration::from_secs(5);

/// Over a shorter time, a bit rate says more about the bursts than about the stream.
pub(crate) const SHORTEST_RATE_PERIOD: Duration = Duration::from_millis(500);

/// The first of some deadlines, of which any may be unset.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// Whether a deadline is set and has come.
pub(crate) fn is_due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|deadline| deadline <= now)
}

/// For a back-off, which must set its own maximum.
pub(crate) fn doubled(time: Duration, times: u32) -> Duration {
    time * (1 << times.min(16))
}

/// Bits per second.
pub(crate) fn bit_rate(bytes: u64, period: Duration) -> u64 {
    bytes.saturating_mul(8000) / (period.as_millis() as u64).max(1)
}

/// A token bucket that is one timestamp (the generic cell rate algorithm).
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

    /// Whether [`RateLimit::allow`] would give a token.
    pub fn would_allow(mut self, per_second: u32, now: Instant) -> bool {
        self.allow(per_second, now)
    }

    pub fn is_full(&self, now: Instant) -> bool {
        self.full_at.is_none_or(|full_at| full_at <= now)
    }
}
