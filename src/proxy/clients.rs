//! The viewers of an `http` downstream. Each wants its stream for as long as it is connected.

use std::net::IpAddr;

use super::Proxy;
use super::channel::ChannelState;
use crate::forward::feed::Stream;
use crate::forward::table::DownstreamId;
use crate::membership::{SourceSet, Subscription};
use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::ChannelKey;

/// One request that is being served.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Client {
    pub address: IpAddr,
    pub stream: Stream,
}

/// All that one downstream's server has told of.
#[derive(Debug, Default)]
pub struct Clients {
    pub list: Vec<Client>,
    /// Whether one was turned away since the last advance.
    pub(super) has_hit_limit: bool,
}

/// Why a client gets nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outage {
    Refused(Reason),
    Silent(Reason),
}

impl Client {
    /// Whether it gets a channel: by name or, if such requests count, because it names no source.
    pub fn watches(&self, key: ChannelKey, any_source_counts: bool) -> bool {
        let Stream { group, sources, .. } = &self.stream;
        let by_name = key.source.is_some_and(|source| sources.contains(&source));
        *group == key.group && (by_name || (any_source_counts && sources.is_empty()))
    }
}

impl Clients {
    pub(super) fn groups(&self) -> Vec<IpAddr> {
        self.list.iter().map(|client| client.stream.group).collect()
    }

    pub(super) fn subscription(&self, group: IpAddr) -> Subscription {
        let mut subscription = Subscription::default();
        for Client { stream, .. } in self.list.iter().filter(|each| each.stream.group == group) {
            for &source in &stream.sources {
                subscription.named.insert(source);
            }
            if stream.sources.is_empty() {
                subscription.all_except = Some(SourceSet::default());
            }
        }
        subscription
    }
}

impl Proxy {
    /// Makes these the clients of an `http` downstream.
    pub fn set_clients(&mut self, id: DownstreamId, list: Vec<Client>, has_hit_limit: bool) {
        let downstream = self.downstreams.iter_mut().find(|downstream| downstream.id == id);
        let Some(clients) = downstream.and_then(|downstream| downstream.clients_mut()) else {
            return;
        };
        for (these, those) in [(&clients.list, &list), (&list, &clients.list)] {
            for Client { stream, .. } in these {
                if those.iter().all(|other| other.stream != *stream) {
                    self.changed.push(stream.group);
                }
            }
        }
        clients.list = list;
        clients.has_hit_limit |= has_hit_limit;
        self.has_news = true;
    }

    /// `None` if some channel of the stream plays. It is refused only if all of them are.
    pub fn outage(&self, stream: &Stream, now: Instant) -> Option<Outage> {
        let group = stream.group;
        let mut sources = stream.sources.clone();
        if sources.is_empty() {
            sources.extend(self.config.mapped_sources(group));
        }
        let mut outage = None;
        for index in 0..sources.len().max(1) {
            let key = ChannelKey { group, source: sources.get(index).copied() };
            let (channel, reading) = (self.channel(key)?, self.reading(key));
            let reason = self.diagnose(key, &reading, now);
            match channel.state(&reading, now) {
                ChannelState::Playing => return None,
                ChannelState::Refused => outage = outage.or(reason.map(Outage::Refused)),
                ChannelState::Waiting | ChannelState::Stalled => {
                    outage = reason.map(Outage::Silent)
                }
            }
        }
        outage
    }
}
