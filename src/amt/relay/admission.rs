//! The relay's limits: who may connect, and how much each may join (RFC 7450 §5.3.3.8).

use std::net::{IpAddr, SocketAddr};

use log::{Level, debug, log_enabled};

use super::members::Members;
use super::tunnels::Tunnels;
use super::{Relay, Tunnel};
use crate::config::{self, Limit, Querier};
use crate::membership::GroupState;
use crate::time::Instant;
use crate::wire::DropReason;
use crate::wire::gmp::{Record, RecordType};

/// The most tunnels, each with the most channels, would take too much memory. So all tunnels
/// together may hold only this many channels for each tunnel that is allowed.
const CHANNELS_PER_TUNNEL: usize = 32;
/// One address may start a quarter of `max_channels` new streams per second, but at least this many.
const MIN_STREAM_RATE: u32 = 256;

impl Relay {
    /// The limit that keeps new gateways out, if one does.
    pub fn fullness(&self) -> Option<Limit> {
        self.fullness_for(0)
    }

    fn fullness_for(&self, recent_leaves: usize) -> Option<Limit> {
        if self.tunnels.count() >= self.settings.max_tunnels || self.common_room() == 0 {
            Some(Limit::Tunnels)
        } else {
            (self.is_over_bandwidth() && recent_leaves == 0).then_some(Limit::Bandwidth)
        }
    }

    pub(super) fn is_over_bandwidth(&self) -> bool {
        let limit = self.settings.max_bandwidth;
        limit > 0 && self.traffic.expected(self.tunnels.channels()) >= limit
    }

    /// How many more channels all tunnels together may hold.
    fn common_room(&self) -> usize {
        let config::Relay { max_tunnels, max_channels, .. } = self.settings;
        let most = max_tunnels.saturating_mul(CHANNELS_PER_TUNNEL).saturating_add(max_channels);
        most.saturating_sub(self.tunnels.channels())
    }

    /// The limit that keeps this gateway from opening a tunnel, if it has none and one does.
    pub(super) fn refusal(&self, gateway: SocketAddr) -> Option<Limit> {
        if self.tunnels.get(gateway).is_some() {
            return None;
        }
        let crowded =
            self.tunnels.peers.tunnels(gateway.ip()) >= self.settings.max_tunnels_per_address;
        let fullness = self.fullness_for(self.recent_leaves.of(gateway));
        fullness.or(crowded.then_some(Limit::TunnelsPerAddress))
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
            self.note_limit_hit(gateway, Limit::ReplyRate, now);
            return Err(DropReason::RateLimited);
        }
        Ok(())
    }

    pub(super) fn note_limit_hit(&mut self, gateway: SocketAddr, limit: Limit, now: Instant) {
        self.limit_hit = Some(limit);
        self.log_refusal(gateway, limit.name(), now);
    }

    pub(super) fn log_refusal(&mut self, gateway: SocketAddr, option: &str, now: Instant) {
        if log_enabled!(Level::Debug) && self.refusal_log_rate.allow(1, now) {
            debug!("refused what {gateway} asked for, because of the option {option}");
        }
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
            (record.kind, record.sources) = (RecordType::Allow, Vec::new());
        }
        if any_source || record.sources.len() < count {
            Err(DropReason::NotAllowed)
        } else {
            Ok(())
        }
    }

    /// Cuts a record down to what the tunnel has plus what there is room for, and names the limit.
    pub(super) fn fit(
        &mut self,
        gateway: SocketAddr,
        record: &mut Record,
        refusal: Option<Limit>,
        now: Instant,
    ) -> Option<Limit> {
        let mut room = self.room(gateway, record.group, refusal);
        let state = self.tunnels.get(gateway).and_then(|tunnel| tunnel.group(record.group));
        let state = state.cloned().unwrap_or_default();
        if record.kind == RecordType::Block && !state.is_exclude() {
            return None;
        }
        // Each new stream costs the proxy far more than the few bytes that ask for it.
        let rate =
            u32::try_from(self.settings.max_channels / 4).unwrap_or(u32::MAX).max(MIN_STREAM_RATE);
        let Tunnels { members, peers, .. } = &mut self.tunnels;
        let members = members.get(&record.group);
        let is_new = |source| !members.is_some_and(|members| members.has(source));
        let mut check_stream_rate =
            || peers.allow_new_stream(gateway.ip(), rate, now).then_some(()).ok_or(Limit::Channels);
        if record.kind.is_exclude()
            && !state.is_exclude()
            && let Err(limit) = room.take(false, is_new(None), &mut check_stream_rate)
        {
            // The gateway now reports nothing else for the group, so this must renew what plays.
            let playing = state.filter().sources().difference(&record.sources.clone().into());
            (record.kind, record.sources) = (RecordType::Allow, playing.to_vec());
            return Some(limit);
        }
        let ends_exclude = state.is_exclude() && record.kind == RecordType::ToInclude;
        let mut limit = None;
        record.sources.retain(|&source| {
            let result = match (state.lists(source), is_new(Some(source))) {
                (false, is_stream) => room.take(true, is_stream, &mut check_stream_rate),
                (true, true) if ends_exclude => check_stream_rate(),
                (true, _) => Ok(()),
            };
            limit = result.err().or(limit);
            result.is_ok()
        });
        limit
    }

    fn room(&self, gateway: SocketAddr, group: IpAddr, refusal: Option<Limit>) -> Room {
        let (tunnel, max_channels) = (self.tunnels.get(gateway), self.settings.max_channels);
        let Querier { max_groups, max_sources, .. } = self.querier;
        let held = tunnel.map_or(0, Tunnel::channels);
        let own_sources =
            tunnel.and_then(|tunnel| tunnel.group(group)).map_or(0, GroupState::source_count);
        let all_sources = self.tunnels.members.get(&group).map_or(0, Members::source_count);
        let recent_leaves =
            if self.is_over_bandwidth() { self.recent_leaves.of(gateway) } else { usize::MAX };
        let least =
            |rooms: &[Remaining]| *rooms.iter().min_by_key(|(room, _)| room).expect("a limit");
        Room {
            channels: refusal.map_or_else(
                || {
                    least(&[
                        (recent_leaves, Limit::Bandwidth),
                        (self.common_room(), Limit::Tunnels),
                        (max_channels.saturating_sub(held), Limit::Channels),
                    ])
                },
                |limit| (0, limit),
            ),
            // One address cannot use up what all share, however many tunnels it opens.
            streams: least(&[
                (max_groups.saturating_sub(self.tunnels.streams()), Limit::Groups),
                (
                    max_channels.saturating_sub(self.tunnels.peers.channels(gateway.ip())),
                    Limit::Channels,
                ),
            ]),
            sources: max_sources.saturating_sub(own_sources),
            // A group holds twice what one gateway may name, so that one cannot shut the others out.
            group_sources: (2 * max_sources).saturating_sub(all_sources),
        }
    }
}

/// How much is left, and the limit that sets it.
type Remaining = (usize, Limit);

/// What one record may still add. A stream is a channel that no other tunnel has.
struct Room {
    channels: Remaining,
    streams: Remaining,
    sources: usize,
    group_sources: usize,
}

impl Room {
    /// Takes the room for one channel. A new stream that has room must also pass `check_stream_rate`.
    fn take(
        &mut self,
        is_source: bool,
        is_stream: bool,
        check_stream_rate: &mut dyn FnMut() -> Result<(), Limit>,
    ) -> Result<(), Limit> {
        match *self {
            Room { channels: (0, limit), .. } => return Err(limit),
            Room { streams: (0, limit), .. } if is_stream => return Err(limit),
            Room { sources: 0, .. } if is_source => return Err(Limit::Sources),
            Room { group_sources: 0, .. } if is_source && is_stream => return Err(Limit::Sources),
            _ if is_stream => check_stream_rate()?,
            _ => {}
        }
        self.channels.0 -= 1;
        self.streams.0 -= usize::from(is_stream);
        self.sources -= usize::from(is_source);
        self.group_sources -= usize::from(is_source && is_stream);
        Ok(())
    }
}

pub(super) fn allows(settings: &config::Relay, gateway: SocketAddr) -> bool {
    settings.allow.is_empty() || settings.allow.iter().any(|prefix| prefix.contains(gateway.ip()))
}
