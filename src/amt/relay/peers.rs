//! What the relay keeps per gateway address: its tunnels and channels, path MTU and rates.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use crate::time::{Instant, RateLimit};

/// Addresses share rate limits by hash, so that a Request creates no state and closing a tunnel
/// resets none.
const BUCKETS: usize = 4096;
/// RFC 1191 §6.3, RFC 8201 §5.3.
const MTU_LIFETIME: Duration = Duration::from_secs(600);

/// The counts, path MTUs and rate limits that all tunnels from one address share.
#[derive(Debug)]
pub(super) struct Peers {
    /// Only addresses with a tunnel.
    peers: HashMap<IpAddr, Peer>,
    /// No larger than any learnt MTU, and when the last of them runs out.
    smallest_mtu: Option<(u16, Instant)>,
    replies: Vec<RateLimit>,
    new_streams: Vec<RateLimit>,
    salt: u64,
}

#[derive(Debug, Default)]
struct Peer {
    tunnels: usize,
    channels: usize,
    mtu: Option<(u16, Instant)>,
}

impl Peers {
    pub fn new(salt: u64) -> Peers {
        Peers {
            peers: HashMap::new(),
            smallest_mtu: None,
            replies: vec![RateLimit::default(); BUCKETS],
            new_streams: vec![RateLimit::default(); BUCKETS],
            salt,
        }
    }

    pub fn allow_reply(&mut self, address: IpAddr, per_second: u32, now: Instant) -> bool {
        self.replies[bucket(self.salt, address)].allow(per_second, now)
    }

    pub fn allow_new_stream(&mut self, address: IpAddr, per_second: u32, now: Instant) -> bool {
        self.new_streams[bucket(self.salt, address)].allow(per_second, now)
    }

    /// How many channels an address has joined, in all of its tunnels together.
    pub fn channels(&self, address: IpAddr) -> usize {
        self.peers.get(&subscriber(address)).map_or(0, |peer| peer.channels)
    }

    pub fn count_channels(&mut self, address: IpAddr, old: usize, new: usize) {
        if let Some(peer) = self.peers.get_mut(&subscriber(address)) {
            peer.channels = peer.channels + new - old;
        }
    }

    pub fn tunnels(&self, address: IpAddr) -> usize {
        self.peers.get(&subscriber(address)).map_or(0, |peer| peer.tunnels)
    }

    pub fn add_tunnel(&mut self, address: IpAddr) {
        self.peers.entry(subscriber(address)).or_default().tunnels += 1;
    }

    pub fn remove_tunnel(&mut self, address: IpAddr) {
        let key = subscriber(address);
        match self.peers.get_mut(&key) {
            Some(peer) if peer.tunnels > 1 => peer.tunnels -= 1,
            _ => {
                self.peers.remove(&key);
            }
        }
    }

    /// Only ever lowers the path MTU (RFC 1191 §3). Returns whether it did.
    pub fn learn_mtu(&mut self, address: IpAddr, mtu: u16, now: Instant) -> bool {
        let Some(peer) = self.peers.get_mut(&subscriber(address)) else { return false };
        let is_lower = valid(peer.mtu, now).is_none_or(|known| mtu < known);
        for known in [&mut peer.mtu, &mut self.smallest_mtu] {
            *known =
                Some((valid(*known, now).map_or(mtu, |known| known.min(mtu)), now + MTU_LIFETIME));
        }
        is_lower
    }

    pub fn forget_mtus(&mut self) {
        self.smallest_mtu = None;
        for peer in self.peers.values_mut() {
            peer.mtu = None;
        }
    }

    pub fn mtu(&self, address: IpAddr, now: Instant) -> Option<u16> {
        valid(self.peers.get(&subscriber(address))?.mtu, now)
    }

    pub fn smallest_mtu(&self, now: Instant) -> Option<u16> {
        valid(self.smallest_mtu, now)
    }
}

fn valid(mtu: Option<(u16, Instant)>, now: Instant) -> Option<u16> {
    mtu.filter(|&(_, until)| until > now).map(|(mtu, _)| mtu)
}

fn bucket(salt: u64, address: IpAddr) -> usize {
    let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((salt, subscriber(address)));
    hash as usize % BUCKETS
}

/// An IPv6 subscriber has a whole /64 to choose addresses from.
fn subscriber(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(v6) => Ipv6Addr::from(v6.to_bits() >> 64 << 64).into(),
    }
}
