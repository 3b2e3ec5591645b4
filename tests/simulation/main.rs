//! A gateway, a provider, two relays and the hosts of a home, in virtual time and from a seed. That
//! is the [`world`]. A [`segment`] is one LAN with its switches and several routers.
//!
//! The daemons are real [`amtd::proxy::Proxy`]s with the real checks on packets. Only the sockets
//! and the clock are replaced.

mod delivery;
mod fallback;
mod feed;
mod host;
mod household;
mod node;
mod providers;
mod referee;
mod routers;
mod rule;
mod scenarios;
mod segment;
mod strays;
mod switch;
mod switches;
mod tally;
mod world;

use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

/// `AMTD_SEEDS=FROM..TO`, or else the first `count`.
fn seeds(count: u64) -> Range<u64> {
    let Ok(text) = std::env::var("AMTD_SEEDS") else { return 0..count };
    let (from, to) = text.split_once("..").expect("AMTD_SEEDS=FROM..TO");
    from.parse().unwrap()..to.parse().unwrap()
}

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}
