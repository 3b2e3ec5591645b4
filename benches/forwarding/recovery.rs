//! How long the picture is gone after a fault, with default settings.

use std::thread;
use std::time::{Duration, Instant};

use amtd::lab::home::{gateway_settings, ssm_channels};
use amtd::lab::{Daemon, Home, wait_for};

pub const TRIES: u32 = 5;

struct Scene {
    home: Home,
    relay: Daemon,
    gateway: Daemon,
}

/// A name, the fault, and its end.
type Fault = (&'static str, fn(&mut Scene), fn(&mut Scene));

const FAULTS: [Fault; 3] = [
    (
        "The WAN device returns with a new index and address",
        |scene| scene.home.router.remove_link("wan"),
        |scene| scene.home.connect_wan("192.0.2.77/24 2001:db8:a::77/64"),
    ),
    (
        "The gateway starts again after `kill -9`",
        |scene| scene.gateway.kill(),
        |scene| scene.gateway.start_again(),
    ),
    (
        "The relay starts again after `kill -9`",
        |scene| scene.relay.kill(),
        |scene| scene.relay.start_again(),
    ),
];

pub fn run() {
    println!("\n| After an outage of 1 to 5 s | Both families play again within |\n| --- | --: |");
    for fault in FAULTS {
        let longest = (1..=TRIES).map(|seconds| measure(fault, seconds)).max().unwrap_or_default();
        println!("| {} | {:.2} s |", fault.0, longest.as_secs_f64());
    }
    crate::fallback::run();
}

fn measure((_, begin, end): Fault, outage_seconds: u32) -> Duration {
    let home = Home::new();
    let tv = home.host("tv");
    let (relay, gateway) = home.start(gateway_settings());
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    let mut scene = Scene { home, relay, gateway };
    // Past the first queries and the repeats of the joins.
    thread::sleep(Duration::from_secs(3));

    begin(&mut scene);
    thread::sleep(Duration::from_secs(outage_seconds.into()));
    for viewer in viewers.iter() {
        viewer.reset();
    }
    let start = Instant::now();
    end(&mut scene);
    let [v4, v6] = viewers.each_ref().map(|one| wait_for("a packet", || one.tally().first_packet));
    v4.max(v6) - start
}
