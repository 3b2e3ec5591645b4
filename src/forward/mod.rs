//! The packet path.

pub mod fast;
