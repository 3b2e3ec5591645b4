//! Which router forwards each channel to one LAN.
//!
//! RFC 4605 §3 leaves that to the querier, which may be a switch that routes nothing. So we go by
//! the packets: we stand by while another router's come, and forward when they do not. The election
//! only says who gives way first. `docs/protocol.md` has the rule in words.

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use log::debug;
use rand::Rng;
use rand::rngs::StdRng;

use crate::time::Instant;
use crate::wire::{ChannelKey, Family};

/// How long a querier that may be a router has to start a channel before we do.
const FIRST_TURN: Duration = Duration::from_secs(1);
/// A rival has stopped after this long, plus twice its longest recent gap.
const SILENCE: Duration = Duration::from_millis(1200);
const LONGEST_GAP: Duration = Duration::from_secs(15);
/// This many packets are a stream, and no stray.
const STREAM: u64 = 3;
/// Patience is counted in beats, which are a rival's packets at least this far apart. So two routers
/// that draw different numbers stop at different packets, however slow or bursty the stream is.
const BEAT: Duration = Duration::from_millis(100);
/// Enough for a router that stops after [`STREAM`] packets to have done so.
const LEAST_BEATS: u32 = 5;
const DRAWN_BEATS: u32 = 16;
/// A querier adds these, so that it outlasts every draw.
const QUERIER_BEATS: u32 = DRAWN_BEATS + 2;
/// With this many packets before a rival's first, we were there first.
const HEAD_START: u64 = 8;
/// A rival that stops this soon after us was giving way too, or was our own echo.
const COLLISION: Duration = Duration::from_millis(500);
/// After this many in a row it is an echo, and for a long while we give way to nobody.
const ECHO_COLLISIONS: u32 = 3;
const ECHO_MEMORY: Duration = Duration::from_secs(3600);

/// The other routers on one LAN.
#[derive(Debug, Default)]
pub(super) struct Rivals {
    /// Sorted. Only channels that the LAN asks for have one.
    claims: Vec<(ChannelKey, Claim)>,
    /// For each family, the other querier, and whether the LAN has proved to have another router.
    queriers: [(Option<IpAddr>, Option<bool>); 2],
    /// Below [`DRAWN_BEATS`], and new at each look.
    draw: u32,
    echoes_until: Option<Instant>,
}

/// What we know of another router's stream of one channel.
#[derive(Debug, Default)]
struct Claim {
    standby_since: Option<Instant>,
    source: Option<IpAddr>,
    last_packet: Option<Instant>,
    /// Its longest recent gap, and when it last had one like that.
    gap: Duration,
    gap_at: Option<Instant>,
    overlap: Option<Overlap>,
    /// How often in a row it has stopped together with us.
    collisions: u32,
}

/// A time in which we forward, and hear a rival too.
#[derive(Debug)]
struct Overlap {
    /// Our count of packets at its start, and the rival's count since.
    ours_before: u64,
    theirs: u64,
    /// The beats so far, and how many we sit out if we are not the querier.
    beats: u32,
    patience: u32,
    next_beat: Instant,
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
        let claims = self.claims[self.of_group(group)].iter();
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
        for index in self.of_group(group).rev() {
            if !keys.contains(&self.claims[index].0) {
                self.claims.remove(index);
            }
        }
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
        let is_echo = standing_by.is_none() && self.echoes_until > Some(now);
        if is_echo || known.map_or(is_querier, |known| known != source) {
            return false;
        }
        let index = position.unwrap_or_else(|index| {
            self.claims.insert(index, (key, Claim::default()));
            index
        });
        let claim = &mut self.claims[index].1;
        let before = claim.standby();
        claim.source = Some(source);
        let is_new = claim.note_packet(now);
        if before.is_none() && claim.is_outlasted(is_new, ours, is_querier, self.draw, now) {
            debug!("channel {key}: another router delivers it, so we stand by");
            claim.standby_since = Some(now);
        }
        let after = claim.standby();
        if after.is_some() {
            self.queriers[key.family().index()].1 = Some(true);
        }
        after != before
    }

    /// About once a second, and when a standby may end.
    pub fn judge(&mut self, changed: &mut Vec<IpAddr>, rng: &mut StdRng, now: Instant) {
        self.draw = rng.random_range(0..DRAWN_BEATS);
        for (key, claim) in &mut self.claims {
            let is_recent = claim.last_packet.is_some_and(|last| now < last + LONGEST_GAP);
            let Some(since) = claim.standby_since else {
                if !is_recent {
                    (claim.last_packet, claim.overlap) = (None, None);
                }
                continue;
            };
            if claim.standby_end() > Some(now) {
                continue;
            }
            debug!("channel {key}: no other router delivers it, so we do");
            let has_collided = claim.last_packet.is_some_and(|last| last < since + COLLISION);
            claim.collisions = if has_collided { claim.collisions + 1 } else { 0 };
            claim.standby_since = None;
            if claim.collisions >= ECHO_COLLISIONS {
                debug!("channel {key}: the LAN seems to send our own packets back");
                self.echoes_until = Some(now + ECHO_MEMORY);
            }
            // The other router may be gone, and must show itself again to keep its first turn.
            self.queriers[key.family().index()].1 = None;
            changed.push(key.group);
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

    fn of_group(&self, group: IpAddr) -> Range<usize> {
        let (Ok(start) | Err(start)) = self.position(ChannelKey::any_source(group));
        start..start + self.claims[start..].iter().take_while(|(key, _)| key.group == group).count()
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

    /// Returns whether it is the first for a long time.
    fn note_packet(&mut self, now: Instant) -> bool {
        let Some(last) = self.last_packet.replace(now) else { return true };
        let gap = now - last;
        if 2 * gap >= self.gap || self.gap_at.is_none_or(|at| now > at + LONGEST_GAP) {
            (self.gap, self.gap_at) = (gap.min(LONGEST_GAP), Some(now));
        }
        false
    }

    /// We give way to a stream that has kept up with ours for as long as our patience lasts.
    fn is_outlasted(
        &mut self,
        is_new: bool,
        ours: u64,
        is_querier: bool,
        draw: u32,
        now: Instant,
    ) -> bool {
        let overlap = self.overlap.get_or_insert_with(|| {
            // The time in which it sent nothing is no part of its rhythm.
            self.gap = Duration::ZERO;
            // As on Ethernet, the range of the draw grows with each collision.
            let drawn = LEAST_BEATS + (draw << self.collisions.min(ECHO_COLLISIONS));
            // A newcomer is patient, or is a router that never gives way.
            let was_first = !is_querier && is_new && ours >= HEAD_START && self.collisions == 0;
            let patience = if was_first { 0 } else { drawn };
            Overlap { ours_before: ours, theirs: 0, beats: 0, patience, next_beat: now }
        });
        overlap.theirs += 1;
        if now >= overlap.next_beat {
            (overlap.beats, overlap.next_beat) = (overlap.beats + 1, now + BEAT);
        }
        // A router that has just started may lose the election only after the overlap has begun.
        let patience = overlap.patience + if is_querier { QUERIER_BEATS } else { 0 };
        let over = self.overlap.take_if(|each| each.beats >= patience && each.theirs >= STREAM);
        over.is_some_and(|over| 4 * over.theirs >= 3 * ours.saturating_sub(over.ours_before))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ip;

    #[test]
    fn a_router_that_loses_the_election_in_an_overlap_gives_way_before_any_querier_would() {
        let (source, start) = (ip("198.51.100.10"), Instant::now());
        let key = ChannelKey::specific(source, ip("232.1.1.1"));
        let mut rivals = Rivals { draw: DRAWN_BEATS - 1, ..Rivals::default() };
        let last_beat = (1..100).find(|&beat| {
            rivals.set_querier(Family::V4, (beat > 10).then(|| ip("203.0.113.1")));
            rivals.hear(key, source, (beat.into(), Some(source)), start + BEAT * beat)
        });
        assert_eq!(last_beat, Some(LEAST_BEATS + DRAWN_BEATS - 1));
    }
}
