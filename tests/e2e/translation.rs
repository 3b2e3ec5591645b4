//! 6rd translation multicast, with real hosts at both ends.
//!
//! ```text
//! source ── IPv6 ── br ── IPv4 ── switch ──┬── ce ── tv
//!                                 (snoops) └── ce ── tv
//! ```

use crate::support::gmp::{self, Record};
use crate::support::*;

const EMBEDDED_SOURCE: &str = "64:ff9b::198.51.100.10";
const NATIVE_SOURCES: [&str; 3] = ["2001:db8:5::10", "2001:db8:5::11", "2001:db8:5::12"];
/// `source_pool`, as the viewers see it.
const LENT_SOURCES: [&str; 2] = ["64:ff9b::198.18.0.2", "64:ff9b::198.18.0.3"];
const ASM_GROUP: &str = "ff0e::db8:233.252.0.1";
const IFLA_BR_MCAST_IGMP_VERSION: u16 = 43;

fn ssm_channel() -> Channel {
    Channel::new(EMBEDDED_SOURCE, "ff3e::232.1.1.1")
}

fn asm_channel() -> Channel {
    Channel::new(NATIVE_SOURCES[0], ASM_GROUP)
}

fn settings(translate: &str, upstream: &str, downstream: &str) -> Settings {
    Settings::default()
        .section("amt", "main")
        .section("upstream", "link")
        .set("link.type", "native")
        .set("link.device", upstream)
        .set("link.translate", translate)
        .set("link.asm_prefix", "ff0e::db8:0:0/96")
        .set("link.ssm_prefix", "ff3e::/96")
        .section("downstream", "viewers")
        .set("viewers.device", downstream)
}

fn ce_settings() -> Settings {
    settings("to_ipv4", "wan", "lan")
}

struct Customer {
    daemon: Daemon,
    router: Node,
    tv: Node,
}

struct Chain {
    br_daemon: Daemon,
    customers: [Customer; 2],
    source: Node,
    br: Node,
    switch: Node,
}

impl Chain {
    fn new() -> Chain {
        let [source, br, switch] = ["source", "br", "switch"].map(Node::new);
        source.connect("eth0", &br, "core");
        for address in NATIVE_SOURCES.iter().chain([&EMBEDDED_SOURCE]) {
            source.add_addresses("eth0", &format!("{address}/64"));
        }
        br.add_addresses("core", "2001:db8:5::1/64");
        switch.add_bridge("access", true);
        switch.sysctl("ipv6/conf/access/disable_ipv6", 1);
        switch.change_bridge("access", |options| options.bytes(IFLA_BR_MCAST_IGMP_VERSION, &[3]));
        let plug = |node: &Node, port, device, address| {
            switch.plug("access", port, node, device);
            node.sysctl(&format!("ipv6/conf/{device}/disable_ipv6"), 1);
            node.add_addresses(device, address);
        };
        plug(&br, "uplink", "access", "192.0.2.1/24");
        let customers =
            [("ce1", "192.0.2.11/24"), ("ce2", "192.0.2.12/24")].map(|(name, address)| {
                let (router, tv) = (Node::new(name), Node::new(&format!("{name}-tv")));
                plug(&router, name, "wan", address);
                router.connect("lan", &tv, "eth0");
                router.add_addresses("lan", "203.0.113.1/24");
                tv.add_addresses("eth0", "203.0.113.20/24 2001:db8:1::20/64");
                Customer { daemon: router.daemon(ce_settings()), router, tv }
            });
        // A bridge floods until the querier's first response time has passed.
        let br_settings = settings("to_ipv6", "core", "access")
            .set("link.source_pool", "198.18.0.2/31")
            .set("viewers.query_response_interval", 0.5);
        Chain { br_daemon: br.daemon(br_settings), customers, source, br, switch }
    }

    /// Plays both channels at both customers.
    fn assert_carries(&self, stream: Stream) {
        // A leave from the round before would cut into this one.
        for daemon in self.customers.iter().map(|each| &each.daemon).chain([&self.br_daemon]) {
            daemon.wait_for("/channels", json!([]));
        }
        let _sources = [ssm_channel(), asm_channel()].map(|c| self.source.send_as(c, stream));
        let viewers = self.customers.each_ref().map(|customer| {
            [customer.tv.watch(ssm_channel()), customer.tv.watch_any(asm_channel())]
        });
        assert_all_flawless(viewers.as_flattened());
        for [ssm, asm] in &viewers {
            assert_eq!(ssm.tally().sources, [ip(EMBEDDED_SOURCE)]);
            assert_eq!(asm.tally().sources, [ip(LENT_SOURCES[0])]);
        }
    }
}

#[test]
fn asm_and_ssm_reach_two_customers_and_the_br_sends_each_packet_once() {
    let chain = Chain::new();
    let (core, access) = (chain.br.capture("core"), chain.br.capture("access"));
    chain.assert_carries(Stream::default());

    for group in ["232.1.1.1", "233.252.0.1"] {
        let sent = access.wait_for_many(20, "data", |frame| frame.is_data_for(ip(group)));
        let numbers: Vec<_> =
            sent.iter().map(|f| Source::number_of(f.udp().unwrap().1).unwrap()).collect();
        assert!(numbers.windows(2).all(|n| n[1] == n[0] + 1), "{numbers:?}");
    }
    assert_eq!(access.count(|frame| frame.header.source.is_ipv6()), 0);
    let join = Record::new(gmp::ALLOW, ip("232.1.1.1"), &[ip(SOURCE_V4)]);
    for wan_address in ["192.0.2.11", "192.0.2.12"] {
        access.wait_for("an IGMP join", |frame| {
            frame.header.source == ip(wan_address) && gmp::records(frame).contains(&join)
        });
    }
    let join = Record::new(gmp::ALLOW, ssm_channel().group, &[ip(EMBEDDED_SOURCE)]);
    core.wait_for("an MLD join", |frame| gmp::records(frame).contains(&join));
    chain.br_daemon.wait_for("/channels", json!([]));
}

#[test]
fn datagrams_up_to_and_far_over_the_mtu_arrive_intact() {
    let chain = Chain::new();
    for size in [1452, 1453, 9000] {
        chain.assert_carries(Stream { size, ..Stream::default() });
    }
}

#[test]
fn a_narrow_access_network_and_a_narrow_lan_cost_nothing() {
    let chain = Chain::new();
    chain.br.set_mtu("access", 1000);
    chain.customers[0].router.set_mtu("lan", 1280);
    for size in [1200, 1316, 4000] {
        chain.assert_carries(Stream { size, ..Stream::default() });
    }
}

#[test]
fn a_customer_who_does_not_watch_gets_nothing_and_one_who_leaves_stops_no_other() {
    let chain = Chain::new();
    let [first, second] = &chain.customers;
    let _source = chain.source.send(ssm_channel());
    let staying = first.tv.watch(ssm_channel());
    let leaving = second.tv.watch(ssm_channel());
    assert_all_flawless([&staying, &leaving]);
    drop(leaving);
    chain.switch.capture("ce2").wait_for_silence(QUIET, |frame| frame.is_data_for(ip("232.1.1.1")));
    staying.assert_flawless();
}

#[test]
fn traffic_class_is_kept_and_each_translator_takes_one_hop() {
    let chain = Chain::new();
    let tv = &chain.customers[0].tv;
    let (access, lan) = (chain.br.capture("access"), tv.capture("eth0"));
    let viewer = tv.watch(ssm_channel());
    let socket = chain.source.sender(ssm_channel(), Stream::default());
    socket.set_tclass_v6(0xb8).unwrap();
    wait_until("a packet", || {
        socket.send_to(&Source::payload(0, 100), &ssm_channel().destination().into()).unwrap();
        viewer.tally().received > 0
    });
    let v4 = access.wait_for("IPv4 data", |frame| frame.is_data_for(ip("232.1.1.1")));
    assert_eq!((v4.packet[1], v4.header.hop_limit), (0xb8, 15));
    let v6 = lan.wait_for("IPv6 data", |frame| frame.is_data_for(ssm_channel().group));
    assert_eq!((&v6.packet[..2], v6.header.hop_limit), (&[0x6b, 0x80][..], 14));
}

#[test]
fn ipv4_with_no_checksum_gets_one_whole_or_fragmented() {
    let chain = Chain::new();
    let channel = Channel::new("192.0.2.1", "232.1.1.9");
    let viewer = chain.customers[0].tv.watch(Channel::new("64:ff9b::192.0.2.1", "ff3e::232.1.1.9"));
    chain.br_daemon.wait_for_channel(channel.group, "waiting");
    let inject = chain.br.injector("access");
    for (number, size) in [(0, 100), (1, 3000)] {
        let mut packet = amt::numbered(channel, number, size);
        packet[26..28].fill(0);
        let (header, data) = packet.split_at(20);
        for (index, piece) in data.chunks(1480).enumerate().rev() {
            let more = u16::from((index + 1) * 1480 < data.len());
            let mut header = header.to_vec();
            let fields = [20 + piece.len() as u16, 7, (more << 13) | (index as u16 * 185)];
            header[2..8].copy_from_slice(fields.map(u16::to_be_bytes).as_flattened());
            amtd::wire::ip::seal_v4_header(&mut header);
            inject(&[&header, piece].concat());
        }
    }
    wait_until("both datagrams", || viewer.tally().received == 2);
    assert!(viewer.tally().is_flawless());
}

#[test]
fn a_fragmented_stream_reaches_both_of_its_ipv6_groups() {
    let chain = Chain::new();
    let stream = Stream { device: "access", size: 3000, dont_fragment: false, ..Stream::default() };
    let _source = chain.br.send_as(Channel::new("192.0.2.1", "233.252.0.9"), stream);
    let watch = |group| chain.customers[0].tv.watch(Channel::new("64:ff9b::192.0.2.1", group));
    assert_all_recover(&["ff0e::db8:233.252.0.9", "ff3e::233.252.0.9"].map(watch));
}

#[test]
fn a_sender_whom_nobody_watches_takes_no_address() {
    let chain = Chain::new();
    let watched = Channel::new(EMBEDDED_SOURCE, ASM_GROUP);
    let _sources = [watched, asm_channel()].map(|channel| chain.source.send(channel));
    let viewer = chain.customers[0].tv.watch(watched);
    assert_all_flawless([&viewer]);
    assert_eq!(chain.br_daemon.status()["upstreams"][0]["source_pool"]["used"], 0);
}

#[test]
fn an_ipv4_and_an_ipv6_viewer_share_one_membership() {
    let chain = Chain::new();
    let Customer { router, tv, .. } = &chain.customers[0];
    let plain = Channel::new(SOURCE_V4, "232.1.1.1");
    let block = Record::new(gmp::BLOCK, plain.group, &[plain.source]);
    let is_leave = |frame: &Frame| gmp::records(frame).contains(&block);
    let wan = router.capture("wan");
    let _source = chain.source.send(ssm_channel());
    let mut staying = tv.watch(plain);
    for next in [ssm_channel(), plain] {
        let joining = tv.watch(next);
        assert_all_flawless([&staying, &joining]);
        staying = joining;
        chain.customers[0]
            .daemon
            .wait_for_status("one channel", |status| channel_count(status) == 1);
        staying.assert_flawless();
    }
    assert_eq!(wan.count(is_leave), 0);
    drop(staying);
    wan.wait_for("the leave", is_leave);
}

#[test]
fn each_sender_gets_its_own_address_until_the_pool_is_full() {
    let chain = Chain::new();
    let viewer = chain.customers[0].tv.watch_any(asm_channel());
    let send = |source| chain.source.send(Channel::new(source, ASM_GROUP));
    let _sources = [NATIVE_SOURCES[0], NATIVE_SOURCES[1], EMBEDDED_SOURCE].map(send);
    let expected = [LENT_SOURCES[0], LENT_SOURCES[1], EMBEDDED_SOURCE].map(ip);
    wait_until("three senders", || viewer.tally().sources == expected);

    let _one_too_many = send(NATIVE_SOURCES[2]);
    let status = chain.br_daemon.wait_for_drops("pool_exhausted", 10);
    assert_eq!(status["upstreams"][0]["source_pool"], json!({"size": 2, "used": 2}));
    assert!(warning(&status, "pool_exhausted").unwrap().contains("source_pool"));
    viewer.assert_flawless();
    assert_eq!(viewer.tally().sources, expected);

    let left_out = Channel::new(NATIVE_SOURCES[2], "ff0e::db8:233.252.0.2");
    let _both = (chain.source.send(left_out), chain.customers[0].tv.watch_any(left_out));
    assert_reason(&chain.br_daemon.wait_for_channel("233.252.0.2", "waiting"), "source_pool");
}

#[test]
fn other_ipv6_joins_are_refused_with_the_reason_or_take_the_next_upstream() {
    let chain = Chain::new();
    let Customer { daemon, tv, .. } = &chain.customers[0];
    let foreign_source = Channel::new(NATIVE_SOURCES[0], "ff3e::232.1.1.2");
    let foreign_group = Channel::new(NATIVE_SOURCES[0], "ff0e::1:1");
    let local_group = Channel::new(NATIVE_SOURCES[0], "ff0e::db8:239.255.255.250");
    let viewers = [tv.watch(foreign_source), tv.watch_any(foreign_group)];
    let _local = tv.watch_any(local_group);
    assert_reason(&daemon.wait_for_channel(foreign_source.group, "refused"), "64:ff9b::/96");
    assert_reason(&daemon.wait_for_channel(foreign_group.group, "refused"), "ff0e::db8:0:0/96");
    daemon.wait_for_channel(local_group.group, "refused");

    let _relay = chain.br.daemon(relay_settings().list("tunnels.listen", &[RELAY_V4]));
    let _sources = [foreign_source, foreign_group].map(|channel| chain.source.send(channel));
    daemon.reload(ce_settings().section("upstream", "isp").list("isp.relay", &[RELAY_V4]));
    assert_all_flawless(&viewers);
}
