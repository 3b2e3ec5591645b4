//! The tunnel to one relay: the Request, Query and Update cycle (RFC 7450 §5.2.3.5 to §5.2.3.9).
//!
//! The gateway opens it, subscribes, and feeds it Queries. After any of these it calls
//! [`Tunnel::handle_timeout`], which sends the Updates, and again at [`Tunnel::deadline`].

mod quirks;
mod renumbering;
mod state;
mod strays;
mod updates;

use std::mem::discriminant;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use log::debug;
use rand::Rng;

use self::quirks::{Handshake, MacSharing};
use self::renumbering::Renumbering;
use self::state::{Retransmission, State};
use self::strays::Strays;
use self::updates::Credentials;
use super::fault::Fault;
use super::{Context, FoundBy};
use crate::amt::Backoff;
use crate::membership::{Filter, Host};
use crate::reason::Reason;
use crate::time::{Instant, earliest, is_due};
use crate::wire::amt::{Credential, Flags, Message};
use crate::wire::gmp::{self, Datagram};
use crate::wire::{DropReason, Family};

/// A relay that has answered nothing and sent nothing for this long is given up on.
const OUTAGE: Duration = Duration::from_secs(8);
/// After the last leave, a join within this time needs no handshake first.
const WARM: Duration = Duration::from_secs(15);
/// The least time between two cycles that trouble starts.
const REFRESH_GAP: Duration = Duration::from_millis(500);
/// Unless the relay is known to be far away, a Request that is unanswered for this long is lost.
const ANSWER_TIME: Duration = Duration::from_millis(300);
const TEARDOWN_INTERVAL: Duration = Duration::from_secs(1);

/// A gateway's side of the tunnel to one relay.
#[derive(Debug)]
pub struct Tunnel {
    pub relay: SocketAddr,
    pub found_by: FoundBy,
    /// What the Advertisement echoed.
    pub flags: Flags,
    pub round_trip: Option<Duration>,
    /// Our address as the relay sees it.
    pub public_address: Option<SocketAddr>,
    state: State,
    fault: Fault,
    /// What was last wrong, even if it no longer is.
    last_error: Option<Reason>,
    /// The family of the join that it was opened for.
    first_family: Family,
    hosts: [Host; 2],
    cycle: Option<Cycle>,
    credentials: Credentials,
    /// Whether the relay has taken our present memberships, so that its L flag is not meant for us.
    admitted: bool,
    last_request: Option<Instant>,
    /// The first Request after which nothing has come. Unlike the state, it outlasts a pause.
    unanswered_since: Option<Instant>,
    last_data: Option<Instant>,
    last_used: Instant,
    teardown: Option<Teardown>,
    renumbering: Renumbering,
    strays: Strays,
    mac_sharing: MacSharing,
    handshake: Handshake,
}

/// The latest Requests and their Queries. One nonce serves both families, because the Linux relay
/// honours only the newest.
#[derive(Debug)]
struct Cycle {
    nonce: u32,
    /// The families asked for and not yet answered.
    awaited: [bool; 2],
    answered: [bool; 2],
    /// When each family's Request was last sent.
    sent_at: [Instant; 2],
}

/// A Teardown for our old public address, which is sent several times (§5.2.3.7).
#[derive(Debug)]
struct Teardown {
    message: Message<'static>,
    left: u8,
    at: Instant,
}

impl Tunnel {
    pub(super) fn new(relay: SocketAddr, now: Instant) -> Tunnel {
        Tunnel {
            relay,
            found_by: FoundBy::Address,
            flags: Flags::default(),
            round_trip: None,
            public_address: None,
            state: State::Idle,
            fault: Fault::default(),
            last_error: None,
            first_family: Family::of(relay.ip()),
            hosts: Family::BOTH.map(Host::new),
            cycle: None,
            credentials: Credentials::default(),
            admitted: false,
            last_request: None,
            unanswered_since: None,
            last_data: None,
            last_used: now,
            teardown: None,
            renumbering: Renumbering::default(),
            strays: Strays::default(),
            mac_sharing: MacSharing::default(),
            handshake: Handshake::default(),
        }
    }

    /// Whether its first Request is still unanswered.
    pub fn is_opening(&self) -> bool {
        matches!(self.state, State::Requesting(_))
    }

    pub fn is_established(&self) -> bool {
        self.state.is_established()
    }

    /// Whether the relay has been silent for too long, or is full.
    pub fn is_down(&self) -> bool {
        self.state.is_down()
    }

    /// Whether it has a timer running that will send a Request, other than an established one's.
    pub(super) fn is_trying(&self) -> bool {
        self.is_requesting() || self.is_down()
    }

    /// Whether it is sending Requests and waiting for a Query.
    pub fn is_requesting(&self) -> bool {
        self.state.retransmission().is_some()
    }

    pub fn in_use(&self) -> bool {
        self.hosts.iter().any(Host::is_member)
    }

    pub(super) fn last_used(&self) -> Instant {
        self.last_used
    }

    /// Whether a join can go out on it now.
    pub fn is_ready(&self, now: Instant) -> bool {
        let takes_joins =
            self.is_established() || (self.is_opening() && self.handshake == Handshake::Overdue);
        takes_joins && (self.in_use() || now < self.last_used + WARM)
    }

    /// Since when the relay has owed us an answer, if that is too long. It may well be dead.
    pub fn silent_since(&self, now: Instant) -> Option<Instant> {
        let time = ANSWER_TIME.max(2 * self.round_trip.unwrap_or_default());
        self.unanswered_since.filter(|&since| now >= since + time)
    }

    /// Whether it is not established, or a Request has had to be repeated and is still unanswered.
    pub fn is_in_trouble(&self) -> bool {
        !self.is_established() || self.state.retransmission().is_some_and(|timer| timer.sent > 1)
    }

    /// Why it does not work, supposing that it does not.
    pub fn reason(&self) -> Reason {
        match self.fault.reason() {
            Some(reason) => reason.clone(),
            None if self.handshake == Handshake::Overdue => {
                Reason::RequestIgnored { relay: self.relay.ip() }
            }
            None => Reason::relay_silent(self.relay),
        }
    }

    pub fn last_error(&self) -> Option<&Reason> {
        self.last_error.as_ref()
    }

    pub(super) fn note_advertisement(&mut self, flags: Flags) {
        self.flags = flags;
        if self.handshake == Handshake::Required {
            self.handshake = Handshake::Expected;
        }
    }

    /// Begins a handshake for a join of `family`.
    pub(super) fn open(&mut self, family: Family, context: &mut Context, now: Instant) {
        (self.first_family, self.last_used) = (family, now);
        if self.handshake == Handshake::Overdue && !self.in_use() {
            self.handshake = Handshake::Expected;
        }
        self.enter(State::Idle.with_new_cycle(now), "a channel needs it");
        self.send_first_requests(context, now);
    }

    /// Stops sending Requests unless it has channels. A late Query is still taken.
    pub(super) fn pause_if_unused(&mut self) {
        if !self.in_use() {
            self.enter(self.state.paused(), "no channel needs it");
            self.mac_sharing.stop_waiting();
        }
    }

    pub(super) fn subscribe(
        &mut self,
        group: IpAddr,
        filter: Filter,
        context: &mut Context,
        now: Instant,
    ) {
        let family = Family::of(group);
        let just_answered = self.state.next_cycle().is_some() && !self.in_use();
        let host = &mut self.hosts[family.index()];
        if filter.is_empty() && host.filter(group).is_none() {
            return;
        }
        let was_member = host.is_member();
        host.set(group, quirks::without_exclude_list(filter), now);
        self.strays.forget(group);
        self.last_used = now;
        if !self.in_use() {
            self.admitted = false;
            self.pause_if_unused();
        } else if !(was_member || just_answered && self.has_or_awaits_mac(family)) {
            // The join goes out under the MAC that we have, and this checks that it still holds.
            self.send_updates(context, now);
            self.start_cycle("a first join checks the MAC", context, now);
        }
    }

    /// Starts a cycle early: a stream has stopped, or our address may have changed.
    pub(super) fn refresh(&mut self, context: &mut Context, now: Instant) {
        if self.in_use() {
            let soonest = self.last_request.map_or(now, |last| now.max(last + REFRESH_GAP));
            debug!("tunnel to {}: its next cycle is brought forward", self.relay);
            self.state.request_by(soonest);
            self.handle_timeout(context, now);
        }
    }

    pub(super) fn reset_backoff(&mut self) {
        if let Some(timer) = self.state.retransmission_mut() {
            timer.sent = 0;
        }
    }

    /// Returns whether this has established it.
    pub(super) fn note_data(&mut self, at: Instant, context: &Context) -> bool {
        self.last_data = self.last_data.max(Some(at));
        self.unanswered_since.take_if(|since| *since < at);
        self.admitted |= self.in_use();
        let is_proof = self.handshake == Handshake::Overdue && self.in_use();
        if is_proof {
            self.handshake = Handshake::SKIPPED;
            self.fault.clear();
            self.establish_without_query(context, at);
        }
        is_proof
    }

    /// A Request has left from `address`, and the MAC that answers it will be bound to that.
    pub(super) fn note_local_address(&mut self, address: IpAddr) {
        if !self.renumbering.is_at(address) {
            self.renumbering.move_to(address, self.leaves());
        }
    }

    /// §5.2.3.9: an error never ends a tunnel by itself, but one after an Update starts a cycle.
    pub(super) fn handle_unreachable(&mut self, why: Reason, context: &mut Context, now: Instant) {
        self.set_fault(why, now);
        if self.handshake.is_skipped() {
            self.handshake = Handshake::Overdue;
        }
        if !self.is_requesting() {
            self.refresh(context, now);
        }
    }

    /// §5.2.3.5.4. `gateway` is there with the G flag and `full` is the L flag.
    pub(super) fn handle_query(
        &mut self,
        credential: Credential,
        full: bool,
        packet: &[u8],
        gateway: Option<SocketAddr>,
        context: &mut Context,
        now: Instant,
    ) -> Result<(), DropReason> {
        let cycle = self.cycle.as_mut().filter(|cycle| cycle.nonce == credential.nonce);
        let cycle = cycle.ok_or(DropReason::WrongNonce)?;
        // The Query's own family counts, whichever was asked for. A repeat changes nothing.
        let (family, query) = general_query(packet)?;
        if cycle.answered[family.index()] {
            return Ok(());
        }
        let is_first = cycle.answered == [false; 2];
        (cycle.answered[family.index()], cycle.awaited[family.index()]) = (true, false);
        if is_first {
            let round_trip = now - cycle.sent_at[family.index()];
            self.handshake = self.handshake.after_query(round_trip);
            self.round_trip = (!self.handshake.is_skipped()).then_some(round_trip);
            self.unanswered_since = None;
            self.mac_sharing.await_second_query(round_trip, now);
        }
        let has_moved = self.set_public_address(gateway, family, now);
        if is_first {
            self.credentials = Credentials::default();
        }
        self.credentials.set(family, credential);
        self.mac_sharing.note_answer(family);
        self.admitted = !full || (self.admitted && !has_moved);
        if self.admitted {
            self.establish(family, &query, is_first, context, now);
        } else {
            self.wait_for_room(context, now);
        }
        Ok(())
    }

    /// Data that no channel wants from this relay. Some relays take minutes over an ordinary leave.
    pub(super) fn handle_stray(
        &mut self,
        source: IpAddr,
        group: IpAddr,
        context: &mut Context,
        now: Instant,
    ) {
        let family = Family::of(group);
        if self.hosts[family.index()].filter(group).is_some() {
            return;
        }
        let Some(earlier) = self.strays.note(group, now, &mut context.rng) else { return };
        debug!("tunnel to {}: leaving {group} again, as its data still comes", self.relay);
        let leaves = quirks::firm_leave(group, Some(source));
        context.send_all(self.relay, self.credentials.updates(family, leaves));
        // The relay may no longer honour our MAC. The next leave then has a new one.
        if earlier > 0 && !self.is_requesting() {
            self.start_cycle("a leave had no effect", context, now);
            self.pause_if_unused();
        }
    }

    pub(super) fn handle_timeout(&mut self, context: &mut Context, now: Instant) {
        self.fault.expire(now);
        if is_due(self.state.next_cycle(), now) {
            if self.in_use() || self.is_down() {
                self.start_cycle("its next cycle is due", context, now);
            } else {
                self.state = self.state.paused();
            }
        }
        if let Some(timer) = self.state.retransmission().filter(|_| is_due(self.outage_at(), now)) {
            self.last_error = Some(self.reason());
            self.enter(State::Retrying(timer), "the relay has neither answered nor sent data");
        }
        if let Some(cycle) = self.cycle.as_ref().filter(|_| is_due(self.overdue_at(), now)) {
            debug!("tunnel to {}: no Query yet; joining without one", self.relay);
            self.credentials.improvise(cycle.nonce);
            self.handshake = Handshake::Overdue;
        }
        if is_due(self.mac_sharing.deadline(), now) {
            self.share_macs(context, now);
        }
        self.send_requests(context, now);
        self.send_teardown(context, now);
        self.send_updates(context, now);
        if self.has_reported() {
            self.renumbering.send_leaves(self.relay, context);
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let timers = [
            self.state.next_cycle(),
            self.state.retransmission().map(|timer| timer.due),
            self.outage_at(),
            self.overdue_at(),
            self.mac_sharing.deadline(),
            self.teardown.as_ref().map(|teardown| teardown.at),
        ];
        earliest(timers.into_iter().chain(self.hosts.iter().map(Host::deadline)))
    }

    /// §5.2.3.8, with no time to retransmit or to see whether the data stops.
    pub(super) fn close(mut self, context: &mut Context, now: Instant) {
        debug!("tunnel to {}: closing", self.relay);
        self.send_updates(context, now);
        context.send_all(self.relay, self.leaves());
        self.renumbering.send_leaves(self.relay, context);
    }

    fn enter(&mut self, state: State, why: &str) {
        if discriminant(&self.state) != discriminant(&state) {
            debug!("tunnel to {}: {} -> {state}, as {why}", self.relay, self.state);
        }
        self.state = state;
    }

    fn set_fault(&mut self, reason: Reason, now: Instant) {
        self.last_error = Some(reason.clone());
        self.fault.set(reason, now);
    }

    /// Returns whether it differs from the last one, whose tunnel is then torn down (§5.2.3.7.1).
    fn set_public_address(
        &mut self,
        new: Option<SocketAddr>,
        family: Family,
        now: Instant,
    ) -> bool {
        let old = std::mem::replace(&mut self.public_address, new);
        let Some((old, new)) = old.zip(new).filter(|(old, new)| old != new) else { return false };
        debug!("tunnel to {}: the relay sees us as {new} now, and no longer as {old}", self.relay);
        if self.in_use() {
            let left = self.hosts[family.index()].robustness();
            let message = self.credentials.teardown(old);
            self.teardown = message.map(|message| Teardown { message, left, at: now });
        }
        true
    }

    fn establish(
        &mut self,
        family: Family,
        query: &gmp::Query,
        is_first: bool,
        context: &Context,
        now: Instant,
    ) {
        let keepalive = context.keepalive;
        let interval =
            if query.interval.is_zero() { keepalive } else { query.interval.min(keepalive) };
        let next_cycle = earliest([self.state.next_cycle(), Some(now + interval)]);
        self.enter(State::Established { next_cycle }, "the relay has answered");
        self.last_used = now;
        self.fault.clear();
        for (each, host) in Family::BOTH.into_iter().zip(&mut self.hosts) {
            if each == family || (is_first && self.mac_sharing.borrows(each)) {
                host.adopt_robustness(query);
                if host.is_member() {
                    host.report_state(now);
                }
            }
        }
    }

    fn establish_without_query(&mut self, context: &Context, now: Instant) {
        let next_cycle = Some(now + context.keepalive);
        self.enter(State::Established { next_cycle }, "the relay needs no handshake");
    }

    fn wait_for_room(&mut self, context: &mut Context, now: Instant) {
        self.set_fault(Reason::RelayFull { relay: self.relay.ip() }, now);
        let next_cycle = now + Backoff::WHILE_FULL.delay(2, &mut context.rng);
        self.enter(State::Full { next_cycle }, "the Query has the L flag");
        self.mac_sharing.stop_waiting();
        if let Some(cycle) = &mut self.cycle {
            cycle.answered = [true; 2];
        }
    }

    fn has_or_awaits_mac(&self, family: Family) -> bool {
        self.credentials.has(family)
            || self.mac_sharing.borrows(family)
            || self.cycle.as_ref().is_some_and(|cycle| cycle.awaited[family.index()])
    }

    /// Whether the latest cycle has got as far as the reports, for every family that has channels.
    fn has_reported(&self) -> bool {
        let Some(Cycle { answered, .. }) = &self.cycle else { return false };
        Family::BOTH.into_iter().all(|family| {
            !self.hosts[family.index()].is_member()
                || answered[family.index()]
                || (self.mac_sharing.borrows(family) && answered[family.other().index()])
        })
    }

    fn outage_at(&self) -> Option<Instant> {
        let Retransmission { since, .. } =
            self.state.retransmission().filter(|_| !self.is_down())?;
        Some(self.last_data.map_or(since, |data| data.max(since)) + OUTAGE)
    }

    fn overdue_at(&self) -> Option<Instant> {
        let timer = self.state.retransmission().filter(|_| self.is_opening())?;
        (self.handshake == Handshake::Expected).then(|| timer.since + quirks::QUERY_WAIT)
    }

    fn start_cycle(&mut self, why: &str, context: &mut Context, now: Instant) {
        self.enter(self.state.with_new_cycle(now), why);
        self.send_first_requests(context, now);
    }

    fn send_first_requests(&mut self, context: &mut Context, now: Instant) {
        let mut wanted = self.hosts.each_ref().map(Host::is_member);
        wanted[self.first_family.index()] |= !self.in_use();
        let was_ignored = self.cycle.as_ref().is_some_and(|cycle| cycle.answered == [false; 2]);
        if was_ignored && self.handshake.is_skipped() {
            self.handshake = Handshake::SKIPPED;
        }
        self.cycle = Some(Cycle {
            nonce: context.rng.random(),
            awaited: self.mac_sharing.start_cycle(wanted, self.round_trip.unwrap_or_default(), now),
            answered: [false; 2],
            sent_at: [now; 2],
        });
        self.send_requests(context, now);
    }

    fn send_requests(&mut self, context: &mut Context, now: Instant) {
        let in_use = self.in_use();
        let timer = self.state.retransmission_mut().filter(|timer| timer.due <= now);
        let (Some(timer), Some(cycle)) = (timer, &mut self.cycle) else { return };
        for family in Family::BOTH.into_iter().filter(|family| cycle.awaited[family.index()]) {
            context.send(self.relay, Message::Request { family, nonce: cycle.nonce });
        }
        let backoff = Backoff::HANDSHAKE.delay(timer.sent, &mut context.rng);
        // With channels, Requests also hold the firewall and NAT open.
        timer.due = now + if in_use { backoff.min(context.keepalive) } else { backoff };
        timer.sent = timer.sent.saturating_add(1);
        (cycle.sent_at, self.last_request) = ([now; 2], Some(now));
        self.unanswered_since.get_or_insert(now);
        if self.handshake.is_skipped() {
            self.establish_without_query(context, now);
        }
        if self.handshake.is_skipped() || self.handshake == Handshake::Overdue {
            for host in self.hosts.iter_mut().filter(|host| host.is_member()) {
                host.report_state(now);
            }
        }
    }

    /// A family has waited long enough for a Query of its own.
    fn share_macs(&mut self, context: &mut Context, now: Instant) {
        self.mac_sharing.stop_waiting();
        let Some(cycle) = &mut self.cycle else { return };
        let has_mac = cycle.answered != [false; 2];
        for (family, host) in Family::BOTH.into_iter().zip(&mut self.hosts) {
            if cycle.awaited[family.index()] && self.mac_sharing.borrow(family) {
                debug!("tunnel to {}: no {family} Query yet; using the other's MAC", self.relay);
                if has_mac && host.is_member() {
                    host.report_state(now);
                }
            }
        }
        if !has_mac {
            (cycle.awaited[Family::V4.index()], cycle.sent_at[Family::V4.index()]) = (true, now);
            context.send(self.relay, Message::Request { family: Family::V4, nonce: cycle.nonce });
        }
    }

    fn send_teardown(&mut self, context: &mut Context, now: Instant) {
        if let Some(teardown) = self.teardown.as_mut().filter(|teardown| teardown.at <= now) {
            context.send(self.relay, teardown.message);
            teardown.left = teardown.left.saturating_sub(1);
            teardown.at = now + TEARDOWN_INTERVAL;
            self.teardown.take_if(|teardown| teardown.left == 0);
        }
    }

    fn send_updates(&mut self, context: &mut Context, now: Instant) {
        for (family, host) in Family::BOTH.into_iter().zip(&mut self.hosts) {
            let reports = host.take_messages(updates::REPORT_MTU, now, &mut context.rng);
            context.send_all(self.relay, self.credentials.updates(family, reports));
        }
    }

    fn leaves(&self) -> Vec<Vec<u8>> {
        if self.in_use() {
            self.credentials.leaves(&self.hosts, self.public_address)
        } else {
            vec![]
        }
    }
}

/// The only thing that a Membership Query may hold (§5.2.3.5.4).
fn general_query(packet: &[u8]) -> Result<(Family, gmp::Query), DropReason> {
    match Datagram::parse(packet)? {
        Datagram { source, message: gmp::Message::Query(query) }
            if query.version == gmp::Version::V3 && query.group.is_none() =>
        {
            Ok((Family::of(source), query))
        }
        _ => Err(DropReason::Unexpected),
    }
}
