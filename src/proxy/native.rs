//! A native upstream: host-mode IGMP and MLD on a link.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;

use super::Device;
use crate::forward::translator::Mapping;
use crate::membership::{Filter, Host};
use crate::time::earliest;
use crate::wire::gmp::{Datagram, Message, Version};
use crate::wire::{DropReason, Family};

/// What a querier that does not state its interval is taken to use (RFC 3376 §8.2).
const DEFAULT_QUERY_INTERVAL: Duration = Duration::from_secs(125);

/// The host side of IGMP and MLD on an upstream link.
pub struct Native {
    pub mapping: Option<Mapping>,
    hosts: [Host; 2],
    /// When to report unasked. Without that, a network that never queries drops the stream.
    report_at: [Option<Instant>; 2],
    rng: StdRng,
}

impl Native {
    pub fn new(rng: StdRng) -> Native {
        Native { mapping: None, hosts: Family::BOTH.map(Host::new), report_at: [None; 2], rng }
    }

    pub fn subscribe(&mut self, group: IpAddr, filter: Filter, now: Instant) {
        self.hosts[Family::of(group).index()].set(group, filter, now);
    }

    /// Only queries concern a host that tracks nobody and suppresses nothing.
    pub fn handle(
        &mut self,
        datagram: &Datagram,
        keepalive: Duration,
        now: Instant,
    ) -> Result<(), DropReason> {
        let Message::Query(query) = &datagram.message else { return Ok(()) };
        if matches!(datagram.source, IpAddr::V6(v6) if !v6.is_unicast_link_local()) {
            return Err(DropReason::BadSource);
        }
        let family = Family::of(datagram.source).index();
        self.hosts[family].handle_query(query, now, &mut self.rng);
        if query.group.is_none() {
            let silence =
                if query.interval.is_zero() { DEFAULT_QUERY_INTERVAL } else { query.interval };
            self.report_at[family] = Some(now + keepalive.max(silence) + query.max_response);
        }
        Ok(())
    }

    pub fn report_state(&mut self, family: Family, now: Instant) {
        self.hosts[family.index()].report_state(now);
    }

    pub fn rejoin(&mut self, now: Instant) {
        for host in &mut self.hosts {
            host.rejoin(now);
        }
    }

    pub fn leave_all(&mut self, now: Instant) {
        for host in &mut self.hosts {
            host.leave_all(now);
        }
    }

    /// The IP packets that are due. With no link they are lost, as they would be on a broken one.
    pub fn take_packets(
        &mut self,
        link: Option<&Device>,
        keepalive: Duration,
        now: Instant,
    ) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        for family in Family::BOTH {
            let (host, report_at) =
                (&mut self.hosts[family.index()], &mut self.report_at[family.index()]);
            if report_at.take_if(|at| *at <= now).is_some() && host.is_member() {
                host.report_state(now);
            }
            if host.is_member() {
                report_at.get_or_insert(now + keepalive);
            }
            let messages = host.take_messages(
                link.map_or(usize::MAX, |link| link.mtu.min(1500)),
                now,
                &mut self.rng,
            );
            if let Some(link) = link {
                let source = link.sources[family.index()].unwrap_or(family.unspecified());
                packets.extend(messages.iter().map(|message| message.to_packet(source)));
            }
        }
        packets
    }

    pub fn deadline(&self) -> Option<Instant> {
        let unasked =
            self.hosts.iter().zip(self.report_at).map(|(host, at)| at.filter(|_| host.is_member()));
        earliest(self.hosts.iter().map(Host::deadline).chain(unasked))
    }

    pub fn is_member(&self) -> bool {
        self.hosts.iter().any(Host::is_member)
    }

    pub fn version(&self, family: Family, now: Instant) -> Version {
        self.hosts[family.index()].version(now)
    }
}
