//! RFC 7450 §5.3.3.6.

use std::net::IpAddr;
use std::time::Instant;

use super::*;

/// A gateway one router away from the relay, on a link with an MTU of 1,400.
fn beyond_a_narrow_link(settings: Settings) -> (Home, Daemon, Node) {
    let home = Home::new();
    let host = home.host("far");
    home.router.enable_forwarding();
    home.router.set_mtu("br-lan", 1400);
    home.relay.add_route("default", ROUTER_V4);
    home.relay.add_route("default", ROUTER_V6);
    let relay = home.relay.daemon(settings);
    (home, relay, host)
}

fn large(dont_fragment: bool) -> Stream {
    Stream { size: 1400, dont_fragment, ..Stream::default() }
}

fn tunnel_mtu(relay: &Daemon) -> Value {
    relay.status()["downstreams"][0]["relay"]["tunnels"][0]["mtu"].clone()
}

/// The MTU in a "fragmentation needed" or a Packet Too Big.
fn reported_mtu(frame: &Frame) -> Option<u16> {
    match (frame.header.protocol, frame.payload()) {
        (1, &[3, 4, _, _, _, _, high, low, ..]) | (58, &[2, 0, _, _, _, _, high, low, ..]) => {
            Some(u16::from_be_bytes([high, low]))
        }
        _ => None,
    }
}

#[test]
fn inner_ipv4_is_cut_to_the_learnt_mtu_and_the_outer_packet_never() {
    for (address, mtu) in [(RELAY_V4, 1370), (RELAY_V6, 1350)] {
        let (home, relay, host) = beyond_a_narrow_link(relay_settings());
        let (access, [channel, _]) = (home.relay.capture("access"), ssm_channels());
        let _source = home.source.send_as(channel, large(false));
        let gateway = ScriptedGateway::connect(&host, address);
        gateway.join(channel);

        let (head, tail) = (gateway.packet(), gateway.packet());
        assert!((mtu - 7..=mtu).contains(&head.packet.len()), "{:?}", head.header);
        let datagram = [head.payload(), tail.payload()].concat();
        assert_eq!((datagram.len(), Source::number_of(&datagram[8..]).is_some()), (1408, true));
        assert_eq!(tunnel_mtu(&relay), mtu);
        access.wait_for("data", amt::is(amt::DATA));
        let may_be_cut = |frame: &Frame| frame.header.may_fragment && amt::is(amt::DATA)(frame);
        assert_eq!(access.count(|frame| frame.header.fragment.is_some() || may_be_cut(frame)), 0);
    }
}

#[test]
fn learning_has_a_floor_and_an_off_switch() {
    for (settings, mtu) in [(with("min_mtu", 1450), 1420), (with("mtu_discovery", 0), 1470)] {
        let (home, relay, host) = beyond_a_narrow_link(settings);
        let (access, [channel, _]) = (home.relay.capture("access"), ssm_channels());
        let _source = home.source.send_as(channel, large(false));
        let mut gateway = ScriptedGateway::connect(&host, RELAY_V4);
        gateway.join(channel);
        access.wait_for("the router's ICMP", |frame| reported_mtu(frame) == Some(1400));
        gateway.request();
        assert_eq!(tunnel_mtu(&relay), mtu);
    }
}

#[test]
fn the_first_hop_counts_even_with_learning_off() {
    for (address, mtu) in [(RELAY_V4, 1370), (RELAY_V6, 1350)] {
        let (home, [channel, _]) = (Home::new(), ssm_channels());
        home.relay.set_mtu("access", 1400);
        let relay = home.relay.daemon(with("mtu_discovery", 0));
        let _source = home.source.send_as(channel, large(false));
        let gateway = ScriptedGateway::connect(&home.router, address);
        gateway.join(channel);
        assert!(gateway.packet().header.fragment.is_some());
        assert_eq!(tunnel_mtu(&relay), mtu);
    }
}

#[test]
fn a_packet_that_may_not_be_cut_earns_an_ssm_source_a_few_errors_with_the_smallest_mtu() {
    for (specific, any) in ssm_channels().into_iter().zip(asm_channels()) {
        let home = Home::new();
        let relay = home.relay.daemon(with("mtu", 1400));
        let (core, start) = (home.source.capture("eth0"), Instant::now());
        let gateways = [RELAY_V4, RELAY_V6].map(|to| ScriptedGateway::connect(&home.router, to));
        // Put on the wire as they are, since a socket would obey the first error.
        let inject = home.source.injector("eth0");
        for channel in [any, specific] {
            for gateway in gateways.iter() {
                gateway.join(channel);
            }
        }
        relay.wait_for_status("all joins", |status| {
            (0..2).all(|index| status["channels"][index]["viewer_count"] == 2)
        });
        for channel in [any, specific] {
            let mut packet = amt::numbered(channel, 0, 1400);
            if channel.group.is_ipv4() {
                packet[6] |= 0x40;
                amtd::wire::ip::seal_v4_header(&mut packet[..20]);
            }
            for _ in 0..50 {
                inject(&packet);
            }
        }
        relay.wait_for("/drops/too_big", 100);
        for gateway in gateways.iter() {
            gateway.assert_gets_nothing();
        }

        core.wait_for("an error", |frame| reported_mtu(frame).is_some());
        let errors = core.frames(|frame| reported_mtu(frame).is_some());
        assert!(errors.len() as u64 <= 12 + 2 * start.elapsed().as_secs(), "{}", errors.len());
        let quoted_group = |error: &Frame| -> Option<IpAddr> {
            let family = error.header.family();
            family.read(&error.payload()[8 + [16, 24][family.index()]..])
        };
        for error in &errors {
            assert_eq!(
                (error.header.destination, reported_mtu(error), quoted_group(error)),
                (specific.source, Some(1350), Some(specific.group))
            );
        }
    }
}
