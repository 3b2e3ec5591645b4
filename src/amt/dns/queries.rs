//! Questions on their way to a server: pacing, retries and the choice of server.

use std::collections::VecDeque;
use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use log::debug;
use rand::rngs::StdRng;
use rand::{Rng, RngCore};

use super::message::{Question, Record, Response, Summary};
use crate::time::{Instant, RateLimit};

/// RFC 8777 §3.2.2 allows 10 queries in 100 ms. The margin covers the time from our clock to the wire.
const BURST: usize = 10;
const BURST_PERIOD: Duration = Duration::from_millis(110);
/// Questions being asked at once; the rest wait. Each try holds a socket.
const MAX_ACTIVE: usize = 32;
/// Tries per question, or one per server if that is more.
const MIN_TRIES: usize = 3;
const MAX_SERVERS: usize = 4;
const TCP_TIMEOUT: Duration = Duration::from_secs(3);

/// Names one message and its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ExchangeId(u32);

/// A query to send from a socket of its own, so that the source port is random too (RFC 5452 §9.2).
#[derive(Clone, Debug)]
pub struct Transmit {
    pub exchange: ExchangeId,
    pub server: SocketAddr,
    pub tcp: bool,
    pub message: Vec<u8>,
}

/// Why a question has no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Failure {
    NoServer,
    Silent(SocketAddr),
    Unreachable(SocketAddr),
    Refused(SocketAddr),
    Overloaded,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Failure::NoServer => f.write_str("no server is set"),
            Failure::Silent(server) => write!(f, "{server} does not answer"),
            Failure::Unreachable(server) => write!(f, "{server} cannot be reached"),
            Failure::Refused(server) => write!(f, "{server} refused or failed the look-up"),
            Failure::Overloaded => f.write_str("too many look-ups are under way"),
        }
    }
}

/// A complete response. `name_exists` is false for NXDOMAIN.
pub(crate) struct Reply {
    pub name_exists: bool,
    pub records: Vec<Record>,
}

/// A question that is no longer being asked, and how it ended.
pub(super) type Finished = (Question, Result<Reply, Failure>);

/// The questions that are being asked or wait their turn, and the servers to ask.
pub(super) struct Queries {
    servers: Vec<SocketAddr>,
    /// The server that answered last is asked first.
    preferred: usize,
    waiting: VecDeque<(Question, Instant)>,
    active: Vec<Query>,
    /// When the last few messages left, oldest first.
    sent: VecDeque<Instant>,
    next_exchange: u32,
    /// Anyone can send responses that match no query, so only a few are logged.
    mismatch_log_rate: RateLimit,
    pub rng: StdRng,
}

struct Query {
    question: Question,
    /// When to try again, or to give up.
    due: Instant,
    /// The server that has until `due` to answer. `None` if the next try need not wait for one.
    awaited: Option<SocketAddr>,
    tries_left: usize,
    timeouts: u32,
    next_server: usize,
    tcp: bool,
    /// Earlier tries stay open, since a slow answer is as good as any.
    exchanges: Vec<Exchange>,
    failure: Option<Failure>,
}

impl Query {
    fn retry_at_once(&mut self, now: Instant) {
        self.due = now;
        self.awaited = None;
    }
}

struct Exchange {
    id: ExchangeId,
    message_id: u16,
    server: usize,
    tcp: bool,
}

/// A random time from 1 s up to 2^`retries` s, and at most 30 s. RFC 8777 §3.5 suggests
/// 120 s, which is long to sit before a dark screen after the line is back.
pub(super) fn back_off(retries: u32, rng: &mut StdRng) -> Duration {
    let longest: u32 = (1000 << retries.min(7)).min(30_000);
    Duration::from_millis(rng.random_range(1000..=longest).into())
}

impl Queries {
    pub fn new(rng: StdRng) -> Queries {
        Queries {
            servers: Vec::new(),
            preferred: 0,
            waiting: VecDeque::new(),
            active: Vec::new(),
            sent: VecDeque::new(),
            next_exchange: 0,
            mismatch_log_rate: RateLimit::default(),
            rng,
        }
    }

    pub fn servers(&self) -> &[SocketAddr] {
        &self.servers
    }

    /// Abandons every question.
    pub fn restart(&mut self, servers: Vec<SocketAddr>) {
        self.servers = servers;
        self.preferred = 0;
        self.waiting.clear();
        self.active.clear();
    }

    /// There must be a server.
    pub fn ask(&mut self, question: Question, now: Instant) {
        self.waiting.push_back((question, now));
    }

    /// If more questions wait than one round takes, keeps those that `keep` picks. It is told when
    /// each was asked.
    pub fn filter_backlog(&mut self, mut keep: impl FnMut(&Question, Instant) -> bool) {
        if self.waiting.len() > MAX_ACTIVE {
            self.waiting.retain(|(question, asked)| keep(question, *asked));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let waiting = self.waiting.front().filter(|_| self.active.len() < MAX_ACTIVE);
        let due =
            self.active.iter().map(|query| query.due).chain(waiting.map(|&(_, at)| at)).min()?;
        Some(self.paused_until().map_or(due, |until| due.max(until)))
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        if self.paused_until().is_some_and(|until| now < until) {
            return None;
        }
        let retry = self.active.iter().position(|query| query.due <= now && query.tries_left > 0);
        let index = retry.or_else(|| self.activate(now))?;
        let query = &mut self.active[index];
        let server = query.next_server % self.servers.len().min(MAX_SERVERS);
        let address = self.servers[server];
        if let Some(silent) = query.awaited.replace(address) {
            debug!("dns: the query to {silent} for {} timed out", query.question);
        }
        debug!(
            "dns: query to {address} over {} for {}",
            if query.tcp { "TCP" } else { "UDP" },
            query.question
        );
        let exchange = ExchangeId(self.next_exchange);
        let (message_id, tcp) = (self.rng.next_u32() as u16, query.tcp);
        self.next_exchange = self.next_exchange.wrapping_add(1);
        query.exchanges.push(Exchange { id: exchange, message_id, server, tcp });
        query.due = now + if tcp { TCP_TIMEOUT } else { back_off(query.timeouts, &mut self.rng) };
        query.timeouts += 1;
        query.tries_left -= 1;
        query.next_server = server + 1;
        if self.sent.len() == BURST {
            self.sent.pop_front();
        }
        self.sent.push_back(now);
        let message = query.question.encode(message_id);
        Some(Transmit { exchange, server: address, tcp, message })
    }

    /// A question that has run out of tries.
    pub fn poll_failure(&mut self, now: Instant) -> Option<Finished> {
        let index =
            self.active.iter().position(|query| query.due <= now && query.tries_left == 0)?;
        let query = self.active.swap_remove(index);
        let silent = Failure::Silent(self.servers[query.exchanges.first().map_or(0, |e| e.server)]);
        let failure = query.failure.unwrap_or(silent);
        debug!("dns: giving up on {}, as {failure}", query.question);
        Some((query.question, Err(failure)))
    }

    pub fn is_open(&self, id: ExchangeId) -> bool {
        self.find(id).is_some()
    }

    pub fn handle_response(
        &mut self,
        id: ExchangeId,
        bytes: &[u8],
        now: Instant,
    ) -> Option<Finished> {
        let (index, position) = self.find(id)?;
        let query = &mut self.active[index];
        let Exchange { message_id, server, tcp, .. } = query.exchanges[position];
        let (question, address) = (&query.question, self.servers[server]);
        let Some(response) = Response::parse(bytes, message_id, question) else {
            if self.mismatch_log_rate.allow(1, now) {
                debug!(
                    "dns: ignored a message from {address} that does not match the query for {question}"
                );
            }
            return None;
        };
        debug!(
            "dns: response from {address} for {question}: {}",
            Summary { question, response: &response, message: bytes }
        );
        match response {
            Response::Records { name_exists, records } => {
                self.preferred = server;
                let question = self.active.swap_remove(index).question;
                return Some((question, Ok(Reply { name_exists, records })));
            }
            Response::Truncated if !tcp => {
                query.exchanges.remove(position);
                if !std::mem::replace(&mut query.tcp, true) {
                    query.tries_left += 1;
                    query.next_server = server;
                    query.retry_at_once(now);
                }
            }
            Response::Truncated | Response::Failure => self.fail(id, Failure::Refused, now),
        }
        None
    }

    /// Ends one try. If it was the latest, the next need not wait.
    pub fn fail(&mut self, id: ExchangeId, why: fn(SocketAddr) -> Failure, now: Instant) {
        let Some((index, position)) = self.find(id) else { return };
        let query = &mut self.active[index];
        let failure = why(self.servers[query.exchanges.remove(position).server]);
        debug!("dns: a query for {} failed, as {failure}", query.question);
        query.failure = Some(failure);
        let was_latest = position == query.exchanges.len();
        if query.exchanges.is_empty() || (was_latest && query.tries_left > 0) {
            query.retry_at_once(now);
        }
    }

    fn paused_until(&self) -> Option<Instant> {
        self.sent.front().filter(|_| self.sent.len() == BURST).map(|&oldest| oldest + BURST_PERIOD)
    }

    fn activate(&mut self, now: Instant) -> Option<usize> {
        if self.active.len() == MAX_ACTIVE {
            return None;
        }
        self.active.push(Query {
            question: self.waiting.pop_front()?.0,
            due: now,
            awaited: None,
            tries_left: self.servers.len().clamp(MIN_TRIES, MAX_SERVERS),
            timeouts: 0,
            next_server: self.preferred,
            tcp: false,
            exchanges: Vec::new(),
            failure: None,
        });
        Some(self.active.len() - 1)
    }

    fn find(&self, id: ExchangeId) -> Option<(usize, usize)> {
        self.active.iter().enumerate().find_map(|(index, query)| {
            Some((index, query.exchanges.iter().position(|exchange| exchange.id == id)?))
        })
    }
}
