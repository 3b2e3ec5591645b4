//! A scripted AMT gateway: one socket, driven step by step.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use amtd::lab::{Channel, Frame, Node, PATIENCE, Source, ip};
use amtd::wire::Family;

use super::RELAY_V4;
use super::amt::*;
use super::gmp::{self, Record};

const NONCE: Nonce = *b"once";

pub struct ScriptedGateway {
    pub socket: UdpSocket,
    /// The last Query that it got.
    pub query: Amt,
}

impl ScriptedGateway {
    /// A socket on `from` that takes datagrams only from `relay`, as behind a NAT.
    pub fn new(node: &Node, from: IpAddr, relay: &str) -> ScriptedGateway {
        let socket = node.udp(&SocketAddr::new(from, 0).to_string());
        socket.connect((relay, PORT)).unwrap();
        ScriptedGateway { socket, query: Amt(Vec::new()) }
    }

    /// Does the handshake, from whichever address the node picks.
    #[track_caller]
    pub fn connect(node: &Node, relay: &str) -> ScriptedGateway {
        ScriptedGateway::connect_from(node, Family::of(ip(relay)).unspecified(), relay)
    }

    #[track_caller]
    pub fn connect_from(node: &Node, from: IpAddr, relay: &str) -> ScriptedGateway {
        let mut gateway = ScriptedGateway::new(node, from, relay);
        gateway.request();
        gateway
    }

    pub fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub fn send(&self, message: &Amt) {
        self.socket.send(&message.0).unwrap();
    }

    /// The next message of this kind, if one comes within `limit`.
    pub fn receive(&self, kind: u8, limit: Duration) -> Option<Amt> {
        let (end, mut buffer) = (Instant::now() + limit, [0; 2048]);
        self.socket.set_read_timeout(Some(limit)).unwrap();
        while Instant::now() < end {
            let len = self.socket.recv(&mut buffer).ok()?;
            if buffer[0] == kind {
                return Some(Amt(buffer[..len].to_vec()));
            }
        }
        None
    }

    /// Sends a Discovery or a Request, and returns the answer.
    #[track_caller]
    pub fn ask(&self, question: &Amt) -> Amt {
        self.drain();
        self.send(question);
        let answer = self.receive(question.kind() + 1, PATIENCE).expect("an answer");
        assert_eq!(answer.nonce(), question.nonce());
        answer
    }

    /// Once it returns, the relay has also acted on all that was sent before.
    #[track_caller]
    pub fn request(&mut self) -> &Amt {
        self.query = self.ask(&Amt::request(0, NONCE));
        &self.query
    }

    pub fn update(&self, packet: &[u8]) {
        self.send(&Amt::update(self.query.mac(), self.query.nonce(), packet));
    }

    pub fn report(&self, kind: u8, group: IpAddr, sources: &[IpAddr]) {
        let from = Family::of(group).unspecified();
        self.update(&gmp::report(from, &[Record::new(kind, group, sources)]));
    }

    pub fn join(&self, channel: Channel) {
        self.report(gmp::ALLOW, channel.group, &[channel.source]);
    }

    pub fn leave(&self, channel: Channel) {
        self.report(gmp::BLOCK, channel.group, &[channel.source]);
    }

    /// The packet in the next Data message.
    #[track_caller]
    pub fn packet(&self) -> Frame {
        self.receive(DATA, PATIENCE).and_then(|data| data.inner()).expect("a tunnelled packet")
    }

    /// From now on, ten sound packets of the channel arrive. Returns the sources seen meanwhile.
    #[track_caller]
    pub fn assert_plays(&self, channel: Channel) -> Vec<IpAddr> {
        self.drain();
        let (mut numbers, mut sources, end) = (Vec::new(), Vec::new(), Instant::now() + PATIENCE);
        while numbers.len() < 10 {
            assert!(Instant::now() < end, "{channel} does not play");
            let packet = self.packet();
            sources.push(packet.header.source);
            if packet.header.source == channel.source && packet.is_data_for(channel.group) {
                numbers.push(Source::number_of(packet.udp().unwrap().1).expect("no damage"));
            }
        }
        numbers.sort();
        assert!(numbers.windows(2).all(|pair| pair[0] < pair[1]), "doubled: {numbers:?}");
        sources.sort();
        sources.dedup();
        sources
    }

    /// Once the relay has acted on what was sent, no data comes for half a second.
    #[track_caller]
    pub fn assert_gets_nothing(&self) {
        self.ask(&Amt::discovery(0, NONCE));
        let data = self.receive(DATA, Duration::from_millis(500));
        assert_eq!(data.and_then(|data| data.inner()).map(|packet| packet.header), None);
    }

    /// Throws away what has arrived.
    pub fn drain(&self) {
        self.socket.set_nonblocking(true).unwrap();
        while self.socket.recv(&mut []).is_ok() {}
        self.socket.set_nonblocking(false).unwrap();
    }
}

/// Gateways on a link of the relay's own, each a neighbour with an address of its own.
pub struct Street {
    pub gateways: Vec<ScriptedGateway>,
    node: Node,
    addresses: String,
}

impl Street {
    pub fn new(relay: &Node, number: usize, count: usize) -> Street {
        let node = Node::new(&format!("street{number}"));
        relay.connect(node.name(), &node, "eth0");
        relay.add_addresses(node.name(), &format!("198.19.{number}.1/24"));
        let hosts: Vec<_> = (2..2 + count).map(|host| format!("198.19.{number}.{host}")).collect();
        let addresses = hosts.join("/32 ") + "/32";
        node.add_addresses("eth0", &addresses);
        node.add_route(&format!("{RELAY_V4}/32"), "eth0");
        let connect = |host: &String| ScriptedGateway::connect_from(&node, ip(host), RELAY_V4);
        Street { gateways: hosts.iter().map(connect).collect(), node, addresses }
    }

    /// They answer nothing any more, and the relay's kernel has forgotten their link addresses.
    pub fn vanish(&self, relay: &Node) {
        self.node.remove_addresses("eth0", &self.addresses);
        for up in [false, true] {
            relay.set_up(self.node.name(), up);
        }
        relay.wait_for_link(self.node.name());
    }
}
