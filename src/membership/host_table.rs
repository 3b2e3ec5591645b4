//! The limits on hosts, groups and sources of one link.

use std::net::IpAddr;

use litemap::LiteMap;

use super::lan_group::LanGroup;
use super::{GroupState, SourceSet};
use crate::config::{Limit, Querier};
use crate::time::{Instant, RateLimit};
use crate::wire::gmp::RecordType;

/// The most groups, each with the most sources, would take too much memory. So a host, and the link,
/// may hold only this many entries on average for each group that it is allowed.
const HOST_ENTRIES_PER_GROUP: usize = 2;
const LINK_ENTRIES_PER_GROUP: usize = 3;

/// Counts the groups and entries of each host on a link, so that the limits can be enforced.
#[derive(Debug, Default)]
pub(super) struct HostTable {
    hosts: LiteMap<IpAddr, HostLoad>,
    /// The sum of the hosts' entries.
    entries: usize,
    /// The groups that have members. One that was left, and is still being queried, does not count.
    groups: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct HostLoad {
    groups: usize,
    entries: usize,
    rate: RateLimit,
}

impl HostTable {
    /// Checks that the table has room for a host, dropping hosts with no groups if it is full.
    pub fn admit_host(&mut self, host: IpAddr, limits: &Querier) -> Result<(), Limit> {
        if !self.hosts.contains_key(&host) && self.hosts.len() >= limits.max_hosts {
            self.hosts.retain(|_, load| load.groups > 0);
            if self.hosts.len() >= limits.max_hosts {
                return Err(Limit::Hosts);
            }
        }
        Ok(())
    }

    pub fn take_token(&mut self, host: IpAddr, limits: &Querier, now: Instant) -> bool {
        self.hosts.entry(host).or_default().rate.allow(limits.max_report_rate, now)
    }

    /// Takes a group out of the counts before it changes. [`HostTable::add`] counts it again after.
    pub fn subtract(&mut self, group: &LanGroup) {
        self.update_counts(group, usize::saturating_sub);
    }

    pub fn add(&mut self, group: &LanGroup) {
        self.update_counts(group, usize::saturating_add);
    }

    pub fn host_count(&self) -> usize {
        self.hosts.len()
    }

    /// Forgets the hosts that hold nothing and have not reported lately.
    pub fn forget_idle_hosts(&mut self, now: Instant) {
        self.hosts.retain(|_, load| load.groups > 0 || !load.rate.is_full(now));
    }

    /// Whether a host may become a listener of a group.
    pub fn admit_listener(
        &self,
        host: IpAddr,
        group: Option<&LanGroup>,
        limits: &Querier,
    ) -> Result<(), Limit> {
        let load = self.hosts.get(&host).copied().unwrap_or_default();
        let [host_room, link_room] = self.entry_room(load, limits);
        let is_new = group.is_none_or(|group| group.state().is_empty());
        if group.is_some_and(|group| group.listener(host).is_some()) {
            Ok(())
        } else if load.groups >= limits.max_groups_per_host || host_room == 0 {
            Err(Limit::GroupsPerHost)
        } else if (is_new && self.groups >= limits.max_groups) || link_room == 0 {
            Err(Limit::Groups)
        } else {
            Ok(())
        }
    }

    /// Keeps the sources that are known already or that fit the limits. If it drops any, it also
    /// returns the limit.
    pub fn fit_sources(
        &self,
        host: IpAddr,
        group: &LanGroup,
        kind: RecordType,
        sources: SourceSet,
        limits: &Querier,
    ) -> (SourceSet, Option<Limit>) {
        let nothing = GroupState::default();
        let listener = group.listener(host).unwrap_or(&nothing);
        let [host_room, link_room] =
            self.entry_room(self.hosts.get(&host).copied().unwrap_or_default(), limits);
        let max_sources = limits.max_sources;
        let mut host_rooms = [
            (max_sources.saturating_sub(listener.source_count()), Limit::Sources),
            (host_room, Limit::GroupsPerHost),
            (link_room, Limit::Groups),
        ];
        let mut group_room = (2 * max_sources).saturating_sub(group.source_load());
        // BLOCK adds sources only in EXCLUDE mode.
        let adds = |state: &GroupState, source| {
            !state.lists(source) && (kind != RecordType::Block || state.is_exclude())
        };
        let mut limit = None;
        let fits = |&source: &IpAddr| {
            let (to_host, to_group) = (adds(listener, source), adds(group.state(), source));
            // Another host's IS_EX deletes a source from the group while this listener keeps it.
            // Such a source may return even to a full group.
            let group_full = to_group && group_room == 0 && !listener.lists(source);
            let host_full = host_rooms.iter().find(|(room, _)| to_host && *room == 0);
            if let Some(hit) =
                host_full.map(|&(_, hit)| hit).or(group_full.then_some(Limit::Sources))
            {
                limit = Some(hit);
                return false;
            }
            group_room = group_room.saturating_sub(to_group.into());
            for (room, _) in &mut host_rooms {
                *room -= usize::from(to_host);
            }
            true
        };
        (sources.addresses().filter(fits).collect(), limit)
    }

    /// How many more entries the host, and the link, may hold.
    fn entry_room(&self, load: HostLoad, limits: &Querier) -> [usize; 2] {
        let Querier { max_groups, max_groups_per_host, max_sources, .. } = *limits;
        [
            (max_groups_per_host * HOST_ENTRIES_PER_GROUP + max_sources)
                .saturating_sub(load.entries),
            (max_groups * LINK_ENTRIES_PER_GROUP + 2 * max_sources).saturating_sub(self.entries),
        ]
    }

    fn update_counts(&mut self, group: &LanGroup, apply: fn(usize, usize) -> usize) {
        self.groups = apply(self.groups, usize::from(!group.state().is_empty()));
        for (host, entries) in group.entries_by_host() {
            let load = self.hosts.entry(host).or_default();
            load.groups = apply(load.groups, 1);
            load.entries = apply(load.entries, entries);
            self.entries = apply(self.entries, entries);
        }
    }
}
