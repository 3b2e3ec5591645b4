//! Hold-downs that outlive their channel, so that switching back to it skips the silent paths.

use std::collections::VecDeque;
use std::time::Instant;

use super::channel::{Channel, ChannelState};
use crate::forward::table::Input;
use crate::wire::ChannelKey;

const MAX_HOLD_DOWNS: usize = 256;

/// The oldest first.
#[derive(Debug, Default)]
pub(super) struct HoldDowns(VecDeque<(ChannelKey, Input, Instant)>);

impl HoldDowns {
    /// A channel that played nowhere may only have been off the air, and says nothing of its paths.
    pub fn keep(&mut self, key: ChannelKey, channel: &Channel) {
        if channel.announced == Some(ChannelState::Playing) {
            self.0.extend(channel.held_down.iter().map(|&(path, until)| (key, path, until)));
            self.0.drain(..self.0.len().saturating_sub(MAX_HOLD_DOWNS));
        }
    }

    pub fn take(&mut self, key: ChannelKey, now: Instant) -> Vec<(Input, Instant)> {
        let mut taken = Vec::new();
        self.0.retain(|&(kept, path, until)| {
            if kept == key && until > now {
                taken.push((path, until));
            }
            kept != key && until > now
        });
        taken
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
