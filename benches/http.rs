//! What serving a 20 Mbit/s stream over HTTP costs, and how soon a player has a picture.
//!
//! `cargo bench --bench http` needs ffmpeg, and prints the table for `docs/performance.md`.
//! `AMTD=PATH` measures another build. Each argument after `--` is the command line of a further
//! server to compare with, which must stay in the foreground, join on `wan` and listen on port 4022.

#[path = "../tests/support/mod.rs"]
mod support;

use std::io::Read;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use support::http::{WEB_V4, connect, get, with_http};
use support::*;

const BIT_RATE: u64 = 20_000_000;
const PAYLOAD_LEN: usize = 7 * 188;
/// From one key frame to the next.
const GOP: Duration = Duration::from_secs(1);
const PATH: &str = "/rtp/233.252.0.1:5004";
const ROUNDS: u32 = 5;
const ROUND: Duration = Duration::from_secs(3);
/// Players that start in each round, at times that all rounds together spread evenly over a GOP.
const STARTS: u32 = 2;

/// One round of one server.
struct Sample {
    /// Of one core, in percent.
    cpu: f64,
    /// In KiB.
    memory: f64,
    /// In milliseconds.
    first_frame: f64,
}

fn main() {
    let program = env::var_os("AMTD").unwrap_or(env!("CARGO_BIN_EXE_amtd").into());
    amtd::lab::enter(program.into()).unwrap_or_else(|problem| panic!("{problem}"));
    let home = Home::new();
    let phone = home.host("phone");
    let film = encode(&home.source);
    let epoch = Instant::now();
    let _studio = broadcast(&home.relay, film, epoch);

    let config = scratch_folder().join("amt");
    fs::write(&config, with_http(native_settings()).set("lan.enabled", 0).to_string()).unwrap();
    let (config, socket) = (config.to_str().unwrap(), config.with_extension("sock"));
    let others = env::args().skip(1).filter(|word| word != "--bench");
    let commands: Vec<Option<String>> = [None].into_iter().chain(others.map(Some)).collect();
    let start = |command: &Option<String>| match command {
        None => home.router.amtd(&["run", "-c", config, "--socket", socket.to_str().unwrap()]),
        Some(line) => {
            let words: Vec<_> = line.split(' ').collect();
            home.router.spawn(Command::new(words[0]).args(&words[1..]))
        }
    };
    println!("| Server | Clients | CPU | Memory | Time to the first frame |");
    println!("| --- | --: | --: | --: | --: |");
    for clients in [1, 8] {
        let mut samples: Vec<Vec<Sample>> = commands.iter().map(|_| Vec::new()).collect();
        for round in 0..ROUNDS {
            for (command, samples) in commands.iter().zip(&mut samples) {
                let mut server = start(command);
                wait_until("the server to listen", || connect(&phone, WEB_V4).is_ok());
                samples.push(measure(&server, &phone, clients, round, epoch));
                server.end(nix::sys::signal::Signal::SIGTERM);
                wait_until("its port to close", || connect(&phone, WEB_V4).is_err());
            }
        }
        for (command, own) in commands.iter().zip(&samples) {
            let path = command.as_deref().and_then(|line| line.split(' ').next());
            let name = path.and_then(|path| path.rsplit('/').next()).unwrap_or("amtd");
            let cell = |figure: fn(&Sample) -> f64, decimals, unit| {
                let mean = |all: &[Sample]| all.iter().map(figure).sum::<f64>() / all.len() as f64;
                format!("{:.decimals$} {unit} ({:.2})", mean(own), mean(own) / mean(&samples[0]))
            };
            let cpu = cell(|sample| sample.cpu, 2, "%");
            let memory = cell(|sample| sample.memory, 0, "KiB");
            let first_frame = cell(|sample| sample.first_frame, 0, "ms");
            println!("| {name} | {clients} | {cpu} | {memory} | {first_frame} |");
        }
    }
}

/// Four seconds of H.264 whose noise fills the bit rate.
fn encode(node: &Node) -> Vec<u8> {
    let arguments = format!(
        "-v error -f lavfi -i testsrc2=size=1280x720:rate=25:duration=4,noise=alls=30:allf=t \
         -c:v libx264 -preset ultrafast -g 25 -b:v 18M -maxrate 18M -bufsize 4M \
         -muxrate {BIT_RATE} -f mpegts -"
    );
    let mut ffmpeg = node.spawn(Command::new("ffmpeg").args(arguments.split_whitespace()));
    ffmpeg.expect_success();
    ffmpeg.stdout()
}

/// Sends the film in RTP, again and again, each packet at its own time.
fn broadcast(node: &Node, film: Vec<u8>, epoch: Instant) -> Worker {
    let channel = on_access_link(asm_channels()[0]);
    let socket = node.sender(channel, access_stream());
    let (count, mut number) = ((film.len() / PAYLOAD_LEN) as u32, 0);
    Worker::repeat(move || {
        let due = epoch + 4 * GOP * number / count;
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let payload = &film[(number % count) as usize * PAYLOAD_LEN..][..PAYLOAD_LEN];
        let packet = [&media::rtp(number)[..12], payload].concat();
        socket.send_to(&packet, &channel.destination().into()).unwrap();
        number += 1;
    })
}

/// The player is the last of the clients. The others only read.
fn measure(server: &Process, phone: &Node, clients: usize, round: u32, epoch: Instant) -> Sample {
    let mut readers: Vec<_> = (1..clients).map(|_| read(phone)).collect();
    let mut waited = Duration::ZERO;
    for start in 0..STARTS {
        // A whole GOP at least, so that the last player has left and a buffer has filled.
        let phase = GOP * (start * ROUNDS + round) / (STARTS * ROUNDS);
        let due = epoch + GOP * (epoch.elapsed().div_duration_f64(GOP) as u32 + 2) + phase;
        thread::sleep(due - Instant::now());
        waited += time_to_first_frame(phone);
    }
    readers.push(read(phone));
    thread::sleep(4 * GOP);

    let processes = family(server.id());
    let cpu = || processes.iter().map(|&id| cpu_time(id)).sum::<Duration>();
    let received = || readers.iter().map(|(_, bytes)| bytes.load(Relaxed)).sum::<u64>();
    let (started, cpu_before, received_before, mut memory) = (Instant::now(), cpu(), received(), 0);
    while started.elapsed() < ROUND {
        memory = memory.max(processes.iter().map(|&id| proportional_size(id)).sum());
        thread::sleep(Duration::from_millis(50));
    }
    let seconds = started.elapsed().as_secs_f64();
    let rate = 8.0 * (received() - received_before) as f64 / seconds / clients as f64;
    assert!(rate > 0.95 * BIT_RATE as f64, "a client gets only {rate} bit/s");
    Sample {
        cpu: 100.0 * (cpu() - cpu_before).as_secs_f64() / seconds,
        memory: memory as f64,
        first_frame: 1000.0 * (waited / STARTS).as_secs_f64(),
    }
}

/// A client, and how many bytes it has read.
fn read(phone: &Node) -> (Worker, Arc<AtomicU64>) {
    let (mut answer, mut buffer) = (get(phone, WEB_V4, PATH), vec![0; 1 << 16]);
    let bytes = Arc::new(AtomicU64::new(0));
    let count = bytes.clone();
    let step = move || _ = count.fetch_add(answer.body.read(&mut buffer).unwrap() as u64, Relaxed);
    (Worker::repeat(step), bytes)
}

/// From ffmpeg's start to its end. It is told not to study the stream first, as TV apps are.
fn time_to_first_frame(phone: &Node) -> Duration {
    let arguments = format!(
        "-v quiet -nostdin -analyzeduration 1 -threads 1 -f mpegts -i http://{WEB_V4}{PATH} \
         -frames:v 1 -f framecrc -"
    );
    let started = Instant::now();
    let frames = phone.run(|| Command::new("ffmpeg").args(arguments.split_whitespace()).output());
    let (frames, time) = (frames.unwrap().stdout, started.elapsed());
    assert!(String::from_utf8_lossy(&frames).contains("\n0,"), "ffmpeg decodes nothing");
    time
}

/// A process and its descendants, as some servers fork for each client.
fn family(id: u32) -> Vec<u32> {
    let parent_of = |process: u32| -> Option<u32> {
        let stat = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
        stat.rsplit_once(") ")?.1.split(' ').nth(1)?.parse().ok()
    };
    let all = fs::read_dir("/proc").unwrap().flatten();
    let all = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let children = all.filter(|&process| parent_of(process) == Some(id));
    children.flat_map(family).chain([id]).collect()
}

/// In KiB. A page that several processes share counts for each in part.
fn proportional_size(id: u32) -> u64 {
    let sizes = fs::read_to_string(format!("/proc/{id}/smaps_rollup")).unwrap_or_default();
    let size = sizes.lines().find_map(|line| line.strip_prefix("Pss:")?.split_whitespace().next());
    size.map_or(0, |size| size.parse().unwrap())
}
