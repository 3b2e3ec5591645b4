//! Host mode on one upstream link or tunnel, for one family (§5, §7.2).

use std::net::IpAddr;
use std::time::Duration;

use litemap::LiteMap;
use log::debug;
use rand::Rng;
use rand::rngs::StdRng;

use super::{Filter, SourceSet};
use crate::time::{Instant, earliest, is_due};
use crate::wire::Family;
use crate::wire::gmp::{self, Message, Query, Record, RecordType, Version};

const DEFAULT_ROBUSTNESS: u8 = 2;
const DEFAULT_QUERY_INTERVAL: Duration = Duration::from_secs(125);
/// §8.11.
const UNSOLICITED_REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Queried sources kept for one response (§9.1). Past it, the whole group is reported.
const MAX_QUERIED_SOURCES: usize = 1024;

/// The host side of IGMP or MLD: it reports our memberships upstream, and responds to queries.
#[derive(Debug)]
pub(crate) struct Host {
    family: Family,
    groups: LiteMap<IpAddr, Filter>,
    robustness: u8,
    /// §5.1: the changes still to be reported.
    changes: LiteMap<IpAddr, Change>,
    /// When the latest change was made, if it has yet to be reported for the first time.
    changed_at: Option<Instant>,
    retransmit_at: Option<Instant>,
    /// §5.2: when the pending response to a general query is due.
    interface_timer: Option<Instant>,
    /// §5.2: the pending responses to specific queries.
    responses: LiteMap<IpAddr, PendingResponse>,
    /// No later than any of `responses`.
    response_at: Option<Instant>,
    /// §7.2.1: the Older Version Querier Present timers, for IGMPv1 and for IGMPv2 or MLDv1.
    v1_querier_present: Option<Instant>,
    v2_querier_present: Option<Instant>,
    /// The version that the settings demand, if they do.
    forced: Option<Version>,
    /// The compatibility mode that the log last showed.
    logged_mode: Version,
}

/// A group's retransmission state (§5.1): how many more reports carry its mode, and each source.
#[derive(Debug, Default)]
struct Change {
    unsent: bool,
    mode: u8,
    sources: LiteMap<IpAddr, u8>,
}

#[derive(Debug)]
struct PendingResponse {
    at: Instant,
    /// Empty for the whole group.
    sources: SourceSet,
}

impl Host {
    pub fn new(family: Family) -> Host {
        Host {
            family,
            groups: LiteMap::new(),
            robustness: DEFAULT_ROBUSTNESS,
            changes: LiteMap::new(),
            changed_at: None,
            retransmit_at: None,
            interface_timer: None,
            responses: LiteMap::new(),
            response_at: None,
            v1_querier_present: None,
            v2_querier_present: None,
            forced: None,
            logged_mode: Version::V3,
        }
    }

    /// Sets what is wanted of a group. An empty filter leaves it.
    pub fn set(&mut self, group: IpAddr, filter: Filter, now: Instant) {
        let old = self.groups.get(&group).cloned().unwrap_or_default();
        if old == filter {
            return;
        }
        let older = self.version(now) != Version::V3;
        // Older versions know only whether a group is joined.
        if !older || old.is_empty() || filter.is_empty() {
            let change = self.changes.entry(group).or_default();
            change.unsent = true;
            if older || old.is_exclude() != filter.is_exclude() {
                change.mode = self.robustness;
                change.sources.clear();
            } else {
                let (old, new) = (old.sources(), filter.sources());
                for source in old.difference(new).addresses().chain(new.difference(old).addresses())
                {
                    change.sources.insert(source, self.robustness);
                }
            }
            self.changed_at = Some(now);
        }
        if filter.is_empty() {
            self.groups.remove(&group);
        } else {
            self.groups.insert(group, filter);
        }
    }

    pub fn leave_all(&mut self, now: Instant) {
        for group in self.groups().collect::<Vec<_>>() {
            self.set(group, Filter::default(), now);
        }
    }

    /// The records that would leave every group (§5.1).
    pub fn leave_records(&self) -> Vec<Record> {
        let leave = |(&group, filter): (&IpAddr, &Filter)| match filter {
            Filter::Exclude(_) => {
                Record { kind: RecordType::ToInclude, group, sources: Vec::new() }
            }
            Filter::Include(sources) => {
                Record { kind: RecordType::Block, group, sources: sources.to_vec() }
            }
        };
        self.groups.iter().map(leave).collect()
    }

    /// Reports every membership as if it were new: the link or our address has changed.
    pub fn rejoin(&mut self, now: Instant) {
        for (group, filter) in std::mem::take(&mut self.groups) {
            self.set(group, filter, now);
        }
    }

    /// The same for one group. Some networks count only such state-change records.
    pub fn rejoin_group(&mut self, group: IpAddr, now: Instant) {
        if let Some(filter) = self.groups.remove(&group) {
            self.set(group, filter, now);
        }
    }

    /// `V3` ignores older queriers, and any other version is the newest that it speaks.
    pub fn force_version(&mut self, version: Option<Version>, now: Instant) {
        let before = self.version(now);
        self.forced = version;
        if self.version(now) != before {
            self.logged_mode = self.version(now);
            self.rejoin(now);
        }
    }

    /// Sends a current-state report at once, unasked.
    pub fn report_state(&mut self, now: Instant) {
        self.interface_timer = Some(now);
    }

    pub fn adopt_robustness(&mut self, query: &Query) {
        self.robustness = if query.robustness > 0 { query.robustness } else { DEFAULT_ROBUSTNESS };
    }

    pub fn handle_query(&mut self, query: &Query, now: Instant, rng: &mut StdRng) {
        let version = self.version(now);
        if query.version == Version::V3 {
            self.adopt_robustness(query);
        } else if query.group.is_none() {
            let until =
                Some(now + DEFAULT_QUERY_INTERVAL * self.robustness.into() + query.max_response);
            if query.version == Version::V1 {
                self.v1_querier_present = until;
            } else {
                self.v2_querier_present = until;
            }
        }
        self.log_compatibility_mode(now);
        if self.version(now) != version {
            // §7.2.1: a change of compatibility mode cancels all pending responses and reports.
            self.interface_timer = None;
            self.responses.clear();
            self.changes.clear();
        }
        let mut delayed = || now + random_delay(query.max_response, rng);
        match query.group {
            Some(group) => self.schedule_response(group, query.sources.clone().into(), delayed()),
            // With nothing to report, there is nothing to wake up for.
            None if self.groups.is_empty() => {}
            None if self.version(now) == Version::V3 => {
                self.interface_timer = earliest([self.interface_timer, Some(delayed())]);
            }
            // One packet per group, so they are spread out.
            None => {
                for group in self.groups().collect::<Vec<_>>() {
                    self.schedule_response(group, SourceSet::default(), delayed());
                }
            }
        }
    }

    /// The messages that are due, each fitting `mtu`.
    pub fn take_messages(&mut self, mtu: usize, now: Instant, rng: &mut StdRng) -> Vec<Message> {
        self.log_compatibility_mode(now);
        if !is_due(self.deadline(), now) {
            return Vec::new();
        }
        let mut records = self.take_changes(now, rng);
        records.extend(self.take_responses(now));
        match self.version(now) {
            Version::V3 => gmp::pack_reports(self.family, records, mtu),
            version => {
                records.dedup_by_key(|record| record.group);
                let mut messages = Vec::new();
                for Record { group, .. } in records {
                    if self.groups.contains_key(&group) {
                        messages.push(Message::LegacyReport { version, group });
                    } else if version == Version::V2 {
                        messages.push(Message::Leave { group });
                    }
                }
                messages
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.changed_at, self.retransmit_at, self.interface_timer, self.response_at])
    }

    pub fn version(&self, now: Instant) -> Version {
        match self.forced {
            Some(Version::V3) => Version::V3,
            _ if self.v1_querier_present > Some(now) => Version::V1,
            Some(older) => older,
            None if self.v2_querier_present > Some(now) => Version::V2,
            None => Version::V3,
        }
    }

    pub fn robustness(&self) -> u8 {
        self.robustness
    }

    pub fn filter(&self, group: IpAddr) -> Option<&Filter> {
        self.groups.get(&group)
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> + '_ {
        self.groups.keys().copied()
    }

    pub fn is_member(&self) -> bool {
        !self.groups.is_empty()
    }

    /// Nothing wakes us when an older querier times out, so that is logged at the next activity.
    fn log_compatibility_mode(&mut self, now: Instant) {
        let mode = self.version(now);
        if mode != self.logged_mode {
            let why = if mode < self.logged_mode {
                "a querier uses it"
            } else {
                "the older querier timed out"
            };
            debug!("our compatibility mode is {}, as {why}", mode.name(self.family));
            self.logged_mode = mode;
        }
    }

    /// §5.2, rules 2 to 5.
    fn schedule_response(&mut self, group: IpAddr, sources: SourceSet, at: Instant) {
        if !self.groups.contains_key(&group) || is_due(self.interface_timer, at) {
            return;
        }
        let response = self
            .responses
            .entry(group)
            .or_insert_with(|| PendingResponse { at, sources: sources.clone() });
        let merged = response.sources.union(&sources);
        let whole =
            sources.is_empty() || response.sources.is_empty() || merged.len() > MAX_QUERIED_SOURCES;
        response.sources = if whole { SourceSet::default() } else { merged };
        response.at = response.at.min(at);
        self.response_at = earliest([self.response_at, Some(at)]);
    }

    fn take_changes(&mut self, now: Instant, rng: &mut StdRng) -> Vec<Record> {
        let retransmit = self.retransmit_at.take_if(|at| *at <= now).is_some();
        let mut records = Vec::new();
        if self.changed_at.take().is_none() && !retransmit {
            return records;
        }
        let left = Filter::default();
        for (&group, change) in self.changes.iter_mut() {
            if !std::mem::take(&mut change.unsent) && !retransmit {
                continue;
            }
            let filter = self.groups.get(&group).unwrap_or(&left);
            if change.mode > 0 {
                change.mode -= 1;
                let kind =
                    if filter.is_exclude() { RecordType::ToExclude } else { RecordType::ToInclude };
                records.push(Record { kind, group, sources: filter.sources().to_vec() });
                continue;
            }
            let (allow, block): (Vec<_>, Vec<_>) =
                change.sources.keys().partition(|&&s| filter.admits(s));
            for (kind, sources) in [(RecordType::Allow, allow), (RecordType::Block, block)] {
                if !sources.is_empty() {
                    records.push(Record { kind, group, sources });
                }
            }
            for (_, reports) in change.sources.iter_mut() {
                *reports -= 1;
            }
            change.sources.retain(|_, reports| *reports > 0);
        }
        self.changes.retain(|_, change| change.mode > 0 || !change.sources.is_empty());
        if self.changes.is_empty() {
            // It has had room for every group that was joined at once.
            self.changes = LiteMap::new();
        } else {
            self.retransmit_at
                .get_or_insert_with(|| now + random_delay(UNSOLICITED_REPORT_INTERVAL, rng));
        }
        records
    }

    fn take_responses(&mut self, now: Instant) -> Vec<Record> {
        let state = |group: IpAddr, filter: &Filter| {
            let kind =
                if filter.is_exclude() { RecordType::IsExclude } else { RecordType::IsInclude };
            Record { kind, group, sources: filter.sources().to_vec() }
        };
        let mut records = Vec::new();
        if self.interface_timer.take_if(|at| *at <= now).is_some() {
            records.extend(self.groups.iter().map(|(&group, filter)| state(group, filter)));
        }
        if is_due(self.response_at, now) {
            for (&group, response) in
                self.responses.iter().filter(|(_, response)| response.at <= now)
            {
                let Some(filter) = self.groups.get(&group) else { continue };
                let sources: Vec<_> =
                    response.sources.addresses().filter(|&s| filter.admits(s)).collect();
                if response.sources.is_empty() {
                    records.push(state(group, filter));
                } else if !sources.is_empty() {
                    records.push(Record { kind: RecordType::IsInclude, group, sources });
                }
            }
            self.responses.retain(|_, response| response.at > now);
            self.response_at = self.responses.values().map(|response| response.at).min();
        }
        records
    }
}

/// A random delay that ends early enough for the response to arrive within `limit`.
fn random_delay(limit: Duration, rng: &mut StdRng) -> Duration {
    limit * rng.random_range(10..=90) / 100
}
