//! A downstream of any type, as the proxy sees it.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;

use super::{Attachment, Bridge, Device};
use crate::amt::relay::Relay;
use crate::config::{self, DownstreamKind, Limit};
use crate::forward::table::DownstreamId;
use crate::forward::{Relays, Transmit, Tunnels};
use crate::log_scope::Scope;
use crate::membership::{Router, Subscription};
use crate::names::named;
use crate::reason::Reason;
use crate::time::earliest;
use crate::wire::gmp::{Datagram, Message, Query, Version};
use crate::wire::{DropReason, Family};

/// A limit is logged when it is hit after this long without a hit, and shown in status until then.
const LIMIT_MEMORY: Duration = Duration::from_secs(600);

/// How long hosts keep to an older version after one query in it (RFC 3376 §8.12).
const OLDER_QUERIER_PRESENT: Duration = Duration::from_secs(260);

/// A place where viewers ask for channels.
pub struct Downstream {
    pub id: DownstreamId,
    pub settings: config::Downstream,
    pub side: DownstreamSide,
    pub attachment: Attachment,
    /// Each limit that was hit, and when last.
    limits: Vec<(Limit, Instant)>,
    /// Who last sent an IGMPv1, IGMPv2 or MLDv1 general query, in which protocol, and when.
    older_query: Option<(IpAddr, &'static str, Instant)>,
    /// Per family, whether it forwarded when the proxy last looked.
    forwarded: [bool; 2],
}

named! {
    /// Whether a downstream gets its channels.
    pub enum DownstreamState {
        Up = "up",
        /// Another router is querier, and forwards in our place.
        Standby = "standby",
        Down = "down",
    }
}

/// The protocol state of each type of downstream.
pub enum DownstreamSide {
    /// A LAN or the local device: one router per family.
    Link(Box<[Router; 2]>),
    Relay(Box<Relay>),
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
            DownstreamKind::Lan(_) | DownstreamKind::Local(_) => fresh_link(settings),
        };
        let attachment = Attachment::Down(Reason::Starting);
        Downstream {
            id,
            settings: settings.clone(),
            side,
            attachment,
            limits: Vec::new(),
            older_query: None,
            forwarded: [true; 2],
        }
    }

    /// Whether it can carry on under these settings with the memberships that it has.
    pub(super) fn can_become(&self, settings: &config::Downstream) -> bool {
        std::mem::discriminant(&self.settings.kind) == std::mem::discriminant(&settings.kind)
    }

    pub(super) fn reconfigure(&mut self, settings: &config::Downstream, now: Instant) {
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
        let snooped = self.bridge().map(|bridge| bridge.snoops);
        self.attachment = attachment;
        // A bridge that begins to snoop knows of no viewer, and cuts them all off until they report.
        if (snooped, self.bridge().map(|bridge| bridge.snoops)) == (Some(false), Some(true)) {
            for router in self.routers_mut() {
                router.query_afresh(now);
            }
        }
        if old != self.device().map(|link| link.index) {
            match self.side {
                DownstreamSide::Link(_) => self.side = fresh_link(&self.settings),
                // It is bound to addresses, and never has a device.
                DownstreamSide::Relay(_) => {}
            }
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
            DownstreamSide::Link(_) => None,
            DownstreamSide::Relay(relay) => Some(relay),
        }
    }

    pub fn relay_mut(&mut self) -> Option<&mut Relay> {
        match &mut self.side {
            DownstreamSide::Link(_) => None,
            DownstreamSide::Relay(relay) => Some(relay),
        }
    }

    pub fn router(&self, family: Family) -> Option<&Router> {
        match &self.side {
            DownstreamSide::Link(routers) => Some(&routers[family.index()]),
            DownstreamSide::Relay(_) => None,
        }
    }

    /// Its state and, unless that is `Up`, the reason.
    pub fn state(&self) -> (DownstreamState, Option<Reason>) {
        let standby = Family::BOTH.into_iter().find_map(|family| {
            Some(Reason::OtherQuerier { querier: self.stands_by_for(family)?, family })
        });
        match self.attachment.reason() {
            Some(reason) => (DownstreamState::Down, Some(reason.clone())),
            None if standby.is_some() => (DownstreamState::Standby, standby),
            None => (DownstreamState::Up, None),
        }
    }

    /// The querier that it leaves forwarding to, if it does.
    pub fn stands_by_for(&self, family: Family) -> Option<IpAddr> {
        self.router(family).filter(|router| !router.forwards())?.other_querier()
    }

    /// The limits that have refused something lately.
    pub fn limits_hit(&self, now: Instant) -> impl Iterator<Item = Limit> {
        self.limits.iter().filter(move |(_, at)| now < *at + LIMIT_MEMORY).map(|&(limit, _)| limit)
    }

    pub(super) fn handle(&mut self, packet: &[u8], now: Instant) -> Result<(), DropReason> {
        let datagram = Datagram::parse(packet)?;
        if let Message::Query(Query { version, group: None, .. }) = datagram.message
            && version != Version::V3
        {
            let known = self.older_querier_message(now).is_some();
            self.older_query =
                Some((datagram.source, version.name(Family::of(datagram.source)), now));
            // RFC 3376 §7.3.1, RFC 3810 §8.3.1.
            if let Some(message) = self.older_querier_message(now).filter(|_| !known) {
                log::warn!("{message}");
            }
        }
        let Some(link) = self.device() else { return Ok(()) };
        // Our own bridge's querier is no rival, whichever of our addresses it uses.
        if matches!(datagram.message, Message::Query(_)) && link.own.contains(&datagram.source) {
            return Ok(());
        }
        let family = Family::of(datagram.source).index();
        self.routers_mut().get_mut(family).map_or(Ok(()), |router| router.handle(datagram, now))
    }

    pub(super) fn subscription(&self, group: IpAddr) -> Subscription {
        match &self.side {
            DownstreamSide::Link(routers) => routers[Family::of(group).index()].subscription(group),
            DownstreamSide::Relay(relay) => relay.subscription(group),
        }
    }

    pub(super) fn groups(&self) -> Vec<IpAddr> {
        match &self.side {
            DownstreamSide::Link(routers) => routers.iter().flat_map(Router::groups).collect(),
            DownstreamSide::Relay(relay) => relay.groups().collect(),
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
                    if std::mem::replace(&mut self.forwarded[family], router.forwards())
                        != router.forwards()
                    {
                        changed.extend(router.groups());
                    }
                }
            }
            DownstreamSide::Relay(relay) => {
                relay.handle_timeout(now);
                changed.extend(relay.take_changed());
                hits[0] = relay.take_limit_hit();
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

    pub fn older_querier_message(&self, now: Instant) -> Option<String> {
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
        }
    }

    fn routers_mut(&mut self) -> &mut [Router] {
        match &mut self.side {
            DownstreamSide::Link(routers) => &mut routers[..],
            DownstreamSide::Relay(_) => &mut [],
        }
    }
}

impl Relays for Vec<Downstream> {
    fn tunnels(&mut self, id: DownstreamId) -> Option<&mut impl Tunnels> {
        self.iter_mut().find(|downstream| downstream.id == id)?.relay_mut()
    }
}

fn fresh_link(settings: &config::Downstream) -> DownstreamSide {
    DownstreamSide::Link(Box::new(Family::BOTH.map(|_| Router::new(settings.querier.clone()))))
}
