use super::*;

#[test]
fn status_pages_the_tunnels_and_the_metrics_only_count_them() {
    let home = Home::new();
    let relay = home.relay.daemon(with("max_tunnels_per_address", 250));
    let [channel, _] = ssm_channels();
    let gateways: Vec<_> =
        (0..250).map(|_| ScriptedGateway::connect(&home.router, RELAY_V4)).collect();
    for gateway in gateways.iter() {
        gateway.join(channel);
    }
    let status = relay.wait_for(TUNNEL_COUNT, 250);
    assert_eq!(status["channels"][0]["viewer_count"], 250);
    let run =
        |arguments: &[&str]| relay.command(&[&["status"], arguments].concat()).expect_success();

    let mut listed = Vec::new();
    for (offset, count) in [("0", 100), ("100", 100), ("200", 50), ("300", 0)] {
        let status: Value = serde_json::from_str(&run(&["--json", "--offset", offset])).unwrap();
        let page = status["downstreams"][0]["relay"]["tunnels"].as_array().unwrap();
        assert_eq!(page.len(), count);
        listed.extend(page.iter().map(|tunnel| tunnel["gateway"].as_str().unwrap().to_owned()));
    }
    let mut addresses: Vec<_> = gateways.iter().map(ScriptedGateway::address).collect();
    addresses.sort();
    assert_eq!(listed, Vec::from_iter(addresses.iter().map(ToString::to_string)));
    let table = run(&["--offset", "7", "--limit", "2"]);
    assert_eq!(
        Vec::from_iter(listed.iter().filter(|&a| table.contains(a))),
        [&listed[7], &listed[8]]
    );

    home.source.injector("eth0")(&amt::numbered(channel, 0, 100));
    for gateway in gateways.iter() {
        _ = gateway.packet();
    }
    let metrics = run(&["--prometheus"]);
    for (name, value) in [
        ("tunnels", 250),
        ("full", 0),
        ("sent_packets_total", 250),
        ("sent_bytes_total", 250 * (30 + 28 + 100)),
    ] {
        let line = format!("amtd_relay_{name}{{downstream=\"tunnels\"}} {value}\n");
        assert!(metrics.contains(&line), "{line}{metrics}");
    }
    assert!(!metrics.contains(ROUTER_V4), "{metrics}");
}

#[test]
fn a_reload_keeps_the_tunnels_and_loses_no_packet() {
    let scene = Scene::start(relay_settings());
    let tv = scene.home.host("tv");
    let _gateway = scene.home.router.daemon(gateway_settings());
    let viewers = [scene.v4, scene.v6].map(|channel| tv.watch(channel));
    // This one never reports again, so it plays only if its tunnel is kept.
    let (silent, halfway) = (scene.viewer(), scene.connect());
    assert_all_flawless(&viewers);

    for settings in [
        relay_settings(),
        with("max_tunnels", 1).set("tunnels.query_interval", 60).set("tunnels.teardown", 1),
        with("mtu", 1450)
            .list("tunnels.listen", &[RELAY_V4])
            .list("tunnels.anycast", &["192.0.2.9"]),
        relay_settings().list("core.group", &["232.0.0.0/8", "ff3e::/32"]),
    ] {
        scene.relay.reload(settings);
        assert_all_flawless(&viewers);
        silent.assert_plays(scene.v4);
    }
    halfway.join(scene.v4);
    halfway.assert_plays(scene.v4);
}

/// To this many tunnels, each run of equal packets goes through the kernel as one.
#[test]
fn a_backlog_reaches_many_tunnels_whole_and_in_order() {
    use nix::sys::signal::Signal;

    let (home, [channel, _]) = (Home::new(), ssm_channels());
    let mut relay = home.relay.daemon(relay_settings());
    let gateways: Vec<_> = (0..20)
        .map(|n| ScriptedGateway::connect(&home.router, [RELAY_V4, RELAY_V6][n % 2]))
        .collect();
    for gateway in gateways.iter() {
        gateway.join(channel);
    }
    relay.wait_for("/channels/0/viewer_count", gateways.len());

    let size = |number| if number % 37 < 34 { 1316 } else { 100 + number as usize };
    let payloads: Vec<_> = (0..50).map(|number| Source::payload(number, size(number))).collect();
    let source = home.source.sender(channel, Stream::default());
    relay.signal(Signal::SIGSTOP);
    for payload in &payloads {
        source.send_to(payload, &channel.destination().into()).unwrap();
    }
    relay.signal(Signal::SIGCONT);
    for gateway in &gateways {
        for payload in &payloads {
            assert_eq!(gateway.packet().udp(), Some((channel.port, &payload[..])));
        }
    }
    relay.wait_for("/downstreams/0/relay/packets", gateways.len() * payloads.len());
}

#[test]
fn a_relay_warns_of_a_missing_address_and_attracts_no_gateway_to_it() {
    let (home, anycast) = (Home::new(), "192.52.193.1");
    let settings = relay_settings()
        .list("tunnels.listen", &["192.0.2.9"])
        .list("tunnels.anycast", &[anycast])
        .set("tunnels.anycast_device", "lo");
    let relay = home.relay.daemon(settings);
    assert!(wait_for_warning(&relay, "no_address").contains("192.0.2.9"));
    assert!(!home.relay.link("lo").has(ip(anycast)));

    home.relay.add_addresses("access", "192.0.2.9/24");
    wait_until("the anycast address", || home.relay.link("lo").has(ip(anycast)));
    relay.wait_for("/warnings", json!([]));
}
