//! The streams that are seen on the LANs: those of senders at home, and those of other routers.

use std::net::IpAddr;

use super::demand::Demand;
use super::flows::Flow;
use super::{Proxy, Upstream, policy};
use crate::config::Senders;
use crate::forward::senders::{Exit, Fate, Lan, Sighting};
use crate::forward::table::{self, DownstreamId, Reading};
use crate::membership::SourceSet;
use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::ChannelKey;
use crate::wire::addr::{self, Scope};

impl Proxy {
    /// All that a channel has had, from upstream and from the senders at home that it plays from.
    pub fn reading(&self, key: ChannelKey) -> Reading {
        let reading = self.table.reading(key);
        match self.channels.get(&key).and_then(|channel| channel.sent_on) {
            Some(_) => self.flows.add_to(key, reading),
            None => reading,
        }
    }

    pub(super) fn handle_sighting(&mut self, sighting: Sighting, now: Instant) {
        let (source, group) = (sighting.header.source, sighting.header.destination);
        let keys = [ChannelKey::specific(source, group), ChannelKey::any_source(group)];
        let mut has_news = false;
        for key in keys {
            let Some(channel) = self.channels.get(&key) else { continue };
            match sighting.fate {
                Fate::Discovery => {}
                // Only for status. A forged packet must not take the place of a real sender.
                Fate::Foreign if !channel.askers.contains(&sighting.lan) => {
                    let is_new = self.flows.of(keys[0]).all(|flow| flow.fate == Fate::Foreign);
                    if is_new && !self.table.senders.ignores(sighting.lan) {
                        self.flows.note(sighting, now);
                    }
                }
                Fate::Foreign => has_news |= self.hear_rival(key, source, sighting.lan, now),
                Fate::Ignored | Fate::TtlExpired | Fate::Forwarded => {
                    has_news = self.flows.note(sighting, now);
                    break;
                }
            }
        }
        if has_news {
            self.changed.push(group);
            self.has_news = true;
        }
    }

    /// Another router has put a packet of a channel on a LAN that asks for it. Returns whether the
    /// channel must be worked out afresh.
    fn hear_rival(
        &mut self,
        key: ChannelKey,
        source: IpAddr,
        lan: DownstreamId,
        now: Instant,
    ) -> bool {
        let entry = self.table.lookup(source, key.group).filter(|entry| {
            entry.meter.source() == Some(source) && entry.route.outputs.contains(&lan)
        });
        let sent = ChannelKey::specific(source, key.group);
        let is_ours = entry.is_some() || self.flows.forwarded(sent).next().is_some();
        let first_source = self.table.get(&key).and_then(|entry| entry.meter.source());
        let ours = (self.reading(key).packets, if is_ours { Some(source) } else { first_source });
        let downstream =
            self.downstreams.iter_mut().find(|each| each.id == lan && each.gives_way());
        let Some(downstream) = downstream else { return false };
        let _scope = downstream.log_scope();
        downstream.rivals.hear(key, source, ours, now)
    }

    /// About once a second, with every meter up to date.
    pub(super) fn watch_lans(&mut self, now: Instant) {
        self.flows.expire(
            &|group| table::of_group(&self.channels, group).next().is_some(),
            &mut self.changed,
            now,
        );
        for downstream in &mut self.downstreams {
            let _scope = downstream.log_scope();
            downstream.rivals.judge(&mut self.changed, &mut self.rng, now);
            if downstream.has_other_querier() {
                for (&key, entry) in self.table.iter() {
                    if entry.meter.packets > 0 && entry.route.outputs.contains(&downstream.id) {
                        downstream.rivals.note_own_delivery(key);
                    }
                }
            }
        }
    }

    /// Tells the packet path of the LANs, and of the links that their streams may leave by.
    pub(super) fn install_lans(&mut self) {
        let senders = &mut self.table.senders;
        senders.lans.clear();
        for downstream in &self.downstreams {
            if let Some(link) = downstream.lan() {
                senders.lans.push(Lan {
                    id: downstream.id,
                    device: link.index,
                    senders: downstream.settings.senders,
                    subnets: link.subnets.clone(),
                    own: link.own.clone(),
                });
            }
        }
        senders.exits.clear();
        for upstream in self.upstreams.iter().filter(|upstream| upstream.native().is_some()) {
            if let Some(link) = upstream.device() {
                senders.exits.push(Exit {
                    id: upstream.id,
                    device: link.index,
                    family: upstream.mapping().map(|mapping| mapping.settings.family),
                    policy: upstream.settings.policy.clone(),
                });
            }
        }
        // What is no longer passed on must not keep a channel from its upstreams.
        self.flows.retain(&|flow| senders.ignores(flow.lan) == (flow.fate == Fate::Ignored));
    }

    /// Tells the packet path who wants what the senders at home send to a group.
    pub(super) fn install_senders(&mut self, group: IpAddr, demands: &[Demand]) {
        let mut viewers = Vec::new();
        if self.table.senders.is_in_use() {
            let mut sources = SourceSet::default();
            for Demand { subscription, .. } in demands {
                sources = sources.union(&subscription.named);
                sources = sources.union(subscription.all_except.as_ref().unwrap_or(&sources));
            }
            let takes_any_source = self.takes_any_sender(group);
            let exposes = |upstream: &Upstream| policy::exposes(&upstream.settings.policy, group);
            let is_public =
                addr::scope(group) == Scope::Global || self.upstreams.iter().any(exposes);
            for source in [None].into_iter().chain(sources.addresses().map(Some)) {
                let key = ChannelKey { group, source };
                let gets = |demand: &&Demand| {
                    demand.gets(key, takes_any_source) && (!demand.is_relay || is_public)
                };
                let outputs: Vec<_> =
                    demands.iter().filter(gets).map(|each| each.downstream).collect();
                if source.is_some() || !outputs.is_empty() {
                    viewers.push((key, outputs));
                }
            }
        }
        self.table.senders.viewers.replace_group(group, viewers);
    }

    /// Whether a join that names no source gets the senders at home (RFC 4604 §2.2).
    fn takes_any_sender(&self, group: IpAddr) -> bool {
        !addr::is_ssm(group) || self.config.names(group)
    }

    /// Why a channel's sender at home, if it has one, does not reach a viewer elsewhere.
    pub(super) fn diagnose_sender(&self, key: ChannelKey) -> Option<Reason> {
        let lans = &self.table.senders.lans;
        let flow =
            self.flows.of(key).max_by_key(|flow| (flow.is_active, flow.fate != Fate::Foreign));
        let flow = flow.filter(|flow| flow.is_active || flow.fate != Fate::Foreign);
        let is_its_lan = |lan: &&Lan| match flow {
            Some(flow) => flow.lan == lan.id,
            None => key.source.is_some_and(|source| lan.has(source)),
        };
        let lan = lans.iter().find(is_its_lan).filter(|_| !addr::is_discovery_group(key.group))?;
        // With an upstream on that LAN, its senders come in as any provider's do.
        let is_upstream = self.table.senders.exits.iter().any(|exit| exit.device == lan.device);
        if is_upstream || self.channel(key)?.askers.iter().all(|&asker| asker == lan.id) {
            return None;
        }
        let downstream = self.downstream(lan.id)?.settings.name.clone();
        match (lan.senders, flow.filter(|flow| flow.is_active)) {
            (Senders::Ignore, _) => Some(Reason::SendersIgnored { downstream }),
            (_, Some(Flow { fate: Fate::TtlExpired, .. })) => Some(Reason::TtlExhausted),
            (_, Some(&Flow { fate: Fate::Foreign, source, .. })) => {
                Some(Reason::SenderOffLan { source, downstream })
            }
            (_, Some(_)) => None,
            (_, None) => Some(Reason::SenderSilent { downstream }),
        }
    }
}
