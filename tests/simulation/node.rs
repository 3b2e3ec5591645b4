//! One daemon: what its event loop and its packet path do, without sockets.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use amtd::config::{self, Config};
use amtd::forward::table::{DownstreamId, Input};
use amtd::forward::{Origin, Received, Sorted, Transmit};
use amtd::proxy::{Attachment, Bridge, Device, Event, HostStack, Proxy};
use amtd::status::UpstreamState;
use amtd::time::Instant;
use amtd::wire::Family;
use amtd::wire::addr::Mac;
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::referee::Flow;

/// How often a deadline may be due again at one instant. Any more is a daemon that spins.
const MAX_REPEATS: usize = 8;

pub struct Node {
    pub proxy: Proxy,
    /// Its number as a [`neighbour`], on every link.
    pub number: u8,
    /// The ports that are up, if its LANs are bridges.
    pub ports: Option<Vec<u32>>,
    pub wake_ups: usize,
    /// What it would log.
    pub events: Vec<Event>,
}

pub struct Forwarded {
    pub output: DownstreamId,
    pub flow: Flow,
    pub number: u32,
}

/// Machine `number` on a link.
pub fn neighbour(family: Family, number: u8) -> IpAddr {
    match family {
        Family::V4 => [203, 0, 113, number].into(),
        Family::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, number.into()).into(),
    }
}

/// A device has one for both families.
pub fn mac_of(address: IpAddr) -> Mac {
    let last = match address {
        IpAddr::V4(v4) => v4.octets()[3],
        IpAddr::V6(v6) => v6.octets()[15],
    };
    [2, 0, 0, 0, 0, last]
}

pub fn parse_config(text: &str) -> Config {
    config::parse("amt", text.as_bytes()).unwrap_or_else(|errors| panic!("{errors}")).config
}

impl Node {
    pub fn start(config: &Config, rng: &mut StdRng, now: Instant) -> Node {
        let mut node = Node::new(2, HostStack::default(), rng);
        node.reload(config, now);
        node
    }

    /// It has no settings yet.
    pub fn new(number: u8, stack: HostStack, rng: &mut StdRng) -> Node {
        let mut proxy = Proxy::new(StdRng::from_rng(rng));
        proxy.host_stack = stack;
        Node { proxy, number, ports: None, wake_ups: 0, events: Vec::new() }
    }

    /// Applies settings, and brings every link up.
    pub fn reload(&mut self, config: &Config, now: Instant) {
        let own = Family::BOTH.map(|family| neighbour(family, self.number));
        let subnets = ["203.0.113.0/24", "2001:db8:1::/64"].map(|text| text.parse().unwrap());
        let bridge = self.ports.clone().map(|ports| Bridge {
            name: "br".into(),
            snoops: true,
            has_older_querier: false,
            ports,
        });
        let link = |index| {
            let (sources, own) = (own.map(Some), own.into());
            let (name, subnets, bridge) = (String::new(), subnets.into(), bridge.clone());
            Attachment::Device(Device {
                name,
                index,
                mtu: 1500,
                sources,
                own,
                subnets,
                bridge,
                port_of: None,
            })
        };
        let proxy = &mut self.proxy;
        proxy.reconfigure(config, now);
        for index in 0..proxy.upstreams.len() {
            let (id, has_link) =
                (proxy.upstreams[index].id, proxy.upstreams[index].gateway().is_none());
            proxy.attach_upstream(id, if has_link { link(id.0) } else { Attachment::Unbound }, now);
        }
        for index in 0..proxy.downstreams.len() {
            let (id, has_link) =
                (proxy.downstreams[index].id, proxy.downstreams[index].relay().is_none());
            proxy.attach_downstream(
                id,
                if has_link { link(id.0) } else { Attachment::Unbound },
                now,
            );
        }
    }

    /// Lets it think for as long as its deadline is due, and returns what it sends.
    pub fn advance(&mut self, now: Instant) -> Vec<Transmit> {
        for repeat in 0.. {
            if self.proxy.deadline(now).is_none_or(|deadline| deadline > now) {
                break;
            }
            assert!(repeat < MAX_REPEATS, "a deadline stays due");
            self.wake_ups += 1;
            self.proxy.advance(now);
            self.proxy.table.take_changes();
            self.events.extend(self.proxy.take_events());
            self.assert_addressees_are_current();
        }
        self.proxy.take_transmits()
    }

    fn assert_addressees_are_current(&self) {
        let proxy = &self.proxy;
        for (&key, entry) in proxy.table.iter() {
            for lan in entry.route.outputs.iter().filter_map(|&id| proxy.downstream(id)) {
                let (installed, wanted) = (proxy.table.macs(key, lan.id), proxy.delivery(lan, key));
                assert_eq!(installed, wanted.as_deref().ok(), "the addressees of {key}");
            }
        }
    }

    /// Takes a datagram as the packet path does. Returns the packets that it forwards.
    pub fn receive(&mut self, origin: Origin, datagram: &mut [u8], now: Instant) -> Vec<Forwarded> {
        let mut forwarded = Vec::new();
        match self.proxy.table.sort(origin, datagram, now) {
            Sorted::Data { header, range, outputs } => {
                let (_, payload) = header.udp(&datagram[range]).unwrap();
                let flow = Flow { source: header.source, group: header.destination };
                let number = u32::from_be_bytes(payload.try_into().unwrap());
                forwarded.extend(outputs.iter().map(|&output| Forwarded { output, flow, number }));
            }
            Sorted::Control(received) => self.proxy.handle(received, now),
            Sorted::Dropped(reason) => self.proxy.table.drops.count(reason),
            Sorted::Sent(sent) => self.proxy.handle(Received::Sighting(sent.sighting), now),
            Sorted::Held | Sorted::Ignored => {}
        }
        for mut held in self.proxy.table.contests.take_released() {
            forwarded.extend(self.receive(Origin::Upstream(held.input), &mut held.datagram, now));
        }
        forwarded
    }

    /// The link of its native upstream, or a relay of its last AMT upstream, if it has one of that type.
    pub fn input(&self, relay: Option<SocketAddr>) -> Option<Input> {
        let mut upstreams = self.proxy.upstreams.iter();
        let upstream = upstreams.rfind(|each| each.gateway().is_some() == relay.is_some())?.id;
        Some(Input { upstream, relay })
    }

    /// The same as [`Node::receive`], from one of those.
    pub fn receive_from(
        &mut self,
        relay: Option<SocketAddr>,
        datagram: &mut [u8],
        now: Instant,
    ) -> Vec<Forwarded> {
        let Some(input) = self.input(relay) else { return Vec::new() };
        self.receive(Origin::Upstream(input), datagram, now)
    }

    /// It holds nothing, and has no timer but its queriers'.
    #[track_caller]
    pub fn assert_drained(&self, now: Instant) {
        let proxy = &self.proxy;
        assert_eq!((proxy.channels().count(), proxy.table.iter().count()), (0, 0));
        assert!(proxy.table.contests.is_empty());
        for upstream in &proxy.upstreams {
            assert_eq!(proxy.summary(upstream).state, UpstreamState::Idle);
            // An attempt that no channel wants has a tunnel, or a deadline for being forgotten.
            if let Some(gateway) = upstream.gateway() {
                assert_eq!((gateway.tunnels().count(), gateway.deadline()), (0, None));
            }
        }
        let mut queries = Vec::new();
        for downstream in &proxy.downstreams {
            for router in Family::BOTH.into_iter().filter_map(|family| downstream.router(family)) {
                assert_eq!((router.groups().count(), router.host_count()), (0, 0));
                queries.extend(router.deadline());
            }
            if let Some(relay) = downstream.relay() {
                assert_eq!((relay.tunnel_count(), relay.groups().count()), (0, 0));
            }
        }
        assert_eq!(proxy.deadline(now), queries.into_iter().min());
    }
}
