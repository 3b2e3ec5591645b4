//! The channel is joined, but its stream does not get through.

use std::thread;

use amtd::wire::ip::seal_v4_header;

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::*;

advice! {
    mod reason: Reason {
        no_data_from_relay { correct_source, channel_goes_on_the_air, relay_takes_the_channel },
        relay_data_stopped,
        upstream_data_stopped,
        too_big { too_big_for_the_lan, too_big_for_the_tunnel },
        wrong_port,
        no_stream,
        not_udp,
        timed_out,
    }
}

const CHECK_THE_CHANNEL: &str = "check its source and group, that it is on the air, and that this \
    relay carries it (some limit the number of channels)";

fn correct_source(advice: &mut Advice) {
    let scene = Scene::new();
    let gateway = scene.home.router.daemon(gateway_settings());
    let viewer = scene.tv.watch(Channel { source: ip(OTHER_SOURCE_V4), ..scene.channel });
    advice.expect(&gateway, CHECK_THE_CHANNEL);
    drop(viewer);
    advice.plays(&scene.tv.watch(scene.channel));
}

fn channel_goes_on_the_air(advice: &mut Advice) {
    let (scene, [_, channel]) = (Scene::new(), ssm_channels());
    let (gateway, viewer) = (scene.home.router.daemon(gateway_settings()), scene.tv.watch(channel));
    advice.expect(&gateway, CHECK_THE_CHANNEL);
    let _source = scene.home.source.send(channel);
    advice.plays(&viewer);
}

fn relay_takes_the_channel(advice: &mut Advice) {
    let scene = Scene::new();
    scene.relay.reload(relay_settings().list("core.group", &["232.9.0.0/16"]));
    let (gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&gateway, CHECK_THE_CHANNEL);
    scene.relay.reload(relay_settings());
    advice.plays(&viewer);
}

fn back_on_the_air(
    advice: &mut Advice,
    router: &Daemon,
    viewer: &Viewer,
    send: impl Fn() -> Source,
) {
    let source = send();
    // Less could pass for the first burst of a slow stream, which is given much longer.
    assert!(viewer.receives(100, PATIENCE));
    drop(source);
    advice.expect(router, "check that the channel is still on the air");
    let _source = send();
    advice.plays(viewer);
}

fn relay_data_stopped(advice: &mut Advice) {
    let (scene, [_, channel]) = (Scene::new(), ssm_channels());
    let (gateway, viewer) = (scene.home.router.daemon(gateway_settings()), scene.tv.watch(channel));
    back_on_the_air(advice, &gateway, &viewer, || scene.home.source.send(channel));
}

fn upstream_data_stopped(advice: &mut Advice) {
    let home = Home::new();
    let (tv, channel) = (home.host("tv"), on_access_link(ssm_channels()[0]));
    let (proxy, viewer) = (home.router.daemon(native_settings()), tv.watch(channel));
    back_on_the_air(advice, &proxy, &viewer, || home.relay.send_as(channel, access_stream()));
}

/// `narrow` is the daemon whose next link does not take the IPv6 channel's packets.
fn send_smaller_packets(advice: &mut Advice, scene: &Scene, narrow: &Daemon) {
    let [_, channel] = ssm_channels();
    let (source, viewer) = (scene.home.source.send(channel), scene.tv.watch(channel));
    advice.expect(narrow, "have the sender use smaller packets");
    drop(source);
    let _source = scene.home.source.send_as(channel, Stream { size: 1128, ..Stream::default() });
    advice.plays(&viewer);
}

fn too_big_for_the_lan(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.set_mtu("br-lan", 1280);
    send_smaller_packets(advice, &scene, &scene.home.router.daemon(gateway_settings()));
}

fn too_big_for_the_tunnel(advice: &mut Advice) {
    let scene = Scene::new();
    scene.relay.reload(relay_settings().set("tunnels.mtu", 1340));
    let _gateway = scene.home.router.daemon(gateway_settings());
    send_smaller_packets(advice, &scene, &scene.relay);
}

fn wrong_port(advice: &mut Advice) {
    let scene = Scene::new();
    let (router, mistyped) = (&scene.home.router, Channel { port: 1234, ..scene.channel });
    let arguments = [&mistyped.to_string(), "--relay", RELAY_V4, "--timeout", "1"];
    let report = advice.expect_from_probe(router, &arguments, "use that port in the address");
    let port = report["reason_values"]["port"].as_u64().unwrap() as u16;
    advice
        .plays_with_get(router, &[&Channel { port, ..mistyped }.to_string(), "--relay", RELAY_V4]);
}

fn no_stream(advice: &mut Advice) {
    let (scene, channel) = (Scene::new(), other_channels(1)[0]);
    let (source, router) = (&scene.home.source, &scene.home.router);
    let _reports = media::broadcast(source, Channel { port: 5005, ..channel }, media::rtcp, false);
    let too_big = source.send_as(channel, Stream { size: 1472, ..Stream::default() });
    let address = format!("amt://{}@{}", channel.source, channel.group);
    let remedy = "check that the sender is sending, with packets small enough for the tunnel";
    advice.expect_from_probe(router, &[&address, "--relay", RELAY_V4, "--timeout", "1"], remedy);
    drop(too_big);
    let _source = source.send(channel);
    advice.plays_with_get(router, &[&address, "--relay", RELAY_V4]);
}

fn not_udp(advice: &mut Advice) {
    /// RFC 3692.
    const EXPERIMENTAL_PROTOCOL: u8 = 253;
    let (scene, channel) = (Scene::new(), other_channels(1)[0]);
    let (mut packet, inject) = (amt::numbered(channel, 0, 100), scene.home.source.injector("eth0"));
    packet[9] = EXPERIMENTAL_PROTOCOL;
    seal_v4_header(&mut packet[..20]);
    let sender = Worker::repeat(move || {
        inject(&packet);
        thread::sleep(Stream::default().interval);
    });
    let (router, address) = (&scene.home.router, channel.to_string());
    let remedy = "check that the channel is a UDP stream, and that no firewall drops fragments";
    advice.expect_from_probe(router, &[&address, "--relay", RELAY_V4, "--timeout", "1"], remedy);
    drop(sender);
    let _source = scene.home.source.send(channel);
    advice.plays_with_get(router, &[&address, "--relay", RELAY_V4]);
}

/// The head starts of the dead relays add up to 2 s.
fn timed_out(advice: &mut Advice) {
    let scene = Scene::new();
    let (router, channel, dead) = (&scene.home.router, scene.channel.to_string(), dead_relays(8));
    let relays =
        dead.iter().map(String::as_str).chain([RELAY_V4]).flat_map(|relay| ["--relay", relay]);
    let within = |seconds| Vec::from_iter(relays.clone().chain([&channel, "--timeout", seconds]));
    advice.expect_from_probe(router, &within("1"), "allow more with --timeout");
    advice.plays_with_get(router, &within("30"));
}
