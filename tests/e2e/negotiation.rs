//! The M and I flags of the 6rd multicast draft, in each `negotiate` mode.

use crate::support::amt::{self, Amt, DISCOVERY, FLAG_I, FLAG_M, UPDATE};
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

/// The flags of the first Discovery and the first Advertisement, once both families play.
fn flags_with_our_relay(relay: &str, mode: &str) -> [u8; 2] {
    let home = Home::new();
    let tv = home.host("tv");
    let wan = home.router.capture("wan");
    let settings = gateway_settings().list("isp.relay", &[relay]).set("isp.negotiate", mode);
    let (_relay, gateway) = home.start(settings);
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);

    let flags = [DISCOVERY, amt::ADVERTISEMENT]
        .map(|kind| Amt::of(&wan.wait_for("discovery", amt::is(kind))).unwrap().flags());
    let tunnel = &gateway.status()["upstreams"][0]["tunnels"][0];
    assert_eq!([&tunnel["m_flag"], &tunnel["i_flag"]], [flags[1] == FLAG_M, flags[1] == FLAG_I]);
    flags
}

#[test]
fn auto_and_require_set_the_flag_that_crosses_families_and_the_relay_echoes_it() {
    for mode in ["auto", "require"] {
        assert_eq!(flags_with_our_relay(RELAY_V4, mode), [FLAG_M; 2]);
        assert_eq!(flags_with_our_relay(RELAY_V6, mode), [FLAG_I; 2]);
    }
}

#[test]
fn off_is_plain_rfc_7450_and_still_carries_both_families() {
    assert_eq!(flags_with_our_relay(RELAY_V4, "off"), [0; 2]);
    assert_eq!(flags_with_our_relay(RELAY_V6, "off"), [0; 2]);
}

#[test]
fn auto_plays_the_other_family_from_relays_that_do_not_know_the_flags() {
    let like_linux = Script { ignores_flagged_discovery: true, ..Script::default() };
    let like_amtrelayd = Script { clears_flags: true, ..Script::default() };
    for (script, expected) in [(like_linux, &[FLAG_M, 0][..]), (like_amtrelayd, &[FLAG_M])] {
        let home = Home::new();
        let tv = home.host("tv");
        let relay = ScriptedRelay::start(&home.relay, RELAY_V4, script);
        let _gateway = home.router.daemon(gateway_settings());
        let [_, channel] = ssm_channels();

        let viewer = tv.watch(channel);
        let _stream = relay.stream(channel, 100);
        viewer.assert_flawless();
        let flags: Vec<_> = relay.received(DISCOVERY).iter().map(Amt::flags).collect();
        assert!(flags.starts_with(expected), "{flags:?}");
    }
}

#[test]
fn require_carries_the_other_family_only_if_the_flag_is_echoed() {
    let home = Home::new();
    let tv = home.host("tv");
    let script = Script { clears_flags: true, ..Script::default() };
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, script);
    let gateway = home.router.daemon(gateway_settings().set("isp.negotiate", "require"));
    let [v4, v6] = ssm_channels();

    let viewers = [tv.watch(v4), tv.watch(v6)];
    let _stream = relay.stream(v4, 100);
    viewers[0].assert_flawless();
    gateway.wait_for_status("the IPv6 channel to name the setting", |status| {
        status["channels"][1]["reason"].as_str().is_some_and(|text| text.contains("negotiate"))
    });
    assert!(relay.received(UPDATE).iter().flat_map(Amt::records).all(|r| r.group == v4.group));
}

#[test]
fn require_never_drops_the_flag() {
    let home = Home::new();
    let tv = home.host("tv");
    let script = Script { ignores_flagged_discovery: true, ..Script::default() };
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, script);
    let _gateway = home.router.daemon(gateway_settings().set("isp.negotiate", "require"));
    let _viewer = tv.watch(ssm_channels()[1]);

    relay.wait_for(3, DISCOVERY);
    assert!(relay.received(DISCOVERY).iter().all(|discovery| discovery.flags() == FLAG_M));
}
