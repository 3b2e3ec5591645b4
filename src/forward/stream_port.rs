//! Finding the port of a channel's stream, for an address that names none.

use std::time::Duration;

use crate::time::Instant;
use crate::wire::loss::{carries_transport_stream, is_repair, is_rtcp};
use crate::wire::main_flow::MainFlow;

/// A port that carries MPEG-TS is given up only after this long without any. The group may have a
/// second programme on another port, and one burst of that must not change the picture.
const SILENCE: Duration = Duration::from_secs(1);

/// Chooses the port whose datagrams go to a player.
#[derive(Debug, Default)]
pub(super) struct StreamPort {
    chosen: Option<u16>,
    busiest: MainFlow<u16>,
    last_transport_stream: Option<Instant>,
}

impl StreamPort {
    /// Takes note of a datagram, and returns whether it is part of the stream.
    pub fn admits(&mut self, port: u16, payload: &[u8], now: Instant) -> bool {
        self.busiest.count(port, || is_rtcp(payload) || is_repair(payload));
        let is_held = self.last_transport_stream.is_some_and(|at| now < at + SILENCE);
        if !is_held {
            self.chosen = self.busiest.get();
        }
        if self.chosen != Some(port) {
            return false;
        }
        if carries_transport_stream(payload) {
            self.last_transport_stream = Some(now);
        }
        true
    }
}
