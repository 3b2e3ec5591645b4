//! The relay's tunnels and what each has joined (RFC 7450 §5.3.3.4, §5.3.3.7).

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use litemap::LiteMap;
use log::debug;

use super::members::Members;
use super::peers::Peers;
use crate::forward::Endpoint;
use crate::membership::GroupState;
use crate::time::{Instant, RateLimit, earliest, is_due};
use crate::wire::amt::Credential;
use crate::wire::gmp::Record;

/// Expiry walks all tunnels, so it runs no more often than this.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// What the relay keeps for one gateway endpoint that has joined something.
#[derive(Debug)]
pub struct Tunnel {
    pub local: IpAddr,
    /// The last one accepted. VLC never asks for another, so it stays valid when the secret changes.
    pub credential: Credential,
    pub opened: Instant,
    /// The tunnel has a rate limit of its own, so that forged Requests from other ports of its
    /// address cannot use up its replies.
    pub replies: RateLimit,
    /// Destination Unreachable messages in a row, and when the last came.
    pub unreachable: Option<(u32, Instant)>,
    groups: LiteMap<IpAddr, GroupState>,
    channels: usize,
    /// No later than any group's deadline.
    wake: Option<Instant>,
}

impl Tunnel {
    pub fn channels(&self) -> usize {
        self.channels
    }

    pub fn group(&self, group: IpAddr) -> Option<&GroupState> {
        self.groups.get(&group)
    }

    pub fn expires(&self) -> Option<Instant> {
        self.groups.values().filter_map(GroupState::end).max()
    }
}

/// All tunnels of a relay, with the totals and the members of each group that follow from them.
#[derive(Debug)]
pub(crate) struct Tunnels {
    tunnels: HashMap<SocketAddr, Tunnel>,
    pub members: LiteMap<IpAddr, Members>,
    pub peers: Peers,
    /// The sum of all tunnels' channels.
    channels: usize,
    /// How many different channels there are among them.
    streams: usize,
    sweep_at: Option<Instant>,
    changed: Vec<IpAddr>,
}

impl Tunnels {
    pub fn new(peers: Peers) -> Tunnels {
        Tunnels {
            tunnels: HashMap::new(),
            members: LiteMap::new(),
            peers,
            channels: 0,
            streams: 0,
            sweep_at: None,
            changed: Vec::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.tunnels.len()
    }

    pub fn channels(&self) -> usize {
        self.channels
    }

    pub fn streams(&self) -> usize {
        self.streams
    }

    pub fn get(&self, gateway: SocketAddr) -> Option<&Tunnel> {
        self.tunnels.get(&gateway)
    }

    pub fn get_mut(&mut self, gateway: SocketAddr) -> Option<&mut Tunnel> {
        self.tunnels.get_mut(&gateway)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&SocketAddr, &Tunnel)> {
        self.tunnels.iter()
    }

    /// Applies a record that has passed every check. A tunnel exists only while it has a membership.
    pub fn apply(
        &mut self,
        endpoint: Endpoint,
        credential: Credential,
        record: Record,
        until: Instant,
        now: Instant,
    ) {
        let tunnel = self.tunnels.entry(endpoint.gateway).or_insert_with(|| {
            debug!("opened a tunnel from {} to {}", endpoint.local, endpoint.gateway);
            self.peers.add_tunnel(endpoint.gateway.ip());
            Tunnel {
                local: endpoint.local,
                credential,
                opened: now,
                replies: RateLimit::default(),
                unreachable: None,
                groups: LiteMap::with_capacity(1),
                channels: 0,
                wake: None,
            }
        });
        tunnel.credential = credential;
        tunnel.unreachable = None;
        let sources = record.sources.into();
        self.change(endpoint.gateway, record.group, "it left its last channel", &|state| {
            state.apply_sole(record.kind, &sources, until, now);
        });
    }

    /// `why` is for the log, where it follows "closed the tunnel to GATEWAY, as".
    pub fn close(&mut self, gateway: SocketAddr, why: &str) {
        self.change_all(gateway, why, &|state| *state = GroupState::default());
    }

    pub fn close_where(&mut self, why: &str, should_close: &dyn Fn(SocketAddr, &Tunnel) -> bool) {
        for gateway in self.gateways_where(should_close) {
            self.close(gateway, why);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if !is_due(self.sweep_at, now) {
            return;
        }
        for gateway in self.gateways_where(&|_, tunnel| is_due(tunnel.wake, now)) {
            self.change_all(gateway, "its last membership timed out", &|state| {
                state.expire(now);
            });
        }
        self.sweep_at = earliest(self.tunnels.values().map(|tunnel| tunnel.wake))
            .map(|at| at.max(now + SWEEP_INTERVAL));
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.sweep_at
    }

    pub fn take_changed(&mut self) -> Vec<IpAddr> {
        std::mem::take(&mut self.changed)
    }

    fn gateways_where(&self, wanted: &dyn Fn(SocketAddr, &Tunnel) -> bool) -> Vec<SocketAddr> {
        self.tunnels
            .iter()
            .filter(|(gateway, tunnel)| wanted(**gateway, tunnel))
            .map(|(&gateway, _)| gateway)
            .collect()
    }

    fn change_all(&mut self, gateway: SocketAddr, why: &str, edit: &dyn Fn(&mut GroupState)) {
        let Some(tunnel) = self.tunnels.get_mut(&gateway) else { return };
        tunnel.wake = None;
        for group in tunnel.groups.keys().copied().collect::<Vec<_>>() {
            self.change(gateway, group, why, edit);
        }
    }

    /// The one place where a tunnel's membership changes, and everything derived from it follows.
    /// If that leaves the tunnel empty, it is closed and the log gives `why`.
    fn change(
        &mut self,
        gateway: SocketAddr,
        group: IpAddr,
        why: &str,
        edit: &dyn Fn(&mut GroupState),
    ) {
        let Some(tunnel) = self.tunnels.get_mut(&gateway) else { return };
        let state = tunnel.groups.entry(group).or_default();
        let (old, old_entries) = (state.filter(), state.entry_count());
        edit(state);
        let new = state.filter();
        tunnel.channels = tunnel.channels + state.entry_count() - old_entries;
        self.channels = self.channels + state.entry_count() - old_entries;
        self.peers.count_channels(gateway.ip(), old_entries, state.entry_count());
        tunnel.wake = earliest([tunnel.wake, state.deadline()]);
        self.sweep_at = earliest([self.sweep_at, tunnel.wake]);
        if state.is_empty() {
            tunnel.groups.remove(&group);
        }
        if old != new {
            let members = self.members.entry(group).or_default();
            let old_streams = members.streams();
            if members.change(Endpoint { gateway, local: tunnel.local }, &old, &new) {
                self.streams = self.streams + members.streams() - old_streams;
                self.changed.push(group);
            }
            if members.is_empty() {
                self.members.remove(&group);
            }
        }
        if tunnel.groups.is_empty() {
            debug!("closed the tunnel to {gateway}, as {why}");
            self.tunnels.remove(&gateway);
            self.peers.remove_tunnel(gateway.ip());
        }
    }
}
