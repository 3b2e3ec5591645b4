//! What a translating upstream does to joins and to packets (draft-sarikaya-softwire-6rdmulticast §6).
//!
//! The *link* is the upstream's: IPv4 at a CE, IPv6 at a BR. Downstream is the other family.

mod pool;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use self::pool::Pool;
use crate::config::Translation;
use crate::reason::Reason;
use crate::wire::addr::{self, Scope};
use crate::wire::ip::Header;
use crate::wire::reassembly::Reassembler;
use crate::wire::translate::{Rewriter, embed, extract};
use crate::wire::{ChannelKey, DropReason, Drops, Family, Prefix};

#[derive(Debug)]
pub struct Translator {
    settings: Translation,
    pool: Option<Pool>,
    reassembler: Reassembler,
    rewriter: Rewriter,
}

impl Translator {
    pub fn new(settings: &Translation) -> Translator {
        Translator {
            settings: settings.clone(),
            pool: settings.source_pool.and_then(Pool::new),
            reassembler: Reassembler::default(),
            rewriter: Rewriter::default(),
        }
    }

    /// Sets the smallest MTU among the downstreams.
    pub fn set_mtu(&mut self, mtu: usize) {
        self.rewriter.mtu = mtu;
    }

    /// The join on the link that serves a downstream join, or why there is none.
    pub fn upstream_key(&self, key: ChannelKey) -> Result<ChannelKey, Reason> {
        let group = match (key.group, self.settings.family) {
            (IpAddr::V6(group), Family::V4) => self.ipv4_group(group, key.source.is_some())?.into(),
            (IpAddr::V4(group), Family::V6) => self.ipv6_group(group)?.into(),
            _ => key.group,
        };
        let source = match key.source {
            Some(source) if group != key.group => Some(self.joinable_source(source)?),
            source => source,
        };
        Ok(ChannelKey { group, source })
    }

    /// The group on the link that a downstream group's joins go to, whatever their sources.
    pub fn upstream_group(&self, group: IpAddr) -> Option<IpAddr> {
        match group {
            IpAddr::V4(v4) => self.ipv6_group(v4).ok().map(Into::into),
            IpAddr::V6(v6) => self.ipv4_group(v6, true).ok().map(Into::into),
        }
    }

    /// The address on the link of a sender that downstream knows as `source`.
    pub fn upstream_source(&self, source: IpAddr) -> Option<IpAddr> {
        let prefix = self.settings.source_prefix;
        match (source, &self.pool) {
            (IpAddr::V4(v4), Some(pool)) if self.is_pooled(source) => {
                pool.holder(v4).map(Into::into)
            }
            (IpAddr::V4(v4), _) => Some(embed(prefix, v4).into()),
            (IpAddr::V6(v6), _) => {
                extract(prefix, v6).map(Into::into).filter(|&v4| addr::is_routable_source(v4))
            }
        }
    }

    /// The downstream groups that a packet for `link_group` belongs to.
    pub fn downstream_groups(&self, link_group: IpAddr) -> [Option<IpAddr>; 2] {
        self.group_prefixes().map(|prefix| match (link_group, self.settings.family) {
            (IpAddr::V4(v4), Family::V4) => Some(embed(prefix?, v4).into()),
            (IpAddr::V6(v6), Family::V6) => extract(prefix?, v6)
                .filter(|&v4| addr::is_routable_group(v4.into()) && self.prefix_for(v4) == prefix)
                .map(Into::into),
            _ => None,
        })
    }

    /// The address that a sender on the link has downstream. This may lend it one from the pool.
    pub fn downstream_source(
        &mut self,
        link_source: IpAddr,
        now: Instant,
    ) -> Result<IpAddr, DropReason> {
        let sender = match link_source {
            IpAddr::V4(v4) => return Ok(embed(self.settings.source_prefix, v4).into()),
            IpAddr::V6(v6) => v6,
        };
        match (extract(self.settings.source_prefix, sender).map(IpAddr::V4), &mut self.pool) {
            (None, None) => Err(DropReason::Untranslatable),
            (None, Some(pool)) => {
                pool.lend(sender, now).map(Into::into).ok_or(DropReason::PoolExhausted)
            }
            // A sender that embeds a pool address would pass for that address's holder.
            (Some(v4), _) => Some(v4)
                .filter(|&v4| addr::is_routable_source(v4) && !self.is_pooled(v4))
                .ok_or(DropReason::BadSource),
        }
    }

    /// Turns a packet from the link into packets from `source` to each of `groups`, with the same hop limit.
    #[expect(clippy::too_many_arguments, reason = "the packet path passes borrowed parts")]
    pub fn translate(
        &mut self,
        packet: &[u8],
        header: &Header,
        source: IpAddr,
        groups: [Option<IpAddr>; 2],
        now: Instant,
        drops: &mut Drops,
        emit: &mut dyn FnMut(&mut [u8]),
    ) {
        let whole;
        let (header, packet) = match (header.family(), header.fragment) {
            // The CE reassembles (§6): only the whole datagram gives a checksum that IPv4 left out.
            (Family::V4, Some(_)) => {
                let Some(done) = self.reassembler.push(packet, header, now, drops) else { return };
                whole = done;
                (&whole.0, &whole.1[..])
            }
            _ => (header, packet),
        };
        for group in groups.into_iter().flatten() {
            let result = match header.family() {
                Family::V4 => self.rewriter.to_ipv6(packet, header, (source, group), emit),
                Family::V6 => self.rewriter.to_ipv4(packet, header, (source, group), emit),
            };
            result.unwrap_or_else(|reason| drops.count(reason));
        }
    }

    /// Whether a sender on the link can be known downstream only by an address from the pool.
    pub fn needs_loan(&self, link_source: IpAddr) -> bool {
        link_source.is_ipv6() && !self.settings.source_prefix.contains(link_source)
    }

    /// The size of `source_pool`, and how many of its addresses senders hold.
    pub fn pool(&self, now: Instant) -> Option<(u64, u64)> {
        self.pool.as_ref().map(|pool| (pool.size().into(), pool.used(now) as u64))
    }

    pub fn pool_is_full(&self, now: Instant) -> bool {
        self.pool(now).is_some_and(|(size, used)| used == size)
    }

    fn group_prefixes(&self) -> [Option<Prefix>; 2] {
        [self.settings.asm_prefix, self.settings.ssm_prefix]
    }

    fn prefix_for(&self, group: Ipv4Addr) -> Option<Prefix> {
        self.group_prefixes()[usize::from(addr::is_ssm(group.into()))]
    }

    fn is_pooled(&self, address: IpAddr) -> bool {
        self.settings.source_pool.is_some_and(|pool| pool.contains(address))
    }

    /// RFC 8114 §5.2.
    fn ipv4_group(&self, group: Ipv6Addr, has_source: bool) -> Result<Ipv4Addr, Reason> {
        let prefixes = self.group_prefixes().into_iter().flatten();
        let Some(v4) = prefixes.clone().find_map(|prefix| extract(prefix, group)) else {
            let prefixes: Vec<String> = prefixes.map(|prefix| prefix.to_string()).collect();
            return Err(Reason::GroupOutsidePrefixes { prefixes: prefixes.join(" or ") });
        };
        if !v4.is_multicast() || addr::scope(v4.into()) <= Scope::Site {
            Err(Reason::EmbeddedGroupUnusable { group: v4 })
        } else if addr::is_ssm(v4.into()) && !has_source {
            Err(Reason::EmbeddedGroupNeedsSource { group: v4 })
        } else {
            Ok(v4)
        }
    }

    fn ipv6_group(&self, group: Ipv4Addr) -> Result<Ipv6Addr, Reason> {
        self.prefix_for(group).map(|prefix| embed(prefix, group)).ok_or_else(|| {
            let option = if addr::is_ssm(group.into()) { "ssm_prefix" } else { "asm_prefix" };
            Reason::NoGroupPrefix { option }
        })
    }

    fn joinable_source(&self, source: IpAddr) -> Result<IpAddr, Reason> {
        if self.is_pooled(source) {
            return Err(Reason::SourceInPool { source });
        }
        let prefix = self.settings.source_prefix;
        self.upstream_source(source).ok_or(Reason::SourceOutsidePrefix { source, prefix })
    }
}

#[cfg(test)]
mod tests;
