//! Which router forwards each channel to one LAN.
//!
//! RFC 4605 §3 leaves that to the querier, which may be a switch that routes nothing. So we go by
//! the packets: we stand by while another router's come, and forward when they do not. The election
//! only says who gives way first. `docs/protocol.md` has the rule in words.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use log::debug;
use rand::Rng;
use rand::rngs::StdRng;

use crate::time::doubled;
use crate::wire::{ChannelKey, Family};

/// How long a querier that may be a router has to start a channel before we do.
const FIRST_TURN: Duration = Duration::from_secs(1);
/// A rival has stopped after this long, plus twice its longest recent gap.
const SILENCE: Duration = Duration::from_millis(1200);
const LONGEST_GAP: Duration = Duration::from_secs(15);
/// This many packets are a stream, and no stray.
const STREAM: u64 = 3;
/// How long a querier lets a stream come twice, so that the other router has had time to stop.
const QUERIER_PATIENCE: Duration = Duration::from_secs(5);
/// With patience, at least this many packets are compared.
const SAMPLE: u64 = 8;
/// A rival that stops this soon after us was giving way too, or was our own echo.
const COLLISION: Duration = Duration::from_millis(500);
/// One that goes on for this long was neither.
const PROVEN: Duration = Duration::from_secs(10);

/// The other routers on one LAN.
#[derive(Debug, Default)]
pub(super) struct Rivals {
    /// Sorted. Only channels that the LAN asks for have one.
    claims: Vec<(ChannelKey, Claim)>,
    /// For each family, the other querier, and whether the LAN has proved to have another router.
    queriers: [(Option<IpAddr>, Option<bool>); 2],
}

/// What we know of another router's stream of one channel.
#[derive(Debug, Default)]
struct Claim {
    standby_since: Option<Instant>,
    source: Option<IpAddr>,
    last_packet: Option<Instant>,
    gap: Duration,
    /// While we forward: when we first heard it, our count of packets by then, and its count since.
    overlap: Option<(Instant, u64, u64)>,
    /// How often in a row it has stopped together with us, and the patience that we drew for that.
    collisions: u32,
    patience: Duration,
}

/// Why we do not forward a channel that the LAN asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standby {
    FirstTurn,
    Delivered,
}

impl Rivals {
    pub fn set_querier(&mut self, family: Family, querier: Option<IpAddr>) {
        let (known, has_router) = &mut self.queriers[family.index()];
        // Of a stream of forged addresses, none gets a first turn again.
        if std::mem::replace(known, querier).is_none() {
            *has_router = None;
        }
    }

    /// The other querier, unless it has shown that it forwards nothing.
    pub fn expected_forwarder(&self, family: Family) -> Option<IpAddr> {
        let (querier, has_router) = self.queriers[family.index()];
        querier.filter(|_| has_router != Some(false))
    }

    /// The channels of a group that we do not forward.
    pub fn standby_in(&self, group: IpAddr) -> Vec<(ChannelKey, Standby)> {
        let claims = self.claims.iter().filter(|(key, _)| key.group == group);
        claims.filter_map(|(key, claim)| Some((*key, claim.standby()?))).collect()
    }

    pub fn delivers(&self, family: Family) -> bool {
        let mut claims = self.claims.iter().filter(|(key, _)| key.family() == family);
        claims.any(|(_, claim)| claim.standby() == Some(Standby::Delivered))
    }

    /// The LAN asks for these channels of a group. At one that `is_new` there, the querier goes first.
    pub fn follow_demand(
        &mut self,
        group: IpAddr,
        keys: &[ChannelKey],
        is_new: &dyn Fn(ChannelKey) -> bool,
        now: Instant,
    ) {
        self.claims.retain(|(key, _)| key.group != group || keys.contains(key));
        if self.expected_forwarder(Family::of(group)).is_none() {
            return;
        }
        for &key in keys {
            if let Err(index) = self.position(key) {
                let standby_since = is_new(key).then_some(now);
                self.claims.insert(index, (key, Claim { standby_since, ..Claim::default() }));
            }
        }
    }

    /// Another router has put a packet of this channel on the LAN. We have had `ours` packets of it,
    /// the first from `our_source`. Returns whether the channel must be worked out afresh.
    pub fn hear(
        &mut self,
        key: ChannelKey,
        source: IpAddr,
        (ours, our_source): (u64, Option<IpAddr>),
        now: Instant,
    ) -> bool {
        let is_querier = self.queriers[key.family().index()].0.is_none();
        let position = self.position(key);
        let standing_by = position.ok().map(|index| &self.claims[index].1);
        let standing_by = standing_by.filter(|claim| claim.standby_since.is_some());
        // Another sender to the same group is no reason to stop the one that plays.
        let known = key.source.or(standing_by.map_or(our_source, |claim| claim.source));
        if known.map_or(is_querier, |known| known != source) {
            return false;
        }
        let index = position.unwrap_or_else(|index| {
            self.claims.insert(index, (key, Claim::default()));
            index
        });
        let claim = &mut self.claims[index].1;
        let before = claim.standby();
        claim.source = Some(source);
        if let Some(last) = claim.last_packet.replace(now) {
            claim.gap = claim.gap.max(now.saturating_duration_since(last)).min(LONGEST_GAP);
        }
        if before.is_none() {
            let (_, _, theirs) = claim.overlap.get_or_insert((now, ours, 0));
            *theirs += 1;
            if *theirs >= STREAM && claim.patience(is_querier).is_zero() {
                claim.stand_by(key, now);
            }
        }
        let after = claim.standby();
        if after.is_some() {
            self.queriers[key.family().index()].1 = Some(true);
        }
        after != before
    }

    /// About once a second. `ours` gives the packets that we have had of a channel.
    pub fn judge(
        &mut self,
        ours: &dyn Fn(ChannelKey) -> u64,
        changed: &mut Vec<IpAddr>,
        rng: &mut StdRng,
        now: Instant,
    ) {
        for (key, claim) in &mut self.claims {
            let is_querier = self.queriers[key.family().index()].0.is_none();
            let before = claim.standby();
            match claim.standby_since {
                Some(since) => claim.judge_standby(*key, since, rng, now),
                None => claim.judge_overlap(*key, ours(*key), is_querier, now),
            }
            changed.extend((claim.standby() != before).then_some(key.group));
        }
    }

    /// We deliver a channel of this family. If no router has shown itself by now, there is none.
    pub fn note_own_delivery(&mut self, key: ChannelKey) {
        let claim = self.position(key).ok().map(|index| &self.claims[index].1);
        if claim.is_none_or(|claim| claim.standby_since.is_none() && claim.overlap.is_none()) {
            self.queriers[key.family().index()].1.get_or_insert(false);
        }
    }

    /// When the first standby may end.
    pub fn deadline(&self) -> Option<Instant> {
        self.claims.iter().filter_map(|(_, claim)| claim.standby_end()).min()
    }

    fn position(&self, key: ChannelKey) -> Result<usize, usize> {
        self.claims.binary_search_by_key(&key, |&(key, _)| key)
    }
}

impl Claim {
    fn standby(&self) -> Option<Standby> {
        let is_heard = self.last_packet.is_some();
        self.standby_since.map(|_| if is_heard { Standby::Delivered } else { Standby::FirstTurn })
    }

    fn standby_end(&self) -> Option<Instant> {
        let since = self.standby_since?;
        Some(self.last_packet.map_or(since + FIRST_TURN, |last| last + SILENCE + 2 * self.gap))
    }

    fn patience(&self, is_querier: bool) -> Duration {
        self.patience + if is_querier { QUERIER_PATIENCE } else { Duration::ZERO }
    }

    fn stand_by(&mut self, key: ChannelKey, now: Instant) {
        debug!("channel {key}: another router delivers it, so we stand by");
        (self.standby_since, self.overlap) = (Some(now), None);
    }

    fn judge_standby(&mut self, key: ChannelKey, since: Instant, rng: &mut StdRng, now: Instant) {
        if self.standby_end() > Some(now) {
            if self.last_packet > Some(since + PROVEN) {
                (self.collisions, self.patience) = (0, Duration::ZERO);
            }
            // Each long gap renews it, so only a stream that has become steady loses it.
            if self.last_packet.is_some_and(|last| now < last + COLLISION) {
                self.gap = self.gap * 7 / 8;
            }
            return;
        }
        debug!("channel {key}: no other router delivers it, so we do");
        self.standby_since = None;
        if self.last_packet.is_some_and(|last| last < since + COLLISION) {
            // As on Ethernet, a random and growing wait makes one of us go first next time.
            let draw = Duration::from_millis(rng.random_range(100..1100));
            self.patience = doubled(draw, 2 * self.collisions.min(5));
            self.collisions += 1;
        } else {
            (self.last_packet, self.gap) = (None, Duration::ZERO);
        }
    }

    /// We give way to a stream that has kept up with ours for as long as our patience lasts.
    fn judge_overlap(&mut self, key: ChannelKey, ours: u64, is_querier: bool, now: Instant) {
        let Some((since, ours_before, theirs)) = self.overlap else { return };
        let ours = ours.saturating_sub(ours_before);
        if now < since + self.patience(is_querier) || ours.max(theirs) < SAMPLE {
            return;
        }
        let goes_on = self.last_packet.is_some_and(|last| now < last + COLLISION + self.gap);
        if goes_on && 4 * theirs >= 3 * ours {
            self.stand_by(key, now);
        } else {
            (self.overlap, self.last_packet, self.gap) = (None, None, Duration::ZERO);
        }
    }
}
