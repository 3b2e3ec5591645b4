//! One wanted (S,G) or (*,G): where it comes from, and whether it is arriving.

use std::time::{Duration, Instant};

use log::debug;
use rand::rngs::StdRng;

use crate::amt::Backoff;
use crate::forward::table::{Input, Reading, UpstreamId};
use crate::membership::SourceSet;
use crate::names::named;
use crate::reason::Reason;
use crate::time::bit_rate;
use crate::wire::ChannelKey;

/// A channel that has played counts as stalled after this long without a packet.
const STALL: Duration = Duration::from_secs(3);
/// How long a new path may take to deliver (RFC 8777 §3.3.4.1), growing each time none has.
const RELAY_PATIENCE: Backoff =
    Backoff { initial: Duration::from_secs(4), maximum: Duration::from_secs(120) };
/// On a native link there is no handshake, and every channel change would pay for more.
const NATIVE_PATIENCE: Backoff = Backoff { initial: Duration::from_secs(2), ..RELAY_PATIENCE };
/// A path that has delivered is not left over an outage shorter than this.
const BRIEF_OUTAGE: Duration = Duration::from_secs(8);
/// RFC 8777 §3.3.4.1 asks for 3 to 10 minutes.
const HOLD_DOWN: Duration = Duration::from_secs(180);
/// After playing this long without a stall, earlier trouble is forgotten.
const SETTLED: Duration = Duration::from_secs(60);
/// The silence after which our joins are repeated, doubling up to the last value.
const FIRST_REPEAT: Duration = Duration::from_millis(500);
const LAST_REPEAT: Duration = Duration::from_secs(20);
/// Below this many packets a second, a short silence means nothing.
const STEADY_PACKETS: u64 = 5;

named! {
    /// Whether a channel plays.
    pub enum ChannelState {
        /// No packet has come yet.
        Waiting = "waiting",
        Playing = "playing",
        Stalled = "stalled",
        Refused = "refused",
    }
}

/// How a search stands at one upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// Its relays are racing, and the result is worth waiting for.
    Racing,
    /// It does not work so far, but it may.
    Failing(Reason),
    /// It has nothing to try for this channel.
    Inapplicable(Reason),
}

/// Looking for a path. The present one, if any, stays until another is ready.
#[derive(Debug)]
pub struct Search {
    pub since: Instant,
    /// The settings have changed: the present path stays only if it is chosen again.
    pub must_confirm: bool,
    pub progress: Option<(UpstreamId, Progress)>,
}

/// One (S,G) or (*,G) that some downstream wants.
#[derive(Debug)]
pub struct Channel {
    pub since: Instant,
    pub refusal: Option<Reason>,
    pub path: Option<Input>,
    pub search: Option<Box<Search>>,
    pub bitrate: u64,
    /// Whether only gateways of a relay want it.
    pub(super) for_relay: bool,
    /// On (*,G), the sources that no downstream wants.
    pub(super) excluded: SourceSet,
    /// The first upstream that takes it.
    pub(super) preferred: Option<UpstreamId>,
    /// Paths that sent nothing, and until when they are passed over.
    pub(super) held_down: Vec<(Input, Instant)>,
    /// The state that was last announced.
    pub(super) announced: Option<ChannelState>,
    watch: Watch,
}

#[derive(Debug)]
struct Watch {
    /// The counts at the last look, and its time.
    packets: u64,
    bytes: u64,
    at: Instant,
    /// Whether enough packets came before the last look for a short silence to mean something.
    steady: bool,
    /// The last packet, or the choice of the path.
    quiet_since: Instant,
    playing_since: Instant,
    repeat_after: Duration,
    give_up_at: Instant,
    /// How often every path has been tried in vain.
    rounds: u32,
}

impl Channel {
    /// `reading` is what its routes had counted before it was wanted.
    pub(super) fn new(
        reading: &Reading,
        held_down: Vec<(Input, Instant)>,
        now: Instant,
    ) -> Channel {
        Channel {
            since: now,
            refusal: None,
            path: None,
            search: None,
            bitrate: 0,
            for_relay: false,
            excluded: SourceSet::default(),
            preferred: None,
            held_down,
            announced: None,
            watch: Watch {
                packets: reading.packets,
                bytes: reading.bytes,
                at: now,
                steady: false,
                quiet_since: now,
                playing_since: now,
                repeat_after: FIRST_REPEAT,
                give_up_at: now,
                rounds: 0,
            },
        }
    }

    pub fn state(&self, reading: &Reading, now: Instant) -> ChannelState {
        let inapplicable = matches!(self.progress(), Some((_, Progress::Inapplicable(_))));
        match reading.last_packet {
            _ if self.refusal.is_some() || (inapplicable && self.path.is_none()) => {
                ChannelState::Refused
            }
            None => ChannelState::Waiting,
            Some(last) if now < last + STALL => ChannelState::Playing,
            Some(_) => ChannelState::Stalled,
        }
    }

    pub fn progress(&self) -> Option<&(UpstreamId, Progress)> {
        self.search.as_ref()?.progress.as_ref()
    }

    pub(super) fn start_search(&mut self, must_confirm: bool, now: Instant) {
        let fresh = || Box::new(Search { since: now, must_confirm, progress: None });
        self.search.get_or_insert_with(fresh).must_confirm |= must_confirm;
    }

    /// Ends the search. Returns whether the path is a new one.
    pub(super) fn bind(&mut self, path: Input, rng: &mut StdRng, now: Instant) -> bool {
        self.search = None;
        let moved = self.path.replace(path) != Some(path);
        if moved {
            (self.watch.quiet_since, self.watch.repeat_after) = (now, 2 * FIRST_REPEAT);
        }
        self.watch.give_up_at = self.watch.give_up_at.max(now + self.patience(rng));
        moved
    }

    /// What failed before may work now.
    pub(super) fn reset_hold_downs(&mut self, now: Instant) {
        self.held_down.clear();
        self.watch.rounds = 0;
        self.watch.give_up_at =
            self.watch.give_up_at.clamp(now + RELAY_PATIENCE.initial, now + BRIEF_OUTAGE);
    }

    /// Takes a new reading. Returns whether packets have arrived since the last.
    pub(super) fn observe(&mut self, reading: &Reading, now: Instant) -> bool {
        let watch = &mut self.watch;
        let packets = reading.packets.saturating_sub(watch.packets);
        self.bitrate = bit_rate(reading.bytes.saturating_sub(watch.bytes), now - watch.at);
        (watch.packets, watch.bytes, watch.at) = (reading.packets, reading.bytes, now);
        let was_steady = std::mem::replace(&mut watch.steady, packets >= STEADY_PACKETS);
        self.held_down
            .retain(|&(path, until)| until > now && (packets == 0 || Some(path) != self.path));
        let Some(last) = reading.last_packet.filter(|_| packets > 0) else { return false };
        if last > watch.quiet_since + STALL {
            watch.playing_since = now;
        } else if now > watch.playing_since + SETTLED {
            watch.rounds = 0;
        }

        watch.quiet_since = watch.quiet_since.max(last);
        // A stream that broke off just after the last look shows few packets, but is not a slow one.
        watch.repeat_after = if watch.steady || was_steady { FIRST_REPEAT } else { STALL };
        // A stream with long gaps raises `rounds` until its gaps are waited out.
        watch.give_up_at =
            last + (BRIEF_OUTAGE * (1 << watch.rounds.min(4))).min(RELAY_PATIENCE.maximum);
        true
    }

    /// Whether it is time to repeat our joins: the upstream may have restarted, or our address
    /// may have changed.
    pub(super) fn should_repeat_joins(&mut self, now: Instant) -> bool {
        let watch = &mut self.watch;
        let quiet = now.saturating_duration_since(watch.quiet_since);
        let due = watch.repeat_after <= LAST_REPEAT && quiet >= watch.repeat_after;
        if due {
            watch.repeat_after = 2 * quiet;
        }
        due
    }

    /// Holds down a path that has been silent too long, and looks for another. If that found none
    /// either, the hold-downs are lifted: a relay that was silent is better than no relay.
    pub(super) fn give_up_if_silent(&mut self, key: ChannelKey, rng: &mut StdRng, now: Instant) {
        let Some(path) = self.path.filter(|_| now >= self.watch.give_up_at) else { return };
        let silence = now.saturating_duration_since(self.watch.quiet_since).as_secs();
        if self.held_down.iter().any(|&(held, _)| held == path) {
            debug!(
                "channel {key}: no packet for {silence} s and no other path, so its hold-downs are lifted"
            );
            self.held_down.clear();
            self.watch.rounds = self.watch.rounds.saturating_add(1);
        } else {
            debug!(
                "channel {key}: no packet for {silence} s, so its path is held down while it looks for another"
            );
            self.held_down.push((path, now + HOLD_DOWN));
        }
        self.watch.give_up_at = now + self.patience(rng).max(RELAY_PATIENCE.initial);
        self.start_search(false, now);
    }

    fn patience(&self, rng: &mut StdRng) -> Duration {
        let native = self.path.is_some_and(|path| path.relay.is_none());
        if native { NATIVE_PATIENCE } else { RELAY_PATIENCE }.delay(self.watch.rounds, rng)
    }
}
