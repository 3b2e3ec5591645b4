//! The AMT gateway and relay, as state machines without I/O.

mod backoff;
pub mod dns;
pub(crate) mod gateway;
pub(crate) mod relay;
pub(crate) mod site;

pub(crate) use backoff::Backoff;
pub(crate) use gateway::Gateway;
pub use relay::Relay;
