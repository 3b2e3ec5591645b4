//! What each release promised, held against the real binary from outside.
//!
//! A test stages a scene, and compares what the binary says with the record in the folder of every
//! release. Whatever goes or changes fails; additions pass. A released folder is never edited.
//!
//! To record a release, set its version in `Cargo.toml`, run this, and read the new files:
//!
//! ```sh
//! AMTD_RECORD=0.2.0 cargo test --test released
//! ```

amtd::enter_lab_before_main!(env!("CARGO_BIN_EXE_amtd"));

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod config;
mod metrics;
mod pattern;
mod probe;
mod record;
mod status;
mod ubus;
