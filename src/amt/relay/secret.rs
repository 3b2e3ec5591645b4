//! The Response MAC and the secret behind it (RFC 7450 §5.3.5, §5.3.6).

use std::net::SocketAddr;
use std::time::Duration;

use hmac::{Hmac, Mac};
use rand::Rng;
use rand::rngs::StdRng;
use sha2::Sha256;

use crate::time::Instant;
use crate::wire::amt::{self, Credential};

type Key = Hmac<Sha256>;

/// The relay's private secret, with which it computes and verifies each Response MAC.
#[derive(Debug)]
pub(super) struct Secret {
    current: Key,
    since: Instant,
    /// The secret before, and until when it is honoured.
    previous: Option<(Key, Instant)>,
    rng: StdRng,
}

impl Secret {
    pub fn new(mut rng: StdRng, now: Instant) -> Secret {
        Secret { current: new_key(&mut rng), since: now, previous: None, rng }
    }

    /// Replaces a secret that is older than `lifetime`. Called before each use, so it needs no timer.
    /// The old one holds for `grace` from when it was due (§5.3.3.4).
    pub fn rotate(&mut self, lifetime: Duration, grace: Duration, now: Instant) {
        let due = self.since + lifetime;
        if now >= due {
            let old = std::mem::replace(&mut self.current, new_key(&mut self.rng));
            self.previous = Some((old, due + grace));
            self.since = now;
            log::debug!("replaced the secret of the Response MAC, as secret_lifetime has passed");
        }
        self.previous.take_if(|(_, until)| *until <= now);
    }

    /// P is not covered: the Linux gateway asks for both families and keeps only the last MAC.
    pub fn issue(&self, gateway: SocketAddr, nonce: u32) -> Credential {
        let mut mac = [0; 6];
        mac.copy_from_slice(&digest(&self.current, gateway, nonce).finalize().into_bytes()[..6]);
        Credential { mac, nonce }
    }

    /// Compares in constant time.
    pub fn verify(&self, gateway: SocketAddr, credential: Credential) -> bool {
        let matches = |key| {
            digest(key, gateway, credential.nonce).verify_truncated_left(&credential.mac).is_ok()
        };
        matches(&self.current) || self.previous.as_ref().is_some_and(|(key, _)| matches(key))
    }
}

/// Equality that takes the same time wherever the first difference is.
pub(super) fn same_credential(a: Credential, b: Credential) -> bool {
    let difference =
        a.mac.iter().zip(b.mac).fold(0, |bits, (a, b)| std::hint::black_box(bits | (a ^ b)));
    difference == 0 && a.nonce == b.nonce
}

fn new_key(rng: &mut StdRng) -> Key {
    let mut key = hmac::digest::Key::<Key>::default();
    rng.fill(&mut key[..]);
    Key::new(&key)
}

fn digest(key: &Key, gateway: SocketAddr, nonce: u32) -> Key {
    let family = [u8::from(gateway.is_ipv6())];
    key.clone()
        .chain_update(amt::endpoint_bytes(gateway))
        .chain_update(family)
        .chain_update(nonce.to_be_bytes())
}
