//! The AMT relay (RFC 7450 §5.3): the handshake, and what each message does.

mod admission;
mod members;
mod peers;
mod recent_leaves;
mod secret;
#[cfg(test)]
mod tests;
mod traffic;
mod tunnels;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use log::debug;
use rand::Rng;
use rand::rngs::StdRng;

use self::peers::Peers;
use self::recent_leaves::RecentLeaves;
use self::secret::Secret;
pub(super) use self::traffic::Traffic;
pub(crate) use self::tunnels::Tunnel;
use self::tunnels::Tunnels;
use super::site::Site;
use crate::config::{self, Limit, Querier};
use crate::forward::{self, Endpoint};
use crate::membership::{SourceSet, Subscription};
use crate::time::{Instant, RateLimit, earliest, is_due};
use crate::wire::amt::{self, Credential, Flags, Message};
use crate::wire::gmp::{self, Datagram, Query, Record, Version};
use crate::wire::{ChannelKey, DropReason, Family, Prefix, addr};

/// §5.3.3.3 allows any source in a Query; Linux hosts take MLD only from a link-local one.
const QUERY_SOURCE: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1))];
/// VLC reads the QQIC as plain seconds, which it is only up to here.
const LONGEST_QUERY_INTERVAL: Duration = Duration::from_secs(127);
/// Destination Unreachable messages further apart than this do not count as being in a row.
const UNREACHABLE_GAP: Duration = Duration::from_secs(10);

/// An AMT relay without I/O: it answers gateways, and keeps what each of their tunnels has joined.
#[derive(Debug)]
pub struct Relay {
    settings: config::Relay,
    querier: Querier,
    /// With `site` on, the only channels served.
    sites: Vec<Site>,
    /// The inner families that some upstream can supply.
    serves: [bool; 2],
    /// Whether it ignores Requests, so that its gateways give up on it and discover another.
    withdrawn: bool,
    secret: Secret,
    tunnels: Tunnels,
    traffic: Traffic,
    recent_leaves: RecentLeaves,
    limit_hit: Option<Limit>,
    /// Anyone can make the relay refuse something, so only a few refusals are logged.
    refusal_log_rate: RateLimit,
}

impl Relay {
    pub fn new(
        settings: &config::Relay,
        querier: &Querier,
        mut rng: StdRng,
        now: Instant,
    ) -> Relay {
        Relay {
            settings: settings.clone(),
            querier: querier.clone(),
            sites: Vec::new(),
            serves: [true; 2],
            withdrawn: false,
            tunnels: Tunnels::new(Peers::new(rng.random())),
            secret: Secret::new(rng, now),
            traffic: Traffic::default(),
            recent_leaves: RecentLeaves::default(),
            limit_hit: None,
            refusal_log_rate: RateLimit::default(),
        }
    }

    /// The secret stays, and so does every tunnel that the new settings would let connect.
    pub fn reconfigure(
        &mut self,
        settings: &config::Relay,
        querier: &Querier,
        site_prefixes: &[Prefix],
        serves: [bool; 2],
    ) {
        let old = std::mem::replace(&mut self.settings, settings.clone());
        if (old.mtu_discovery, old.min_mtu) != (settings.mtu_discovery, settings.min_mtu) {
            self.tunnels.peers.forget_mtus();
        }
        self.querier = querier.clone();
        self.serves = serves;
        let own = settings.listen.iter().filter(|_| settings.site);
        self.sites = own.filter_map(|&address| Site::new(site_prefixes, address)).collect();
        self.tunnels.close_where("the reloaded settings rule it out", &|gateway, tunnel| {
            old.port != settings.port
                || !settings.listen.contains(&tunnel.local)
                || !admission::allows(settings, gateway)
        });
    }

    /// Acts on a datagram that came to `endpoint.local`, and returns the reply to send from there.
    pub fn handle(
        &mut self,
        endpoint: Endpoint,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Option<Vec<u8>>, DropReason> {
        let gateway = endpoint.gateway;
        let message = Message::parse(datagram)?;
        if gateway.port() == 0 || gateway.ip().is_multicast() || gateway.ip().is_unspecified() {
            return Err(DropReason::BadSource);
        }
        if !admission::allows(&self.settings, gateway) {
            self.log_refusal(gateway, "allow", now);
            return Err(DropReason::NotAllowed);
        }
        self.secret.rotate(self.settings.secret_lifetime, 2 * self.query_interval(), now);
        match message {
            Message::Discovery { flags, nonce } => {
                self.advertise(endpoint, flags, nonce, now).map(Some)
            }
            // An anycast address may lead to another machine at any moment, so it carries no tunnel.
            _ if !self.settings.listen.contains(&endpoint.local) => Err(DropReason::Unexpected),
            Message::Request { .. } if self.withdrawn => Err(DropReason::Unexpected),
            Message::Request { family, nonce } => self.query(gateway, family, nonce, now).map(Some),
            Message::Update { credential, packet } => {
                self.update(endpoint, credential, packet, now).map(|()| None)
            }
            Message::Teardown { credential, gateway: named } if self.settings.teardown => {
                let gateway = named.unwrap_or(gateway);
                self.authenticate(gateway, credential)?;
                self.tunnels.close(gateway, "it sent a Teardown");
                Ok(None)
            }
            _ => Err(DropReason::Unexpected),
        }
    }

    /// An anycast relay that has no upstream stops answering Requests. Its gateways would stay for as
    /// long as it answered, and now discover another relay.
    pub fn set_has_upstream(&mut self, has_upstream: bool) {
        let withdrawn = !has_upstream && self.settings.anycast_device.is_some();
        if withdrawn && !self.withdrawn {
            debug!(
                "ignoring Requests, as no upstream works and gateways should find another relay"
            );
        } else if self.withdrawn && !withdrawn {
            debug!("answering Requests again");
        }
        self.withdrawn = withdrawn;
    }

    /// §5.3.3.6.4: a Destination Unreachable came back for a gateway.
    pub fn handle_unreachable(&mut self, gateway: SocketAddr, now: Instant) {
        let Some(tunnel) = self.tunnels.get_mut(gateway) else { return };
        let run = tunnel
            .unreachable
            .filter(|&(_, last)| now < last + UNREACHABLE_GAP)
            .map_or(0, |(run, _)| run);
        tunnel.unreachable = Some((run.saturating_add(1), now));
        if (1..=run).contains(&self.settings.max_unreachable) {
            self.tunnels.close(gateway, "ICMP keeps saying that it is unreachable");
        }
    }

    /// §5.3.3.6.1: the path to a gateway has a smaller MTU. With `first_hop` our own kernel says so,
    /// and otherwise an ICMP message does.
    pub fn handle_path_mtu(&mut self, gateway: IpAddr, mtu: u16, first_hop: bool, now: Instant) {
        if !first_hop && !self.settings.mtu_discovery {
            return;
        }
        let (taken, reporter) =
            if first_hop { (mtu, "our kernel") } else { (mtu.max(self.settings.min_mtu), "ICMP") };
        if self.tunnels.peers.learn_mtu(gateway, taken, now) {
            debug!("the path MTU to {gateway} is now {taken}, as {reporter} reports {mtu}");
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.tunnels.handle_timeout(now);
        if is_due(self.traffic.stale_at(), now) {
            self.measure(now);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.tunnels.deadline(), self.traffic.stale_at()])
    }

    /// Groups whose subscription changed since the last call.
    pub fn take_changed(&mut self) -> Vec<IpAddr> {
        self.tunnels.take_changed()
    }

    /// The limit that refused something since the last call.
    pub fn take_limit_hit(&mut self) -> Option<Limit> {
        self.limit_hit.take()
    }

    pub fn groups(&self) -> impl Iterator<Item = IpAddr> + '_ {
        self.tunnels.members.keys().copied()
    }

    pub fn subscription(&self, group: IpAddr) -> Subscription {
        self.tunnels.members.get(&group).map(|members| members.subscription()).unwrap_or_default()
    }

    /// Sends only these sources to the tunnels that joined a group any-source (RFC 4604 §2.2).
    pub fn limit_any_source(&mut self, group: IpAddr, sources: Option<SourceSet>) {
        if let Some(members) = self.tunnels.members.get_mut(&group) {
            members.any_limited_to = sources;
        }
    }

    /// Takes the bit rate since the last call.
    pub fn measure(&mut self, now: Instant) {
        self.traffic.measure(self.tunnels.channels(), now);
        self.recent_leaves.expire(now);
    }

    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    pub fn settings(&self) -> &config::Relay {
        &self.settings
    }

    pub fn sites(&self) -> &[Site] {
        &self.sites
    }

    pub fn tunnel_count(&self) -> usize {
        self.tunnels.count()
    }

    /// In no particular order.
    pub fn tunnels(&self) -> impl Iterator<Item = (&SocketAddr, &Tunnel)> {
        self.tunnels.iter()
    }

    fn inner_mtu(&self, learnt: Option<u16>, outer: Family) -> usize {
        let path = learnt.map_or(self.settings.mtu, |learnt| learnt.min(self.settings.mtu));
        usize::from(path).saturating_sub(amt::overhead(outer))
    }

    fn query_interval(&self) -> Duration {
        self.querier.query_interval.min(LONGEST_QUERY_INTERVAL)
    }

    /// §5.3.3.2.
    fn advertise(
        &mut self,
        endpoint: Endpoint,
        flags: Flags,
        nonce: u32,
        now: Instant,
    ) -> Result<Vec<u8>, DropReason> {
        self.check_reply_rate(endpoint.gateway, now)?;
        let outer = Family::of(endpoint.local);
        let relay = self.settings.listen.iter().find(|&&address| Family::of(address) == outer);
        let relay = *relay.ok_or(DropReason::Unexpected)?;
        let echo = flags.crosses(outer) && self.serves[outer.other().index()];
        let flags = if echo { Flags::crossing(outer) } else { Flags::default() };
        Ok(Message::Advertisement { flags, nonce, relay }.to_bytes())
    }

    /// §5.3.3.3. A gateway with a tunnel never sees L: the Linux one would drop the Query and expire.
    fn query(
        &mut self,
        gateway: SocketAddr,
        family: Family,
        nonce: u32,
        now: Instant,
    ) -> Result<Vec<u8>, DropReason> {
        self.check_reply_rate(gateway, now)?;
        let refusal = self.refusal(gateway);
        if let Some(limit) = refusal {
            self.note_limit_hit(gateway, limit, now);
        }
        // A Max Resp Code of 1 in either family.
        let at_once = Duration::from_millis(1);
        let query = Query::general(at_once, self.querier.robustness, self.query_interval());
        let message = Message::Query {
            credential: self.secret.issue(gateway, nonce),
            full: refusal.is_some(),
            packet: &gmp::Message::Query(query).to_packet(QUERY_SOURCE[family.index()]),
            gateway: self.settings.teardown.then_some(gateway),
        };
        Ok(message.to_bytes())
    }

    fn authenticate(&self, gateway: SocketAddr, credential: Credential) -> Result<(), DropReason> {
        let known = self
            .tunnels
            .get(gateway)
            .is_some_and(|t| secret::same_credential(t.credential, credential));
        if known || self.secret.verify(gateway, credential) {
            Ok(())
        } else {
            Err(DropReason::BadMac)
        }
    }

    /// §5.3.3.4. Records within the limits apply even if others are refused.
    fn update(
        &mut self,
        endpoint: Endpoint,
        credential: Credential,
        packet: &[u8],
        now: Instant,
    ) -> Result<(), DropReason> {
        self.authenticate(endpoint.gateway, credential)?;
        let report = Datagram::parse(packet)?.message.into_records();
        let (_, records) =
            report.filter(|&(version, _)| version != Version::V1).ok_or(DropReason::Unexpected)?;
        if self.tunnels.get(endpoint.gateway).is_some_and(|tunnel| tunnel.local != endpoint.local) {
            self.tunnels.close(endpoint.gateway, "it now sends to another of our addresses");
        }
        let until = now
            + self.query_interval() * self.querier.robustness.into()
            + self.querier.query_response_interval;
        // Decided once: a channel change may empty the tunnel between two records.
        let refusal = self.refusal(endpoint.gateway);
        let mut result = Ok(());
        // Leaves go first, so that a channel change at a limit finds room.
        let (joins, leaves): (Vec<_>, Vec<_>) = records.into_iter().partition(Record::joins);
        let records = leaves.into_iter().chain(joins);
        for mut record in records.filter(|record| addr::is_routable_group(record.group)) {
            record.sources.retain(|&source| addr::is_routable_source(source));
            result = self.keep_own_site(&mut record).and(result);
            if let Some(limit) = self.fit(endpoint.gateway, &mut record, refusal, now) {
                self.note_limit_hit(endpoint.gateway, limit, now);
                result = Err(DropReason::OverLimit);
            }
            let known = self
                .tunnels
                .get(endpoint.gateway)
                .is_some_and(|tunnel| tunnel.group(record.group).is_some());
            if known || record.joins() {
                let (before, was_over) = (self.tunnels.channels(), self.is_over_bandwidth());
                self.tunnels.apply(endpoint, credential, record, until, now);
                let after = self.tunnels.channels();
                if after < before && was_over {
                    self.recent_leaves.add(endpoint.gateway, before - after, now);
                } else {
                    self.recent_leaves.use_up(endpoint.gateway, after.saturating_sub(before));
                }
            }
        }
        result
    }
}

impl forward::Tunnels for Relay {
    fn listens_on(&self, address: IpAddr) -> bool {
        self.settings.listen.contains(&address)
    }

    fn receivers(&self, key: ChannelKey) -> impl Iterator<Item = &Endpoint> {
        self.tunnels
            .members
            .get(&key.group)
            .into_iter()
            .flat_map(move |members| members.receivers(key.source))
    }

    fn usual_mtu(&self) -> usize {
        self.inner_mtu(None, Family::V6)
    }

    fn common_mtu(&self, now: Instant) -> usize {
        self.inner_mtu(self.tunnels.peers.smallest_mtu(now), Family::V6)
    }

    fn tunnel_mtu(&self, gateway: IpAddr, now: Instant) -> usize {
        self.inner_mtu(self.tunnels.peers.mtu(gateway, now), Family::of(gateway))
    }

    fn count_sent(&mut self, packets: u64, bytes: u64) {
        self.traffic.packets += packets;
        self.traffic.bytes += bytes;
    }
}
