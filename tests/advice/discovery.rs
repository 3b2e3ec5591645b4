//! No relay has been found.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::dns::{self, Answer, NameServer, name_server};
use crate::support::*;

advice! {
    mod reason: Reason {
        discovering,
        requesting,
        no_relay,
        anycast_silent { relay_in_the_settings, relay_on_the_command_line },
        offline,
        driad_needs_source,
        not_a_site,
        forbidden_site,
        too_many_relays,
    }
}

/// The relay is slow to answer. Meanwhile each dead one has its head start, which keeps the race
/// open for longer than a test waits.
fn wait_for_a_slow_relay(advice: &mut Advice, discovery: u8) {
    let mut scene = Scene::new();
    scene.relay.signal(Signal::SIGSTOP);
    let relays = [vec![RELAY_V4.into()], dead_relays(150)].concat();
    let (gateway, viewer) = scene.start(&with_relays(&relays).set("isp.discovery", discovery));
    advice.expect(&gateway, "this should take no more than a few seconds");
    scene.relay.signal(Signal::SIGCONT);
    advice.plays(&viewer);
}

fn discovering(advice: &mut Advice) {
    wait_for_a_slow_relay(advice, 1);
}

fn requesting(advice: &mut Advice) {
    wait_for_a_slow_relay(advice, 0);
}

/// The name has only a link-local address, at which no relay can be.
fn no_relay(advice: &mut Advice) {
    let scene = Scene::new();
    let _dns = NameServer::start(&scene.home, |_, kind| match kind {
        dns::A => Answer::Record(&[169, 254, 1, 1]),
        _ => Answer::NoRecord,
    });
    let settings = with_relays(&["relay.example"]).list("main.nameserver", &[RELAY_V4]);
    let (gateway, viewer) = scene.start(&settings);
    advice.expect(&gateway, NAME_A_RELAY);
    gateway.reload(settings.list("isp.relay", &["relay.example", RELAY_V4]));
    advice.plays(&viewer);
}

/// The default ways to find a relay, with the lab's DNS.
fn default_relays() -> Settings {
    let settings = gateway_settings().list("isp.relay", &[]);
    settings.list("main.nameserver", &[RELAY_V4]).list("main.domain", &["isp.example"])
}

fn relay_in_the_settings(advice: &mut Advice) {
    let scene = Scene::new();
    let _dns = NameServer::start(&scene.home, |_, _| Answer::NoRecord);
    let (gateway, viewer) = scene.start(&default_relays());
    advice.expect(&gateway, NAME_A_RELAY);
    gateway.reload(default_relays().list("isp.relay", &[RELAY_V4]));
    advice.plays(&viewer);
}

fn relay_on_the_command_line(advice: &mut Advice) {
    let scene = Scene::new();
    let _dns = NameServer::start(&scene.home, |_, _| Answer::NoRecord);
    let (router, channel) = (&scene.home.router, scene.channel.to_string());
    let arguments = [&channel, "--nameserver", RELAY_V4, "--timeout", "4"];
    advice.expect_from_probe(router, &arguments, NAME_A_RELAY);
    advice.plays_with_get(router, &[&channel, "--relay", RELAY_V4]);
}

fn offline(advice: &mut Advice) {
    const ANYCAST: &str = "192.52.193.1";
    let scene = Scene::new();
    let _dns = NameServer::start(&scene.home, |_, _| Answer::NoRecord);
    scene.home.relay.add_addresses("access", &format!("{ANYCAST}/32"));
    scene.relay.reload(relay_settings().list("tunnels.anycast", &[ANYCAST]));
    remove_route(&scene.home.router, "0.0.0.0/0");
    let (gateway, viewer) = scene.start(&default_relays());
    advice.expect(&gateway, "check its Internet connection");
    scene.home.router.add_route("default", RELAY_V4);
    advice.plays(&viewer);
}

fn driad_needs_source(advice: &mut Advice) {
    let scene = Scene::with(asm_channels()[0]);
    let _dns = name_server(&scene.home);
    let gateway = scene.home.router.daemon(default_relays().list("isp.relay", &["driad"]));
    let viewer = scene.tv.watch_any(scene.channel);
    advice.expect(&gateway, "give the source in the player's address");
    close(viewer, &gateway);
    advice.plays(&scene.tv.watch(scene.channel));
}

/// The relay's node is a site, and the viewer first asks for `mistyped` instead of its channel.
fn join_a_site(advice: &mut Advice, mistyped: Channel, remedy: &str) {
    let (scene, channel) = (Scene::new(), Channel::new("198.18.192.0", "232.2.1.7"));
    let as_site = |settings: Settings| settings.list("main.site_prefix", &["198.18.0.0/16"]);
    scene.relay.reload(as_site(relay_settings()));
    scene.home.source.add_addresses("eth0", "198.18.192.0/32");
    let _source = scene.home.source.send(channel);
    let gateway = scene.home.router.daemon(as_site(with_relays(&["site"])));
    let viewer = scene.tv.watch(mistyped);
    advice.expect(&gateway, remedy);
    drop(viewer);
    advice.plays(&scene.tv.watch(channel));
}

fn not_a_site(advice: &mut Advice) {
    let remedy = "check that its source is in site_prefix and that its group is source-specific";
    join_a_site(advice, Channel::new("198.19.192.0", "232.2.1.7"), remedy);
}

fn forbidden_site(advice: &mut Advice) {
    join_a_site(advice, Channel::new("198.18.127.0", "232.2.1.7"), "check its source and group");
}

fn too_many_relays(advice: &mut Advice) {
    let (scene, others, dead) = (Scene::new(), other_channels(64), dead_relays(256));
    let mut settings =
        with_channel(with_relays(&[DEAD_RELAY]), scene.channel, "relay", &[RELAY_V4]);
    for (&channel, relays) in others.iter().zip(dead.chunks(4)) {
        settings = with_channel(settings, channel, "relay", relays);
    }
    let (wan, gateway) = (scene.home.router.capture("wan"), scene.home.router.daemon(settings));
    let mut others: Vec<_> = others.into_iter().map(|channel| scene.tv.watch(channel)).collect();
    let mut tried = BTreeSet::new();
    wait_until("every relay to be tried", || {
        tried.extend(wan.take(amt::is_any).iter().map(|frame| frame.header.destination));
        tried.len() == dead.len()
    });
    let viewer = scene.tv.watch(scene.channel);
    advice.expect(&gateway, "close some channels");
    others.truncate(60);
    advice.plays(&viewer);
}
