//! Host mode on one upstream link or tunnel, for one family (§5, §7.2).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use litemap::LiteMap;
use rand::Rng;
use rand::rngs::StdRng;

use super::{Filter, SourceSet};
use crate::time::{earliest, is_due};
use crate::wire::Family;
use crate::wire::gmp::{self, Message, Query, Record, RecordType, Version};

const DEFAULT_ROBUSTNESS: u8 = 2;
const DEFAULT_QUERY_INTERVAL: Duration = Duration::from_secs(125);
/// §8.11.
const UNSOLICITED_REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Queried sources kept for one answer (§9.1). Past it, the whole group is reported.
const MAX_QUERIED_SOURCES: usize = 1024;

#[derive(Debug)]
pub struct Host {
    family: Family,
    groups: LiteMap<IpAddr, Filter>,
    robustness: u8,
    /// §5.1: the changes still to be reported.
    changes: LiteMap<IpAddr, Change>,
    /// When the changes not yet sent once were made.
    changed_at: Option<Instant>,
    retransmit_at: Option<Instant>,
    /// §5.2: the answers that are waiting for their random delay.
    general_answer_at: Option<Instant>,
    answers: LiteMap<IpAddr, Answer>,
    /// No later than any of `answers`.
    answer_at: Option<Instant>,
    /// §7.2.1: until when IGMPv1 queriers, and IGMPv2 or MLDv1 queriers, are present.
    v1_until: Option<Instant>,
    v2_until: Option<Instant>,
}

/// How many more reports carry the filter mode, and each source.
#[derive(Debug, Default)]
struct Change {
    unsent: bool,
    mode: u8,
    sources: LiteMap<IpAddr, u8>,
}

#[derive(Debug)]
struct Answer {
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
            general_answer_at: None,
            answers: LiteMap::new(),
            answer_at: None,
            v1_until: None,
            v2_until: None,
        }
    }

    /// Sets what is wanted of a group. An empty filter leaves it.
    pub fn set(&mut self, group: IpAddr, filter: Filter, now: Instant) {
        let old = self.groups.get(&group).cloned().unwrap_or_default();
        if old == filter {
            return;
        }
        let legacy = self.version(now) != Version::V3;
        // Older versions know only whether a group is joined.
        if !legacy || old.is_empty() || filter.is_empty() {
            let change = self.changes.entry(group).or_default();
            change.unsent = true;
            if legacy || old.is_exclude() != filter.is_exclude() {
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
        let leave = |(&group, filter): (&IpAddr, &Filter)| match filter.is_exclude() {
            true => Record { kind: RecordType::ToInclude, group, sources: Vec::new() },
            false => Record { kind: RecordType::Block, group, sources: filter.sources().to_vec() },
        };
        self.groups.iter().map(leave).collect()
    }

    /// Reports every membership as if it were new: the link or our address has changed.
    pub fn rejoin(&mut self, now: Instant) {
        for (group, filter) in std::mem::take(&mut self.groups) {
            self.set(group, filter, now);
        }
    }

    /// Sends a current-state report at once, unasked.
    pub fn report_state(&mut self, now: Instant) {
        self.general_answer_at = Some(now);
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
            *if query.version == Version::V1 { &mut self.v1_until } else { &mut self.v2_until } =
                until;
        }
        if self.version(now) != version {
            // §7.2.1: what was pending is in the wrong dialect now.
            self.general_answer_at = None;
            self.answers.clear();
            self.changes.clear();
        }
        let mut delayed = || now + random_delay(query.max_response, rng);
        match query.group {
            Some(group) => self.schedule_answer(group, query.sources.clone().into(), delayed()),
            // With nothing to report, there is nothing to wake up for.
            None if self.groups.is_empty() => {}
            None if self.version(now) == Version::V3 => {
                self.general_answer_at = earliest([self.general_answer_at, Some(delayed())]);
            }
            // One packet per group, so they are spread out.
            None => {
                for group in self.groups().collect::<Vec<_>>() {
                    self.schedule_answer(group, SourceSet::default(), delayed());
                }
            }
        }
    }

    /// The messages that are due, each fitting `mtu`.
    pub fn take_messages(&mut self, mtu: usize, now: Instant, rng: &mut StdRng) -> Vec<Message> {
        if !is_due(self.deadline(), now) {
            return Vec::new();
        }
        let mut records = self.take_changes(now, rng);
        records.extend(self.take_answers(now));
        match self.version(now) {
            Version::V3 => gmp::pack_reports(self.family, records, mtu),
            version => {
                records.dedup_by_key(|record| record.group);
                let legacy = |Record { group, .. }| match self.groups.contains_key(&group) {
                    true => Some(Message::LegacyReport { version, group }),
                    false => (version == Version::V2).then_some(Message::Leave { group }),
                };
                records.into_iter().filter_map(legacy).collect()
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.changed_at, self.retransmit_at, self.general_answer_at, self.answer_at])
    }

    pub fn version(&self, now: Instant) -> Version {
        if self.v1_until > Some(now) {
            Version::V1
        } else if self.v2_until > Some(now) {
            Version::V2
        } else {
            Version::V3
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

    /// §5.2, rules 2 to 5.
    fn schedule_answer(&mut self, group: IpAddr, sources: SourceSet, at: Instant) {
        if !self.groups.contains_key(&group) || is_due(self.general_answer_at, at) {
            return;
        }
        let answer =
            self.answers.entry(group).or_insert_with(|| Answer { at, sources: sources.clone() });
        let merged = answer.sources.union(&sources);
        let whole =
            sources.is_empty() || answer.sources.is_empty() || merged.len() > MAX_QUERIED_SOURCES;
        answer.sources = if whole { SourceSet::default() } else { merged };
        answer.at = answer.at.min(at);
        self.answer_at = earliest([self.answer_at, Some(at)]);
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
                records.extend((!sources.is_empty()).then_some(Record { kind, group, sources }));
            }
            change.sources.iter_mut().for_each(|(_, reports)| *reports -= 1);
            change.sources.retain(|_, reports| *reports > 0);
        }
        self.changes.retain(|_, change| change.mode > 0 || !change.sources.is_empty());
        if !self.changes.is_empty() {
            self.retransmit_at
                .get_or_insert_with(|| now + random_delay(UNSOLICITED_REPORT_INTERVAL, rng));
        }
        records
    }

    fn take_answers(&mut self, now: Instant) -> Vec<Record> {
        let state = |group: IpAddr, filter: &Filter| {
            let kind =
                if filter.is_exclude() { RecordType::IsExclude } else { RecordType::IsInclude };
            Record { kind, group, sources: filter.sources().to_vec() }
        };
        let mut records = Vec::new();
        if self.general_answer_at.take_if(|at| *at <= now).is_some() {
            records.extend(self.groups.iter().map(|(&group, filter)| state(group, filter)));
        }
        if is_due(self.answer_at, now) {
            for (&group, answer) in self.answers.iter().filter(|(_, answer)| answer.at <= now) {
                let Some(filter) = self.groups.get(&group) else { continue };
                let sources: Vec<_> =
                    answer.sources.addresses().filter(|&s| filter.admits(s)).collect();
                if answer.sources.is_empty() {
                    records.push(state(group, filter));
                } else if !sources.is_empty() {
                    records.push(Record { kind: RecordType::IsInclude, group, sources });
                }
            }
            self.answers.retain(|_, answer| answer.at > now);
            self.answer_at = self.answers.values().map(|answer| answer.at).min();
        }
        records
    }
}

/// Short of `limit` by enough for the answer to arrive within it.
fn random_delay(limit: Duration, rng: &mut StdRng) -> Duration {
    limit * rng.random_range(10..=90) / 100
}
