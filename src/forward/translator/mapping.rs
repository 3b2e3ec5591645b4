//! Which groups and sources on the link stand for which downstream. It follows from the settings.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::config::Translation;
use crate::reason::Reason;
use crate::wire::addr;
use crate::wire::translate::{embed, extract};
use crate::wire::{ChannelKey, Family, Prefix};

/// The addresses of a translating upstream, in both directions.
#[derive(Clone, Debug, PartialEq)]
pub struct Mapping {
    pub settings: Translation,
}

impl Mapping {
    /// The join on the link that serves a downstream join, or why there is none.
    pub fn upstream_key(&self, key: ChannelKey) -> Result<ChannelKey, Reason> {
        let group = match (key.group, self.settings.family) {
            (IpAddr::V6(group), Family::V4) => self.ipv4_group(group, key.source.is_some())?.into(),
            (IpAddr::V4(group), Family::V6) => self.ipv6_group(group)?.into(),
            _ => key.group,
        };
        let source = match key.source {
            Some(source) if group != key.group => Some(self.joinable_source(source)?),
            source => source,
        };
        Ok(ChannelKey { group, source })
    }

    /// The group on the link that a downstream group's joins go to, whatever their sources.
    pub fn upstream_group(&self, group: IpAddr) -> Option<IpAddr> {
        match group {
            IpAddr::V4(v4) => self.ipv6_group(v4).ok().map(Into::into),
            IpAddr::V6(v6) => self.ipv4_group(v6, true).ok().map(Into::into),
        }
    }

    /// The downstream groups that a packet for `link_group` belongs to.
    pub fn downstream_groups(&self, link_group: IpAddr) -> [Option<IpAddr>; 2] {
        self.group_prefixes().map(|prefix| match (link_group, self.settings.family) {
            (IpAddr::V4(v4), Family::V4) => Some(embed(prefix?, v4).into()),
            (IpAddr::V6(v6), Family::V6) => extract(prefix?, v6)
                .filter(|&v4| addr::is_routable_group(v4.into()) && self.prefix_for(v4) == prefix)
                .map(Into::into),
            _ => None,
        })
    }

    /// For a source that is not on loan from the pool.
    pub(super) fn upstream_source(&self, source: IpAddr) -> Option<IpAddr> {
        let prefix = self.settings.source_prefix;
        match source {
            IpAddr::V4(v4) => Some(embed(prefix, v4).into()),
            IpAddr::V6(v6) => {
                extract(prefix, v6).map(Into::into).filter(|&v4| addr::is_routable_source(v4))
            }
        }
    }

    fn group_prefixes(&self) -> [Option<Prefix>; 2] {
        [self.settings.asm_prefix, self.settings.ssm_prefix]
    }

    fn prefix_for(&self, group: Ipv4Addr) -> Option<Prefix> {
        self.group_prefixes()[usize::from(addr::is_ssm(group.into()))]
    }

    pub(super) fn is_pooled(&self, address: IpAddr) -> bool {
        self.settings.source_pool.is_some_and(|pool| pool.contains(address))
    }

    /// RFC 8114 §5.2.
    fn ipv4_group(&self, group: Ipv6Addr, has_source: bool) -> Result<Ipv4Addr, Reason> {
        let prefixes = self.group_prefixes().into_iter().flatten();
        let Some(v4) = prefixes.clone().find_map(|prefix| extract(prefix, group)) else {
            let prefixes: Vec<String> = prefixes.map(|prefix| prefix.to_string()).collect();
            return Err(Reason::GroupOutsidePrefixes { prefixes: prefixes.join(" or ") });
        };
        if !addr::is_routable_group(v4.into()) {
            Err(Reason::EmbeddedGroupUnusable { group: v4 })
        } else if addr::is_ssm(v4.into()) && !has_source {
            Err(Reason::EmbeddedGroupNeedsSource { group: v4 })
        } else {
            Ok(v4)
        }
    }

    fn ipv6_group(&self, group: Ipv4Addr) -> Result<Ipv6Addr, Reason> {
        self.prefix_for(group).map(|prefix| embed(prefix, group)).ok_or_else(|| {
            let option = if addr::is_ssm(group.into()) { "ssm_prefix" } else { "asm_prefix" };
            Reason::NoGroupPrefix { option }
        })
    }

    fn joinable_source(&self, source: IpAddr) -> Result<IpAddr, Reason> {
        if self.is_pooled(source) {
            return Err(Reason::SourceInPool { source });
        }
        let prefix = self.settings.source_prefix;
        self.upstream_source(source).ok_or(Reason::SourceOutsidePrefix { source, prefix })
    }
}
