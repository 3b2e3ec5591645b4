//! What a relay, or the way to it, has lately said against a tunnel.

use std::time::Duration;

use crate::amt::Backoff;
use crate::reason::Reason;
use crate::time::Instant;

/// A cause that lasts shows itself at every retransmission, and so at least this often.
const LIFETIME: Duration = Backoff::HANDSHAKE.maximum.saturating_add(Duration::from_secs(5));

/// An ICMP error, a failed send or the L flag. It is forgotten unless it is seen again.
#[derive(Debug, Default)]
pub(super) struct Fault(Option<(Reason, Instant)>);

impl Fault {
    pub(super) fn reason(&self) -> Option<&Reason> {
        self.0.as_ref().map(|(reason, _)| reason)
    }

    pub(super) fn set(&mut self, reason: Reason, now: Instant) {
        self.0 = Some((reason, now + LIFETIME));
    }

    pub(super) fn clear(&mut self) {
        self.0 = None;
    }

    /// It needs no deadline: while anyone asks for the reason, there are retransmissions.
    pub(super) fn expire(&mut self, now: Instant) {
        self.0.take_if(|(_, until)| *until <= now);
    }
}
