//! One look-up, walked through the cache: from names to records to relay addresses in order.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::rc::Rc;

use super::cache::{Answer, MAX_ALIASES};
use super::message::{Data, Name, Question, Relay, kind};
use super::queries::Failure;
use super::{Found, Lookup, Outcome, Resolver};
use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::addr;

/// Addresses per look-up, and names followed per answer.
const MAX_FOUND: usize = 32;
const MAX_NAMES: usize = 8;
const MAX_DOMAINS: usize = 6;

/// One pass of a look-up over the cache.
pub(super) struct Resolution<'a> {
    resolver: &'a mut Resolver,
    now: Instant,
    /// Sorted by their keys: preference, whether IPv4, and a random number.
    candidates: Vec<((u16, bool, u32), Found)>,
    pending: bool,
    /// The first preference that an awaited answer may get ahead of.
    provisional_from: Option<u16>,
    no_relay: bool,
    failure: Option<Failure>,
    /// A relay's name that led to no address.
    dead_end: Option<Name>,
}

struct Service {
    priority: u16,
    weight: u16,
    port: u16,
    target: Name,
}

impl Resolution<'_> {
    pub fn run(resolver: &mut Resolver, lookup: &Lookup, now: Instant) -> Outcome {
        let mut resolution = Resolution {
            resolver,
            now,
            candidates: Vec::new(),
            pending: false,
            provisional_from: None,
            no_relay: false,
            failure: None,
            dead_end: None,
        };
        match lookup {
            Lookup::Host(host) => resolution.host(host),
            Lookup::DnsSd => resolution.dns_sd(),
            Lookup::Driad(source) => resolution.driad(*source),
        }
        let found = resolution.interleaved();
        let error = (found.is_empty() && !resolution.pending).then(|| resolution.explain(lookup));
        let is_settled =
            |preference| resolution.provisional_from.is_none_or(|from| preference < from);
        let settled = resolution.candidates.partition_point(|(key, _)| is_settled(key.0));
        let provisional = found.len().saturating_sub(settled);
        Outcome {
            found,
            provisional,

            pending: resolution.pending,
            no_relay: resolution.no_relay,
            error,
        }
    }

    fn host(&mut self, host: &str) {
        // RFC 6761 §6.3.
        if host.trim_end_matches('.').eq_ignore_ascii_case("localhost") {
            for address in [Ipv6Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into()] {
                self.add(0, Found { address, port: None, discovery_optional: false });
            }
            return;
        }
        let mut names = if host.contains('.') { Vec::new() } else { self.in_each_domain(host) };
        names.extend(Name::parse(host));
        for name in names {
            self.add_host(&name, 0, None, false);
            if self.pending || !self.candidates.is_empty() {
                break;
            }
        }
        self.dead_end = None;
    }

    /// Browses for instances (RFC 6763 §4), and takes plain SRV records (RFC 2782) as well.
    fn dns_sd(&mut self) {
        let mut preference = 0;
        for name in self.in_each_domain("_amt._udp") {
            let mut services = Vec::new();
            self.add_services(&name, &mut services);
            for instance in self.records(&name, kind::PTR).iter().take(MAX_NAMES) {
                if let Data::Name(instance) = instance {
                    self.add_services(instance, &mut services);
                }
            }
            if self.pending {
                self.provisional_from.get_or_insert(preference);
            }
            for _ in 0..services.len().min(MAX_NAMES) {
                let service = services.remove(self.draw(&services));
                self.add_host(&service.target, preference, Some(service.port), false);
                preference += 1;
            }
        }
    }

    fn add_services(&mut self, name: &Name, services: &mut Vec<Service>) {
        for data in self.records(name, kind::SRV).iter().cloned() {
            // A target of "." says that there is no such service.
            if let Data::Service { priority, weight, port, target } = data
                && !target.is_root()
                && port != 0
            {
                // Sorted, so that the order in which a server lists them does not matter.
                let key = (priority, &target, port);
                let place = services.partition_point(|s| (s.priority, &s.target, s.port) < key);
                services.insert(place, Service { priority, weight, port, target });
            }
        }
    }

    /// Picks among the first priority of a sorted list, in proportion to weight (RFC 2782).
    fn draw(&self, services: &[Service]) -> usize {
        let equals = services.iter().take_while(|service| service.priority == services[0].priority);
        // A weight of zero keeps a very small chance.
        let shares = equals.map(|service| u32::from(service.weight) * 64 + 1);
        let total = shares.clone().fold(0, u32::saturating_add);
        let mut ticket = self.random(&[services.len() as u8]) % total;
        shares
            .take_while(|&share| ticket.checked_sub(share).map(|left| ticket = left).is_some())
            .count()
    }

    fn driad(&mut self, source: IpAddr) {
        let records = self.records(&Name::reverse(source), kind::AMTRELAY);
        // "No relay" (RFC 8777 §4.2.4) overrides every record that is not preferred to it.
        let cutoff = records.iter().find_map(|data| match data {
            Data::Relay { precedence, relay: Relay::None, .. } => Some(*precedence),
            _ => None,
        });
        self.no_relay = cutoff.is_some();
        let mut names = 0;
        for data in records.iter() {
            let &Data::Relay { precedence, discovery_optional, ref relay } = data else { continue };
            if cutoff.is_some_and(|cutoff| precedence >= cutoff) {
                break;
            }
            self.no_relay = false;
            match *relay {
                Relay::Address(address) => {
                    self.add(precedence.into(), Found { address, port: None, discovery_optional });
                }
                Relay::Name(ref name) if names < MAX_NAMES && !name.is_root() => {
                    names += 1;
                    self.add_host(name, precedence.into(), None, discovery_optional);
                }
                _ => {}
            }
        }
        // Any host on the LAN can make us read a stranger's zone, which must not aim us at ourselves.
        self.candidates.retain(|(_, found)| addr::is_routable_source(found.address));
    }

    fn in_each_domain(&self, prefix: &str) -> Vec<Name> {
        self.domains().filter_map(|domain| Name::parse(&format!("{prefix}.{domain}"))).collect()
    }

    /// Names under `local` belong to multicast DNS (RFC 6762 §3).
    fn domains(&self) -> impl Iterator<Item = &str> {
        let domains = self.resolver.domains.iter().map(|domain| domain.trim_end_matches('.'));
        domains.filter(|domain| !matches!(*domain, "" | "local")).take(MAX_DOMAINS)
    }

    fn add_host(
        &mut self,
        name: &Name,
        preference: u16,
        port: Option<u16>,
        discovery_optional: bool,
    ) {
        let answers = [kind::AAAA, kind::A].map(|kind| self.records(name, kind));
        if answers.iter().all(|records| records.is_empty()) {
            self.dead_end.get_or_insert_with(|| name.clone());
            if self.pending {
                self.provisional_from.get_or_insert(preference + 1);
            }
        }
        for data in answers.iter().flat_map(|records| records.iter()) {
            if let Data::Address(address) = *data {
                self.add(preference, Found { address, port, discovery_optional });
            }
        }
    }

    /// Callers add in order of preference, so of two mentions of a relay the better one stays.
    fn add(&mut self, preference: u16, found: Found) {
        let address = found.address.to_canonical();
        let is_known =
            |(_, known): &(_, Found)| (known.address, known.port) == (address, found.port);
        if address.is_unspecified()
            || address.is_multicast()
            || self.candidates.iter().any(is_known)
        {
            return;
        }
        let mut octets = Vec::new();
        addr::write(address, &mut octets);
        let key = (preference, address.is_ipv4(), self.random(&octets));
        let place = self.candidates.partition_point(|(other, _)| *other < key);
        self.candidates.insert(place, (key, Found { address, ..found }));
    }

    /// Differs between gateways, which spreads their load (RFC 8777 §3.1.2), but not between calls
    /// or sources, so sources with the same relays share a tunnel.
    fn random(&self, subject: &[u8]) -> u32 {
        subject.iter().chain(&[0; 2]).fold(self.resolver.salt, |hash, &byte| {
            let hash = (hash ^ u32::from(byte)).wrapping_mul(0x9e37_79b1);
            hash ^ (hash >> 15)
        })
    }

    /// Among equals the families take turns, IPv6 first (RFC 8305 §4).
    fn interleaved(&self) -> Vec<Found> {
        let mut found = Vec::new();
        for equals in self.candidates.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
            let (v6, v4) = equals.split_at(equals.partition_point(|(key, _)| !key.1));
            for turn in 0..v6.len().max(v4.len()) {
                found.extend(
                    [v6.get(turn), v4.get(turn)].into_iter().flatten().map(|entry| entry.1),
                );
            }
        }
        found.truncate(MAX_FOUND);
        found
    }

    fn records(&mut self, name: &Name, kind: u16) -> Rc<[Data]> {
        let mut question = Question { name: name.clone(), kind };
        for _ in 0..MAX_ALIASES {
            match self.resolver.cache.get(&question, &mut self.resolver.queries, self.now) {
                Answer::Records(records) => return records,
                Answer::Alias(target) => {
                    question.name = target;
                    continue;
                }
                Answer::Pending => self.pending = true,
                Answer::Failed(failure) => self.failure = Some(failure),
            }
            break;
        }
        Rc::new([])
    }

    fn explain(&self, lookup: &Lookup) -> Reason {
        match (self.failure, &self.dead_end, lookup) {
            (_, _, &Lookup::Driad(source)) if self.no_relay => {
                Reason::SourceForbidsRelays { source }
            }
            // Only until it is configured: with no server in the settings, this machine is asked.
            (Some(Failure::NoServer), ..) => Reason::DnsPending,
            (Some(Failure::Overloaded), ..) => Reason::DnsOverloaded,
            (Some(Failure::Silent(at)), ..) => Reason::DnsSilent { server: at.ip() },
            (Some(Failure::Unreachable(at)), ..) => Reason::DnsUnreachable { server: at.ip() },
            (Some(Failure::Refused(at)), ..) => Reason::DnsRefused { server: at.ip() },
            (None, Some(name), _) => Reason::NameHasNoAddress { name: name.to_string() },
            (None, None, Lookup::Host(name)) => Reason::NameHasNoAddress { name: name.clone() },
            (None, None, &Lookup::Driad(source)) => Reason::NoAmtRelayRecord { source },
            (None, None, Lookup::DnsSd) => match &self.domains().collect::<Vec<_>>()[..] {
                [] => Reason::NoDnsDomain,
                domains => Reason::NoServiceRecord { domains: domains.join(" or ") },
            },
        }
    }
}
