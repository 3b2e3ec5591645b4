//! The packet path.

mod deliver;
mod derived;
mod ends;
pub mod fast;
mod forwarder;
pub mod ports;
mod renumbering;
pub mod table;
mod tunnels;

pub use forwarder::{Forwarder, admit};
pub use tunnels::Endpoint;
