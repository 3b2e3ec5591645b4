//! How long a stream may be silent before that means something.
//!
//! The fast path keeps only a count and the time of the last packet, so the rhythm is estimated
//! from a look at those about once a second.

use std::time::{Duration, Instant};

use crate::forward::table::Reading;

/// A shorter gap is only jitter.
pub(super) const PAUSE: Duration = Duration::from_millis(250);
/// How long a stream that never pauses may be silent. It exceeds the time between two looks, by
/// which a pause may be longer than it was seen to be.
const LEAST_PATIENCE: Duration = Duration::from_millis(1200);
/// A stream that has run this long without a pause has none in its rhythm.
const UNBROKEN: Duration = Duration::from_secs(3);
const LONGEST_GAP: Duration = Duration::from_secs(60);
/// A channel that has played counts as stalled after this long without a packet, at the earliest.
const STALL: Duration = Duration::from_secs(3);
/// What has come within this time is a single burst, and may be the first of a slow stream. It has
/// no rhythm yet, so there is a fixed patience, and a later stall.
const BURST: Duration = Duration::from_millis(100);
const FIRST_PATIENCE: Duration = Duration::from_secs(6);
const FIRST_STALL: Duration = Duration::from_secs(15);

/// What is known of the gaps in one channel's stream.
#[derive(Debug, Default)]
pub(super) struct Rhythm {
    /// The longest of its recent pauses.
    gap: Duration,
    /// The silence at the last look.
    silence: Duration,
    /// The end of the last pause.
    unbroken_since: Option<Instant>,
    last_packet: Option<Instant>,
    packets: u64,
    is_first_burst: bool,
}

impl Rhythm {
    /// Takes a new reading. Returns whether packets have arrived since the last.
    pub fn observe(&mut self, reading: &Reading, now: Instant) -> bool {
        let packets = reading.packets.saturating_sub(self.packets);
        self.packets = reading.packets;
        let Some(last) = reading.last_packet else { return false };
        self.is_first_burst = is_single_burst(reading);
        let has_arrived = Some(last) > self.last_packet;
        if has_arrived {
            let before = self.last_packet.replace(last).unwrap_or(last);
            let mean_gap = (last - before) / packets.clamp(1, u32::MAX.into()) as u32;
            let pause = self.silence.max(mean_gap);
            let was_unbroken = before >= *self.unbroken_since.get_or_insert(last) + UNBROKEN;
            if was_unbroken {
                // So a pause now was an outage, which must not slow the reaction to the next.
                self.gap = Duration::ZERO;
            } else if pause >= PAUSE {
                // An outage of a slow stream must not pass for its rhythm at once.
                let most = if self.gap < PAUSE { FIRST_STALL } else { 2 * self.gap };
                self.gap = (self.gap * 7 / 8).max(pause).min(most).min(LONGEST_GAP);
            }
            if pause >= PAUSE {
                self.unbroken_since = Some(last);
            }
        }
        self.silence = now.saturating_duration_since(last);
        has_arrived
    }

    /// A silence this long is no longer part of the rhythm.
    pub fn patience(&self) -> Duration {
        if self.is_first_burst { FIRST_PATIENCE } else { LEAST_PATIENCE + 2 * self.gap }
    }

    /// When patience runs out, if the stream was pausing at the last look.
    pub fn deadline(&self) -> Option<Instant> {
        self.last_packet.filter(|_| self.silence >= PAUSE).map(|last| last + self.patience())
    }

    /// `reading` may be newer than the last look.
    pub fn is_stalled(&self, reading: &Reading, now: Instant) -> bool {
        let least = if is_single_burst(reading) { FIRST_STALL } else { STALL };
        reading.last_packet.is_some_and(|last| now >= last + self.patience().max(least))
    }
}

fn is_single_burst(reading: &Reading) -> bool {
    reading.last_packet < reading.first_packet.map(|first| first + BURST)
}
