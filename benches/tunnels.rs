//! How a relay scales with its tunnels. As root, `cargo bench --bench tunnels` prints the tables of
//! `docs/relay.md`. `AMTD=PATH` measures another build.

#[path = "forwarding/cost.rs"]
#[allow(dead_code, reason = "the other benchmark uses the rest")]
mod cost;
#[path = "../tests/support/mod.rs"]
mod support;

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};
use std::{env, thread};

use amtd::sys::lab::schedule::take_one_core;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::cost::{Contestant, Round, compare, quartiles};
use self::support::gateway::{ScriptedGateway, Street};
use self::support::gmp::{self, Record};
use self::support::*;

const SIZES: [usize; 2] = [1000, 10_000];
const GROUPS: usize = 200;
/// Messages sent before waiting for the relay to catch up.
const BURST: usize = 100;
/// Gateways whose delay is measured, and as many that fail beside them.
const AUDIENCE: usize = 50;
const PAUSE: Duration = Duration::from_millis(2);
const PATIENCE_PER_PACKET: Duration = Duration::from_millis(500);

/// A relay whose gateways each have an address of their own.
struct Crowd {
    home: Home,
    relay: Daemon,
    gateways: Vec<ScriptedGateway>,
    /// Gateway `n` watches the channels from `n + shift` on.
    shift: usize,
}

fn channel(number: usize) -> Channel {
    Channel::new(SOURCE_V4, &format!("232.1.2.{}", number % GROUPS))
}

fn record(kind: u8, number: usize) -> Record {
    Record::new(kind, channel(number).group, &[ip(SOURCE_V4)])
}

impl Crowd {
    /// Also prints its row of the memory table.
    fn gather(size: usize) -> Crowd {
        let home = Home::new();
        home.router.add_addresses("lo", "198.18.0.1/16");
        home.relay.add_route("198.18.0.0/16", ROUTER_V4);
        let settings = relay_settings().set("tunnels.max_unreachable", 0);
        let relay = home.relay.daemon(settings.set("tunnels.max_reply_rate", 1000));
        let connect = |number| {
            let address = Ipv4Addr::from_bits(0xc612_0001 + number as u32);
            ScriptedGateway::connect_from(&home.router, address.into(), RELAY_V4)
        };
        let gateways = (0..size).map(connect).collect();
        let mut crowd = Crowd { home, relay, gateways, shift: 0 };
        let empty = crowd.relay.memory("RssAnon");
        print!("| {size} |");
        for channels in [1, 4] {
            crowd.tell(|n| (n..n + channels).map(|n| record(gmp::ALLOW, n)).collect());
            print!(" {} |", (crowd.relay.memory("RssAnon") - empty) * 1024 / size as u64);
        }
        let (resident, start) = (crowd.relay.memory("VmRSS"), Instant::now());
        assert_eq!(crowd.relay.status()["downstreams"][0]["relay"]["tunnel_count"], size);
        println!(" {resident} | {:.1} |", start.elapsed().as_secs_f64() * 1e3);
        crowd
    }

    /// Sends an Update from every gateway, and waits until the relay has acted on them.
    fn tell(&mut self, records: impl Fn(usize) -> Vec<Record>) {
        for (number, gateway) in self.gateways.iter_mut().enumerate() {
            gateway.update(&gmp::report(ip("0.0.0.0"), &records(number + self.shift)));
            if number % BURST == BURST - 1 {
                gateway.request();
            }
        }
    }

    /// Prints how long a packet takes to reach all the healthy gateways of a channel, for four
    /// channels whose other gateways are in four states. Their packets take turns.
    fn outlive_failures(self) {
        let (home, healthy) = (&self.home, &self.gateways[..AUDIENCE]);
        let channels = [1, 2, 3, 4].map(|n| Channel::new(SOURCE_V4, &format!("232.1.1.{n}")));
        let [reading, _not_reading, closed, gone] = [0, 1, 2, 3].map(|index| {
            for gateway in healthy.iter() {
                gateway.join(channels[index]);
            }
            let street = Street::new(&home.relay, index, AUDIENCE);
            for gateway in street.gateways.iter() {
                gateway.join(channels[index]);
            }
            self.relay.wait_for(&format!("/channels/{index}/viewer_count"), 2 * AUDIENCE);
            street
        });
        drop(closed.gateways);
        gone.vanish(&home.relay);

        let inject = home.source.injector("eth0");
        let (mut delays, mut lost) = ([(); 4].map(|()| Vec::new()), [0; 4]);
        for number in 0..1000 {
            for (index, channel) in channels.into_iter().enumerate() {
                let (packet, start) = (amt::numbered(channel, number, 1316), Instant::now());
                inject(&packet);
                let left = || PATIENCE_PER_PACKET.saturating_sub(start.elapsed()).max(PAUSE);
                lost[index] +=
                    healthy.iter().filter(|g| g.receive(amt::DATA, left()).is_none()).count();
                delays[index].push(start.elapsed().as_secs_f64() * 1e6);
                thread::sleep(PAUSE);
            }
            for gateway in reading.gateways.iter() {
                gateway.drain();
            }
        }
        let delays = delays.map(|delays| quartiles(delays.into_iter())[1]);
        let states = ["Healthy", "Not reading", "Port closed", "Gone from the relay's own link"];
        for ((state, delay), lost) in states.into_iter().zip(delays).zip(lost) {
            let (size, ratio) = (self.gateways.len(), delay / delays[0]);
            println!("| {size} | {state} | {delay:.0} | {ratio:.2} | {lost} |");
        }
        let drops = &self.relay.status()["drops"];
        assert!(["bad_mac", "over_limit", "receive_overflow"].iter().all(|name| drops[name] == 0));
    }
}

impl Contestant for Crowd {
    fn name(&self) -> String {
        format!("{} tunnels", self.gateways.len())
    }

    fn processes(&self) -> Vec<u32> {
        vec![self.relay.id()]
    }

    /// Each gateway changes one of its four channels, again and again.
    fn round(&mut self) -> Round {
        let mut round = Round::default();
        while round.sent < SIZES[1] {
            self.tell(|n| vec![record(gmp::BLOCK, n), record(gmp::ALLOW, n + 4)]);
            self.shift += 1;
            round.sent += self.gateways.len();
        }
        round.delivered = round.sent;
        round
    }
}

fn main() {
    assert!(nix::unistd::geteuid().is_root(), "the benchmark needs root");
    enter(env::var_os("AMTD").unwrap_or(env!("CARGO_BIN_EXE_amtd").into()).into()).unwrap();
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).expect("allow a socket per tunnel");
    take_one_core().expect("take a core");

    println!(
        "| Tunnels | Bytes each, 1 channel | 4 channels | kB resident in all | ms for a page of status |"
    );
    println!("| --: | --: | --: | --: | --: |");
    let [mut small, mut large] = SIZES.map(Crowd::gather);
    compare("An Update that changes channel", &mut [&mut small, &mut large]);

    println!(
        "\n| Tunnels | The other gateways | µs | Ratio | Lost |\n| --: | --- | --: | --: | --: |"
    );
    for crowd in [small, large] {
        crowd.outlive_failures();
    }
}
