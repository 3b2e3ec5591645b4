//! Which joins an upstream takes, and the rule behind each refusal.

use std::net::IpAddr;

use crate::config::JoinPolicy;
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
        // The translator's.
        _ => 3,
    }
}

/// The scope rules. `for_relay` says that only gateways of a relay want the channel.
pub(super) fn check_scope(
    policy: &JoinPolicy,
    key: ChannelKey,
    for_relay: bool,
) -> Result<(), Reason> {
    match addr::scope(key.group) {
        Scope::Link => Err(Reason::SiteScope),
        Scope::Site if !names(policy, key.group) => Err(Reason::SiteScope),
        _ if for_relay && !exposes(policy, key.group) => Err(Reason::AdminScope),
        // RFC 4604 §2.2.
        _ if key.source.is_none() && addr::is_ssm(key.group) => Err(Reason::SsmNeedsSource),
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
        _ if !addr::in_list(&policy.groups, key.group) => {
            Err(Reason::GroupNotListed { upstream: name.into() })
        }
        Some(source) if !addr::in_list(&policy.sources, source) => {
            Err(Reason::SourceNotListed { upstream: name.into() })
        }
        None if !policy.any_source => Err(Reason::AnySourceOff { upstream: name.into() }),
        _ => Ok(()),
    }
}

/// Whether a relay may pass the group on.
pub(super) fn exposes(policy: &JoinPolicy, group: IpAddr) -> bool {
    addr::scope(group) == Scope::Global || names(policy, group)
}

/// Whether a `group` entry holds the group and lies inside its scope: `224.0.0.0/4` names nothing.
fn names(policy: &JoinPolicy, group: IpAddr) -> bool {
    let shortest = if group.is_ipv4() && addr::scope(group) != Scope::Site { 8 } else { 16 };
    policy.groups.iter().any(|prefix| prefix.contains(group) && prefix.length() >= shortest)
}
