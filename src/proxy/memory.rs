//! What a channel has learnt of its paths, kept for its next viewer.

use std::collections::VecDeque;
use std::time::Duration;

use super::paths::{Path, Paths};
use crate::forward::table::Input;
use crate::time::Instant;
use crate::wire::ChannelKey;

const MAX_CHANNELS: usize = 256;
const LIFETIME: Duration = Duration::from_secs(3600);

/// The oldest first.
#[derive(Debug, Default)]
pub(super) struct Memory(VecDeque<Recollection>);

#[derive(Debug)]
pub(super) struct Recollection {
    pub key: ChannelKey,
    until: Instant,
    /// The one that last had the channel.
    pub path: Path,
    pub held_down: Vec<(Input, Instant)>,
}

impl Memory {
    /// A channel that played nowhere may only have been off the air, and says nothing of its paths.
    pub fn keep(&mut self, key: ChannelKey, paths: Paths, now: Instant) {
        let Some(path) = paths.current().filter(|path| path.has_delivered).cloned() else { return };
        self.0.retain(|kept| kept.key != key && kept.until > now);
        if self.0.len() == MAX_CHANNELS {
            self.0.pop_front();
        }
        let (until, held_down) = (now + LIFETIME, paths.held_down);
        self.0.push_back(Recollection { key, until, path, held_down });
    }

    /// Failing its own, (S,G) and (*,G) each go by the other's.
    pub fn recall(&self, key: ChannelKey, now: Instant) -> Option<&Recollection> {
        let is_related = |kept: &&Recollection| {
            let either_is_any = kept.key.source.is_none() || key.source.is_none();
            kept.until > now && kept.key.group == key.group && (kept.key == key || either_is_any)
        };
        self.0.iter().filter(is_related).max_by_key(|kept| kept.key == key)
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
