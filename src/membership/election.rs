//! Who is querier on a link (§6.6.2), and when the general queries go out.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use log::debug;

use super::lan_group::Timing;
use crate::config::Querier;
use crate::time::{RateLimit, earliest, is_due};
use crate::wire::gmp::{Message, Query};

/// The first queries come quickly and ask for quick answers, so streams return soon after a restart.
const STARTUP_RESPONSE: Duration = Duration::from_secs(1);
const SHORTEST_RESPONSE: Duration = Duration::from_millis(100);
const STARTUP_INTERVAL: Duration = Duration::from_secs(2);
/// The least time between a general query and an extra one that is ahead of the schedule.
const EXTRA_QUERY_GAP: Duration = Duration::from_secs(1);
/// RFC 4286 §3.1.1.
const ADVERTISEMENT_PERIOD: Duration = Duration::from_secs(20);

/// The querier election of one link and family, and the schedule of our general queries.
#[derive(Debug, Default)]
pub(super) struct Election {
    /// The source address of our messages. Without one we send nothing.
    address: Option<IpAddr>,
    other: Option<OtherQuerier>,
    startup_queries: u8,
    last_sent: Option<Instant>,
    next_send: Option<Instant>,
    /// Forged queries could change the querier with every packet.
    log_rate: RateLimit,
}

#[derive(Debug)]
struct OtherQuerier {
    address: IpAddr,
    /// The Other Querier Present timer (§8.5).
    until: Instant,
    robustness: u8,
    interval: Duration,
}

impl Election {
    pub fn address(&self) -> Option<IpAddr> {
        self.address
    }

    pub fn other_querier(&self) -> Option<IpAddr> {
        self.other.as_ref().map(|other| other.address)
    }

    pub fn set_address(&mut self, address: Option<IpAddr>, settings: &Querier, now: Instant) {
        if self.address != address {
            if let (Some(old), None) = (self.address, address) {
                debug!("we cannot query any more, as our address {old} is gone");
            }
            self.address = address;
            if self.other_querier().is_some_and(|other| !self.loses_to(other)) {
                self.other = None;
            }
            self.log_if_querier("we know of no querier with a lower address");
            self.start(settings, now);
        }
    }

    /// Sends the start-up queries (§8.6, §8.7).
    pub fn start(&mut self, settings: &Querier, now: Instant) {
        self.startup_queries = settings.robustness;
        self.next_send = Some(now);
    }

    /// Repeats the start-up queries soon. A general query lowers no timer, so it can only help.
    pub fn repeat_startup_queries(&mut self, settings: &Querier, now: Instant) {
        if self.other.is_none() {
            self.startup_queries = settings.robustness;
            self.query_soon(now);
        }
    }

    pub fn handle_query(&mut self, from: IpAddr, query: &Query, settings: &Querier, now: Instant) {
        // Snooping bridges query from 0.0.0.0, or from our own address, and route nothing (RFC 4541 §2.1.1).
        if from.is_unspecified() || Some(from) == self.address {
            return;
        }
        if !self.loses_to(from) {
            // A proxy that has just started forwards until it hears us, which would double streams.
            if self.other.is_none() && query.group.is_none() {
                self.query_soon(now);
            }
            return;
        }
        // §4.1.6, §4.1.7: non-queriers adopt the querier's values.
        let robustness = if query.robustness > 0 { query.robustness } else { settings.robustness };
        let interval =
            if query.interval.is_zero() { settings.query_interval } else { query.interval };
        let until = now + interval * robustness.into() + settings.query_response_interval / 2;
        let address = self.other_querier().filter(|_| query.group.is_some()).unwrap_or(from);
        if self.other_querier() != Some(address) && self.log_rate.allow(1, now) {
            let why = match self.address {
                Some(ours) if !ours.is_unspecified() => "its address is lower than ours",
                _ => "we have no address",
            };
            debug!("{address} is querier, as {why}");
        }
        if self.other.replace(OtherQuerier { address, until, robustness, interval }).is_none() {
            self.next_send = Some(now);
        }
    }

    /// The general query, or router advertisement, that is due.
    pub fn handle_timeout(&mut self, settings: &Querier, now: Instant) -> Option<Message> {
        if let Some(other) = self.other.take_if(|other| other.until <= now) {
            debug!("{} is no longer querier, as its queries have stopped", other.address);
            self.log_if_querier("the Other Querier Present timer expired");
            self.start(settings, now);
        }
        if !is_due(self.next_send, now) {
            return None;
        }
        self.next_send = None;
        self.address?;
        let Querier { query_interval, robustness, .. } = *settings;
        if self.other.is_some() {
            // Snooping switches pass reports only to routers that they know of.
            if !settings.forward_non_querier {
                return None;
            }
            let period = ADVERTISEMENT_PERIOD;
            self.next_send = Some(now + period);
            return Some(Message::RouterAdvertisement { period, query_interval, robustness });
        }
        let mut max_response = settings.query_response_interval;
        if self.startup_queries > 0 {
            self.startup_queries -= 1;
            // After a takeover, memberships have only half the response interval left (§8.4, §8.5).
            max_response = (max_response / 4).clamp(SHORTEST_RESPONSE, STARTUP_RESPONSE);
        }
        let starting = self.startup_queries > 0;
        self.next_send = Some(
            now + if starting { STARTUP_INTERVAL.min(query_interval / 4) } else { query_interval },
        );
        self.last_sent = Some(now);
        Some(Message::Query(Query::general(max_response, robustness, query_interval)))
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.next_send, self.other.as_ref().map(|other| other.until)])
    }

    pub fn timing(&self, settings: &Querier) -> Timing {
        let (robustness, query_interval) = match &self.other {
            Some(other) => (other.robustness, other.interval),
            None => (settings.robustness, settings.query_interval),
        };
        Timing {
            robustness,
            query_interval,
            membership_interval: query_interval * robustness.into()
                + settings.query_response_interval,
            last_member_interval: settings.last_member_interval,
            is_querier: self.other.is_none(),
            fast_leave: settings.fast_leave,
        }
    }

    fn log_if_querier(&self, why: &str) {
        if let (Some(address), None) = (self.address, &self.other) {
            debug!("we are querier from {address}, as {why}");
        }
    }

    fn query_soon(&mut self, now: Instant) {
        let soonest = self.last_sent.map_or(now, |sent| now.max(sent + EXTRA_QUERY_GAP));
        self.next_send = earliest([self.next_send, Some(soonest)]);
    }

    fn loses_to(&self, other: IpAddr) -> bool {
        self.address.is_none_or(|ours| ours.is_unspecified() || other < ours)
    }
}
