//! The packet path.

mod deliver;
mod derived;
mod ends;
pub mod fast;
mod forwarder;
pub mod ports;
pub mod table;
mod tunnels;

pub use forwarder::{Forwarder, admit};
pub use tunnels::Endpoint;
