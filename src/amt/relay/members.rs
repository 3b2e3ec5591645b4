//! Which tunnels want each group and source (RFC 7450 §5.3.3.4), kept up one change at a time so
//! that an Update costs the same however many tunnels there are.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use litemap::LiteMap;

use crate::forward::Endpoint;
use crate::membership::{Filter, SourceSet, Subscription};

/// Each packet walks these tables, at a cost that follows their capacity and not their length.
macro_rules! shrink_if_sparse {
    ($table:expr) => {
        if $table.len() * 8 < $table.capacity() {
            $table.shrink_to_fit();
        }
    };
}

/// The tunnels that have joined one group, by the sources that they want.
#[derive(Debug, Default)]
pub(super) struct Members {
    named: LiteMap<IpAddr, HashSet<Endpoint>>,
    /// Tunnels in EXCLUDE mode, and what they exclude.
    any: HashMap<Endpoint, SourceSet>,
    /// Set if any-source joins of this group are refused or mapped: they get only these sources.
    pub any_limited_to: Option<SourceSet>,
}

impl Members {
    /// Returns whether [`Members::subscription`] changed.
    pub fn change(&mut self, endpoint: Endpoint, old: &Filter, new: &Filter) -> bool {
        let had_any = !self.any.is_empty();
        if let Filter::Exclude(excluded) = new {
            self.any.insert(endpoint, excluded.clone());
        } else if old.is_exclude() {
            self.any.remove(&endpoint);
            shrink_if_sparse!(self.any);
        }
        let mut changed = had_any == self.any.is_empty();

        let none = SourceSet::default();
        let [old, new] =
            [old, new].map(|filter| if filter.is_exclude() { &none } else { filter.sources() });
        for source in new.difference(old).addresses() {
            let tunnels = self.named.entry(source).or_default();
            changed |= tunnels.is_empty();
            tunnels.insert(endpoint);
        }
        for source in old.difference(new).addresses() {
            let Some(tunnels) = self.named.get_mut(&source) else { continue };
            tunnels.remove(&endpoint);
            shrink_if_sparse!(tunnels);
            if tunnels.is_empty() {
                self.named.remove(&source);
                changed = true;
            }
        }
        changed
    }

    pub fn is_empty(&self) -> bool {
        self.named.is_empty() && self.any.is_empty()
    }

    pub fn source_count(&self) -> usize {
        self.named.len()
    }

    /// With `None`, whether any tunnel takes any source.
    pub fn has(&self, source: Option<IpAddr>) -> bool {
        source.map_or(!self.any.is_empty(), |source| self.named.contains_key(&source))
    }

    /// The different channels that it asks of the proxy.
    pub fn streams(&self) -> usize {
        self.named.len() + usize::from(!self.any.is_empty())
    }

    /// EXCLUDE lists are applied tunnel by tunnel, not merged.
    pub fn subscription(&self) -> Subscription {
        Subscription {
            named: self.named.keys().copied().collect(),
            all_except: (!self.any.is_empty()).then(SourceSet::default),
        }
    }

    /// The tunnels that get a packet from `source`, or with `None` those that take any source.
    pub fn receivers(&self, source: Option<IpAddr>) -> impl Iterator<Item = &Endpoint> {
        let named = source.and_then(|source| self.named.get(&source)).into_iter().flatten();
        let open_to_any = self
            .any_limited_to
            .as_ref()
            .zip(source)
            .is_none_or(|(limit, source)| limit.contains(source));
        let takes = move |excluded: &SourceSet| {
            source.is_none_or(|source| open_to_any && !excluded.contains(source))
        };
        named.chain(
            self.any
                .iter()
                .filter(move |(_, excluded)| takes(excluded))
                .map(|(endpoint, _)| endpoint),
        )
    }
}
