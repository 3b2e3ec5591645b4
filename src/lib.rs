//! An RFC 4605 multicast proxy that reaches its upstream over AMT (RFC 7450).
//!
//! This library exists for the `amtd` binary, its tests and its fuzzers. It promises no Rust API.
//! Each module imports only from those listed after it; `docs/architecture.md` has the map.

pub mod cli;

#[cfg(feature = "demo")]
pub mod lab;

mod daemon;

pub mod services;

pub mod import;

pub mod engine;

pub mod status;

pub mod proxy;

pub mod amt;

pub mod membership;

pub mod forward;

#[allow(unsafe_code)]
pub mod sys;

pub mod config;

pub mod reason;

pub mod wire;

pub mod time;

mod log_scope;

mod names;

#[cfg(test)]
mod testing;
