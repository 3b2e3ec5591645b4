//! Two relays behind one anycast address, announced by BIRD as `docs/relay.md` configures it.
//!
//! The home's relay node is the provider's router here, and both relays are on the source's link.

use std::fs;
use std::process::Command;

use crate::support::*;

const ANYCAST: [&str; 2] = ["192.52.193.1", "2001:3::1"];
/// The relays' addresses end in these. The router prefers the first.
const FIRST: u8 = 2;
const SECOND: u8 = 3;

fn addresses(relay: u8) -> [String; 2] {
    [format!("198.51.100.{relay}"), format!("2001:db8:5::{relay}")]
}

fn bird(node: &Node, config: &str) -> Process {
    let folder = scratch_folder();
    fs::write(folder.join("bird.conf"), config).unwrap();
    let arguments = ["-f", "-c", "bird.conf", "-s", "bird.ctl"];
    node.spawn(Command::new("/usr/sbin/bird").args(arguments).current_dir(folder))
}

fn router_config() -> String {
    let mut config = "router id 198.51.100.1; protocol device {}\n".to_owned();
    for (index, family) in ["ipv4", "ipv6"].into_iter().enumerate() {
        config += &format!("protocol kernel {{ {family} {{ export all; }}; }}\n");
        for (relay, preference) in [(FIRST, 200), (SECOND, 100)] {
            config += &format!(
                "protocol bgp {{ local as 64496; neighbor {} as 64497; connect delay time 1;
                 {family} {{ import all; export none; preference {preference}; }}; }}\n",
                addresses(relay)[index]
            );
        }
    }
    config
}

fn anycast_settings(relay: u8) -> Settings {
    let [v4, v6] = addresses(relay);
    relay_settings()
        .list("tunnels.listen", &[&v4, &v6])
        .list("tunnels.anycast", &ANYCAST)
        .set("tunnels.anycast_device", "anycast0")
}

fn start_relay(router: &Node, number: u8, max_tunnels: u32) -> (Daemon, Process, Node) {
    let (node, [v4, v6]) = (Node::new(&format!("relay{number}")), addresses(number));
    router.plug("backbone", node.name(), &node, "core");
    node.add_addresses("core", &format!("{v4}/24 {v6}/64"));
    node.add_route("default", "198.51.100.1");
    node.add_route("default", "2001:db8:5::1");
    // Some kernels have no dummy devices.
    node.connect("anycast0", &node, "anycast1");

    let manual = include_str!("../../docs/relay.md");
    let (config, _) = manual.split_once("```bird\n").unwrap().1.split_once("```").unwrap();
    let [first_v4, first_v6] = addresses(FIRST);
    let routing = bird(&node, &config.replace(&first_v4, &v4).replace(&first_v6, &v6));
    (node.daemon(anycast_settings(number).set("tunnels.max_tunnels", max_tunnels)), routing, node)
}

struct Provider {
    home: Home,
    first: Daemon,
    first_node: Node,
    _rest: ([Process; 3], Daemon, [Source; 2]),
}

impl Provider {
    fn start(room_at_first: u32) -> Provider {
        let home = Home::new();
        let (router, own) = (&home.relay, "198.51.100.1/24 2001:db8:5::1/64");
        router.remove_addresses("core", own);
        router.add_bridge("backbone", false);
        router.add_port("backbone", "core");
        router.add_addresses("backbone", own);
        router.enable_forwarding();
        let (first, first_bird, first_node) = start_relay(router, FIRST, room_at_first);
        let (second, second_bird, _) = start_relay(router, SECOND, 100);
        let birds = [first_bird, second_bird, bird(router, &router_config())];
        let sources = ssm_channels().map(|channel| home.source.send(channel));
        let provider = Provider { home, first, first_node, _rest: (birds, second, sources) };
        provider.wait_for_routes_to(FIRST);
        provider
    }

    #[track_caller]
    fn wait_for_routes_to(&self, relay: u8) {
        for (anycast, next_hop) in ANYCAST.into_iter().zip(addresses(relay)) {
            let family = if ip(anycast).is_ipv4() { "-4" } else { "-6" };
            wait_until(&format!("a route to {anycast} by {next_hop}"), || {
                let route = self.home.relay.exec("ip", &[family, "route", "show", anycast]);
                route.contains(&format!("via {next_hop} "))
            });
        }
    }

    /// A gateway on a LAN of its own, and a viewer of each family there.
    fn subscriber(&self, lan: &str, relay: &str) -> (Daemon, [Viewer; 2]) {
        let tv = add_lan(&self.home, lan);
        let settings = gateway_settings().set("lan.device", lan).list("isp.relay", &[relay]);
        (self.home.router.daemon(settings), ssm_channels().map(|channel| tv.watch(channel)))
    }
}

#[track_caller]
fn assert_plays_from(relay: u8, (gateway, viewers): &(Daemon, [Viewer; 2])) {
    gateway.wait_for_status(&format!("both channels from relay {relay}"), |status| {
        let is_from =
            |index| addresses(relay).iter().any(|a| status["channels"][index]["relay"] == *a);
        (0..2usize).all(is_from)
    });
    assert_all_recover(viewers);
}

#[test]
fn a_full_relay_keeps_its_viewers_and_new_ones_go_to_the_other() {
    let provider = Provider::start(1);
    let early = provider.subscriber("early", ANYCAST[0]);
    assert_plays_from(FIRST, &early);
    provider.wait_for_routes_to(SECOND);
    for (lan, address) in ["late4", "late6"].into_iter().zip(ANYCAST) {
        assert_plays_from(SECOND, &provider.subscriber(lan, address));
    }
    assert_all_flawless(&early.1);

    drop(early.1);
    provider.wait_for_routes_to(FIRST);
}

#[test]
fn a_gateway_that_is_turned_away_before_the_route_moves_finds_the_other() {
    let provider = Provider::start(1);
    let early = provider.subscriber("early", &addresses(FIRST)[0]);
    assert_plays_from(FIRST, &early);
    provider.wait_for_routes_to(SECOND);
    // A router that has not heard yet, and a relay that has not yet let go of the address.
    let stale = |action| {
        let arguments = ["route", action, ANYCAST[0], "via", &addresses(FIRST)[0], "metric", "1"];
        provider.home.relay.exec("ip", &arguments);
    };
    provider.first_node.add_addresses("lo", "192.52.193.1/32");
    stale("add");
    let late = provider.subscriber("late", ANYCAST[0]);
    late.0.wait_for_status("the refusal", |status| status.to_string().contains("is full"));
    stale("del");
    assert_plays_from(SECOND, &late);
}

fn viewers_move_and_stay(fail: fn(&mut Daemon), mend: fn(&mut Daemon)) {
    let mut provider = Provider::start(100);
    let subscribers = [provider.subscriber("a", "anycast"), provider.subscriber("b", ANYCAST[1])];
    for subscriber in subscribers.iter() {
        assert_plays_from(FIRST, subscriber);
    }
    fail(&mut provider.first);
    provider.wait_for_routes_to(SECOND);
    for subscriber in subscribers.iter() {
        assert_plays_from(SECOND, subscriber);
    }
    mend(&mut provider.first);
    provider.wait_for_routes_to(FIRST);
    for (_, viewers) in subscribers.iter() {
        assert_all_flawless(viewers);
    }
}

#[test]
fn viewers_move_when_their_relay_stops() {
    let stop = |relay: &mut Daemon| {
        relay.stop();
        assert_eq!(relay.log().matches("gave up the anycast address").count(), 2);
    };
    viewers_move_and_stay(stop, Daemon::start_again);
}

#[test]
fn viewers_move_when_their_relay_is_killed() {
    viewers_move_and_stay(Daemon::kill, Daemon::start_again);
}

#[test]
fn viewers_move_when_their_relay_loses_its_upstream() {
    viewers_move_and_stay(
        |relay| relay.reload(anycast_settings(FIRST).set("core.device", "gone")),
        |relay| relay.reload(anycast_settings(FIRST)),
    );
}
