//! The addresses of a site that sources a stream (draft-ietf-mboned-auto-multicast-10 §7.2).
//!
//! The high half of the site's global address goes into its source address and the low half into
//! its groups, so a join says where to fetch the stream.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::wire::{Prefix, addr};

/// The source address and the groups that a site with a given global address may send with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Site {
    global: IpAddr,
    pub source: IpAddr,
    /// For IPv6 these are the groups of global scope. The site may use the other scopes too.
    pub groups: Prefix,
}

impl Site {
    /// `None` unless one of `prefixes` is of the address's family.
    pub fn new(prefixes: &[Prefix], global: IpAddr) -> Option<Site> {
        let (source, groups) =
            prefixes.iter().find_map(|prefix| match (prefix.address(), global) {
                (IpAddr::V4(prefix), IpAddr::V4(global)) => {
                    let ([x, y, ..], [a, b, c, d]) = (prefix.octets(), global.octets());
                    Some((IpAddr::from([x, y, a, b]), Prefix::new([232, c, d, 0].into(), 24)?))
                }
                (IpAddr::V6(prefix), IpAddr::V6(global)) => {
                    let source = Ipv6Addr::from(prefix.to_bits() | global.to_bits() >> 64);
                    let groups = Ipv6Addr::from(0xff3e << 112 | global.to_bits() << 64 >> 32);
                    Some((source.into(), Prefix::new(groups.into(), 96)?))
                }
                _ => None,
            })?;
        Some(Site { global, source, groups })
    }

    pub fn owns(&self, source: IpAddr, group: IpAddr) -> bool {
        source == self.source && join_halves(source, group) == Some(self.global)
    }
}

/// The global address of the site that sends a channel, if its source is in one of `prefixes` (§7.5).
pub(super) fn gateway_of(prefixes: &[Prefix], source: IpAddr, group: IpAddr) -> Option<IpAddr> {
    join_halves(source, group).filter(|_| prefixes.iter().any(|prefix| prefix.contains(source)))
}

fn join_halves(source: IpAddr, group: IpAddr) -> Option<IpAddr> {
    match (source, group) {
        _ if !addr::is_ssm(group) => None,
        (IpAddr::V4(source), IpAddr::V4(group)) => {
            Some(Ipv4Addr::from(source.to_bits() << 16 | group.to_bits() >> 8 & 0xffff).into())
        }
        (IpAddr::V6(source), IpAddr::V6(group)) => {
            Some(Ipv6Addr::from(source.to_bits() << 64 | group.to_bits() << 32 >> 64).into())
        }
        _ => None,
    }
}
