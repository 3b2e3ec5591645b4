//! Whether a better path delivers steadily enough for a channel to return to it.

use std::time::Duration;

use crate::forward::contest::SILENCE;
use crate::forward::table::{Input, Table};
use crate::time::{Instant, doubled};
use crate::wire::ChannelKey;

/// How long it must deliver. The stream comes twice meanwhile, so this is short at first.
const STEADY: Duration = Duration::from_secs(3);
const MAX_DOUBLINGS: u32 = 2;
/// How much of the same stream it must bring, in percent.
const LEAST_SHARE: u64 = 95;
/// The same for other packets. Another encoding may have fewer, but a stray sender is no substitute.
const LEAST_OTHER_SHARE: u64 = 20;

/// What a trial has delivered, and what was forwarded from the present path.
#[derive(Clone, Copy, Debug)]
pub(super) struct Comparison {
    pub input: Input,
    packets: u64,
    pub last_packet: Instant,
    forwarded: u64,
    last_forwarded: Option<Instant>,
    /// Whether the two carry the same packets.
    is_copy: bool,
}

impl Comparison {
    /// Over the routes with these keys. `None` if the trial has delivered nothing.
    pub fn read(table: &Table, keys: &[ChannelKey], input: Input) -> Option<Comparison> {
        let counts = || keys.iter().filter_map(|key| table.contests.count(key, input));
        let meters = || keys.iter().filter_map(|key| table.get(key)).map(|entry| &entry.meter);
        Some(Comparison {
            input,
            last_packet: counts().map(|count| count.last_packet).max()?,
            packets: counts().map(|count| count.packets).sum(),
            is_copy: counts().any(|count| count.is_copy),
            forwarded: meters().map(|meter| meter.packets).sum(),
            last_forwarded: meters().filter_map(|meter| meter.last_packet).max(),
        })
    }
}

/// The time in which a better path is watched beside the one that plays.
#[derive(Debug)]
pub(super) struct Probation {
    pub first: Comparison,
    since: Instant,
    length: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Open,
    Steady,
    Unsteady,
}

impl Probation {
    /// With no count of `setbacks`, the present path has to go, so any other will do.
    pub fn new(first: Comparison, setbacks: Option<u32>, now: Instant) -> Probation {
        let length = setbacks.map_or(SILENCE, |count| doubled(STEADY, count.min(MAX_DOUBLINGS)));
        Probation { first, since: now, length }
    }

    /// A look can fall between the two copies of a burst, so a low count may wait for the next.
    pub fn judge(&self, latest: &Comparison, patience: Duration, now: Instant) -> Outcome {
        let is_behind_by = |time| latest.last_forwarded > Some(latest.last_packet + time);
        let packets = latest.packets.saturating_sub(self.first.packets);
        let forwarded = latest.forwarded.saturating_sub(self.first.forwarded);
        let share = if latest.is_copy { LEAST_SHARE } else { LEAST_OTHER_SHARE };
        let is_whole = (packets + 1) * 100 >= forwarded * share;
        let end = self.since + self.length;
        if is_behind_by(patience) || now >= end + STEADY + patience {
            Outcome::Unsteady
        } else if now >= end && packets > 0 && is_whole && !is_behind_by(SILENCE) {
            Outcome::Steady
        } else {
            Outcome::Open
        }
    }
}
