//! What a packet costs the router, beside the kernel's own unicast forwarding in the same run.
//!
//! `cargo bench --bench forwarding`, as root, prints tables for `docs/performance.md`. After `--`,
//! the words `gateway`, `relay`, `rest` and `recovery` (in `docs/testing.md`) pick parts of it.
//! `AMTD=PATH` measures another build.

#[path = "../../tests/support/mod.rs"]
mod support;

mod cost;
mod fallback;
mod gateway;
mod recovery;
mod relay;
mod responder;
mod rest;
mod traffic;

use std::env;
use std::process::ExitCode;

use amtd::lab;
use amtd::sys::lab::schedule::take_one_core;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const PARTS: [(&str, fn()); 4] = [
    ("gateway", gateway::run),
    ("relay", relay::run),
    ("rest", rest::run),
    ("recovery", recovery::run),
];

fn main() -> ExitCode {
    if let Err(problem) = prepare() {
        eprintln!("{problem}");
        return ExitCode::FAILURE;
    }
    let wanted: Vec<String> = env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            run();
        }
    }
    ExitCode::SUCCESS
}

fn prepare() -> Result<(), String> {
    if !nix::unistd::geteuid().is_root() {
        return Err("The benchmark needs root, to load the fast path.".into());
    }
    lab::enter(env::var_os("AMTD").unwrap_or(env!("CARGO_BIN_EXE_amtd").into()).into())?;
    getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most))
        .map_err(|error| format!("cannot allow a socket per tunnel: {error}"))?;
    take_one_core().map_err(|error| format!("cannot take a core: {error}"))
}
