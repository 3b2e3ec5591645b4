//! Choosing a channel's relay: its candidates race, each with a head start on the next (RFC 8777 §3.2).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use super::attempt::Attempt;
use super::candidates::{self, Candidate, Expansion};
use super::{Gateway, MAX_RELAYS, Tunnel, tunnel_entry};
use crate::amt::dns::Resolver;
use crate::config::{Negotiate, RelayChoice};
use crate::reason::Reason;
use crate::time::earliest;
use crate::wire::{ChannelKey, Family};

/// How long later candidates wait for DNS to name earlier ones.
pub(super) const DNS_HEAD_START: Duration = Duration::from_millis(250);
/// How long a race runs before it is reported as failing. It goes on all the same.
const PATIENCE: Duration = Duration::from_secs(3);

/// What a relay is chosen by: the channel, and how its search has gone.
#[derive(Clone, Copy, Debug)]
pub struct Criteria<'a> {
    pub key: ChannelKey,
    pub since: Instant,
    /// Relays that sent no data for it (RFC 8777 §3.3.4.1).
    pub held_down: &'a [SocketAddr],
}

/// How the race for a channel stands.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Choice {
    Relay(SocketAddr),
    /// Ask again when [`Gateway::take_changed`] says so.
    Racing,
    /// Nothing works so far. Asking again keeps the race going.
    Failing(Reason),
    /// There is nothing to try for this channel.
    Inapplicable(Reason),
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
        let mut reason = Reason::NoRelay;
        let mut note = |new: Reason| {
            if weight(&new) > weight(&reason) {
                reason = new;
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
                        let hopeful = attempt.trying_since.filter(|_| !attempt.has_failed());
                        patience_until = patience_until.max(hopeful.map(|since| since + PATIENCE));
                    }
                }
            }
            if entry.pending {
                if now < criteria.since + DNS_HEAD_START {
                    return self.race_until(Some(criteria.since + DNS_HEAD_START));
                }
                patience_until = patience_until.max(Some(criteria.since + PATIENCE));
                note(Reason::DnsPending);
            }
            applicable |= entry.pending || (entry.from_dns && !entry.last);
            if let Some(reason) = entry.reason {
                note(reason);
            }
        }
        if patience_until > Some(now) {
            self.race_until(patience_until)
        } else if applicable {
            Choice::Failing(reason)
        } else {
            Choice::Inapplicable(reason)
        }
    }

    /// Call this, [`Gateway::choose`] for every channel that still needs a relay, and then
    /// [`Gateway::end_sweep`]: what none of them asked for falls silent.
    pub fn begin_sweep(&mut self) {
        self.race_at = None;
        for (_, attempt) in self.attempts.iter_mut() {
            attempt.wanted = false;
        }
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
                for (choice, entry) in settings.relays.iter().zip(&mut entries) {
                    entry.pending &= *choice != RelayChoice::DnsSd;
                }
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
    ) -> Option<Result<SocketAddr, Reason>> {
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
            Err(Reason::RelayHeldDown { relay: relay.ip() })
        } else if required && !tunnel.flags.crosses(outer) {
            Err(Reason::FlagNotEchoed { relay: relay.ip(), family: inner })
        } else {
            Ok(relay)
        })
    }

    /// Starts or continues the next step toward a tunnel, and returns what is in the way so far.
    fn pursue(&mut self, candidate: Candidate, family: Family, now: Instant) -> Reason {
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
                return Reason::TooManyRelays;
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
                return Reason::TooManyRelays;
            };
            if !tunnel.is_trying() {
                tunnel.found_by = candidate.found_by;
                tunnel.open(family, &mut self.context, now);
            }
            return tunnel.reason();
        }
        let tunnel = attempt.relay.and_then(|relay| self.tunnels.get(&relay));
        let handshaking = tunnel.is_some_and(Tunnel::is_opening);
        // §5.2.3.4.1: after silence or the L flag, Discovery may name another relay.
        if attempt.is_paused() || !(attempt.is_discovering() || handshaking) {
            attempt.discover(&mut self.context, now);
        }
        tunnel
            .filter(|tunnel| !tunnel.is_established())
            .map_or_else(|| attempt.reason(), Tunnel::reason)
    }

    fn race_until(&mut self, until: Option<Instant>) -> Choice {
        self.race_at = earliest([self.race_at, until]);
        Choice::Racing
    }
}

/// Of several candidates' reasons, the heaviest is the one to tell.
fn weight(reason: &Reason) -> u8 {
    use Reason::*;
    match reason {
        NoRelay => 0,
        NoSixRd | DriadNeedsSource | NotASite => 1,
        NameHasNoAddress { .. }
        | NoAmtRelayRecord { .. }
        | NoDnsDomain
        | NoServiceRecord { .. }
        | DnsRefused { .. }
        | DnsOverloaded => 2,
        AnycastSilent => 3,
        // Most homes have no route to some address of a name, and it is the others that matter.
        NoRouteToRelay { .. } => 4,
        NoDnsServer | DnsPending | DnsSilent { .. } | DnsUnreachable { .. } | Offline => 5,
        RelayNotRunning { .. } | RelayBlocked { .. } | RelayUnreachable { .. } => 6,
        RelayFull { .. } | FlagNotEchoed { .. } | RelayHeldDown { .. } => 8,
        _ => 7,
    }
}
