//! `amtd status --json` and `--prometheus`, in scenes that bring out every field and word.

use std::net::SocketAddr;

use nix::sys::signal::Signal;

use crate::metrics;
use crate::pattern::{ABSENT, ANY_ORDER, EXACT, OR_MORE, UNPINNED};
use crate::record::pin_eventually;
use crate::support::amt::{Amt, numbered};
use crate::support::dns::name_server;
use crate::support::gateway::ScriptedGateway;
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::ubusd::Ubusd;
use crate::support::*;

/// Makes `path` the same on every machine.
pub fn in_user_space(settings: Settings) -> Settings {
    settings.set("main.fast_path", "off")
}

fn ask(daemon: &Daemon, flags: &[&str]) -> Value {
    let output = daemon.command(&[&["status", "--json"], flags].concat()).expect_success();
    assert_eq!(output.lines().count(), 1, "{output}");
    serde_json::from_str(&output).unwrap()
}

/// The status without `drops`, which stray packets move and which has a scene of its own.
fn status(daemon: &Daemon) -> Value {
    let mut status = ask(daemon, &[]);
    status.as_object_mut().unwrap().remove("drops");
    for channel in status["channels"].as_array_mut().into_iter().flatten() {
        // Scripts take the presence of these for an answer.
        for name in ["reason", "site_local", "loss"] {
            channel.as_object_mut().unwrap().entry(name).or_insert(json!(ABSENT));
        }
        for viewer in channel["viewers"].as_array_mut().into_iter().flatten() {
            if viewer["address"].as_str().is_some_and(|address| address.starts_with("fe80::")) {
                viewer["address"] = json!("fe80::RANDOM");
            }
        }
        add_ratio(channel, "/bytes", "/packets");
        add_ratio(channel, "/loss/received", "/packets");
        add_ratio(channel, "/loss/received", "/loss/lost");
    }
    json!({ "status": status })
}

/// Counters vary, but their ratio tells what they count.
pub fn add_ratio(object: &mut Value, dividend: &str, divisor: &str) {
    let number = |pointer| object.pointer(pointer).and_then(Value::as_f64).filter(|&n| n > 0.0);
    if let (Some(a), Some(b)) = (number(dividend), number(divisor)) {
        let name = |pointer: &str| pointer[1..].replace('/', ".");
        object[format!("({} per {})", name(dividend), name(divisor))] = json!((a / b).round());
    }
}

/// The status, and the metrics whose names start with `amtd_` and one of `topics`.
fn with_metrics(daemon: &Daemon, topics: &[&str]) -> Value {
    let (mut both, mut metrics) = (status(daemon), metrics::read(daemon));
    let is_wanted = |name: &str| topics.iter().any(|t| name.starts_with(&format!("amtd_{t}")));
    metrics.as_object_mut().unwrap().retain(|name, _| is_wanted(name));
    both["metrics"] = metrics;
    both
}

/// Waits until `count` channels have played long enough for their rates and ratios to settle.
pub fn wait_for_playing(daemon: &Daemon, count: usize) {
    let has_played = |c: &&Value| c["packets"].as_u64() > Some(250) && c["bitrate"] != 0;
    daemon.wait_for_status("the channels to play", |status| {
        status["channels"].as_array().unwrap().iter().filter(has_played).count() == count
    });
}

#[test]
fn a_gateway_that_plays() {
    let home = Home::new();
    let tv = home.host("tv");
    let ([rtp, mpeg_ts], [any_source, _]) = (ssm_channels(), asm_channels());
    let settings = gateway_settings()
        .section("channel", "news")
        .set("news.name", "News")
        .set("news.group", rtp.group)
        .list("news.source", &[SOURCE_V4])
        .set("news.port", 1234)
        .list("news.always", &["lan"]);
    let (_relay, gateway) = home.start(settings);
    let _viewers = (tv.watch(mpeg_ts), tv.watch_any(any_source));
    let _sources = (
        media::broadcast(&home.source, rtp, media::rtp, true),
        media::broadcast(&home.source, mpeg_ts, media::transport_stream, true),
        home.source.send(any_source),
    );
    wait_for_playing(&gateway, 3);
    let rules = [
        ("/path", "<one of fast user>"),
        ("/path_reason", UNPINNED),
        ("fast_path/samples/*/=", "<integer 0..1>"),
        ("per loss.lost)", "<number 7..11>"),
        ("/uptime", "<integer 1..600>"),
        ("uptime_seconds/samples/*/=", "<number 1..600>"),
    ];
    let topics = ["build", "uptime", "warnings", "upstream", "tunnel", "downstream", "channel"];
    pin_eventually("status/gateway", &rules, || with_metrics(&gateway, &topics));
}

#[test]
fn a_channel_that_waits_plays_and_stalls_and_a_relay_that_goes() {
    let home = Home::new();
    let tv = home.host("tv");
    let script = Script { sees_gateway_as: "198.18.0.1:4000".parse().ok(), ..Script::default() };
    let relay = ScriptedRelay::start(&home.relay, RELAY_V6, script);
    let settings = gateway_settings().list("isp.relay", &[RELAY_V6]).set("isp.keepalive", 1);
    let gateway = home.router.daemon(in_user_space(settings));
    pin_eventually("status/idle", &[], || with_metrics(&gateway, &["upstream"]));

    let [channel, _] = ssm_channels();
    let _viewer = tv.watch(channel);
    relay.wait_for_report(channel.group);
    // A second without data, which then shows in the time to the first packet.
    pass_seconds(1);
    pin_eventually("status/waiting", &[], || with_metrics(&gateway, &["channel"]));

    for number in 0..10 {
        relay.send(&Amt::data(&numbered(channel, number, 100)));
    }
    gateway.wait_for_channel(channel.group, "stalled");
    let rules = [
        ("/packets", EXACT),
        ("/bytes", EXACT),
        ("_total/samples/*/=", EXACT),
        ("/first_packet_ms", "<number 700..600000>"),
        ("/last_packet_ms", "<integer 700..600000>"),
        ("packet_seconds/samples/*/=", "<number 0.7..600>"),
    ];
    pin_eventually("status/stalled", &rules, || with_metrics(&gateway, &["channel"]));

    drop(relay);
    gateway.wait_for("/upstreams/0/tunnels/0/state", "down");
    let rules = [("/status/channels", UNPINNED), ("/downstreams", UNPINNED)];
    pin_eventually("status/relay_gone", &rules, || with_metrics(&gateway, &["tunnel_up"]));
}

#[test]
fn upstreams_on_their_way_to_a_relay() {
    let home = Home::new();
    let silent = Script { silent: true, ..Script::default() };
    let _relay = ScriptedRelay::start(&home.relay, RELAY_V4, silent);
    let settings = gateway_settings()
        .list("isp.group", &["232.0.0.0/8"])
        .section("upstream", "direct")
        .list("direct.relay", &[RELAY_V4])
        .set("direct.discovery", 0)
        .list("direct.group", &["ff3e::/32"]);
    let tv = home.host("tv");
    let _viewers = ssm_channels().map(|channel| tv.watch(channel));
    let settings = settings.set("lan.query_response_interval", 0.1);
    // These states pass, so each look has a new daemon.
    pin_eventually("status/connecting", &[], || {
        let gateway = home.router.daemon(&settings);
        gateway.wait_for_status("both joins", |status| channel_count(status) == 2);
        status(&gateway)
    });
}

#[test]
fn a_native_link_with_refused_joins_and_ends_that_are_down() {
    let home = Home::new();
    let tv = home.host("tv");
    let settings = native_settings()
        .section("upstream", "unplugged")
        .set("unplugged.type", "native")
        .set("unplugged.device", "missing0")
        .section("downstream", "guest")
        .set("guest.device", "missing1");
    let proxy = home.router.daemon(in_user_space(settings));
    let channel = on_access_link(ssm_channels()[0]);
    let refused = ["232.1.1.2", "239.255.255.250"].map(|group| Channel::new(SOURCE_V4, group));
    let _viewers = (tv.watch(channel), refused.map(|channel| tv.watch_any(channel)));
    let _source = home.relay.send_as(channel, access_stream());
    wait_for_playing(&proxy, 1);
    let topics = ["upstream", "downstream", "channels", "channel_playing"];
    pin_eventually("status/native", &[], || with_metrics(&proxy, &topics));
}

#[test]
fn a_local_downstream_and_older_protocols() {
    let home = Home::new();
    let _tv = home.host("tv");
    let settings = native_settings().section("downstream", "here").set("here.type", "local");
    let proxy = home.router.daemon(settings);
    let inject = home.relay.injector("access");
    inject(&gmp::old_query(ip(RELAY_V4)));
    inject(&gmp::old_query(ip("fe80::1")));
    proxy.wait_for("/upstreams/0/protocols/1", "MLDv1");
    // Whether it is up depends on the machine's /dev/net/tun.
    let rules = ["state", "reason", "device"].map(|name| format!("/downstreams/*/{name}"));
    let rules = rules.each_ref().map(|path| (path.as_str(), UNPINNED));
    pin_eventually("status/local", &rules, || status(&proxy));
}

#[test]
fn a_translator_whose_pool_runs_out() {
    let home = Home::new();
    let settings = native_settings()
        .set("iptv.device", "core")
        .set("iptv.translate", "to_ipv6")
        .set("iptv.asm_prefix", "ff0e::db8:0:0/96")
        .set("iptv.source_pool", "198.18.0.2/31")
        .section("upstream", "back")
        .set("back.type", "native")
        .set("back.device", "missing0")
        .set("back.translate", "to_ipv4")
        .set("back.ssm_prefix", "ff3e::/96")
        .set("lan.device", "access");
    let translator = home.relay.daemon(settings);
    let group = asm_channels()[0].destination();
    let _viewer = home.router.join(Some("wan"), group, Filter::Exclude(&[]));
    let send = |source| home.source.send(Channel::new(source, "ff0e::db8:233.252.0.1"));
    let _first = send(SOURCE_V6);
    wait_for_playing(&translator, 1);
    pin_eventually("status/translator", &[], || with_metrics(&translator, &["source_pool"]));

    home.source.add_addresses("eth0", "2001:db8:5::12/64");
    let _others = [OTHER_SOURCE_V6, "2001:db8:5::12"].map(send);
    translator.wait_for_drops("pool_exhausted", 1);
    pin_eventually("status/pool_exhausted", &[], || warnings(&translator));
}

#[test]
fn a_site_that_relays_its_channel_to_as_many_gateways_as_it_takes() {
    let home = Home::new();
    let settings = relay_settings()
        .list("main.site_prefix", &["198.18.0.0/16", "2001:db8:ffff::/64"])
        .set("tunnels.max_tunnels", 2)
        .set("tunnels.mtu", 1480);
    let relay = home.relay.daemon(in_user_space(settings));
    let channel = Channel::new("198.18.192.0", "232.2.1.7");
    home.source.add_addresses("eth0", "198.18.192.0/32");
    let _source = home.source.send(channel);
    let gateways = [RELAY_V4, RELAY_V6].map(|relay| ScriptedGateway::connect(&home.router, relay));
    for gateway in gateways.iter() {
        gateway.join(channel);
    }
    wait_for_playing(&relay, 1);
    // The gateways' ports differ from run to run.
    let name_ports = |answer: Value| {
        let hide_port = |text: String, address: SocketAddr| {
            let shown = address.to_string();
            text.replace(&shown, &format!("{}:PORT", shown.rsplit_once(':').unwrap().0))
        };
        let addresses = gateways.iter().map(ScriptedGateway::address);
        serde_json::from_str(&addresses.fold(answer.to_string(), hide_port)).unwrap()
    };
    pin_eventually("status/relay", &[], || {
        let mut answer = with_metrics(&relay, &["relay", "channel_viewers", "channel_fast_path"]);
        add_ratio(&mut answer["status"]["downstreams"][0]["relay"], "/bytes", "/packets");
        name_ports(answer)
    });
    pin_eventually("status/relay_page", &[], || {
        let page = |flags| ask(&relay, flags)["downstreams"][0]["relay"].take();
        name_ports(
            json!({ "--limit 1": page(&["--limit", "1"]), "--offset 1": page(&["--offset", "1"]) }),
        )
    });
}

#[test]
fn each_way_to_find_a_relay() {
    const ANYCAST: &str = "192.52.193.1";
    let home = Home::new();
    let (tv, _dns) = (home.host("tv"), name_server(&home));
    home.relay.add_addresses("access", &format!("{ANYCAST}/32"));
    let _relay = home.relay.daemon(relay_settings().list("tunnels.anycast", &[ANYCAST]));
    let entries = [RELAY_V4, "relay.example", "6rd", "dns-sd", "anycast", "driad", "site"];
    // This source and these groups encode the relay's address, for `site`.
    let channel = |index| Channel::new("198.18.192.0", &format!("232.2.1.{index}"));
    let mut settings = Settings::default()
        .section("amt", "main")
        .list("main.nameserver", &[RELAY_V4])
        .list("main.domain", &["isp.example"])
        .list("main.site_prefix", &["198.18.0.0/16"]);
    for (index, entry) in entries.into_iter().enumerate() {
        settings = settings
            .section("upstream", &format!("u{index}"))
            .list(&format!("u{index}.relay"), &[entry])
            .set(&format!("u{index}.group"), channel(index).group);
    }
    let gateway =
        home.router.daemon(settings.section("downstream", "lan").set("lan.network", "lan"));
    let route = json!({ "target": "::", "mask": 0, "nexthop": format!("::{RELAY_V4}") });
    let networks = json!([
        { "interface": "lan", "up": true, "proto": "static", "l3_device": "br-lan" },
        { "interface": "wan_6", "up": true, "proto": "6rd", "route": [route] },
    ]);
    let _ubusd = Ubusd::start(&gateway.ubus_socket(), networks);
    gateway.wait_for("/downstreams/0/device", "br-lan");
    let viewers: Vec<_> = (0..entries.len()).map(|index| tv.watch(channel(index))).collect();
    for index in 0..entries.len() {
        gateway.wait_for(&format!("/upstreams/{index}/state"), "established");
    }
    pin_eventually("status/found_by", &[], || {
        let status = ask(&gateway, &[]);
        let found = |(index, entry): (usize, _)| {
            let tunnel = &status["upstreams"][index]["tunnels"][0];
            (entry, json!({ "found_by": tunnel["found_by"], "relay": tunnel["relay"] }))
        };
        entries.into_iter().enumerate().map(found).collect()
    });

    drop(viewers);
    gateway.wait_for("/upstreams/0/state", "idle");
    pin_eventually("status/unused_tunnel", &[], || ask(&gateway, &[])["upstreams"][0].take());
}

fn warnings(daemon: &Daemon) -> Value {
    json!({ "warnings": ask(daemon, &[])["warnings"] })
}

#[test]
fn a_router_with_much_to_warn_of() {
    let home = Home::new();
    let (tv, guest) = (home.host("tv"), add_lan(&home, "guest"));
    let settings = with_lan(native_settings(), "guest")
        .set("guest.max_groups", 1)
        .set("guest.no_such_option", 1)
        .section("downstream", "tunnels")
        .set("tunnels.type", "relay")
        .list("tunnels.listen", &["192.0.2.99"]);
    home.router.remove_addresses("br-lan", "203.0.113.1/24");
    home.router.add_addresses("br-lan", "203.0.113.100/24");
    let router = home.router.daemon(&settings);
    let channels = ["232.1.1.1", "232.1.1.2"].map(|group| Channel::new(RELAY_V4, group));
    let _viewers = channels.map(|channel| guest.watch(channel));
    let _sources = channels.map(|channel| home.relay.send_as(channel, access_stream()));
    let inject = tv.injector("eth0");
    inject(&gmp::old_query(ip("203.0.113.2")));
    inject(&gmp::query(ip("fe80::1"), 125));
    router.write_config(settings.set("lan.robustness", "many"));
    router.command(&["reload"]).wait();
    router.wait_for_status("seven warnings", |status| status["warnings"].get(6).is_some());
    let rules = [("/status/channels", UNPINNED), ("warnings/samples/*/=", "<integer 7..>")];
    pin_eventually("status/warnings", &rules, || {
        with_metrics(&router, &["warnings", "downstream"])
    });
}

#[test]
fn packets_that_are_dropped() {
    let home = Home::new();
    let tv = home.host("tv");
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, Script::default());
    home.router.set_mtu("br-lan", 1300);
    let mut gateway = home.router.daemon(in_user_space(gateway_settings()));
    let [v4, v6] = ssm_channels();
    let _viewers = [v4, v6].map(|channel| tv.watch(channel));
    relay.wait_for_report(v4.group);
    relay.wait_for_report(v6.group);
    let data = |source, group| Amt::data(&numbered(Channel::new(source, group), 0, 100));
    let changed = |channel, place: usize, byte| {
        let mut packet = numbered(channel, 0, 100);
        packet[place] = byte;
        Amt::data(&packet)
    };
    let faults = [
        Amt::data(&numbered(v4, 0, 100)[..30]),
        changed(v4, 8, 99),
        data(SOURCE_V4, "203.0.113.20"),
        data(SOURCE_V4, "224.0.0.251"),
        data("127.0.0.1", "232.1.1.1"),
        Amt::data(&gmp::packet(v4.source, v4.group, vec![0x16, 0, 0, 0, 232, 1, 1, 1])),
        data(SOURCE_V4, "232.9.9.9"),
        changed(v6, 7, 1),
        Amt::data(&numbered(v6, 0, 1316)),
        Amt::advertisement(0, [1; 4], ip(RELAY_V4)),
        Amt::request(0, [1; 4]),
    ];
    // The handshake may have left a late answer among the drops.
    let before = ask(&gateway, &[])["drops"].take();
    // Each is sent once more than the last, so no two counters can swap their meanings.
    for (index, fault) in faults.iter().enumerate() {
        for _ in 0..=index {
            relay.send(fault);
        }
    }
    let stranger = home.relay.udp(&format!("{RELAY_V4}:0"));
    for _ in 0..=faults.len() {
        stranger.send_to(&data(SOURCE_V4, "232.1.1.1").0, relay.gateway()).unwrap();
    }
    gateway.wait_for_drops("wrong_peer", faults.len() as u64 + 1);
    let rules = [("/reason", EXACT), ("/type", EXACT), ("/samples", ANY_ORDER), ("", OR_MORE)];
    pin_eventually("status/drops", &rules, || {
        let mut drops = ask(&gateway, &[])["drops"].take();
        let mut metric = metrics::read(&gateway)["amtd_dropped_packets_total"].take();
        let subtract = |count: &mut Value, reason: &str| {
            *count = json!(count.as_u64().map(|now| now - before[reason].as_u64().unwrap_or(0)));
        };
        for (reason, count) in drops.as_object_mut().into_iter().flatten() {
            subtract(count, reason);
        }
        for sample in metric["samples"].as_array_mut().into_iter().flatten() {
            let reason = sample["reason"].as_str().unwrap_or_default().to_owned();
            subtract(&mut sample["="], &reason);
        }
        json!({ "drops": drops, "amtd_dropped_packets_total": metric })
    });

    gateway.signal(Signal::SIGSTOP);
    let packet = Amt::data(&numbered(v4, 0, 1200));
    for _ in 0..20_000 {
        relay.send(&packet);
    }
    gateway.signal(Signal::SIGCONT);
    gateway.wait_for_drops("receive_overflow", 1);
    pin_eventually("status/receive_overflow", &[], || warnings(&gateway));
}
