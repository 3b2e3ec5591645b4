//! When each message of the handshake first passed, for each address that was tried.

use std::net::SocketAddr;
use std::time::Instant;

use crate::wire::amt::{Flags, Message};

const MAX_CONTACTS: usize = 64;

/// In the order that the addresses were first tried.
#[derive(Debug, Default)]
pub struct History(Vec<Contact>);

#[derive(Clone, Copy, Debug)]
pub struct Contact {
    pub address: SocketAddr,
    pub first_tried: Instant,
    pub advertisement: Option<Advertisement>,
    pub requested: bool,
    pub queried: Option<Instant>,
    pub updated: Option<Instant>,
    /// Of the latest Discovery.
    nonce: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct Advertisement {
    pub at: Instant,
    pub relay: SocketAddr,
    pub flags: Flags,
}

impl History {
    pub fn contacts(&self) -> &[Contact] {
        &self.0
    }

    pub(super) fn note_sent(&mut self, to: SocketAddr, datagram: &[u8], now: Instant) {
        if self.find(to).is_none() && self.0.len() < MAX_CONTACTS {
            self.0.push(Contact {
                address: to,
                first_tried: now,
                advertisement: None,
                requested: false,
                queried: None,
                updated: None,
                nonce: None,
            });
        }
        let Some(contact) = self.find(to) else { return };
        match Message::parse(datagram) {
            Ok(Message::Discovery { nonce, .. }) => contact.nonce = Some(nonce),
            Ok(Message::Request { .. }) => contact.requested = true,
            Ok(Message::Update { .. }) => _ = contact.updated.get_or_insert(now),
            _ => {}
        }
    }

    pub(super) fn note_received(&mut self, from: SocketAddr, message: &Message, now: Instant) {
        let Some(contact) = self.find(from) else { return };
        match *message {
            Message::Advertisement { flags, nonce, relay } if contact.nonce == Some(nonce) => {
                let relay = SocketAddr::new(relay, from.port());
                contact.advertisement.get_or_insert(Advertisement { at: now, relay, flags });
            }
            Message::Query { .. } => _ = contact.queried.get_or_insert(now),
            _ => {}
        }
    }

    fn find(&mut self, address: SocketAddr) -> Option<&mut Contact> {
        self.0.iter_mut().find(|contact| contact.address == address)
    }
}
