//! Why a channel does not play, in one sentence.

use std::time::Instant;

use super::Proxy;
use super::channel::{Hindrance, State};
use crate::amt::gateway::Health;
use crate::forward::table::{Ingress, Reading};
use crate::wire::ChannelKey;

impl Proxy {
    /// `None` while it plays, unless some output cannot take its packets.
    pub fn diagnose(&self, key: ChannelKey, reading: &Reading, now: Instant) -> Option<String> {
        let channel = self.channel(key)?;
        if let Some(refusal) = &channel.refusal {
            return Some(refusal.to_string());
        }
        if channel.packets_are_too_big(reading) {
            return Some("Packets arrive that are too big for the next link's MTU and may not be fragmented; have the sender use smaller packets.".into());
        }
        let state = channel.state(reading, now);
        if state == State::Playing {
            return None;
        }
        if channel.ttl_is_too_low(reading) {
            return Some("Packets arrive with a TTL (hop limit) of 1, which no router may forward; raise the TTL at the sender.".into());
        }
        let translator = channel
            .path
            .and_then(|path| self.upstream(path.upstream)?.translator_for(key.family()));
        if key.source.is_none() && translator.is_some_and(|translator| translator.pool_is_full(now))
        {
            return Some("Every address in source_pool is taken, so a new sender cannot be translated; use a larger pool.".into());
        }
        Some(match (channel.path, channel.hindrance()) {
            (Some(path), _) => self.diagnose_path(path, state),
            (None, Some((_, Hindrance::Failing(obstacle) | Hindrance::Inapplicable(obstacle)))) => {
                obstacle.to_string()
            }
            (None, Some((upstream, Hindrance::Down))) => {
                self.diagnose_path(Ingress { upstream: *upstream, relay: None }, state)
            }
            (None, _) => "Looking for a relay; this should take no more than a few seconds.".into(),
        })
    }

    fn diagnose_path(&self, path: Ingress, state: State) -> String {
        let upstream = self.upstream(path.upstream);
        if let Some(Err(fault)) = upstream.map(|upstream| &upstream.attachment) {
            return fault.clone();
        }
        let tunnel = upstream.and_then(|upstream| upstream.gateway()?.tunnel(path.relay?));
        if let Some(tunnel) =
            tunnel.filter(|tunnel| tunnel.health() != Health::Established || tunnel.is_overdue())
        {
            return tunnel.obstacle().to_string();
        }
        let name = upstream.map_or("", |upstream| &upstream.settings.name);
        let (origin, carrier) = match path.relay {
            Some(relay) => (
                format!("relay {}", relay.ip()),
                "this relay carries it (some limit the number of channels)",
            ),
            None => (format!("upstream '{name}'"), "your provider carries it"),
        };
        match state {
            State::Stalled => format!(
                "The data from {origin} has stopped; check that the channel is still on the air."
            ),
            _ => format!(
                "The channel is joined, but no data has come from {origin}; check its source and group, that it is on the air, and that {carrier}."
            ),
        }
    }
}
