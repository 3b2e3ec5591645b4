//! An upstream or a downstream lacks its device.

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::ubusd::Ubusd;
use crate::support::*;

advice! {
    mod reason: Reason {
        network_down { correct_network, network_comes_up, device_instead_of_network },
        device_down { cable_plugged_in, device_switched_on },
        device_missing { correct_device, device_appears },
        device_has_no_address,
        device_served_twice { first_removed, second_removed },
    }
}

/// Plays netifd, whose network `lan` is up.
fn netifd(gateway: &Daemon) -> Ubusd {
    let lan = json!({ "interface": "lan", "up": true, "proto": "static", "l3_device": "br-lan" });
    Ubusd::start(&gateway.ubus_socket(), json!([lan]))
}

fn on_network(name: &str) -> Settings {
    gateway_settings().list("lan.device", &[]).set("lan.network", name)
}

const CHECK_THE_NETWORK: &str =
    "check its name and its connection (outside OpenWrt, use 'option device')";

fn correct_network(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&on_network("lna"));
    let _netifd = netifd(&gateway);
    advice.expect(&gateway, CHECK_THE_NETWORK);
    gateway.reload(on_network("lan"));
    advice.plays(&viewer);
}

fn network_comes_up(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&on_network("lan"));
    advice.expect(&gateway, CHECK_THE_NETWORK);
    let _netifd = netifd(&gateway);
    advice.plays(&viewer);
}

fn device_instead_of_network(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&on_network("lan"));
    advice.expect(&gateway, CHECK_THE_NETWORK);
    gateway.reload(gateway_settings());
    advice.plays(&viewer);
}

fn cable_plugged_in(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.relay.set_up("access", false);
    let (gateway, viewer) = scene.start(&gateway_settings().set("isp.device", "wan"));
    advice.expect(&gateway, "check its cable and its settings");
    scene.home.relay.set_up("access", true);
    advice.plays(&viewer);
}

fn device_switched_on(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.set_up("br-lan", false);
    let (gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&gateway, "check its cable and its settings");
    scene.home.router.set_up("br-lan", true);
    advice.plays(&viewer);
}

fn correct_device(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&gateway_settings().set("lan.device", "br-lna"));
    advice.expect(&gateway, "check its name, or wait for it to appear");
    gateway.reload(gateway_settings());
    advice.plays(&viewer);
}

fn device_appears(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.remove_link("wan");
    let (gateway, viewer) = scene.start(&gateway_settings().set("isp.device", "wan"));
    advice.expect(&gateway, "check its name, or wait for it to appear");
    scene.home.connect_wan(&format!("{ROUTER_V4}/24 {ROUTER_V6}/64"));
    advice.plays(&viewer);
}

fn device_has_no_address(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.sysctl("ipv6/conf/br-lan/disable_ipv6", 1);
    scene.home.router.remove_addresses("br-lan", "203.0.113.1/24");
    let gateway = scene.home.router.daemon(http::with_http(gateway_settings()));
    advice.expect(&gateway, "give it one");
    scene.home.router.add_addresses("br-lan", "203.0.113.1/24");
    advice.plays_over_http(&scene.tv, http::WEB_V4, scene.channel);
}

/// A file that names one device twice is refused, so the second of the two names its network.
fn device_served_twice(advice: &mut Advice, remaining: Settings) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&with_second_lan(gateway_settings()));
    let _netifd = netifd(&gateway);
    advice.expect(&gateway, "remove one of the two");
    gateway.reload(remaining);
    gateway.wait_for("/downstreams/0/state", "up");
    advice.plays(&viewer);
}

fn with_second_lan(settings: Settings) -> Settings {
    settings.section("downstream", "again").set("again.network", "lan")
}

fn first_removed(advice: &mut Advice) {
    let upstream = Settings::default().section("upstream", "isp").list("isp.relay", &[RELAY_V4]);
    device_served_twice(advice, with_second_lan(upstream));
}

fn second_removed(advice: &mut Advice) {
    device_served_twice(advice, gateway_settings());
}
