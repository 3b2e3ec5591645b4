//! A moment in 8 bytes. The standard one takes 16, of which each channel would keep some two dozen,
//! and on a 32-bit router every comparison of two is long code.

use std::num::NonZeroU64;
use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

/// Where the clock's zero is. It leaves centuries of room on both sides.
const ORIGIN: u64 = 1 << 62;

/// A time on the monotonic clock, to the nanosecond. Its arithmetic saturates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(NonZeroU64);

impl Instant {
    pub fn now() -> Instant {
        // Every kernel has this clock.
        let time = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
        Instant::at(ORIGIN) + time
    }

    /// What the clock showed, in nanoseconds. eBPF programs read the same clock.
    pub fn clock(self) -> u64 {
        self.0.get().saturating_sub(ORIGIN)
    }

    pub fn elapsed(self) -> Duration {
        Instant::now() - self
    }

    fn at(nanoseconds: u64) -> Instant {
        Instant(NonZeroU64::new(nanoseconds).unwrap_or(NonZeroU64::MIN))
    }
}

impl Add<Duration> for Instant {
    type Output = Instant;

    #[inline(never)]
    fn add(self, time: Duration) -> Instant {
        Instant(self.0.saturating_add(nanoseconds(time)))
    }
}

impl AddAssign<Duration> for Instant {
    fn add_assign(&mut self, time: Duration) {
        *self = *self + time;
    }
}

impl Sub<Duration> for Instant {
    type Output = Instant;

    fn sub(self, time: Duration) -> Instant {
        Instant::at(self.0.get().saturating_sub(nanoseconds(time)))
    }
}

/// Zero if the other is later.
impl Sub for Instant {
    type Output = Duration;

    #[inline(never)]
    fn sub(self, earlier: Instant) -> Duration {
        let nanoseconds = self.0.get().saturating_sub(earlier.0.get());
        // A 32-bit processor divides 64 bits in software, and most times are short.
        match u32::try_from(nanoseconds) {
            Ok(short) => Duration::new((short / 1_000_000_000).into(), short % 1_000_000_000),
            Err(_) => Duration::from_nanos(nanoseconds),
        }
    }
}

/// Of more than 136 years, about that much.
fn nanoseconds(time: Duration) -> u64 {
    let seconds = u32::try_from(time.as_secs()).unwrap_or(u32::MAX);
    u64::from(seconds) * 1_000_000_000 + u64::from(time.subsec_nanos())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arithmetic_is_exact_and_saturates() {
        let now = Instant::now();
        for time in [0, 1, 999_999_999, u32::MAX.into(), 1 << 32, 1 << 60].map(Duration::from_nanos)
        {
            assert_eq!((now + time - now, now - (now - time)), (time, time));
            assert_eq!(now - (now + time), Duration::ZERO);
        }
        let forever = Duration::MAX;
        assert!(now - forever - forever < now && now < now + forever + forever + forever + forever);
        assert_eq!(size_of::<Option<Instant>>(), 8);
    }
}
