//! A multicast network that is joined with IGMP and MLD: the provider's, or the one behind a relay.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use amtd::config::Querier;
use amtd::membership::Router;
use amtd::time::{Instant, earliest};
use amtd::wire::Family;
use amtd::wire::gmp::{Datagram, Message, RecordType, Version};

use crate::node::neighbour;
use crate::referee::{Flow, Referee};

/// How a network departs from the RFCs. By default it does not.
#[derive(Clone, Copy, Debug, Default)]
pub struct Habits {
    pub never_queries: bool,
    /// It ignores the reports of every other version.
    pub only_version: Option<Version>,
    /// It ignores current-state records, and so forgets a join after a membership interval.
    pub counts_only_changes: bool,
    pub misses_leaves: bool,
}

pub struct Feed {
    pub habits: Habits,
    /// The groups that it does not send until they have been left.
    pub stuck: BTreeSet<IpAddr>,
    /// How many messages it has been sent, and the group of each record that leaves something.
    pub messages: usize,
    pub leaves: Vec<IpAddr>,
    /// While this is false it sends nothing, but still answers.
    pub is_up: bool,
    /// The groups that it never has.
    pub lacks: Vec<IpAddr>,
    /// From a join to the first packet.
    pub start_delay: Duration,
    /// By how many rounds its packets are behind the source.
    pub lag: u32,
    /// The joins that it has had of flows that were not joined.
    pub joins: usize,
    joined: BTreeMap<Flow, Instant>,
    routers: [Router; 2],
}

impl Feed {
    pub fn new(now: Instant) -> Feed {
        let routers = Family::BOTH.map(|family| {
            let mut router = Router::new(Querier::default());
            router.set_address(Some(neighbour(family, 1)), now);
            router
        });
        let (lacks, start_delay, lag, joins, joined) = Default::default();
        let (habits, stuck, messages, leaves) = Default::default();
        Feed {
            habits,
            stuck,
            messages,
            leaves,
            is_up: true,
            lacks,
            start_delay,
            lag,
            joins,
            joined,
            routers,
        }
    }

    pub fn hear(&mut self, packet: &[u8], now: Instant) {
        use RecordType::*;
        let mut report = Datagram::parse(packet).unwrap();
        let (version, mut records) = report.message.clone().into_records().unwrap();
        let is_leave = |kind| matches!(kind, ToInclude | Block);
        let left = records.iter().filter(|record| is_leave(record.kind)).map(|record| record.group);
        self.messages += 1;
        self.leaves.extend(left.clone());
        if self.habits.only_version.is_some_and(|only| only != version) {
            return;
        }
        for group in left {
            self.stuck.remove(&group);
        }
        records.retain(|record| match record.kind {
            IsInclude | IsExclude => !self.habits.counts_only_changes,
            kind => !(is_leave(kind) && self.habits.misses_leaves),
        });
        match &mut report.message {
            _ if records.is_empty() => return,
            Message::Report(all) => *all = records,
            _ => {}
        }
        self.routers[Family::of(report.source).index()].handle(report, now).unwrap();
        self.note_joins(now);
    }

    /// Drops every membership.
    pub fn forget(&mut self, now: Instant) {
        self.routers = Feed::new(now).routers;
        self.note_joins(now);
    }

    /// Returns its queries.
    pub fn advance(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let mut queries = Vec::new();
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            for router in &mut self.routers {
                router.handle_timeout(now);
                router.take_changed();
                let packets = router.take_packets().into_iter();
                queries.extend(packets.filter(|_| !self.habits.never_queries));
            }
            self.note_joins(now);
        }
        queries
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.routers.iter().map(Router::deadline))
    }

    pub fn is_joined(&self) -> bool {
        self.routers.iter().any(|router| router.groups().next().is_some())
    }

    /// The flows that it would send now, if they are on the air.
    pub fn flows(&self, now: Instant) -> Vec<Flow> {
        self.joined.keys().copied().filter(|&flow| self.sends(flow, now)).collect()
    }

    pub fn sends(&self, flow: Flow, now: Instant) -> bool {
        let has_it = !self.lacks.contains(&flow.group) && !self.stuck.contains(&flow.group);
        let has_started = |&since: &Instant| now >= since + self.start_delay;
        self.is_up && has_it && self.joined.get(&flow).is_some_and(has_started)
    }

    fn note_joins(&mut self, now: Instant) {
        let before = std::mem::take(&mut self.joined);
        for router in &self.routers {
            for group in router.groups() {
                let subscription = router.subscription(group);
                for source in Referee::senders(group).filter(|&each| subscription.admits(each)) {
                    let flow = Flow { source, group };
                    self.joins += usize::from(!before.contains_key(&flow));
                    self.joined.insert(flow, before.get(&flow).copied().unwrap_or(now));
                }
            }
        }
    }
}
