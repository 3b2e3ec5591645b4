//! Leaving a relay under our old address when the kernel starts to send from a new one.
//!
//! The old address often lives on: a provider renumbers, a temporary IPv6 address is succeeded, a
//! second WAN takes over. The relay would then serve both for minutes, and every packet would
//! reach the LAN twice.

use std::net::{IpAddr, SocketAddr};

use litemap::LiteMap;

use crate::amt::gateway::{Gateway, Tunnel};
use crate::sys::udp::Udp;
use crate::wire::Family;

/// For one gateway, the address that each relay knows us by.
#[derive(Default)]
pub struct Renumbering {
    addresses: LiteMap<SocketAddr, IpAddr>,
    farewells: LiteMap<SocketAddr, Farewell>,
}

struct Farewell {
    from: IpAddr,
    datagrams: Vec<Vec<u8>>,
}

impl Renumbering {
    /// Sends the leaves of old addresses once the new ones have joined, so the picture has no gap.
    /// `sockets` are the gateway's, by family.
    pub fn say_farewell(&mut self, sockets: &[Udp], gateway: &Gateway) {
        self.farewells.retain(|&relay, Farewell { from, datagrams }| {
            let is_due = gateway.tunnel(relay).is_none_or(Tunnel::has_reported);
            if let Some(socket) = sockets.get(Family::of(*from).index()).filter(|_| is_due) {
                // Twice, as nothing repeats it. It fails if the address is gone, but so is its data.
                let mut twice = datagrams.iter().chain(datagrams);
                _ = twice.try_for_each(|datagram| socket.send_from(*from, datagram, relay));
            }
            !is_due
        });
    }

    /// Call it for each Request: the MAC that answers is bound to the address that asked.
    pub fn check_address(&mut self, socket: &Udp, relay: SocketAddr, gateway: &mut Gateway) {
        let Ok(current) = socket.source_for(relay) else { return };
        if self.addresses.get(&relay) == Some(&current) {
            return;
        }
        self.addresses.retain(|&known, _| gateway.tunnel(known).is_some());
        let pending = self.farewells.remove(&relay);
        if let Some(from) = self.addresses.insert(relay, current) {
            let fresh = || Farewell { from, datagrams: gateway.farewell(relay) };
            let farewell = pending.unwrap_or_else(fresh);
            // Back at an address that has not left yet, there is nothing to leave.
            if farewell.from != current {
                self.farewells.insert(relay, farewell);
            }
        }
    }
}
