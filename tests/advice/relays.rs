//! A relay does not serve us.

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::gateway::ScriptedGateway;
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

advice! {
    mod reason: Reason {
        relay_silent { correct_address, port_unblocked },
        relay_not_running,
        no_route_to_relay,
        relay_blocked,
        relay_unreachable,
        relay_full { wait_for_room, relay_with_room },
        flag_not_echoed,
        request_ignored { channel_goes_on_the_air, other_gateway_stopped, relay_that_answers },
    }
}

const CHECK_ADDRESS_AND_PORT: &str = "check its address and that UDP port 2268 is not blocked";
const CHECK_THE_CONNECTION: &str = "check its address and the Internet connection";

fn correct_address(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&with_relays(&[DEAD_RELAY]));
    advice.expect(&gateway, CHECK_ADDRESS_AND_PORT);
    gateway.reload(gateway_settings());
    advice.plays(&viewer);
}

/// The block is at the far end, so the router does not see it go.
fn port_unblocked(advice: &mut Advice) {
    let scene = Scene::new();
    block(&scene.home.relay, ROUTER_V4, libc::RTN_BLACKHOLE);
    let (gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&gateway, CHECK_ADDRESS_AND_PORT);
    remove_route(&scene.home.relay, ROUTER_V4);
    advice.plays(&viewer);
}

fn relay_not_running(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&gateway_settings().set("isp.port", 2286));
    advice.expect(&gateway, "check its address and port, and the Internet connection");
    gateway.reload(gateway_settings().set("isp.port", 2268));
    advice.plays(&viewer);
}

fn no_route_to_relay(advice: &mut Advice) {
    const FAR_RELAY: &str = "198.51.100.1";
    let scene = Scene::new();
    scene.relay.reload(relay_settings().list("tunnels.listen", &[FAR_RELAY]));
    remove_route(&scene.home.router, "0.0.0.0/0");
    let (gateway, viewer) = scene.start(&with_relays(&[FAR_RELAY]));
    advice.expect(&gateway, CHECK_THE_CONNECTION);
    scene.home.router.add_route("default", RELAY_V4);
    advice.plays(&viewer);
}

fn relay_blocked(advice: &mut Advice) {
    let scene = Scene::new();
    block(&scene.home.router, RELAY_V4, libc::RTN_PROHIBIT);
    let (gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&gateway, "check its address and the firewall's rules");
    remove_route(&scene.home.router, RELAY_V4);
    advice.plays(&viewer);
}

/// No neighbour has the address.
fn relay_unreachable(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&with_relays(&["192.0.2.99"]));
    advice.expect(&gateway, CHECK_THE_CONNECTION);
    gateway.reload(gateway_settings());
    advice.plays(&viewer);
}

/// Returns the gateway that has the only tunnel too.
fn relay_full(advice: &mut Advice) -> (Scene, ScriptedGateway, Daemon, Viewer) {
    let scene = Scene::new();
    scene.relay.reload(relay_settings().set("tunnels.max_tunnels", 1));
    let neighbour = ScriptedGateway::connect(&scene.home.router, RELAY_V6);
    neighbour.join(scene.channel);
    scene.relay.wait_for("/downstreams/0/relay/full", true);
    let (gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&gateway, "wait, or name another with 'list relay' or --relay");
    (scene, neighbour, gateway, viewer)
}

fn wait_for_room(advice: &mut Advice) {
    let (scene, neighbour, _gateway, viewer) = relay_full(advice);
    neighbour.leave(scene.channel);
    advice.plays(&viewer);
}

/// Starts a sound relay, and lists it after the one that fails.
fn add_second_relay(home: &Home, gateway: &Daemon) -> Daemon {
    let relay = home.relay.daemon(relay_settings().set("tunnels.port", 4000));
    gateway.reload(with_relays(&[RELAY_V4, &format!("{RELAY_V4}:4000")]));
    relay
}

fn relay_with_room(advice: &mut Advice) {
    let (scene, _neighbour, gateway, viewer) = relay_full(advice);
    let _second = add_second_relay(&scene.home, &gateway);
    advice.plays(&viewer);
}

fn flag_not_echoed(advice: &mut Advice) {
    let home = Home::new();
    let (tv, [_, channel]) = (home.host("tv"), ssm_channels());
    let script = Script { clears_flags: true, ..Script::default() };
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, script);
    let gateway = home.router.daemon(gateway_settings().set("isp.negotiate", "require"));
    let viewer = tv.watch(channel);
    advice.expect(&gateway, "set negotiate to 'auto' to try anyway");
    gateway.reload(gateway_settings().set("isp.negotiate", "auto"));
    let _stream = relay.stream(channel, 100);
    advice.plays(&viewer);
}

fn request_ignored(advice: &mut Advice) -> (Home, ScriptedRelay, Daemon, Viewer) {
    let home = Home::new();
    let script = Script { ignores_requests: true, ..Script::default() };
    let (tv, relay) = (home.host("tv"), ScriptedRelay::start(&home.relay, RELAY_V4, script));
    let (gateway, viewer) = (home.router.daemon(gateway_settings()), tv.watch(ssm_channels()[0]));
    advice.expect(
        &gateway,
        "check that the channel is on the air, stop any other AMT gateway on this connection (some \
         relays serve one per address), or try another relay",
    );
    (home, relay, gateway, viewer)
}

fn channel_goes_on_the_air(advice: &mut Advice) {
    let (_home, relay, _gateway, viewer) = request_ignored(advice);
    let _stream = relay.stream(ssm_channels()[0], 100);
    advice.plays(&viewer);
}

/// From then on the relay answers us, and takes only a join that follows its Query.
fn other_gateway_stopped(advice: &mut Advice) {
    let (_home, relay, _gateway, viewer) = request_ignored(advice);
    relay.switch_to(Script { secret: 7, ..Script::default() });
    wait_until("an Update with the Query's MAC", || {
        relay.received(amt::UPDATE).iter().any(|update| update.mac() == [7; 6])
    });
    let _stream = relay.stream(ssm_channels()[0], 100);
    advice.plays(&viewer);
}

fn relay_that_answers(advice: &mut Advice) {
    let (home, _relay, gateway, viewer) = request_ignored(advice);
    let _source = home.source.send(ssm_channels()[0]);
    let _second = add_second_relay(&home, &gateway);
    advice.plays(&viewer);
}
