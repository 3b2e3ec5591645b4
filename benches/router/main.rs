//! The instructions that a packet costs an emulated MIPS router, beside its kernel's forwarding.
//!
//! `cargo bench --bench router`, as root, fetches and builds what it needs and prints a table.
//! After `--`, a key in `rows.rs` or half of one (`amt-fast`, `user`) picks rows, which bring their
//! baselines, and `single` or `bursts` picks a pace. A run with no such words also measures memory.
//!
//! `AMTD_MIPS=PATH` measures another build. For profiling, `AMTD_QEMU` holds further arguments for
//! QEMU, and the program `AMTD_PROFILER` is run around each count and after each measurement.

#[path = "../forwarding/responder.rs"]
mod responder;

mod cost;
mod flow;
mod guest;
mod memory;
mod rows;
mod traffic;

use std::collections::HashMap;
use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use amtd::lab::home::{ROUTER_V4, SOURCE_V4};
use amtd::lab::{self, Home};

use cost::Cost;
use flow::Flow;
use guest::Guest;
use rows::Row;

#[derive(Clone, Copy)]
struct Pace {
    key: &'static str,
    title: &'static str,
    burst: usize,
}

const PACES: [Pace; 2] = [
    Pace { key: "single", title: "One by one", burst: 1 },
    Pace { key: "bursts", title: "Bursts of 16", burst: 16 },
];

fn main() -> ExitCode {
    let words: Vec<_> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let is_whole = words.is_empty();
    let outcome = choose(words).and_then(|(rows, paces)| {
        run(&prepare()?, &rows, &paces, is_whole);
        Ok(())
    });
    let Err(problem) = outcome else { return ExitCode::SUCCESS };
    eprintln!("{problem}");
    ExitCode::FAILURE
}

fn choose(words: Vec<String>) -> Result<(Vec<Row>, Vec<Pace>), String> {
    let all = rows::all();
    let (paces, names): (Vec<_>, Vec<_>) =
        words.iter().map(String::as_str).partition(|&word| PACES.iter().any(|it| it.key == word));
    if let Some(name) = names.iter().find(|name| !all.iter().any(|row| row.is_named(name))) {
        let keys = all.map(|row| row.key).join(", ");
        return Err(format!("No row is called {name}. The rows are {keys}."));
    }
    let named = |row: &Row| names.is_empty() || names.iter().any(|name| row.is_named(name));
    let needed = |row: &Row| all.iter().any(|it| named(it) && it.baseline == Some(row.key));
    let rows = all.into_iter().filter(|row| named(row) || needed(row));
    let paces = PACES.into_iter().filter(|pace| paces.is_empty() || paces.contains(&pace.key));
    Ok((rows.collect(), paces.collect()))
}

/// Returns the binary to measure.
fn prepare() -> Result<PathBuf, String> {
    if !Command::new("benches/router/prepare").status().is_ok_and(|status| status.success()) {
        return Err("Cannot fetch the guest or build for it.".into());
    }
    lab::enter(env!("CARGO_BIN_EXE_amtd").into())?;
    let target = PathBuf::from(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()));
    let packaged = target.join("openwrt/mipsel-unknown-linux-musl/release/amtd");
    Ok(env::var_os("AMTD_MIPS").map_or(packaged, PathBuf::from))
}

fn run(binary: &Path, rows: &[Row], paces: &[Pace], with_memory: bool) {
    let home = Home::new();
    home.relay.add_addresses("access", &format!("{SOURCE_V4}/32"));
    home.relay.add_route("203.0.113.0/24", ROUTER_V4);
    let mut guest = Guest::boot(&home, binary);
    let idle = cost::idle(&mut guest);

    println!("| Case | Sent | Instructions | Ratio | Target | Packets a second | Remarks |");
    println!("| --- | --- | --: | --: | --: | --: | --- |");
    let mut costs = HashMap::new();
    for &row in rows {
        let mut flow = Flow::start(&home, &guest, row);
        let settled = flow.settle();
        for &pace in paces.iter().filter(|pace| pace.burst > 1 || !row.merged) {
            if let Err(remark) = settled {
                println!("| {} | {} | | | | | {remark} |", row.title, pace.title);
                continue;
            }
            let cost = cost::measure(&mut guest, &mut flow, pace.burst, idle);
            let baseline = row.baseline.and_then(|key| costs.get(&(key, pace.key))).copied();
            print_line(row, pace, &cost, baseline, flow.detour(&guest));
            guest.announce(&format!("done {} {}", row.key, pace.key));
            costs.insert((row.key, pace.key), cost.instructions);
        }
        flow.stop(&guest);
    }
    println!("\nThe idle guest's {idle:.0} instructions for each timer tick are left out.");
    if with_memory {
        memory::run(&home, &guest);
    }
}

/// A ratio that misses its target is bold.
fn print_line(row: Row, pace: Pace, cost: &Cost, baseline: Option<f64>, detour: Option<String>) {
    let Cost { instructions, rate, sent, lost } = *cost;
    let target = row.targets[usize::from(pace.burst > 1)];
    let ratio = baseline.zip(row.baseline).map_or(String::new(), |(baseline, key)| {
        let ratio = instructions / baseline;
        let mark = if target.is_some_and(|target| ratio > target) { "**" } else { "" };
        format!("{mark}{ratio:.2}{mark} × {key}")
    });
    let target = target.map_or(String::new(), |target| format!("{target:.2}"));
    let loss = (lost > 0).then(|| format!("lost {lost} of {sent}"));
    let remarks = loss.into_iter().chain(detour).collect::<Vec<_>>().join("; ");
    let (case, pace) = (row.title, pace.title);
    println!(
        "| {case} | {pace} | {instructions:.0} | {ratio} | {target} | {rate:.0} | {remarks} |"
    );
}
