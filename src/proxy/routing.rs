//! One group at a time: from the downstreams' subscriptions to channels, routes and subscriptions
//! (RFC 4605 §4.1, §4.2).

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use super::channel::Channel;
use super::offers::Join;
use super::policy;
use super::upstream::{Upstream, UpstreamSide};
use super::{Event, Proxy};
use crate::config;
use crate::forward::table::{self, DownstreamId, Input, Route};
use crate::membership::{Filter, SourceSet, Subscription};
use crate::reason::Reason;
use crate::wire::{ChannelKey, Family, addr};

/// One downstream's subscription, after the `channel` sections have had their say.
struct Demand {
    downstream: DownstreamId,
    is_relay: bool,
    /// The querier that forwards there in our place.
    standby_for: Option<IpAddr>,
    subscription: Subscription,
}

impl Demand {
    fn asks_for(&self, key: ChannelKey) -> bool {
        key.source.map_or(self.subscription.all_except.is_some(), |source| {
            self.subscription.named.contains(source)
        })
    }
}

impl Proxy {
    /// Makes the group's channels those that are wanted, and settles which are refused.
    pub(super) fn update_channels(&mut self, group: IpAddr, now: Instant) {
        let demands = self.demands(group);
        let named: SourceSet =
            demands.iter().flat_map(|demand| demand.subscription.named.addresses()).collect();
        let existing: Vec<_> =
            table::of_group(&self.channels, group).map(|(&key, _)| key).collect();
        for key in
            existing.into_iter().filter(|&key| !demands.iter().any(|demand| demand.asks_for(key)))
        {
            if !self.retire(key, now)
                && let Some(channel) = self.channels.remove(&key)
            {
                // With other channels searching, the tick's sweep is soon enough.
                self.needs_sweep |= channel.search.is_some()
                    && self.channels.values().all(|other| other.search.is_none());
                self.events.extend(channel.announced.map(|last| Event::Left(key, last)));
                self.remember(key, channel, now);
            }
        }
        for source in [None].into_iter().chain(named.addresses().map(Some)) {
            self.update_channel(ChannelKey { group, source }, &demands, now);
        }
    }

    /// Brings the group's routes and upstream memberships in line with its channels.
    pub(super) fn install(&mut self, group: IpAddr, now: Instant) {
        let demands = self.demands(group);
        let mut routes = Vec::new();
        let routes_of = |key, channel: &Channel| -> Vec<Route> {
            let paths = channel.paths.all().iter();
            paths.filter_map(|path| self.route(key, path.input, &demands)).collect()
        };
        for (&key, channel) in table::of_group(&self.channels, group) {
            if channel.path().is_some() {
                routes.push((key, routes_of(key, channel)));
            }
        }
        // A source that some downstream excludes needs a route of its own to override (*,G).
        let wildcard = self.channels.get(&ChannelKey::any_source(group));
        let wildcard = wildcard.filter(|channel| channel.path().is_some());
        if let Some(wildcard) = wildcard {
            let excluded =
                demands.iter().filter_map(|demand| demand.subscription.all_except.as_ref());
            for key in excluded
                .flat_map(SourceSet::addresses)
                .map(|source| ChannelKey::specific(source, group))
            {
                if !routes.iter().any(|(routed, _)| *routed == key) {
                    routes.push((key, routes_of(key, wildcard)));
                }
            }
        }
        let has_wildcard = wildcard.is_some();
        self.table.replace_group(group, routes);

        for demand in demands.iter().filter(|demand| demand.is_relay) {
            let limit = if has_wildcard { None } else { self.any_source_limit(group) };
            if let Some(relay) = self.relay_mut(demand.downstream) {
                relay.limit_any_source(group, limit);
            }
        }
        for index in 0..self.upstreams.len() {
            self.subscribe(index, group, now);
        }
    }

    /// The only sources that a gateway's any-source join would get. A relay knows this before any
    /// gateway asks, so that one that widens its join does not miss a packet.
    fn any_source_limit(&self, group: IpAddr) -> Option<SourceSet> {
        let mapped: SourceSet = self.config.mapped_sources(group).collect();
        let join = Join { key: ChannelKey::any_source(group), for_relay: true, relays: &[] };
        (!mapped.is_empty() || refusal(&self.upstreams, join).is_some()).then_some(mapped)
    }

    /// The downstreams that a `channel` section delivers this channel to with no viewer.
    pub fn is_always_on(&self, key: ChannelKey, downstream: &str) -> bool {
        self.always_on(key.group, downstream).any(|section| match key.source {
            Some(source) => {
                section.sources.contains(&source) || (section.sources.is_empty() && self.maps(key))
            }
            None => section.sources.is_empty(),
        })
    }

    /// Whether any-source joins of the group become this channel.
    pub fn maps(&self, key: ChannelKey) -> bool {
        self.config.mapped_sources(key.group).any(|source| Some(source) == key.source)
    }

    fn always_on(&self, group: IpAddr, downstream: &str) -> impl Iterator<Item = &config::Channel> {
        let here = move |section: &&config::Channel| {
            section.group.address() == group && section.always.iter().any(|name| name == downstream)
        };
        self.config.channels.iter().filter(here)
    }

    fn demands(&self, group: IpAddr) -> Vec<Demand> {
        let mapped_sources: SourceSet = self.config.mapped_sources(group).collect();
        let mut demands = Vec::new();
        for downstream in self.downstreams.iter().filter(|downstream| downstream.attachment.is_up())
        {
            let mut subscription = downstream.subscription(group);
            for section in self.always_on(group, &downstream.settings.name) {
                for &source in &section.sources {
                    subscription.named.insert(source);
                }
                if section.sources.is_empty() {
                    subscription.all_except = Some(SourceSet::default());
                }
            }
            if let Some(excluded) = subscription.all_except.take_if(|_| !mapped_sources.is_empty())
            {
                subscription.named =
                    subscription.named.union(&mapped_sources.difference(&excluded));
            }
            if !subscription.is_empty() {
                demands.push(Demand {
                    downstream: downstream.id,
                    is_relay: downstream.relay().is_some(),
                    standby_for: downstream.stands_by_for(Family::of(group)),
                    subscription,
                });
            }
        }
        demands
    }

    fn update_channel(&mut self, key: ChannelKey, demands: &[Demand], now: Instant) {
        let askers = || demands.iter().filter(|demand| demand.asks_for(key));
        let served = || askers().filter(|demand| demand.standby_for.is_none());
        let Some(first) = askers().next() else { return };
        let for_relay = served().all(|demand| demand.is_relay);
        let join = Join { key, for_relay, relays: self.config.relays_of(key) };
        let refusal = match first.standby_for.filter(|_| served().next().is_none()) {
            Some(querier) => Some(Reason::OtherQuerier { querier, family: Family::of(querier) }),
            None => refusal(&self.upstreams, join),
        };
        let channel = self.channels.entry(key).or_insert_with(|| {
            Channel::new(key, &self.table.reading(key), self.memory.recall(key, now), now)
        });
        if key.source.is_none() {
            let lists = served().filter_map(|demand| demand.subscription.all_except.clone());
            channel.excluded = lists.reduce(|a, b| a.intersection(&b)).unwrap_or_default();
        }
        channel.refusal = refusal;
        let was_searching = channel.search.is_some();
        if channel.take_offers(&self.upstreams, join, now) {
            self.select(key, now);
        } else {
            self.needs_sweep |= was_searching && channel.search.is_none();
        }
    }

    /// Nobody names this source any more. If the viewers of (*,G) get it by another path than their
    /// own, it stays for a hand-over to theirs. Returns whether it does.
    fn retire(&mut self, key: ChannelKey, now: Instant) -> bool {
        let wildcard_key = ChannelKey::any_source(key.group);
        let wildcard = self.channels.get(&wildcard_key).filter(|_| key.source.is_some());
        let Some(successor) = wildcard.and_then(|each| each.paths.current().cloned()) else {
            return false;
        };
        let (Some(own), Some(theirs)) = (self.table.get(&key), self.table.get(&wildcard_key))
        else {
            return false;
        };
        let is_needed = own.route.shares_viewers(&theirs.route)
            && (own.route.input != successor.input || self.table.contests.has(&key))
            && own.routes().all(|route| self.upstream(route.input.upstream).is_some())
            && self.upstream(successor.input.upstream).is_some();
        let channel = self.channels.get_mut(&key).filter(|_| is_needed);
        channel.is_some_and(|channel| channel.retire(key, successor, now))
    }

    /// Nobody wants the channel any more.
    fn remember(&mut self, key: ChannelKey, mut channel: Channel, now: Instant) {
        // A short watch can end before the first look.
        if let Some(path) = channel.path().filter(|_| self.table.reading(key).packets > 0) {
            channel.paths.note_delivery(path);
        }
        self.memory.keep(key, channel.paths, now);
    }

    fn route(&self, key: ChannelKey, input: Input, demands: &[Demand]) -> Option<Route> {
        let policy = &self.upstream(input.upstream)?.settings.policy;
        let any_source_plays = self
            .channels
            .get(&ChannelKey::any_source(key.group))
            .is_some_and(|c| c.refusal.is_none());
        let gets = |demand: &&Demand| {
            let wanted = match key.source {
                Some(source) => {
                    addr::in_list(&policy.sources, source)
                        && (demand.asks_for(key)
                            || (any_source_plays && demand.subscription.admits(source)))
                }
                None => demand.asks_for(key),
            };
            wanted
                && demand.standby_for.is_none()
                && (!demand.is_relay || policy::exposes(policy, key.group))
        };
        Some(Route {
            input,
            outputs: demands.iter().filter(gets).map(|demand| demand.downstream).collect(),
            sources: if key.source.is_none() { policy.sources.clone() } else { Vec::new() },
        })
    }

    /// Tells one upstream what its channels in the group add up to.
    fn subscribe(&mut self, index: usize, group: IpAddr, now: Instant) {
        let upstream = &self.upstreams[index];
        let mapping = upstream.mapping_for(Family::of(group));
        let Some(link_group) = mapping.map_or(Some(group), |mapping| mapping.upstream_group(group))
        else {
            return;
        };
        // A plain and a translated viewer of one stream share one membership.
        let translated = upstream.mapping().map(|mapping| mapping.downstream_groups(link_group));
        let mut filters: Vec<(Option<SocketAddr>, Filter)> = Vec::new();
        for group in translated.into_iter().flatten().flatten().chain([link_group]) {
            let translator =
                self.table.translators.get(&upstream.id).filter(|_| group != link_group);
            let on_link =
                |source| translator.map_or(Some(source), |each| each.upstream_source(source));
            for (key, channel) in table::of_group(&self.channels, group) {
                let paths = channel.paths.all().iter().map(|path| path.input);
                for path in paths.filter(|path| path.upstream == upstream.id) {
                    filters.push((
                        path.relay,
                        match key.source {
                            Some(source) => Filter::Include(on_link(source).into_iter().collect()),
                            None => Filter::Exclude(
                                channel.excluded.addresses().filter_map(on_link).collect(),
                            ),
                        },
                    ));
                }
            }
        }
        let _scope = upstream.log_scope();
        match &mut self.upstreams[index].side {
            UpstreamSide::Amt(gateway) => {
                let filters: Vec<_> = filters
                    .into_iter()
                    .filter_map(|(relay, filter)| Some((relay?, filter)))
                    .collect();
                gateway.subscribe(group, &filters, now);
            }
            UpstreamSide::Native(native) => {
                let merged = Filter::merge(filters.iter().map(|(_, filter)| filter));
                native.subscribe(link_group, merged, now);
            }
        }
    }
}

/// Why no upstream takes a join, if none does.
fn refusal(upstreams: &[Upstream], join: Join<'_>) -> Option<Reason> {
    let mut refusal = Reason::NoUpstream;
    for upstream in upstreams {
        let new = upstream.takes(join).err()?;
        if policy::weight(&new) > policy::weight(&refusal) {
            refusal = new;
        }
    }
    Some(refusal)
}
