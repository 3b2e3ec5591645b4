//! What we have lately left, so that a leave can be repeated while the stream goes on coming.

use std::net::IpAddr;
use std::time::Duration;

use crate::time::Instant;

/// A stream that pauses from one check to the next has been stopped. If it comes again, then
/// somebody else has asked for it.
const CHECK: Duration = Duration::from_secs(1);
/// In checks. A router stops a stream 2 s after the leave (RFC 3376 §8.10).
const FIRST_REPEAT: u32 = 4;
const LONGEST_GAP: u32 = 60;
const MAX_GROUPS: usize = 128;

/// A group that we have left, wholly or in part.
#[derive(Clone, Copy, Debug)]
pub(super) struct Leave {
    pub group: IpAddr,
    /// Whether we had joined it with an IGMPv2 or MLDv1 report as well.
    pub was_older: bool,
    /// A source whose packets have come since the last check.
    pub unwanted: Option<IpAddr>,
    checks: u32,
    repeat_at: u32,
}

/// The leaves that may not have worked, the oldest first.
#[derive(Debug, Default)]
pub(super) struct Leaves {
    entries: Vec<Leave>,
    check_at: Option<Instant>,
}

impl Leaves {
    pub fn add(&mut self, group: IpAddr, was_older: bool, now: Instant) {
        self.entries.retain(|leave| leave.group != group);
        if self.entries.len() == MAX_GROUPS {
            self.entries.remove(0);
        }
        let leave = Leave { group, was_older, unwanted: None, checks: 0, repeat_at: FIRST_REPEAT };
        self.entries.push(leave);
        self.check_at.get_or_insert(now + CHECK);
    }

    pub fn note_unwanted(&mut self, source: IpAddr, group: IpAddr) {
        for leave in self.entries.iter_mut().filter(|leave| leave.group == group) {
            leave.unwanted = Some(source);
        }
    }

    /// The leaves to repeat now.
    pub fn take_due(&mut self, now: Instant) -> Vec<Leave> {
        let mut due = Vec::new();
        if self.check_at.take_if(|at| *at <= now).is_none() {
            return due;
        }
        self.entries.retain_mut(|leave| {
            leave.checks += 1;
            if leave.checks == leave.repeat_at && leave.unwanted.is_some() {
                leave.repeat_at += leave.checks.min(LONGEST_GAP);
                due.push(*leave);
            }
            // The first check can follow the leave at once.
            leave.unwanted.take().is_some() || leave.checks == 1
        });
        self.check_at = (!self.entries.is_empty()).then(|| now + CHECK);
        due
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.check_at
    }
}
