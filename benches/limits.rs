//! Memory and CPU of a gateway whose LAN asks for as much as the default limits allow, and for ten
//! times that, while one channel plays.
//!
//! `cargo bench --bench limits` prints the table of `docs/limits.md`. After `--`, the names of
//! loads pick some of them. `AMTD=PATH` measures another build.

use std::net::{IpAddr, Ipv4Addr};
use std::process::ExitCode;
use std::time::Duration;
use std::{env, thread};

use amtd::lab::home::{gateway_settings, ssm_channels};
use amtd::lab::{self, Home, cpu_time};
use amtd::time::Instant;
use amtd::wire::Family;
use amtd::wire::gmp::RecordType::{Allow, Block, IsExclude};
use amtd::wire::gmp::{Record, RecordType, pack_reports};

const TIME: Duration = Duration::from_secs(10);
/// The default of `max_report_rate`.
const REPORTS_PER_SECOND: u32 = 500;

/// From the scale and a running number, a host and what it reports.
type Load = fn(u32, u32) -> (u32, Vec<Record>);

const LOADS: [(&str, Load); 5] = [
    ("groups", |scale, n| {
        let group = n % (2048 * scale);
        (group / 1024, vec![record(Allow, group, 1)])
    }),
    ("sources", |scale, n| (n % 256, vec![record(Allow, n % 256, 64 * scale)])),
    ("hosts", |scale, n| {
        (n % (256 * scale), (0..64).map(|group| record(IsExclude, group, 0)).collect())
    }),
    ("rate", |_, n| (0, vec![record([Block, Allow][n as usize % 2], n.div_ceil(2), 1)])),
    // Many hosts, so that no limit on one host's rate shields the full tables from their changes.
    ("all", |scale, n| {
        let host = n / 4 % (256 * scale);
        let records = match n % 4 {
            0 => (0..8).map(|group| record(Allow, host * 8 + group, 8)).collect(),
            1 => vec![record(Allow, host * 8, 64 * scale)],
            2 => vec![record(Block, host * 8 + 1, 1)],
            _ => vec![record(Allow, host * 8 + 1, 1)],
        };
        (host, records)
    }),
];

fn main() -> ExitCode {
    let program = env::var_os("AMTD").unwrap_or(env!("CARGO_BIN_EXE_amtd").into());
    if let Err(problem) = lab::enter(program.into()) {
        eprintln!("{problem}");
        return ExitCode::FAILURE;
    }
    let wanted: Vec<String> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    println!("| Load | Scale | Channels | Peak memory | CPU | Per report | Packets lost |");
    println!("| --- | --: | --: | --: | --: | --: | --: |");
    for (name, load) in LOADS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            for scale in [1, 10] {
                measure(name, load, scale);
            }
        }
    }
    ExitCode::SUCCESS
}

fn measure(name: &str, load: Load, scale: u32) {
    let home = Home::new();
    // The bridge has limits of its own, which would take some of the load.
    home.router.set_snooping("br-lan", false);
    let (tv, crowd) = (home.host("tv"), home.host("crowd"));
    let (_relay, gateway) = home.start(gateway_settings().set("main.fast_path", "off"));
    let [channel, _] = ssm_channels();
    let (_source, viewer) = (home.source.send(channel), tv.watch(channel));
    viewer.assert_flawless();

    let mut reports = (0..).flat_map(|n| {
        let (host, records) = load(scale, n);
        let reports = pack_reports(Family::V4, records, 1500).into_iter();
        reports.map(move |report| report.to_packet(nth([198, 18, 0, 1], host)))
    });
    let (inject, per_tick) = (crowd.injector("eth0"), REPORTS_PER_SECOND * scale / 100);
    let (start, cpu_before, ticks) =
        (Instant::now(), cpu_time(gateway.id()), 100 * TIME.as_secs() as u32);
    for tick in 1..=ticks {
        for report in reports.by_ref().take(per_tick as usize) {
            inject(&report);
        }
        thread::sleep((TIME * tick / ticks).saturating_sub(start.elapsed()));
    }
    viewer.assert_plays();
    let cpu = (cpu_time(gateway.id()) - cpu_before).as_secs_f64();
    let (share, memory) = (cpu / start.elapsed().as_secs_f64(), gateway.memory("VmHWM"));
    println!(
        "| {name} | {scale} | {} | {:.1} MiB | {:.1}% | {:.0} µs | {} |",
        gateway.status()["channels"].as_array().unwrap().len(),
        memory as f64 / 1024.0,
        share * 100.0,
        cpu * 1e6 / f64::from(per_tick * ticks),
        viewer.tally().lost,
    );
}

fn record(kind: RecordType, group: u32, sources: u32) -> Record {
    let sources = (0..sources).map(|source| nth([198, 19, 0, 1], source)).collect();
    Record { kind, group: nth([234, 0, 0, 0], group), sources }
}

fn nth(first: [u8; 4], offset: u32) -> IpAddr {
    Ipv4Addr::from(u32::from_be_bytes(first) + offset).into()
}
