//! Settings and networks that change under a server.

use super::*;

#[test]
fn a_reload_keeps_the_streams_that_it_does_not_touch() {
    let scene = Scene::new();
    let _sources = ssm_channels().map(|channel| scene.home.source.send(channel));
    let [kept, touched] = ssm_channels().map(|channel| play(&scene.phone, channel));
    let renamed = settings().to_string().replace("'web'", "'phones'");
    scene.gateway.reload(settings().list("web.host", &["tv.example"]).set("lan.robustness", 3));
    scene.gateway.reload(settings());
    scene.gateway.reload(renamed);
    scene.gateway.reload(settings());
    scene.gateway.reload(settings().set("web.port", 8080));
    assert!(connect(&scene.phone, WEB_V4).is_err());
    assert_eq!(get(&scene.phone, "203.0.113.1:8080", "/playlist.m3u").status, 200);
    touched.assert_flawless();

    scene.gateway.reload(settings().list("isp.exclude_group", &["ff3e::/32"]));
    touched.assert_ends();
    kept.assert_flawless();

    scene.gateway.reload(gateway_settings());
    kept.assert_ends();
    scene.relay.wait_for("/channels", json!([]));
    assert!(connect(&scene.phone, WEB_V4).is_err());
    scene.gateway.reload(settings());
    play(&scene.phone, ssm_channels()[0]).assert_flawless();
}

#[test]
fn a_reload_to_a_port_that_is_taken_says_so_and_cuts_nobody_off() {
    let scene = Scene::new();
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let player = play(&scene.phone, channel);
    let other = scene.home.router.must("listen", || std::net::TcpListener::bind("[::]:8080"));
    scene.gateway.reload(settings().set("web.port", 8080));
    scene.gateway.wait_for("/downstreams/1/reason_code", "port_in_use");
    scene.gateway.wait_for_log("another program uses that port");
    drop(other);
    scene.gateway.wait_for("/downstreams/1/reason_code", Value::Null);
    get(&scene.phone, "203.0.113.1:8080", &path_of(channel)).play().assert_flawless();
    player.assert_flawless();
}

#[test]
fn it_follows_its_networks_addresses() {
    let scene = Scene::new();
    let Scene { home, phone, gateway, .. } = &scene;
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let player = play(phone, channel);
    let listens_on = |server: &str, is_wanted: bool| {
        gateway.wait_for_status(server, |status| {
            let listen = status["downstreams"][1]["http"]["listen"].as_array().unwrap();
            listen.contains(&json!(server)) == is_wanted
        })
    };
    for (address, server) in
        [("203.0.113.2/32", "203.0.113.2:4022"), ("2001:db8:1::2/64", "[2001:db8:1::2]:4022")]
    {
        home.router.add_addresses("br-lan", address);
        listens_on(server, true);
        get(phone, server, &path_of(channel)).play().assert_flawless();
        home.router.remove_addresses("br-lan", address);
        listens_on(server, false);
    }
    player.assert_flawless();
}

#[test]
fn clients_of_a_network_that_is_no_longer_served_are_cut_off() {
    let scene = Scene::new();
    let guest = add_routed_lan(&scene.home, "br-guest");
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let old = play(&scene.phone, channel);
    scene.gateway.reload(settings().set("web.device", "br-guest"));
    old.assert_ends();
    scene.wait_for_clients(0);
    let new = get(&guest, "198.18.0.1:4022", &path_of(channel)).play();
    new.assert_flawless();

    scene.home.router.set_up("br-guest", false);
    scene.relay.wait_for("/channels", json!([]));
    scene.home.router.set_up("br-guest", true);
    scene.gateway.wait_for("/downstreams/1/state", "up");
    get(&guest, "198.18.0.1:4022", &path_of(channel)).play().assert_flawless();
}

#[test]
fn a_restart_gets_its_port_back_at_once() {
    let mut scene = Scene::new();
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let player = play(&scene.phone, channel);
    scene.gateway.stop();
    player.assert_ends();
    scene.relay.wait_for("/channels", json!([]));
    scene.gateway.start_again();
    play(&scene.phone, channel).assert_flawless();
}
