//! Addresses and imported settings. What needs no network is in `tests/import.rs`.

use crate::openwrt::ubusd::Ubusd;
use crate::support::station::{Schedule, Station};
use crate::support::*;

fn import(home: &Home, sample: &str) -> String {
    let path = format!("{}/tests/data/imports/{sample}", env!("CARGO_MANIFEST_DIR"));
    home.router.amtd(&["import", &path]).expect_success()
}

fn network(name: &str, device: &str) -> Value {
    json!({ "interface": name, "up": true, "proto": "static", "l3_device": device })
}

#[track_caller]
fn assert_provider_plays(home: &Home, tv: &Node, group: &str) {
    let channel = Channel::new(if group.contains(':') { SOURCE_V6 } else { SOURCE_V4 }, group);
    let _station = Station::start(home, channel, Schedule::PROVIDER);
    tv.watch_any(channel).assert_plays();
}

#[test]
fn row_44_the_reason_for_a_missing_source_names_both_spellings() {
    let [asm, _] = asm_channels();
    for (channel, any_source) in [(ssm_channels()[0], 1), (asm, 0)] {
        let home = Home::new();
        let tv = home.host("tv");
        let gateway = home.router.daemon(gateway_settings().set("isp.any_source", any_source));
        let _viewer = tv.watch_any(channel);
        let refused = gateway.wait_for_channel(channel.group, "refused");
        assert_reason(&refused, "SOURCE@GROUP:PORT for VLC");
        assert_reason(&refused, "?sources=SOURCE for ffmpeg and mpv");
    }
}

#[test]
fn row_50_imported_uci_settings_play() {
    // igmpproxy passes ranges that omcproxy, like us, keeps at home.
    let igmpproxy = ["233.252.0.1", "239.255.1.1", "232.1.1.1"];
    for (sample, groups) in [("igmpproxy.uci", &igmpproxy[..]), ("omcproxy.uci", &igmpproxy[..1])] {
        let home = Home::new();
        let (tv, guest) = (home.host("tv"), add_lan(&home, "br-guest"));
        let proxy = home.router.daemon(import(&home, sample));
        let networks = [("iptv", "wan"), ("wan", "wan"), ("lan", "br-lan"), ("guest", "br-guest")];
        let networks = networks.map(|(name, device)| network(name, device));
        let _ubusd = Ubusd::start(&proxy.ubus_socket(), &networks);
        proxy.wait_for("/downstreams/0/state", "up");
        for group in groups {
            assert_provider_plays(&home, &tv, group);
        }
        if sample == "omcproxy.uci" {
            assert_provider_plays(&home, &guest, "ff0e::db8:0:1");
        }
    }
}

#[test]
fn row_50_an_imported_igmpproxy_conf_plays_and_so_does_a_channel_without_its_source() {
    let home = Home::new();
    let tv = home.host("tv");
    // The lab has other names for these devices.
    let settings = import(&home, "igmpproxy.conf")
        .replace("device 'eth0.4'", "device 'wan'")
        .replace("device 'br0'", "device 'br-lan'");
    let proxy = home.router.daemon(settings);
    assert_provider_plays(&home, &tv, "239.255.1.1");
    proxy.reload(native_settings().to_string() + &import(&home, "playlist-no-source.m3u"));
    assert_provider_plays(&home, &tv, "232.1.1.2");
}
