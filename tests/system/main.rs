//! The real binary beside other programs and devices. `.ci/system` installs them and runs this.

amtd::enter_lab_before_main!(env!("CARGO_BIN_EXE_amtd"));

#[path = "../support/mod.rs"]
mod support;

mod anycast;
mod clock;
mod dead_gateways;
mod dissect;
mod dns;
mod ffmpeg_sender;
mod firewall;
mod http;
mod local;
mod players;
mod tun;
