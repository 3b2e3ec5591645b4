//! Which groups an upstream's lists, and the `channel` sections, let out of the home.

use std::net::IpAddr;

use super::Config;
use crate::wire::Prefix;
use crate::wire::addr::{self, Scope};

/// Which joins an upstream takes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct JoinPolicy {
    pub any_source: bool,
    /// Empty sets no condition.
    pub groups: Vec<Prefix>,
    pub extra_groups: Vec<Prefix>,
    pub exclude_groups: Vec<Prefix>,
    /// Empty sets no condition. An any-source join is taken too, but receives only these sources.
    pub sources: Vec<Prefix>,
}

impl JoinPolicy {
    pub fn excludes(&self, group: IpAddr) -> bool {
        addr::any_contains(&self.exclude_groups, group)
    }

    /// Whether the `group` list lets it through, or `extra_group` adds it to that list.
    pub fn lists(&self, group: IpAddr) -> bool {
        addr::in_list(&self.groups, group) || addr::any_contains(&self.extra_groups, group)
    }

    /// Whether one of the two lists names it, so that the rules for its range give way.
    pub fn names(&self, group: IpAddr) -> bool {
        self.groups.iter().any(|prefix| names(prefix, group))
            || self.extra_groups.iter().any(|prefix| holds(prefix, group))
    }
}

impl Config {
    /// Whether a `channel` section names the group, so that the rules for its range give way.
    pub fn names(&self, group: IpAddr) -> bool {
        self.channels.iter().any(|each| !each.is_implicit && names(&each.group, group))
    }
}

/// Whether a group leaves the home only if it is named.
pub fn is_kept_at_home(group: IpAddr) -> bool {
    addr::scope(group) <= Scope::Site || addr::is_discovery_group(group)
}

/// A discovery group is held only by its own address.
fn holds(prefix: &Prefix, group: IpAddr) -> bool {
    prefix.contains(group) && (prefix.is_host() || !addr::is_discovery_group(group))
}

/// The prefix must also lie inside the group's range: `224.0.0.0/4` names nothing.
fn names(prefix: &Prefix, group: IpAddr) -> bool {
    let shortest = if group.is_ipv4() && addr::scope(group) != Scope::Site { 8 } else { 16 };
    holds(prefix, group) && prefix.length() >= shortest
}
