//! Leaving a relay under our old address when the kernel starts to send from a new one.
//!
//! The old address often lives on: a provider renumbers, a temporary IPv6 address is succeeded, a
//! second WAN takes over. The relay would then serve both for minutes, and every packet would
//! reach the LAN twice.

use std::net::{IpAddr, SocketAddr};

use log::debug;

use crate::amt::gateway::Context;
use crate::forward::Outgoing;

/// The address that a relay knows us by, and what is still to be sent from the one before.
#[derive(Debug, Default)]
pub(super) struct Renumbering {
    address: Option<IpAddr>,
    leaves: Option<Leaves>,
}

#[derive(Debug)]
struct Leaves {
    from: IpAddr,
    payloads: Vec<Vec<u8>>,
}

impl Renumbering {
    pub(super) fn is_at(&self, address: IpAddr) -> bool {
        self.address == Some(address)
    }

    /// `leaves` would end what the relay sends to the address of the last handshake.
    pub(super) fn move_to(&mut self, address: IpAddr, leaves: Vec<Vec<u8>>) {
        let Some(from) = self.address.replace(address) else { return };
        debug!("our address has changed from {from} to {address}");
        self.leaves.get_or_insert(Leaves { from, payloads: leaves });
        // Back at an address that has not left yet, there is nothing to leave.
        self.leaves.take_if(|leaves| leaves.from == address);
    }

    /// Call it once the new address has joined, so that the picture has no gap.
    pub(super) fn send_leaves(&mut self, relay: SocketAddr, context: &mut Context) {
        let Some(Leaves { from, payloads }) = self.leaves.take() else { return };
        // Twice, as nothing repeats them.
        for payload in payloads.iter().chain(&payloads) {
            context.outgoing.push(Outgoing {
                from: Some(from),
                to: relay,
                payload: payload.clone(),
            });
        }
    }
}
