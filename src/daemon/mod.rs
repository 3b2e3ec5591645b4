//! The event loop: owns the sockets and timers, and drives everything below.

pub mod dns;
mod load;

pub use load::load;
