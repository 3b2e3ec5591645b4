//! `amtd get`, on a host with no daemon.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::support::amt::*;
use crate::support::gmp::{self, Record};
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

const AMTD: &str = env!("CARGO_BIN_EXE_amtd");

/// Waits for 20 payloads of `size` bytes, and checks that they are whole and in sequence.
#[track_caller]
fn assert_writes_the_stream(get: &Process, size: usize) {
    wait_until("20 payloads", || get.stdout().len() >= 20 * size);
    let output = get.stdout();
    let numbers: Vec<_> =
        output.chunks_exact(size).map(|p| Source::number_of(p).unwrap()).collect();
    assert!(numbers.windows(2).all(|pair| pair[1] == pair[0] + 1), "{numbers:?}");
}

fn wait_for_leave(relay: &ScriptedRelay, channel: Channel) {
    let block = [Record::new(gmp::BLOCK, channel.group, &[channel.source])];
    wait_until("a leave", || relay.received(UPDATE).iter().any(|update| update.records() == block));
}

/// Runs `amtd get` as the first stage of a shell pipeline. Its status goes to the log.
fn get_into(node: &Node, channel: Channel, reader: &str) -> Process {
    let script = format!(r#"{{ "$0" get "$1" --relay "$2"; echo "status $?" >&2; }} | {reader}"#);
    node.spawn(Command::new("sh").args(["-c", &script, AMTD, &channel.to_string(), RELAY_V4]))
}

#[test]
fn every_form_of_address_plays_through_either_family() {
    let home = Home::new();
    let _relay = home.relay.daemon(relay_settings());
    let _sources = [ssm_channels(), asm_channels()].map(|both| both.map(|c| home.source.send(c)));
    for (address, relay) in [
        ("amt://198.51.100.10@232.1.1.1:5004", RELAY_V4),
        ("rtp://[2001:db8:5::10]@[ff3e::8000:1]:5004", RELAY_V4),
        ("udp://@233.252.0.1:5004", RELAY_V6),
        ("amt://[ff0e::db8:0:1]", RELAY_V6),
    ] {
        assert_writes_the_stream(&home.router.amtd(&["get", address, "--relay", relay]), 1316);
    }
}

#[test]
fn an_address_can_name_its_relay_and_several_sources() {
    let home = Home::new();
    let _relay = home.relay.daemon(relay_settings());
    let _source = home.source.send(ssm_channels()[0]);
    for address in [
        format!("udp://232.1.1.1:5004?sources={OTHER_SOURCE_V4},{SOURCE_V4}&relay={RELAY_V4}"),
        format!("http://203.0.113.1:4022/udp/{SOURCE_V4}@232.1.1.1~5004/?relay={RELAY_V4}:2268"),
    ] {
        assert_writes_the_stream(&home.router.amtd(&["get", &address]), 1316);
    }
}

#[test]
fn fragments_are_put_together_and_other_ports_left_out() {
    let home = Home::new();
    let _relay = home.relay.daemon(relay_settings().set("tunnels.mtu", 1600));
    home.relay.set_mtu("access", 1600);
    home.router.set_mtu("wan", 1600);
    for channel in ssm_channels() {
        let _large = home.source.send_as(channel, Stream { size: 5000, ..Stream::default() });
        let _other = home.source.send(Channel { port: 5006, ..channel });
        let get = home.router.amtd(&["get", &channel.to_string(), "--relay", RELAY_V4]);
        assert_writes_the_stream(&get, 5000);
    }
}

#[test]
fn rtp_is_taken_off_a_transport_stream() {
    let home = Home::new();
    let _relay = home.relay.daemon(relay_settings());
    let [channel, _] = ssm_channels();
    let _source = media::broadcast(&home.source, channel, media::rtp, false);
    let get = home.router.amtd(&["get", &channel.to_string(), "--relay", RELAY_V4]);
    wait_until("20 payloads", || get.stdout().len() >= 20 * 1316);
    let output = get.stdout();
    let first = u32::from_be_bytes(output[4..8].try_into().unwrap()) / 7;
    let expected: Vec<u8> = (first..first + 20).flat_map(media::transport_stream).collect();
    assert!(output.starts_with(&expected));
}

#[test]
fn ctrl_c_leaves_the_channel() {
    let home = Home::new();
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, Script::default());
    let [channel, _] = ssm_channels();
    let mut get = home.router.amtd(&["get", &channel.to_string(), "--relay", RELAY_V4]);
    let _stream = relay.stream(channel, 1316);
    assert_writes_the_stream(&get, 1316);
    assert!(get.end(Signal::SIGINT).success());
    wait_for_leave(&relay, channel);
    assert_eq!(get.log(), "");
}

#[test]
fn under_nohup_it_outlasts_a_hang_up_and_says_when_the_stream_has_stopped() {
    let home = Home::new();
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, Script::default());
    let [channel, _] = ssm_channels();
    let arguments = [AMTD, "get", &channel.to_string(), "--relay", RELAY_V4, "--timeout", "4"];
    let mut get = home.router.spawn(Command::new("nohup").args(arguments));
    let stream = relay.stream(channel, 1316);
    assert_writes_the_stream(&get, 1316);
    get.signal(Signal::SIGHUP);
    drop(stream);
    assert_eq!(get.wait().code(), Some(1));
    assert!(get.log().contains("has stopped"), "{}", get.log());
}

#[test]
fn a_closed_pipe_leaves_the_channel_even_if_it_is_silent() {
    let home = Home::new();
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, Script::default());
    let [channel, _] = ssm_channels();
    let mut pipeline = get_into(&home.router, channel, "head -c 100");
    relay.wait_for_report(channel.group);
    relay.send(&Amt::data(&numbered(channel, 0, 1316)));
    pipeline.expect_success();
    assert!(pipeline.log().ends_with("status 0\n"));
    wait_for_leave(&relay, channel);
}

#[test]
fn a_reader_that_pauses_neither_stops_the_tunnels_upkeep_nor_loses_data() {
    let home = Home::new();
    let script = Script { query_interval: Some(1), ..Script::default() };
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, script);
    let [channel, _] = ssm_channels();
    let go = scratch_folder().join("go");
    let reader = format!("{{ until [ -e '{}' ]; do sleep 0.1; done; cat; }}", go.display());
    let pipeline = get_into(&home.router, channel, &reader);
    let _stream = relay.stream(channel, 1316);
    relay.wait_for(4, REQUEST);
    std::fs::write(go, "").unwrap();
    wait_until("more than a pipe holds", || pipeline.stdout().len() > 200_000);
    assert_writes_the_stream(&pipeline, 1316);
}

#[test]
fn only_sound_packets_of_the_channel_from_the_relay_are_written() {
    let home = Home::new();
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, Script::default());
    let [channel, _] = ssm_channels();
    let get = home.router.amtd(&["get", &channel.to_string(), "--relay", RELAY_V4]);
    relay.wait_for_report(channel.group);
    let mut damaged = numbered(channel, 1, 100);
    damaged[50] ^= 1;
    relay.send(&Amt::data(&damaged));
    relay.send(&Amt::data(&numbered(channel, 2, 100)[..60]));
    relay.send(&Amt::data(&numbered(Channel { source: ip(OTHER_SOURCE_V4), ..channel }, 3, 100)));
    let stranger = home.relay.udp("0.0.0.0:0");
    stranger.send_to(&Amt::data(&numbered(channel, 4, 100)).0, relay.gateway()).unwrap();
    relay.send(&Amt::data(&numbered(channel, 5, 100)));
    wait_until("a payload", || !get.stdout().is_empty());
    assert_eq!(get.stdout(), Source::payload(5, 100));
}

#[test]
fn it_gives_up_with_a_reason() {
    let home = Home::new();
    let [channel, _] = ssm_channels();
    let mut get =
        home.router.amtd(&["get", &channel.to_string(), "--relay", RELAY_V4, "--timeout", "2"]);
    assert_eq!(get.wait().code(), Some(1));
    assert!(get.log().contains("no relay is running there"), "{}", get.log());
}

#[test]
fn wrong_arguments_end_with_status_2() {
    let node = Node::new("host");
    for (arguments, message) in [
        (&["get"][..], "name a channel"),
        (&["get", "amt://232.1.1.1:1234"], "needs its source"),
        (&["get", "amt://233.252.0.1", "--json"], "--json"),
        (&["probe", "amt://233.252.0.1", "--timeout", "0"], "--timeout takes"),
        (&["probe", "amt://233.252.0.1", "--nameserver", "dns.example"], "--nameserver"),
        (&["probe", "amt://233.252.0.1", "--relay", "6rd"], "give its address"),
    ] {
        let mut command = node.amtd(arguments);
        assert_eq!(command.wait().code(), Some(2));
        assert!(command.log().contains(message), "{}", command.log());
    }
}
