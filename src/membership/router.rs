//! Router mode on one link, for one family: who may change what, and the timers of all groups.

use std::net::IpAddr;
use std::time::Instant;

use litemap::LiteMap;

use super::election::Election;
use super::group::Doubts;
use super::lan_group::{LanGroup, Report};
use super::{GroupState, RateLimit, SourceSet, Wish, earliest, is_due};
use crate::config::Querier;
use crate::wire::gmp::{Datagram, Message, Query, Record, RecordType, Version};
use crate::wire::{ChannelKey, DropReason, addr};

/// The limits on groups and sources multiply, so their product has a limit too: entries per group
/// allowed, on average, for one host and for the link.
const HOST_ENTRIES_PER_GROUP: usize = 2;
const LINK_ENTRIES_PER_GROUP: usize = 8;

#[derive(Debug)]
pub struct Router {
    settings: Querier,
    election: Election,
    groups: LiteMap<IpAddr, LanGroup>,
    hosts: LiteMap<IpAddr, HostLoad>,
    /// The sum of the hosts' entries.
    entries: usize,
    /// No later than any group's deadline.
    wake: Option<Instant>,
    outgoing: Vec<Message>,
    changed: Vec<IpAddr>,
    limit_hit: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, Default)]
struct HostLoad {
    groups: usize,
    entries: usize,
    rate: RateLimit,
}

impl Router {
    pub fn new(settings: Querier) -> Router {
        Router {
            settings,
            election: Election::default(),
            groups: LiteMap::new(),
            hosts: LiteMap::new(),
            entries: 0,
            wake: None,
            outgoing: Vec::new(),
            changed: Vec::new(),
            limit_hit: None,
        }
    }

    /// Memberships stay. Fresh queries renew them under the new timers.
    pub fn reconfigure(&mut self, settings: &Querier, now: Instant) {
        if self.settings != *settings {
            self.settings = settings.clone();
            self.query_afresh(now);
        }
    }

    /// Sends the start-up queries again, which every host answers within a second.
    pub fn query_afresh(&mut self, now: Instant) {
        self.election.start(&self.settings, now);
    }

    /// Sets the address that we query from.
    pub fn set_address(&mut self, address: Option<IpAddr>, now: Instant) {
        self.election.set_address(address, &self.settings, now);
    }

    /// Acts on a message from the link. An error means that all or part of it was refused.
    pub fn handle(&mut self, datagram: Datagram, now: Instant) -> Result<(), DropReason> {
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
        let Some((version, mut records)) = message.into_records() else { return Ok(()) };
        records.retain(|record| addr::is_routable_group(record.group));
        if records.is_empty() {
            return Ok(());
        }
        let within_rate = self.admit_host(source, now)?;
        let mut result = Ok(());
        for record in records {
            // Past its rate a host can still renew what it has, so its picture does not freeze.
            result = if within_rate || self.only_renews(source, &record) {
                self.handle_record(source, version, record, now).and(result)
            } else {
                self.limit_hit = Some("max_report_rate");
                Err(DropReason::RateLimited)
            };
        }
        result
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.outgoing.extend(self.election.handle_timeout(&self.settings, now));
        if !is_due(self.wake, now) {
            return;
        }
        let timing = self.election.timing(&self.settings);
        let changes = self.changed.len();
        for (&address, group) in self.groups.iter_mut() {
            if group.expire(now) {
                self.changed.push(address);
            }
            self.outgoing
                .extend(group.take_queries(address, &timing, now).into_iter().map(Message::Query));
        }
        let groups = self.groups.len();
        self.groups.retain(|_, group| !group.is_finished());
        self.wake = earliest(self.groups.values().map(LanGroup::deadline));
        if self.changed.len() > changes || self.groups.len() < groups {
            self.recount(now);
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

    /// Groups whose wish may have changed since the last call.
    pub fn take_changed(&mut self) -> Vec<IpAddr> {
        std::mem::take(&mut self.changed)
    }

    /// The option whose limit refused something since the last call.
    pub fn take_limit_hit(&mut self) -> Option<&'static str> {
        self.limit_hit.take()
    }

    pub fn other_querier(&self) -> Option<IpAddr> {
        self.election.other_querier()
    }

    /// RFC 4605 §3: by default, only the querier does.
    pub fn forwards(&self) -> bool {
        self.settings.forward_non_querier || self.other_querier().is_none()
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> + '_ {
        self.groups.keys().copied()
    }

    pub fn wish(&self, group: IpAddr) -> Wish {
        self.groups.get(&group).map(LanGroup::wish).unwrap_or_default()
    }

    /// The hosts known to watch a channel.
    pub fn viewers(&self, key: ChannelKey) -> impl Iterator<Item = IpAddr> + '_ {
        let listeners = self.groups.get(&key.group).map_or(&[][..], LanGroup::listeners);
        let watches =
            move |state: &GroupState| key.source.map_or(state.is_exclude(), |s| state.admits(s));
        listeners.iter().filter(move |(_, state)| watches(state)).map(|&(host, _)| host)
    }

    fn handle_query(&mut self, from: IpAddr, query: &Query, now: Instant) {
        self.election.handle_query(from, query, &self.settings, now);
        // §6.6.1. An IGMPv2 querier's queries count too: it alone hears the answers it asks for.
        if let Some(group) = query.group.and_then(|group| self.groups.get_mut(&group))
            && !query.suppress
            && !from.is_unspecified()
        {
            let timing = self.election.timing(&self.settings);
            let interval = query.max_response.max(timing.last_member_interval);
            let doubts =
                Doubts { group: query.sources.is_empty(), sources: query.sources.clone().into() };
            group.lower_timers(&doubts, now + interval * timing.robustness.into());
            self.wake = earliest([self.wake, group.deadline()]);
        }
    }

    /// Finds the host a place in the table. Returns whether it is within its report rate.
    fn admit_host(&mut self, host: IpAddr, now: Instant) -> Result<bool, DropReason> {
        if !self.hosts.contains_key(&host) && self.hosts.len() >= self.settings.max_hosts {
            self.hosts.retain(|_, load| load.groups > 0);
            if self.hosts.len() >= self.settings.max_hosts {
                self.limit_hit = Some("max_hosts");
                return Err(DropReason::OverLimit);
            }
        }
        Ok(self.hosts.entry(host).or_default().rate.allow(self.settings.max_report_rate, now))
    }

    fn only_renews(&self, host: IpAddr, record: &Record) -> bool {
        let Some(state) = self.groups.get(&record.group).and_then(|group| group.listener(host))
        else {
            return false;
        };
        let kind = if state.is_exclude() { RecordType::IsExclude } else { RecordType::IsInclude };
        record.kind == kind && record.sources.iter().all(|&source| state.lists(source))
    }

    fn handle_record(
        &mut self,
        host: IpAddr,
        version: Version,
        mut record: Record,
        now: Instant,
    ) -> Result<(), DropReason> {
        record.sources.retain(|&source| addr::is_routable_source(source));
        let joins = record.joins();
        if !joins && !self.groups.contains_key(&record.group) {
            return Ok(());
        }
        if joins && let Some(limit) = self.limit_on_joining(host, record.group) {
            self.limit_hit = Some(limit);
            return Err(DropReason::OverLimit);
        }
        let (sources, limit) =
            self.fit_sources(host, record.group, record.kind, record.sources.into());
        self.limit_hit = limit.or(self.limit_hit);

        let timing = self.election.timing(&self.settings);
        let group = self.groups.entry(record.group).or_default();
        let weight = |group: &LanGroup| group.listener(host).map_or(0, GroupState::weight);
        let (wish_before, before) = (group.wish(), weight(group));
        group.apply(&Report { host, version, kind: record.kind, sources: &sources }, &timing, now);
        self.outgoing
            .extend(group.take_queries(record.group, &timing, now).into_iter().map(Message::Query));
        if group.wish() != wish_before {
            self.changed.push(record.group);
        }
        // A finished group goes at the next timeout, which also corrects the hosts' loads.
        self.wake = earliest([self.wake, group.deadline(), group.is_finished().then_some(now)]);

        let after = weight(group);
        let load = self.hosts.entry(host).or_default();
        load.groups =
            (load.groups + usize::from(after > 0)).saturating_sub(usize::from(before > 0));
        load.entries = (load.entries + after).saturating_sub(before);
        self.entries = (self.entries + after).saturating_sub(before);
        limit.map_or(Ok(()), |_| Err(DropReason::OverLimit))
    }

    /// The limit that keeps a host from becoming a listener of a group, if one does.
    fn limit_on_joining(&self, host: IpAddr, group: IpAddr) -> Option<&'static str> {
        let group = self.groups.get(&group);
        if group.is_some_and(|group| group.listener(host).is_some()) {
            return None;
        }
        let load = self.hosts.get(&host).copied().unwrap_or_default();
        let [host_room, link_room] = self.entry_room(load);
        if load.groups >= self.settings.max_groups_per_host || host_room == 0 {
            Some("max_groups_per_host")
        } else if (group.is_none() && self.groups.len() >= self.settings.max_groups)
            || link_room == 0
        {
            Some("max_groups")
        } else {
            None
        }
    }

    /// Keeps the sources that are known or that there is room for, and names a limit that cut any.
    fn fit_sources(
        &self,
        host: IpAddr,
        group: IpAddr,
        kind: RecordType,
        sources: SourceSet,
    ) -> (SourceSet, Option<&'static str>) {
        let empty = (LanGroup::default(), GroupState::default());
        let group = self.groups.get(&group).unwrap_or(&empty.0);
        let listener = group.listener(host).unwrap_or(&empty.1);
        let [host_room, link_room] =
            self.entry_room(self.hosts.get(&host).copied().unwrap_or_default());
        let max_sources = self.settings.max_sources;
        let mut host_rooms = [
            (max_sources.saturating_sub(listener.source_count()), "max_sources"),
            (host_room, "max_groups_per_host"),
            (link_room, "max_groups"),
        ];
        let mut group_room = (2 * max_sources).saturating_sub(group.source_load());
        // BLOCK adds sources only in EXCLUDE mode.
        let adds = |state: &GroupState, source| {
            !state.lists(source) && (kind != RecordType::Block || state.is_exclude())
        };
        let mut limit = None;
        let fits = |&source: &IpAddr| {
            let (to_host, to_group) = (adds(listener, source), adds(group.state(), source));
            // The group drops a source on IS_EX while its listener keeps it. It must get back in.
            let group_full = to_group && group_room == 0 && !listener.lists(source);
            let host_full = host_rooms.iter().find(|(room, _)| to_host && *room == 0);
            if let Some(name) =
                host_full.map(|&(_, name)| name).or(group_full.then_some("max_sources"))
            {
                limit = Some(name);
                return false;
            }
            group_room = group_room.saturating_sub(to_group.into());
            host_rooms.iter_mut().for_each(|(room, _)| *room -= usize::from(to_host));
            true
        };
        (sources.addresses().filter(fits).collect(), limit)
    }

    /// How many more entries the host, and the link, may hold.
    fn entry_room(&self, load: HostLoad) -> [usize; 2] {
        let Querier { max_groups, max_groups_per_host, max_sources, .. } = self.settings;
        [
            (max_groups_per_host * HOST_ENTRIES_PER_GROUP + max_sources)
                .saturating_sub(load.entries),
            (max_groups * LINK_ENTRIES_PER_GROUP + 2 * max_sources).saturating_sub(self.entries),
        ]
    }

    fn recount(&mut self, now: Instant) {
        self.entries = 0;
        for (_, load) in self.hosts.iter_mut() {
            *load = HostLoad { rate: load.rate, ..HostLoad::default() };
        }
        for (host, state) in self.groups.values().flat_map(LanGroup::listeners) {
            let load = self.hosts.entry(*host).or_default();
            load.groups += 1;
            load.entries += state.weight();
            self.entries += state.weight();
        }
        self.hosts.retain(|_, load| load.groups > 0 || !load.rate.is_full(now));
    }
}
