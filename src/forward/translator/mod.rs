//! What a translating upstream does to joins and to packets (draft-sarikaya-softwire-6rdmulticast §6).
//!
//! The *link* is the upstream's: IPv4 at a CE, IPv6 at a BR. Downstream is the other family.

mod mapping;
mod pool;

use std::net::IpAddr;

pub(crate) use self::mapping::Mapping;
use self::pool::Pool;
use crate::config::Translation;
use crate::time::Instant;
use crate::wire::addr;
use crate::wire::ip::Header;
use crate::wire::reassembly::Reassembler;
use crate::wire::translate::{Rewriter, embed, extract};
use crate::wire::{DropReason, Drops, Family};

/// Turns the packets of a link into the other family.
#[derive(Debug)]
pub struct Translator {
    pub mapping: Mapping,
    pool: Option<Pool>,
    reassembler: Reassembler,
    rewriter: Rewriter,
}

impl Translator {
    pub fn new(settings: &Translation) -> Translator {
        Translator {
            mapping: Mapping { settings: settings.clone() },
            pool: settings.source_pool.and_then(Pool::new),
            reassembler: Reassembler::default(),
            rewriter: Rewriter::default(),
        }
    }

    /// Sets the smallest MTU among the downstreams.
    pub fn set_mtu(&mut self, mtu: usize) {
        self.rewriter.mtu = mtu;
    }

    /// The address on the link of a sender that downstream knows as `source`.
    pub fn upstream_source(&self, source: IpAddr) -> Option<IpAddr> {
        match (source, &self.pool) {
            (IpAddr::V4(v4), Some(pool)) if self.mapping.is_pooled(source) => {
                pool.holder(v4).map(Into::into)
            }
            _ => self.mapping.upstream_source(source),
        }
    }

    /// The address that a sender on the link has downstream. This may lend it one from the pool.
    pub fn downstream_source(
        &mut self,
        link_source: IpAddr,
        now: Instant,
    ) -> Result<IpAddr, DropReason> {
        let sender = match link_source {
            IpAddr::V4(v4) => return Ok(embed(self.mapping.settings.source_prefix, v4).into()),
            IpAddr::V6(v6) => v6,
        };
        match (extract(self.mapping.settings.source_prefix, sender).map(IpAddr::V4), &mut self.pool)
        {
            (None, None) => Err(DropReason::Untranslatable),
            (None, Some(pool)) => {
                pool.lend(sender, now).map(Into::into).ok_or(DropReason::PoolExhausted)
            }
            // A sender that embeds a pool address would pass for that address's holder.
            (Some(v4), _) => Some(v4)
                .filter(|&v4| addr::is_routable_source(v4) && !self.mapping.is_pooled(v4))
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
        link_source.is_ipv6() && !self.mapping.settings.source_prefix.contains(link_source)
    }

    /// The size of `source_pool`, and how many of its addresses senders hold.
    pub fn pool(&self, now: Instant) -> Option<(u64, u64)> {
        self.pool.as_ref().map(|pool| (pool.size().into(), pool.used(now) as u64))
    }

    pub fn pool_is_full(&self, now: Instant) -> bool {
        self.pool(now).is_some_and(|(size, used)| used == size)
    }
}

#[cfg(test)]
mod tests;
