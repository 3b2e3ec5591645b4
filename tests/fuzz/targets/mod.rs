//! What the fuzzers in `fuzz/` run. A target panics if the product does, or breaks an invariant.

mod dns;
mod gateway;
mod http;
mod input;
mod local;
mod packets;
mod relay;
mod router;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use amtd::membership::Subscription;
use amtd::time::Instant;
use rand::SeedableRng;
use rand::rngs::StdRng;

pub type Target = fn(&[u8]);

pub const ALL: &[(&str, Target)] = &[
    ("amt", packets::amt),
    ("config", local::config),
    ("control", local::control),
    ("dns", dns::run),
    ("gateway", gateway::run),
    ("gmp", packets::gmp),
    ("http", http::request),
    ("import", local::import),
    ("ip", packets::ip),
    ("loss", packets::loss),
    ("netlink", local::netlink),
    ("reassembly", packets::reassembly),
    ("relay", relay::run),
    ("router", router::run),
    ("transport_stream", http::transport_stream),
    ("ubus", local::ubus),
    ("url", local::url),
];

/// How often a deadline may be due again at one instant. Any more is a daemon that spins.
const MAX_REPEATS: usize = 8;

fn rng() -> StdRng {
    StdRng::seed_from_u64(0)
}

/// A state machine with its own virtual clock.
trait Timed {
    fn clock(&mut self) -> &mut Instant;
    fn deadline(&self) -> Option<Instant>;
    /// Does what the daemon does when it wakes up, and checks the invariants.
    fn wake(&mut self);

    /// Wakes it now, as after any input, and at each of its deadlines within `time`.
    fn run_for(&mut self, time: Duration) {
        let (end, mut repeats) = (*self.clock() + time, 0);
        self.wake();
        while let Some(deadline) = self.deadline().filter(|&deadline| deadline <= end) {
            let now = self.clock();
            repeats = if deadline <= *now { repeats + 1 } else { 0 };
            assert!(repeats < MAX_REPEATS, "a deadline stays due");
            *now = deadline.max(*now);
            self.wake();
        }
        *self.clock() = end;
    }
}

/// A downstream's subscriptions as the proxy knows them, which asks only about groups said to have changed.
#[derive(Default)]
struct KnownWishes(BTreeMap<IpAddr, Subscription>);

impl KnownWishes {
    fn follow(
        &mut self,
        changed: Vec<IpAddr>,
        groups: &[IpAddr],
        subscription: impl Fn(IpAddr) -> Subscription,
    ) {
        self.0.extend(changed.into_iter().map(|group| (group, subscription(group))));
        self.0.retain(|_, subscription| !subscription.is_empty());
        for &group in groups.iter().chain(self.0.keys()) {
            let known = self.0.get(&group).cloned().unwrap_or_default();
            assert_eq!(
                known,
                subscription(group),
                "the subscription for {group} changed unannounced"
            );
        }
    }
}
