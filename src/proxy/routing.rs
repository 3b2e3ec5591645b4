//! One group at a time: from the downstreams' subscriptions to channels, routes and subscriptions
//! (RFC 4605 §4.1, §4.2).

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use log::debug;

use super::channel::Channel;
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
            if let Some(channel) = self.channels.remove(&key) {
                // With other channels searching, the tick's sweep is soon enough.
                self.needs_sweep |= channel.search.is_some()
                    && self.channels.values().all(|other| other.search.is_none());
                self.events.extend(channel.announced.map(|last| Event::Left(key, last)));
                self.hold_downs.keep(key, &channel);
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
        for (&key, channel) in table::of_group(&self.channels, group) {
            if let Some(path) = channel.path
                && let Some(route) = self.route(key, path, &demands)
            {
                routes.push((key, route));
            }
        }
        // A source that some downstream excludes needs a route of its own to override (*,G).
        let wildcard =
            self.channels.get(&ChannelKey::any_source(group)).and_then(|channel| channel.path);
        if let Some(path) = wildcard {
            let excluded =
                demands.iter().filter_map(|demand| demand.subscription.all_except.as_ref());
            for key in excluded
                .flat_map(SourceSet::addresses)
                .map(|source| ChannelKey::specific(source, group))
            {
                if !routes.iter().any(|(routed, _)| *routed == key) {
                    routes.extend(self.route(key, path, &demands).map(|route| (key, route)));
                }
            }
        }
        self.table.replace_group(group, routes);

        let limit: Option<SourceSet> =
            wildcard.is_none().then(|| self.config.mapped_sources(group).collect());
        for demand in demands.iter().filter(|demand| demand.is_relay) {
            if let Some(relay) = self.relay_mut(demand.downstream) {
                relay.limit_any_source(group, limit.clone());
            }
        }
        for index in 0..self.upstreams.len() {
            self.subscribe(index, group, now);
        }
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
        let preferred = match first.standby_for.filter(|_| served().next().is_none()) {
            Some(querier) => Err(Reason::OtherQuerier { querier, family: Family::of(querier) }),
            None => first_taker(&self.upstreams, key, for_relay).map(|upstream| upstream.id),
        };
        let channel = self.channels.entry(key).or_insert_with(|| {
            Channel::new(&self.table.reading(key), self.hold_downs.take(key, now), now)
        });
        channel.for_relay = for_relay;
        if key.source.is_none() {
            let lists = served().filter_map(|demand| demand.subscription.all_except.clone());
            channel.excluded = lists.reduce(|a, b| a.intersection(&b)).unwrap_or_default();
        }
        let takes = |path: &Input| {
            self.upstreams.iter().any(|upstream| {
                upstream.id == path.upstream && upstream.takes(key, for_relay).is_ok()
            })
        };
        if channel.path.take_if(|path| preferred.is_err() || !takes(path)).is_some() {
            debug!("channel {key}: loses its path, as that upstream no longer takes it");
        }
        let was_preferred =
            std::mem::replace(&mut channel.preferred, preferred.as_ref().ok().copied());
        channel.refusal = preferred.err();
        if channel.refusal.is_some() {
            self.needs_sweep |= channel.search.take().is_some();
        } else if channel.path.is_none() || channel.preferred != was_preferred {
            channel.start_search(true, now);
            if let Ok(index) = self.channels.find_index(&key) {
                self.select(index, now);
            }
        }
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
                let Some(path) = channel.path.filter(|path| path.upstream == upstream.id) else {
                    continue;
                };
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

fn first_taker(
    upstreams: &[Upstream],
    key: ChannelKey,
    for_relay: bool,
) -> Result<&Upstream, Reason> {
    let mut refusal = Reason::NoUpstream;
    for upstream in upstreams {
        match upstream.takes(key, for_relay) {
            Ok(()) => return Ok(upstream),
            Err(new) if policy::weight(&new) > policy::weight(&refusal) => refusal = new,
            Err(_) => {}
        }
    }
    Err(refusal)
}
