//! A host's IGMP and MLD, written from the RFCs apart from the product's host mode. Where
//! they leave a choice, it does as Linux does.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use amtd::time::Instant;
use amtd::wire::gmp::{Message, Query, Record, RecordType, Version};
use rand::Rng;
use rand::rngs::StdRng;

use crate::seconds;

/// How long one older query keeps a host to that version (RFC 3376 §8.12).
pub const OLDER_QUERIER: Duration = seconds(260);

/// The default is no membership.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Interest {
    pub exclude: bool,
    pub sources: BTreeSet<IpAddr>,
}

impl Interest {
    pub fn only(source: IpAddr) -> Interest {
        Interest { exclude: false, sources: [source].into() }
    }

    pub fn any() -> Interest {
        Interest { exclude: true, sources: BTreeSet::new() }
    }

    pub fn admits(&self, source: IpAddr) -> bool {
        self.sources.contains(&source) != self.exclude
    }
}

/// A host in one family.
#[derive(Debug)]
pub struct Host {
    pub lan: usize,
    pub address: IpAddr,
    /// The newest that it knows.
    pub version: Version,
    /// Until when a query keeps it to IGMPv1, and to IGMPv2 or MLDv1.
    older_until: [Option<Instant>; 2],
    pub groups: BTreeMap<IpAddr, Interest>,
    pending: Vec<(Instant, IpAddr, Pending)>,
    /// The groups that it was the last to report, which alone it leaves aloud (RFC 2236 §3).
    last_reporter: BTreeSet<IpAddr>,
}

#[derive(Debug)]
enum Pending {
    /// To a query about these sources, or with none about the whole group.
    Answer(Vec<IpAddr>),
    GeneralAnswer,
    Mode,
    Sources(BTreeSet<IpAddr>),
}

impl Host {
    pub fn new(lan: usize, address: IpAddr, version: Version) -> Host {
        let (older_until, groups, pending, last_reporter) = Default::default();
        Host { lan, address, version, older_until, groups, pending, last_reporter }
    }

    pub fn speaks(&self, now: Instant) -> Version {
        let mut older = [Version::V1, Version::V2].into_iter().zip(self.older_until);
        older.find(|&(_, until)| until > Some(now)).map_or(self.version, |(older, _)| older)
    }

    /// RFC 3376 §5.1: a change is reported at once, and once more within a second.
    pub fn set(&mut self, group: IpAddr, new: Interest, now: Instant, rng: &mut StdRng) {
        let old = self.groups.remove(&group).unwrap_or_default();
        let is_member = |interest: &Interest| *interest != Interest::default();
        // The older versions know only whether a group is joined.
        let is_news = self.speaks(now) == self.version || is_member(&old) != is_member(&new);
        for at in [now, now + within(seconds(1), rng)].into_iter().filter(|_| is_news) {
            let change = match old.exclude == new.exclude {
                true => Pending::Sources(&old.sources ^ &new.sources),
                false => Pending::Mode,
            };
            self.pending.push((at, group, change));
        }
        if new != Interest::default() {
            self.groups.insert(group, new);
        }
    }

    /// Its power is cut, so it leaves nothing.
    pub fn vanish(&mut self) {
        *self = Host::new(self.lan, self.address, self.version);
    }

    pub fn hear(&mut self, message: &Message, now: Instant, rng: &mut StdRng) {
        match message {
            Message::Query(query) => self.hear_query(query, now, rng),
            // RFC 2236 §3: one report speaks for all. IGMPv1 knows only its own kind.
            Message::LegacyReport { version, group } if *version <= self.version => {
                // RFC 3376 §7.2.2: Linux lets it stand for an IGMPv3 answer about that group too.
                let is_older = self.speaks(now) != Version::V3;
                let is_answer = |pending: &Pending| {
                    matches!(pending, Pending::Answer(_))
                        || (is_older && matches!(pending, Pending::GeneralAnswer))
                };
                self.pending.retain(|(_, about, pending)| about != group || !is_answer(pending));
                self.last_reporter.remove(group);
            }
            _ => {}
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.pending.iter().map(|&(at, ..)| at).min()
    }

    pub fn take_messages(&mut self, now: Instant) -> Vec<Message> {
        let due: Vec<_> = self.pending.extract_if(.., |(at, ..)| *at <= now).collect();
        let due = due.into_iter();
        let version = self.speaks(now);
        if version != Version::V3 {
            return due.filter_map(|(_, group, _)| self.legacy_message(version, group)).collect();
        }
        let records: Vec<_> = due.flat_map(|(_, group, what)| self.records(group, what)).collect();
        Vec::from_iter((!records.is_empty()).then_some(Message::Report(records)))
    }

    fn hear_query(&mut self, query: &Query, now: Instant, rng: &mut StdRng) {
        // Linux falls back for a query about one group too.
        if query.version < self.version {
            self.older_until[query.version as usize] = Some(now + OLDER_QUERIER);
        }
        let limit = if self.version == Version::V1 { seconds(10) } else { query.max_response };
        let at = now + within(limit, rng);
        for &group in self.groups.keys().filter(|&&group| query.group.is_none_or(|g| g == group)) {
            let answer = query.group.map(|_| Pending::Answer(query.sources.clone()));
            self.pending.push((at, group, answer.unwrap_or(Pending::GeneralAnswer)));
        }
    }

    fn legacy_message(&mut self, version: Version, group: IpAddr) -> Option<Message> {
        if self.groups.contains_key(&group) {
            self.last_reporter.insert(group);
            return Some(Message::LegacyReport { version, group });
        }
        let aloud = self.last_reporter.remove(&group) && version == Version::V2;
        aloud.then_some(Message::Leave { group })
    }

    fn records(&self, group: IpAddr, pending: Pending) -> Vec<Record> {
        use RecordType::*;
        let interest = self.groups.get(&group).cloned().unwrap_or_default();
        let whole = |include, exclude| {
            let kind = if interest.exclude { exclude } else { include };
            vec![Record { kind, group, sources: interest.sources.iter().copied().collect() }]
        };
        let part = |kind, sources: Vec<_>| {
            Vec::from_iter((!sources.is_empty()).then_some(Record { kind, group, sources }))
        };
        let admitted = |source: &IpAddr| interest.admits(*source);
        match pending {
            Pending::Mode => whole(ToInclude, ToExclude),
            Pending::Sources(changed) => {
                let (allowed, blocked) = changed.into_iter().partition(admitted);
                [part(Allow, allowed), part(Block, blocked)].concat()
            }
            Pending::Answer(_) | Pending::GeneralAnswer if interest == Interest::default() => {
                Vec::new()
            }
            Pending::GeneralAnswer => whole(IsInclude, IsExclude),
            Pending::Answer(asked) if asked.is_empty() => whole(IsInclude, IsExclude),
            Pending::Answer(asked) => part(IsInclude, asked.into_iter().filter(admitted).collect()),
        }
    }
}

fn within(limit: Duration, rng: &mut StdRng) -> Duration {
    rng.random_range(Duration::ZERO..limit)
}
