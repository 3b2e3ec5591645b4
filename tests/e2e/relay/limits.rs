//! Past a limit the excess is refused and counted, one log line says so, and what plays goes on.

use super::*;

/// Sets a limit, lets `exceed` run into it beside our own gateway, and checks that one loses nothing.
fn exceed(option: &str, value: u32, reason: &str, exceed: impl FnOnce(&Scene)) {
    let scene = Scene::start(with(option, value));
    let tv = scene.home.host("tv");
    let _gateway = scene.home.router.daemon(gateway_settings().set("isp.keepalive", 1));
    let viewer = tv.watch(scene.v4);
    viewer.assert_flawless();

    exceed(&scene);
    scene.relay.wait_for_drops(reason, 1);
    assert!(wait_for_warning(&scene.relay, "limit_reached").contains(option));
    assert!(viewer.receives(150, PATIENCE), "it must outlast a handshake");
    viewer.assert_flawless();
    let log = scene.relay.log();
    assert_eq!(log.lines().filter(|line| line.contains(option)).count(), 1, "{log}");
}

#[track_caller]
fn assert_turned_away(scene: &Scene, is_full: bool) {
    scene.relay.wait_for("/downstreams/0/relay/full", is_full);
    let gateway = scene.connect();
    assert_eq!(gateway.query.flags(), amt::FLAG_L);
    gateway.join(scene.v4);
    gateway.assert_gets_nothing();
}

#[test]
fn tunnels_in_all() {
    exceed("max_tunnels", 1, "over_limit", |scene| assert_turned_away(scene, true));
}

#[test]
fn tunnels_per_address() {
    exceed("max_tunnels_per_address", 1, "over_limit", |scene| {
        assert_turned_away(scene, false);
        let other = ScriptedGateway::connect(&scene.home.router, RELAY_V6);
        other.join(scene.v4);
        other.assert_plays(scene.v4);
    });
}

#[test]
fn channels_per_tunnel() {
    exceed("max_channels", 1, "over_limit", |scene| {
        let mut gateway = scene.viewer();
        gateway.join(scene.v6);
        gateway.request();
        assert_eq!(gateway.assert_plays(scene.v4), [scene.v4.source]);
    });
}

#[test]
fn bandwidth_in_all() {
    exceed("max_bandwidth", 1, "over_limit", |scene| {
        // The same channel on another port, so that it is well past 1 Mbit/s on a busy machine.
        let more = [1, 2, 3, 4].map(|port| scene.home.source.send(Channel { port, ..scene.v4 }));
        scene.relay.wait_for_status("2 Mbit/s", |status| {
            status["downstreams"][0]["relay"]["bitrate"].as_u64() > Some(2_000_000)
        });
        assert_turned_away(scene, true);
        drop(more);
    });
}

#[test]
fn replies_per_address() {
    exceed("max_reply_rate", 2, "rate_limited", |scene| {
        let eager = ScriptedGateway::new(&scene.home.router, ip(ROUTER_V4), RELAY_V4);
        for _ in 0..100 {
            eager.send(&Amt::request(0, *b"more"));
        }
        let answers = std::iter::from_fn(|| eager.receive(amt::QUERY, QUIET)).count();
        assert!(answers < 30, "{answers} answers");
        ScriptedGateway::connect(&scene.home.router, RELAY_V6);
    });
}

#[test]
fn only_allowed_prefixes_connect() {
    let scene = Scene::start(relay_settings().list("tunnels.allow", &["192.0.2.0/24"]));
    let stranger = ScriptedGateway::new(&scene.home.router, ip(ROUTER_V6), RELAY_V6);
    stranger.send(&Amt::discovery(0, *b"who?"));
    stranger.send(&Amt::request(0, *b"who?"));
    scene.relay.wait_for("/drops/not_allowed", 2);
    scene.viewer();
    stranger.socket.set_nonblocking(true).unwrap();
    assert!(stranger.socket.recv(&mut [0; 100]).is_err());
}

#[test]
fn administrative_scopes_stay_inside_unless_listed_even_while_a_lan_watches() {
    let everything = ["224.0.0.0/4", "ff00::/8"];
    let settings = with_lan(relay_settings(), "office");
    let home = Home::new();
    let desk = Node::new("desk");
    home.relay.connect("office", &desk, "eth0");
    desk.add_addresses("eth0", "203.0.113.20/24");
    let relay = home.relay.daemon(settings.clone().list("core.group", &everything));
    let channels = [Channel::new(SOURCE_V4, "239.1.1.1"), Channel::new(SOURCE_V6, "ff08::1:1")];
    let _sources = channels.map(|channel| home.source.send(channel));
    let gateway = ScriptedGateway::connect(&home.router, RELAY_V4);

    for channel in channels {
        gateway.join(channel);
        assert_reason(&relay.wait_for_channel(channel.group, "refused"), "administrative scope");
    }
    gateway.assert_gets_nothing();
    let inside = channels.map(|channel| desk.watch(channel));
    for viewer in inside.iter() {
        viewer.assert_plays();
    }
    gateway.assert_gets_nothing();

    relay.reload(settings.list("core.group", &["239.1.0.0/16", "ff08::/16"]));
    for channel in channels {
        _ = gateway.assert_plays(channel);
    }
}
