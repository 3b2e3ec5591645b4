//! Choosing among relays and upstreams, and moving on from those that send nothing.

use crate::support::amt::*;
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

const OTHER_RELAY: &str = "192.0.2.3";

fn other_relay(home: &Home, script: Script) -> ScriptedRelay {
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
    let settings = native_settings().section("upstream", "isp").list("isp.relay", &[RELAY_V4]);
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
