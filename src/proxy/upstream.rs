//! An upstream of either type, as the proxy sees it.

use std::net::SocketAddr;

use rand::rngs::StdRng;

use super::native::{HostStack, Native};
use super::offers::Join;
use super::policy::{self, AnySourceSsm};
use super::{Attachment, Device};
use crate::amt::gateway::Gateway;
use crate::config::{self, UpstreamKind};
use crate::forward::Transmit;
use crate::forward::table::UpstreamId;
use crate::forward::translator::Mapping;
use crate::log_scope::Scope;
use crate::names::named;
use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::{Family, addr};

/// A place that channels can be fetched from.
pub struct Upstream {
    pub id: UpstreamId,
    pub settings: config::Upstream,
    pub side: UpstreamSide,
    pub attachment: Attachment,
    /// What keeps the channels that ask it from getting a relay.
    pub(super) failure: Option<Reason>,
    /// Changes whenever it may have other paths to offer.
    pub(super) revision: u32,
}

/// The protocol state of each type of upstream.
pub enum UpstreamSide {
    Amt(Box<Gateway>),
    Native(Box<Native>),
}

named! {
    /// How an upstream, or one of its tunnels, is doing.
    pub enum UpstreamState {
        /// No channel is asked of it.
        Idle = "idle",
        Discovering = "discovering",
        Requesting = "requesting",
        Established = "established",
        Down = "down",
    }
}

/// What status and events say of an upstream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub state: UpstreamState,
    pub relay: Option<SocketAddr>,
    pub reason: Option<Reason>,
}

impl Upstream {
    pub(super) fn new(
        id: UpstreamId,
        settings: &config::Upstream,
        stack: HostStack,
        rng: StdRng,
    ) -> Upstream {
        let side = match &settings.kind {
            UpstreamKind::Amt(amt) => {
                UpstreamSide::Amt(Box::new(Gateway::new(amt.clone(), settings.keepalive, rng)))
            }
            UpstreamKind::Native(translation) => {
                let mut native = Native::new(stack, rng);
                native.mapping = translation.clone().map(|settings| Mapping { settings });
                UpstreamSide::Native(Box::new(native))
            }
        };
        let attachment = Attachment::Down(Reason::Starting);
        Upstream { id, settings: settings.clone(), side, attachment, failure: None, revision: 0 }
    }

    /// Whether it can carry on under these settings with the memberships that it has.
    pub(super) fn can_become(&self, settings: &config::Upstream) -> bool {
        match (&self.settings.kind, &settings.kind) {
            (UpstreamKind::Amt(_), UpstreamKind::Amt(_)) => true,
            (UpstreamKind::Native(old), UpstreamKind::Native(new)) => {
                old == new && self.settings.interface == settings.interface
            }
            (UpstreamKind::Amt(_) | UpstreamKind::Native(_), _) => false,
        }
    }

    pub(super) fn reconfigure(&mut self, settings: &config::Upstream, now: Instant) {
        self.settings = settings.clone();
        let _scope = self.log_scope();
        if let (UpstreamKind::Amt(amt), Some(gateway)) = (&settings.kind, self.gateway_mut())
            && gateway.reconfigure(amt, settings.keepalive, now)
        {
            self.revise();
        }
        if let Some(native) = self.native_mut() {
            for (member, version) in native.members.iter_mut().zip(settings.versions) {
                member.configure(version, now);
            }
        }
    }

    /// Follows the kernel's IGMP and MLD and the versions on its link. Joins of the families in
    /// `may_join` are about to be worked out. Returns whether it now takes other joins than before.
    pub(super) fn follow_link(&mut self, may_join: [bool; 2], now: Instant) -> bool {
        let (UpstreamSide::Native(native), Some(link)) = (&mut self.side, self.attachment.device())
        else {
            return false;
        };
        let (translates, mut has_changed) = (native.mapping.is_some(), false);
        for (member, family) in native.members.iter_mut().zip(Family::BOTH) {
            let before = member.takes_any_source_ssm();
            let other = translates && may_join[family.other().index()];
            member.read_stack(link, may_join[family.index()] || other, now);
            if let Some((version, cause)) = member.follow_version(now) {
                let (name, version) = (&self.settings.name, version.name(family));
                log::info!("upstream {name}: speaks {version}, as {cause}");
            }
            has_changed |= member.takes_any_source_ssm() != before;
        }
        has_changed
    }

    pub(super) fn revise(&mut self) {
        self.revision = self.revision.wrapping_add(1);
    }

    pub(super) fn log_scope(&self) -> Scope {
        Scope::enter("upstream", &self.settings.name)
    }

    pub fn device(&self) -> Option<&Device> {
        self.attachment.device()
    }

    pub fn gateway(&self) -> Option<&Gateway> {
        match &self.side {
            UpstreamSide::Amt(gateway) => Some(gateway),
            UpstreamSide::Native(_) => None,
        }
    }

    pub fn gateway_mut(&mut self) -> Option<&mut Gateway> {
        match &mut self.side {
            UpstreamSide::Amt(gateway) => Some(gateway),
            UpstreamSide::Native(_) => None,
        }
    }

    pub fn native(&self) -> Option<&Native> {
        match &self.side {
            UpstreamSide::Amt(_) => None,
            UpstreamSide::Native(native) => Some(native),
        }
    }

    pub(super) fn native_mut(&mut self) -> Option<&mut Native> {
        match &mut self.side {
            UpstreamSide::Amt(_) => None,
            UpstreamSide::Native(native) => Some(native),
        }
    }

    /// Its addresses in the other family, if it translates.
    pub fn mapping(&self) -> Option<&Mapping> {
        self.native()?.mapping.as_ref()
    }

    /// The mapping, if channels of this family need it.
    pub fn mapping_for(&self, family: Family) -> Option<&Mapping> {
        self.mapping().filter(|mapping| mapping.settings.family != family)
    }

    /// Whether it takes a join.
    pub(super) fn takes(&self, join: Join<'_>) -> Result<(), Reason> {
        let config::Upstream { name, policy, .. } = &self.settings;
        let mapping = self.mapping_for(join.key.family());
        let any_source_ssm = match self.native().filter(|_| mapping.is_none()) {
            None => AnySourceSsm::Never,
            Some(native) if native.member(join.key.family()).takes_any_source_ssm() => {
                AnySourceSsm::Always
            }
            Some(_) => AnySourceSsm::IfNamed,
        };
        policy::check_range(policy, name, join, any_source_ssm)?;
        policy::check_filters(policy, name, join.key)?;
        if let Some(mapping) = mapping {
            let key = mapping.upstream_key(join.key)?;
            // An IPv6 host can spell any IPv4 group. The other way, the operator's prefix sets the scope.
            if key.family() == Family::V4 || policy.excludes(key.group) {
                let is_named =
                    join.is_named || addr::any_contains(&policy.extra_groups, join.key.group);
                let is_named = is_named && !addr::is_discovery_group(key.group);
                let on_link = Join { key, is_named, ..join };
                policy::check_range(policy, name, on_link, any_source_ssm)?;
            }
        }
        let has_no_relay = join.relays.is_empty() && self.gateway().is_some_and(Gateway::lacks_6rd);
        if has_no_relay { Err(Reason::NoSixRd) } else { Ok(()) }
    }

    /// Whether it can supply any channel of a family, which is what a relay's M and I flags promise.
    pub(super) fn serves(&self, family: Family) -> bool {
        let config::JoinPolicy { groups, extra_groups, .. } = &self.settings.policy;
        let mut listed = groups.iter().chain(extra_groups);
        let on_link = if self.mapping_for(family).is_some() { family.other() } else { family };
        let no_ipv6 =
            self.device().is_some_and(|link| !link.own.iter().any(|address| address.is_ipv6()));
        let can_join = match self.side {
            UpstreamSide::Amt(_) => true,
            UpstreamSide::Native(_) => !(on_link == Family::V6 && no_ipv6),
        };
        can_join && (groups.is_empty() || listed.any(|prefix| prefix.family() == family))
    }

    /// Whether packets can be expected by way of `relay`, or on the link.
    pub(super) fn is_working(&self, relay: Option<SocketAddr>) -> bool {
        let tunnel = || self.gateway()?.tunnel(relay?);
        self.attachment.is_up()
            && (relay.is_none() || tunnel().is_some_and(|tunnel| tunnel.is_established()))
    }

    /// Whether `relay` owes us an answer, and has sent nothing since.
    pub(super) fn seems_dead(&self, relay: Option<SocketAddr>, now: Instant) -> bool {
        relay.and_then(|relay| self.gateway()?.tunnel(relay)?.silent_since(now)).is_some()
    }

    pub(super) fn note_data(&mut self, relay: Option<SocketAddr>, at: Instant) {
        let _scope = self.log_scope();
        if let (Some(gateway), Some(relay)) = (self.gateway_mut(), relay) {
            gateway.note_data(relay, at);
        }
    }

    /// Asks a relay again for what it has joined, because a channel is silent.
    pub(super) fn repeat_joins(&mut self, relay: SocketAddr, now: Instant) {
        let _scope = self.log_scope();
        log::debug!("repeating our joins, as no packet is coming");
        if let Some(gateway) = self.gateway_mut() {
            gateway.refresh(Some(relay), now);
        }
    }

    pub(super) fn leave_all(&mut self, now: Instant) {
        let _scope = self.log_scope();
        match &mut self.side {
            UpstreamSide::Amt(gateway) => gateway.close(now),
            UpstreamSide::Native(native) => native.leave_all(now),
        }
    }

    /// Runs its timers, and queues what it has to send.
    pub(super) fn advance(&mut self, out: &mut Vec<Transmit>, now: Instant) {
        let (upstream, _scope) = (self.id, self.log_scope());
        match &mut self.side {
            UpstreamSide::Amt(gateway) => {
                gateway.handle_timeout(now);
                let datagrams = gateway.take_datagrams().into_iter();
                out.extend(datagrams.map(|datagram| Transmit::ToRelay { upstream, datagram }));
            }
            UpstreamSide::Native(native) => {
                let link = self.attachment.device();
                let packets = native.take_packets(link, self.settings.keepalive, now).into_iter();
                out.extend(packets.map(|packet| Transmit::Upstream { upstream, packet }));
            }
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.side {
            UpstreamSide::Amt(gateway) => gateway.deadline(),
            UpstreamSide::Native(native) => native.deadline(),
        }
    }

    pub(super) fn summary(&self, forwards: &dyn Fn(Option<SocketAddr>) -> bool) -> Summary {
        use UpstreamState::*;

        let summary = |state, relay, reason| Summary { state, relay, reason };
        let gateway = match (self.attachment.reason(), &self.side) {
            (Some(reason), _) => return summary(Down, None, Some(reason.clone())),
            (None, UpstreamSide::Native(native)) => {
                return summary(if native.is_member() { Established } else { Idle }, None, None);
            }
            (None, UpstreamSide::Amt(gateway)) => gateway,
        };
        let in_use = || gateway.tunnels().filter(|tunnel| tunnel.in_use());
        let established = || in_use().filter(|tunnel| tunnel.is_established());
        if let Some(first) = established().next() {
            let mut several = established().filter(|_| established().nth(1).is_some());
            let tunnel = several.find(|tunnel| forwards(Some(tunnel.relay))).unwrap_or(first);
            summary(Established, Some(tunnel.relay), None)
        } else if gateway.lacks_6rd() {
            summary(Down, None, Some(Reason::NoSixRd))
        } else if let Some(tunnel) = in_use().find(|tunnel| tunnel.last_error().is_some()) {
            summary(Down, Some(tunnel.relay), self.failure.clone().or(Some(tunnel.reason())))
        } else if self.failure.is_some() {
            summary(Down, None, self.failure.clone())
        } else if let Some(tunnel) = gateway.tunnels().find(|tunnel| tunnel.is_requesting()) {
            summary(
                Requesting,
                Some(tunnel.relay),
                Some(Reason::Requesting { relay: tunnel.relay.ip() }),
            )
        } else if gateway.is_racing() {
            summary(Discovering, None, Some(Reason::Discovering))
        } else {
            summary(Idle, None, None)
        }
    }
}
