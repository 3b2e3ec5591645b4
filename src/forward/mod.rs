//! The packet path.

mod deliver;
pub mod fast;
mod forwarder;
pub mod ports;

pub use forwarder::{Forwarder, admit};
