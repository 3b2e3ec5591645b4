mod handshake;
mod limits;
mod membership;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::{Endpoint, Relay};
use crate::config::{self, Querier};
use crate::forward::Tunnels as _;
use crate::testing::{ip, rng, secs, sources};
use crate::time::Instant;
use crate::wire::amt::{Credential, Message};
use crate::wire::gmp::{self, Record, RecordType};
use crate::wire::{ChannelKey, DropReason, Family};

const LISTEN: [&str; 2] = ["192.0.2.1", "2001:db8:a::1"];
const ANYCAST: [&str; 2] = ["192.52.193.1", "2001:3::1"];

/// A relay in virtual time.
struct Rig {
    relay: Relay,
    now: Instant,
}

/// A gateway that has done the handshake.
#[derive(Clone, Copy)]
struct Client {
    address: SocketAddr,
    credential: Credential,
    turned_away: bool,
}

impl Rig {
    fn new() -> Rig {
        Rig::with(|_, _| {})
    }

    fn with(change: impl FnOnce(&mut config::Relay, &mut Querier)) -> Rig {
        let (listen, anycast) = (LISTEN.map(ip).into(), ANYCAST.map(ip).into());
        let mut settings = config::Relay { listen, anycast, ..Default::default() };
        let (mut querier, now) = (Querier::default(), Instant::now());
        change(&mut settings, &mut querier);
        Rig { relay: Relay::new(&settings, &querier, rng(1), now), now }
    }

    fn reconfigure(&mut self, change: impl FnOnce(&mut config::Relay)) {
        let (mut settings, querier) = (self.relay.settings.clone(), self.relay.querier.clone());
        change(&mut settings);
        self.relay.reconfigure(&settings, &querier, &[], [true; 2]);
    }

    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(at) = self.relay.deadline().filter(|&at| at <= end) {
            self.now = self.now.max(at);
            self.relay.handle_timeout(self.now);
        }
        self.now = end;
    }

    /// Sends to the relay's address of the gateway's family.
    fn send(&mut self, gateway: SocketAddr, bytes: &[u8]) -> Result<Option<Vec<u8>>, DropReason> {
        let local = ip(LISTEN[Family::of(gateway.ip()).index()]);
        self.relay.handle(Endpoint { gateway, local }, bytes, self.now)
    }

    fn request(&mut self, gateway: SocketAddr, family: Family) -> Result<Vec<u8>, DropReason> {
        self.send(gateway, &Message::Request { family, nonce: 7 }.to_bytes()).map(Option::unwrap)
    }

    fn connect(&mut self, address: SocketAddr) -> Client {
        let reply = self.request(address, Family::V4).unwrap();
        let Ok(Message::Query { credential, full, .. }) = Message::parse(&reply) else { panic!() };
        Client { address, credential, turned_away: full }
    }

    fn update(&mut self, client: Client, packet: &[u8]) -> Result<(), DropReason> {
        let update = Message::Update { credential: client.credential, packet };
        self.send(client.address, &update.to_bytes()).map(|reply| assert_eq!(reply, None))
    }

    fn report(&mut self, client: Client, records: &[Record]) -> Result<(), DropReason> {
        let from = Family::of(records[0].group).unspecified();
        self.update(client, &gmp::Message::Report(records.to_vec()).to_packet(from))
    }

    /// Joins source `a` of the group with this number.
    fn join(&mut self, client: Client, number: u8) -> Result<(), DropReason> {
        self.report(client, &[record(RecordType::Allow, number, "a")])
    }

    fn leave(&mut self, client: Client, number: u8) {
        self.report(client, &[record(RecordType::Block, number, "a")]).unwrap();
    }

    /// Opens a tunnel with group 1 in it.
    #[track_caller]
    fn open(&mut self, address: SocketAddr) -> Client {
        let client = self.connect(address);
        assert_eq!((client.turned_away, self.join(client, 1)), (false, Ok(())));
        client
    }

    fn receivers(&self, source: IpAddr, group: IpAddr) -> Vec<SocketAddr> {
        let receivers = self.relay.receivers(ChannelKey::specific(source, group));
        let mut gateways: Vec<_> = receivers.map(|endpoint| endpoint.gateway).collect();
        gateways.sort();
        gateways
    }

    /// Which of the sources `a` to `d` of a group go to the client.
    fn gets(&self, client: Client, number: u8) -> String {
        let goes = |&letter: &char| {
            self.receivers(crate::testing::source(letter), group(number)).contains(&client.address)
        };
        ('a'..='d').filter(goes).collect()
    }

    #[track_caller]
    fn assert_empty(&self) {
        let left = (self.relay.tunnel_count(), self.relay.groups().count());
        let tunnels = &self.relay.tunnels;
        assert_eq!((left, tunnels.channels(), tunnels.streams()), ((0, 0), 0, 0));
    }
}

/// Each has an address of its own.
fn gateway(number: u32) -> SocketAddr {
    (Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 0).to_bits() + number), 40000).into()
}

fn at(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn group(number: u8) -> IpAddr {
    [233, 252, 0, number].into()
}

fn record(kind: RecordType, number: u8, letters: &str) -> Record {
    Record { kind, group: group(number), sources: sources(letters).addresses().collect() }
}
