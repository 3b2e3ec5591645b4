//! Warnings of the daemon as a whole, and of a relay's address.

use nix::sys::signal::Signal;

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::amt::{Amt, numbered};
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::station::{Schedule, Station};
use crate::support::*;

advice! {
    mod warning: Warning {
        no_address { address_added, listen_corrected },
        receive_overflow,
        config { switched_off, mistyped_option, mistyped_section, relay_without_an_amt_upstream, upstream_on_the_lan },
        reload_failed,
    }
}

const NEW_ADDRESS: &str = "192.0.2.3";

fn no_address(advice: &mut Advice) -> Scene {
    let scene = Scene::new();
    scene.relay.reload(relay_settings().list("tunnels.listen", &[NEW_ADDRESS]));
    advice.expect(&scene.relay, "add it, or correct 'listen'");
    scene
}

fn address_added(advice: &mut Advice) {
    let scene = no_address(advice);
    scene.home.relay.add_addresses("access", &format!("{NEW_ADDRESS}/24"));
    let (_gateway, viewer) = scene.start(&with_relays(&[NEW_ADDRESS]));
    advice.plays(&viewer);
}

fn listen_corrected(advice: &mut Advice) {
    let scene = no_address(advice);
    scene.relay.reload(relay_settings());
    let (_gateway, viewer) = scene.start(&gateway_settings());
    advice.plays(&viewer);
}

/// A stopped daemon stands in for a busy machine.
fn receive_overflow(advice: &mut Advice) {
    let home = Home::new();
    let (tv, [channel, heavy]) = (home.host("tv"), ssm_channels());
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, Script::default());
    let mut gateway = home.router.daemon(gateway_settings().set("main.fast_path", "off"));
    let (viewer, heavy_viewer) = (tv.watch(channel), tv.watch(heavy));
    let _stream = relay.stream(channel, 100);
    relay.wait_for_report(heavy.group);
    gateway.signal(Signal::SIGSTOP);
    let packet = Amt::data(&numbered(heavy, 0, 1200));
    (0..20_000).for_each(|_| relay.send(&packet));
    gateway.signal(Signal::SIGCONT);
    advice.expect(&gateway, "play fewer channels, or see why the fast path is not in use");
    drop(heavy_viewer);
    gateway.wait_for_status("one channel", |status| channel_count(status) == 1);
    advice.plays(&viewer);
}

/// `faulty` plays nothing, and the remedy turns it into the usual settings.
fn mend_the_settings(advice: &mut Advice, faulty: Settings, remedy: &str) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&faulty);
    advice.expect(&gateway, remedy);
    gateway.reload(gateway_settings().set("main.enabled", 1));
    advice.plays(&viewer);
    gateway.wait_for("/warnings", json!([]));
}

fn switched_off(advice: &mut Advice) {
    let faulty = gateway_settings().set("main.enabled", 0);
    mend_the_settings(advice, faulty, "set 'enabled' to 1 in the main section");
}

fn mistyped_option(advice: &mut Advice) {
    let faulty = gateway_settings().list("isp.relay", &[]).list("isp.relai", &[RELAY_V4]);
    mend_the_settings(advice, faulty, "the nearest valid one is 'relay'");
}

fn mistyped_section(advice: &mut Advice) {
    let faulty = gateway_settings().set("lan.device", "missing0");
    let faulty = faulty.section("downstraem", "tv").set("tv.device", "br-lan");
    mend_the_settings(advice, faulty, "the nearest valid one is 'downstream'");
}

fn relay_without_an_amt_upstream(advice: &mut Advice) {
    let scene = Scene::new();
    let settings = with_channel(native_settings(), scene.channel, "relay", &[RELAY_V4]);
    let (router, viewer) = scene.start(&settings);
    advice.expect(&router, "add one");
    router.reload(settings.section("upstream", "isp"));
    advice.plays(&viewer);
}

fn upstream_on_the_lan(advice: &mut Advice) {
    let scene = Scene::new();
    let _provider = Station::start(&scene.home, scene.channel, Schedule::PROVIDER);
    let (router, viewer) = scene.start(&native_settings().set("iptv.device", "br-lan"));
    advice.expect(&router, "name the one that faces your provider");
    router.reload(native_settings());
    advice.plays(&viewer);
}

/// The warning passes on the file's first error, with its remedy.
fn reload_failed(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&gateway_settings().set("lan.device", "missing0"));
    gateway.write_config(gateway_settings().list("lan.device", &[]));
    gateway.command(&["reload"]).wait();
    advice.expect(&gateway, "set either network (on OpenWrt) or device");
    gateway.reload(gateway_settings());
    advice.plays(&viewer);
    gateway.wait_for("/warnings", json!([]));
}
