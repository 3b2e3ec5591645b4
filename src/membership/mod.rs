//! IGMP and MLD: source filters, router mode and host mode, without I/O.
//!
//! Section numbers are RFC 3376's. RFC 3810 has the same tables for MLD.

mod election;
mod filter;
mod group;
mod host;
mod lan_group;
mod ledger;
mod rate;
mod router;
#[cfg(test)]
mod tests;

use std::time::Instant;

pub use filter::{Filter, SourceSet, Wish};
pub use group::GroupState;
pub use host::Host;
pub use rate::RateLimit;
pub use router::Router;

/// The first of some deadlines, of which any may be unset.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// Whether a deadline is set and has come.
pub fn is_due(deadline: Option<Instant>, now: Instant) -> bool {
    deadline.is_some_and(|deadline| deadline <= now)
}
