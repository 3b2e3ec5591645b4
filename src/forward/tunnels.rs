//! What forwarding needs to know of a relay's tunnels.

use std::net::{IpAddr, SocketAddr};

/// A tunnel's two ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub gateway: SocketAddr,
    /// The address that its Update was sent to, which its data must come from (§5.3.3.6.3).
    pub local: IpAddr,
}
