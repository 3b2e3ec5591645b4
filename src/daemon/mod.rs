//! The event loop: owns the sockets and timers, and drives everything below.

mod load;

pub use load::load;
