//! Channels that gateways have just left on a relay that is over `max_bandwidth`. Each may be
//! replaced, or a viewer who changes channel there would lose the picture.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use crate::time::Instant;

/// Long enough for the repeat of a join that came before its leave.
const LIFETIME: Duration = Duration::from_secs(5);

/// How many channels each gateway may still replace, and until when.
#[derive(Debug, Default)]
pub(super) struct RecentLeaves(HashMap<SocketAddr, (usize, Instant)>);

impl RecentLeaves {
    pub fn of(&self, gateway: SocketAddr) -> usize {
        self.0.get(&gateway).map_or(0, |&(channels, _)| channels)
    }

    pub fn add(&mut self, gateway: SocketAddr, channels: usize, now: Instant) {
        self.0.insert(gateway, (self.of(gateway) + channels, now + LIFETIME));
    }

    /// Notes that a gateway has joined channels in place of those that it left.
    pub fn use_up(&mut self, gateway: SocketAddr, joined: usize) {
        if let Some((channels, _)) = self.0.get_mut(&gateway) {
            *channels = channels.saturating_sub(joined);
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|_, &mut (_, until)| until > now);
    }
}
