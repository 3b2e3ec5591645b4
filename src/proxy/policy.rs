//! Which joins an upstream takes, and the rule behind each refusal.

use std::net::IpAddr;

use super::offers::Join;
use crate::config::{self, JoinPolicy};
use crate::reason::Reason;
use crate::wire::ChannelKey;
use crate::wire::addr::{self, Scope};

/// Of several upstreams' refusals, the heaviest came nearest to a match and is the one to tell.
pub(super) fn weight(refusal: &Reason) -> u8 {
    match refusal {
        Reason::NoUpstream => 0,
        Reason::NoSixRd => 1,
        Reason::GroupNotListed { .. } => 2,
        Reason::SourceNotListed { .. } | Reason::AnySourceOff { .. } => 4,
        Reason::SiteScope | Reason::AdminScope | Reason::SsmNeedsSource => 5,
        Reason::GroupExcluded { .. } => 6,
        // The translator's.
        _ => 3,
    }
}

/// What a link does with a join of a source-specific group that names no source (RFC 4604 §2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AnySourceSsm {
    Never,
    /// Some providers number their channels so, and expect just such joins.
    IfNamed,
    /// Its version cannot name a source anyway.
    Always,
}

/// The rules for a group's range, and `exclude_group`, of the upstream `name`.
pub(super) fn check_range(
    policy: &JoinPolicy,
    name: &str,
    Join { key, for_relay, is_named, .. }: Join<'_>,
    any_source_ssm: AnySourceSsm,
) -> Result<(), Reason> {
    let is_named = is_named || policy.names(key.group);
    let needs_source = match any_source_ssm {
        _ if for_relay => true,
        AnySourceSsm::Never => true,
        AnySourceSsm::IfNamed => !is_named,
        AnySourceSsm::Always => false,
    };
    match addr::scope(key.group) {
        _ if policy.excludes(key.group) => Err(Reason::GroupExcluded { upstream: name.into() }),
        Scope::Link => Err(Reason::SiteScope),
        _ if for_relay && !exposes(policy, key.group) => Err(Reason::AdminScope),
        _ if config::is_kept_at_home(key.group) && !is_named => Err(Reason::SiteScope),
        _ if key.source.is_none() && addr::is_ssm(key.group) && needs_source => {
            Err(Reason::SsmNeedsSource)
        }
        _ => Ok(()),
    }
}

/// The `group`, `source` and `any_source` options of the upstream `name`.
pub(super) fn check_filters(
    policy: &JoinPolicy,
    name: &str,
    key: ChannelKey,
) -> Result<(), Reason> {
    match key.source {
        _ if !policy.lists(key.group) => Err(Reason::GroupNotListed { upstream: name.into() }),
        Some(source) if !addr::in_list(&policy.sources, source) => {
            Err(Reason::SourceNotListed { upstream: name.into() })
        }
        None if !policy.any_source => Err(Reason::AnySourceOff { upstream: name.into() }),
        _ => Ok(()),
    }
}

/// Whether a relay may pass the group on. A `channel` section is for the viewers at home, and does
/// not offer a provider's groups to the Internet.
pub(super) fn exposes(policy: &JoinPolicy, group: IpAddr) -> bool {
    (addr::scope(group) == Scope::Global && !addr::is_discovery_group(group)) || policy.names(group)
}
