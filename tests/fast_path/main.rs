//! The eBPF fast path. Only real root may load a program, so these tests run on request:
//! `cargo test --test fast_path -- --ignored`.

amtd::enter_lab_before_main!(env!("CARGO_BIN_EXE_amtd"));

mod behaviour;
mod differential;
mod merged;
mod packets;
mod rig;
