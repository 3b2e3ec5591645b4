//! How much a relay sends.

use std::time::Duration;

use crate::time::{Instant, SHORTEST_RATE_PERIOD, bit_rate};

/// Nothing asks for a measurement once no channel plays, so a bit rate this old is measured again.
const STALE: Duration = Duration::from_secs(2);

/// What was sent to all tunnels together, outer headers included.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub packets: u64,
    pub bytes: u64,
    pub bitrate: u64,
    last: Option<Measurement>,
}

#[derive(Clone, Copy, Debug)]
struct Measurement {
    at: Instant,
    bytes: u64,
    channels: usize,
}

impl Traffic {
    /// Takes the bit rate since the last call. `channels` counts those of all tunnels.
    pub(super) fn measure(&mut self, channels: usize, now: Instant) {
        if self.last.is_some_and(|last| now < last.at + SHORTEST_RATE_PERIOD) {
            return;
        }
        self.bitrate = self.last.map_or(0, |last| bit_rate(self.bytes - last.bytes, now - last.at));
        self.last = Some(Measurement { at: now, bytes: self.bytes, channels });
    }

    /// Estimates the bit rate with this many channels, from the last measured average per channel.
    /// The measurement alone lags: all gateways of a failed relay can arrive before the next one.
    pub(super) fn expected(&self, channels: usize) -> u64 {
        let measured = self.last.map_or(0, |last| last.channels);
        self.bitrate.saturating_mul(channels as u64).checked_div(measured as u64).unwrap_or(0)
    }

    pub(super) fn stale_at(&self) -> Option<Instant> {
        self.last.filter(|_| self.bitrate > 0).map(|last| last.at + STALE)
    }
}
