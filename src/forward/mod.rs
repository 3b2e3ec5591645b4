//! The packet path.

mod deliver;
mod derived;
mod ends;
pub mod fast;
mod forwarder;
pub mod ports;
mod renumbering;

pub use forwarder::{Forwarder, admit};
