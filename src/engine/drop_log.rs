//! The debug log's summary of dropped packets, which are never logged one by one.

use std::time::{Duration, Instant};

use log::{Level, debug, log_enabled};

use crate::wire::Drops;

/// The least time between two lines.
const INTERVAL: Duration = Duration::from_secs(5);

/// Follows the drop counters, and logs by how much they have grown.
#[derive(Default)]
pub(super) struct DropLog {
    logged: Drops,
    /// No line is written before this. It is set only after a line, so an idle daemon sleeps.
    quiet_until: Option<Instant>,
}

impl DropLog {
    pub fn deadline(&self) -> Option<Instant> {
        self.quiet_until
    }

    pub fn update(&mut self, drops: &Drops, now: Instant) {
        self.quiet_until.take_if(|until| *until <= now);
        if !log_enabled!(Level::Debug) || self.quiet_until.is_some() || *drops == self.logged {
            return;
        }
        let mut counts = Vec::new();
        for (reason, total) in drops.iter() {
            let new = total - self.logged.get(reason);
            if new > 0 {
                counts.push(format!("{new} {}", reason.name()));
            }
        }
        debug!("packets dropped since the last count: {}", counts.join(", "));
        self.logged = drops.clone();
        self.quiet_until = Some(now + INTERVAL);
    }
}
