use amtd::wire::Family;

use super::*;

#[test]
fn discovery_is_answered_from_the_address_that_was_asked() {
    let (anycast, second) = (["192.52.193.1", "2001:3::1"], "192.0.2.9");
    let settings = relay_settings()
        .list("tunnels.listen", &[RELAY_V4, RELAY_V6, second])
        .list("tunnels.anycast", &anycast);
    let scene = Scene::start(settings);
    scene.home.relay.add_addresses("lo", "192.52.193.1/32 2001:3::1/128 192.0.2.9/32");

    for asked in [RELAY_V4, RELAY_V6, anycast[0], anycast[1], second] {
        let family = Family::of(ip(asked));
        let (relay, flag) = [(RELAY_V4, amt::FLAG_M), (RELAY_V6, amt::FLAG_I)][family.index()];
        let gateway = ScriptedGateway::new(&scene.home.router, family.unspecified(), asked);
        // The kernel takes up a new IPv6 address in the background.
        wait_until("a first answer", || {
            let early = ScriptedGateway::new(&scene.home.router, family.unspecified(), asked);
            early.send(&Amt::discovery(0, *b"1234"));
            early.receive(amt::ADVERTISEMENT, QUIET).is_some()
        });
        for (set, echoed) in [(0, 0), (amt::FLAG_M | amt::FLAG_I, flag)] {
            let answer = gateway.ask(&Amt::discovery(set, *b"1234"));
            assert_eq!(answer, Amt::advertisement(echoed, *b"1234", ip(relay)));
        }
    }
    // §5.3.3.6.3: data too comes from where the Update went.
    let gateway = ScriptedGateway::connect(&scene.home.router, second);
    gateway.join(scene.v4);
    gateway.assert_plays(scene.v4);
}

#[test]
fn no_tunnel_opens_without_the_handshake() {
    let scene = Scene::start(relay_settings());
    let (honest, mut other) = (scene.connect(), scene.connect());
    for query in [honest.query.clone(), Amt(vec![amt::QUERY; 12])] {
        other.query = query;
        other.join(scene.v4);
    }
    let status = scene.relay.wait_for("/drops/bad_mac", 2);
    assert_eq!((status.pointer(TUNNEL_COUNT), channel_count(&status)), (Some(&json!(0)), 0));
    other.assert_gets_nothing();
    honest.assert_gets_nothing();
    honest.join(scene.v4);
    honest.assert_plays(scene.v4);
}

/// A report as VLC builds it: zeroes for Router Alert, room for a source even with none, and more.
fn vlc_report(kind: u8, channel: Channel, sources: usize) -> Vec<u8> {
    let record = gmp::Record::new(kind, channel.group, &[channel.source][..sources]);
    let mut packet = gmp::report(Family::of(channel.group).unspecified(), &[record]);
    if channel.group.is_ipv4() {
        packet.resize(44, 0);
        packet[3] = 44;
        packet[20..24].fill(0);
        amtd::wire::ip::seal_v4_header(&mut packet[..24]);
    }
    [&packet[..], b"trailing"].concat()
}

#[test]
fn a_client_with_the_habits_of_vlc_plays_across_rotations() {
    let scene = Scene::start(
        with("secret_lifetime", 2).set("tunnels.query_interval", 1).set("tunnels.robustness", 7),
    );
    let [any, _] = asm_channels();
    let _source = scene.home.source.send(any);
    let plans = [
        (scene.v4, RELAY_V4, vlc_report(gmp::IS_INCLUDE, scene.v4, 1)),
        (any, RELAY_V4, vlc_report(gmp::TO_EXCLUDE, any, 0)),
        (scene.v6, RELAY_V6, vlc_report(gmp::ALLOW, scene.v6, 1)),
    ];
    let mut watcher = scene.connect();
    let players = plans.map(|(channel, relay, report)| {
        let family = Family::of(channel.group);
        let mut player = ScriptedGateway::new(&scene.home.router, family.unspecified(), relay);
        player.ask(&Amt::discovery(0, *b"same"));
        let p = family.index() as u8;
        player.query = player.ask(&Amt([&Amt::request(p, *b"same").0[..], &[0]].concat()));
        // It insists on the length, and reads the QQIC at a fixed place as plain seconds.
        let (len, qqic) = [(48, 45), (88, 85)][family.index()];
        assert_eq!((player.query.0.len(), player.query.0[qqic]), (len, 1));
        player.update(&report);
        (player, channel, report)
    });

    // Its only Request is behind it. The third change of MAC is surely the second since then.
    let idle = scene.connect();
    for _ in 0..3 {
        let mac = watcher.request().mac();
        wait_until("the secret to rotate", || {
            for (player, channel, report) in &players {
                player.update(report);
                player.assert_plays(*channel);
            }
            watcher.request().mac() != mac
        });
    }
    assert_eq!(scene.relay.status()["drops"]["bad_mac"], 0);
    idle.join(scene.v4);
    scene.relay.wait_for("/drops/bad_mac", 1);

    for (player, channel, _) in &players {
        let (kind, sources) = if *channel == any { (gmp::TO_INCLUDE, 0) } else { (gmp::BLOCK, 1) };
        player.update(&vlc_report(kind, *channel, sources));
        player.assert_gets_nothing();
    }
}

#[test]
fn the_secret_before_the_last_rotation_is_honoured() {
    let scene = Scene::start(with("secret_lifetime", 3));
    let (late, mut watcher) = (scene.connect(), scene.connect());
    let mac = watcher.query.mac();
    wait_until("the secret to rotate", || watcher.request().mac() != mac);
    late.join(scene.v4);
    late.assert_plays(scene.v4);
}

#[test]
fn teardown_works_from_a_new_address_once_it_is_on() {
    let scene = Scene::start(relay_settings());
    let (mut old, new) = (scene.viewer(), scene.viewer());
    let teardown = Amt::teardown(old.query.mac(), old.query.nonce(), old.address());
    assert_eq!(old.query.flags(), 0);
    new.send(&teardown);
    scene.relay.wait_for("/drops/unexpected", 1);

    scene.relay.reload(with("teardown", 1));
    let query = old.request().clone();
    assert_eq!((query.flags(), &query.0[48..]), (amt::FLAG_G, &teardown.0[12..]));
    new.send(&Amt::teardown(new.query.mac(), new.query.nonce(), old.address()));
    scene.relay.wait_for("/drops/bad_mac", 1);
    old.assert_plays(scene.v4);

    new.send(&teardown);
    scene.relay.wait_for(TUNNEL_COUNT, 1);
    old.assert_gets_nothing();
    new.assert_plays(scene.v4);
}
