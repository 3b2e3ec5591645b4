//! When the packet thread may let packets gather, so that it wakes once for several of them.

use std::time::Duration;

use crate::time::Instant;

/// A socket's default buffer holds this much of 100 Mbit/s, and no viewer notices it in a join.
const PAUSE: Duration = Duration::from_millis(5);
/// For this long after a packet that goes straight on, there is no pause.
const HASTE: Duration = Duration::from_secs(1);

/// Waking costs more than a packet does. One that only joins a feed's piece waits there anyway.
#[derive(Debug, Default)]
pub(crate) struct Pace {
    last_buffered: Option<Instant>,
    last_urgent: Option<Instant>,
}

impl Pace {
    pub(super) fn note_delivery(&mut self, is_buffered: bool, now: Instant) {
        *if is_buffered { &mut self.last_buffered } else { &mut self.last_urgent } = Some(now);
    }

    /// After a full batch, more packets may be waiting already.
    pub(super) fn note_read(&mut self, is_full: bool) {
        self.last_buffered.take_if(|_| is_full);
    }

    /// How long to sleep after the wake-up at `now`.
    pub fn pause(&self, now: Instant) -> Option<Duration> {
        let is_calm = || self.last_urgent.is_none_or(|at| at + HASTE <= now);
        (self.last_buffered == Some(now) && is_calm()).then_some(PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_pauses_only_after_packets_for_feeds_with_no_others_about() {
        let (mut pace, start) = (Pace::default(), Instant::now());
        pace.note_delivery(true, start);
        assert_eq!((pace.pause(start), pace.pause(start + PAUSE)), (Some(PAUSE), None));
        pace.note_read(true);
        assert_eq!(pace.pause(start), None);
        pace.note_delivery(false, start);
        for (now, pause) in [(start + HASTE / 2, None), (start + HASTE, Some(PAUSE))] {
            pace.note_delivery(true, now);
            assert_eq!(pace.pause(now), pause);
        }
    }
}
