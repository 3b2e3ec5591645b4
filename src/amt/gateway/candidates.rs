//! From a `list relay` entry to the addresses worth trying for one channel (RFC 8777 §3.1.2).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::Criteria;
use super::race::DNS_HEAD_START;
use crate::amt::dns::{Lookup, Resolver};
use crate::amt::site;
use crate::config::{self, Negotiate, RelayChoice};
use crate::names::named;
use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::{ChannelKey, Prefix, addr};

/// RFC 7450 §7.1.
const ANYCAST: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 52, 193, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 3, 0, 0, 0, 0, 0, 1)),
];

/// Of one entry's addresses, how many are tried.
const MAX_PER_ENTRY: usize = 16;

/// What the gateway must know of the machine around it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Surroundings {
    /// The 6rd border relays.
    pub border_relays: Vec<IpAddr>,
    pub site_prefixes: Vec<Prefix>,
    /// Our own addresses and LANs. A join must not be able to name a site there.
    pub home: Vec<Prefix>,
}

named! {
    /// The kind of `list relay` entry that led to a relay.
    pub enum FoundBy {
        Address = "address",
        Name = "name",
        SixRd = "6rd",
        DnsSd = "dns-sd",
        Anycast = "anycast",
        Driad = "driad",
        Site = "site",
    }
}

/// An address at which there may be a relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Candidate {
    pub address: SocketAddr,
    pub needs_discovery: bool,
    pub found_by: FoundBy,
}

/// How a relay was found for a channel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Via {
    pub entry: RelayChoice,
    pub candidate: SocketAddr,
}

/// What one entry gives.
#[derive(Debug, Default)]
pub(super) struct Expansion {
    pub candidates: Vec<Candidate>,
    /// Whether DNS was asked, so that asking again may give other candidates.
    pub from_dns: bool,
    /// DNS may add more.
    pub pending: bool,
    /// The source says that no relay is to be used (AMTRELAY type 0), so later entries are void.
    pub last: bool,
    /// Why there are none.
    pub reason: Option<Reason>,
}

pub(super) fn expand(
    entry: &RelayChoice,
    criteria: &Criteria<'_>,
    settings: &config::Gateway,
    surroundings: &Surroundings,
    resolver: &mut Resolver,
    now: Instant,
) -> Expansion {
    let (key, port) = (criteria.key, port_of(entry, settings));
    let fixed = |addresses: &[IpAddr], needs_discovery, found_by| {
        let candidate =
            |&address| Candidate { address: (address, port).into(), needs_discovery, found_by };
        Expansion { candidates: addresses.iter().map(candidate).collect(), ..Expansion::default() }
    };
    let none = |reason| Expansion { reason: Some(reason), ..Expansion::default() };
    let (lookup, found_by) = match (entry, key.source) {
        (RelayChoice::Address(address, _), _) => {
            return fixed(&[*address], settings.discovery, FoundBy::Address);
        }
        (RelayChoice::Anycast, _) => return fixed(&ANYCAST, true, FoundBy::Anycast),
        (RelayChoice::SixRd, _) if surroundings.border_relays.is_empty() => {
            return none(Reason::NoSixRd);
        }
        (RelayChoice::SixRd, _) => {
            return fixed(&surroundings.border_relays, settings.discovery, FoundBy::SixRd);
        }
        // No Discovery: an Advertisement could point anywhere, and data must come from this address.
        (RelayChoice::Site, _) => {
            return site_gateway(key, surroundings)
                .map_or_else(none, |site| fixed(&[site], false, FoundBy::Site));
        }
        (RelayChoice::Driad, None) => return none(Reason::DriadNeedsSource),
        (RelayChoice::Driad, Some(source)) => (Lookup::Driad(source), FoundBy::Driad),
        (RelayChoice::DnsSd, _) => (Lookup::DnsSd, FoundBy::DnsSd),
        (RelayChoice::Host(name, _), _) => (Lookup::Host(name.clone()), FoundBy::Name),
    };
    let mut outcome = resolver.resolve(&lookup, now);
    // A record that holds an address must not beat a preferred one that holds a name.
    if now < criteria.since + DNS_HEAD_START {
        outcome.found.truncate(outcome.found.len() - outcome.provisional);
    }
    let usable = outcome.found.iter().filter(|found| is_unicast(found.address)).take(MAX_PER_ENTRY);
    let candidates = usable.map(|found| Candidate {
        address: (found.address, found.port.unwrap_or(port)).into(),
        needs_discovery: match entry {
            // RFC 8777 §4.2.2. Only an Advertisement can echo a required flag.
            RelayChoice::Driad => {
                !found.discovery_optional || settings.negotiate == Negotiate::Require
            }
            _ => settings.discovery,
        },
        found_by,
    });
    Expansion {
        candidates: candidates.collect(),
        from_dns: true,
        pending: outcome.pending,
        last: outcome.no_relay,
        reason: outcome.error,
    }
}

/// Whether an entry would still give this candidate. What DNS has said once is not asked again.
pub(super) fn still_gives(
    Via { entry, candidate }: &Via,
    key: ChannelKey,
    settings: &config::Gateway,
    surroundings: &Surroundings,
) -> bool {
    let has_port = candidate.port() == port_of(entry, settings);
    match entry {
        RelayChoice::DnsSd => true,
        RelayChoice::SixRd => has_port && surroundings.border_relays.contains(&candidate.ip()),
        RelayChoice::Site => has_port && site_gateway(key, surroundings) == Ok(candidate.ip()),
        RelayChoice::Address(..)
        | RelayChoice::Host(..)
        | RelayChoice::Anycast
        | RelayChoice::Driad => has_port,
    }
}

fn port_of(entry: &RelayChoice, settings: &config::Gateway) -> u16 {
    match entry {
        RelayChoice::Address(_, Some(port)) | RelayChoice::Host(_, Some(port)) => *port,
        _ => settings.port,
    }
}

pub(super) fn is_unicast(address: IpAddr) -> bool {
    addr::is_routable_source(address) || address.is_loopback()
}

fn site_gateway(key: ChannelKey, surroundings: &Surroundings) -> Result<IpAddr, Reason> {
    let prefixes = &surroundings.site_prefixes;
    let gateway = key.source.and_then(|source| site::gateway_of(prefixes, source, key.group));
    let gateway = gateway.ok_or(Reason::NotASite)?;
    let at_home = surroundings.home.iter().chain(prefixes).any(|prefix| prefix.contains(gateway));
    if at_home || !addr::is_routable_source(gateway) {
        return Err(Reason::ForbiddenSite { address: gateway });
    }
    Ok(gateway)
}
