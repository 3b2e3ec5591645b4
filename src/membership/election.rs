//! Who is querier on a link (§6.6.2), and when the general queries go out.

use std::net::IpAddr;
use std::time::Duration;

use log::debug;

use super::lan_group::Timing;
use crate::config::{Delivery, Querier};
use crate::time::{Instant, RateLimit, earliest};
use crate::wire::gmp::{Message, Query};

/// The first queries come quickly and ask for quick answers, so streams return soon after a restart.
const STARTUP_RESPONSE: Duration = Duration::from_secs(1);
const SHORTEST_RESPONSE: Duration = Duration::from_millis(100);
pub(super) const STARTUP_INTERVAL: Duration = Duration::from_secs(2);
/// They go on for this long, ever less often, as a switch or a TV may take longer to start than we.
const STARTUP_TIME: Duration = Duration::from_secs(60);
/// The default of §8.5. One query that states a huge interval must not silence us for days.
const USUAL_OTHER_QUERIER_PRESENT: Duration = Duration::from_secs(255);
/// The least time between a general query and an extra one that is ahead of the schedule.
const EXTRA_QUERY_GAP: Duration = Duration::from_secs(1);
/// RFC 4286 §3.1.1.
pub(super) const ADVERTISEMENT_PERIOD: Duration = Duration::from_secs(20);

/// The querier election of one link and family, and the schedule of our general queries.
#[derive(Debug, Default)]
pub(super) struct Election {
    /// The source address of our messages. Without one we send nothing.
    address: Option<IpAddr>,
    other: Option<OtherQuerier>,
    /// When the quick queries began, and the earliest time for the last of them.
    startup: Option<(Instant, Instant)>,
    last_sent: Option<Instant>,
    next_query: Option<Instant>,
    /// Forged queries could change the querier with every packet.
    log_rate: RateLimit,
}

#[derive(Debug)]
struct OtherQuerier {
    address: IpAddr,
    /// The Other Querier Present timer (§8.5).
    until: Instant,
    next_advertisement: Instant,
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

    /// When we last sent a general query.
    pub fn last_query(&self) -> Option<Instant> {
        self.last_sent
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
        self.startup = Some((now, now + STARTUP_TIME.min(settings.query_interval / 2)));
        self.next_query = Some(now);
    }

    /// The same for a cause that may recur, so at most once a second.
    pub fn start_soon(&mut self, settings: &Querier, now: Instant) {
        let planned = self.next_query;
        self.start(settings, now);
        self.next_query = planned;
        self.query_soon(now);
    }

    /// Sends a few quick queries soon, querier or not. A general query lowers no timer and, from a
    /// higher address, wins no election, so it can only help.
    pub fn query_again(&mut self, settings: &Querier, now: Instant) {
        self.query_soon(now);
        let first = self.next_query.unwrap_or(now);
        let repeats = startup_interval(settings) * settings.robustness.saturating_sub(1).into();
        let end = self.startup.map(|(_, end)| end).max(Some(first + repeats));
        self.startup = end.map(|end| (first, end));
    }

    /// Only general queries elect (RFC 9776 §6.6.2).
    pub fn handle_query(&mut self, from: IpAddr, query: &Query, settings: &Querier, now: Instant) {
        // Snooping bridges query from 0.0.0.0, or from our own address, and route nothing (RFC 4541 §2.1.1).
        if query.group.is_some() || from.is_unspecified() || Some(from) == self.address {
            return;
        }
        if !self.loses_to(from) {
            // A proxy that has just started takes itself for the querier until it hears us.
            if self.other.is_none() {
                self.query_soon(now);
            }
            return;
        }
        // §4.1.6, §4.1.7: non-queriers adopt the querier's values.
        let robustness = if query.robustness > 0 { query.robustness } else { settings.robustness };
        let interval =
            if query.interval.is_zero() { settings.query_interval } else { query.interval };
        let present = |interval: Duration, robustness: u8| {
            interval * robustness.into() + settings.query_response_interval / 2
        };
        let longest = present(settings.query_interval, settings.robustness);
        let until =
            now + present(interval, robustness).min(longest.max(USUAL_OTHER_QUERIER_PRESENT));
        if self.other_querier() != Some(from) && self.log_rate.allow(1, now) {
            let why = match self.address {
                Some(ours) if !ours.is_unspecified() => "its address is lower than ours",
                _ => "we have no address",
            };
            debug!("{from} is querier, as {why}");
        }
        if self.other.is_none() {
            (self.startup, self.next_query) = (None, None);
        }
        let next_advertisement = self.other.as_ref().map_or(now, |other| other.next_advertisement);
        self.other =
            Some(OtherQuerier { address: from, until, next_advertisement, robustness, interval });
    }

    /// The general query that is due.
    pub fn take_query(&mut self, settings: &Querier, now: Instant) -> Option<Message> {
        if let Some(other) = self.other.take_if(|other| other.until <= now) {
            debug!("{} is no longer querier, as its queries have stopped", other.address);
            self.log_if_querier("the Other Querier Present timer expired");
            self.start(settings, now);
        }
        self.next_query.take_if(|at| *at <= now)?;
        self.address?;
        let Querier { query_interval, robustness, .. } = *settings;
        let mut max_response = settings.query_response_interval;
        if self.startup.is_some() {
            // After a takeover, memberships have only half the response interval left (§8.4, §8.5).
            max_response = (max_response / 4).clamp(SHORTEST_RESPONSE, STARTUP_RESPONSE);
        }
        self.startup.take_if(|(_, end)| *end <= now);
        let gap = match self.startup {
            Some((since, _)) => Some(startup_interval(settings).max((now - since) / 2)),
            None => self.other.is_none().then_some(query_interval),
        };
        (self.last_sent, self.next_query) = (Some(now), gap.map(|gap| now + gap));
        Some(Message::Query(Query::general(max_response, robustness, query_interval)))
    }

    /// The router advertisement that is due. Snooping switches pass all reports and all streams only
    /// to the routers that they know of, and while another queries, nothing else tells them of us.
    pub fn take_advertisement(&mut self, settings: &Querier, now: Instant) -> Option<Message> {
        let other = self.other.as_mut().filter(|other| other.next_advertisement <= now)?;
        let (period, &Querier { query_interval, robustness, .. }) =
            (ADVERTISEMENT_PERIOD, settings);
        other.next_advertisement = now + period;
        Some(Message::RouterAdvertisement { period, query_interval, robustness })
    }

    pub fn deadline(&self) -> Option<Instant> {
        let other = self.other.as_ref().map(|other| other.until.min(other.next_advertisement));
        earliest([self.next_query, other])
    }

    pub fn timing(&self, settings: &Querier, hides_viewers: bool) -> Timing {
        let (robustness, query_interval) = match &self.other {
            Some(other) => (other.robustness, other.interval),
            None => (settings.robustness, settings.query_interval),
        };
        // One stray query that states a short interval must not end memberships before the next real one.
        let ours = settings.query_interval * settings.robustness.into();
        Timing {
            robustness,
            query_interval,
            membership_interval: ours.max(query_interval * robustness.into())
                + settings.query_response_interval,
            last_member_interval: settings.last_member_interval,
            hides_viewers,
            listener_grace: match settings.delivery {
                Delivery::Multicast => Duration::ZERO,
                // It gets the stream only while we list it, so it has until our next queries.
                Delivery::Auto | Delivery::Unicast => STARTUP_INTERVAL * (robustness + 1).into(),
            },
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
        self.next_query = earliest([self.next_query, Some(soonest)]);
    }

    fn loses_to(&self, other: IpAddr) -> bool {
        self.address.is_none_or(|ours| ours.is_unspecified() || other < ours)
    }
}

fn startup_interval(settings: &Querier) -> Duration {
    STARTUP_INTERVAL.min(settings.query_interval / 4)
}
