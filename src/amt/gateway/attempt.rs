//! Trying one candidate address: Relay Discovery (RFC 7450 §5.2.3.4) and its place in the race.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rand::Rng;

use super::candidates::{Candidate, FoundBy};
use super::fault::Fault;
use super::{Context, FALLBACK_DELAY};
use crate::amt::Backoff;
use crate::config::Negotiate;
use crate::reason::Reason;
use crate::time::{Instant, is_due};
use crate::wire::Family;
use crate::wire::amt::{Flags, Message};

/// How long the next candidate waits for each answer to this one (RFC 8305 §5).
const HEAD_START: Duration = Duration::from_millis(250);
/// How long an Advertisement stands although its relay sends no data. RFC 8777 §3.3.4.1 suggests up
/// to 120 s, which is long to sit before a dark screen after a good relay has taken over.
pub(crate) const REDISCOVERY: Backoff =
    Backoff { initial: Duration::from_secs(4), maximum: Duration::from_secs(25) };

/// What has come of trying one candidate address.
#[derive(Debug)]
pub(super) struct Attempt {
    pub candidate: Candidate,
    /// The relay that it last led to.
    pub relay: Option<SocketAddr>,
    /// Whether a channel is waiting for it. If none is, it sends nothing.
    pub wanted: bool,
    pub last_wanted: Instant,
    /// The family of the channel that last wanted it.
    pub family: Family,
    pub head_start_until: Option<Instant>,
    /// Since when it has been tried without giving a tunnel.
    pub trying_since: Option<Instant>,
    /// Before this, the last Advertisement is too new to be doubted.
    pub rediscover_at: Instant,
    rediscoveries: u32,
    fault: Fault,
    discovery: Option<Discovery>,
    /// The nonce of the last Discovery that was answered.
    answered: Option<u32>,
    /// Discoveries sent without a tunnel coming of it.
    retries: u32,
    /// Whether to begin with the M or I flag: the form that worked last.
    begin_flagged: bool,
}

#[derive(Debug)]
struct Discovery {
    nonce: u32,
    sent: u32,
    last_flagged: bool,
    send_at: Option<Instant>,
}

impl Attempt {
    pub fn new(candidate: Candidate, now: Instant) -> Attempt {
        Attempt {
            candidate,
            relay: (!candidate.needs_discovery).then_some(candidate.address),
            wanted: false,
            last_wanted: now,
            family: Family::V4,
            head_start_until: None,
            trying_since: None,
            rediscover_at: now,
            rediscoveries: 0,
            fault: Fault::default(),
            discovery: None,
            answered: None,
            retries: 0,
            begin_flagged: true,
        }
    }

    pub fn is_discovering(&self) -> bool {
        self.discovery.is_some()
    }

    /// Marks it as wanted. One that has not failed before gets a head start, counted from `start`.
    pub fn want(&mut self, family: Family, start: Instant, now: Instant) {
        (self.wanted, self.last_wanted, self.family) = (true, now, family);
        if self.trying_since.is_none() {
            let Candidate { address, found_by, .. } = self.candidate;
            log::debug!("trying {address}, found by {found_by}");
            self.trying_since = Some(start);
            self.head_start_until = Some(start + HEAD_START);
        }
    }

    /// Starts Discovery because its relay sends no data, unless one is under way.
    pub fn rediscover(&mut self, context: &mut Context, now: Instant) {
        if self.is_paused() || !self.is_discovering() {
            log::debug!("asking {} for a relay again, as no data comes", self.candidate.address);
            let is_in_a_row = now < self.rediscover_at + REDISCOVERY.maximum;
            self.rediscoveries = if is_in_a_row { self.rediscoveries.saturating_add(1) } else { 1 };
            self.discover(context, now);
        }
    }

    /// Starts Discovery with a new nonce, after a pause if the last one led nowhere.
    pub fn discover(&mut self, context: &mut Context, now: Instant) {
        let pause = if self.retries == 0 {
            Duration::ZERO
        } else {
            Backoff::HANDSHAKE.delay(self.retries, &mut context.rng)
        };
        let nonce = context.rng.random_range(1..=u32::MAX);
        self.discovery =
            Some(Discovery { nonce, sent: 0, last_flagged: false, send_at: Some(now + pause) });
    }

    /// Stops sending. A late Advertisement is still taken.
    pub fn pause(&mut self) {
        self.retries = 0;
        if let Some(discovery) = &mut self.discovery {
            discovery.send_at = None;
        }
    }

    pub fn is_paused(&self) -> bool {
        self.discovery.as_ref().is_some_and(|discovery| discovery.send_at.is_none())
    }

    /// The network has changed, so what failed may work now. A race that is on keeps its times.
    pub fn forget_failures(&mut self) {
        self.trying_since.take_if(|_| !self.wanted);
        self.fault.clear();
        self.pause();
    }

    /// An error is no reason to stop trying, but it is one not to hold up the others.
    pub fn fail(&mut self, reason: Reason, now: Instant) {
        self.fault.set(reason, now);
        self.head_start_until = None;
    }

    pub fn has_failed(&self) -> bool {
        self.fault.reason().is_some()
    }

    pub fn succeed(&mut self) {
        self.forget_failures();
        (self.trying_since, self.head_start_until) = (None, None);
    }

    /// A relay further away than [`FALLBACK_DELAY`] answers both forms of one Discovery.
    pub fn is_repeat(&self, nonce: u32, relay: SocketAddr) -> bool {
        (self.answered, self.relay) == (Some(nonce), Some(relay))
    }

    /// Returns whether this Advertisement is the one that it waits for (§5.2.3.4.4).
    pub fn handle_advertisement(
        &mut self,
        nonce: u32,
        flags: Flags,
        relay: SocketAddr,
        context: &mut Context,
        now: Instant,
    ) -> bool {
        let Some(discovery) = self.discovery.take_if(|discovery| discovery.nonce == nonce) else {
            return false;
        };
        self.begin_flagged = discovery.last_flagged || flags != Flags::default();
        (self.relay, self.answered) = (Some(relay), Some(nonce));
        self.rediscover_at = now + REDISCOVERY.delay(self.rediscoveries, &mut context.rng);
        self.fault.clear();
        if self.head_start_until > Some(now) {
            self.head_start_until = Some(now + HEAD_START);
        }
        true
    }

    pub fn handle_timeout(&mut self, context: &mut Context, now: Instant) {
        self.fault.expire(now);
        let Some(discovery) =
            self.discovery.as_mut().filter(|discovery| is_due(discovery.send_at, now))
        else {
            return;
        };
        let negotiate = context.settings.negotiate;
        discovery.last_flagged = match negotiate {
            // The Linux relay ignores a Discovery with a flag, so the two forms take turns.
            Negotiate::Auto => self.begin_flagged == (discovery.sent % 2 == 0),
            Negotiate::Require => true,
            Negotiate::Off => false,
        };
        let outer = Family::of(self.candidate.address.ip());
        let flags = if discovery.last_flagged { Flags::crossing(outer) } else { Flags::default() };
        context.send(self.candidate.address, Message::Discovery { flags, nonce: discovery.nonce });
        let delay = if negotiate == Negotiate::Auto && discovery.sent == 0 {
            FALLBACK_DELAY
        } else {
            Backoff::HANDSHAKE.delay(self.retries.saturating_sub(1), &mut context.rng)
        };
        discovery.send_at = Some(now + delay);
        discovery.sent += 1;
        self.retries = self.retries.saturating_add(1);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.discovery.as_ref()?.send_at
    }

    /// Why Discovery has not got anywhere.
    pub fn reason(&self) -> Reason {
        match (self.candidate.found_by, self.fault.reason()) {
            (FoundBy::Anycast, Some(Reason::NoRouteToRelay { relay: IpAddr::V4(_) })) => {
                Reason::Offline
            }
            (FoundBy::Anycast, _) => Reason::AnycastSilent,
            (_, Some(reason)) => reason.clone(),
            (_, None) => Reason::relay_silent(self.candidate.address),
        }
    }
}
