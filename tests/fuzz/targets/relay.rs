//! The relay under low limits, against gateways that hold valid credentials and send anything.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use amtd::amt::Relay;
use amtd::config::{self, Querier};
use amtd::forward::Endpoint;
use amtd::forward::Tunnels;
use amtd::time::Instant;
use amtd::wire::amt::{Credential, Flags, Message};
use amtd::wire::{ChannelKey, Family, Prefix};

use super::input::{self, Input};
use super::{KnownWishes, Timed, rng};

const MAX_GROUPS: usize = 5;

struct Site {
    relay: Relay,
    known: KnownWishes,
    now: Instant,
}

pub fn run(bytes: &[u8]) {
    let (mut input, now) = (Input(bytes), Instant::now());
    let querier = Querier { max_groups: MAX_GROUPS, max_sources: 4, ..Querier::default() };
    let relay = Relay::new(&settings(&mut input), &querier, rng(), now);
    let mut site = Site { relay, known: KnownWishes::default(), now };
    let mut issued: Vec<(SocketAddr, Credential)> = Vec::new();
    while !input.is_empty() {
        let (relay, now) = (&mut site.relay, site.now);
        let endpoint = endpoint(&mut input);
        let gateway = endpoint.gateway;
        let action = input.below(16);
        if action < 4 || issued.is_empty() {
            let request = Message::Request { family: input.family(), nonce: input.byte().into() };
            if let Ok(Some(reply)) = relay.handle(endpoint, &request.to_bytes(), now) {
                let Ok(Message::Query { credential, .. }) = Message::parse(&reply) else {
                    panic!("a Request is answered with {reply:?}");
                };
                issued.insert(0, (gateway, credential));
            }
        }
        match action {
            0 => {}
            1..=7 if !issued.is_empty() => {
                let ((owner, credential), family) = (input.pick(&issued), input.family());
                let packet = &input.membership(family).to_packet(input.host(family));
                let update = Message::Update { credential, packet }.to_bytes();
                let from = if action == 7 { gateway } else { owner };
                let result = relay.handle(Endpoint { gateway: from, ..endpoint }, &update, now);
                assert!(from == owner || result.is_err(), "a stolen credential is taken");
            }
            8 if !issued.is_empty() => {
                let (owner, credential) = input.pick(&issued);
                let gateway = input.flag().then_some(owner);
                let teardown = Message::Teardown { credential, gateway };
                let _ = relay.handle(endpoint, &teardown.to_bytes(), now);
            }
            9 => {
                let flags = Flags { m: input.flag(), i: input.flag() };
                let _ =
                    relay.handle(endpoint, &Message::Discovery { flags, nonce: 1 }.to_bytes(), now);
            }
            10 => _ = relay.handle(endpoint, input.chunk(), now),
            11 => relay.handle_unreachable(gateway, now),
            12 => {
                relay.handle_path_mtu(gateway.ip(), input.word(), input.flag(), now);
                assert!(relay.common_mtu(now) <= relay.tunnel_mtu(gateway.ip(), now));
            }
            13 => {
                let sites = ["198.51.0.0/16".parse().unwrap()];
                relay.reconfigure(&settings(&mut input), &querier, &sites, [true, input.flag()]);
            }
            14 => {
                relay.count_sent(1, input.word().into());
                relay.measure(now);
            }
            _ => site.run_for(input.pause()),
        }
        site.run_for(Duration::ZERO);
    }
    site.run_for(Duration::from_secs(300));
    let relay = &site.relay;
    assert_eq!((relay.tunnel_count(), relay.groups().count(), relay.deadline()), (0, 0, None));
    assert_eq!(relay.fullness(), None);
}

fn address(family: Family, number: u8) -> IpAddr {
    match family {
        Family::V4 => [192, 0, 2, number].into(),
        Family::V6 => Ipv6Addr::new(0x2001, 0xdb8, number.into(), 0, 0, 0, 0, 1).into(),
    }
}

/// The relay's own addresses are numbers 0 and 1, and 2 for anycast.
fn endpoint(input: &mut Input<'_>) -> Endpoint {
    let (family, choice) = (input.family(), input.byte());
    let gateway = (address(family, 10 + choice % 4), 1 + u16::from(choice / 4 % 4)).into();
    Endpoint { gateway, local: address(family, [0, 0, 1, 2][usize::from(choice / 64)]) }
}

fn settings(input: &mut Input<'_>) -> config::Relay {
    let own = |number| Family::BOTH.map(|family| address(family, number)).to_vec();
    let switches = input.byte();
    let on = |bit: u8| switches >> bit & 1 != 0;
    config::Relay {
        listen: if on(0) { own(0) } else { [own(0), own(1)].concat() },
        anycast: own(2),
        teardown: on(1),
        site: on(2) && on(3),
        allow: Vec::from_iter(on(4).then(|| Prefix::host(address(Family::V4, 10)))),
        max_tunnels: 4,
        max_tunnels_per_address: 2,
        max_channels: 6,
        max_bandwidth: if on(5) { 1000 } else { 0 },
        max_reply_rate: if on(6) { 1 } else { 50 },
        mtu_discovery: on(7),
        max_unreachable: 1,
        secret_lifetime: Duration::from_secs(300),
        ..config::Relay::default()
    }
}

impl Site {
    fn check_limits(&self, groups: &[IpAddr]) {
        let (relay, limits) = (&self.relay, self.relay.settings());
        assert!(relay.tunnel_count() <= limits.max_tunnels && groups.len() <= MAX_GROUPS);
        for (gateway, tunnel) in relay.tunnels() {
            assert!((1..=limits.max_channels).contains(&tunnel.channels()));
            let beside = relay.tunnels().filter(|(other, _)| other.ip() == gateway.ip());
            assert!(beside.count() <= limits.max_tunnels_per_address);
        }
    }

    /// Exactly the tunnels whose own state admits a packet get it, and once.
    fn check_receivers(&self, source: IpAddr, group: IpAddr) {
        let receivers = self.relay.receivers(ChannelKey::specific(source, group));
        let mut receivers: Vec<_> = receivers.map(|end| (end.gateway, end.local)).collect();
        receivers.sort();
        let members: BTreeSet<_> = (self.relay.tunnels())
            .filter(|(_, tunnel)| tunnel.group(group).is_some_and(|state| state.admits(source)))
            .map(|(&gateway, tunnel)| (gateway, tunnel.local))
            .collect();
        assert_eq!(receivers, Vec::from_iter(members));
    }
}

impl Timed for Site {
    fn clock(&mut self) -> &mut Instant {
        &mut self.now
    }

    fn deadline(&self) -> Option<Instant> {
        self.relay.deadline()
    }

    fn wake(&mut self) {
        self.relay.handle_timeout(self.now);
        let groups: Vec<_> = self.relay.groups().collect();
        self.known
            .follow(self.relay.take_changed(), &groups, |group| self.relay.subscription(group));
        self.check_limits(&groups);
        for &group in &groups {
            for n in 1..4 {
                self.check_receivers(input::source(Family::of(group), n), group);
            }
        }
    }
}
