//! The AMT gateway (RFC 7450 §5.2): races the candidates for each channel (RFC 8777 §3.2), and keeps
//! one tunnel per relay.
//!
//! The caller asks [`Gateway::choose`] for a relay until it gets one, and then subscribes.

mod attempt;
mod candidates;
mod obstacle;
mod race;
mod strays;
#[cfg(test)]
mod tests;
mod tunnel;

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use litemap::LiteMap;
use rand::rngs::StdRng;

use self::attempt::Attempt;
pub use self::candidates::Surroundings;
pub use self::obstacle::{NO_ROUTE, Obstacle};
pub use self::race::{Choice, Criteria};
pub use self::tunnel::{Health, Tunnel};
use crate::config::{self, RelayChoice};
use crate::membership::Filter;
use crate::time::earliest;
use crate::wire::DropReason;
use crate::wire::amt::Message;

/// How soon the other dialect is tried when the exact one gets no answer.
const FALLBACK_DELAY: Duration = Duration::from_millis(100);
/// How long what was learnt about an unused address is kept.
const MEMORY: Duration = Duration::from_secs(300);
/// The most candidate addresses, and the most tunnels, of one upstream.
const MAX_RELAYS: usize = 256;

#[derive(Debug)]
pub struct Gateway {
    context: Context,
    surroundings: Surroundings,
    /// By candidate address.
    attempts: LiteMap<SocketAddr, Attempt>,
    /// By relay address.
    tunnels: LiteMap<SocketAddr, Tunnel>,
    /// When a head start or the patience of some race ends.
    race_at: Option<Instant>,
    changed: bool,
}

/// What attempts and tunnels share.
#[derive(Debug)]
pub struct Context {
    settings: config::Gateway,
    keepalive: Duration,
    rng: StdRng,
    outgoing: Vec<(SocketAddr, Vec<u8>)>,
}

impl Context {
    fn send(&mut self, to: SocketAddr, message: Message<'_>) {
        self.outgoing.push((to, message.to_bytes()));
    }
}

impl Gateway {
    pub fn new(settings: config::Gateway, keepalive: Duration, rng: StdRng) -> Gateway {
        Gateway {
            context: Context { settings, keepalive, rng, outgoing: Vec::new() },
            surroundings: Surroundings::default(),
            attempts: LiteMap::new(),
            tunnels: LiteMap::new(),
            race_at: None,
            changed: false,
        }
    }

    /// Tunnels stay. Returns whether channels may belong on other relays now.
    pub fn reconfigure(
        &mut self,
        settings: &config::Gateway,
        keepalive: Duration,
        now: Instant,
    ) -> bool {
        let old = std::mem::replace(&mut self.context.settings, settings.clone());
        if (old.discovery, old.negotiate) != (settings.discovery, settings.negotiate) {
            self.attempts.clear();
        }
        if std::mem::replace(&mut self.context.keepalive, keepalive) > keepalive {
            self.refresh(None, now);
        }
        old != *settings
    }

    /// Returns whether channels may belong on other relays now.
    pub fn set_surroundings(&mut self, new: Surroundings) -> bool {
        let old = std::mem::replace(&mut self.surroundings, new);
        let (new, lists) =
            (&self.surroundings, |entry| self.context.settings.relays.contains(&entry));
        (lists(RelayChoice::SixRd) && old.border_relays != new.border_relays)
            || (lists(RelayChoice::Site) && old != *new)
    }

    /// Why it can serve no channel at all, if so.
    pub fn unusable(&self) -> Option<Obstacle> {
        let only_6rd =
            self.context.settings.relays.iter().all(|entry| *entry == RelayChoice::SixRd);
        (only_6rd && self.surroundings.border_relays.is_empty()).then_some(Obstacle::NoSixRd)
    }

    /// Sets what is wanted of a group from each relay. The others get a leave.
    pub fn subscribe(&mut self, group: IpAddr, filters: &[(SocketAddr, Filter)], now: Instant) {
        for (relay, tunnel) in self.tunnels.iter_mut() {
            let here = filters.iter().filter(|(address, _)| address == relay);
            let filter = Filter::merge(here.map(|(_, filter)| filter));
            tunnel.subscribe(group, filter, &mut self.context, now);
        }
    }

    /// Acts on any message but Multicast Data (§5.2.3.2).
    pub fn handle(
        &mut self,
        from: SocketAddr,
        message: Message<'_>,
        now: Instant,
    ) -> Result<(), DropReason> {
        match message {
            Message::Advertisement { flags, nonce, relay } => {
                let attempt = self.attempts.get_mut(&from).ok_or(DropReason::WrongPeer)?;
                if !candidates::is_unicast(relay)
                    || (relay.is_loopback() && !from.ip().is_loopback())
                {
                    return Err(DropReason::Malformed);
                }
                let relay = SocketAddr::new(relay, from.port());
                if attempt.is_repeat(nonce, relay) {
                    return Ok(());
                }
                if !attempt.handle_advertisement(nonce, flags, relay, now) {
                    return Err(DropReason::WrongNonce);
                }
                let (found_by, family) = (attempt.candidate.found_by, attempt.family);
                let tunnel =
                    tunnel_entry(&mut self.tunnels, relay, now).ok_or(DropReason::OverLimit)?;
                tunnel.flags = flags;
                if !tunnel.is_ready(now) {
                    tunnel.found_by = found_by;
                    tunnel.open(family, &mut self.context, now);
                }
                self.changed = true;
            }
            Message::Query { credential, full, packet, gateway } => {
                let tunnel = self.tunnels.get_mut(&from).ok_or(DropReason::WrongPeer)?;
                let before = (tunnel.health(), tunnel.is_ready(now));
                tunnel.handle_query(credential, full, packet, gateway, &mut self.context, now)?;
                self.changed |= before != (tunnel.health(), tunnel.is_ready(now));
                for (_, attempt) in
                    self.attempts.iter_mut().filter(|(_, attempt)| attempt.relay == Some(from))
                {
                    match tunnel.health() {
                        Health::Established => attempt.succeed(),
                        _ => attempt.fail("it is full"),
                    }
                }
            }
            _ => return Err(DropReason::Unexpected),
        }
        Ok(())
    }

    /// Sending to `peer` failed, here or by ICMP. `error` is a few words.
    pub fn handle_unreachable(&mut self, peer: SocketAddr, error: &str, now: Instant) {
        if let Some(tunnel) = self.tunnels.get_mut(&peer) {
            tunnel.handle_unreachable(error, &mut self.context, now);
        }
        for (&address, attempt) in self.attempts.iter_mut().filter(|(_, attempt)| attempt.wanted) {
            if address == peer || (attempt.relay == Some(peer) && !attempt.is_discovering()) {
                self.changed |= attempt.error.is_none();
                attempt.fail(error);
            }
        }
    }

    /// Data from a relay that no channel wants from it. Returns whether there is something to send.
    pub fn handle_stray(
        &mut self,
        relay: SocketAddr,
        source: IpAddr,
        group: IpAddr,
        now: Instant,
    ) -> bool {
        if let Some(tunnel) = self.tunnels.get_mut(&relay) {
            tunnel.handle_stray(source, group, &mut self.context, now);
        }
        !self.context.outgoing.is_empty()
    }

    /// A relay that still sends data is not given up on, even if it answers no Request.
    pub fn note_data(&mut self, relay: SocketAddr, at: Instant) {
        if let Some(tunnel) = self.tunnels.get_mut(&relay) {
            tunnel.note_data(at);
        }
    }

    /// Repeats the handshake and the reports now, with one relay or with all.
    pub fn refresh(&mut self, relay: Option<SocketAddr>, now: Instant) {
        for (_, tunnel) in self
            .tunnels
            .iter_mut()
            .filter(|(address, _)| relay.is_none_or(|relay| relay == **address))
        {
            tunnel.refresh(&mut self.context, now);
        }
    }

    /// Our addresses or routes have changed: every back-off starts afresh.
    pub fn handle_network_change(&mut self, now: Instant) {
        self.attempts.iter_mut().for_each(|(_, attempt)| attempt.forget_failures());
        for (_, tunnel) in self.tunnels.iter_mut() {
            tunnel.reset_backoff();
            tunnel.pause_if_unused();
        }
        self.refresh(None, now);
        self.changed = true;
    }

    /// Also sends the reports for what [`Gateway::subscribe`] changed.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.changed |= self.race_at.take_if(|at| *at <= now).is_some();
        for (_, attempt) in self.attempts.iter_mut() {
            attempt.handle_timeout(&mut self.context, now);
        }
        for (_, tunnel) in self.tunnels.iter_mut() {
            let before = tunnel.health();
            tunnel.handle_timeout(&mut self.context, now);
            if tunnel.health() != before && tunnel.health() == Health::Failed {
                // It has had its time: other upstreams need not wait for the race that follows.
                let attempts = self.attempts.iter_mut().map(|(_, attempt)| attempt);
                attempts
                    .filter(|a| a.relay == Some(tunnel.relay))
                    .for_each(|a| a.fail("it stopped answering"));
            }
            self.changed |= tunnel.health() != before;
        }
        self.tunnels.retain(|_, tunnel| forget_tunnel_at(tunnel).is_none_or(|at| at > now));
        let tunnels = &self.tunnels;
        self.attempts
            .retain(|_, attempt| forget_attempt_at(attempt, tunnels).is_none_or(|at| at > now));
    }

    pub fn deadline(&self) -> Option<Instant> {
        let attempts = self
            .attempts
            .values()
            .flat_map(|a| [a.deadline(), forget_attempt_at(a, &self.tunnels)]);
        let tunnels =
            self.tunnels.values().flat_map(|tunnel| [tunnel.deadline(), forget_tunnel_at(tunnel)]);
        earliest(attempts.chain(tunnels).chain([self.race_at]))
    }

    /// Leaves everything and forgets every relay.
    pub fn close(&mut self, now: Instant) {
        self.attempts.clear();
        for (_, tunnel) in std::mem::take(&mut self.tunnels) {
            tunnel.close(&mut self.context, now);
        }
    }

    /// The UDP payloads that end what `relay` sends to the address of our last handshake.
    pub fn farewell(&mut self, relay: SocketAddr) -> Vec<Vec<u8>> {
        let queued = self.context.outgoing.len();
        if let Some(tunnel) = self.tunnels.get(&relay) {
            tunnel.leave_everything(&mut self.context);
        }
        self.context.outgoing.drain(queued..).map(|(_, payload)| payload).collect()
    }

    /// UDP payloads to send, and where.
    pub fn take_datagrams(&mut self) -> Vec<(SocketAddr, Vec<u8>)> {
        std::mem::take(&mut self.context.outgoing)
    }

    /// Whether [`Gateway::choose`] may answer differently than before the last call.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Data counts only if it comes from the address and port of one of these (§5.2.3.3).
    pub fn tunnel(&self, relay: SocketAddr) -> Option<&Tunnel> {
        self.tunnels.get(&relay)
    }

    pub fn tunnels(&self) -> impl Iterator<Item = &Tunnel> {
        self.tunnels.values()
    }
}

/// The tunnel to a relay, new if need be and if there is room.
fn tunnel_entry(
    tunnels: &mut LiteMap<SocketAddr, Tunnel>,
    relay: SocketAddr,
    now: Instant,
) -> Option<&mut Tunnel> {
    if !tunnels.contains_key(&relay) && tunnels.len() >= MAX_RELAYS {
        tunnels.retain(|_, tunnel| forget_tunnel_at(tunnel).is_none());
        if tunnels.len() >= MAX_RELAYS {
            return None;
        }
    }
    Some(tunnels.entry(relay).or_insert_with(|| Tunnel::new(relay, now)))
}

fn forget_tunnel_at(tunnel: &Tunnel) -> Option<Instant> {
    let busy = tunnel.in_use() || tunnel.is_requesting() || tunnel.is_waiting_for_room();
    (!busy).then(|| tunnel.last_used() + MEMORY)
}

fn forget_attempt_at(attempt: &Attempt, tunnels: &LiteMap<SocketAddr, Tunnel>) -> Option<Instant> {
    let has_tunnel = attempt.relay.is_some_and(|relay| tunnels.contains_key(&relay));
    (!attempt.wanted && !has_tunnel).then(|| attempt.last_wanted + MEMORY)
}
