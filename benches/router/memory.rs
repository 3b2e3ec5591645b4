//! The daemon's resident memory on the router.

use std::net::Ipv4Addr;

use amtd::lab::home::{SOURCE_V4, gateway_settings};
use amtd::lab::{Home, ip, wait_until};
use amtd::wire::gmp::{Message, Record, RecordType};

use crate::guest::Guest;
use crate::responder::Responder;

const CHANNELS: u32 = 1000;

pub fn run(home: &Home, guest: &Guest) {
    let (_responder, tv) = (Responder::start(&home.relay), home.host("memory"));
    guest.start_amtd(&gateway_settings().set("lan.delivery", "auto"));
    let memory = |field: &str| {
        let line = guest.run(&format!("grep {field} /proc/$!/status"));
        let kib: f64 = line.split_whitespace().nth(1).and_then(|word| word.parse().ok()).unwrap();
        format!("{:.1} MiB", kib / 1024.0)
    };
    let idle = memory("VmRSS");

    let join = |number| Record {
        kind: RecordType::IsInclude,
        group: Ipv4Addr::from_bits(0xe801_0001 + number).into(),
        sources: vec![ip(SOURCE_V4)],
    };
    let (joins, inject): (Vec<_>, _) = ((0..CHANNELS).map(join).collect(), tv.injector("eth0"));
    let host = tv.link("eth0").addresses[0].address;
    wait_until("every channel to be on the fast path, for one viewer", || {
        for records in joins.chunks(100) {
            inject(&Message::Report(records.into()).to_packet(host));
        }
        let ready = r#"grep -Eo '"(path": ?"fast|mode": ?"unicast)' | wc -l"#;
        guest.run(&format!("amtd status --json | {ready}")).trim() == (2 * CHANNELS).to_string()
    });
    let (full, peak) = (memory("VmRSS"), memory("VmHWM"));
    println!("\nResident memory is {idle} when idle, and {full} with 1,000 channels.");
    println!("Its peak, while it answers a status request, is {peak}.");
    guest.run("stop_daemon");
}
