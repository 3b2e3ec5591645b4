//! A downstream of any type, as the proxy sees it.

use std::net::IpAddr;
use std::time::Duration;

use rand::rngs::StdRng;

use super::clients::Clients;
use super::rivals::{Rivals, Standby};
use super::{Attachment, Bridge, Device};
use crate::amt::relay::Relay;
use crate::config::{self, DownstreamKind, Limit};
use crate::forward::table::DownstreamId;
use crate::forward::{Relays, Transmit, Tunnels};
use crate::log_scope::Scope;
use crate::membership::{OLDER_QUERIER_PRESENT, Reporter, Router, Subscription};
use crate::names::named;
use crate::reason::Reason;
use crate::time::{Instant, earliest};
use crate::wire::addr::{self, Mac};
use crate::wire::gmp::{Datagram, Message, Query, Version};
use crate::wire::{DropReason, Family};

/// A limit is logged when it is hit after this long without a hit, and shown in status until then.
const LIMIT_MEMORY: Duration = Duration::from_secs(600);

/// A place where viewers ask for channels.
pub struct Downstream {
    pub id: DownstreamId,
    pub settings: config::Downstream,
    pub side: DownstreamSide,
    pub attachment: Attachment,
    /// Each limit that was hit, and when last.
    limits: Vec<(Limit, Instant)>,
    /// Who last sent an IGMPv1, IGMPv2 or MLDv1 query, in which protocol, and when.
    older_query: Option<(IpAddr, &'static str, Instant)>,
    /// When the hosts get over the last such query, that of our own bridge included. Unlike the
    /// routers, which also presume one when the link comes up, this counts only those that we know of.
    older_until: Option<Instant>,
    pub(super) rivals: Rivals,
}

named! {
    /// Whether a downstream gets its channels.
    pub enum DownstreamState {
        Up = "up",
        /// Another router forwards in our place, or is expected to.
        Standby = "standby",
        Down = "down",
    }
}

/// The protocol state of each type of downstream.
pub enum DownstreamSide {
    /// A LAN or the local device: one router per family.
    Link(Box<[Router; 2]>),
    Relay(Box<Relay>),
    Http(Clients),
}

impl Downstream {
    pub(super) fn new(
        id: DownstreamId,
        settings: &config::Downstream,
        rng: StdRng,
        now: Instant,
    ) -> Downstream {
        let side = match &settings.kind {
            DownstreamKind::Relay(relay) => {
                DownstreamSide::Relay(Box::new(Relay::new(relay, &settings.querier, rng, now)))
            }
            DownstreamKind::Http(_) => DownstreamSide::Http(Clients::default()),
            DownstreamKind::Lan(_) | DownstreamKind::Local(_) => {
                let router = |_| Router::new(settings.querier.clone());
                DownstreamSide::Link(Box::new(Family::BOTH.map(router)))
            }
        };
        let attachment = Attachment::Down(Reason::Starting);
        Downstream {
            id,
            settings: settings.clone(),
            side,
            attachment,
            limits: Vec::new(),
            older_query: None,
            older_until: None,
            rivals: Rivals::default(),
        }
    }

    /// Whether it can carry on under these settings with the memberships that it has.
    pub(super) fn can_become(&self, settings: &config::Downstream) -> bool {
        std::mem::discriminant(&self.settings.kind) == std::mem::discriminant(&settings.kind)
    }

    pub(super) fn reconfigure(&mut self, settings: &config::Downstream, now: Instant) {
        // The user may have just raised one.
        self.limits.retain(|_| self.settings == *settings);
        self.settings = settings.clone();
        let _scope = self.log_scope();
        for router in self.routers_mut() {
            router.reconfigure(&settings.querier, now);
        }
    }

    /// Memberships last as long as the device stays the same and up.
    pub(super) fn attach(&mut self, attachment: Attachment, now: Instant) {
        let _scope = self.log_scope();
        let old = self.device().map(|link| link.index);
        let before = std::mem::replace(&mut self.attachment, attachment);
        let (before, bridge) =
            (before.device().and_then(|link| link.bridge.as_ref()), self.bridge());
        // A bridge that begins to snoop knows of no viewer, and cuts them all off until they report.
        // A host behind a port that comes up may have reported before anyone could hear it.
        let needs_query = before.zip(bridge).is_some_and(|(old, new)| {
            (new.snoops && !old.snoops) || new.ports.iter().any(|port| !old.ports.contains(port))
        });
        let is_older = |bridge: Option<&Bridge>| bridge.is_some_and(|each| each.has_older_querier);
        let turns_older = is_older(bridge) && !is_older(before);
        let is_new_link = old != self.device().map(|link| link.index);
        if needs_query {
            log::debug!("querying afresh, as its bridge has changed");
        }
        for router in self.routers_mut() {
            if is_new_link {
                router.reset(now);
            } else if needs_query {
                router.query_afresh(now);
            }
            if turns_older {
                router.note_older_query(now);
            }
        }
        if turns_older {
            // Its first query may have come before this news.
            (self.older_query, self.older_until) = (None, Some(now + OLDER_QUERIER_PRESENT));
            log::warn!("{}", self.older_querier_message(now).unwrap_or_default());
        }
        if let Some(clients) = self.clients_mut().filter(|_| is_new_link) {
            clients.list.clear();
        }
        let sources = self.device().map(|link| link.sources);
        for (router, family) in self.routers_mut().iter_mut().zip(Family::BOTH) {
            // IGMP queries may come from 0.0.0.0; hosts take MLD queries only from a link-local address.
            let fallback = (family == Family::V4).then(|| family.unspecified());
            router
                .set_address(sources.and_then(|sources| sources[family.index()].or(fallback)), now);
        }
    }

    pub(super) fn log_scope(&self) -> Scope {
        Scope::enter("downstream", &self.settings.name)
    }

    pub fn device(&self) -> Option<&Device> {
        self.attachment.device()
    }

    pub fn bridge(&self) -> Option<&Bridge> {
        self.device()?.bridge.as_ref()
    }

    pub fn relay(&self) -> Option<&Relay> {
        match &self.side {
            DownstreamSide::Link(_) | DownstreamSide::Http(_) => None,
            DownstreamSide::Relay(relay) => Some(relay),
        }
    }

    pub fn relay_mut(&mut self) -> Option<&mut Relay> {
        match &mut self.side {
            DownstreamSide::Link(_) | DownstreamSide::Http(_) => None,
            DownstreamSide::Relay(relay) => Some(relay),
        }
    }

    pub fn clients(&self) -> Option<&Clients> {
        match &self.side {
            DownstreamSide::Link(_) | DownstreamSide::Relay(_) => None,
            DownstreamSide::Http(clients) => Some(clients),
        }
    }

    pub(super) fn clients_mut(&mut self) -> Option<&mut Clients> {
        match &mut self.side {
            DownstreamSide::Link(_) | DownstreamSide::Relay(_) => None,
            DownstreamSide::Http(clients) => Some(clients),
        }
    }

    /// The device that it puts packets on.
    pub fn link(&self) -> Option<&Device> {
        match self.side {
            DownstreamSide::Link(_) => self.device(),
            DownstreamSide::Relay(_) | DownstreamSide::Http(_) => None,
        }
    }

    pub fn router(&self, family: Family) -> Option<&Router> {
        match &self.side {
            DownstreamSide::Link(routers) => Some(&routers[family.index()]),
            DownstreamSide::Relay(_) | DownstreamSide::Http(_) => None,
        }
    }

    /// Its device, if it is a LAN that is up.
    pub fn lan(&self) -> Option<&Device> {
        match self.settings.kind {
            DownstreamKind::Lan(_) => self.device(),
            DownstreamKind::Local(_) | DownstreamKind::Relay(_) | DownstreamKind::Http(_) => None,
        }
    }

    /// Whether it leaves a channel to another router that delivers it.
    pub(super) fn gives_way(&self) -> bool {
        self.lan().is_some() && !self.settings.querier.forward_non_querier
    }

    pub(super) fn has_other_querier(&self) -> bool {
        Family::BOTH.into_iter().any(|family| self.other_querier(family).is_some())
    }

    pub fn other_querier(&self, family: Family) -> Option<IpAddr> {
        self.router(family)?.other_querier()
    }

    /// Whether the link has shown a viewer that it had kept from us.
    pub fn hides_viewers(&self) -> bool {
        self.router(Family::V4).is_some_and(|router| router.hides_viewers)
    }

    /// Whether another router delivers channels of a family, or is expected to.
    pub(super) fn standby(&self, family: Family) -> Option<Reason> {
        let standby = match self.rivals.delivers(family) {
            true => Some(Standby::Delivered),
            false => self.rivals.expected_forwarder(family).map(|_| Standby::FirstTurn),
        };
        standby.filter(|_| self.gives_way()).map(|standby| self.standby_reason(family, standby))
    }

    pub(super) fn standby_reason(&self, family: Family, standby: Standby) -> Reason {
        match (standby, self.other_querier(family)) {
            (Standby::FirstTurn, Some(querier)) => Reason::OtherQuerier { querier, family },
            _ => Reason::OtherForwarder { downstream: self.settings.name.clone(), family },
        }
    }

    /// The limits that have refused something lately.
    pub fn limits_hit(&self, now: Instant) -> impl Iterator<Item = Limit> {
        self.limits.iter().filter(move |(_, at)| now < *at + LIMIT_MEMORY).map(|&(limit, _)| limit)
    }

    pub(super) fn handle(
        &mut self,
        packet: &[u8],
        mac: Option<Mac>,
        now: Instant,
    ) -> Result<(), DropReason> {
        let datagram = Datagram::parse(packet)?;
        let Some(link) = self.device() else { return Ok(()) };
        let (host, is_own) = (datagram.source, link.own.contains(&datagram.source));
        let has_subnet = link.subnets.iter().any(|subnet| subnet.family() == Family::V4);
        let is_on_link = host.is_ipv6() || !has_subnet || addr::any_contains(&link.subnets, host);
        if let Message::Query(Query { version, .. }) = datagram.message {
            if version != Version::V3 {
                self.note_older_query(datagram.source, is_own, version, now);
            }
            // Our own bridge's querier is no rival, whichever of our addresses it uses.
            if is_own {
                return Ok(());
            }
        }
        let Some(router) = self.routers_mut().get_mut(Family::of(host).index()) else {
            return Ok(());
        };
        let is_query = matches!(datagram.message, Message::Query(_));
        if let Some(mac) = mac.filter(|_| !is_query) {
            router.locate(Reporter { host, mac, is_on_link }, now);
        }
        router.handle(datagram, now)
    }

    pub(super) fn subscription(&self, group: IpAddr) -> Subscription {
        match &self.side {
            DownstreamSide::Link(routers) => routers[Family::of(group).index()].subscription(group),
            DownstreamSide::Relay(relay) => relay.subscription(group),
            DownstreamSide::Http(clients) => clients.subscription(group),
        }
    }

    pub(super) fn groups(&self) -> Vec<IpAddr> {
        match &self.side {
            DownstreamSide::Link(routers) => routers.iter().flat_map(Router::groups).collect(),
            DownstreamSide::Relay(relay) => relay.groups().collect(),
            DownstreamSide::Http(clients) => clients.groups(),
        }
    }

    /// Runs its timers, queues what it has to send, and adds the groups whose subscription has changed.
    pub(super) fn advance(
        &mut self,
        out: &mut Vec<Transmit>,
        changed: &mut Vec<IpAddr>,
        now: Instant,
    ) {
        let (downstream, _scope) = (self.id, self.log_scope());
        let mut hits = [None; 2];
        let known = changed.len();
        match &mut self.side {
            DownstreamSide::Link(routers) => {
                // It is the link's switches that hide them, in whichever family.
                let [v4, v6] = &mut **routers;
                if v4.hides_viewers != v6.hides_viewers {
                    log::info!(
                        "downstream {}: a switch hides viewers, so queries decide each leave from now on",
                        self.settings.name
                    );
                }
                v4.learn_from(v6, now);
                v6.learn_from(v4, now);
                for (family, router) in routers.iter_mut().enumerate() {
                    router.handle_timeout(now);
                    out.extend(
                        router
                            .take_packets()
                            .into_iter()
                            .map(|packet| Transmit::Downstream { downstream, packet }),
                    );
                    changed.extend(router.take_changed());
                    hits[family] = router.take_limit_hit();
                    self.rivals.set_querier(Family::BOTH[family], router.other_querier());
                }
            }
            DownstreamSide::Relay(relay) => {
                relay.handle_timeout(now);
                changed.extend(relay.take_changed());
                hits[0] = relay.take_limit_hit();
            }
            DownstreamSide::Http(clients) => {
                hits[0] = std::mem::take(&mut clients.has_hit_limit).then_some(Limit::Clients);
            }
        }
        for &group in &changed[known..] {
            log::debug!("{group}: it wants {}", self.subscription(group));
        }
        for limit in hits.into_iter().flatten() {
            if !self.limits_hit(now).any(|known| known == limit) {
                log::warn!("{}", self.limit_message(limit));
            }
            self.limits.retain(|&(known, _)| known != limit);
            self.limits.push((limit, now));
        }
    }

    /// Whether a query may be the reason why a group is reported in an older version.
    pub(super) fn has_forced_older_report(&self, group: IpAddr, now: Instant) -> bool {
        let router = self.router(Family::of(group));
        self.older_until > Some(now) && router.is_some_and(|each| each.has_older_host(group, now))
    }

    pub fn older_querier_message(&self, now: Instant) -> Option<String> {
        if let Some(Bridge { name, .. }) = self.bridge().filter(|bridge| bridge.has_older_querier) {
            return Some(format!(
                "Bridge {name} sends IGMPv2 or MLDv1 queries of its own, each of which stops devices from naming sources for some minutes; set multicast_querier to 0 on it (mcast_querier, outside OpenWrt)."
            ));
        }
        let (querier, protocol, _) =
            self.older_query.filter(|&(.., at)| now < at + OLDER_QUERIER_PRESENT)?;
        Some(format!(
            "A switch or router ({querier}) has sent {protocol} queries on '{}', which stops devices from naming sources for some minutes; if it goes on, turn its querier off or set it to IGMPv3 and MLDv2.",
            self.settings.name
        ))
    }

    pub fn limit_message(&self, limit: Limit) -> String {
        let name = &self.settings.name;
        format!(
            "Downstream '{name}' has reached its limit {limit} and refuses the excess; raise the option if this use is wanted."
        )
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.side {
            DownstreamSide::Link(routers) => earliest(routers.iter().map(Router::deadline)),
            DownstreamSide::Relay(relay) => relay.deadline(),
            DownstreamSide::Http(_) => None,
        }
    }

    fn note_older_query(&mut self, from: IpAddr, is_own: bool, version: Version, now: Instant) {
        let family = Family::of(from);
        if let Some(router) = self.routers_mut().get_mut(family.index()) {
            router.note_older_query(now);
        }
        self.older_until = Some(now + OLDER_QUERIER_PRESENT);
        let is_known = self.older_querier_message(now).is_some();
        let has_older_bridge = self.bridge().is_some_and(|bridge| bridge.has_older_querier);
        if !(has_older_bridge && (is_own || from.is_unspecified())) {
            self.older_query = Some((from, version.name(family), now));
        }
        // RFC 3376 §7.3.1, RFC 3810 §8.3.1.
        if let Some(message) = self.older_querier_message(now).filter(|_| !is_known) {
            log::warn!("{message}");
        }
    }

    fn routers_mut(&mut self) -> &mut [Router] {
        match &mut self.side {
            DownstreamSide::Link(routers) => &mut routers[..],
            DownstreamSide::Relay(_) | DownstreamSide::Http(_) => &mut [],
        }
    }
}

impl Relays for Vec<Downstream> {
    fn tunnels(&mut self, id: DownstreamId) -> Option<&mut impl Tunnels> {
        self.iter_mut().find(|downstream| downstream.id == id)?.relay_mut()
    }
}
