//! The debug log's summary of dropped packets, which are never logged one by one.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use log::{Level, debug, log_enabled};

use crate::forward::Received;
use crate::time::Instant;
use crate::wire::Drops;

/// The least time between two lines.
const INTERVAL: Duration = Duration::from_secs(5);

/// Follows the drop counters, and logs by how much they have grown.
#[derive(Default)]
pub(super) struct DropLog {
    logged: Drops,
    /// No line is written before this. It is set only after a line, so an idle daemon sleeps.
    quiet_until: Option<Instant>,
    /// The sender of the last Multicast Data that was refused, and its source and group if unwanted.
    last_stray: Option<(SocketAddr, Option<(IpAddr, IpAddr)>)>,
}

impl DropLog {
    pub fn deadline(&self) -> Option<Instant> {
        self.quiet_until
    }

    pub fn note(&mut self, received: &Received) {
        if let Received::Stray { sender, flow, .. } = *received {
            self.last_stray = Some((sender, flow));
        }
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
        match self.last_stray.take() {
            Some((sender, Some((source, group)))) => debug!(
                "the last refused Multicast Data came from {sender}, for ({source}, {group})"
            ),
            Some((sender, None)) => debug!("the last refused Multicast Data came from {sender}"),
            None => {}
        }
        self.logged = drops.clone();
        self.quiet_until = Some(now + INTERVAL);
    }
}
