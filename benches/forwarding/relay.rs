//! One stream into a thousand tunnels, beside a bare `sendmmsg` loop to the same sockets.

use std::io::IoSlice;
use std::net::UdpSocket;
use std::thread;
use std::time::Duration;

use amtd::lab::home::{RELAY_V4, ROUTER_V4, relay_settings};
use amtd::lab::{Home, Stream, holds_within};
use amtd::wire::Family;
use amtd::wire::amt::Message;
use amtd::wire::gmp::{self, Record, RecordType};

use super::cost::{Contestant, Round, compare};
use super::gateway::channel;
use super::traffic::{PAYLOAD_LEN, Sender, payloads, tunnelled};

const TUNNELS: usize = 1000;
/// Packets of the stream in one round. A gateway's socket has room for all of them.
const PACKETS: usize = 32;
/// Time for the relay to send one packet to every tunnel.
const FAN_OUT: Duration = Duration::from_millis(15);

pub fn run() {
    let home = Home::new();
    let daemon = home.relay.daemon(relay_settings());
    let gateways = open_tunnels(&home, TUNNELS);
    daemon.wait_for("/channels/0/viewer_count", TUNNELS);
    for (title, burst) in
        [("1,000 tunnels, packet by packet", 1), ("1,000 tunnels, bursts of 8", 8)]
    {
        let mut bare = Fan::bare(&home, &gateways, burst);
        compare(
            title,
            &mut [&mut bare, &mut Fan::relayed("Relay", &home, &gateways, burst, daemon.id())],
        );
    }
}

pub fn open_tunnels(home: &Home, count: usize) -> Vec<UdpSocket> {
    home.relay.add_route("10.9.0.0/16", ROUTER_V4);
    let open = |number: usize| {
        let address = format!("10.9.{}.{}", number / 250, number % 250 + 1);
        home.router.add_addresses("lo", &format!("{address}/32"));
        let socket = home.router.udp(&format!("{address}:0"));
        let send =
            |message: Message<'_>| socket.send_to(&message.to_bytes(), (RELAY_V4, 2268)).unwrap();
        send(Message::Request { family: Family::V4, nonce: 1 });
        let mut buffer = [0; 256];
        let len = socket.recv(&mut buffer).expect("a query");
        let Ok(Message::Query { credential, .. }) = Message::parse(&buffer[..len]) else {
            panic!("the relay did not answer with a query");
        };
        let (group, sources) = (channel(0).group, vec![channel(0).source]);
        let report = gmp::Message::Report(vec![Record { kind: RecordType::Allow, group, sources }]);
        send(Message::Update { credential, packet: &report.to_packet(Family::V4.unspecified()) });
        socket.set_nonblocking(true).unwrap();
        socket
    };
    (0..count).map(open).collect()
}

/// The gateways' kernels are counted, as they cannot be told apart. Their reading is not.
pub struct Fan<'a> {
    name: &'static str,
    gateways: &'a [UdpSocket],
    burst: usize,
    sender: Sender,
    message: Vec<u8>,
    to: Vec<Option<nix::sys::socket::SockaddrStorage>>,
    relay: Option<u32>,
}

impl<'a> Fan<'a> {
    pub fn bare(home: &Home, gateways: &'a [UdpSocket], burst: usize) -> Fan<'a> {
        Fan {
            name: "Baseline: a bare sendmmsg loop",
            gateways,
            burst,
            sender: Sender::new(home.relay.udp(&format!("{RELAY_V4}:0")), gateways.len()),
            message: tunnelled(channel(0), &payloads()[0]),
            to: gateways.iter().map(|socket| Some(socket.local_addr().unwrap().into())).collect(),
            relay: None,
        }
    }

    pub fn relayed(
        name: &'static str,
        home: &Home,
        gateways: &'a [UdpSocket],
        burst: usize,
        relay: u32,
    ) -> Fan<'a> {
        let sender = Sender::new(home.source.sender(channel(0), Stream::default()).into(), 1);
        let (message, to) = (payloads().remove(0), vec![Some(channel(0).destination().into())]);
        Fan { name, gateways, burst, sender, message, to, relay: Some(relay) }
    }
}

impl Contestant for Fan<'_> {
    fn name(&self) -> String {
        self.name.into()
    }

    fn processes(&self) -> Vec<u32> {
        self.relay.into_iter().collect()
    }

    fn round(&mut self) -> Round {
        let mut round = Round::default();
        let messages = vec![[IoSlice::new(&self.message)]; self.to.len()];
        for _ in 0..PACKETS / self.burst {
            round.charge(|| (0..self.burst).for_each(|_| self.sender.send(&messages, &self.to)));
            round.sent += self.burst * self.gateways.len();
            // On a busy machine the relay may take longer.
            holds_within(Duration::from_secs(1), || {
                thread::sleep(FAN_OUT * self.burst as u32);
                for gateway in self.gateways {
                    let lengths = std::iter::from_fn(|| gateway.recv(&mut [0; 1500]).ok());
                    round.delivered += lengths.filter(|&len| len > PAYLOAD_LEN).count();
                }
                round.delivered >= round.sent
            });
        }
        round
    }
}
