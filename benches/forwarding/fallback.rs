//! What a second path costs and saves: the field faults 18, 19, 23, 25 and 26.

use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use crate::recovery::TRIES;
use crate::support::station::{Schedule, Station};
use crate::support::*;

/// What is measured, and a try that gives one time for each of those.
type Row = (&'static [&'static str], fn(Duration) -> Vec<Duration>);

const ROWS: [Row; 5] = [
    (&["18: the provider's stream resumes after 11 s"], pause),
    (&["19: a provider that takes 3.5 s is joined"], slow_start),
    (&["23: the first channel change after a relay has died", "23: the next one"], dead_relay),
    (&["25: the provider's stream stops", "25: it resumes, until it is used again"], outage),
    (
        &["26: a channel of the second upstream is joined", "26: it is joined again"],
        second_upstream,
    ),
];

pub fn run() {
    println!("\n| Row and event | Time until the channel plays |\n| --- | --: |");
    for (events, measure) in ROWS {
        // Each try meets the daemon's once-a-second look at another point.
        let phases = (0..TRIES).map(|index| Duration::from_secs(1) * index / TRIES);
        let tries: Vec<_> = phases.map(measure).collect();
        for (index, event) in events.iter().enumerate() {
            let longest = tries.iter().map(|times| times[index]).max().unwrap_or_default();
            println!("| {event} | {:.2} s |", longest.as_secs_f64());
        }
    }
}

struct Scene {
    station: Station,
    gateway: Daemon,
    tv: Node,
    _rest: (Daemon, Home),
}

impl Scene {
    fn new(schedule: Schedule) -> Scene {
        let home = Home::new();
        let tv = home.host("tv");
        let (relay, gateway) = home.start(both_settings());
        let station = Station::start(&home, ssm_channels()[0], schedule);
        Scene { station, gateway, tv, _rest: (relay, home) }
    }

    fn play(&self, phase: Duration) -> Viewer {
        let (viewer, _) = join(&self.tv, ssm_channels()[0]);
        sleep(Duration::from_secs(4) + phase);
        viewer
    }
}

fn join(tv: &Node, channel: Channel) -> (Viewer, Duration) {
    let start = Instant::now();
    let viewer = tv.watch(channel);
    let time = time_to_play(&viewer, start);
    (viewer, time)
}

fn time_to_play(viewer: &Viewer, start: Instant) -> Duration {
    let first = find_within(Duration::from_secs(120), || viewer.tally().first_packet);
    first.expect("a packet within two minutes") - start
}

fn pause(phase: Duration) -> Vec<Duration> {
    let scene = Scene::new(Schedule::PROVIDER);
    let viewer = scene.play(phase);
    scene.station.switch_to(Schedule { on_air: false, ..Schedule::PROVIDER });
    sleep(Duration::from_secs(11));
    viewer.reset();
    let start = Instant::now();
    scene.station.switch_to(Schedule::PROVIDER);
    vec![time_to_play(&viewer, start)]
}

fn slow_start(_: Duration) -> Vec<Duration> {
    let provider_start = Duration::from_millis(3500);
    let scene = Scene::new(Schedule { provider_start, ..Schedule::PROVIDER });
    vec![join(&scene.tv, ssm_channels()[0]).1]
}

fn dead_relay(phase: Duration) -> Vec<Duration> {
    let home = Home::new();
    let tv = home.host("tv");
    let relay = |address| home.relay.daemon(relay_settings().list("tunnels.listen", &[address]));
    let [mut first, _second] = [RELAY_V4, RELAY_V6].map(relay);
    let _gateway = home.router.daemon(gateway_settings().list("isp.relay", &[RELAY_V4, RELAY_V6]));
    let channels = [1, 2, 3].map(|number| Channel::new(SOURCE_V4, &format!("232.1.1.{number}")));
    let _sources = channels.map(|channel| home.source.send(channel));
    let (viewer, _) = join(&tv, channels[0]);
    sleep(Duration::from_secs(2));
    first.signal(Signal::SIGSTOP);
    sleep(phase);
    drop(viewer);
    let change = |&channel| {
        let (_viewer, time) = join(&tv, channel);
        sleep(Duration::from_secs(1));
        time
    };
    channels[1..].iter().map(change).collect()
}

fn outage(phase: Duration) -> Vec<Duration> {
    let scene = Scene::new(Schedule::BOTH);
    let viewer = scene.play(phase);
    let start = Instant::now();
    scene.station.switch_to(Schedule::RELAYS);
    // Past the last packets of the provider.
    sleep(Duration::from_millis(100));
    viewer.reset();
    let dark = time_to_play(&viewer, start);
    sleep(Duration::from_secs(4) + phase);

    let start = Instant::now();
    scene.station.switch_to(Schedule::BOTH);
    scene.gateway.wait_for("/channels/0/upstream", "iptv");
    vec![dark, start.elapsed()]
}

fn second_upstream(phase: Duration) -> Vec<Duration> {
    let scene = Scene::new(Schedule::RELAYS);
    let watch = |_| {
        let (viewer, time) = join(&scene.tv, ssm_channels()[0]);
        sleep(phase);
        drop(viewer);
        sleep(Duration::from_secs(2));
        time
    };
    (0..2).map(watch).collect()
}
