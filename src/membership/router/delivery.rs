//! Whether each viewer of a channel can have a frame of its own (RFC 6085), and at which address.

use std::net::IpAddr;
use std::time::Duration;

use log::debug;

use super::Router;
use crate::config::Delivery;
use crate::membership::election::STARTUP_INTERVAL;
use crate::membership::lan_group::LanGroup;
use crate::membership::stations::{MulticastReason, News, Reporter};
use crate::membership::{Filter, SourceSet};
use crate::time::Instant;
use crate::wire::ChannelKey;
use crate::wire::addr::{self, Mac};
use crate::wire::gmp::Version;

/// For how many membership intervals a viewer counts as hidden on suspicion.
const SUSPICION: u32 = 4;
/// Two lost queries can look like a switch that hides viewers, so even a proof is forgotten.
const PROOF_MEMORY: Duration = Duration::from_secs(24 * 3600);

impl Router {
    /// The link addresses of all viewers of a channel, or why it must go out as multicast.
    pub fn addressees(&self, key: ChannelKey) -> Result<Vec<Mac>, MulticastReason> {
        if self.settings.delivery == Delivery::Multicast {
            return Err(MulticastReason::Configured);
        }
        if let Some(reason) = self.groups.get(&key.group).and_then(|group| group.doubt) {
            return Err(reason);
        }
        let mut macs = Vec::new();
        for host in self.viewers(key) {
            let mac = self.stations.mac(host).ok_or(MulticastReason::AddressUnknown)?;
            if !macs.contains(&mac) {
                macs.push(mac);
            }
            if self.settings.delivery == Delivery::Auto
                && macs.len() > self.settings.max_unicast_viewers
            {
                return Err(MulticastReason::ManyViewers);
            }
        }
        Ok(macs)
    }

    /// The sources that some viewer of a group excludes.
    pub fn excluded_by_any(&self, group: IpAddr) -> SourceSet {
        let mut sources = SourceSet::default();
        for (_, listener) in self.groups.get(&group).map_or(&[][..], LanGroup::listeners) {
            if let Filter::Exclude(excluded) = listener.filter() {
                sources = sources.union(&excluded);
            }
        }
        sources
    }

    /// Says where the report comes from that [`Router::handle`] is about to get.
    pub fn locate(&mut self, reporter: Reporter, now: Instant) {
        if self.settings.delivery == Delivery::Multicast {
            return;
        }
        let until = now + self.timing().membership_interval;
        // Hosts that watch nothing report too, for the groups of their own link.
        let news = self.stations.note(reporter, 2 * self.settings.max_hosts, until, now);
        if news == News::Moved && !reporter.host.is_unspecified() {
            debug!("{} has a new link address, so we ask who else has that address", reporter.host);
            self.query_afresh(now);
        }
        if news != News::None {
            self.review_deliveries(now);
        }
    }

    /// Takes on what the other family's router has learnt of the link's switches.
    pub fn learn_from(&mut self, other: &Router, now: Instant) {
        self.hides_viewers |= other.hides_viewers;
        if let Some(until) = other.hiding_until {
            self.note_hiding(until, now);
        }
    }

    /// A host has answered the queries that followed the last known viewer's leave. An older one may
    /// only have joined just then, and its group goes out as multicast anyway.
    pub(super) fn note_hidden_viewer(&mut self, group: IpAddr, version: Version, now: Instant) {
        self.hides_viewers = true;
        if version == Version::V3 && !addr::is_discovery_group(group) {
            self.note_hiding(now + Duration::MAX, now);
        }
    }

    fn note_hiding(&mut self, until: Instant, now: Instant) {
        if self.hiding_until < Some(until) {
            self.hiding_until = Some(until);
            self.review_deliveries(now);
        }
    }

    /// We begin to learn who watches what, and wait for the answers to `robustness` queries.
    pub(super) fn await_first_answers(&mut self, now: Instant) {
        let time = STARTUP_INTERVAL * self.settings.robustness.into();
        self.add_doubt(MulticastReason::Starting, time, now);
    }

    pub(super) fn add_doubt(&mut self, reason: MulticastReason, time: Duration, now: Instant) {
        if self.stations.add_doubt(reason, now + time, now) {
            self.review_deliveries(now);
        }
    }

    /// Before a host's answer to a query is applied. A switch that passes on only the first answer
    /// shows us its viewers in turn. Phones that doze do the same in the discovery groups.
    pub(super) fn note_answer(&mut self, host: IpAddr, group: IpAddr, now: Instant) {
        if self.settings.delivery == Delivery::Auto
            && !addr::is_discovery_group(group)
            && let (timing, Some(round)) = (self.timing(), self.election.last_query())
            && let Some(group) = self.groups.get_mut(&group)
            && group.answers_in_turn(host, round, timing.membership_interval)
        {
            self.note_hiding(now + PROOF_MEMORY, now);
        }
    }

    pub(super) fn review_deliveries(&mut self, now: Instant) {
        for group in self.groups().collect::<Vec<_>>() {
            self.review_delivery(group, false, now);
        }
    }

    /// A doubt needs no timer: it ends with the first report after its time, and there is one for
    /// each query.
    pub(super) fn review_delivery(&mut self, address: IpAddr, has_new_viewers: bool, now: Instant) {
        if self.settings.delivery == Delivery::Multicast {
            return;
        }
        let doubt = self.groups.get(&address).and_then(|group| self.doubt_about(group, now));
        let Some(group) = self.groups.get_mut(&address) else { return };
        let has_changed = std::mem::replace(&mut group.doubt, doubt) != doubt;
        match doubt {
            _ if !has_changed => {}
            Some(reason) => debug!("{address}: sent as multicast, as {}", reason.text()),
            None => debug!("{address}: all of its viewers are known"),
        }
        if has_changed || has_new_viewers {
            self.changed.push(address);
        }
    }

    fn doubt_about(&self, group: &LanGroup, now: Instant) -> Option<MulticastReason> {
        let is_trusted = self.settings.delivery == Delivery::Unicast;
        let suspicion = self.timing().membership_interval * SUSPICION;
        let is_suspect = group.unmatched_answer.is_some_and(|round| {
            Some(round) != self.election.last_query() && now < round + suspicion
        });
        let of_the_list = if is_trusted {
            None
        } else if !self.settings.fast_leave {
            Some(MulticastReason::NoFastLeave)
        } else if group.older_version(now).is_some() {
            Some(MulticastReason::OlderHosts)
        } else if self.hiding_until > Some(now) || is_suspect {
            Some(MulticastReason::HiddenViewers)
        } else if group.has_anonymous_hosts(now) {
            Some(MulticastReason::ReportsForOthers)
        } else {
            self.stations.doubt(now)
        };
        let mut hosts = group.listeners().iter().map(|&(host, _)| host);
        of_the_list
            .or_else(|| hosts.find_map(|each| self.stations.doubt_about(each, is_trusted, now)))
    }
}
