//! The paths that one channel has joined, and the rules for keeping and leaving them.
//!
//! The first forwards, and the others are on trial. Silence adds a trial and takes nothing away.
//! `docs/discovery.md` has the rules in words.

use std::time::Duration;

use log::debug;

use super::native::Stall;
use super::offers::Rank;
use crate::amt::gateway::Via;
use crate::forward::contest::SILENCE;
use crate::forward::table::Input;
use crate::names::named;
use crate::time::{Instant, doubled};
use crate::wire::ChannelKey;

/// Of one channel at a time.
pub(super) const MAX_TRIALS: usize = 3;
/// How long a join may take to reach the source (RFC 8777 §3.3.4.1), and its longest back-off.
const TRIAL_TIME: Duration = Duration::from_secs(4);
const LONGEST_TRIAL: Duration = Duration::from_secs(120);
const TRIALS_PER_DOUBLING: u32 = 8;
/// RFC 8777 §3.3.4.1 asks for 3 to 10 minutes for a relay. Each doubles when it is needed again.
const RELAY_HOLD_DOWN: Duration = Duration::from_secs(180);
const NATIVE_HOLD_DOWN: Duration = Duration::from_secs(30);
const LONGEST_HOLD_DOWN: Duration = Duration::from_secs(600);
const MAX_HOLD_DOWNS: usize = 64;
/// A better path that fails within this time after the channel has returned to it is unreliable.
const PROVEN: Duration = Duration::from_secs(300);
/// How long a path that the settings no longer name may play on while another is found.
pub(super) const GRACE: Duration = Duration::from_secs(5);

named! {
    /// Why a channel left a path for another.
    pub enum MoveCause {
        NoData = "no_data",
        DataStopped = "data_stopped",
        BetterPath = "better_path",
        Settings = "settings",
    }
}

impl MoveCause {
    /// Completes "It moved because".
    pub fn text(self) -> &'static str {
        match self {
            MoveCause::NoData => "no data came on the earlier path",
            MoveCause::DataStopped => "the data on the earlier path stopped",
            MoveCause::BetterPath => "this path is preferred, and delivers",
            MoveCause::Settings => "the earlier path is no longer offered",
        }
    }
}

/// A change of the path that forwards.
#[derive(Clone, Copy, Debug)]
pub struct Move {
    pub from: Input,
    pub cause: MoveCause,
    pub at: Instant,
}

/// A native upstream or a relay on which a channel is joined.
#[derive(Clone, Debug)]
pub(super) struct Path {
    pub input: Input,
    /// `None` on a native link.
    pub via: Option<Via>,
    pub rank: Rank,
    /// When it was joined, or became unlisted.
    pub since: Instant,
    pub has_delivered: bool,
    /// On a native link, while it does not deliver.
    pub stall: Option<Box<Stall>>,
}

impl Path {
    /// Whether it stays joined while it is silent and a worse path plays. That costs nothing on the
    /// line, and a relay that never had the channel is spared.
    fn is_worth_keeping(&self) -> bool {
        self.has_delivered || self.input.relay.is_none()
    }
}

/// Where a channel is joined, and where it is not to be for now.
#[derive(Debug, Default)]
pub(super) struct Paths {
    joined: Vec<Path>,
    /// Passed over until that time, unless the channel is silent and has tried everything else.
    pub held_down: Vec<(Input, Instant)>,
    pub last_move: Option<Box<Move>>,
    /// How often in a row a better path has delivered and then failed.
    pub setbacks: u32,
    /// When it last moved to a better path.
    returned_at: Option<Instant>,
    /// Whether it is still open if the last move was the fault of the path that it left.
    has_suspect: bool,
}

impl Paths {
    pub fn current(&self) -> Option<&Path> {
        self.joined.first()
    }

    pub fn trials(&self) -> &[Path] {
        self.joined.get(1..).unwrap_or_default()
    }

    pub fn all(&self) -> &[Path] {
        &self.joined
    }

    pub fn native_mut(&mut self) -> impl Iterator<Item = &mut Path> {
        self.joined.iter_mut().filter(|path| path.input.relay.is_none())
    }

    pub fn has(&self, input: Input) -> bool {
        self.joined.iter().any(|path| path.input == input)
    }

    /// The paths that a search passes over. An unlisted one may yet be found by another entry.
    pub fn tried(&self) -> impl Iterator<Item = Input> {
        let listed = self.joined.iter().filter(|path| path.rank != Rank::UNLISTED);
        listed.map(|path| path.input).chain(self.held_down.iter().map(|&(input, _)| input))
    }

    pub fn is_full(&self) -> bool {
        self.trials().len() >= MAX_TRIALS
    }

    /// When the next trial may take the place of another, if `replaced` have before.
    pub fn room_at(&self, replaced: u32) -> Option<Instant> {
        let time = doubled(TRIAL_TIME, replaced / TRIALS_PER_DOUBLING).min(LONGEST_TRIAL);
        Some(self.weakest_trial()?.since + time)
    }

    pub fn join(&mut self, key: ChannelKey, path: Path, now: Instant) {
        if let Some(same) = self.joined.iter_mut().find(|same| same.input == path.input) {
            (same.via, same.rank) = (path.via, path.rank);
            return;
        }
        if let Some(input) = self.weakest_trial().map(|weakest| weakest.input) {
            // For the longest time, or it would be back before the last candidate has had its turn.
            self.hold_down(key, input, u32::MAX, now);
        }
        self.held_down.retain(|&(held, _)| held != path.input);
        self.last_move.take_if(|last| last.from == path.input && self.joined.is_empty());
        self.joined.reserve_exact(1);
        self.joined.push(Path { stall: None, ..path });
    }

    pub fn note_delivery(&mut self, input: Input) {
        for path in self.joined.iter_mut().filter(|path| path.input == input) {
            path.has_delivered = true;
        }
    }

    /// A trial has taken over. Returns false if `input` is none.
    pub fn move_to(&mut self, input: Input, now: Instant) -> bool {
        let Some(trial) = self.trials().iter().position(|path| path.input == input) else {
            return false;
        };
        self.joined.swap(0, trial + 1);
        self.joined[0].has_delivered = true;
        let (new, old) = (&self.joined[0], &self.joined[trial + 1]);
        let cause = match old {
            Path { rank: Rank::UNLISTED, .. } => MoveCause::Settings,
            Path { has_delivered: false, .. } => MoveCause::NoData,
            _ if new.rank < old.rank => MoveCause::BetterPath,
            _ => MoveCause::DataStopped,
        };
        let from = old.input;
        // Of two paths that were joined together, one is simply the first.
        if old.has_delivered || now >= old.since + SILENCE {
            self.last_move = Some(Move { from, cause, at: now }.into());
        }
        self.has_suspect = cause == MoveCause::DataStopped;
        if cause == MoveCause::BetterPath {
            self.returned_at = Some(now);
        }
        true
    }

    /// The path whose data has stopped, once it has had time to show that the source only paused.
    pub fn take_suspect(&mut self, now: Instant) -> Option<Input> {
        let last = self.last_move.as_ref().filter(|last| now >= last.at + SILENCE)?;
        let is_open = std::mem::take(&mut self.has_suspect);
        (is_open && last.cause == MoveCause::DataStopped).then_some(last.from)
    }

    /// A path has failed by itself. If the channel had only just returned to it, it is set back.
    pub fn note_failure(&mut self, key: ChannelKey, input: Input, now: Instant) {
        match self.returned_at.take() {
            Some(at) if now < at + PROVEN => self.set_back(key, input, now),
            _ => self.setbacks = 0,
        }
    }

    /// Leaves a better path that has not delivered steadily, for longer each time.
    pub fn set_back(&mut self, key: ChannelKey, input: Input, now: Instant) {
        self.hold_down(key, input, self.setbacks, now);
        self.setbacks = self.setbacks.saturating_add(1);
    }

    /// While the channel plays, a trial must be better than `rival`, or be it. A relay that has never
    /// had the channel gets only a while: longer with each of `rounds`, and by the stream's `patience`.
    pub fn leave_losers(
        &mut self,
        key: ChannelKey,
        rival: Input,
        (rounds, patience): (u32, Duration),
        now: Instant,
    ) {
        let rank = self.joined.iter().find(|path| path.input == rival).map(|path| path.rank);
        let time = doubled(TRIAL_TIME, rounds.min(2)).max(patience);
        // When a channel comes on the air, a better relay may be only a little behind the winner.
        let is_early = self.last_move.as_ref().is_some_and(|last| now < last.at + SILENCE);
        for index in (1..self.joined.len()).rev() {
            let trial = &self.joined[index];
            if trial.input != rival && Some(trial.rank) >= rank {
                debug!("channel {key}: leaves a path that has lost its trial");
                self.joined.remove(index);
            } else if !trial.is_worth_keeping() && !is_early && now >= trial.since + time {
                self.hold_down(key, trial.input, rounds.saturating_sub(1), now);
            }
        }
    }

    /// Returns whether a hold-down has ended.
    pub fn expire_hold_downs(&mut self, now: Instant) -> bool {
        let before = self.held_down.len();
        self.held_down.retain(|&(_, until)| until > now);
        self.held_down.len() < before
    }

    /// Gives each path its rank under the present settings. `None` means that it cannot be used.
    pub fn rank(&mut self, key: ChannelKey, rank_of: &dyn Fn(&Path) -> Option<Rank>, now: Instant) {
        let current = self.current().map(|path| path.input);
        self.joined.retain_mut(|path| {
            let Some(rank) = rank_of(path) else { return false };
            if rank == Rank::UNLISTED && path.rank != rank {
                path.since = now;
            }
            path.rank = rank;
            rank != Rank::UNLISTED || (Some(path.input) == current && now < path.since + GRACE)
        });
        if let Some(from) = current.filter(|&current| !self.has(current)) {
            debug!("channel {key}: loses its path, which is no longer offered");
            let merit = |path: &Path| (!path.has_delivered, path.rank);
            let next = (0..self.joined.len()).min_by_key(|&index| merit(&self.joined[index]));
            if let Some(next) = next {
                self.joined.swap(0, next);
            }
            self.last_move = Some(Move { from, cause: MoveCause::Settings, at: now }.into());
        }
    }

    /// The trial that makes room for the next, if there is none.
    fn weakest_trial(&self) -> Option<&Path> {
        let trials = self.trials().iter().filter(|_| self.is_full());
        trials.min_by_key(|trial| (trial.is_worth_keeping(), trial.since))
    }

    fn hold_down(&mut self, key: ChannelKey, input: Input, repeats: u32, now: Instant) {
        let first = if input.relay.is_some() { RELAY_HOLD_DOWN } else { NATIVE_HOLD_DOWN };
        let time = doubled(first, repeats).min(LONGEST_HOLD_DOWN);
        debug!("channel {key}: leaves a path, and holds it down for {} s", time.as_secs());
        self.joined.retain(|path| path.input != input);
        if self.held_down.len() == MAX_HOLD_DOWNS {
            self.held_down.remove(0);
        }
        self.held_down.push((input, now + time));
    }
}
