//! The relay's limits: who may connect, and how much each may join (RFC 7450 §5.3.3.8).

use std::net::SocketAddr;
use std::time::Instant;

use super::{Relay, Tunnel};
use crate::config;
use crate::membership::GroupState;
use crate::wire::DropReason;
use crate::wire::gmp::{Record, RecordType};

/// The limits on tunnels and channels multiply, so their product has one too: this many on average.
const CHANNELS_PER_TUNNEL: usize = 32;

impl Relay {
    /// The option that keeps new gateways out, if one does.
    pub fn fullness(&self) -> Option<&'static str> {
        if self.tunnels.count() >= self.settings.max_tunnels {
            Some("max_tunnels")
        } else {
            self.exhaustion()
        }
    }

    /// The option that keeps everyone from joining more, if one does.
    fn exhaustion(&self) -> Option<&'static str> {
        let config::Relay { max_bandwidth, max_tunnels, max_channels, .. } = self.settings;
        if max_bandwidth > 0 && self.traffic.expected(self.tunnels.channels()) >= max_bandwidth {
            Some("max_bandwidth")
        } else if self.tunnels.channels()
            >= max_tunnels.saturating_mul(CHANNELS_PER_TUNNEL).saturating_add(max_channels)
        {
            Some("max_tunnels")
        } else {
            None
        }
    }

    /// The option that keeps this gateway from opening a tunnel, if it has none and one does.
    pub(super) fn refusal(&self, gateway: SocketAddr) -> Option<&'static str> {
        if self.tunnels.get(gateway).is_some() {
            return None;
        }
        let crowded =
            self.tunnels.peers.tunnels(gateway.ip()) >= self.settings.max_tunnels_per_address;
        self.fullness().or(crowded.then_some("max_tunnels_per_address"))
    }

    pub(super) fn check_reply_rate(
        &mut self,
        gateway: SocketAddr,
        now: Instant,
    ) -> Result<(), DropReason> {
        let rate = self.settings.max_reply_rate;
        let allowed = match self.tunnels.get_mut(gateway) {
            Some(tunnel) => tunnel.replies.allow(rate, now),
            None => self.tunnels.peers.allow_reply(gateway.ip(), rate, now),
        };
        if !allowed {
            self.limit_hit = Some("max_reply_rate");
        }
        if allowed { Ok(()) } else { Err(DropReason::RateLimited) }
    }

    /// A site discards joins whose source or group is not its own (the AMT draft, §7.6).
    pub(super) fn keep_own_site(&self, record: &mut Record) -> Result<(), DropReason> {
        if !self.settings.site {
            return Ok(());
        }
        let (group, count, any_source) =
            (record.group, record.sources.len(), record.kind.is_exclude());
        record.sources.retain(|&source| self.sites.iter().any(|site| site.owns(source, group)));
        if any_source {
            void(record);
        }
        if any_source || record.sources.len() < count {
            Err(DropReason::NotAllowed)
        } else {
            Ok(())
        }
    }

    /// Cuts a record down to what the tunnel has plus what there is room for, and names the limit.
    pub(super) fn fit(
        &self,
        gateway: SocketAddr,
        record: &mut Record,
        refusal: Option<&'static str>,
    ) -> Option<&'static str> {
        let (tunnel, nothing) = (self.tunnels.get(gateway), GroupState::default());
        let state = tunnel.and_then(|tunnel| tunnel.group(record.group)).unwrap_or(&nothing);
        if record.kind == RecordType::Block && !state.is_exclude() {
            return None;
        }
        let audience = self.tunnels.audiences.get(&record.group);
        let no_group =
            audience.is_none() && self.tunnels.audiences.len() >= self.querier.max_groups;
        let (mut room, name) =
            match refusal.or(self.exhaustion()).or(no_group.then_some("max_groups")) {
                Some(name) => (0, name),
                None => (
                    self.settings.max_channels.saturating_sub(tunnel.map_or(0, Tunnel::channels)),
                    "max_channels",
                ),
            };
        if record.kind.is_exclude() && !state.is_exclude() {
            if room == 0 {
                void(record);
                return Some(name);
            }
            room -= 1;
        }
        // A group holds twice what one gateway may name, so that one cannot shut the others out.
        let mut own_room = self.querier.max_sources.saturating_sub(state.source_count());
        let mut shared_room =
            (2 * self.querier.max_sources).saturating_sub(audience.map_or(0, |a| a.source_count()));
        let mut limit = None;
        record.sources.retain(|&source| {
            if state.lists(source) {
                return true;
            }
            let is_new = usize::from(!audience.is_some_and(|audience| audience.names(source)));
            if room == 0 || own_room == 0 || shared_room < is_new {
                limit = Some(if room == 0 { name } else { "max_sources" });
                return false;
            }
            (room, own_room, shared_room) = (room - 1, own_room - 1, shared_room - is_new);
            true
        });
        limit
    }
}

pub(super) fn allows(settings: &config::Relay, gateway: SocketAddr) -> bool {
    settings.allow.is_empty() || settings.allow.iter().any(|prefix| prefix.contains(gateway.ip()))
}

/// Makes a record one that changes nothing.
fn void(record: &mut Record) {
    (record.kind, record.sources) = (RecordType::Allow, Vec::new());
}
