//! Router mode on one link, for one family: who may change what, and the timers of all groups.

mod delivery;

use std::net::IpAddr;

use litemap::LiteMap;

use super::election::{ADVERTISEMENT_PERIOD, Election};
use super::group::SpecificQueries;
use super::host_table::HostTable;
use super::lan_group::{LanGroup, Report, Timing};
use super::named_sources::NamedSources;
use super::stations::{MulticastReason, Stations};
use super::{GroupState, Subscription};
use crate::config::{Delivery, Limit, Querier};
use crate::time::{Instant, earliest, is_due};
use crate::wire::gmp::{Datagram, Message, Query, Record, RecordType, Version};
use crate::wire::{ChannelKey, DropReason, addr};

/// The router side of IGMP or MLD on one link: it queries, and keeps what the hosts report.
#[derive(Debug)]
pub struct Router {
    settings: Querier,
    election: Election,
    groups: LiteMap<IpAddr, LanGroup>,
    host_table: HostTable,
    named_sources: NamedSources,
    stations: Stations,
    /// Set for good once the link has shown a viewer that it had kept from us.
    pub(crate) hides_viewers: bool,
    /// Until when there is reason to think so even of IGMPv3 and MLDv2 viewers.
    hiding_until: Option<Instant>,
    /// For each group, a time no later than its deadline. Finding the deadline itself takes a walk
    /// through all of the group's listeners.
    wakes: LiteMap<IpAddr, Instant>,
    /// No later than any of `wakes`.
    wake: Option<Instant>,
    outgoing: Vec<Message>,
    changed: Vec<IpAddr>,
    limit_hit: Option<Limit>,
}

impl Router {
    pub fn new(settings: Querier) -> Router {
        Router {
            settings,
            election: Election::default(),
            groups: LiteMap::new(),
            host_table: HostTable::default(),
            named_sources: NamedSources::default(),
            stations: Stations::default(),
            hides_viewers: false,
            hiding_until: None,
            wakes: LiteMap::new(),
            wake: None,
            outgoing: Vec::new(),
            changed: Vec::new(),
            limit_hit: None,
        }
    }

    /// Memberships stay. Fresh queries renew them under the new timers.
    pub fn reconfigure(&mut self, settings: &Querier, now: Instant) {
        if self.settings != *settings {
            let before = std::mem::replace(&mut self.settings, settings.clone());
            self.election.start(&self.settings, now);
            if before.delivery == Delivery::Multicast {
                self.await_first_answers(now);
            }
            self.review_deliveries(now);
        }
    }

    /// The link has gone or come. The memberships end, but what we have learnt of the link stays.
    pub fn reset(&mut self, now: Instant) {
        let mut named_sources = std::mem::take(&mut self.named_sources);
        // A bridge queries as it comes up, before we listen.
        named_sources.note_older_query(now);
        let Router { hides_viewers, hiding_until, .. } = *self;
        *self = Router {
            named_sources,
            hides_viewers,
            hiding_until,
            ..Router::new(self.settings.clone())
        };
    }

    /// Sends the start-up queries again, which every host answers within a second.
    pub fn query_afresh(&mut self, now: Instant) {
        self.election.start_soon(&self.settings, now);
    }

    /// An IGMPv1, IGMPv2 or MLDv1 query has been on the link.
    pub fn note_older_query(&mut self, now: Instant) {
        self.named_sources.note_older_query(now);
    }

    /// Sets the address that we query from.
    pub fn set_address(&mut self, address: Option<IpAddr>, now: Instant) {
        if self.address().is_none() && address.is_some() {
            self.await_first_answers(now);
        }
        self.election.set_address(address, &self.settings, now);
    }

    /// Acts on a message from the link. An error means that all or part of it was refused.
    pub fn handle(&mut self, datagram: Datagram, now: Instant) -> Result<(), DropReason> {
        let result = self.handle_message(datagram, now);
        if let Err(DropReason::OverLimit | DropReason::RateLimited) = result {
            self.add_doubt(MulticastReason::RefusedViewers, self.timing().membership_interval, now);
        }
        result
    }

    fn handle_message(&mut self, datagram: Datagram, now: Instant) -> Result<(), DropReason> {
        let Datagram { source, message } = datagram;
        match source {
            // RFC 3810 §5.2.13: sent during address detection, for the benefit of switches.
            IpAddr::V6(v6) if v6.is_unspecified() => return Ok(()),
            IpAddr::V6(v6) if !v6.is_unicast_link_local() => return Err(DropReason::BadSource),
            IpAddr::V4(v4) if v4.is_multicast() || v4.is_broadcast() => {
                return Err(DropReason::BadSource);
            }
            _ => {}
        }
        if let Message::Query(query) = &message {
            self.handle_query(source, query, now);
        }
        let Some((version, mut records)) = message.into_records() else {
            // Switches may pass reports only to it, and it must see our streams to give way to them.
            if !source.is_unspecified() && Some(source) != self.address() {
                let time = self.timing().membership_interval;
                self.add_doubt(MulticastReason::OtherRouter, time, now);
            }
            return Ok(());
        };
        records.retain(|record| addr::is_routable_group(record.group));
        if records.is_empty() {
            return Ok(());
        }
        self.host_table.admit_host(source, &self.settings).map_err(|limit| self.refuse(limit))?;
        // Every report takes one token of the host's rate, which covers its first change. Each
        // further change takes another.
        let mut has_token = self.host_table.take_token(source, &self.settings, now);
        let mut result = Ok(());
        for record in records {
            // Past its rate a host can still renew what it has, so its picture does not freeze.
            let allowed = self.changes_nothing(source, &record)
                || std::mem::take(&mut has_token)
                || self.host_table.take_token(source, &self.settings, now);
            result = if allowed {
                self.handle_record(source, version, record, now).and(result)
            } else {
                self.limit_hit = Some(Limit::ReportRate);
                Err(DropReason::RateLimited)
            };
        }
        result
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if is_due(self.wake, now) {
            self.run_group_timers(now);
        }
        if let Some(advertisement) = self.election.take_advertisement(&self.settings, now) {
            self.outgoing.push(advertisement);
            if self.is_about_to_lose_a_member(now) {
                self.election.query_again(&self.settings, now);
            }
        }
        if let Some(message) = self.election.take_query(&self.settings, now) {
            self.outgoing.push(message);
            self.host_table.forget_idle_hosts(now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.wake, self.election.deadline()])
    }

    /// IP packets to send on the link.
    pub fn take_packets(&mut self) -> Vec<Vec<u8>> {
        let source = self.election.address();
        self.outgoing.drain(..).filter_map(|message| Some(message.to_packet(source?))).collect()
    }

    /// Groups whose subscription may have changed since the last call.
    pub fn take_changed(&mut self) -> Vec<IpAddr> {
        std::mem::take(&mut self.changed)
    }

    /// The limit that refused something since the last call.
    pub fn take_limit_hit(&mut self) -> Option<Limit> {
        self.limit_hit.take()
    }

    pub fn other_querier(&self) -> Option<IpAddr> {
        self.election.other_querier()
    }

    /// The address that we query from.
    pub fn address(&self) -> Option<IpAddr> {
        self.election.address()
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> + '_ {
        self.groups.keys().copied()
    }

    pub fn host_count(&self) -> usize {
        self.host_table.host_count()
    }

    pub fn subscription(&self, group: IpAddr) -> Subscription {
        self.groups.get(&group).map(LanGroup::subscription).unwrap_or_default()
    }

    /// Whether some host reports a group in IGMPv1, IGMPv2 or MLDv1.
    pub fn has_older_host(&self, group: IpAddr, now: Instant) -> bool {
        self.groups.get(&group).is_some_and(|group| group.older_version(now).is_some())
    }

    /// The hosts known to watch a channel.
    pub fn viewers(&self, key: ChannelKey) -> impl Iterator<Item = IpAddr> + '_ {
        let listeners = self.groups.get(&key.group).map_or(&[][..], LanGroup::listeners);
        let watches =
            move |state: &GroupState| key.source.map_or(state.is_exclude(), |s| state.admits(s));
        listeners.iter().filter(move |(_, state)| watches(state)).map(|&(host, _)| host)
    }

    fn timing(&self) -> Timing {
        self.election.timing(&self.settings, self.hides_viewers)
    }

    /// Whether a membership would run out before the next advertisement, long after the other
    /// querier should have had it renewed. Its queries may reach only us.
    fn is_about_to_lose_a_member(&self, now: Instant) -> bool {
        let timing = self.timing();
        let margin = (ADVERTISEMENT_PERIOD * 5 / 4).min(timing.query_interval / 2);
        let danger = now + timing.last_member_time()..now + margin;
        let mut ends = self.groups.values().filter_map(|group| group.state().deadline());
        ends.any(|end| danger.contains(&end))
    }

    fn run_group_timers(&mut self, now: Instant) {
        let timing = self.timing();
        let (mut finished, known) = (Vec::new(), self.changed.len());
        for (&address, wake) in self.wakes.iter_mut().filter(|(_, wake)| **wake <= now) {
            let Some(group) = self.groups.get_mut(&address) else { continue };
            if group.take_unanswered_query(address, now) {
                self.election.query_again(&self.settings, now);
            }
            self.host_table.subtract(group);
            if group.expire(address, now) {
                self.changed.push(address);
            }
            self.host_table.add(group);
            self.outgoing
                .extend(group.take_queries(address, &timing, now).into_iter().map(Message::Query));
            match group.deadline() {
                Some(deadline) => *wake = deadline,
                None => finished.push(address),
            }
        }
        for address in finished {
            self.groups.remove(&address);
            self.wakes.remove(&address);
        }
        self.wake = self.wakes.values().copied().min();
        self.host_table.forget_idle_hosts(now);
        for address in self.changed.split_off(known) {
            self.changed.push(address);
            self.review_delivery(address, false, now);
        }
    }

    fn wake_by(&mut self, group: IpAddr, at: Instant) {
        let wake = self.wakes.entry(group).or_insert(at);
        *wake = at.min(*wake);
        self.wake = earliest([self.wake, Some(at)]);
    }

    fn handle_query(&mut self, from: IpAddr, query: &Query, now: Instant) {
        self.election.handle_query(from, query, &self.settings, now);
        let timing = self.timing();
        if let Some(address) = query.group
            && let Some(group) = self.groups.get_mut(&address)
            && !query.suppress
            && self.election.other_querier() == Some(from)
        {
            let sources = query.sources.clone().into();
            let queries = SpecificQueries { group: query.sources.is_empty(), sources };
            group.follow_query(&queries, &timing, now);
            self.wake_by(address, now);
        }
    }

    /// In a source-specific group, an older report from a host whose sources we know stands for
    /// those sources, and asks for nothing more (RFC 4604 §3.5).
    fn read_older_report(&mut self, host: IpAddr, record: &mut Record, now: Instant) {
        let until = now + self.timing().membership_interval;
        let group = self.groups.get_mut(&record.group);
        let named = group.as_ref().and_then(|group| group.named_by(host));
        let named = named.or_else(|| self.named_sources.recall(host, record.group, now));
        if let Some(group) = group
            && (named.is_some()
                || self.settings.delivery == Delivery::Unicast
                || group.is_queried()
                || self.named_sources.expects_older_reports(now))
        {
            let before = group.subscription();
            self.host_table.subtract(group);
            group.prolong_listeners(until);
            self.host_table.add(group);
            self.changed.extend((group.subscription() != before).then_some(record.group));
        }
        if let Some(named) = named.filter(|_| addr::is_ssm(record.group)) {
            (record.kind, record.sources) = (RecordType::IsInclude, named.to_vec());
        }
    }

    /// A host in EXCLUDE mode allows only sources that it had blocked. Linux sends just such an ALLOW
    /// when a player goes straight from any source to a named one. In a source-specific group, where
    /// the earlier join may have been refused, the new one must not pass for a part of it.
    fn has_changed_mode_unheard(&self, host: IpAddr, record: &Record) -> bool {
        let listener = self.groups.get(&record.group).and_then(|group| group.listener(host));
        let is_news = |state: &GroupState| !record.sources.iter().any(|&each| state.lists(each));
        record.kind == RecordType::Allow
            && record.joins()
            && addr::is_ssm(record.group)
            && listener.is_some_and(|state| state.is_exclude() && is_news(state))
    }

    /// Whether a record only repeats what the host has, or leaves what nobody has.
    fn changes_nothing(&self, host: IpAddr, record: &Record) -> bool {
        let group = self.groups.get(&record.group);
        let Some(state) = group.and_then(|group| group.listener(host)) else {
            return !record.joins() && group.is_none_or(|group| group.state().is_empty());
        };
        let repeats_mode = match record.kind {
            RecordType::IsInclude | RecordType::Allow => !state.is_exclude(),
            RecordType::IsExclude => state.is_exclude(),
            RecordType::ToExclude => state.is_exclude() && state.source_count() == 0,
            RecordType::ToInclude | RecordType::Block => false,
        };
        repeats_mode && record.sources.iter().all(|&source| state.lists(source))
    }

    fn handle_record(
        &mut self,
        host: IpAddr,
        version: Version,
        mut record: Record,
        now: Instant,
    ) -> Result<(), DropReason> {
        record.sources.retain(|&source| addr::is_routable_source(source));
        if version != Version::V3 && record.joins() {
            self.read_older_report(host, &mut record, now);
        } else if self.has_changed_mode_unheard(host, &record) {
            record.kind = RecordType::ToInclude;
        }
        if version == Version::V3
            && matches!(record.kind, RecordType::IsInclude | RecordType::IsExclude)
        {
            self.note_answer(host, record.group, now);
        }
        let timing = self.timing();
        let (joins, kind, sources) = (record.joins(), record.kind, record.sources.into());
        if let Some(group) = self.groups.get_mut(&record.group)
            && group.renew(
                &Report { host, group: record.group, version, kind, sources: &sources },
                &timing,
                now,
            )
        {
            self.wake_by(record.group, now + timing.membership_interval);
            self.review_delivery(record.group, false, now);
            return Ok(());
        }
        if !joins && !self.groups.contains_key(&record.group) {
            return Ok(());
        }
        if joins {
            let group = self.groups.get(&record.group);
            self.host_table
                .admit_listener(host, group, &self.settings)
                .map_err(|limit| self.refuse(limit))?;
        }
        // To bound the table, drop the groups that have been left and are only still being queried.
        if self.groups.len() >= 2 * self.settings.max_groups {
            self.groups
                .retain(|_, group| !group.state().is_empty() || !group.listeners().is_empty());
            self.wakes.retain(|group, _| self.groups.contains_key(group));
        }
        let group = self.groups.entry(record.group).or_default();
        let (sources, limit) =
            self.host_table.fit_sources(host, group, kind, sources, &self.settings);
        let (subscription_before, was_listener) =
            (group.subscription(), group.listener(host).is_some());
        let report = Report { host, group: record.group, version, kind, sources: &sources };
        self.host_table.subtract(group);
        group.apply(&report, &timing, now);
        self.outgoing
            .extend(group.take_queries(record.group, &timing, now).into_iter().map(Message::Query));
        self.host_table.add(group);
        let mut reveals_viewer = false;
        if group.subscription() != subscription_before {
            self.changed.push(record.group);
            reveals_viewer = group.reveals_viewer(&report, was_listener, &timing, now);
        }
        if joins && version == Version::V3 && addr::is_ssm(record.group) {
            self.named_sources.keep(host, record.group, group.named_by(host));
        }
        // A finished group goes at the next timeout.
        let deadline = group.deadline().unwrap_or(now);
        self.wake_by(record.group, deadline);
        if reveals_viewer {
            self.note_hidden_viewer(record.group, version, now);
        }
        self.review_delivery(record.group, true, now);
        limit.map_or(Ok(()), |limit| Err(self.refuse(limit)))
    }

    fn refuse(&mut self, limit: Limit) -> DropReason {
        self.limit_hit = Some(limit);
        DropReason::OverLimit
    }
}
