//! What forwarding needs to know of a relay's tunnels.

use std::net::{IpAddr, SocketAddr};

use super::table::DownstreamId;
use crate::time::Instant;
use crate::wire::ChannelKey;

/// A tunnel's two ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub gateway: SocketAddr,
    /// The address that its Update was sent to, which its data must come from (§5.3.3.6.3).
    pub local: IpAddr,
}

/// The tunnels of one relay. There can be thousands, so the table holds no copy of them.
pub trait Tunnels {
    /// Whether data may leave from this address.
    fn listens_on(&self, address: IpAddr) -> bool;

    /// The tunnels that get a channel's packets.
    fn receivers(&self, key: ChannelKey) -> impl Iterator<Item = &Endpoint>;

    /// The largest packet that fits a tunnel whose path has shown no smaller MTU.
    fn usual_mtu(&self) -> usize;

    /// The largest packet that fits every tunnel. Only larger ones need [`Tunnels::tunnel_mtu`].
    fn common_mtu(&self, now: Instant) -> usize;

    fn tunnel_mtu(&self, gateway: IpAddr, now: Instant) -> usize;

    fn count_sent(&mut self, packets: u64, bytes: u64);
}

/// Finds the tunnels of each downstream that is a relay.
pub trait Relays {
    fn tunnels(&mut self, downstream: DownstreamId) -> Option<&mut impl Tunnels>;
}
