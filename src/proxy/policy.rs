//! Which joins an upstream takes, and the rule behind each refusal.

use std::fmt;
use std::net::IpAddr;

use crate::config::JoinPolicy;
use crate::wire::addr::{self, Scope};
use crate::wire::{ChannelKey, Family, Prefix};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    NoUpstream,
    /// Every upstream that would take it needs 6rd.
    NoSixRd,
    Group(String),
    Source(String),
    AnySource(String),
    /// From the translator, as a sentence.
    Translation(String),
    SiteScope,
    AdminScope,
    AnySourceInSsm,
    /// It is wanted only where another router is querier.
    Standby(IpAddr),
}

impl Refusal {
    /// Of several upstreams' refusals, the heaviest came nearest to a match and is the one to tell.
    pub(super) fn weight(&self) -> u8 {
        match self {
            Refusal::NoUpstream => 0,
            Refusal::NoSixRd => 1,
            Refusal::Group(_) => 2,
            Refusal::Translation(_) => 3,
            Refusal::Source(_) | Refusal::AnySource(_) => 4,
            _ => 5,
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Refusal::*;
        match self {
            NoUpstream => write!(f, "No upstream is configured; add an upstream section."),
            NoSixRd => write!(
                f,
                "Only a 6rd upstream would take it, and this router has no 6rd connection; add an upstream with another relay."
            ),
            Group(name) => write!(
                f,
                "The group is not in the group list of upstream '{name}'; add it with 'list group'."
            ),
            Source(name) => write!(
                f,
                "The source is not in the source list of upstream '{name}'; add it with 'list source'."
            ),
            AnySource(name) => write!(
                f,
                "Upstream '{name}' takes only joins that name a source (any_source is 0); give the source in the player's address or in a channel section."
            ),
            Translation(sentence) => f.write_str(sentence),
            SiteScope => write!(
                f,
                "The group's scope is site-local (as for SSDP), so it stays at home; to fetch it anyway, name it with 'list group' in an upstream."
            ),
            AdminScope => write!(
                f,
                "The group has an administrative scope, which a relay keeps to itself; to offer it, name it with 'list group' in an upstream."
            ),
            AnySourceInSsm => write!(
                f,
                "The group is source-specific (SSM) but the join names no source; give the source in the player's address or, for a device that speaks only IGMPv2 or MLDv1, in a channel section."
            ),
            Standby(querier) => write!(
                f,
                "Another router, {querier}, is querier on this LAN and is expected to forward {} channels; if it does not, set forward_non_querier to 1.",
                Family::of(*querier)
            ),
        }
    }
}

/// The scope rules. `for_relay` says that only gateways of a relay want the channel.
pub fn check_scope(policy: &JoinPolicy, key: ChannelKey, for_relay: bool) -> Result<(), Refusal> {
    match addr::scope(key.group) {
        Scope::Link => Err(Refusal::SiteScope),
        Scope::Site if !names(policy, key.group) => Err(Refusal::SiteScope),
        _ if for_relay && !exposes(policy, key.group) => Err(Refusal::AdminScope),
        // RFC 4604 §2.2.
        _ if key.source.is_none() && addr::is_ssm(key.group) => Err(Refusal::AnySourceInSsm),
        _ => Ok(()),
    }
}

/// The `group`, `source` and `any_source` options of the upstream `name`.
pub fn check_filters(policy: &JoinPolicy, name: &str, key: ChannelKey) -> Result<(), Refusal> {
    match key.source {
        _ if !in_list(&policy.groups, key.group) => Err(Refusal::Group(name.into())),
        Some(source) if !in_list(&policy.sources, source) => Err(Refusal::Source(name.into())),
        None if !policy.any_source => Err(Refusal::AnySource(name.into())),
        _ => Ok(()),
    }
}

/// Whether a relay may pass the group on.
pub fn exposes(policy: &JoinPolicy, group: IpAddr) -> bool {
    addr::scope(group) == Scope::Global || names(policy, group)
}

/// An empty list holds everything.
pub fn in_list(list: &[Prefix], address: IpAddr) -> bool {
    list.is_empty() || list.iter().any(|prefix| prefix.contains(address))
}

/// Whether a `group` entry holds the group and lies inside its scope: `224.0.0.0/4` names nothing.
fn names(policy: &JoinPolicy, group: IpAddr) -> bool {
    let shortest = if group.is_ipv4() && addr::scope(group) != Scope::Site { 8 } else { 16 };
    policy.groups.iter().any(|prefix| prefix.contains(group) && prefix.length() >= shortest)
}
