//! A multicast network that is joined with IGMP and MLD: the provider's, or the one behind a relay.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use amtd::config::Querier;
use amtd::membership::Router;
use amtd::time::earliest;
use amtd::wire::Family;
use amtd::wire::gmp::Datagram;

use crate::node::neighbour;
use crate::referee::{Flow, Referee};

pub struct Feed {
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
        Feed { is_up: true, lacks, start_delay, lag, joins, joined, routers }
    }

    pub fn hear(&mut self, packet: &[u8], now: Instant) {
        let report = Datagram::parse(packet).unwrap();
        self.routers[Family::of(report.source).index()].handle(report, now).unwrap();
        self.note_joins(now);
    }

    /// Returns its queries.
    pub fn advance(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let mut queries = Vec::new();
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            for router in &mut self.routers {
                router.handle_timeout(now);
                router.take_changed();
                queries.extend(router.take_packets());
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
        let started = self.joined.iter().filter(|&(_, &since)| now >= since + self.start_delay);
        let flows = started.map(|(&flow, _)| flow);
        flows.filter(|flow| self.is_up && !self.lacks.contains(&flow.group)).collect()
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
