//! Each limit that `limit_reached` can name.

use amtd::config::Limit;

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::amt::Amt;
use crate::support::gateway::ScriptedGateway;
use crate::support::*;

advice! {
    mod warning: Warning {
        limit_reached {
            max_groups,
            max_groups_per_host,
            max_sources,
            max_hosts,
            max_report_rate,
            relay_max_groups,
            relay_max_sources,
            max_tunnels,
            max_tunnels_per_address,
            max_channels,
            max_bandwidth,
            max_reply_rate,
            max_clients,
        },
    }
}

/// Stops compiling when there is a new limit, which needs a test above.
const _: () = assert!(Limit::ALL.len() == 11);

/// Expects the warning to name `option`, and raises that.
#[track_caller]
fn raise(advice: &mut Advice, daemon: &Daemon, settings: Settings, option: &str) {
    let message = advice.expect(daemon, "raise the option if this use is wanted");
    let (section, name) = option.split_once('.').unwrap();
    assert!(message.contains(&format!("'{section}' has reached its limit {name} ")), "{message}");
    daemon.reload(settings.set(option, 100));
}

/// With `option` at 1, what `crowd` joins leaves no room for the scene's channel.
fn on_the_lan(advice: &mut Advice, option: &str, crowd: fn(&Scene) -> Viewer) {
    let scene = Scene::new();
    // One report for each join, so that it is not a repeat that gets in after the reload.
    scene.tv.sysctl("ipv4/igmp_qrv", 1);
    let gateway = scene.home.router.daemon(gateway_settings().set(option, 1));
    let _crowd = crowd(&scene);
    gateway.wait_for_status("the first join", |status| channel_count(status) == 1);
    let viewer = scene.tv.watch(scene.channel);
    raise(advice, &gateway, gateway_settings(), option);
    advice.plays(&viewer);
}

fn another_group(scene: &Scene) -> Viewer {
    scene.tv.watch(other_channels(1)[0])
}

fn another_source(scene: &Scene) -> Viewer {
    scene.tv.watch(Channel { source: ip(OTHER_SOURCE_V4), ..scene.channel })
}

fn max_groups(advice: &mut Advice) {
    on_the_lan(advice, "lan.max_groups", another_group);
}

fn max_groups_per_host(advice: &mut Advice) {
    on_the_lan(advice, "lan.max_groups_per_host", another_group);
}

fn max_sources(advice: &mut Advice) {
    on_the_lan(advice, "lan.max_sources", another_source);
}

fn max_hosts(advice: &mut Advice) {
    on_the_lan(advice, "lan.max_hosts", |scene| {
        scene.home.host("other").watch(other_channels(1)[0])
    });
}

fn max_report_rate(advice: &mut Advice) {
    let scene = Scene::new();
    let gateway = scene.home.router.daemon(gateway_settings().set("lan.max_report_rate", 1));
    let channels = other_channels(20).into_iter().chain([scene.channel]);
    let viewers: Vec<_> = channels.map(|channel| scene.tv.watch(channel)).collect();
    raise(advice, &gateway, gateway_settings(), "lan.max_report_rate");
    advice.plays(viewers.last().unwrap());
    gateway.wait_for_status("every join", |status| channel_count(status) == viewers.len());
}

/// The same for a limit of the relay.
fn in_the_tunnel(advice: &mut Advice, option: &str, crowd: fn(&Scene) -> Viewer) {
    let scene = Scene::new();
    scene.relay.reload(relay_settings().set(option, 1));
    let (_gateway, _crowd) = (scene.home.router.daemon(gateway_settings()), crowd(&scene));
    scene.relay.wait_for_status("the first join", |status| channel_count(status) == 1);
    let viewer = scene.tv.watch(scene.channel);
    raise(advice, &scene.relay, relay_settings(), option);
    advice.plays(&viewer);
}

fn relay_max_groups(advice: &mut Advice) {
    in_the_tunnel(advice, "tunnels.max_groups", another_group);
}

fn relay_max_sources(advice: &mut Advice) {
    in_the_tunnel(advice, "tunnels.max_sources", another_source);
}

fn max_channels(advice: &mut Advice) {
    in_the_tunnel(advice, "tunnels.max_channels", another_group);
}

/// With `option` at 1, what `crowd` does from our address keeps our gateway out.
fn at_the_relay<T>(advice: &mut Advice, option: &str, crowd: fn(&Scene, ScriptedGateway) -> T) {
    let scene = Scene::new();
    scene.relay.reload(relay_settings().set(option, 1));
    let _crowd = crowd(&scene, ScriptedGateway::connect(&scene.home.router, RELAY_V4));
    let (_gateway, viewer) = scene.start(&gateway_settings());
    raise(advice, &scene.relay, relay_settings(), option);
    advice.plays(&viewer);
}

fn another_tunnel(scene: &Scene, neighbour: ScriptedGateway) -> ScriptedGateway {
    neighbour.join(scene.channel);
    neighbour.assert_plays(scene.channel);
    neighbour
}

fn max_tunnels(advice: &mut Advice) {
    at_the_relay(advice, "tunnels.max_tunnels", another_tunnel);
}

fn max_tunnels_per_address(advice: &mut Advice) {
    at_the_relay(advice, "tunnels.max_tunnels_per_address", another_tunnel);
}

fn max_bandwidth(advice: &mut Advice) {
    at_the_relay(advice, "tunnels.max_bandwidth", |scene, neighbour| {
        let neighbour = another_tunnel(scene, neighbour);
        // The same channel on more ports, so that it is well past 1 Mbit/s on a busy machine.
        let more =
            [1, 2, 3, 4].map(|port| scene.home.source.send(Channel { port, ..scene.channel }));
        scene.relay.wait_for("/downstreams/0/relay/full", true);
        (more, neighbour)
    });
}

fn max_reply_rate(advice: &mut Advice) {
    at_the_relay(advice, "tunnels.max_reply_rate", |_, neighbour| {
        (0..20).for_each(|_| neighbour.send(&Amt::request(0, *b"more")));
    });
}

fn max_clients(advice: &mut Advice) {
    let scene = Scene::new();
    let settings = http::with_http(gateway_settings());
    let gateway = scene.home.router.daemon(settings.clone().set("web.max_clients", 1));
    let _first = http::play(&scene.tv, scene.channel);
    assert_eq!(http::get(&scene.tv, http::WEB_V4, &http::path_of(scene.channel)).status, 503);
    raise(advice, &gateway, settings, "web.max_clients");
    advice.plays_over_http(&scene.tv, http::WEB_V4, scene.channel);
}
