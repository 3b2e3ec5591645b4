//! Finding relays in DNS (RFC 8777): a caching stub resolver with no I/O.

mod cache;
mod message;
mod queries;
mod resolution;

use std::net::{IpAddr, SocketAddr};

use rand::RngCore;
use rand::rngs::StdRng;

use self::cache::Cache;
pub use self::queries::{ExchangeId, Transmit};
use self::queries::{Failure, Queries};
use self::resolution::Resolution;
use crate::reason::Reason;
use crate::time::Instant;

/// A way of finding relays in DNS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lookup {
    /// Every address of a name.
    Host(String),
    /// `_amt._udp` in the local domains.
    DnsSd,
    /// The AMTRELAY records of a source.
    Driad(IpAddr),
}

/// A relay that DNS names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    pub address: IpAddr,
    /// From a SRV record.
    pub port: Option<u16>,
    /// The D bit: a Request may be sent without Relay Discovery.
    pub discovery_optional: bool,
}

/// What a [`Lookup`] has found so far.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// Best first, and in the same order from call to call.
    pub found: Vec<Found>,
    /// More may come.
    pub pending: bool,
    /// How many at the end of `found` may yet be overtaken by what is to come.
    pub provisional: usize,
    /// The sender asks that no relay be used (AMTRELAY type 0).
    pub no_relay: bool,
    /// Why nothing was found.
    pub error: Option<Reason>,
}

/// Answers look-ups from its cache, and says which queries to send for the rest.
pub struct Resolver {
    domains: Vec<String>,
    cache: Cache,
    queries: Queries,
    /// Decides the order of equally good relays.
    salt: u32,
    changed: bool,
}

impl Resolver {
    pub fn new(servers: Vec<SocketAddr>, domains: Vec<String>, mut rng: StdRng) -> Resolver {
        let salt = rng.next_u32();
        let mut queries = Queries::new(rng);
        queries.restart(servers);
        Resolver { domains, cache: Cache::default(), queries, salt, changed: false }
    }

    /// Keeps what is known unless the servers differ.
    pub fn configure(&mut self, servers: Vec<SocketAddr>, domains: Vec<String>) {
        self.changed |= domains != self.domains;
        self.domains = domains;
        if servers != self.queries.servers() {
            self.restart(servers);
        }
    }

    /// Forgets every answer, as after a change of network.
    pub fn flush(&mut self) {
        self.restart(self.queries.servers().to_vec());
    }

    /// Answers from the cache, and asks for whatever is missing or has expired.
    pub fn resolve(&mut self, lookup: &Lookup, now: Instant) -> Outcome {
        Resolution::run(self, lookup, now)
    }

    /// Whether some [`Outcome`] may differ now, because an answer came or expired. If so, the
    /// caller repeats the look-ups that it still wants, and the others may be given up.
    pub fn take_changed(&mut self) -> bool {
        if self.changed {
            self.cache.shed_backlog(&mut self.queries);
        }
        std::mem::take(&mut self.changed)
    }

    /// When to call [`Resolver::handle_timeout`] and [`Resolver::poll_transmit`].
    pub fn deadline(&self) -> Option<Instant> {
        self.queries.deadline().into_iter().chain(self.cache.deadline()).min()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(failed) = self.queries.poll_failure(now) {
            self.changed |= self.cache.store(failed, &mut self.queries, now);
        }
        self.changed |= self.cache.sweep(now);
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        self.queries.poll_transmit(now)
    }

    /// Whether an answer is still wanted. If not, its socket can be closed.
    pub fn is_open(&self, exchange: ExchangeId) -> bool {
        self.queries.is_open(exchange)
    }

    /// Takes a message from the exchange's server. One that does not match the query is ignored.
    pub fn handle_response(&mut self, exchange: ExchangeId, message: &[u8], now: Instant) {
        if let Some(answered) = self.queries.handle_response(exchange, message, now) {
            self.changed |= self.cache.store(answered, &mut self.queries, now);
        }
    }

    /// The exchange's socket failed.
    pub fn handle_error(&mut self, exchange: ExchangeId, now: Instant) {
        self.queries.fail(exchange, Failure::Unreachable, now);
    }

    fn restart(&mut self, servers: Vec<SocketAddr>) {
        self.queries.restart(servers);
        self.cache = Cache::default();
        self.changed = true;
    }
}

#[cfg(test)]
mod tests;
