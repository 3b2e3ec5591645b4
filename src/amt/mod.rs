//! The AMT gateway and relay, as state machines without I/O.

pub mod dns;
