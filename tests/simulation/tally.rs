//! Counting the packets that a LAN has lost, or has had from two routers.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::millis;
use crate::referee::Flow;

use amtd::time::Instant;

/// Every copy of a packet has arrived by then.
pub const LATEST: Duration = millis(50);

/// A packet that a source has sent.
pub struct Aired {
    pub at: Instant,
    pub flow: Flow,
    pub is_wanted: bool,
    pub deliverers: u8,
}

/// What became of the packets that some host wanted, over a stretch of time.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub wanted: usize,
    pub lost: usize,
    pub doubled: usize,
    /// From the start to the last packet that was lost, and to the last that came twice.
    pub dark_until: Duration,
    pub doubled_until: Duration,
    /// A bit for each router that delivered any.
    pub deliverers: u8,
    /// How often a flow came from other routers than just before.
    pub changes: usize,
}

impl Tally {
    pub fn of(packets: &[Aired], start: Instant) -> Tally {
        let (mut tally, mut before) = (Tally::default(), BTreeMap::new());
        for &Aired { at, flow, deliverers, .. } in packets.iter().filter(|each| each.is_wanted) {
            let age = at - start;
            match deliverers.count_ones() {
                0 => (tally.lost, tally.dark_until) = (tally.lost + 1, age),
                1 => {}
                _ => (tally.doubled, tally.doubled_until) = (tally.doubled + 1, age),
            }
            tally.wanted += 1;
            tally.deliverers |= deliverers;
            let last = before.insert(flow, deliverers);
            tally.changes += usize::from(last.is_some_and(|last| last != deliverers));
        }
        tally
    }

    /// Whether every packet came, and once.
    pub fn is_flawless(&self) -> bool {
        self.wanted > 0 && self.lost + self.doubled == 0
    }
}
