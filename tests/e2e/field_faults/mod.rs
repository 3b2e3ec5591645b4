//! Faults that users know from other multicast proxies, numbered as in `docs/testing.md`.
//!
//! The firewall and NAT of the first are in `tests/system`.

mod diagnosis;
mod network;
mod paths;
mod relay;
mod viewers;
