//! IPv4 addresses on loan to IPv6 senders that have none of their own.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use litemap::LiteMap;

use crate::time::Instant;
use crate::wire::Prefix;

/// A larger pool lends only its first addresses.
const MAX_SIZE: u32 = 4096;
/// A sender that is silent for this long may lose its address.
pub(super) const IDLE: Duration = Duration::from_secs(60);
/// Keeps the senders that a full pool turns away from costing a search per packet.
const RECLAIM_INTERVAL: Duration = Duration::from_secs(1);

/// A translator's `source_pool`: which addresses are free, and which sender has each of the others.
#[derive(Debug)]
pub(crate) struct Pool {
    size: u32,
    /// Longest unused first, so that viewers seldom see one address change hands.
    free: VecDeque<Ipv4Addr>,
    loans: LiteMap<Ipv6Addr, Loan>,
    next_reclaim: Option<Instant>,
}

#[derive(Debug)]
struct Loan {
    address: Ipv4Addr,
    idle_at: Instant,
}

impl Pool {
    pub fn new(prefix: Prefix) -> Option<Pool> {
        let IpAddr::V4(first) = prefix.address() else { return None };
        let size = (1u64 << (32 - prefix.length())).min(MAX_SIZE.into()) as u32;
        let free = (0..size).map(|index| Ipv4Addr::from_bits(first.to_bits() + index)).collect();
        Some(Pool { size, free, loans: LiteMap::new(), next_reclaim: None })
    }

    pub fn size(&self) -> u32 {
        self.size
    }

    pub fn used(&self, now: Instant) -> usize {
        self.loans.values().filter(|loan| loan.idle_at > now).count()
    }

    pub fn holder(&self, address: Ipv4Addr) -> Option<Ipv6Addr> {
        self.loans.iter().find(|(_, loan)| loan.address == address).map(|(&sender, _)| sender)
    }

    /// The sender's address, renewed or new. `None` if all are in use.
    pub fn lend(&mut self, sender: Ipv6Addr, now: Instant) -> Option<Ipv4Addr> {
        let idle_at = now + IDLE;
        if let Some(loan) = self.loans.get_mut(&sender) {
            loan.idle_at = idle_at;
            return Some(loan.address);
        }
        if self.free.is_empty() && self.next_reclaim.is_none_or(|at| at <= now) {
            self.next_reclaim = Some(now + RECLAIM_INTERVAL);
            let idle = self.loans.values().filter(|loan| loan.idle_at <= now);
            self.free.extend(idle.map(|loan| loan.address));
            self.loans.retain(|_, loan| loan.idle_at > now);
        }
        let address = self.free.pop_front()?;
        self.loans.insert(sender, Loan { address, idle_at });
        Some(address)
    }
}
