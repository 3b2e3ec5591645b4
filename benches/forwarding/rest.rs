//! Delays, memory, wake-ups and a key frame.

use std::thread;
use std::time::{Duration, Instant};

use amtd::lab::{Channel, ip};
use amtd::sys::lab::socket::frame_socket;
use amtd::wire::addr::multicast_mac;
use amtd::wire::gmp::{Message, Record, RecordType};
use socket2::Socket;

use super::cost::{Round, quartiles};
use super::gateway::{Flow, Site, channel};
use super::traffic::tunnelled;

const ZAPS: u32 = 101;
const IDLE: Duration = Duration::from_secs(20);

pub fn run() {
    let [fast, user] = ["auto", "off"].map(|fast_path| {
        let (idle_memory, wake_ups) = idle(fast_path);
        let mut flow = Flow::tunnel(fast_path, 1);
        let (joins, leaves): (Vec<_>, Vec<_>) = (1..=ZAPS).map(|n| zap(&flow, channel(n))).unzip();
        let longest_leave = leaves.iter().copied().fold(0.0, f64::max);
        let full = Flow::tunnel(fast_path, 1000);
        [
            ("Join to first packet, median", format!("{:.2} ms", quartiles(joins.into_iter())[1])),
            ("Leave to last packet, longest", format!("{longest_leave:.2} ms")),
            ("Resident memory, idle", idle_memory),
            ("Resident memory, 1,000 channels", memory(full.daemon.as_ref().unwrap())),
            ("Wake-ups in 20 idle seconds", wake_ups.to_string()),
            ("Lost of a burst of 1,000", key_frame(&mut flow).to_string()),
        ]
    });
    println!("\n| Figure | Fast path | User space |\n| --- | --: | --: |");
    for ((figure, fast), (_, user)) in fast.iter().zip(&user) {
        println!("| {figure} | {fast} | {user} |");
    }
}

fn memory(daemon: &amtd::lab::Process) -> String {
    let [all, own] = ["VmRSS", "RssAnon"].map(|field| daemon.memory(field) as f64 / 1024.0);
    format!("{all:.1} MiB ({own:.1} private)")
}

fn idle(fast_path: &str) -> (String, u64) {
    let site = Site::new();
    let daemon = site.home.router.daemon(Site::settings(fast_path));
    // Past the start-up queries and the answers to them, and short of the first regular query.
    thread::sleep(Duration::from_secs(72));
    let before = daemon.wake_ups();
    thread::sleep(IDLE);
    (memory(&daemon), daemon.wake_ups() - before)
}

/// Joins a channel and leaves it again. Returns both delays, in milliseconds, from the moment
/// that the report is on the LAN. The first includes the relay's round trip.
fn zap(flow: &Flow, channel: Channel) -> (f64, f64) {
    let (tv, responder) = (&flow.site.tv, flow.responder.as_ref().unwrap());
    let (inject, index) = (tv.injector("eth0"), tv.index("eth0"));
    let tap = tv.must("tap the LAN", || frame_socket(index, true));
    let report = |kind| {
        let record = Record { kind, group: channel.group, sources: vec![channel.source] };
        let packet = Message::Report(vec![record]).to_packet(ip("203.0.113.20"));
        let start = Instant::now();
        inject(&packet);
        start
    };
    let start = report(RecordType::Allow);
    assert!(arrives(&tap, channel, amtd::lab::PATIENCE), "{channel} does not play");
    let join = start.elapsed();

    let (data, gateway) = (tunnelled(channel, b"more"), responder.gateway());
    let (start, mut leave) = (report(RecordType::Block), Duration::ZERO);
    while start.elapsed() < leave + Duration::from_millis(20) {
        responder.socket.send_to(&data, gateway).unwrap();
        thread::sleep(Duration::from_micros(100));
        if arrives(&tap, channel, Duration::ZERO) {
            leave = start.elapsed();
        }
    }
    (join.as_secs_f64() * 1e3, leave.as_secs_f64() * 1e3)
}

fn arrives(mut tap: &Socket, channel: Channel, limit: Duration) -> bool {
    tap.set_nonblocking(limit.is_zero()).unwrap();
    tap.set_read_timeout(Some(limit)).unwrap();
    let mut destination = [0; 6];
    while std::io::Read::read(&mut tap, &mut destination).is_ok() {
        if destination == multicast_mac(channel.group) {
            return true;
        }
    }
    false
}

/// All of it arrives before the daemon gets the core.
fn key_frame(flow: &mut Flow) -> usize {
    let mut round = Round::default();
    flow.receiver.drain();
    flow.send(1000, &mut round);
    thread::sleep(Duration::from_millis(500));
    round.sent - flow.receiver.drain()
}
