use amtd::wire::checksum::Checksum;

use super::*;

#[test]
fn igmpv2_and_mldv1_join_and_leave_over_both_families() {
    let scene = Scene::start(relay_settings());
    for (channel, relay) in asm_channels().into_iter().zip([RELAY_V6, RELAY_V4]) {
        let _source = scene.home.source.send(channel);
        let gateway = ScriptedGateway::connect(&scene.home.router, relay);
        let (report, leave, head, from, routers) = match channel.group.is_ipv4() {
            true => (0x16, 0x17, 3, "203.0.113.20", "224.0.0.2"),
            false => (131, 132, 7, "fe80::20", "ff02::2"),
        };
        let body = |kind| [vec![kind], vec![0; head], gmp::octets(channel.group)].concat();
        gateway.update(&gmp::packet(ip(from), channel.group, body(report)));
        gateway.assert_plays(channel);
        gateway.update(&gmp::packet(ip(from), ip(routers), body(leave)));
        gateway.assert_gets_nothing();
    }
    scene.relay.wait_for(TUNNEL_COUNT, 0);
}

#[test]
fn tunnels_from_one_address_have_their_own_filters() {
    let scene = Scene::start(relay_settings());
    for (one, other) in asm_channels().into_iter().zip([OTHER_SOURCE_V4, OTHER_SOURCE_V6]) {
        let other = Channel { source: ip(other), ..one };
        let _sources = [one, other].map(|channel| scene.home.source.send(channel));
        let [including, excluding, any] = [(); 3].map(|()| scene.connect());
        including.join(one);
        excluding.report(gmp::TO_EXCLUDE, one.group, &[one.source]);
        any.report(gmp::TO_EXCLUDE, one.group, &[]);
        any.assert_plays(one);
        any.assert_plays(other);
        assert_eq!(including.assert_plays(one), [one.source]);
        assert_eq!(excluding.assert_plays(other), [other.source]);

        including.leave(one);
        including.assert_gets_nothing();
        excluding.report(gmp::TO_INCLUDE, one.group, &[]);
        excluding.assert_gets_nothing();
        any.assert_plays(one);
    }
}

#[test]
fn an_any_source_join_gets_no_source_specific_channel_that_others_watch() {
    let scene = Scene::start(relay_settings());
    let (viewer, any) = (scene.viewer(), scene.connect());
    any.report(gmp::TO_EXCLUDE, scene.v4.group, &[]);
    any.assert_gets_nothing();
    viewer.assert_plays(scene.v4);
}

#[test]
fn a_silent_gateway_expires_and_the_relay_leaves_upstream() {
    let scene = Scene::start(short_timers(relay_settings(), "tunnels"));
    let core = scene.home.source.capture("eth0");
    let gateway = scene.viewer();
    let leave = gmp::Record::new(gmp::BLOCK, scene.v4.group, &[scene.v4.source]);
    core.wait_for("the relay's leave", |frame| gmp::records(frame).contains(&leave));
    gateway.assert_gets_nothing();
    scene.relay.wait_for(TUNNEL_COUNT, 0);
}

#[test]
fn a_run_of_destination_unreachable_closes_a_tunnel_unless_that_is_off() {
    let scene = Scene::start(with("max_unreachable", 0));
    scene.home.router.sysctl("ipv4/icmp_ratelimit", 0);
    let access = scene.home.relay.capture("access");
    let (viewer, v6) = (scene.viewer(), ScriptedGateway::connect(&scene.home.router, RELAY_V6));
    v6.join(scene.v4);
    v6.assert_plays(scene.v4);
    drop((scene.viewer(), v6));
    wait_until("many ICMP errors", || access.count(|frame| frame.header.protocol == 1) > 20);
    scene.relay.wait_for(TUNNEL_COUNT, 3);

    scene.relay.reload(with("max_unreachable", 2));
    let status = scene.relay.wait_for(TUNNEL_COUNT, 1);
    viewer.assert_plays(scene.v4);
    assert_eq!(status["drops"]["send_failed"], 0, "one gateway's error cost another a packet");
}

#[test]
fn sources_beside_the_relay_and_on_it_arrive_once_with_finished_checksums() {
    let scene = Scene::start(relay_settings());
    let own = [Channel::new("198.51.100.1", "232.1.1.2"), Channel::new("2001:db8:5::1", "ff3e::2")];
    let stream = Stream { device: "core", ..Stream::default() };
    let _sources = own.map(|channel| scene.home.relay.send_as(channel, stream));
    let core = scene.home.relay.capture("core");
    let is_sound = |frame: &Frame| {
        let (header, udp) = (frame.header, frame.payload());
        let sum = Checksum::pseudo_header(header.source, header.destination, 17, udp.len());
        sum.bytes(udp).finish() == 0
    };
    for channel in [scene.v4, scene.v6, own[0], own[1]] {
        let before = core.wait_for("the stream", |frame| frame.is_data_for(channel.group));
        assert!(!is_sound(&before), "this test needs checksum offload");
        let gateway = scene.connect();
        gateway.join(channel);
        gateway.assert_plays(channel);
        assert!(is_sound(&gateway.packet()), "{channel}");
    }
}
