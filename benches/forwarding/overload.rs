//! A LAN that asks for ten times what the default limits allow.

use std::net::{IpAddr, Ipv4Addr};
use std::thread;
use std::time::{Duration, Instant};

use amtd::lab::home::{gateway_settings, ssm_channels};
use amtd::lab::{Home, Stream};
use amtd::wire::gmp::{Message, Record, RecordType};

use super::cost::process_cpu;

const SECONDS: u32 = 10;
const BURSTS_PER_SECOND: u32 = 50;

/// Makes report number `n` of a load that is `times` the limits.
type Load = fn(n: u32, times: u32) -> Vec<u8>;

/// Each is sent at `times` the default `max_report_rate` of 500.
const LOADS: [(&str, Load); 3] = [
    ("256 hosts join 2,048 groups", |n, times| {
        let group = n % (2048 * times);
        report(group / 8, RecordType::ToExclude, group, 0)
    }),
    ("One host names 64 sources in each of 32 groups", |n, times| {
        report(0, RecordType::Allow, n % 32, 64 * times)
    }),
    ("One host joins and leaves 1,024 groups", |n, times| {
        let kind = [RecordType::ToExclude, RecordType::ToInclude][(n / 1024 / times % 2) as usize];
        report(0, kind, n % (1024 * times), 0)
    }),
];

pub fn run() {
    println!("\n| Load | Times | Private memory | CPU | Ratios | Lost of a stream that plays |");
    println!("| --- | --: | --: | --: | --- | --: |");
    for (name, load) in LOADS {
        let [base, tenfold] = [1, 10].map(|times| measure(load, times));
        for (name, times, (memory, cpu, lost)) in [(name, 1, base), ("", 10, tenfold)] {
            let ratios = format!("{:.1}, {:.1}", memory / base.0, cpu / base.1);
            println!("| {name} | {times} | {memory:.1} MiB | {cpu:.1} % | {ratios} | {lost} |");
        }
    }
}

/// The gateway's memory in MiB, its share of a core in percent, and a viewer's lost packets.
fn measure(load: Load, times: u32) -> (f64, f64, usize) {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let (tv, greedy) = (home.host("tv"), home.host("greedy"));
    // Room for reports with 640 sources.
    [(&greedy, "eth0"), (&home.router, "greedy")].iter().for_each(|(n, d)| n.set_mtu(d, 4000));
    let (_relay, gateway) = home.start(gateway_settings().set("main.fast_path", "off"));
    let [channel, _] = ssm_channels();
    let (_source, viewer) = (home.source.send_as(channel, Stream::default()), tv.watch(channel));
    viewer.assert_plays();

    let inject = greedy.injector("eth0");
    let (start, before) = (Instant::now(), process_cpu(gateway.id()));
    let per_burst = 500 * times / BURSTS_PER_SECOND;
    for burst in 0..SECONDS * BURSTS_PER_SECOND {
        (0..per_burst).for_each(|n| inject(&load(burst * per_burst + n, times)));
        let next = start + Duration::from_secs(1) * (burst + 1) / BURSTS_PER_SECOND;
        thread::sleep(next.saturating_duration_since(Instant::now()));
    }
    let cpu = (process_cpu(gateway.id()) - before).div_duration_f64(start.elapsed());
    viewer.assert_plays();
    (gateway.memory("RssAnon") as f64 / 1024.0, cpu * 100.0, viewer.tally().lost)
}

fn report(host: u32, kind: RecordType, group: u32, sources: u32) -> Vec<u8> {
    let nth = |base: Ipv4Addr, n| IpAddr::from(Ipv4Addr::from_bits(base.to_bits() + n));
    let sources = (0..sources).map(|n| nth(Ipv4Addr::new(198, 19, 0, 1), n)).collect();
    let record = Record { kind, group: nth(Ipv4Addr::new(234, 0, 0, 0), group), sources };
    Message::Report(vec![record]).to_packet(nth(Ipv4Addr::new(198, 18, 0, 1), host))
}
