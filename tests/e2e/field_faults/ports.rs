//! A stream comes with RTCP and repair packets on the ports beside its own.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::thread;

use crate::support::*;

/// Sends RTP to `port`, RTCP to the next one and repair packets to `port + 2` and `port + 4`.
/// Only one datagram in three is the stream's, so that a receiver is likely to meet another first.
fn send_all(home: &Home, channel: Channel, port: &Arc<AtomicU16>) -> Worker {
    let (socket, port) = (home.source.sender(channel, Stream::default()), port.clone());
    let mut rounds = 0..;
    Worker::repeat(move || {
        let (round, port) = (rounds.next().unwrap(), port.load(Ordering::Relaxed));
        let send = |offset: u16, payload: Vec<u8>| {
            let to = SocketAddr::new(channel.group, port + offset);
            socket.send_to(&payload, &to.into()).unwrap();
        };
        for _ in 0..6 {
            send(1, media::rtcp(round));
        }
        send(2, media::repair(round));
        send(4, media::repair(round));
        for number in 4 * round..4 * (round + 1) {
            send(0, media::rtp(number));
        }
        thread::sleep(4 * Stream::default().interval);
    })
}

fn without_port(channel: Channel) -> String {
    channel.to_string().strip_suffix(":5004").unwrap().into()
}

fn wait_for_port(daemon: &Daemon, port: u16) {
    let status = daemon.wait_for_status(&format!("RTP on port {port}"), |status| {
        let is_found = |channel: &&Value| {
            channel["port"] == port && channel["loss"]["received"].as_u64() > Some(20)
        };
        status["channels"].as_array().unwrap().iter().filter(is_found).count() == 2
    });
    for channel in status["channels"].as_array().unwrap() {
        assert_eq!(
            (&channel["loss"]["method"], &channel["loss"]["lost"]),
            (&json!("rtp"), &json!(0))
        );
    }
}

#[test]
fn row_46_status_names_the_port_of_the_stream_and_follows_it() {
    for fast_path in ["auto", "off"] {
        let home = Home::new();
        let tv = home.host("tv");
        let (relay, gateway) = home.start(gateway_settings().set("main.fast_path", fast_path));
        let _viewers = ssm_channels().map(|channel| tv.watch(channel));
        let _reports = ssm_channels().map(|channel| {
            media::broadcast(&home.source, Channel { port: 5005, ..channel }, media::rtcp, false)
        });
        let status = gateway.wait_for_status("RTCP", |status| {
            (0..2).all(|index| status["channels"][index]["packets"].as_u64() > Some(50))
        });
        assert!((0..2).all(|index| status["channels"][index]["port"].is_null()), "{status:#}");

        let port = Arc::new(AtomicU16::new(5004));
        let _sources = ssm_channels().map(|channel| send_all(&home, channel, &port));
        for now in [5004, 6000] {
            port.store(now, Ordering::Relaxed);
            wait_for_port(&gateway, now);
            wait_for_port(&relay, now);
        }
    }
}

#[test]
fn row_46_get_and_probe_find_the_port_of_the_stream() {
    let home = Home::new();
    let _relay = home.relay.daemon(relay_settings());
    for channel in ssm_channels() {
        let (port, address) = (Arc::new(AtomicU16::new(5004)), without_port(channel));
        let _source = send_all(&home, channel, &port);
        let report = home.router.amtd(&["probe", &address, "--relay", RELAY_V4]).expect_success();
        assert!(report.contains("to port 5004") && report.contains(", 0 lost."), "{report}");

        let get = home.router.amtd(&["get", &address, "--relay", RELAY_V4]);
        wait_until("20 payloads", || get.stdout().len() >= 20 * 1316);
        port.store(6000, Ordering::Relaxed);
        let before = get.stdout().len();
        wait_until("the stream on its new port", || get.stdout().len() >= before + 40 * 1316);
        for payload in get.stdout().chunks_exact(1316) {
            let number = u32::from_be_bytes(payload[4..8].try_into().unwrap()) / 7;
            assert!(payload == media::transport_stream(number));
        }
    }
}

#[test]
fn row_46_get_stays_with_one_of_two_programmes() {
    let home = Home::new();
    let _relay = home.relay.daemon(relay_settings());
    let [channel, _] = ssm_channels();
    let _first = media::broadcast(&home.source, channel, media::transport_stream, false);
    let get = home.router.amtd(&["get", &without_port(channel), "--relay", RELAY_V4]);
    wait_until("a payload", || !get.stdout().is_empty());
    let busier = Stream { interval: Stream::default().interval / 10, ..Stream::default() };
    let _second = home.source.send_as(Channel { port: 6000, ..channel }, busier);
    wait_until("200 payloads", || get.stdout().len() >= 200 * 1316);
    assert!(get.stdout().chunks(188).all(|packet| packet[0] == 0x47));
}

#[test]
fn row_46_a_sender_at_home_has_the_port_of_its_stream() {
    let home = Home::new();
    let (tv, camera) = (home.host("tv"), add_routed_lan(&home, "cameras"));
    let settings = with_lan(gateway_settings(), "cameras").set("cameras.senders", "lans");
    let (_relay, gateway) = home.start(settings);
    let [channel, _] = camera_channels();
    let _viewer = tv.watch_any(channel);
    let _reports = media::broadcast(&camera, Channel { port: 5005, ..channel }, media::rtcp, false);
    gateway.wait_for_channel(channel.group, "playing");
    let _stream = media::broadcast(&camera, channel, media::rtp, false);
    gateway.wait_for("/channels/0/port", 5004);
}
