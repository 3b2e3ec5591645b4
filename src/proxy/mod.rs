//! Merging, policy, upstream choice and the forwarding table, without I/O.

pub mod table;
pub mod translator;
