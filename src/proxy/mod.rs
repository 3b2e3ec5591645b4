//! Merging, policy, upstream choice and the forwarding table, without I/O (RFC 4605).
//!
//! The `handle_*` and `attach_*` calls feed it. [`Proxy::advance`] then works out what follows, and
//! the `take_*` calls hand out the results.

mod attachment;
pub mod channel;
mod diagnosis;
pub mod downstream;
mod hold_downs;
mod native;
pub mod policy;
mod reload;
mod routing;
mod selection;
#[cfg(test)]
mod tests;
pub mod translator;
pub mod upstream;

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use litemap::LiteMap;
use rand::SeedableRng;
use rand::rngs::StdRng;

pub use self::attachment::{Attachment, Bridge, Device};
use self::channel::{Channel, ChannelState};
pub use self::downstream::Downstream;
use self::hold_downs::HoldDowns;
pub use self::upstream::Upstream;
use self::upstream::UpstreamSide;
use crate::amt::dns::Resolver;
use crate::amt::gateway::{Outgoing, Surroundings};
use crate::amt::{Gateway, Relay};
use crate::config::Config;
use crate::forward::Endpoint;
use crate::forward::table::{Cursor, DownstreamId, Input, Table, UpstreamId};
use crate::reason::OsError;
use crate::time::{earliest, is_due};
use crate::wire::gmp::Datagram;
use crate::wire::{ChannelKey, DropReason, Drops, amt};

/// How often channels are looked at while there are any.
const TICK: Duration = Duration::from_secs(1);
/// One thing leads to another, such as an answer to a path to a report, but not further than this
/// before the packets get their turn.
const MAX_ROUNDS: usize = 4;

/// A control message to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transmit {
    /// An IP packet on a native upstream's link.
    Upstream {
        upstream: UpstreamId,
        packet: Vec<u8>,
    },
    /// An IP packet on a LAN or the local device.
    Downstream {
        downstream: DownstreamId,
        packet: Vec<u8>,
    },
    ToRelay {
        upstream: UpstreamId,
        datagram: Outgoing,
    },
    ToGateway {
        downstream: DownstreamId,
        endpoint: Endpoint,
        payload: Vec<u8>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A channel is new or in a new state.
    Changed(ChannelKey, ChannelState),
    /// Nobody wants it any more. With its last state.
    Left(ChannelKey, ChannelState),
}

pub struct Proxy {
    pub upstreams: Vec<Upstream>,
    pub downstreams: Vec<Downstream>,
    pub table: Table,
    pub drops: Drops,
    pub resolver: Resolver,
    config: Config,
    surroundings: Surroundings,
    channels: LiteMap<ChannelKey, Channel>,
    hold_downs: HoldDowns,
    /// Groups to work out afresh.
    changed: Vec<IpAddr>,
    needs_sweep: bool,
    /// Whether anything was fed in since the last advance.
    has_news: bool,
    deadline: Option<Instant>,
    next_tick: Option<Instant>,
    transmits: Vec<Transmit>,
    events: Vec<Event>,
    last_id: u32,
    rng: StdRng,
}

impl Proxy {
    pub fn new(mut rng: StdRng) -> Proxy {
        Proxy {
            upstreams: Vec::new(),
            downstreams: Vec::new(),
            table: Table::default(),
            drops: Drops::default(),
            resolver: Resolver::new(Vec::new(), Vec::new(), StdRng::from_rng(&mut rng)),
            config: Config::default(),
            surroundings: Surroundings::default(),
            channels: LiteMap::new(),
            hold_downs: HoldDowns::default(),
            changed: Vec::new(),
            needs_sweep: false,
            has_news: false,
            deadline: None,
            next_tick: None,
            transmits: Vec::new(),
            events: Vec::new(),
            last_id: 0,
            rng,
        }
    }

    pub fn attach_upstream(&mut self, id: UpstreamId, attachment: Attachment, now: Instant) {
        let Some(upstream) =
            self.upstreams.iter_mut().find(|u| u.id == id && u.attachment != attachment)
        else {
            return;
        };
        let identity =
            |upstream: &Upstream| upstream.device().map(|link| (link.index, link.sources));
        let before = identity(upstream);
        upstream.attachment = attachment;
        if identity(upstream) != before
            && let UpstreamSide::Native(native) = &mut upstream.side
        {
            native.rejoin(now);
        }
        self.handle_network_change(now);
        self.review_all();
    }

    pub fn attach_downstream(&mut self, id: DownstreamId, attachment: Attachment, now: Instant) {
        if let Some(downstream) =
            self.downstreams.iter_mut().find(|d| d.id == id && d.attachment != attachment)
        {
            downstream.attach(attachment, now);
            self.review_all();
        }
    }

    /// Addresses or routes have changed: tunnels are renewed, and what failed is tried again.
    pub fn handle_network_change(&mut self, now: Instant) {
        for upstream in self.upstreams.iter_mut().filter(|upstream| upstream.attachment.is_up()) {
            upstream
                .gateway_mut()
                .into_iter()
                .for_each(|gateway| gateway.handle_network_change(now));
        }
        self.channels.iter_mut().for_each(|(_, channel)| channel.reset_hold_downs(now));
        self.hold_downs.clear();
        self.has_news = true;
    }

    /// Repeats the handshake and the reports of every tunnel in use.
    pub fn refresh_tunnels(&mut self, now: Instant) {
        let gateways = self.upstreams.iter_mut().filter_map(Upstream::gateway_mut);
        gateways.for_each(|gateway| gateway.refresh(None, now));
        self.has_news = true;
    }

    /// An IGMP or MLD packet from a LAN or the local device.
    pub fn handle_downstream_packet(&mut self, id: DownstreamId, packet: &[u8], now: Instant) {
        let downstream = self.downstreams.iter_mut().find(|downstream| downstream.id == id);
        let result = downstream.map_or(Ok(()), |downstream| downstream.handle(packet, now));
        self.note(result);
    }

    /// An IGMP or MLD packet from a native upstream's link.
    pub fn handle_upstream_packet(&mut self, id: UpstreamId, packet: &[u8], now: Instant) {
        let result = Datagram::parse(packet).and_then(|datagram| match self.upstream_mut(id) {
            Some(Upstream { side: UpstreamSide::Native(native), settings, .. }) => {
                native.handle(&datagram, settings.keepalive, now)
            }
            _ => Ok(()),
        });
        self.note(result);
    }

    /// An AMT message other than data, at a gateway's socket.
    pub fn handle_from_relay(
        &mut self,
        id: UpstreamId,
        from: SocketAddr,
        message: amt::Message<'_>,
        now: Instant,
    ) {
        let result =
            self.gateway_mut(id).map_or(Ok(()), |gateway| gateway.handle(from, message, now));
        self.note(result);
    }

    /// Sending to a relay failed.
    pub fn handle_relay_unreachable(
        &mut self,
        id: UpstreamId,
        peer: SocketAddr,
        error: OsError,
        now: Instant,
    ) {
        if let Some(gateway) = self.gateway_mut(id) {
            gateway.handle_unreachable(peer, error, now);
        }
        self.has_news = true;
    }

    pub fn handle_local_address(&mut self, id: UpstreamId, relay: SocketAddr, address: IpAddr) {
        if let Some(gateway) = self.gateway_mut(id) {
            gateway.note_local_address(relay, address);
        }
    }

    /// Data from a relay that no channel wants from it.
    pub fn handle_stray(&mut self, input: Input, source: IpAddr, group: IpAddr, now: Instant) {
        if let (Some(relay), Some(gateway)) = (input.relay, self.gateway_mut(input.upstream)) {
            self.has_news |= gateway.handle_stray(relay, source, group, now);
        }
    }

    /// A datagram at a relay's socket.
    pub fn handle_from_gateway(
        &mut self,
        downstream: DownstreamId,
        endpoint: Endpoint,
        datagram: &[u8],
        now: Instant,
    ) {
        let Some(relay) = self.relay_mut(downstream) else { return };
        let reply = relay.handle(endpoint, datagram, now);
        let result = reply.map(|reply| {
            self.transmits.extend(reply.map(|payload| Transmit::ToGateway {
                downstream,
                endpoint,
                payload,
            }))
        });
        self.note(result);
    }

    /// Drops an upstream's tunnels and finds its relays afresh, or repeats its joins.
    /// Returns false if there is none of that name.
    pub fn reconnect(&mut self, name: &str, now: Instant) -> bool {
        let Some(upstream) =
            self.upstreams.iter_mut().find(|upstream| upstream.settings.name == name)
        else {
            return false;
        };
        let id = upstream.id;
        match &mut upstream.side {
            UpstreamSide::Native(native) => native.rejoin(now),
            UpstreamSide::Amt(gateway) => {
                gateway.close(now);
                self.resolver.flush();
                for (_, channel) in self.channels.iter_mut() {
                    channel.path.take_if(|path| path.upstream == id);
                }
            }
        }
        self.reconfirm(id, now);
        self.review_all();
        true
    }

    /// Queues the leaves for everything. There is no time to wait, so their repeats follow at once.
    pub fn shut_down(&mut self, now: Instant) {
        for upstream in &mut self.upstreams {
            upstream.leave_all(now);
            upstream.advance(&mut self.transmits, now);
            upstream.advance(&mut self.transmits, now + TICK);
        }
    }

    /// When [`Proxy::advance`] is next needed. The resolver has a deadline of its own.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        if self.has_news { Some(now) } else { self.deadline }
    }

    /// Whether the next advance reads the meters.
    pub fn tick_is_due(&self, now: Instant) -> bool {
        is_due(self.next_tick, now)
    }

    /// Runs the timers and works out what follows from all that was fed in.
    pub fn advance(&mut self, now: Instant) {
        for downstream in &mut self.downstreams {
            downstream.advance(&mut self.transmits, &mut self.changed, now);
        }
        let ticked = self.next_tick.take_if(|at| *at <= now).is_some();
        if ticked {
            self.watch_channels(now);
            self.downstreams
                .iter_mut()
                .filter_map(Downstream::relay_mut)
                .for_each(|relay| relay.measure(now));
        }
        let mut groups = std::mem::take(&mut self.changed);
        groups.sort_unstable();
        groups.dedup();
        groups.iter().for_each(|&group| self.update_channels(group, now));
        self.settle(&groups, now);

        if ticked || !groups.is_empty() {
            self.announce(if ticked { None } else { Some(&groups) }, now);
            if self.channels.values().any(|channel| channel.refusal.is_none()) {
                self.next_tick.get_or_insert(now + TICK);
            }
        }
        let upstreams = self.upstreams.iter().map(Upstream::deadline);
        let downstreams = self.downstreams.iter().map(Downstream::deadline);
        self.deadline = earliest(upstreams.chain(downstreams).chain([self.next_tick]));
        self.has_news = self.needs_sweep;
    }

    /// Tells it that the resolver was fed.
    pub fn handle_dns_progress(&mut self) {
        if self.resolver.take_changed() {
            (self.needs_sweep, self.has_news) = (true, true);
        }
    }

    pub fn take_transmits(&mut self) -> Vec<Transmit> {
        std::mem::take(&mut self.transmits)
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// The settings in force. With `enabled` off they have no sections.
    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn surroundings(&self) -> &Surroundings {
        &self.surroundings
    }

    pub fn channels(&self) -> impl Iterator<Item = (&ChannelKey, &Channel)> {
        self.channels.iter()
    }

    pub fn channel(&self, key: ChannelKey) -> Option<&Channel> {
        self.channels.get(&key)
    }

    pub fn upstream(&self, id: UpstreamId) -> Option<&Upstream> {
        self.upstreams.iter().find(|upstream| upstream.id == id)
    }

    pub fn downstream(&self, id: DownstreamId) -> Option<&Downstream> {
        self.downstreams.iter().find(|downstream| downstream.id == id)
    }

    /// For news of a relay's gateways, such as ICMP errors.
    pub fn relay_mut(&mut self, id: DownstreamId) -> Option<&mut Relay> {
        self.has_news = true;
        self.downstreams.iter_mut().find(|downstream| downstream.id == id)?.relay_mut()
    }

    fn upstream_mut(&mut self, id: UpstreamId) -> Option<&mut Upstream> {
        self.upstreams.iter_mut().find(|upstream| upstream.id == id)
    }

    fn gateway_mut(&mut self, id: UpstreamId) -> Option<&mut Gateway> {
        self.upstream_mut(id)?.gateway_mut()
    }

    fn note(&mut self, result: Result<(), DropReason>) {
        self.has_news = true;
        if let Err(reason) = result {
            self.drops.count(reason);
        }
    }

    /// Finds paths, installs `groups` and lets the upstreams speak, until nothing more follows.
    fn settle(&mut self, groups: &[IpAddr], now: Instant) {
        for round in 0..MAX_ROUNDS {
            // Paths first: on a channel change, the tunnel then never seems to be unused.
            if std::mem::take(&mut self.needs_sweep) {
                self.sweep(now);
            }
            if round == 0 {
                groups.iter().for_each(|&group| self.install(group, now));
            }
            for upstream in &mut self.upstreams {
                upstream.advance(&mut self.transmits, now);
                self.needs_sweep |= upstream.gateway_mut().is_some_and(Gateway::take_changed);
            }
            if !self.needs_sweep {
                return;
            }
        }
    }

    /// Queues an event for each channel in a new state, in some groups or in all.
    fn announce(&mut self, groups: Option<&[IpAddr]>, now: Instant) {
        let concerned =
            |key: &ChannelKey| groups.is_none_or(|groups| groups.binary_search(&key.group).is_ok());
        let mut cursor = Cursor::default();
        for (&key, channel) in self.channels.iter_mut().filter(|(key, _)| concerned(key)) {
            let state = channel.state(&self.table.reading_at(key, &mut cursor), now);
            if channel.announced.replace(state) != Some(state) {
                self.events.push(Event::Changed(key, state));
            }
        }
    }
}
