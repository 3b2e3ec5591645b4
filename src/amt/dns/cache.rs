//! Answers, for as long as they are valid or someone keeps asking for them.

use std::rc::Rc;
use std::time::Duration;

use litemap::LiteMap;

use super::message::{Data, Name, Question, Record, kind};
use super::queries::{Failure, Finished, Queries, Reply, back_off};
use crate::time::Instant;

/// Enough for over a thousand sources that each name a relay host of their own.
pub(crate) const MAX_ENTRIES: usize = 4096;
/// Records kept per answer, the most preferred ones.
const MAX_RECORDS: usize = 32;
/// How many CNAME and DNAME records are followed in a row.
pub(super) const MAX_ALIASES: usize = 8;
/// Seconds. The floor keeps a TTL of zero from becoming a stream of queries.
const MIN_TTL: u32 = 5;
const MAX_TTL: u32 = 86_400;
const MAX_NEGATIVE_TTL: u32 = 900;
/// For a negative answer with no SOA record, as dnsmasq gives for its own names.
const DEFAULT_NEGATIVE_TTL: u32 = 30;
/// An expired answer that is asked for within this time is in use, and stands until replaced.
const GRACE: Duration = Duration::from_secs(3);
/// After that, records are kept this long as a last resort (RFC 8767), so that a channel change
/// still finds its relay while DNS is down.
const MAX_STALE: Duration = Duration::from_secs(86_400);
/// How long to wait for fresh records before using stale ones (RFC 8767's client response timer).
/// It is shorter than the time that a gateway's race waits for DNS.
const RENEWAL_WAIT: Duration = Duration::from_millis(200);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// What the cache knows of one question.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Answer {
    Pending,
    /// Empty if there is no such name or record.
    Records(Rc<[Data]>),
    /// The server left it to us to follow a CNAME or DNAME.
    Alias(Name),
    Failed(Failure),
}

struct Entry {
    answer: Answer,
    /// `None` while it is being asked.
    expires: Option<Instant>,
    failures: u32,
    /// Until when a stale answer is withheld.
    renewal_due: Option<Instant>,
    /// Whether it has been looked up since the last [`Cache::shed_backlog`].
    is_wanted: bool,
}

impl Entry {
    fn new(answer: Answer, expires: Option<Instant>) -> Entry {
        Entry { answer, expires, failures: 0, renewal_due: None, is_wanted: true }
    }

    /// How long it is kept after it has expired.
    fn max_stale(&self) -> Duration {
        match &self.answer {
            Answer::Records(records) if !records.is_empty() => MAX_STALE,
            Answer::Alias(_) => MAX_STALE,
            _ => GRACE,
        }
    }
}

/// The answers to past questions. Looking up one that is missing or expired starts a query.
#[derive(Default)]
pub(super) struct Cache {
    entries: LiteMap<Question, Entry>,
    next_sweep: Option<Instant>,
}

impl Cache {
    /// Returns what is known now, and starts a query if the answer is missing or has expired.
    pub fn get(&mut self, question: &Question, queries: &mut Queries, now: Instant) -> Answer {
        if let Some(entry) = self.entries.get_mut(question) {
            entry.is_wanted = true;
            if let Some(expired) = entry.expires.take_if(|expires| *expires <= now) {
                if expired + entry.max_stale() <= now {
                    entry.answer = Answer::Pending;
                } else if expired + GRACE <= now {
                    entry.renewal_due = Some(now + RENEWAL_WAIT);
                }
                queries.ask(question.clone(), now);
            }
            let Some(due) = entry.renewal_due.filter(|&due| now < due) else {
                return entry.answer.clone();
            };
            self.sweep_by(due);
            return Answer::Pending;
        }
        if queries.servers().is_empty() {
            return Answer::Failed(Failure::NoServer);
        }
        if self.entries.len() >= MAX_ENTRIES && self.evict().is_none() {
            return Answer::Failed(Failure::Overloaded);
        }
        self.entries.insert(question.clone(), Entry::new(Answer::Pending, None));
        queries.ask(question.clone(), now);
        Answer::Pending
    }

    /// Stores the result of a query. Returns whether [`Cache::get`] now gives another answer.
    pub fn store(
        &mut self,
        (question, result): Finished,
        queries: &mut Queries,
        now: Instant,
    ) -> bool {
        let Some(entry) = self.entries.get_mut(&question) else { return false };
        let (answer, lifetime) = match &result {
            Ok(reply) => {
                entry.failures = 0;
                read_reply(&question, reply)
            }
            Err(failure) => {
                entry.failures = entry.failures.saturating_add(1);
                // An old answer is better than none (RFC 8767).
                let answer = match &entry.answer {
                    Answer::Pending | Answer::Failed(_) => Answer::Failed(*failure),
                    old => old.clone(),
                };
                (answer, back_off(entry.failures.saturating_add(1), &mut queries.rng))
            }
        };
        let is_news = entry.renewal_due.take().is_some() || entry.answer != answer;
        entry.answer = answer;
        entry.expires = Some(now + lifetime);
        self.sweep_by(now + lifetime);
        if let (Ok(reply), kind::SRV) = (&result, question.kind) {
            self.store_target_addresses(reply, now);
        }
        is_news
    }

    /// Withdraws the waiting questions that nobody has looked up since the last call. Those of
    /// channels that were left would otherwise hold up a new one for minutes.
    pub fn shed_backlog(&mut self, queries: &mut Queries) {
        queries.filter_backlog(|question, asked| {
            let Some(entry) = self.entries.get_mut(question) else { return false };
            if std::mem::take(&mut entry.is_wanted) {
                return true;
            }
            (entry.expires, entry.renewal_due) = (Some(asked), None);
            if entry.answer == Answer::Pending {
                self.entries.remove(question);
            }
            false
        });
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_sweep
    }

    /// Drops the expired answers that nobody asked for again. Returns whether callers should look
    /// again: an answer has just expired, or a stale one is no longer withheld.
    pub fn sweep(&mut self, now: Instant) -> bool {
        if self.next_sweep.take_if(|at| *at <= now).is_none() {
            return false;
        }
        self.entries.retain(|_, entry| entry.expires.is_none_or(|at| now < at + entry.max_stale()));
        let expiries = self.entries.values().filter_map(|entry| entry.expires);
        let first = expiries.filter(|&at| now < at + GRACE).min();
        self.next_sweep = first.map(|at| at.max(now + SWEEP_INTERVAL));
        let mut is_news = first.is_some_and(|at| at <= now);
        for (_, entry) in self.entries.iter_mut() {
            is_news |= entry.renewal_due.take_if(|due| *due <= now).is_some();
            self.next_sweep = self.next_sweep.into_iter().chain(entry.renewal_due).min();
        }
        is_news
    }

    fn sweep_by(&mut self, at: Instant) {
        self.next_sweep = Some(self.next_sweep.map_or(at, |planned| planned.min(at)));
    }

    /// Drops the answer that would expire first.
    fn evict(&mut self) -> Option<Entry> {
        let settled = self.entries.iter().filter(|(_, entry)| entry.expires.is_some());
        let question = settled.min_by_key(|(_, entry)| entry.expires)?.0.clone();
        self.entries.remove(&question)
    }

    /// A server may send the addresses of its SRV targets along (RFC 8777 §3.2.2).
    fn store_target_addresses(&mut self, reply: &Reply, now: Instant) {
        let is_target = |name: &Name| {
            let mut data = reply.records.iter().map(|record| &record.data);
            data.any(|data| matches!(data, Data::Service { target, .. } if target == name))
        };
        for record in &reply.records {
            let question = Question { name: record.name.clone(), kind: record.kind };
            if matches!(record.data, Data::Address(_))
                && is_target(&record.name)
                && self.entries.len() < MAX_ENTRIES
                && self
                    .entries
                    .get(&question)
                    .is_none_or(|old| old.expires.is_some_and(|at| at <= now))
            {
                let (answer, lifetime) = read_reply(&question, reply);
                self.entries.insert(question, Entry::new(answer, Some(now + lifetime)));
                self.sweep_by(now + lifetime);
            }
        }
    }
}

/// The answer to `question`, at the end of any aliases, and how long it lasts.
fn read_reply(question: &Question, reply: &Reply) -> (Answer, Duration) {
    let mut name = question.name.clone();
    let mut ttl = MAX_TTL;
    for _ in 0..MAX_ALIASES {
        let redirect = |record: &Record| Some((record.redirect(&name)?, record.ttl));
        let Some((target, alias_ttl)) = reply.records.iter().find_map(redirect) else { break };
        (name, ttl) = (target, ttl.min(alias_ttl));
    }
    let mut data: Vec<Data> = Vec::new();
    for record in reply.records.iter().filter(|r| r.kind == question.kind && r.name == name) {
        ttl = ttl.min(record.ttl);
        let place = data.partition_point(|other| preference(other) <= preference(&record.data));
        data.insert(place, record.data.clone());
        data.truncate(MAX_RECORDS);
    }
    let negative_ttl = reply.records.iter().find_map(|record| match record.data {
        Data::NegativeTtl(minimum) => Some(minimum.min(record.ttl).min(MAX_NEGATIVE_TTL)),
        _ => None,
    });
    let answer = if !data.is_empty() {
        Answer::Records(data.into())
    } else if name != question.name && reply.name_exists && negative_ttl.is_none() {
        Answer::Alias(name)
    } else {
        ttl = ttl.min(negative_ttl.unwrap_or(DEFAULT_NEGATIVE_TTL));
        Answer::Records(data.into())
    };
    (answer, Duration::from_secs(ttl.max(MIN_TTL).into()))
}

fn preference(data: &Data) -> u16 {
    match *data {
        Data::Relay { precedence, .. } => precedence.into(),
        Data::Service { priority, .. } => priority,
        _ => 0,
    }
}
