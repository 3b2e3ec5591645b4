//! The LAN's bridge, its other routers and its senders.

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::gmp;
use crate::support::station::{Schedule, Station};
use crate::support::*;

advice! {
    mod reason: Reason {
        other_querier,
        other_forwarder,
        device_served_by_other,
        device_is_port { of_the_lan, of_the_upstream },
        senders_ignored { with_the_source_named, with_no_source_named },
        sender_silent { never_heard, has_stopped },
        sender_off_lan,
        source_unheard { channel_section, later },
    }
    mod warning: Warning {
        no_snooping { unicast_delivery, snooping_turned_on },
        other_querier { other_querier, other_forwarder },
        older_querier { own_bridge, other_switch },
    }
}

fn other_querier(advice: &mut Advice) {
    let scene = Scene::new();
    raise_lan_address(&scene.home);
    let gateway = scene.home.router.daemon(gateway_settings());
    scene.tv.injector("eth0")(&gmp::query(ip(LOW_QUERIERS[0]), 125));
    let remedy =
        "amtd forwards what it does not, and with forward_non_querier 1 does not wait for it";
    advice.expect(&gateway, remedy);
    gateway.reload(gateway_settings().set("lan.forward_non_querier", 1));
    gateway.wait_for("/downstreams/0/state", "up");
    advice.plays(&scene.tv.watch(scene.channel));
}

fn other_forwarder(advice: &mut Advice) {
    let scene = Scene::new();
    let second = add_second_router(&scene.home);
    let (mut other, viewer) = scene.start(&gateway_settings());
    let gateway = second.daemon(gateway_settings());
    gateway.wait_for("/channels/0/reason_code", "other_forwarder");
    advice.expect(&gateway, "for amtd to deliver them, stop the multicast proxy on that router");
    other.stop();
    gateway.wait_for("/channels/0/state", "playing");
    advice.plays(&viewer);
}

fn device_served_by_other(advice: &mut Advice) {
    let scene = Scene::new();
    let mut other = scene.home.router.daemon(native_settings());
    let (gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&gateway, "stop that one, or give both a single configuration");
    other.stop();
    advice.plays(&viewer);
}

fn of_the_upstream(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.add_bridge("br-wan", false);
    scene.home.router.add_port("br-wan", "wan");
    let _provider = Station::start(&scene.home, scene.channel, Schedule::PROVIDER);
    let settings = native_settings().set("main.fast_path", "off");
    let (proxy, viewer) = scene.start(&settings);
    advice.expect(&proxy, "name br-wan instead");
    proxy.reload(settings.set("iptv.device", "br-wan"));
    advice.plays(&viewer);
}

fn of_the_lan(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&gateway_settings().set("lan.device", "tv"));
    advice.expect(&gateway, "name br-lan instead");
    gateway.reload(gateway_settings());
    advice.plays(&viewer);
}

fn senders_ignored(advice: &mut Advice, watch: fn(&Node, Channel) -> Viewer) {
    for channel in camera_channels() {
        let home = Home::new();
        let (tv, camera) = (home.host("tv"), add_routed_lan(&home, "cams"));
        let settings = with_lan(native_settings(), "cams");
        let (proxy, _source, viewer) =
            (home.router.daemon(&settings), camera.send(channel), watch(&tv, channel));
        advice.expect(&proxy, "set senders to 'lans' in that downstream");
        proxy.reload(settings.set("cams.senders", "lans"));
        advice.plays(&viewer);
    }
}

fn with_the_source_named(advice: &mut Advice) {
    senders_ignored(advice, Node::watch);
}

fn with_no_source_named(advice: &mut Advice) {
    senders_ignored(advice, Node::watch_any);
}

fn has_stopped(advice: &mut Advice) {
    let home = Home::new();
    let (tv, camera, [channel, _]) =
        (home.host("tv"), add_routed_lan(&home, "cams"), camera_channels());
    let proxy = home.router.daemon(with_lan(native_settings(), "cams").set("cams.senders", "lans"));
    let (viewer, source) = (tv.watch_any(channel), camera.send(channel));
    viewer.assert_plays();
    drop(source);
    advice.expect(&proxy, "check that it is sending to this group");
    let _source = camera.send(channel);
    advice.plays(&viewer);
}

fn never_heard(advice: &mut Advice) {
    let home = Home::new();
    let (tv, camera, [channel, _]) =
        (home.host("tv"), add_routed_lan(&home, "cams"), camera_channels());
    let proxy = home.router.daemon(with_lan(native_settings(), "cams").set("cams.senders", "lans"));
    let viewer = tv.watch(channel);
    advice.expect(&proxy, "check that it is sending to this group");
    let _source = camera.send(channel);
    advice.plays(&viewer);
}

fn sender_off_lan(advice: &mut Advice) {
    let home = Home::new();
    let (tv, camera, [channel, _]) =
        (home.host("tv"), add_routed_lan(&home, "cams"), camera_channels());
    let proxy = home.router.daemon(with_lan(native_settings(), "cams").set("cams.senders", "lans"));
    camera.add_addresses("eth0", "198.19.0.20/24");
    let (viewer, source) =
        (tv.watch_any(channel), camera.send(Channel::new("198.19.0.20", "233.252.0.9")));
    advice.expect(&proxy, "give the sender an address in one of them");
    drop(source);
    let _source = camera.send(channel);
    advice.plays(&viewer);
}

const SOURCE_UNHEARD: &str =
    "give the source in a channel section, or try again five minutes after the last such query";

fn speaks_igmpv2(host: &Node) -> bool {
    host.run(|| std::fs::read_to_string("/proc/thread-self/net/igmp")).unwrap().contains("V2")
}

/// On a busy machine, the daemon can hear a query well before a host does.
fn make_older(host: &Node, querier: &Node, gateway: &Daemon) {
    wait_until("the host to speak IGMPv2", || {
        querier.injector("eth0")(&gmp::old_query(ip("0.0.0.0")));
        speaks_igmpv2(host)
    });
    gateway.wait_for("/warnings/0/code", "older_querier");
}

fn channel_section(advice: &mut Advice) {
    let scene = Scene::new();
    let gateway = scene.home.router.daemon(gateway_settings());
    let stranger = scene.home.host("stranger");
    make_older(&scene.tv, &stranger, &gateway);
    let viewer = scene.tv.watch(scene.channel);
    advice.expect(&gateway, SOURCE_UNHEARD);
    gateway.reload(with_channel(gateway_settings(), scene.channel, "source", &[SOURCE_V4]));
    advice.plays(&viewer);
}

/// A host keeps to the older version for two of our query intervals, so those are short here.
fn later(advice: &mut Advice) {
    let scene = Scene::new();
    let settings =
        gateway_settings().set("lan.query_interval", 3).set("lan.query_response_interval", 1);
    let gateway = scene.home.router.daemon(settings);
    let stranger = scene.home.host("stranger");
    stranger.injector("eth0")(&gmp::query(ip("0.0.0.0"), 3));
    make_older(&scene.tv, &stranger, &gateway);
    let viewer = scene.tv.watch(scene.channel);
    advice.expect(&gateway, SOURCE_UNHEARD);
    close(viewer, &gateway);
    wait_until("the TV to speak IGMPv3 again", || !speaks_igmpv2(&scene.tv));
    advice.plays(&scene.tv.watch(scene.channel));
}

fn unicast_delivery(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.set_snooping("br-lan", false);
    let (gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&gateway, "set delivery to 'auto' in that downstream");
    gateway.reload(gateway_settings().set("lan.delivery", "auto"));
    gateway.wait_for("/channels/0/delivery/0/mode", "unicast");
    gateway.wait_for("/warnings", json!([]));
    advice.plays(&viewer);
}

/// netifd turns the querier on with the snooping, unless it is told not to.
fn snooping_turned_on(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.set_snooping("br-lan", false);
    let settings = gateway_settings().set("lan.delivery", "auto").set("lan.fast_leave", 0);
    let (gateway, viewer) = scene.start(&settings);
    let remedy = "set igmp_snooping to 1 and multicast_querier to 0 on the bridge (mcast_snooping and mcast_querier, outside OpenWrt)";
    advice.expect(&gateway, remedy);
    scene.home.router.set_snooping("br-lan", true);
    set_bridge_querier(&scene.home.router, "br-lan", false);
    gateway.wait_for("/warnings", json!([]));
    advice.plays(&viewer);
}

/// The hosts keep to the older version for some minutes, so the viewer is on a new one.
fn own_bridge(advice: &mut Advice) {
    let scene = Scene::new();
    let gateway = scene.home.router.daemon(gateway_settings());
    set_bridge_querier(&scene.home.router, "br-lan", true);
    advice.expect(&gateway, "set multicast_querier to 0 on it (mcast_querier, outside OpenWrt)");
    set_bridge_querier(&scene.home.router, "br-lan", false);
    gateway.wait_for("/warnings", json!([]));
    let later = scene.home.host("later");
    advice.plays(&later.watch(scene.channel));
}

fn other_switch(advice: &mut Advice) {
    let scene = Scene::new();
    let (switch, later) = (Node::new("switch"), Node::new("later"));
    switch.add_bridge("br0", true);
    scene.home.router.plug("br-lan", "switch", &switch, "uplink");
    switch.add_port("br0", "uplink");
    let gateway = scene.home.router.daemon(gateway_settings());
    make_querier(&switch, "br0", 2, 1);
    advice.expect(&gateway, "if it goes on, turn its querier off or set it to IGMPv3 and MLDv2");
    make_querier(&switch, "br0", 3, 2);
    switch.plug("br0", "later", &later, "eth0");
    later.add_addresses("eth0", "203.0.113.30/24");
    advice.plays(&later.watch(scene.channel));
}
