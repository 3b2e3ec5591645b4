//! Choosing among relays and upstreams, and moving on from those that send nothing.

use crate::support::amt::*;
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

pub const OTHER_RELAY: &str = "192.0.2.3";

pub fn other_relay(home: &Home, script: Script) -> ScriptedRelay {
    home.relay.add_addresses("access", &format!("{OTHER_RELAY}/24"));
    ScriptedRelay::start(&home.relay, OTHER_RELAY, script)
}

fn other_relay_first() -> Settings {
    gateway_settings().list("isp.relay", &[OTHER_RELAY, RELAY_V4])
}

#[test]
fn the_next_candidate_starts_before_a_silent_one_is_first_retried() {
    let home = Home::new();
    let tv = home.host("tv");
    let silent = other_relay(&home, Script { silent: true, ..Script::default() });
    let wan = home.router.capture("wan");
    let _daemons = home.start(other_relay_first().set("isp.negotiate", "off"));
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let viewer = tv.watch(channel);
    viewer.assert_flawless();
    let asked: Vec<_> = wan.frames(is(DISCOVERY)).iter().map(|f| f.header.destination).collect();
    assert_eq!(asked[..2], [ip(OTHER_RELAY), ip(RELAY_V4)]);

    let before = silent.received(DISCOVERY).len();
    pass_seconds(3);
    assert_eq!(silent.received(DISCOVERY).len(), before, "the loser is left alone");
}

#[test]
fn a_relay_with_no_data_for_one_channel_loses_only_that_one() {
    let home = Home::new();
    let tv = home.host("tv");
    let partial = other_relay(&home, Script::default());
    let gateway = home.router.daemon(other_relay_first());
    let carried = Channel::new(OTHER_SOURCE_V4, "232.1.1.2");
    let [missing, _] = ssm_channels();
    let playing = tv.watch(carried);
    let _sources = (partial.stream(carried, 1316), home.source.send(missing));
    playing.assert_plays();

    let _relay = home.relay.daemon(relay_settings());
    let moved = tv.watch(missing);
    partial.wait_for_report(missing.group);
    assert_all_flawless([&moved, &playing]);
    assert_eq!(gateway.wait_for_channel(missing.group, "playing")["relay"], RELAY_V4);
    assert_eq!(gateway.wait_for_channel(carried.group, "playing")["relay"], OTHER_RELAY);
    wait_until("a leave at the first relay", || {
        let mut records = partial.received(UPDATE).into_iter().flat_map(|update| update.records());
        records
            .any(|record| record == gmp::Record::new(gmp::BLOCK, missing.group, &[missing.source]))
    });
}

#[test]
fn native_where_the_provider_has_it_and_amt_otherwise_with_nothing_twice() {
    let home = Home::new();
    let tv = home.host("tv");
    let settings = both_settings();
    let (_relay, gateway) = home.start(settings);
    let native = on_access_link(Channel::new(SOURCE_V4, "232.1.1.2"));
    let _native_source = home.relay.send_as(native, access_stream());
    let sources = ssm_channels().map(|channel| home.source.send(channel));
    let [v4, v6] = ssm_channels();
    let viewers = [native, v4, v6].map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    for (channel, upstream) in [(native, "iptv"), (v4, "isp"), (v6, "isp")] {
        assert_eq!(gateway.wait_for_channel(channel.group, "playing")["upstream"], upstream);
    }

    // The provider now floods the tunnelled channel too, with packets that the viewer has had.
    let inject = home.relay.injector("access");
    for number in 0..50 {
        inject(&numbered(v4, sources[0].sent() - 1 - number % 10, 1316));
    }
    gateway.wait_for_drops("wrong_upstream", 50);
    assert_all_flawless(&viewers);
}

#[test]
fn a_channels_own_relay_comes_first_also_on_another_port_and_for_the_probe() {
    let home = Home::new();
    let tv = home.host("tv");
    let usual = other_relay(&home, Script::default());
    let _own = home.relay.daemon(relay_settings().set("tunnels.port", 2269));
    let mut settings = both_settings().list("isp.relay", &[OTHER_RELAY]);
    let relays = [format!("{RELAY_V4}:2269"), format!("[{RELAY_V6}]:2269")];
    for (name, (channel, relay)) in ["a", "b"].into_iter().zip(ssm_channels().iter().zip(&relays)) {
        settings = settings.section("channel", name).set(&format!("{name}.group"), channel.group);
        settings = settings.list(&format!("{name}.relay"), &[relay]);
    }
    let gateway = home.router.daemon(settings.clone());
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    for (channel, relay) in ssm_channels().into_iter().zip([RELAY_V4, RELAY_V6]) {
        let status = gateway.wait_for_channel(channel.group, "playing");
        assert_eq!((&status["relay"], &status["relay_port"]), (&json!(relay), &json!(2269)));
    }

    let url = ssm_channels()[0].to_string();
    let report = crate::probe::ask_daemon(&gateway, ssm_channels()[0], None)().unwrap();
    assert_eq!((&report["ok"], &report["relay"]), (&json!(true), &json!(RELAY_V4)));
    home.router.amtd(&["probe", &url, "--relay", &relays[1]]).expect_success();

    let _other = tv.watch(asm_channels()[0]);
    usual.wait_for_report(asm_channels()[0].group);
    assert_all_flawless(&viewers);
}

#[test]
fn a_relay_that_ignores_requests_plays_in_the_daemon_in_get_and_in_the_probe() {
    let home = Home::new();
    let tv = home.host("tv");
    let script = Script { ignores_requests: true, ..Script::default() };
    let relay = other_relay(&home, script.clone());
    for channel in ssm_channels() {
        let url = channel.to_string();
        let mut probe = home.router.amtd(&["probe", &url, "--relay", OTHER_RELAY]);
        let stream = relay.stream(channel, 188);
        assert!(probe.expect_success().contains("takes a join without one"));
        drop(stream);

        relay.switch_to(script.clone());
        let mut get = home.router.amtd(&["get", &url, "--relay", OTHER_RELAY]);
        let _stream = relay.stream(channel, 188);
        wait_until("output", || get.stdout().len() >= 20 * 188);
        get.end(nix::sys::signal::Signal::SIGTERM);
        pass_seconds(1);
        relay.switch_to(script.clone());
    }

    let gateway = home.router.daemon(gateway_settings().list("isp.relay", &[OTHER_RELAY]));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    let _streams = ssm_channels().map(|channel| relay.stream(channel, 1316));
    assert_all_flawless(&viewers);
    gateway.wait_for("/upstreams/0/state", "established");
    assert!(!gateway.log().contains("warning"), "{}", gateway.log());

    // Its Queries come on a timer, with the nonce of the latest Request.
    let query = |nonce| Amt::query(0, [9; 6], nonce, &gmp::query(ip("0.0.0.0"), 60), None);
    let nonce = relay.received(REQUEST).last().unwrap().nonce();
    relay.send(&query(nonce.map(|byte| !byte)));
    gateway.wait_for_drops("wrong_nonce", 1);
    assert!(relay.received(UPDATE).iter().all(|update| update.mac() == [0; 6]));
    relay.send(&query(nonce));
    wait_until("its MAC", || relay.received(UPDATE).iter().any(|update| update.mac() == [9; 6]));
    assert_all_flawless(&viewers);
}

#[test]
fn status_says_why_a_channels_own_relay_is_passed_over() {
    let home = Home::new();
    let tv = home.host("tv");
    let [channel, _] = ssm_channels();
    let settings = gateway_settings().section("channel", "news").set("news.group", channel.group);
    let (_relay, gateway) = home.start(settings.list("news.relay", &["192.0.2.1:2270"]));
    let _source = home.source.send(channel);
    let viewer = tv.watch(channel);
    viewer.assert_flawless();
    let status =
        gateway.wait_for_status("a reason", |s| s["channels"][0]["passed_over"].is_string());
    assert!(status["channels"][0]["passed_over"].as_str().unwrap().contains("port 2270"));
}
