//! The states of a tunnel.
//!
//! ```text
//!          open              Query               timer, trouble
//!   Idle ───────> Requesting ─────> Established ───────────────> Refreshing
//!                   │    │             ^    ^─────── Query ─────────┘ │
//!            L flag │    │ outage      │ Query                        │ outage
//!                   v    v             │                              │
//!                Full ─> Retrying ─────┘<─────────────────────────────┘
//! ```
//!
//! A Query with the L flag leads to `Full` from any state, unless the relay serves us already.
//! A tunnel that no channel uses or waits for is paused: it stays `Established`, or becomes `Idle`.

use std::fmt;

use crate::time::Instant;

/// Where a tunnel is in the cycle of Request, Query and Update, with that state's timer.
#[derive(Clone, Copy, Debug)]
pub(super) enum State {
    /// There is no Query to go by, and none is being asked for. A late one is still taken.
    Idle,
    /// The first Request is unanswered.
    Requesting(Retransmission),
    /// The last Request was answered. A paused tunnel has no next cycle.
    Established { next_cycle: Option<Instant> },
    /// Established, while a later Request is unanswered.
    Refreshing(Retransmission),
    /// The relay has set the L flag.
    Full { next_cycle: Instant },
    /// The relay was silent or full, and is being asked again.
    Retrying(Retransmission),
}

/// The timer of an unanswered Request (RFC 7450 §5.2.3.5.3).
#[derive(Clone, Copy, Debug)]
pub(super) struct Retransmission {
    /// When the relay's silence began.
    pub since: Instant,
    pub sent: u32,
    pub due: Instant,
}

impl State {
    pub(super) fn retransmission(self) -> Option<Retransmission> {
        match self {
            State::Requesting(timer) | State::Refreshing(timer) | State::Retrying(timer) => {
                Some(timer)
            }
            State::Idle | State::Established { .. } | State::Full { .. } => None,
        }
    }

    pub(super) fn retransmission_mut(&mut self) -> Option<&mut Retransmission> {
        match self {
            State::Requesting(timer) | State::Refreshing(timer) | State::Retrying(timer) => {
                Some(timer)
            }
            State::Idle | State::Established { .. } | State::Full { .. } => None,
        }
    }

    pub(super) fn next_cycle(self) -> Option<Instant> {
        match self {
            State::Established { next_cycle } => next_cycle,
            State::Full { next_cycle } => Some(next_cycle),
            State::Idle | State::Requesting(_) | State::Refreshing(_) | State::Retrying(_) => None,
        }
    }

    /// The state in which a new cycle begins.
    pub(super) fn with_new_cycle(self, now: Instant) -> State {
        let timer = Retransmission { since: now, sent: 0, due: now };
        match self {
            State::Idle | State::Requesting(_) => State::Requesting(timer),
            State::Established { .. } => State::Refreshing(timer),
            // Replacing an unanswered cycle must not hide how long the relay has been silent.
            State::Refreshing(Retransmission { since, .. }) => {
                State::Refreshing(Retransmission { since, ..timer })
            }
            State::Full { .. } | State::Retrying(_) => State::Retrying(timer),
        }
    }

    /// Brings the next Request forward to `latest`, if it would be later.
    pub(super) fn request_by(&mut self, latest: Instant) {
        let at = match self {
            State::Idle => return,
            State::Established { next_cycle } => next_cycle.get_or_insert(latest),
            State::Full { next_cycle } => next_cycle,
            State::Requesting(timer) | State::Refreshing(timer) | State::Retrying(timer) => {
                &mut timer.due
            }
        };
        *at = latest.min(*at);
    }

    /// The same with no timer.
    pub(super) fn paused(self) -> State {
        if self.is_established() { State::Established { next_cycle: None } } else { State::Idle }
    }

    pub(super) fn is_established(self) -> bool {
        matches!(self, State::Established { .. } | State::Refreshing(_))
    }

    pub(super) fn is_down(self) -> bool {
        matches!(self, State::Full { .. } | State::Retrying(_))
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            State::Idle => "idle",
            State::Requesting(_) => "requesting",
            State::Established { .. } => "established",
            State::Refreshing(_) => "refreshing",
            State::Full { .. } => "full",
            State::Retrying(_) => "retrying",
        })
    }
}
