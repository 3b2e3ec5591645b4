//! The debug log's picture of each channel: its state and its reason, as status would give them.

use std::time::Duration;

use log::{Level, debug, log_enabled};

use crate::proxy::Proxy;
use crate::proxy::channel::ChannelState;
use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::ChannelKey;

/// The least time between two looks at all channels. The proxy's tick brings one each second.
const INTERVAL: Duration = Duration::from_millis(500);

/// What the log last said of each channel. A reason can change while the state stays the same.
#[derive(Default)]
pub(super) struct ChannelLog {
    /// In the order of their keys.
    logged: Vec<(ChannelKey, ChannelState, Option<Reason>)>,
    not_before: Option<Instant>,
}

impl ChannelLog {
    /// Logs what has changed. When the debug log has just been turned on, that is everything.
    pub fn update(&mut self, proxy: &Proxy, now: Instant) {
        if !log_enabled!(Level::Debug) {
            *self = ChannelLog::default();
            return;
        }
        if self.not_before.is_some_and(|at| now < at) {
            return;
        }
        self.not_before = Some(now + INTERVAL);
        let before = std::mem::take(&mut self.logged);
        for (&key, channel) in proxy.channels() {
            let reading = proxy.table.reading(key);
            let entry = (key, channel.state(&reading, now), proxy.diagnose(key, &reading, now));
            let known = before.binary_search_by_key(&key, |&(key, ..)| key);
            if known.ok().is_none_or(|index| before[index] != entry) {
                match &entry {
                    (_, state, Some(reason)) => debug!("channel {key}: is {state}: {reason}"),
                    (_, state, None) => debug!("channel {key}: is {state}"),
                }
            }
            self.logged.push(entry);
        }
    }
}
