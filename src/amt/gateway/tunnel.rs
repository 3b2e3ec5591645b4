//! The tunnel to one relay: the Request, Query and Update cycle (RFC 7450 §5.2.3.5 to §5.2.3.9).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};

use rand::Rng;

use super::strays::Strays;
use super::{Context, FALLBACK_DELAY, Obstacle};
use crate::amt::Backoff;
use crate::membership::{Filter, Host};
use crate::time::{earliest, is_due};
use crate::wire::amt::{Credential, Flags, Message};
use crate::wire::gmp::{self, Datagram, Record, RecordType};
use crate::wire::{DropReason, Family};

/// A relay that has answered nothing and sent nothing for this long is given up on.
const OUTAGE: Duration = Duration::from_secs(8);
/// After the last leave, a join within this time needs no handshake first.
const WARM: Duration = Duration::from_secs(15);
/// The least time between two cycles that trouble starts.
const REFRESH_GAP: Duration = Duration::from_millis(500);
const TEARDOWN_INTERVAL: Duration = Duration::from_secs(1);
/// An Update of this size crosses any IPv6 path, also inside another tunnel.
const REPORT_MTU: usize = 1200;
/// §5.2.1 allows any source in a report; MLD parsers are happier with a link-local one.
const REPORT_SOURCE: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2))];

#[derive(Debug)]
pub struct Tunnel {
    pub relay: SocketAddr,
    pub found_by: &'static str,
    /// What the Advertisement echoed.
    pub flags: Flags,
    pub round_trip: Option<Duration>,
    /// Our address as the relay sees it.
    pub public_address: Option<SocketAddr>,
    /// What is wrong now, and what was before the last Query.
    error: Option<Obstacle>,
    past_error: Option<Obstacle>,
    health: Health,
    /// The family of the join that it was opened for.
    first_family: Family,
    hosts: [Host; 2],
    /// From the newest cycle that was answered, by the family of the Query.
    credentials: [Option<Credential>; 2],
    /// Families whose Requests the relay does not answer in kind. They use the other's credential.
    borrows: [bool; 2],
    cycle: Option<Cycle>,
    next_cycle: Option<Instant>,
    last_cycle: Option<Instant>,
    /// Whether the relay has taken our present memberships, so that its L flag is not meant for us.
    admitted: bool,
    last_data: Option<Instant>,
    last_used: Instant,
    teardown: Option<Teardown>,
    strays: Strays,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// No Query yet.
    Opening,
    Established,
    /// The relay is silent or full.
    Failed,
}

/// One nonce serves both families: the Linux relay honours only the newest.
#[derive(Debug)]
struct Cycle {
    nonce: u32,
    started: Instant,
    /// The families asked for and not yet answered.
    awaited: [bool; 2],
    answered: [bool; 2],
    sent: u32,
    /// When each family's Request was last sent.
    sent_at: [Instant; 2],
    send_at: Option<Instant>,
    /// When to stop waiting for a family's own Query and use the other's.
    fallback_at: Option<Instant>,
}

#[derive(Debug)]
struct Teardown {
    message: Message<'static>,
    left: u8,
    at: Instant,
}

impl Tunnel {
    pub fn new(relay: SocketAddr, now: Instant) -> Tunnel {
        Tunnel {
            relay,
            found_by: "",
            flags: Flags::default(),
            round_trip: None,
            public_address: None,
            error: None,
            past_error: None,
            health: Health::Opening,
            first_family: Family::of(relay.ip()),
            hosts: Family::BOTH.map(Host::new),
            credentials: [None; 2],
            borrows: [false; 2],
            cycle: None,
            next_cycle: None,
            last_cycle: None,
            admitted: false,
            last_data: None,
            last_used: now,
            teardown: None,
            strays: Strays::default(),
        }
    }

    pub fn health(&self) -> Health {
        self.health
    }

    pub fn in_use(&self) -> bool {
        self.hosts.iter().any(Host::is_member)
    }

    pub fn last_used(&self) -> Instant {
        self.last_used
    }

    /// Whether a join can go out on it now.
    pub fn is_ready(&self, now: Instant) -> bool {
        self.health == Health::Established && (self.in_use() || now < self.last_used + WARM)
    }

    /// Whether it is sending Requests and waiting for a Query.
    pub fn is_requesting(&self) -> bool {
        self.cycle.as_ref().is_some_and(|cycle| cycle.send_at.is_some())
    }

    /// Whether a Request has had to be repeated and is still unanswered.
    pub fn is_overdue(&self) -> bool {
        self.is_requesting() && self.cycle.as_ref().is_some_and(|cycle| cycle.sent > 1)
    }

    /// Whether the latest cycle has got as far as the reports, for every family that has channels.
    pub fn has_reported(&self) -> bool {
        self.cycle.as_ref().is_some_and(|Cycle { answered, .. }| {
            let borrowed = |family: usize| self.borrows[family] && answered[1 - family];
            (0..2).all(|f| !self.hosts[f].is_member() || answered[f] || borrowed(f))
        })
    }

    /// Why it does not work, supposing that it does not.
    pub fn obstacle(&self) -> Obstacle {
        self.error.clone().unwrap_or(Obstacle::Silent(self.relay))
    }

    pub fn last_error(&self) -> Option<&Obstacle> {
        self.error.as_ref().or(self.past_error.as_ref())
    }

    /// Begins a handshake for a join of `family`.
    pub fn open(&mut self, family: Family, context: &mut Context, now: Instant) {
        (self.health, self.first_family, self.last_used) = (Health::Opening, family, now);
        self.start_cycle(context, now);
    }

    /// Stops sending Requests unless it has channels. A late Query is still taken.
    pub fn pause_if_unused(&mut self) {
        if self.in_use() {
            return;
        }
        self.next_cycle = None;
        if let Some(cycle) = &mut self.cycle {
            (cycle.send_at, cycle.fallback_at) = (None, None);
        }
    }

    pub fn subscribe(
        &mut self,
        group: IpAddr,
        filter: Filter,
        context: &mut Context,
        now: Instant,
    ) {
        let family = Family::of(group).index();
        if filter.is_empty() && self.hosts[family].filter(group).is_none() {
            return;
        }
        let (was_in_use, was_member) = (self.in_use(), self.hosts[family].is_member());
        // amtrelayd joins nothing for EXCLUDE with sources, so we filter those ourselves.
        let filter = if filter.is_exclude() { Filter::only(None) } else { filter };
        self.hosts[family].set(group, filter, now);
        self.strays.forget(group);
        let just_answered = self.next_cycle.is_some() && !was_in_use;
        self.last_used = now;
        if !self.in_use() {
            self.admitted = false;
            self.pause_if_unused();
        } else if !(was_member || just_answered && self.is_covered(family)) {
            // The join goes out under the credential that we have, and this checks that it still holds.
            self.flush(context, now);
            self.start_cycle(context, now);
        }
    }

    /// Starts a cycle early: a stream has stopped, or our address may have changed.
    pub fn refresh(&mut self, context: &mut Context, now: Instant) {
        if !self.in_use() {
            return;
        }
        let soonest = self.last_cycle.map_or(now, |last| now.max(last + REFRESH_GAP));
        match &mut self.cycle {
            Some(cycle) if cycle.send_at.is_some() => {
                cycle.send_at = earliest([cycle.send_at, Some(soonest)])
            }
            _ => self.next_cycle = earliest([self.next_cycle, Some(soonest)]),
        }
        self.handle_timeout(context, now);
    }

    pub fn reset_backoff(&mut self) {
        self.cycle.iter_mut().for_each(|cycle| cycle.sent = 0);
    }

    pub fn note_data(&mut self, at: Instant) {
        self.last_data = self.last_data.max(Some(at));
        self.admitted |= self.in_use();
    }

    /// §5.2.3.9: an error never ends a tunnel by itself, but one after an Update starts a cycle.
    pub fn handle_unreachable(&mut self, error: &str, context: &mut Context, now: Instant) {
        self.error = Some(Obstacle::Unreachable(self.relay, error.into()));
        if !self.is_requesting() {
            self.refresh(context, now);
        }
    }

    /// §5.2.3.5.4. `gateway` is there with the G flag and `full` is the L flag.
    pub fn handle_query(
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
        let Datagram { source, message: gmp::Message::Query(query) } = Datagram::parse(packet)?
        else {
            return Err(DropReason::Unexpected);
        };
        if query.version != gmp::Version::V3 || query.group.is_some() {
            return Err(DropReason::Unexpected);
        }
        // amtrelayd ignores P, so the Query's own family counts. A repeat changes nothing.
        let family = Family::of(source).index();
        if std::mem::replace(&mut cycle.answered[family], true) {
            return Ok(());
        }
        let first = !cycle.answered[1 - family];
        cycle.awaited[family] = false;
        cycle.send_at = None;
        if first {
            let round_trip = now.saturating_duration_since(cycle.sent_at[family]);
            self.round_trip = Some(round_trip);
            cycle.fallback_at = Some(now + FALLBACK_DELAY.max(round_trip));
        }

        let moved =
            gateway.is_some() && self.public_address.is_some() && gateway != self.public_address;
        if moved && self.in_use() {
            self.teardown = self.teardown_message().map(|message| Teardown {
                message,
                left: self.hosts[family].robustness(),
                at: now,
            });
        }
        self.public_address = gateway;
        self.admitted = !full || (self.admitted && !moved);
        if first {
            self.credentials = [None; 2];
        }
        self.credentials[family] = Some(credential);
        self.borrows[family] = false;
        if !self.admitted {
            self.fail_as_full(context, now);
            return Ok(());
        }

        (self.health, self.last_used) = (Health::Established, now);
        self.past_error = self.error.take().or(self.past_error.take());
        let keepalive = context.keepalive;
        let interval =
            if query.interval.is_zero() { keepalive } else { query.interval.min(keepalive) };
        self.next_cycle = earliest([self.next_cycle.filter(|_| !first), Some(now + interval)]);
        for (index, host) in self.hosts.iter_mut().enumerate() {
            if index == family || (first && self.borrows[index]) {
                host.adopt_robustness(&query);
                if host.is_member() {
                    host.report_state(now);
                }
            }
        }
        Ok(())
    }

    /// Data that no channel wants from this relay. Some relays take minutes over an ordinary leave.
    pub fn handle_stray(
        &mut self,
        source: IpAddr,
        group: IpAddr,
        context: &mut Context,
        now: Instant,
    ) {
        if self.hosts[Family::of(group).index()].filter(group).is_some() {
            return;
        }
        let Some(earlier) = self.strays.note(group, now, &mut context.rng) else { return };
        self.leave_firmly(group, vec![source], context);
        // The relay may no longer honour our credential. The next leave then has a new one.
        if earlier > 0 && !self.is_requesting() {
            self.start_cycle(context, now);
            self.pause_if_unused();
        }
    }

    pub fn handle_timeout(&mut self, context: &mut Context, now: Instant) {
        if self.next_cycle.take_if(|at| *at <= now).is_some()
            && (self.in_use() || self.health == Health::Failed)
        {
            self.start_cycle(context, now);
        }
        if is_due(self.outage_at(), now) {
            self.health = Health::Failed;
            if !matches!(self.error, Some(Obstacle::Unreachable(..))) {
                self.error = Some(Obstacle::Silent(self.relay));
            }
        }
        self.fall_back(context, now);
        self.send_requests(context, now);
        if let Some(teardown) = self.teardown.as_mut().filter(|teardown| teardown.at <= now) {
            context.send(self.relay, teardown.message);
            (teardown.left, teardown.at) =
                (teardown.left.saturating_sub(1), now + TEARDOWN_INTERVAL);
            self.teardown.take_if(|teardown| teardown.left == 0);
        }
        self.flush(context, now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        let cycle = self.cycle.iter().flat_map(|cycle| [cycle.send_at, cycle.fallback_at]);
        let own =
            [self.next_cycle, self.outage_at(), self.teardown.as_ref().map(|teardown| teardown.at)];
        earliest(cycle.chain(own).chain(self.hosts.iter().map(Host::deadline)))
    }

    /// §5.2.3.8, with no time to retransmit or to see whether the data stops.
    pub fn close(mut self, context: &mut Context, now: Instant) {
        self.flush(context, now);
        self.leave_everything(context);
    }

    /// Sends the leaves for all that it has joined, but keeps its own state.
    pub fn leave_everything(&self, context: &mut Context) {
        if !self.in_use() {
            return;
        }
        for (family, host) in Family::BOTH.into_iter().zip(&self.hosts) {
            for report in gmp::pack_reports(family, host.leave_records(), REPORT_MTU) {
                self.update(family.index(), &report, context);
            }
        }
        match self.teardown_message() {
            Some(message) => context.send(self.relay, message),
            None => {
                let groups = self.hosts.iter().flat_map(Host::groups);
                groups.for_each(|group| self.leave_firmly(group, Vec::new(), context))
            }
        }
    }

    /// An IGMPv2 Leave or MLDv1 Done is the one thing that stops the Linux relay at once.
    fn leave_firmly(&self, group: IpAddr, sources: Vec<IpAddr>, context: &mut Context) {
        let family = Family::of(group).index();
        if !sources.is_empty() {
            self.update(
                family,
                &gmp::Message::Report(vec![Record { kind: RecordType::Block, group, sources }]),
                context,
            );
        }
        self.update(family, &gmp::Message::Leave { group }, context);
    }

    fn fail_as_full(&mut self, context: &mut Context, now: Instant) {
        (self.health, self.error) = (Health::Failed, Some(Obstacle::Full(self.relay.ip())));
        self.next_cycle = Some(now + Backoff::WHILE_FULL.delay(2, &mut context.rng));
        if let Some(cycle) = &mut self.cycle {
            (cycle.answered, cycle.fallback_at) = ([true; 2], None);
        }
    }

    /// Whether it is waiting out a pause that a full relay imposed.
    pub fn is_waiting_for_room(&self) -> bool {
        self.health == Health::Failed && self.next_cycle.is_some()
    }

    fn is_covered(&self, family: usize) -> bool {
        self.credentials[family].is_some()
            || self.borrows[family]
            || self.cycle.as_ref().is_some_and(|c| c.awaited[family])
    }

    fn outage_at(&self) -> Option<Instant> {
        let cycle = self
            .cycle
            .as_ref()
            .filter(|_| self.is_requesting() && self.health != Health::Failed)?;
        Some(self.last_data.map_or(cycle.started, |data| data.max(cycle.started)) + OUTAGE)
    }

    fn start_cycle(&mut self, context: &mut Context, now: Instant) {
        let mut awaited = self.hosts.each_ref().map(Host::is_member);
        awaited[self.first_family.index()] |= !self.in_use();
        if (0..2).any(|family| awaited[family] && self.borrows[family]) {
            awaited = [true; 2];
        }
        // A cycle that replaces an unanswered one must not hide how long the relay has been silent.
        let silent = self
            .cycle
            .as_ref()
            .filter(|_| self.is_requesting() && self.health == Health::Established);
        self.cycle = Some(Cycle {
            nonce: context.rng.random(),
            started: silent.map_or(now, |cycle| cycle.started),
            awaited,
            answered: [false; 2],
            sent: 0,
            sent_at: [now; 2],
            send_at: Some(now),
            fallback_at: (awaited != [true; 2] && !awaited[0])
                .then(|| now + FALLBACK_DELAY.max(2 * self.round_trip.unwrap_or_default())),
        });
        self.next_cycle = None;
        self.send_requests(context, now);
    }

    fn send_requests(&mut self, context: &mut Context, now: Instant) {
        let Some(cycle) = self.cycle.as_mut().filter(|cycle| is_due(cycle.send_at, now)) else {
            return;
        };
        for family in Family::BOTH.into_iter().filter(|family| cycle.awaited[family.index()]) {
            context.send(self.relay, Message::Request { family, nonce: cycle.nonce });
        }
        let backoff = Backoff::HANDSHAKE.delay(cycle.sent, &mut context.rng);
        // With channels, Requests also hold the firewall and NAT open.
        let delay = if self.hosts.iter().any(Host::is_member) {
            backoff.min(context.keepalive)
        } else {
            backoff
        };
        (cycle.sent, cycle.sent_at, cycle.send_at) =
            (cycle.sent.saturating_add(1), [now; 2], Some(now + delay));
        self.last_cycle = Some(now);
    }

    /// The Linux relay ignores a Request for MLD, but takes MLD under the IGMP Query's MAC.
    fn fall_back(&mut self, context: &mut Context, now: Instant) {
        let Some(cycle) = self.cycle.as_mut().filter(|cycle| is_due(cycle.fallback_at, now)) else {
            return;
        };
        cycle.fallback_at = None;
        let unanswered = cycle.answered == [false; 2];
        for (index, host) in
            self.hosts.iter_mut().enumerate().filter(|(index, _)| cycle.awaited[*index])
        {
            if !std::mem::replace(&mut self.borrows[index], true) && !unanswered && host.is_member()
            {
                host.report_state(now);
            }
        }
        if unanswered {
            cycle.awaited[Family::V4.index()] = true;
            cycle.sent_at[Family::V4.index()] = now;
            context.send(self.relay, Message::Request { family: Family::V4, nonce: cycle.nonce });
        }
    }

    fn flush(&mut self, context: &mut Context, now: Instant) {
        for family in 0..2 {
            for message in self.hosts[family].take_messages(REPORT_MTU, now, &mut context.rng) {
                self.update(family, &message, context);
            }
        }
    }

    fn update(&self, family: usize, message: &gmp::Message, context: &mut Context) {
        if let Some(credential) = self.credentials[family].or(self.credentials[1 - family]) {
            let packet = match message {
                // amtrelayd drops an MLD report this short, and a repeated record changes nothing.
                gmp::Message::Report(records) if is_lone_any_source_mld(records) => {
                    gmp::Message::Report(vec![records[0].clone(); 2])
                        .to_packet(REPORT_SOURCE[family])
                }
                _ => message.to_packet(REPORT_SOURCE[family]),
            };
            context.send(self.relay, Message::Update { credential, packet: &packet });
        }
    }

    fn teardown_message(&self) -> Option<Message<'static>> {
        let credential = self.credentials[0].or(self.credentials[1])?;
        Some(Message::Teardown { credential, gateway: Some(self.public_address?) })
    }
}

fn is_lone_any_source_mld(records: &[Record]) -> bool {
    matches!(records, [only] if only.group.is_ipv6() && only.sources.is_empty())
}
