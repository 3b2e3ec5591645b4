//! Choosing a channel's relay: its candidates race, each with a head start on the next (RFC 8777 §3.2).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::attempt::Attempt;
use super::candidates::{self, Candidate, Expansion};
use super::{Gateway, Health, MAX_RELAYS, Obstacle, Tunnel, tunnel_entry};
use crate::amt::dns::Resolver;
use crate::config::{Negotiate, RelayChoice};
use crate::time::earliest;
use crate::wire::{ChannelKey, Family};

/// How long later candidates wait for DNS to name earlier ones.
pub(super) const DNS_HEAD_START: Duration = Duration::from_millis(250);
/// How long a race runs before it is reported as failing. It goes on all the same.
const PATIENCE: Duration = Duration::from_secs(3);

/// A channel in need of a relay.
#[derive(Clone, Copy, Debug)]
pub struct Criteria<'a> {
    pub key: ChannelKey,
    pub since: Instant,
    /// Relays that sent no data for it (RFC 8777 §3.3.4.1).
    pub held_down: &'a [SocketAddr],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Choice {
    Relay(SocketAddr),
    /// Ask again when [`Gateway::take_changed`] says so.
    Racing,
    /// Nothing works so far. Asking again keeps the race going.
    Failing(Obstacle),
    /// There is nothing to try for this channel.
    Inapplicable(Obstacle),
}

impl Gateway {
    /// The most preferred relay that is ready, once those before it have had their head start.
    pub fn choose(
        &mut self,
        criteria: &Criteria<'_>,
        resolver: &mut Resolver,
        now: Instant,
    ) -> Choice {
        let (entries, has_winner) = self.expand(criteria, resolver, now);
        let mut obstacle = Obstacle::NoRelay;
        let mut note = |new: Obstacle| {
            if new.weight() > obstacle.weight() {
                obstacle = new;
            }
        };
        let (mut patience_until, mut applicable) = (None, false);
        for entry in entries {
            for &candidate in &entry.candidates {
                applicable = true;
                match self.verdict(candidate, criteria, now) {
                    Some(Ok(relay)) => return Choice::Relay(relay),
                    Some(Err(refusal)) => note(refusal),
                    // It lost a race lately, and a channel change should not wait for it again.
                    None if has_winner
                        && self
                            .attempts
                            .get(&candidate.address)
                            .is_some_and(|a| a.has_lost(now)) => {}
                    None => {
                        note(self.pursue(candidate, criteria.key.family(), now));
                        let Some(attempt) = self.attempts.get(&candidate.address) else { continue };
                        if attempt.head_start_until > Some(now) {
                            return self.race_until(attempt.head_start_until);
                        }
                        let hopeful = attempt.trying_since.filter(|_| attempt.error.is_none());
                        patience_until = patience_until.max(hopeful.map(|since| since + PATIENCE));
                    }
                }
            }
            if entry.pending {
                if now < criteria.since + DNS_HEAD_START {
                    return self.race_until(Some(criteria.since + DNS_HEAD_START));
                }
                patience_until = patience_until.max(Some(criteria.since + PATIENCE));
                note(Obstacle::DnsSilent);
            }
            applicable |= entry.pending
                || matches!(entry.obstacle, Some(Obstacle::Dns(_) | Obstacle::DnsDown(_)));
            entry.obstacle.into_iter().for_each(&mut note);
        }
        if patience_until > Some(now) {
            self.race_until(patience_until)
        } else if applicable {
            Choice::Failing(obstacle)
        } else {
            Choice::Inapplicable(obstacle)
        }
    }

    /// Call this, [`Gateway::choose`] for every channel that still needs a relay, and then
    /// [`Gateway::end_sweep`]: what none of them asked for falls silent.
    pub fn begin_sweep(&mut self) {
        self.race_at = None;
        self.attempts.iter_mut().for_each(|(_, attempt)| attempt.wanted = false);
    }

    pub fn end_sweep(&mut self) {
        for (_, attempt) in self.attempts.iter_mut().filter(|(_, attempt)| !attempt.wanted) {
            attempt.pause();
        }
        for (&relay, tunnel) in self.tunnels.iter_mut() {
            let awaited = |attempt: &Attempt| {
                attempt.wanted && !attempt.is_discovering() && attempt.relay == Some(relay)
            };
            if !self.attempts.values().any(awaited) {
                tunnel.pause_if_unused();
            }
        }
    }

    /// Whether some channel is waiting for a candidate or for DNS.
    pub fn is_racing(&self) -> bool {
        self.race_at.is_some() || self.attempts.values().any(|attempt| attempt.wanted)
    }

    /// The candidates in order, up to the first entry with a relay that is ready, and whether there is one.
    fn expand(
        &self,
        criteria: &Criteria<'_>,
        resolver: &mut Resolver,
        now: Instant,
    ) -> (Vec<Expansion>, bool) {
        let settings = &self.context.settings;
        let wins =
            |candidate: &Candidate| matches!(self.verdict(*candidate, criteria, now), Some(Ok(_)));
        let mut entries: Vec<Expansion> = Vec::new();
        for choice in &settings.relays {
            let mut entry =
                candidates::expand(choice, criteria, settings, &self.surroundings, resolver, now);
            let winner = entry.candidates.iter().position(wins);
            // A name's addresses are equals, in an order that changes: keep to the tunnel that is up.
            if let (RelayChoice::Host(_), Some(winner)) = (choice, winner) {
                entry.candidates.swap(0, winner);
            }
            let last = entry.last;
            entries.push(entry);
            if winner.is_some() {
                // DNS-SD has the same answer for every channel, and it has been waited for before.
                let shared = settings
                    .relays
                    .iter()
                    .zip(&mut entries)
                    .filter(|(choice, _)| **choice == RelayChoice::DnsSd);
                shared.for_each(|(_, entry)| entry.pending = false);
                return (entries, true);
            }
            if last {
                break;
            }
        }
        (entries, false)
    }

    /// The relay that a candidate leads to, or why it will not do. `None` while it has none ready.
    fn verdict(
        &self,
        candidate: Candidate,
        criteria: &Criteria<'_>,
        now: Instant,
    ) -> Option<Result<SocketAddr, Obstacle>> {
        let relay = match candidate.needs_discovery {
            true => {
                self.attempts
                    .get(&candidate.address)
                    .filter(|attempt| attempt.candidate.needs_discovery)?
                    .relay?
            }
            false => candidate.address,
        };
        let tunnel = self.tunnels.get(&relay).filter(|tunnel| tunnel.is_ready(now))?;
        let (outer, inner) = (Family::of(relay.ip()), criteria.key.family());
        let required = self.context.settings.negotiate == Negotiate::Require && inner != outer;
        Some(if criteria.held_down.contains(&relay) {
            Err(Obstacle::HeldDown(relay.ip()))
        } else if required && !tunnel.flags.crosses(outer) {
            Err(Obstacle::FlagNotEchoed(relay.ip(), inner))
        } else {
            Ok(relay)
        })
    }

    /// Starts or continues the next step toward a tunnel, and returns what is in the way so far.
    fn pursue(&mut self, candidate: Candidate, family: Family, now: Instant) -> Obstacle {
        if !self.attempts.contains_key(&candidate.address) && self.attempts.len() >= MAX_RELAYS {
            let tunnels = &self.tunnels;
            self.attempts.retain(|_, attempt| {
                attempt.wanted
                    || attempt
                        .relay
                        .and_then(|relay| tunnels.get(&relay))
                        .is_some_and(Tunnel::in_use)
            });
            if self.attempts.len() >= MAX_RELAYS {
                return Obstacle::TooManyRelays;
            }
        }
        let attempt =
            self.attempts.entry(candidate.address).or_insert_with(|| Attempt::new(candidate, now));
        if candidate.needs_discovery && !attempt.candidate.needs_discovery {
            *attempt = Attempt::new(candidate, now);
        }
        attempt.want(family, now);
        if !candidate.needs_discovery {
            let Some(tunnel) = tunnel_entry(&mut self.tunnels, candidate.address, now) else {
                return Obstacle::TooManyRelays;
            };
            if !tunnel.is_requesting() && !tunnel.is_waiting_for_room() {
                tunnel.found_by = candidate.found_by;
                tunnel.open(family, &mut self.context, now);
            }
            return tunnel.obstacle();
        }
        let tunnel = attempt.relay.and_then(|relay| self.tunnels.get(&relay));
        let handshaking = tunnel
            .is_some_and(|tunnel| tunnel.health() == Health::Opening && tunnel.is_requesting());
        // §5.2.3.4.1: after silence or the L flag, Discovery may name another relay.
        if attempt.is_paused() || !(attempt.is_discovering() || handshaking) {
            attempt.discover(&mut self.context, now);
        }
        tunnel
            .filter(|tunnel| tunnel.health() != Health::Established)
            .map_or_else(|| attempt.obstacle(), Tunnel::obstacle)
    }

    fn race_until(&mut self, until: Option<Instant>) -> Choice {
        self.race_at = earliest([self.race_at, until]);
        Choice::Racing
    }
}
