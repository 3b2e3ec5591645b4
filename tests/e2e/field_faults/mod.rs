//! Faults that users know from other multicast proxies, numbered as in `docs/testing.md`.
//!
//! The firewall and NAT of the first are in `tests/system`.

mod diagnosis;
mod lans;
mod network;
mod paths;
mod playlists;
mod ports;
mod providers;
mod ranges;
mod relay;
mod senders;
mod sizes;
mod terminal;
mod ttl;
mod viewers;
