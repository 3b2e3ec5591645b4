//! Who is served, and what.

use std::io::ErrorKind;

use super::*;

#[track_caller]
fn assert_closed(node: &Node, server: &str) {
    let error = connect(node, server).expect_err(server);
    assert_eq!(error.kind(), ErrorKind::ConnectionRefused, "{server}");
}

#[test]
fn it_is_off_until_configured_and_then_only_on_its_own_network() {
    let scene = Scene::with(gateway_settings());
    let Scene { home, phone, gateway, .. } = &scene;
    let guest = add_routed_lan(home, "br-guest");
    for (node, routers) in
        [(&guest, ["198.18.0.1", "2001:db8:2::1"]), (&home.relay, [ROUTER_V4, ROUTER_V6])]
    {
        node.add_route("203.0.113.0/24", routers[0]);
        node.add_route("2001:db8:1::/64", routers[1]);
    }
    assert_closed(phone, WEB_V4);
    gateway.reload(settings());
    for server in [WEB_V4, WEB_V6] {
        assert_eq!(get(phone, server, "/playlist.m3u").status, 200);
        // There is no firewall here.
        assert_closed(&home.relay, server);
        assert_closed(&guest, server);
    }
    for node in [phone, &home.relay] {
        assert_closed(node, "192.0.2.2:4022");
        assert_closed(node, "[2001:db8:a::2]:4022");
    }
}

#[test]
fn a_client_from_the_internet_is_refused_even_on_the_right_device() {
    let home = Home::new();
    let _gateway = home.router.daemon(settings().set("web.device", "wan"));
    home.relay.enable_forwarding();
    home.source.add_route("default", "198.51.100.1");
    home.source.add_route("default", "2001:db8:5::1");
    for server in ["192.0.2.2:4022", "[2001:db8:a::2]:4022"] {
        assert_eq!(get(&home.relay, server, "/playlist.m3u").status, 200);
        get(&home.source, server, "/playlist.m3u")
            .assert_refusal(403, "Only clients on this network");
    }
}

#[test]
fn a_foreign_host_is_refused_until_it_is_listed_and_no_answer_has_cors() {
    let scene = Scene::new();
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let ask = |path: &str| {
        let headers = "Host: TV.example.net:4022\r\nOrigin: http://tv.example.net";
        let answer = scene.ask(&format!("GET {path} HTTP/1.1\r\n{headers}\r\n\r\n"));
        assert!(!answer.head.to_lowercase().contains("access-control"), "{}", answer.head);
        answer
    };
    for path in ["/playlist.m3u", &path_of(channel)] {
        ask(path).assert_refusal(403, "add the name with 'list host'");
    }
    assert_eq!(channel_count(&scene.gateway.status()), 0);
    scene.gateway.reload(settings().list("web.host", &["tv.example.net"]));
    ask(&path_of(channel)).play().assert_flawless();
}

#[test]
fn what_a_lan_viewer_is_refused_is_refused_with_the_same_reason() {
    let scene = Scene::with(
        settings().list("isp.exclude_group", &["233.252.0.1"]).list("isp.source", &[SOURCE_V4]),
    );
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    // Its packets are at hand, but only for the one who names their source.
    let allowed = play(&scene.phone, channel);
    for (path, reason) in [
        ("/udp/232.1.1.1:5004", "names no source"),
        ("/udp/198.51.100.11@232.1.1.1:5004", "not in the source list"),
        ("/udp/233.252.0.1:5004", "exclude_group"),
        ("/udp/239.255.255.250:1900", "stays at home"),
        ("/udp/[ff05::1:3]:547", "stays at home"),
    ] {
        scene.get(path).assert_refusal(403, reason);
    }
    scene.get("/udp/224.0.0.251:5353").assert_refusal(400, "link-local");
    scene.get("/udp/192.0.2.1:53").assert_refusal(400, "not a multicast address");
    allowed.assert_flawless();
    scene.wait_for_clients(1);
}

#[test]
fn a_channel_section_supplies_the_source() {
    let mapped = settings().section("channel", "c").set("c.group", "232.1.1.1");
    let scene = Scene::with(mapped.list("c.source", &[SOURCE_V4]));
    let _source = scene.home.source.send(ssm_channels()[0]);
    let player = scene.get("/udp/232.1.1.1:5004").play();
    player.assert_flawless();
    assert_eq!(scene.gateway.wait_for_channel("232.1.1.1", "playing")["viewer_count"], 1);
}

#[test]
fn a_sender_at_home_reaches_a_client_once_its_lan_passes_it_on() {
    let scene = Scene::with(with_lan(settings(), "cam").set("cam.senders", "lans"));
    let camera = add_routed_lan(&scene.home, "cam");
    scene.gateway.wait_for("/downstreams/2/state", "up");
    for channel in camera_channels() {
        let _source = camera.send(channel);
        play(&scene.phone, channel).assert_flawless();
    }
}
