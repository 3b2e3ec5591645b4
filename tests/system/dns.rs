//! Finding relays through a real DNS server, dnsmasq.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::amt::*;
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

const REVERSE: &str = "10.100.51.198.in-addr.arpa";
const OTHER_REVERSE: &str = "11.100.51.198.in-addr.arpa";
const OTHER_RELAY: &str = "192.0.2.3";
const ANYCAST: [&str; 2] = ["192.52.193.1", "2001:3::1"];

/// A home whose relay node also runs dnsmasq, and keeps the anycast addresses silent.
struct Scene {
    dnsmasq: Process,
    _relay: Daemon,
    anycast: [ScriptedRelay; 2],
    tv: Node,
    home: Home,
}

impl Scene {
    fn new(options: &[String]) -> Scene {
        let home = Home::new();
        home.relay.add_addresses(
            "access",
            &format!("{OTHER_RELAY}/24 {}/32 {}/128", ANYCAST[0], ANYCAST[1]),
        );
        let silent = Script { silent: true, ..Script::default() };
        let anycast =
            ANYCAST.map(|address| ScriptedRelay::start(&home.relay, address, silent.clone()));
        let (dnsmasq, relay) = (dnsmasq(&home.relay, options), home.relay.daemon(relay_settings()));
        Scene { dnsmasq, _relay: relay, anycast, tv: home.host("tv"), home }
    }

    fn gateway(&self, relays: &[&str]) -> Daemon {
        let settings = gateway_settings().list("main.nameserver", &[RELAY_V4]);
        self.home
            .router
            .daemon(settings.list("main.domain", &["isp.example"]).list("isp.relay", relays))
    }

    /// Plays `channel` through a new gateway, and returns the tunnel that it took.
    #[track_caller]
    fn play(&self, relays: &[&str], channel: Channel) -> Value {
        let (gateway, _source) = (self.gateway(relays), self.home.source.send(channel));
        let viewer = self.tv.watch(channel);
        viewer.assert_flawless();
        let status = gateway.status();
        let mut tunnels = status["upstreams"][0]["tunnels"].as_array().unwrap().iter();
        tunnels.find(|tunnel| tunnel["channels"] == 1).unwrap().clone()
    }

    fn queries_for(&self, name: &str) -> usize {
        self.dnsmasq.log().matches(&format!("] {name} from")).count()
    }
}

fn dnsmasq(node: &Node, options: &[String]) -> Process {
    let isolated =
        ["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/#/"];
    let mut command = Command::new("dnsmasq");
    command.args(isolated).args(["--log-queries", "--log-facility=-"]).args(options);
    let process = node.spawn(&mut command);
    process.wait_for_log("started");
    process
}

/// `relay` is an address, a name, or `.` for none.
fn amtrelay(name: &str, precedence: u8, discovery_optional: bool, relay: &str) -> String {
    let (kind, bytes) = match relay.parse() {
        Ok(IpAddr::V4(v4)) => (1, v4.octets().to_vec()),
        Ok(IpAddr::V6(v6)) => (2, v6.octets().to_vec()),
        Err(_) if relay == "." => (0, Vec::new()),
        Err(_) => {
            let labels =
                relay.split('.').map(|label| [&[label.len() as u8], label.as_bytes()].concat());
            (3, labels.flatten().chain([0]).collect())
        }
    };
    let data = [&[precedence, u8::from(discovery_optional) << 7 | kind][..], &bytes].concat();
    format!(
        "--dns-rr={name},260,{}",
        data.iter().map(|byte| format!("{byte:02x}")).collect::<String>()
    )
}

fn host(name: &str, addresses: &str) -> String {
    format!("--host-record={name},{addresses}")
}

#[track_caller]
fn assert_tunnel(tunnel: &Value, found_by: &str, relay: &str) {
    assert_eq!((&tunnel["found_by"], &tunnel["relay"]), (&json!(found_by), &json!(relay)));
}

#[test]
fn with_no_relay_set_the_senders_record_wins_over_dead_anycast() {
    let v6_reverse = format!("0.1.{}5.0.0.0.8.b.d.0.1.0.0.2.ip6.arpa", "0.".repeat(18));
    let scene = Scene::new(&[
        amtrelay(REVERSE, 10, false, RELAY_V4),
        amtrelay(&v6_reverse, 10, false, RELAY_V6),
    ]);
    let [v4, v6] = ssm_channels();
    assert_tunnel(&scene.play(&[], v4), "driad", RELAY_V4);
    assert_tunnel(&scene.play(&[], v6), "driad", RELAY_V6);
    for anycast in scene.anycast.iter() {
        _ = anycast.wait_for(1, DISCOVERY);
    }
}

#[test]
fn dns_sd_comes_first_and_gives_the_port() {
    let scene = Scene::new(&[
        "--ptr-record=_amt._udp.isp.example,east._amt._udp.isp.example".into(),
        "--srv-host=east._amt._udp.isp.example,relay.isp.example,4000".into(),
        host("relay.isp.example", RELAY_V4),
        amtrelay(REVERSE, 10, false, RELAY_V6),
    ]);
    let _on_port_4000 = scene.home.relay.daemon(relay_settings().set("tunnels.port", 4000));
    // All three ways lead to a relay. On a busy machine, DNS-SD may miss its head start.
    let tunnel = wait_for("a race in which DNS-SD comes first", || {
        for anycast in scene.anycast.iter() {
            anycast.switch_to(Script::default());
        }
        let tunnel = scene.play(&[], ssm_channels()[0]);
        let joined = scene.anycast.iter().any(|anycast| !anycast.received(UPDATE).is_empty());
        (tunnel["found_by"] == "dns-sd" && !joined).then_some(tunnel)
    });
    assert_tunnel(&tunnel, "dns-sd", RELAY_V4);
    assert_eq!(tunnel["port"], 4000);
}

#[test]
fn every_address_of_a_name_is_tried() {
    let scene = Scene::new(&[
        host("relay.example", &format!("{OTHER_RELAY},{}", ANYCAST[1])),
        host("relay.example", ANYCAST[0]),
        "--cname=alias.example,relay.example".into(),
    ]);
    // None answers at first, as their order is random.
    let silent = Script { silent: true, ..Script::default() };
    let other = ScriptedRelay::start(&scene.home.relay, OTHER_RELAY, silent);
    let [channel, _] = ssm_channels();
    let (gateway, viewer) = (scene.gateway(&["alias.example"]), scene.tv.watch(channel));
    for relay in scene.anycast.iter().chain([&other]) {
        _ = relay.wait_for(1, DISCOVERY);
    }

    other.switch_to(Script::default());
    let _stream = other.stream(channel, 100);
    viewer.assert_flawless();
    assert_tunnel(&gateway.status()["upstreams"][0]["tunnels"][0], "name", OTHER_RELAY);
}

#[test]
fn the_addresses_of_a_name_may_carry_different_channels() {
    let addresses = ["192.0.2.11", "192.0.2.12", "192.0.2.13", "192.0.2.14", "192.0.2.15"];
    let scene = Scene::new(&addresses.map(|address| host("relay.example", address)));
    let channels = [1, 2, 3, 4, 5].map(|n| Channel::new(SOURCE_V4, &format!("232.1.1.{n}")));
    let start = |(address, channel): (&&str, &Channel)| {
        scene.home.relay.add_addresses("access", &format!("{address}/24"));
        let settings =
            relay_settings().list("tunnels.listen", &[address]).set("tunnels.port", 4000);
        let relay =
            scene.home.relay.daemon(settings.list("core.group", &[&channel.group.to_string()]));
        (relay, scene.home.source.send(*channel))
    };
    let _relays: Vec<_> = addresses.iter().zip(&channels).map(start).collect();
    let gateway = scene.gateway(&["relay.example:4000"]);
    let viewers = channels.map(|channel| scene.tv.watch(channel));
    assert_all_flawless(&viewers);
    for (index, address) in addresses.into_iter().enumerate() {
        gateway.wait_for(&format!("/channels/{index}/relay"), address);
        gateway.wait_for(&format!("/channels/{index}/trials"), json!([]));
    }
}

#[test]
fn a_delegated_record_is_followed_to_a_name_by_precedence_and_its_d_bit_skips_discovery() {
    let scene = Scene::new(&[
        format!("--cname={REVERSE},10.sub.example"),
        amtrelay("10.sub.example", 20, false, OTHER_RELAY),
        amtrelay("10.sub.example", 10, true, "relay.example"),
        host("relay.example", RELAY_V4),
    ]);
    let _less_preferred = ScriptedRelay::start(&scene.home.relay, OTHER_RELAY, Script::default());
    let wan = scene.home.router.capture("wan");
    assert_tunnel(&scene.play(&["driad"], ssm_channels()[0]), "driad", RELAY_V4);
    let first = wan.wait_for("an AMT message", is_any);
    assert_eq!((first.header.destination, is(REQUEST)(&first)), (ip(RELAY_V4), true));
}

#[test]
fn an_answer_too_long_for_udp_is_fetched_over_tcp() {
    let filler = |n| amtrelay(REVERSE, 20, false, &format!("relay-{n}.nowhere.example"));
    let best = amtrelay(REVERSE, 10, false, RELAY_V4);
    let options: Vec<_> = (0..30).map(filler).chain([best]).chain((30..60).map(filler)).collect();
    let scene = Scene::new(&options);
    let wan = scene.home.router.capture("wan");
    assert_tunnel(&scene.play(&["driad"], ssm_channels()[0]), "driad", RELAY_V4);
    wan.wait_for("TCP", |frame| frame.header.protocol == 6);
}

#[test]
fn each_source_has_its_relay_and_those_with_the_same_one_share_a_tunnel() {
    let third = Channel::new("198.51.100.12", "232.1.1.3");
    let scene = Scene::new(&[
        amtrelay(REVERSE, 10, false, RELAY_V4),
        amtrelay(OTHER_REVERSE, 10, true, RELAY_V4),
        amtrelay("12.100.51.198.in-addr.arpa", 10, false, OTHER_RELAY),
    ]);
    let other = ScriptedRelay::start(&scene.home.relay, OTHER_RELAY, Script::default());
    let gateway = scene.gateway(&["driad"]);
    let channels =
        [Channel::new(SOURCE_V4, "232.1.1.1"), Channel::new(OTHER_SOURCE_V4, "232.1.1.2")];
    let viewers = [channels[0], channels[1], third].map(|channel| scene.tv.watch(channel));
    let _sources =
        (channels.map(|channel| scene.home.source.send(channel)), other.stream(third, 1316));
    assert_all_flawless(&viewers);
    let status = gateway.status();
    let tunnels = status["upstreams"][0]["tunnels"].as_array().unwrap().iter();
    let tunnels: Vec<_> =
        tunnels.map(|tunnel| json!([tunnel["relay"], tunnel["channels"]])).collect();
    assert_eq!(tunnels, [json!([RELAY_V4, 2]), json!([OTHER_RELAY, 1])]);
}

#[test]
fn status_says_what_dns_said_and_answers_of_both_kinds_are_cached() {
    let scene = Scene::new(&[amtrelay(REVERSE, 0, false, "."), "--local-ttl=300".into()]);
    let gateway = scene.gateway(&["driad"]);
    for _ in 0..2 {
        let viewers = [(SOURCE_V4, "232.1.1.1"), (OTHER_SOURCE_V4, "232.1.1.2")]
            .map(|(source, group)| scene.tv.watch(Channel::new(source, group)));
        assert_reason(&gateway.wait_for_channel("232.1.1.1", "refused"), "no relay should be used");
        gateway.wait_for_status("the reason", |status| {
            status["channels"][1]["reason"]
                .as_str()
                .is_some_and(|text| text.contains("names no relay in DNS"))
        });
        drop(viewers);
        gateway.wait_for("/channels", json!([]));
    }
    assert_eq!([REVERSE, OTHER_REVERSE].map(|name| scene.queries_for(name)), [1, 1]);
}

#[test]
fn a_waiting_channel_follows_a_changed_record_once_its_ttl_is_over() {
    let options = |relay| [amtrelay(REVERSE, 10, false, relay), "--local-ttl=1".into()];
    let mut scene = Scene::new(&options(OTHER_RELAY));
    let [channel, _] = ssm_channels();
    let (gateway, _source) = (scene.gateway(&["driad"]), scene.home.source.send(channel));
    let viewer = scene.tv.watch(channel);
    assert_reason(&gateway.wait_for("/upstreams/0/state", "down")["upstreams"][0], OTHER_RELAY);
    scene.dnsmasq.end(Signal::SIGKILL);
    scene.dnsmasq = dnsmasq(&scene.home.relay, &options(RELAY_V4));
    viewer.assert_flawless();
}

#[test]
fn a_hung_dns_server_holds_up_no_stream_and_is_named_as_the_reason() {
    let mut scene = Scene::new(&[amtrelay(REVERSE, 10, false, RELAY_V4), "--local-ttl=1".into()]);
    let [channel, _] = ssm_channels();
    let (gateway, _source) = (scene.gateway(&["driad"]), scene.home.source.send(channel));
    let viewer = scene.tv.watch(channel);
    viewer.assert_plays();
    scene.dnsmasq.signal(Signal::SIGSTOP);
    let _other = scene.tv.watch(Channel::new(OTHER_SOURCE_V4, "232.1.1.2"));
    gateway.wait_for_status("the reason", |status| {
        status["channels"][1]["reason"]
            .as_str()
            .is_some_and(|text| text.contains("192.0.2.1 does not answer"))
    });
    viewer.assert_flawless();
}

#[test]
fn with_no_relay_set_a_dead_dns_server_is_the_reason_rather_than_anycast() {
    let mut scene = Scene::new(&[]);
    scene.dnsmasq.end(Signal::SIGKILL);
    let (gateway, _viewer) = (scene.gateway(&[]), scene.tv.watch(ssm_channels()[0]));
    let status = gateway.wait_for("/upstreams/0/state", "down");
    // The server's kernel limits its ICMP errors, so it may seem unreachable or just silent.
    assert_reason(&status["upstreams"][0], "DNS");
    assert_reason(&status["upstreams"][0], "the name servers");
}

#[test]
fn many_sources_are_all_looked_up_from_many_ports() {
    let scene = Scene::new(&[]);
    let wan = scene.home.router.capture("wan");
    let gateway = scene.gateway(&["driad"]);
    gateway.wait_for("/downstreams/0/state", "up");
    let inject = scene.tv.injector("eth0");
    for n in 1..=100 {
        let (source, group) = (IpAddr::from([198, 18, 0, n]), IpAddr::from([232, 1, 1, n]));
        inject(&gmp::report(ip("203.0.113.20"), &[gmp::Record::new(gmp::ALLOW, group, &[source])]));
    }
    let is_query = |frame: &Frame| frame.udp().is_some_and(|(port, _)| port == 53);
    wait_until("a query for each", || {
        (1..=100).all(|n| scene.queries_for(&format!("{n}.0.18.198.in-addr.arpa")) > 0)
    });
    let queries = wan.wait_for_many(100, "the queries", is_query);
    for field in [0..2, 8..10] {
        let values: BTreeSet<_> =
            queries.iter().map(|q| q.payload()[field.clone()].to_vec()).collect();
        assert!(values.len() > 90, "source ports and ids must vary");
    }
}

#[test]
fn get_and_probe_need_only_the_channel_and_no_privileges() {
    let scene = Scene::new(&[amtrelay(REVERSE, 10, false, RELAY_V4)]);
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let unprivileged = |command: &str, channel: Channel| {
        let mut setpriv = Command::new("setpriv");
        setpriv.args(["--bounding-set=-all", "--inh-caps=-all", env!("CARGO_BIN_EXE_amtd")]);
        scene.home.router.spawn(setpriv.args([
            command,
            &channel.to_string(),
            "--nameserver",
            RELAY_V4,
        ]))
    };
    let mut unknown = unprivileged("probe", Channel { source: ip(OTHER_SOURCE_V4), ..channel });
    let get = unprivileged("get", channel);
    wait_until("a payload", || get.stdout().get(..1316).and_then(Source::number_of).is_some());
    assert!(unprivileged("probe", channel).expect_success().contains("192.0.2.1, found by driad"));

    assert_eq!(unknown.wait().code(), Some(1));
    let text = String::from_utf8(unknown.stdout()).unwrap();
    assert!(
        text.contains("198.51.100.11 names no relay") && text.contains("FAILED discovery"),
        "{text}"
    );
}

#[test]
fn a_name_server_that_the_system_learns_of_late_is_used() {
    let scene = Scene::new(&[format!("--host-record=relay.example,{RELAY_V4}")]);
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let file = scratch_folder().join("resolv.conf");
    std::fs::write(&file, "").unwrap();
    let script =
        r#"mount --bind "$0" /etc/resolv.conf && exec "$1" get "$2" --relay relay.example"#;
    let (loopback, mut command) = (scene.home.router.capture("lo"), Command::new("unshare"));
    command.args(["--mount", "sh", "-c", script]).arg(&file).arg(env!("CARGO_BIN_EXE_amtd"));
    let get = scene.home.router.spawn(command.arg(channel.to_string()));
    loopback.wait_for("a query to this machine", |frame| matches!(frame.udp(), Some((53, _))));
    std::fs::write(&file, format!("nameserver {RELAY_V4}\n")).unwrap();
    wait_until("the stream", || !get.stdout().is_empty());
}
