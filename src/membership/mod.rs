//! IGMP and MLD: source filters, router mode and host mode, without I/O.
//!
//! Section numbers are RFC 3376's. RFC 3810 has the same tables for MLD.

mod election;
mod filter;
mod group;
mod host;
mod host_table;
mod lan_group;
mod named_sources;
mod router;
mod stations;
#[cfg(test)]
mod tests;

pub use filter::{Filter, SourceSet, Subscription};
pub(crate) use group::GroupState;
pub(crate) use host::Host;
pub(crate) use named_sources::OLDER_QUERIER_PRESENT;
pub use router::Router;
pub use stations::{MulticastReason, Reporter};
