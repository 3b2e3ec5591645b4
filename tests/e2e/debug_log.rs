//! The debug log tells the whole story, and nobody can flood it.

use std::process::Command;
use std::time::Instant;

use nix::sys::signal::Signal;

use crate::gateway::Scripted;
use crate::support::amt::{self, Amt, numbered};
use crate::support::gmp::{self, Record};
use crate::support::relay::Script;
use crate::support::*;

fn debugging(settings: Settings) -> Settings {
    settings.set("main.log_level", "debug")
}

/// Each entry's words are on one line, after the line of the entry before.
#[track_caller]
fn assert_tells(daemon: &Process, story: &[&[&str]]) {
    let missing = || {
        let log = daemon.log();
        let mut lines = log.lines();
        story.iter().find(|words| !lines.any(|line| words.iter().all(|word| line.contains(word))))
    };
    holds_within(PATIENCE, || missing().is_none());
    assert_eq!(missing(), None, "{}", daemon.log());
}

#[test]
fn it_tells_each_step_from_a_join_to_a_leave() {
    let home = Home::new();
    let tv = home.host("tv");
    let relay = home.relay.daemon(debugging(relay_settings().set("main.fast_path", "auto")));
    let gateway = home.router.daemon(debugging(gateway_settings()));
    for (channel, protocol) in ssm_channels().into_iter().zip(["IGMPv3", "MLDv2"]) {
        let _source = home.source.send(channel);
        tv.watch(channel).assert_flawless();
        relay.wait_for("/channels", json!([]));

        let group = &channel.group.to_string();
        assert_tells(
            &gateway,
            &[
                &["downstream lan: sent", protocol, "Query"],
                &["downstream lan: received", protocol, "Report", group],
                &[group, "takes the path through upstream isp, relay 192.0.2.1:2268"],
                &["upstream isp: sent to 192.0.2.1:2268", "Membership Update", "ALLOW", group],
                &["downstream lan: received", protocol, "BLOCK", group],
                &["upstream isp: sent to 192.0.2.1:2268", "Membership Update", "BLOCK", group],
            ],
        );
        assert_tells(
            &relay,
            &[
                &["downstream tunnels: received from 192.0.2.2", "Membership Update", group],
                &[group, "forwarded in user space"],
                &["upstream core: sent", protocol, "ALLOW", group],
            ],
        );
    }
    assert_tells(
        &gateway,
        &[
            &["settings: upstream", "\"relay\":[\"192.0.2.1\"]"],
            &["device wan: up, MTU 1500, 192.0.2.2/24"],
            &["upstream isp: sent to 192.0.2.1:2268", "Relay Discovery"],
            &["upstream isp: received from 192.0.2.1:2268", "Relay Advertisement"],
            &["upstream isp: sent to 192.0.2.1:2268", "Request"],
            &["upstream isp: received from 192.0.2.1:2268", "Membership Query"],
        ],
    );
}

#[test]
fn it_tells_why_a_channel_moves() {
    let home = Home::new();
    let tv = home.host("tv");
    let settings = both_settings();
    let (_relay, gateway) = home.start(debugging(settings));
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let viewer = tv.watch(channel);
    viewer.assert_plays();
    assert_tells(
        &gateway,
        &[
            &["takes the path through upstream iptv"],
            &["tries the path through upstream isp"],
            &["upstream isp, relay 192.0.2.1:2268 has taken over"],
        ],
    );
}

#[test]
fn it_tells_of_dns_messages_and_of_why_there_is_no_path() {
    let home = Home::new();
    let tv = home.host("tv");
    let server = home.relay.udp("192.0.2.1:53");
    let settings = Settings::default()
        .section("amt", "main")
        .list("main.nameserver", &[RELAY_V4])
        .section("upstream", "isp")
        .list("isp.relay", &["relay.example.net"])
        .section("downstream", "lan")
        .set("lan.device", "br-lan");
    let gateway = home.router.daemon(debugging(settings));
    let _viewer = tv.watch(ssm_channels()[0]);
    // One query for each family. The answer is the query with the bits for "no such name".
    for _ in 0..2 {
        let mut message = [0; 512];
        let (len, client) = wait_for("a query", || server.recv_from(&mut message).ok());
        (message[2], message[3]) = (0x81, 0x83);
        server.send_to(&message[..len], client).unwrap();
    }
    assert_tells(
        &gateway,
        &[
            &["dns: query to 192.0.2.1:53", "relay.example.net"],
            &["dns: response from 192.0.2.1:53"],
            &["upstream isp has no path for it", "relay.example.net"],
        ],
    );
}

#[test]
fn turned_on_later_it_tells_why_a_channel_waits_and_when_that_ends() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let source = home.source.send_as(channel, Stream { hop_limit: 2, ..Stream::default() });
    let viewer = tv.watch(channel);
    gateway.wait_for("/channels/0/reason_code", "ttl_too_low");
    gateway.reload(debugging(gateway_settings()));
    assert_tells(&gateway, &[&["232.1.1.1): is waiting", "TTL (hop limit) of 1"]]);

    drop(source);
    let _source = home.source.send(channel);
    viewer.assert_plays();
    gateway.wait_for_log("232.1.1.1): is playing\n");
}

#[test]
fn verbose_turns_it_on_and_outlasts_a_reload() {
    let home = Home::new();
    let _tv = home.host("tv");
    let mut quiet = home.router.daemon(gateway_settings());
    quiet.stop();
    assert!(quiet.log().contains("downstream lan: up") && !quiet.log().contains("debug:"));

    let socket = quiet.socket();
    let file = socket.replace("control.sock", "amt");
    let verbose = home.router.amtd(&["run", "-v", "-c", &file, "--socket", &socket]);
    verbose.wait_for_log("debug: downstream lan: sent");
    let _guest = add_lan(&home, "guest");
    quiet.reload(with_lan(gateway_settings(), "guest").set("main.log_level", "error"));
    verbose.wait_for_log("debug: downstream guest: sent");
}

#[test]
fn trace_shows_the_bytes_but_not_the_response_mac() {
    let home = Home::new();
    let (tv, wan) = (home.host("tv"), home.router.capture("wan"));
    let (_relay, gateway) = home.start(gateway_settings().set("main.log_level", "trace"));
    let _viewer = tv.watch(ssm_channels()[0]);
    let Amt(mut update) = Amt::of(&wan.wait_for("an Update", amt::is(amt::UPDATE))).unwrap();
    let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    let mac = hex(&update[2..8]);
    update[2..8].fill(0);
    gateway.wait_for_log(&hex(&update));
    assert!(!gateway.log().contains(&mac), "{mac} is in the log");
}

#[test]
fn a_log_that_nobody_reads_stops_neither_a_stream_nor_the_exit() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, mut first) = home.start(gateway_settings().set("main.fast_path", "off"));
    first.stop();
    let (socket, file) = (first.socket(), first.socket().replace("control.sock", "amt"));
    // A pipe that is full from the start, and that the daemon itself keeps open.
    let script = r#"mkfifo "$1.log" && exec 2<>"$1.log" || exit
    dd if=/dev/zero of="$1.log" bs=512 count=4096 oflag=nonblock 2>/dev/null
    exec "$0" run -v -c "$1" --socket "$2""#;
    let mut command = Command::new("sh");
    let mut gateway =
        home.router.spawn(command.args(["-c", script, env!("CARGO_BIN_EXE_amtd"), &file, &socket]));
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    tv.watch(channel).assert_flawless();
    assert!(gateway.end(Signal::SIGTERM).success());
}

#[test]
fn streams_and_floods_of_bad_packets_make_few_lines() {
    let scene = Scripted::start(Script::default(), debugging(gateway_settings()));
    let _stream = scene.relay.stream(scene.channel, 100);
    scene.viewer.assert_flawless();
    let inject = scene.home.host("broken").injector("eth0");
    let stranger = scene.home.relay.udp("192.0.2.1:9");
    let unwanted = Channel::new(SOURCE_V4, "232.9.9.9");
    let unwanted = Amt::data(&numbered(unwanted, 0, 100));
    let (before, started) = (scene.gateway.log().lines().count(), Instant::now());

    for _ in 0..50 {
        for _ in 0..20 {
            scene.relay.send(&Amt(vec![4, 0, 0]));
            scene.relay.send(&unwanted);
            stranger.send_to(&[6, 0, 0x45], scene.relay.gateway()).unwrap();
            inject(&gmp::packet(
                ip("203.0.113.99"),
                ip("224.0.0.22"),
                vec![0x22, 0, 0, 0, 0, 0, 0, 9],
            ));
        }
        assert!(scene.viewer.receives(1, PATIENCE));
    }
    scene.gateway.wait_for_drops("malformed", 1000);
    assert_tells(&scene.gateway, &[&["refused it", "(malformed)"]]);
    assert_tells(
        &scene.gateway,
        &[
            &["packets dropped since the last count", "not_joined"],
            &["the last refused Multicast Data came from 192.0.2.1"],
        ],
    );
    let log = scene.gateway.log();
    let allowed = 100 + 12 * started.elapsed().as_secs() as usize;
    assert!(log.lines().count() - before < allowed, "{log}");
}

#[test]
fn a_flood_of_valid_reports_is_cut_and_counted() {
    let home = Home::new();
    let gateway = home.router.daemon(debugging(gateway_settings()));
    let inject = home.host("busy").injector("eth0");
    let started = Instant::now();
    let record = [Record::new(gmp::TO_EXCLUDE, ip("239.255.255.250"), &[])];
    for host in (0..3000).map(|n| format!("203.0.113.{}", 30 + n % 200)) {
        inject(&gmp::report(ip(&host), &record));
        if host.ends_with("00") {
            gateway.status();
        }
    }
    wait_until("the count of lines left out", || {
        inject(&gmp::report(ip("203.0.113.29"), &record));
        gateway.log().contains("debug lines were left out")
    });
    let lines = gateway.log().lines().count();
    assert!(lines < 400 + 50 * started.elapsed().as_secs() as usize, "{lines} lines");
}
