//! From a `list relay` entry to the addresses worth trying for one channel (RFC 8777 §3.1.2).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use super::race::DNS_HEAD_START;
use super::{Criteria, Obstacle};
use crate::amt::dns::{Lookup, Resolver};
use crate::amt::site;
use crate::config::{self, Negotiate, RelayChoice};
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub address: SocketAddr,
    pub needs_discovery: bool,
    /// The word that status shows.
    pub found_by: &'static str,
}

/// What one entry gives.
#[derive(Debug, Default)]
pub struct Expansion {
    pub candidates: Vec<Candidate>,
    /// DNS may add more.
    pub pending: bool,
    /// The source says that no relay is to be used (AMTRELAY type 0), so later entries are void.
    pub last: bool,
    /// Why there are none.
    pub obstacle: Option<Obstacle>,
}

pub fn expand(
    entry: &RelayChoice,
    criteria: &Criteria<'_>,
    settings: &config::Gateway,
    surroundings: &Surroundings,
    resolver: &mut Resolver,
    now: Instant,
) -> Expansion {
    let key = criteria.key;
    let fixed = |addresses: &[IpAddr], needs_discovery, found_by| {
        let candidate = |&address| Candidate {
            address: (address, settings.port).into(),
            needs_discovery,
            found_by,
        };
        Expansion { candidates: addresses.iter().map(candidate).collect(), ..Expansion::default() }
    };
    let none = |obstacle| Expansion { obstacle: Some(obstacle), ..Expansion::default() };
    let (lookup, found_by) = match (entry, key.source) {
        (RelayChoice::Address(address), _) => {
            return fixed(&[*address], settings.discovery, "address");
        }
        (RelayChoice::Anycast, _) => return fixed(&ANYCAST, true, "anycast"),
        (RelayChoice::SixRd, _) if surroundings.border_relays.is_empty() => {
            return none(Obstacle::NoSixRd);
        }
        (RelayChoice::SixRd, _) => {
            return fixed(&surroundings.border_relays, settings.discovery, "6rd");
        }
        // No Discovery: an Advertisement could point anywhere, and data must come from this address.
        (RelayChoice::Site, _) => {
            return site_gateway(key, surroundings)
                .map_or_else(none, |site| fixed(&[site], false, "site"));
        }
        (RelayChoice::Driad, None) => return none(Obstacle::NeedsSource),
        (RelayChoice::Driad, Some(source)) => (Lookup::Driad(source), "driad"),
        (RelayChoice::DnsSd, _) => (Lookup::DnsSd, "dns-sd"),
        (RelayChoice::Host(name), _) => (Lookup::Host(name.clone()), "name"),
    };
    let mut outcome = resolver.resolve(&lookup, now);
    // A record that holds an address must not beat a preferred one that holds a name.
    if now < criteria.since + DNS_HEAD_START {
        outcome.found.truncate(outcome.found.len() - outcome.provisional);
    }
    let usable = outcome.found.iter().filter(|found| is_unicast(found.address)).take(MAX_PER_ENTRY);
    let candidates = usable.map(|found| Candidate {
        address: (found.address, found.port.unwrap_or(settings.port)).into(),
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
        pending: outcome.pending,
        last: outcome.no_relay,
        obstacle: if outcome.no_relay {
            Some(Obstacle::SourceForbids)
        } else {
            outcome.error.map(if outcome.server_down { Obstacle::DnsDown } else { Obstacle::Dns })
        },
    }
}

pub fn is_unicast(address: IpAddr) -> bool {
    addr::is_routable_source(address) || address.is_loopback()
}

fn site_gateway(key: ChannelKey, surroundings: &Surroundings) -> Result<IpAddr, Obstacle> {
    let prefixes = &surroundings.site_prefixes;
    let gateway = key.source.and_then(|source| site::gateway_of(prefixes, source, key.group));
    let gateway = gateway.ok_or(Obstacle::NotASite)?;
    let at_home = surroundings.home.iter().chain(prefixes).any(|prefix| prefix.contains(gateway));
    if at_home || !addr::is_routable_source(gateway) {
        return Err(Obstacle::ForbiddenSite(gateway));
    }
    Ok(gateway)
}
