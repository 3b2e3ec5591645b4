//! A fallback never hurts. The simulation and the recovery benchmark have the times.

use std::time::Duration;

use nix::sys::signal::Signal;

use crate::choosing::{OTHER_RELAY, other_relay};
use crate::support::amt::*;
use crate::support::relay::Script;
use crate::support::station::{Schedule, Station};
use crate::support::*;

const OFF_AIR: Schedule = Schedule { on_air: false, ..Schedule::BOTH };

/// A provider above a relay, with a channel of each family that a TV watches.
struct Both {
    viewers: [Viewer; 2],
    stations: [Station; 2],
    gateway: Daemon,
    relay: Daemon,
    tv: Node,
    home: Home,
}

impl Both {
    fn start(schedule: Schedule) -> Both {
        let home = Home::new();
        let tv = home.host("tv");
        let (relay, gateway) = home.start(both_settings());
        let stations = ssm_channels().map(|channel| Station::start(&home, channel, schedule));
        let viewers = ssm_channels().map(|channel| tv.watch(channel));
        Both { viewers, stations, gateway, relay, tv, home }
    }

    fn switch_to(&self, schedule: Schedule) {
        for station in &self.stations {
            station.switch_to(schedule);
        }
    }

    /// Until both channels play from `upstream`, with these upstreams on trial.
    #[track_caller]
    fn wait_for_paths(&self, upstream: &str, trials: &[&str]) -> Value {
        self.gateway.wait_for_status(&format!("{upstream} and {trials:?}"), |status| {
            let is_so = |channel: &&Value| {
                let on_trial = channel["trials"].as_array().unwrap().iter();
                channel["upstream"] == upstream && on_trial.map(|t| &t["upstream"]).eq(trials)
            };
            status["channels"].as_array().unwrap().iter().filter(is_so).count() == 2
        })
    }

    /// With its stations off the air.
    #[track_caller]
    fn assert_has_all_that_the_provider_sent(&self) {
        for (viewer, station) in self.viewers.iter().zip(&self.stations) {
            wait_until("every packet", || viewer.tally().received == station.provided().packets);
            assert!(viewer.tally().is_flawless(), "{:?}", viewer.tally());
        }
    }

    fn lines(&self, text: &str) -> usize {
        self.gateway.log().matches(text).count()
    }
}

fn relay_at(home: &Home, address: &str) -> Daemon {
    home.relay.daemon(relay_settings().list("tunnels.listen", &[address]))
}

/// The first that status shows of a channel. Its later paths would come after a wait.
fn first_status(gateway: &Daemon, channel: Channel) -> Value {
    wait_for("the channel", || {
        let status = gateway.status();
        let mut channels = status["channels"].as_array()?.iter();
        channels.find(|found| found["group"] == channel.group.to_string()).cloned()
    })
}

fn relays_of(channel: &Value) -> Vec<&str> {
    let paths = [channel].into_iter().chain(channel["trials"].as_array().unwrap());
    paths.filter_map(|path| path["relay"].as_str()).collect()
}

#[test]
fn row_18_a_stream_that_pauses_is_back_with_its_first_packet() {
    let both = Both::start(Schedule::PROVIDER);
    assert_all_flawless(&both.viewers);
    both.switch_to(OFF_AIR);
    both.wait_for_paths("iptv", &["isp"]);
    pass_seconds(10);
    both.switch_to(Schedule::PROVIDER);

    assert_all_flawless(&both.viewers);
    both.wait_for_paths("iptv", &[]);
    both.relay.wait_for("/channels", json!([]));
    both.switch_to(OFF_AIR);
    both.assert_has_all_that_the_provider_sent();
    assert_eq!(both.lines("moved"), 0);
}

#[test]
fn row_19_a_provider_that_starts_slowly_is_heard_at_once() {
    let both =
        Both::start(Schedule { provider_start: Duration::from_millis(3500), ..Schedule::PROVIDER });
    assert_all_flawless(&both.viewers);
    assert_eq!(both.stations.each_ref().map(|station| station.provided().leaves), [0, 0]);
    both.switch_to(OFF_AIR);
    both.assert_has_all_that_the_provider_sent();
}

#[test]
fn row_20_the_first_of_two_relays_loses_nothing_of_a_slow_stream() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_first, _second) = (relay_at(&home, RELAY_V4), other_relay(&home, Script::default()));
    let gateway =
        home.router.daemon(gateway_settings().list("isp.relay", &[RELAY_V4, OTHER_RELAY]));
    let [channel, _] = ssm_channels();
    let viewer = tv.watch(channel);
    gateway.wait_for("/channels/0/trials/0/relay", OTHER_RELAY);

    let slow = Stream { interval: Duration::from_secs(12), ..Stream::default() };
    let _source = home.source.send_as(channel, slow);
    wait_until("three packets", || viewer.tally().received >= 3);
    assert_eq!((viewer.tally().highest_number, viewer.tally().received), (Some(2), 3));
    assert!(!gateway.log().contains("stalled"), "{}", gateway.log());
}

#[test]
fn row_21_a_slow_or_bursty_stream_plays_and_costs_nothing() {
    let both = Both::start(OFF_AIR);
    both.wait_for_paths("iptv", &["isp"]);
    for (station, (seconds, burst)) in both.stations.iter().zip([(5, 1), (2, 40)]) {
        let interval = Duration::from_secs(seconds);
        station.switch_to(Schedule { interval, burst, ..Schedule::PROVIDER });
    }
    wait_until("two packets", || both.viewers[0].tally().received >= 2);
    both.wait_for_paths("iptv", &[]);
    // The leaves are repeated.
    pass_seconds(2);

    let wan = both.home.router.capture("wan");
    for _ in 0..11 {
        let status = both.gateway.status();
        assert_eq!([0, 1].map(|index| &status["channels"][index]["state"]), ["playing"; 2]);
        pass_seconds(1);
    }
    assert_eq!(wan.count(is_any), 0);
    let names_a_channel = |frame: &Frame| {
        let groups = ssm_channels().map(|channel| channel.group);
        gmp::records(frame).iter().any(|record| groups.contains(&record.group))
    };
    assert!(wan.count(names_a_channel) <= 2, "only the keep-alive");
    assert_eq!(["wanted", "playing", "channel"].map(|text| both.lines(text)), [2, 2, 4]);
}

#[test]
fn row_22_a_relay_that_has_lost_its_feed_leads_to_a_new_discovery() {
    let home = Home::new();
    let tv = home.host("tv");
    let _good = relay_at(&home, RELAY_V4);
    let first = other_relay(&home, Script::default());
    let gateway = home.router.daemon(gateway_settings().list("isp.relay", &[OTHER_RELAY]));
    let [channel, _] = ssm_channels();
    let viewers = [tv.watch(channel)];
    let feed = first.stream(channel, 1316);
    assert_all_flawless(&viewers);

    drop(feed);
    first.switch_to(Script { advertises: Some(ip(RELAY_V4)), ..Script::default() });
    let _source = home.source.send(channel);
    let status = gateway.wait_for("/channels/0/relay", RELAY_V4);
    assert_eq!(status["channels"][0]["last_move"]["from"]["relay"], OTHER_RELAY);
    assert_all_recover(&viewers);
    gateway.wait_for("/channels/0/trials", json!([]));
}

#[test]
fn row_23_only_the_first_channel_waits_for_a_dead_relay() {
    let home = Home::new();
    let tv = home.host("tv");
    let mut first = relay_at(&home, RELAY_V4);
    let gateway = home.router.daemon(gateway_settings().list("isp.relay", &[RELAY_V4, RELAY_V6]));
    let channels = [1, 2, 3, 4].map(|n| Channel::new(SOURCE_V4, &format!("232.1.1.{n}")));
    let _sources = channels.map(|channel| home.source.send(channel));
    let mut viewer = tv.watch(channels[0]);
    viewer.assert_flawless();
    let _second = relay_at(&home, RELAY_V6);

    first.signal(Signal::SIGSTOP);
    for (index, &channel) in channels.iter().enumerate().skip(1) {
        drop(viewer);
        viewer = tv.watch(channel);
        let status = first_status(&gateway, channel);
        assert!(index == 1 || relays_of(&status).contains(&RELAY_V6), "{status:#}");
        viewer.assert_flawless();
    }
}

#[test]
fn row_24_reloads_and_links_leave_a_channel_on_its_fallback_alone() {
    let both = Both::start(Schedule::RELAYS);
    assert_all_flawless(&both.viewers);
    both.wait_for_paths("isp", &["iptv"]);
    let spare = other_relay(&both.home, Script::default());

    both.gateway.reload(both_settings().list("isp.relay", &[RELAY_V4, OTHER_RELAY]));
    assert_all_flawless(&both.viewers);
    both.home.router.add_bridge("guests", false);
    both.home.router.add_addresses("guests", "198.18.0.1/24");
    let _others = asm_channels().map(|channel| both.home.source.send(channel));
    assert_all_flawless(&asm_channels().map(|channel| both.tv.watch_any(channel)));
    pass_seconds(3);

    assert_all_flawless(&both.viewers);
    let updates = spare.received(UPDATE).into_iter().flat_map(|update| update.records());
    let groups = ssm_channels().map(|channel| channel.group);
    assert_eq!(updates.filter(|record| groups.contains(&record.group)).count(), 0);
}

#[test]
fn row_25_a_channel_returns_to_its_provider_without_a_flaw_whichever_path_is_ahead() {
    let both = Both::start(Schedule::BOTH);
    assert_all_flawless(&both.viewers);
    both.wait_for_paths("iptv", &[]);
    pass_seconds(1);
    let moves = both.lines("moved");
    let lag = Duration::from_millis(150);
    let switch_to = |schedule| {
        both.stations[0].switch_to(Schedule { lags: [lag, Duration::ZERO], ..schedule });
        both.stations[1].switch_to(Schedule { lags: [Duration::ZERO, lag], ..schedule });
    };

    switch_to(Schedule::RELAYS);
    let status = both.wait_for_paths("isp", &["iptv"]);
    assert_eq!(status["channels"][0]["last_move"]["cause"], "data_stopped");
    assert!(both.viewers.iter().all(|viewer| viewer.tally().duplicates == 0));
    assert_all_recover(&both.viewers);
    both.gateway.wait_for_status("the usual packet path", |status| {
        !status["channels"].to_string().contains("changing from one path")
    });

    switch_to(Schedule::BOTH);
    let status = both.wait_for_paths("iptv", &[]);
    assert_eq!(status["channels"][1]["last_move"]["cause"], "better_path");
    both.relay.wait_for("/channels", json!([]));
    both.gateway.wait_for_status("the usual packet path", |status| {
        !status["channels"].to_string().contains("changing from one path")
    });
    assert_all_flawless(&both.viewers);
    assert_eq!(both.lines("moved") - moves, 4, "{}", both.gateway.log());
    let table = both.gateway.command(&["status"]).expect_success();
    assert!(table.contains("Moved from upstream isp (relay 192.0.2.1) "), "{table}");
}

#[test]
fn row_26_a_channel_on_the_second_upstream_is_joined_there_at_once_the_next_time() {
    let Both { viewers, gateway, tv, stations: _stations, relay: _relay, home: _home } =
        Both::start(Schedule::RELAYS);
    assert_all_flawless(&viewers);
    drop(viewers);
    gateway.wait_for("/channels", json!([]));

    for channel in ssm_channels() {
        let viewer = tv.watch(channel);
        assert_eq!(relays_of(&first_status(&gateway, channel)), [RELAY_V4]);
        viewer.assert_flawless();
    }
}

#[test]
fn the_packet_that_proves_a_trial_is_forwarded_once() {
    let both = Both::start(OFF_AIR);
    both.wait_for_paths("iptv", &["isp"]);
    both.relay.wait_for_status("the joins", |status| channel_count(status) == 2);
    let late = Duration::from_millis(100);
    both.switch_to(Schedule { lags: [late, Duration::ZERO], ..Schedule::BOTH });

    both.wait_for_paths("iptv", &[]);
    assert_all_flawless(&both.viewers);
    for tally in both.viewers.iter().map(Viewer::tally) {
        assert_eq!(tally.highest_number, Some(tally.received as u32 - 1), "it has packet 0");
    }
}

#[test]
fn the_gap_before_a_fallback_counts_as_loss() {
    let both = Both::start(Schedule { payload: media::rtp, ..Schedule::BOTH });
    both.wait_for_paths("iptv", &[]);
    let received = |status: &Value| status["channels"][0]["loss"]["received"].as_u64();
    both.gateway.wait_for_status("a steady stream", |status| {
        received(status) > Some(400) && !status.to_string().contains("changing from one path")
    });
    both.switch_to(Schedule { payload: media::rtp, ..Schedule::RELAYS });
    let status = both.wait_for_paths("isp", &["iptv"]);
    assert!(status["channels"][0]["loss"]["lost"].as_u64() > Some(10), "{status:#}");
}

#[test]
fn a_reload_that_replaces_the_relay_costs_no_packet() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, gateway) = home.start(gateway_settings());
    let _sources = asm_channels().map(|channel| home.source.send(channel));
    let viewers = asm_channels().map(|channel| tv.watch_any(channel));
    assert_all_flawless(&viewers);

    gateway.reload(gateway_settings().list("isp.relay", &[RELAY_V6]));
    for index in 0..2 {
        let status = gateway.wait_for(&format!("/channels/{index}/relay"), RELAY_V6);
        assert_eq!(status["channels"][index]["last_move"]["cause"], "settings");
    }
    assert_all_flawless(&viewers);
}
