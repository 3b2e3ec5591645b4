//! Why a channel does not play, and why a downstream gets nothing from us.

use std::time::Duration;

use super::channel::{Channel, ChannelState, Progress};
use super::downstream::DownstreamState;
use super::{Device, Downstream, Proxy, Upstream};
use crate::forward::table::{DownstreamId, Input, Reading};
use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::{ChannelKey, Family};

/// How long a packet that could not be forwarded stays a channel's reason.
const FAULT_MEMORY: Duration = Duration::from_secs(5);

impl Proxy {
    /// `None` while it plays, unless some output cannot take its packets.
    pub fn diagnose(&self, key: ChannelKey, reading: &Reading, now: Instant) -> Option<Reason> {
        let channel = self.channel(key)?;
        let is_recent = |at: Option<Instant>| at.is_some_and(|at| now < at + FAULT_MEMORY);
        let state = channel.state(reading, now);
        if is_recent(reading.last_too_big) && state != ChannelState::Refused {
            return Some(Reason::TooBig);
        }
        if state == ChannelState::Playing {
            return None;
        }
        // A sender at home comes first, as no upstream could bring it.
        let reason = match &channel.refusal {
            Some(refusal) if refusal.is_standby() => None,
            _ => self.diagnose_sender(key),
        };
        let reason = reason.or_else(|| self.diagnose_refusal(key, channel, now));
        let reason = reason.or_else(|| self.diagnose_ttl(reading, now));
        if reason.is_some() {
            return reason;
        }
        match (channel.path(), channel.progress()) {
            (Some(path), _) => self.diagnose_path(key, path, state, now),
            (None, Some((_, Progress::Failing(reason) | Progress::Inapplicable(reason)))) => {
                Some(reason.clone())
            }
            (None, Some((_, Progress::Racing)) | None) => Some(Reason::Discovering),
        }
    }

    /// Why a channel that plays from a fallback does not play from a better path.
    pub fn passed_over(&self, key: ChannelKey, reading: &Reading, now: Instant) -> Option<Reason> {
        let channel = self.channel(key)?;
        let playing = channel.playing_path()?.upstream;
        let is_elsewhere = reading.last_ttl_expired.is_some_and(|(_, from)| from != playing);
        let ttl = self.diagnose_ttl(reading, now).filter(|_| is_elsewhere);
        ttl.or(channel.passed_over().cloned())
    }

    /// A native upstream on a served LAN is a mistake, unless it translates or feeds a relay.
    pub fn misplaced(&self, upstream: &Upstream) -> Option<Reason> {
        let link = upstream.device().filter(|_| upstream.native().is_some())?;
        let is_lan = self.table.senders.lans.iter().any(|lan| lan.device == link.index);
        let has_relay = self.downstreams.iter().any(|downstream| downstream.relay().is_some());
        (is_lan && !has_relay && upstream.mapping().is_none()).then(|| Reason::UpstreamIsLan {
            upstream: upstream.settings.name.clone(),
            device: link.name.clone(),
        })
    }

    /// Why a downstream is left to another router in one family, if it is.
    pub fn standby(&self, downstream: &Downstream, family: Family) -> Option<Reason> {
        downstream.standby(family).filter(|_| !self.forwards_to(downstream.id, Some(family)))
    }

    /// A downstream's state and, unless that is `Up`, the reason.
    pub fn state(&self, downstream: &Downstream) -> (DownstreamState, Option<Reason>) {
        let standby = Family::BOTH.into_iter().find_map(|family| downstream.standby(family));
        match (downstream.attachment.reason(), standby) {
            (Some(reason), _) => (DownstreamState::Down, Some(reason.clone())),
            (None, Some(reason)) if !self.forwards_to(downstream.id, None) => {
                (DownstreamState::Standby, Some(reason))
            }
            (None, _) => (DownstreamState::Up, None),
        }
    }

    /// Whether we put any channel of a family, or of either, on a downstream.
    fn forwards_to(&self, id: DownstreamId, family: Option<Family>) -> bool {
        let mut entries =
            self.table.iter().filter(|(key, _)| family.is_none_or(|f| f == key.family()));
        entries.any(|(_, entry)| entry.meter.packets > 0 && entry.route.outputs.contains(&id))
    }

    /// To ask for a source would mislead a viewer whose player has one, but may not say so.
    fn diagnose_refusal(&self, key: ChannelKey, channel: &Channel, now: Instant) -> Option<Reason> {
        let mut askers = channel.askers.iter().filter_map(|&id| self.downstream(id));
        if channel.refusal.as_deref() == Some(&Reason::SsmNeedsSource)
            && let Some(lan) = askers.find(|lan| lan.has_forced_older_report(key.group, now))
        {
            return Some(Reason::SourceUnheard { downstream: lan.settings.name.clone() });
        }
        channel.refusal.as_deref().cloned()
    }

    fn diagnose_ttl(&self, reading: &Reading, now: Instant) -> Option<Reason> {
        let (_, from) = reading.last_ttl_expired.filter(|&(at, _)| now < at + FAULT_MEMORY)?;
        let settings = &self.upstream(from)?.settings;
        Some(match settings.forward_ttl1 {
            true => Reason::TtlExhausted,
            false => Reason::TtlTooLow { upstream: settings.name.clone() },
        })
    }

    fn diagnose_path(
        &self,
        key: ChannelKey,
        path: Input,
        state: ChannelState,
        now: Instant,
    ) -> Option<Reason> {
        let upstream = self.upstream(path.upstream)?;
        if let Some(reason) = upstream.attachment.reason().cloned().or(self.misplaced(upstream)) {
            return Some(reason);
        }
        if let Some(Device { name, port_of: Some(bridge), .. }) = upstream.device() {
            return Some(Reason::DeviceIsPort { device: name.clone(), bridge: bridge.clone() });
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
