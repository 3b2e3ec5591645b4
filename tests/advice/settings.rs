//! The settings refuse the join.

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::*;

advice! {
    mod reason: Reason {
        no_upstream,
        no_6rd,
        group_not_listed,
        source_not_listed,
        any_source_off { source_in_the_player, source_in_a_channel_section },
    }
}

fn no_upstream(advice: &mut Advice) {
    let scene = Scene::new();
    let settings = Settings::default().section("downstream", "lan").set("lan.device", "br-lan");
    let (gateway, viewer) = scene.start(&settings);
    advice.expect(&gateway, "add an upstream section");
    gateway.reload(settings.section("upstream", "isp").list("isp.relay", &[RELAY_V4]));
    advice.plays(&viewer);
}

fn no_6rd(advice: &mut Advice) {
    let (scene, settings) = (Scene::new(), with_relays(&["6rd"]));
    let (gateway, viewer) = scene.start(&settings);
    gateway.wait_for_channel(scene.channel.group, "refused");
    advice.expect(&gateway, "add an upstream with another relay");
    gateway.reload(settings.section("upstream", "other").list("other.relay", &[RELAY_V4]));
    advice.plays(&viewer);
}

fn group_not_listed(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&gateway_settings().list("isp.group", &["232.9.0.0/16"]));
    advice.expect(&gateway, "add it with 'list group'");
    gateway.reload(gateway_settings().list("isp.group", &["232.9.0.0/16", "232.1.1.1"]));
    advice.plays(&viewer);
}

fn source_not_listed(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&gateway_settings().list("isp.source", &[OTHER_SOURCE_V4]));
    advice.expect(&gateway, "add it with 'list source'");
    gateway.reload(gateway_settings().list("isp.source", &[OTHER_SOURCE_V4, SOURCE_V4]));
    advice.plays(&viewer);
}

fn any_source_off(advice: &mut Advice) -> (Scene, Settings, Daemon, Viewer) {
    let scene = Scene::with(asm_channels()[0]);
    let settings = gateway_settings().set("isp.any_source", 0);
    let (gateway, viewer) =
        (scene.home.router.daemon(&settings), scene.tv.watch_any(scene.channel));
    advice.expect(&gateway, "give the source in the player's address (SOURCE@GROUP:PORT for VLC, GROUP:PORT?sources=SOURCE for ffmpeg and mpv) or in a channel section");
    (scene, settings, gateway, viewer)
}

fn source_in_the_player(advice: &mut Advice) {
    let (scene, _, gateway, viewer) = any_source_off(advice);
    close(viewer, &gateway);
    advice.plays(&scene.tv.watch(scene.channel));
}

fn source_in_a_channel_section(advice: &mut Advice) {
    let (scene, settings, gateway, viewer) = any_source_off(advice);
    gateway.reload(with_channel(settings, scene.channel, "source", &[SOURCE_V4]));
    advice.plays(&viewer);
}
