//! Random exponential back-off (RFC 7450 §5.2.3.4.3, RFC 8777 §3.3.4.1).

use std::time::Duration;

use rand::Rng;
use rand::rngs::StdRng;

use crate::time::doubled;

/// The range of the delays between the tries of one kind of message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Backoff {
    pub initial: Duration,
    pub maximum: Duration,
}

impl Backoff {
    /// For Discovery and Request. The RFC suggests up to 120 s, which is long to sit before a dark
    /// screen after the relay is back.
    pub const HANDSHAKE: Backoff =
        Backoff { initial: Duration::from_secs(1), maximum: Duration::from_secs(30) };

    /// For a relay that has set the L flag.
    pub const WHILE_FULL: Backoff =
        Backoff { initial: Duration::from_secs(5), ..Backoff::HANDSHAKE };

    /// A random time in `[initial, min(initial * 2^retries, maximum)]`.
    pub fn delay(self, retries: u32, rng: &mut StdRng) -> Duration {
        let longest = doubled(self.initial, retries).min(self.maximum);
        let millis = |duration: Duration| duration.as_millis() as u32;
        Duration::from_millis(rng.random_range(millis(self.initial)..=millis(longest)).into())
    }
}
