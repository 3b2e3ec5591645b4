//! Packets that must be counted and dropped, and must neither reach a LAN nor change state.

use amtd::wire::ip::seal_v4_header;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::gateway::Scripted;
use crate::support::amt::*;
use crate::support::gmp::{self, Record};
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

/// Far from the numbers of a stream, so that a viewer would count a gap.
const STRAY: u32 = 1_000_000;

fn edited(mut packet: Vec<u8>, edit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    edit(&mut packet);
    packet
}

#[test]
fn bad_packets_inside_the_tunnel_never_reach_the_lan() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let tv = home.host("tv");
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, Script::default());
    let gateway = home.router.daemon(gateway_settings());
    // Any-source joins, so that only the checks stand between a packet and the LAN.
    let [v4, v6] = asm_channels();
    let viewers = [tv.watch_any(v4), tv.watch_any(v6)];
    let _streams = [relay.stream(v4, 100), relay.stream(v6, 100)];
    assert_all_flawless(&viewers);
    let lan = tv.capture("eth0");

    let good = |channel| numbered(channel, STRAY, 200);
    let to = |channel, group| good(Channel { group: ip(group), ..channel });
    let from = |channel, source| good(Channel { source: ip(source), ..channel });
    let control = |channel: Channel, kind| {
        gmp::packet(channel.source, channel.group, [&[kind][..], &[0; 199]].concat())
    };
    let last_hop = edited(good(v4), |packet| {
        packet[8] = 1;
        seal_v4_header(&mut packet[..20]);
    });
    let cases = [
        (
            "not_multicast",
            vec![to(v4, "203.0.113.20"), to(v4, "255.255.255.255"), to(v6, "2001:db8:1::20")],
        ),
        ("out_of_scope", vec![to(v4, "224.0.0.1"), to(v4, "224.0.0.251"), to(v6, "ff02::1")]),
        (
            "control_as_data",
            vec![control(v4, 0x11), control(v4, 0x16), control(v6, 130), control(v6, 131)],
        ),
        (
            "bad_source",
            ["0.0.0.0", "127.0.0.1", "224.1.1.1", "255.255.255.255"].map(|s| from(v4, s)).into(),
        ),
        ("bad_source", ["::", "::1", "fe80::1", "ff0e::1"].map(|source| from(v6, source)).into()),
        (
            "malformed",
            vec![good(v4)[..150].into(), good(v6)[..150].into(), good(v4)[..10].into(), vec![]],
        ),
        ("bad_checksum", vec![edited(good(v4), |packet| packet[10] ^= 1)]),
        ("ttl_expired", vec![last_hop, edited(good(v6), |packet| packet[7] = 1)]),
        ("not_joined", vec![to(v4, "233.252.0.99"), to(v6, "ff0e::db8:0:99")]),
    ];
    for (reason, packets) in cases {
        let expected = gateway.status()["drops"][reason].as_u64().unwrap() + packets.len() as u64;
        for packet in packets.iter() {
            relay.send(&Amt::data(packet));
        }
        gateway.wait_for(&format!("/drops/{reason}"), expected);
    }

    assert_all_flawless(&viewers);
    assert_eq!(lan.count(|frame| frame.payload().len() >= 200), 0);
    assert_eq!(channel_count(&gateway.status()), 2);
}

#[test]
fn only_the_relays_address_and_port_are_listened_to() {
    let scene = Scripted::start(Script::default(), gateway_settings());
    let _stream = scene.relay.stream(scene.channel, 100);
    scene.viewer.assert_flawless();
    scene.home.relay.add_addresses("access", "192.0.2.66/24");
    let nonce = scene.relay.wait_for(1, REQUEST).nonce();

    for stranger in ["192.0.2.1:2269", "192.0.2.66:2268"] {
        let socket = scene.home.relay.udp(stranger);
        let data = Amt::data(&numbered(scene.channel, STRAY, 100));
        let query = Amt::query(0, [9; 6], nonce, &gmp::query(ip("0.0.0.0"), 1), None);
        for message in [data, query, Amt::advertisement(0, nonce, ip("192.0.2.66"))] {
            socket.send_to(&message.0, scene.relay.gateway()).unwrap();
        }
    }

    scene.gateway.wait_for("/drops/wrong_peer", 6);
    scene.viewer.assert_flawless();
    scene.gateway.wait_for("/upstreams/0/relay", RELAY_V4);
    assert!(scene.relay.received(UPDATE).iter().all(|update| update.mac() == [0; 6]));
}

#[test]
fn answers_with_a_wrong_nonce_change_nothing() {
    let wrong = |kind| Script { wrong_nonce_for: Some(kind), secret: 7, ..Script::default() };
    for (kind, next, state) in
        [(DISCOVERY, REQUEST, "discovering"), (REQUEST, UPDATE, "requesting")]
    {
        let scene = Scripted::start(wrong(kind), gateway_settings());
        let status = scene.gateway.wait_for_drops("wrong_nonce", 2);
        assert_eq!(status["upstreams"][0]["state"], state);
        let uses_the_answer = |sent: &Amt| sent.kind() == REQUEST || sent.mac() != [0; 6];
        assert!(!scene.relay.received(next).iter().any(uses_the_answer));
    }
}

#[test]
fn noise_from_the_relay_and_from_the_lan_costs_no_packet() {
    let scene = Scripted::start(Script::default(), gateway_settings());
    let _stream = scene.relay.stream(scene.channel, 100);
    scene.viewer.assert_flawless();
    let inject = scene.home.host("broken").injector("eth0");
    let mut rng = StdRng::seed_from_u64(1);

    for round in 0..20 {
        for _ in 0..20 {
            let mut noise: Vec<u8> = (0..rng.random_range(8..80)).map(|_| rng.random()).collect();
            noise[0] = rng.random_range(0..9);
            scene.relay.send(&Amt(noise.clone()));
            noise[2..4].fill(0);
            for (kind, from, to) in
                [(0x22, "203.0.113.99", "224.0.0.22"), (143, "fe80::99", "ff02::16")]
            {
                noise[0] = kind;
                inject(&gmp::packet(ip(from), ip(to), noise.clone()));
            }
        }
        // In step with the daemon, so that no buffer overflows.
        assert!(scene.viewer.receives(1, PATIENCE), "stopped in round {round}");
    }

    scene.viewer.assert_flawless();
    let status = scene.gateway.wait_for_drops("malformed", 100);
    assert_eq!(status["upstreams"][0]["state"], "established");
}

#[test]
fn igmp_and_mld_on_other_interfaces_are_ignored() {
    for settings in [gateway_settings(), native_settings()] {
        let home = Home::new();
        let (tv, outsider) = (home.host("tv"), add_lan(&home, "other"));
        let (_relay, gateway) = home.start(settings);
        let _joins = asm_channels().map(|channel| outsider.watch_any(channel));
        for (node, device) in [(&home.relay, "access"), (&outsider, "eth0")] {
            let inject = node.injector(device);
            for (from, channel) in ["192.0.2.1", "fe80::1"].map(ip).into_iter().zip(asm_channels())
            {
                inject(&gmp::report(from, &[Record::new(gmp::TO_EXCLUDE, channel.group, &[])]));
                // From an address that would win the LAN's election.
                inject(&gmp::query(from, 125));
            }
        }

        let [channel, _] = ssm_channels();
        let _viewer = tv.watch(channel);
        gateway.wait_for_channel(channel.group, "waiting");
        pass_seconds(1);
        let status = gateway.status();
        assert_eq!(channel_count(&status), 1, "{status:#}");
        assert_eq!(status["downstreams"][0]["state"], "up");
    }
}

#[test]
fn a_stream_from_the_wrong_side_is_not_forwarded() {
    let home = Home::new();
    let (tv, guest) = (home.host("tv"), add_lan(&home, "guest"));
    let _daemons = home.start(with_lan(gateway_settings(), "guest"));
    let [channel, _] = asm_channels();
    let (_source, viewer) = (home.source.send(channel), tv.watch_any(channel));
    viewer.assert_plays();
    let sides = ["wan", "guest"].map(|device| home.router.capture(device));

    let _from_the_wan = home.relay.send_as(on_access_link(channel), access_stream());
    let _from_a_lan = guest.send(Channel { source: ip("203.0.113.21"), ..channel });
    for side in &sides {
        side.wait_for_many(20, "the wrong stream", |frame| frame.is_data_for(channel.group));
    }
    viewer.assert_flawless();
    assert_eq!(viewer.tally().sources, [channel.source]);
}
