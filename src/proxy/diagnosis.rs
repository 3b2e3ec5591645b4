//! Why a channel does not play.

use std::time::{Duration, Instant};

use super::Proxy;
use super::channel::{ChannelState, Progress};
use crate::forward::table::{Input, Reading};
use crate::reason::Reason;
use crate::wire::ChannelKey;

/// How long a packet that could not be forwarded stays a channel's reason.
const FAULT_MEMORY: Duration = Duration::from_secs(5);

impl Proxy {
    /// `None` while it plays, unless some output cannot take its packets.
    pub fn diagnose(&self, key: ChannelKey, reading: &Reading, now: Instant) -> Option<Reason> {
        let channel = self.channel(key)?;
        let is_recent = |at: Option<Instant>| at.is_some_and(|at| now < at + FAULT_MEMORY);
        if channel.refusal.is_some() {
            return channel.refusal.clone();
        }
        if is_recent(reading.last_too_big) {
            return Some(Reason::TooBig);
        }
        let state = channel.state(reading, now);
        if state == ChannelState::Playing {
            return None;
        }
        if is_recent(reading.last_ttl_expired) {
            return Some(Reason::TtlTooLow);
        }
        match (channel.path(), channel.progress()) {
            (Some(path), _) => self.diagnose_path(key, path, state, now),
            (None, Some((_, Progress::Failing(reason) | Progress::Inapplicable(reason)))) => {
                Some(reason.clone())
            }
            (None, Some((_, Progress::Racing)) | None) => Some(Reason::Discovering),
        }
    }

    fn diagnose_path(
        &self,
        key: ChannelKey,
        path: Input,
        state: ChannelState,
        now: Instant,
    ) -> Option<Reason> {
        let upstream = self.upstream(path.upstream)?;
        if let Some(reason) = upstream.attachment.reason() {
            return Some(reason.clone());
        }
        let crosses = upstream.mapping_for(key.family()).is_some();
        let translator = self.table.translators.get(&upstream.id).filter(|_| crosses);
        if key.source.is_none() && translator.is_some_and(|each| each.pool_is_full(now)) {
            return Some(Reason::PoolExhausted);
        }
        let tunnel = path.relay.and_then(|relay| upstream.gateway()?.tunnel(relay));
        if let Some(tunnel) = tunnel.filter(|tunnel| tunnel.is_in_trouble()) {
            return Some(tunnel.reason());
        }
        let name = || upstream.settings.name.clone();
        Some(match (path.relay.map(|relay| relay.ip()), state == ChannelState::Stalled) {
            (Some(relay), true) => Reason::RelayDataStopped { relay },
            (Some(relay), false) => Reason::NoDataFromRelay { relay },
            (None, true) => Reason::UpstreamDataStopped { upstream: name() },
            (None, false) => Reason::NoDataFromUpstream { upstream: name() },
        })
    }
}
