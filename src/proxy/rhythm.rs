//! How long a stream may be silent before that means something.
//!
//! The fast path keeps only a count and the time of the last packet, so the rhythm is estimated
//! from a look at those about once a second.

use std::time::Duration;

use crate::forward::contest::SILENCE;
use crate::forward::table::Reading;
use crate::time::Instant;

/// A shorter gap is only jitter.
pub(super) const PAUSE: Duration = Duration::from_millis(250);
/// How long a stream that never pauses may be silent. It exceeds the time between two looks, by
/// which a pause may be longer than it was seen to be.
const LEAST_PATIENCE: Duration = Duration::from_millis(1200);
/// After a run this long, a pause is an outage, unless it is like the one before.
const UNBROKEN: Duration = Duration::from_secs(3);
/// Also the longest run between two pauses of one rhythm.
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
    /// Most streams have none.
    pauses: Option<Box<Pauses>>,
    /// The silence at the last look.
    silence: Duration,
    /// The end of the last pause.
    unbroken_since: Option<Instant>,
    last_packet: Option<Instant>,
    packets: u64,
    is_first_burst: bool,
    /// The present pause has a known cause.
    is_outage: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct Pauses {
    /// The longest of the recent ones.
    gap: Duration,
    /// The longest of the recent runs between those.
    run: Duration,
    /// The last one, and `gap` before it.
    last: Duration,
    gap_before: Duration,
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
            let since = *self.unbroken_since.get_or_insert(last);
            if std::mem::take(&mut self.is_outage) {
                self.unbroken_since = Some(last);
            } else if pause >= PAUSE {
                self.pauses.get_or_insert_default().note(pause, before - since);
                self.unbroken_since = Some(last);
            } else if let Some(pauses) = &mut self.pauses
                && last >= since + UNBROKEN + 2 * pauses.run
            {
                **pauses = Pauses { last: pauses.last, ..Pauses::default() };
            }
        }
        self.silence = now - last;
        has_arrived
    }

    /// The channel has no path, or its link is down. That says nothing of the stream.
    pub fn note_outage(&mut self) {
        self.is_outage = true;
    }

    /// The last pause has turned out to be the fault of a path.
    pub fn retract_pause(&mut self) {
        if let Some(pauses) = &mut self.pauses {
            (pauses.gap, pauses.last) = (pauses.gap.min(pauses.gap_before), Duration::ZERO);
        }
    }

    /// For this long, a packet from another path may only be an earlier copy of the next.
    pub fn takeover_silence(&self) -> Duration {
        SILENCE.max(2 * self.gap())
    }

    /// A silence this long is no longer part of the rhythm.
    pub fn patience(&self) -> Duration {
        if self.is_first_burst { FIRST_PATIENCE } else { LEAST_PATIENCE + 2 * self.gap() }
    }

    /// When patience runs out, if the stream was pausing at the last look.
    pub fn deadline(&self) -> Option<Instant> {
        self.last_packet.filter(|_| self.silence >= PAUSE).map(|last| last + self.patience())
    }

    /// When a pause that ends an unbroken run is worth one fresh join, rhythm or not. A provider
    /// that forgets our join at regular times must not teach us to wait for it.
    pub fn breaks_off_at(&self) -> Option<Instant> {
        let (since, last) = self.unbroken_since.zip(self.last_packet)?;
        (self.silence >= PAUSE && last >= since + UNBROKEN).then_some(last + LEAST_PATIENCE)
    }

    /// `reading` may be newer than the last look.
    pub fn is_stalled(&self, reading: &Reading, now: Instant) -> bool {
        let least = if is_single_burst(reading) { FIRST_STALL } else { STALL };
        reading.last_packet.is_some_and(|last| now >= last + self.patience().max(least))
    }

    fn gap(&self) -> Duration {
        self.pauses.as_ref().map_or(Duration::ZERO, |pauses| pauses.gap)
    }
}

impl Pauses {
    /// An outage must not pass for the rhythm, or the next would be noticed late.
    fn note(&mut self, pause: Duration, run: Duration) {
        let most = match run {
            _ if run >= LONGEST_GAP => Duration::ZERO,
            _ if run >= UNBROKEN => 2 * self.last,
            _ if self.gap < PAUSE => FIRST_STALL,
            _ => 2 * self.gap,
        };
        (self.last, self.gap_before) = (pause, self.gap);
        if most >= PAUSE {
            self.gap = (self.gap * 7 / 8).max(pause.min(most)).min(LONGEST_GAP);
            self.run = (self.run * 7 / 8).max(run);
        }
    }
}

fn is_single_burst(reading: &Reading) -> bool {
    reading.last_packet < reading.first_packet.map(|first| first + BURST)
}
