//! The AMT gateway and relay, as state machines without I/O.

mod backoff;
pub mod dns;
pub mod gateway;
pub mod relay;
pub mod site;

pub use backoff::Backoff;
pub use gateway::Gateway;
pub use relay::Relay;
