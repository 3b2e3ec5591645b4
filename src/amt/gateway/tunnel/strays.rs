//! Groups that a relay sends although we do not want them, and when to leave each once more.

use std::net::IpAddr;
use std::time::Duration;

use litemap::LiteMap;
use rand::rngs::StdRng;

use crate::amt::Backoff;
use crate::time::Instant;

/// How long data may outlast an ordinary leave.
const GRACE: Duration = Duration::from_millis(500);
/// A group that was due for a leave this long ago has stopped arriving.
const STOPPED: Duration = Duration::from_secs(15);
const MAX_STRAYS: usize = 64;

/// The unwanted groups that one relay has lately sent.
#[derive(Debug, Default)]
pub(super) struct Strays(LiteMap<IpAddr, Stray>);

#[derive(Debug)]
struct Stray {
    leave_at: Instant,
    leaves: u32,
}

impl Strays {
    /// Takes note of a packet. If a leave is due, returns how many were sent before.
    pub(super) fn note(&mut self, group: IpAddr, now: Instant, rng: &mut StdRng) -> Option<u32> {
        if self.0.len() >= MAX_STRAYS && !self.0.contains_key(&group) {
            self.0.retain(|_, stray| stray.leave_at + STOPPED > now);
            if self.0.len() >= MAX_STRAYS {
                return None;
            }
        }
        let stray = self.0.entry(group).or_insert(Stray { leave_at: now + GRACE, leaves: 0 });
        let earlier = Some(stray.leaves).filter(|_| stray.leave_at <= now)?;
        stray.leave_at = now + Backoff::HANDSHAKE.delay(earlier, rng);
        stray.leaves = earlier.saturating_add(1);
        Some(earlier)
    }

    pub(super) fn forget(&mut self, group: IpAddr) {
        self.0.remove(&group);
    }
}
