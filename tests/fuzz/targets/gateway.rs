//! The whole proxy as a gateway, against relays that know its nonces and answer anything.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use amtd::amt::dns;
use amtd::config::{self, Config, DownstreamKind, Negotiate, Quick, RelayChoice, UpstreamKind};
use amtd::forward::table;
use amtd::forward::{Origin, Received, Sorted, Transmit};
use amtd::proxy::{Attachment, Device, Proxy};
use amtd::status::{self, collect};
use amtd::status::{Format, Page};
use amtd::time::{Instant, earliest};
use amtd::wire::amt::{Credential, Flags, Message};
use amtd::wire::gmp::{self, Datagram, Query, Version};
use amtd::wire::ip::{self};
use amtd::wire::{Family, Prefix};

use super::input::{self, Input};
use super::{Timed, rng};
use amtd::reason::{OsError, Reason};

/// More than this in one wake-up is a storm, for so few groups.
const MAX_TRANSMITS: usize = 512;

pub struct Gateway {
    proxy: Proxy,
    /// The last nonce of a Discovery, and of a Request, that each address was sent.
    nonces: BTreeMap<SocketAddr, [u32; 2]>,
    asked: Vec<dns::Transmit>,
    now: Instant,
}

pub fn run(bytes: &[u8]) {
    let mut input = Input(bytes);
    let mut gateway = Gateway::new(&settings(&mut input));
    while !input.is_empty() {
        match input.below(16) {
            0..=3 => gateway.hear_host(&mut input),
            4..=8 => gateway.hear_relay(&mut input),
            9 => gateway.receive_data(&mut input),
            10 => gateway.see_on_lan(&mut input),
            11..=12 => gateway.run_for(input.pause()),
            13 => gateway.apply(&settings(&mut input)),
            _ => gateway.disturb(&mut input),
        }
        gateway.run_for(Duration::ZERO);
    }
    gateway.render_status();

    // With its LANs gone it must fall silent and forget everything.
    let config = Config { downstreams: Vec::new(), ..Config::clone(gateway.proxy.config()) };
    gateway.apply(&config);
    gateway.run_for(Duration::from_secs(1000));
    let proxy = &gateway.proxy;
    assert_eq!((proxy.channels().count(), proxy.table.iter().count()), (0, 0));
    assert_eq!(proxy.deadline(gateway.now), None);
    for gateway in proxy.upstreams.iter().filter_map(|upstream| upstream.gateway()) {
        assert_eq!((gateway.tunnels().count(), gateway.is_racing()), (0, false));
    }
}

fn relay(input: &mut Input<'_>) -> IpAddr {
    let v6 = Ipv6Addr::new(0x2001, 0xdb8, 0xa, 0, 0, 0, 0, 1);
    input.pick(&[[192, 0, 2, 1].into(), [192, 0, 2, 2].into(), v6.into()])
}

fn settings(input: &mut Input<'_>) -> Config {
    let mut config =
        Config::quick(&Quick { lans: vec!["lan".into(), "guest".into()], ..Quick::default() })
            .unwrap();
    let entry = |input: &mut Input<'_>| match input.below(8) {
        7 => RelayChoice::Host("relay.example".into(), None),
        6 => input.pick(&[RelayChoice::Anycast, RelayChoice::Driad, RelayChoice::DnsSd]),
        _ => RelayChoice::Address(relay(input), None),
    };
    let upstream = &mut config.upstreams[0];
    upstream.kind = UpstreamKind::Amt(config::Gateway {
        relays: (0..=input.below(3)).map(|_| entry(input)).collect(),
        discovery: input.flag(),
        negotiate: input.pick(&[Negotiate::Auto, Negotiate::Require, Negotiate::Off]),
        port: config::AMT_PORT,
    });
    upstream.policy.any_source = !input.flag();
    if input.flag() {
        let mut native = config::Upstream::new("native", UpstreamKind::Native(None));
        native.versions = [input.pick(&[None, Some(Version::V2), Some(Version::V3)]); 2];
        native.forward_ttl1 = input.flag();
        config.upstreams.insert(input.below(2).into(), native);
    }
    if input.flag() {
        let family = input.family();
        config.channels.push(config::Channel {
            protocol: config::Protocol::Udp,
            attributes: Vec::new(),
            name: None,
            group: Prefix::host(input.group(family)),
            sources: Vec::from_iter(input.flag().then(|| input::source(family, 1))),
            port: None,
            always: Vec::from_iter(input.flag().then(|| "lan".into())),
            relays: Vec::from_iter(input.flag().then(|| entry(input))),
            is_implicit: false,
        });
    }
    config.downstreams[0].senders = input.pick(config::Senders::ALL);
    let shift = config.upstreams.len() + config.channels.len();
    for (index, lan) in config.downstreams.iter_mut().enumerate() {
        lan.querier.delivery = config::Delivery::ALL[(index + shift) % 3];
        lan.querier.max_unicast_viewers = 2;
    }
    config
}

fn link(index: u32) -> Attachment {
    let own = Family::BOTH.map(|family| input::host(family, 4));
    Attachment::Device(Device {
        index,
        mtu: 1500,
        sources: own.map(Some),
        own: own.into(),
        // The first source is at home, and the others are another router's.
        subnets: Family::BOTH.map(|family| Prefix::host(input::source(family, 1))).into(),
        ..Device::default()
    })
}

impl Gateway {
    pub fn new(config: &Config) -> Gateway {
        let (proxy, now) = (Proxy::new(rng()), Instant::now());
        let mut gateway = Gateway { proxy, nonces: BTreeMap::new(), asked: Vec::new(), now };
        let server = ([192, 0, 2, 53], 53).into();
        gateway.proxy.resolver.configure(vec![server], vec!["example".into()]);
        gateway.apply(config);
        gateway
    }

    pub fn render_status(&self) {
        let mut status = collect::collect(&self.proxy, Page::default(), self.now);
        for (&key, channel) in self.proxy.channels() {
            status.channels.push(collect::channel(&self.proxy, key, channel, self.now));
        }
        for format in [Format::Json, Format::Table, Format::Terminal(40), Format::Prometheus] {
            assert!(!status::render(&status, format).contains('\x1b'), "a terminal would obey");
        }
    }

    fn apply(&mut self, config: &Config) {
        let (proxy, now) = (&mut self.proxy, self.now);
        proxy.reconfigure(config, now);
        for index in 0..proxy.upstreams.len() {
            let upstream = &proxy.upstreams[index];
            let link = upstream.gateway().is_none().then(|| link(upstream.id.0));
            proxy.attach_upstream(upstream.id, link.unwrap_or(Attachment::Unbound), now);
        }
        for index in 0..proxy.downstreams.len() {
            let downstream = &proxy.downstreams[index];
            let is_relay = matches!(downstream.settings.kind, DownstreamKind::Relay(_));
            let link = (!is_relay).then(|| link(downstream.id.0));
            proxy.attach_downstream(downstream.id, link.unwrap_or(Attachment::Unbound), now);
        }
    }

    fn hear_host(&mut self, input: &mut Input<'_>) {
        let (lan, family) = (self.proxy.downstreams[usize::from(input.flag())].id, input.family());
        let packet = input.membership(family).to_packet(input.host(family));
        // Mostly one link address for each host, and now and then a shared one.
        let host = packet[[15, 23][family.index()]];
        let mac = [if packet.len().is_multiple_of(7) { 2 } else { 2 * (host % 64) }; 6];
        self.receive(Origin::Downstream(lan, Some(mac)), packet);
    }

    /// The AMT upstream with one of the addresses that it has written to.
    fn peer(&self, input: &mut Input<'_>) -> Option<table::Input> {
        let upstream = self.proxy.upstreams.iter().find(|each| each.gateway().is_some())?.id;
        let peers: Vec<_> = self.nonces.keys().copied().collect();
        (!peers.is_empty()).then(|| table::Input { upstream, relay: Some(input.pick(&peers)) })
    }

    fn hear_relay(&mut self, input: &mut Input<'_>) {
        let Some(table::Input { upstream, relay: Some(from) }) = self.peer(input) else { return };
        let ([discovery, request], family) = (self.nonces[&from], input.family());
        let switches = input.byte();
        let on = |bit: u8| switches >> bit & 1 != 0;
        let query = match on(0) {
            true => input.query(family),
            false => Query::general(Duration::from_millis(100), 2, Duration::from_secs(125)),
        };
        let packet = &gmp::Message::Query(query).to_packet(input::host(family, 1));
        let message = if on(1) {
            let flags = Flags { m: on(2), i: on(3) };
            Message::Advertisement { flags, nonce: discovery, relay: relay(input) }
        } else {
            let gateway = on(3).then(|| ([192, 0, 2, 9], on(4).into()).into());
            let credential = Credential { mac: [switches; 6], nonce: request };
            Message::Query { credential, full: on(2), packet, gateway }
        };
        let origin = Origin::Upstream(table::Input { upstream, relay: Some(from) });
        self.receive(origin, message.to_bytes());
    }

    /// A packet for one of the routes, from the right place or from any relay.
    fn receive_data(&mut self, input: &mut Input<'_>) {
        let routes = self
            .proxy
            .table
            .iter()
            .flat_map(|(&key, entry)| entry.routes().map(move |route| (key, route.input)));
        let routes: Vec<_> = routes.collect();
        let (group, source, from) = if routes.is_empty() || input.flag() {
            let (family, Some(peer)) = (input.family(), self.peer(input)) else { return };
            (input.group(family), None, peer)
        } else {
            let (key, from) = input.pick(&routes);
            (key.group, key.source, from)
        };
        let source = source.unwrap_or_else(|| input.source(Family::of(group)));
        let packet = ip::udp_packet(source, group, 5004, input.pick(&[8, 8, 8, 1]), &[]);
        let datagram =
            if from.relay.is_some() { Message::Data(&packet).to_bytes() } else { packet };
        self.receive(Origin::Upstream(from), datagram);
    }

    fn see_on_lan(&mut self, input: &mut Input<'_>) {
        let (lan, family) = (self.proxy.downstreams[usize::from(input.flag())].id, input.family());
        let (source, group) = (input.source(family), input.group(family));
        let packet = ip::udp_packet(source, group, 5004, input.pick(&[8, 8, 8, 1]), &[]);
        for _ in 0..=input.below(10) {
            self.receive(Origin::Downstream(lan, None), packet.clone());
        }
    }

    fn receive(&mut self, origin: Origin, mut datagram: Vec<u8>) {
        match self.proxy.table.sort(origin, &mut datagram, self.now) {
            Sorted::Control(received) => self.proxy.handle(received, self.now),
            Sorted::Sent(sent) => {
                assert!(!sent.outputs.contains(&sent.sighting.lan), "a packet returns to its LAN");
                self.proxy.handle(Received::Sighting(sent.sighting), self.now);
            }
            Sorted::Data { .. } | Sorted::Dropped(_) | Sorted::Held | Sorted::Ignored => {}
        }
        for held in self.proxy.table.contests.take_released() {
            self.receive(Origin::Upstream(held.input), held.datagram);
        }
    }

    fn disturb(&mut self, input: &mut Input<'_>) {
        let (peer, now) = (self.peer(input), self.now);
        let (proxy, down) = (&mut self.proxy, Attachment::Down(Reason::NoDevice));
        let upstream = proxy.upstreams[usize::from(input.byte()) % proxy.upstreams.len()].id;
        match (input.below(8), peer) {
            (0, Some(table::Input { upstream, relay: Some(relay) })) => proxy
                .handle(Received::RelayUnreachable { upstream, relay, error: OsError(101) }, now),
            (1, _) => proxy.handle_network_change(now),
            (2, _) => _ = proxy.reconnect(input.pick(&["amt", "native"]), now),
            (3, _) => proxy.attach_upstream(upstream, down, now),
            (4, _) => proxy.attach_downstream(proxy.downstreams[0].id, down, now),
            (5, _) => {
                let family = input.family();
                let packet = input.membership(family).to_packet(input.host(family));
                self.receive(Origin::Upstream(table::Input { upstream, relay: None }), packet);
            }
            _ if self.asked.is_empty() => self.render_status(),
            _ => {
                let query = input.pick(&self.asked);
                let answer = super::dns::answer(&query, input);
                proxy.resolver.handle_response(query.exchange, &answer, now);
            }
        }
    }

    fn note_sent(&mut self, to: SocketAddr, payload: &[u8]) {
        let nonces = self.nonces.entry(to).or_default();
        match Message::parse(payload) {
            Ok(Message::Discovery { nonce, .. }) => nonces[0] = nonce,
            Ok(Message::Request { nonce, .. }) => nonces[1] = nonce,
            Ok(Message::Update { packet, .. }) => assert!(Datagram::parse(packet).is_ok()),
            Ok(Message::Teardown { .. }) => {}
            other => panic!("a gateway sends {other:?}"),
        }
    }

    /// Every route serves a channel, from an upstream and to downstreams that exist.
    fn check_routes(&self) {
        let proxy = &self.proxy;
        for (&key, entry) in proxy.table.iter() {
            let mut owners = [key, amtd::wire::ChannelKey::any_source(key.group)].into_iter();
            let owner = owners.find_map(|key| proxy.channel(key).filter(|c| c.path().is_some()));
            let paths = owner.into_iter().flat_map(|c| c.path().into_iter().chain(c.trials()));
            let inputs = entry.routes().map(|route| route.input);
            assert!(paths.eq(inputs), "the routes of {key} are stale");
            assert!(proxy.upstream(entry.route.input.upstream).is_some());
            assert!(entry.route.outputs.iter().all(|&id| proxy.downstream(id).is_some()));
            for lan in entry.route.outputs.iter().filter_map(|&id| proxy.downstream(id)) {
                let (installed, wanted) = (proxy.table.macs(key, lan.id), proxy.delivery(lan, key));
                assert_eq!(installed, wanted.as_deref().ok(), "the addressees of {key} are stale");
            }
        }
    }
}

impl Timed for Gateway {
    fn clock(&mut self) -> &mut Instant {
        &mut self.now
    }

    fn deadline(&self) -> Option<Instant> {
        earliest([self.proxy.deadline(self.now), self.proxy.resolver.deadline()])
    }

    fn wake(&mut self) {
        self.proxy.advance(self.now);
        super::dns::drive(&mut self.proxy.resolver, &mut self.asked, self.now);
        self.proxy.handle_dns_progress();
        let _ = (self.proxy.table.take_changes(), self.proxy.take_events());
        let transmits = self.proxy.take_transmits();
        assert!(transmits.len() <= MAX_TRANSMITS + 4 * self.proxy.config().channels.len());
        for transmit in transmits {
            if let Transmit::ToRelay { datagram, .. } = transmit {
                self.note_sent(datagram.to, &datagram.payload);
            }
        }
        self.check_routes();
    }
}
