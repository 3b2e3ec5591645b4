//! What a client gets.

use std::net::Shutdown;
use std::time::Duration;

use super::*;
use crate::support::media::{broadcast, rtp, transport_stream};

#[test]
fn a_request_is_a_viewer_until_it_closes_in_either_family_over_either() {
    let scene = Scene::new();
    for channel in ssm_channels() {
        let _source = scene.home.source.send(channel);
        for (server, address) in [(WEB_V4, "203.0.113.20"), (WEB_V6, "2001:db8:1::20")] {
            let player = get(&scene.phone, server, &path_of(channel)).play();
            player.assert_flawless();
            let status = scene.gateway.wait_for_channel(channel.group, "playing");
            assert_eq!(status["viewers"], json!([{ "downstream": "web", "address": address }]));
            drop(player);
            scene.relay.wait_for("/channels", json!([]));
        }
    }
    scene.wait_for_clients(0);
}

#[test]
fn a_native_upstream_serves_udpxys_addresses() {
    let home = Home::new();
    let phone = home.host("phone");
    let _gateway = home.router.daemon(with_http(native_settings()));
    let _sources = asm_channels().map(|c| home.relay.send_as(on_access_link(c), access_stream()));
    for path in [
        "/udp/233.252.0.1:5004",
        "/rtp/233.252.0.1:5004/",
        "/udp/233.252.0.1%5004",
        "/udp/233.252.0.1~5004",
        "/udp/233.252.0.1-5004",
        "/udp/@233.252.0.1:5004?fcc=192.0.2.9:8027",
        "/udp/233.252.0.1",
        "/udp/[ff0e::db8:0:1]:5004",
        "http://203.0.113.1:4022/udp/233.252.0.1:5004",
    ] {
        get(&phone, WEB_V4, path).play().assert_flawless();
    }
}

#[test]
fn clients_come_and_go_and_cost_no_viewer_a_packet() {
    let scene = Scene::new();
    let tv = scene.home.host("tv");
    let stream = Stream { interval: Duration::from_millis(1), ..Stream::default() };
    for channel in ssm_channels() {
        let _source = scene.home.source.send_as(channel, stream);
        let viewer = tv.watch(channel);
        viewer.assert_plays();
        // Each first client takes the channel off the fast path, and each last gives it back.
        for _ in 0..5 {
            play(&scene.phone, channel).assert_flawless();
            scene.wait_for_clients(0);
        }
        let steady = play(&scene.phone, channel);
        for _ in 0..5 {
            play(&scene.phone, channel).assert_flawless();
        }
        viewer.assert_flawless();
        assert_eq!(scene.relay.status()["downstreams"][0]["relay"]["tunnel_count"], 1);
        drop(viewer);
        scene.gateway.wait_for("/channels/0/viewer_count", 1);
        steady.assert_flawless();
    }
}

#[test]
fn rtp_headers_come_off_mpeg_ts_and_nothing_else() {
    let scene = Scene::new();
    let [channel, _] = ssm_channels();
    let audio: fn(u32) -> Vec<u8> = |number| [&rtp(number)[..12], &[7; 1304]].concat();
    for (payload, is_ts) in [(rtp as fn(_) -> _, true), (transport_stream, true), (audio, false)] {
        let _source = broadcast(&scene.home.source, channel, payload, false);
        let mut answer = scene.get(&path_of(channel));
        assert_eq!(answer.head.contains("Content-Type: video/mp2t"), is_ts, "{}", answer.head);
        let bytes = answer.bytes(20 * 1316);
        let (first, expected): (u32, fn(u32) -> Vec<u8>) = match is_ts {
            true => (u32::from_be_bytes(bytes[4..8].try_into().unwrap()) / 7, transport_stream),
            false => (u16::from_be_bytes([bytes[2], bytes[3]]).into(), audio),
        };
        assert!(bytes == (first..first + 20).flat_map(expected).collect::<Vec<_>>());
        drop(answer);
        scene.relay.wait_for("/channels", json!([]));
    }
}

#[test]
fn each_client_gets_only_its_own_source_and_port() {
    let scene = Scene::new();
    let [first, _] = ssm_channels();
    let channels =
        [first, Channel { port: 5006, ..first }, Channel::new(OTHER_SOURCE_V4, "232.1.1.1")];
    let _sources = channels.map(|channel| scene.home.source.send(channel));
    for player in channels.map(|channel| play(&scene.phone, channel)) {
        player.assert_flawless();
    }
}

#[test]
fn fragments_are_put_together() {
    let scene = Scene::new();
    let [channel, _] = ssm_channels();
    let stream = Stream { size: 4000, dont_fragment: false, ..Stream::default() };
    let _source = scene.home.source.send_as(channel, stream);
    scene.get(&path_of(channel)).play_sized(4000).assert_flawless();
}

#[test]
fn head_range_old_http_and_a_half_closed_connection_all_work() {
    let scene = Scene::new();
    let [channel, _] = ssm_channels();
    let path = path_of(channel);
    // Its half closes while there is nothing to send yet.
    let early = send(&scene.phone, WEB_V4, &request_for(WEB_V4, &path));
    early.shutdown(Shutdown::Write).unwrap();
    pass_seconds(1);
    let source = scene.home.source.send(channel);
    let early = Answer::read(early).play();
    early.assert_flawless();
    drop(source);
    pass_seconds(1);
    let _source = scene.home.source.send(channel);
    early.assert_plays();
    drop(early);

    let head = scene.ask(&format!("HEAD {path} HTTP/1.1\r\nHost: {WEB_V4}\r\n\r\n"));
    assert_eq!((head.status, head.text()), (200, String::new()));
    for rest in ["HTTP/1.1\r\nHost: 203.0.113.1\r\nRange: bytes=0-\r\n\r\n", "HTTP/1.0\n\n"] {
        scene.ask(&format!("GET {path} {rest}")).play().assert_flawless();
    }
    scene.relay.wait_for("/channels", json!([]));
}

#[test]
fn a_silent_channel_and_a_wrong_port_time_out_with_their_reasons() {
    let scene = Scene::new();
    let [channel, silent] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let [silent, wrong] = [silent, Channel { port: 1234, ..channel }]
        .map(|each| send(&scene.phone, WEB_V4, &request_for(WEB_V4, &path_of(each))));
    Answer::read(silent).assert_refusal(504, "no data has come from relay 192.0.2.1");
    Answer::read(wrong).assert_refusal(504, "sent to port 5004, not 1234");
    scene.relay.wait_for("/channels", json!([]));
}

#[test]
fn a_client_outlasts_a_pause_and_one_that_closes_in_silence_leaves() {
    let scene = Scene::with(settings().set("main.log_level", "debug"));
    let [channel, silent] = ssm_channels();
    let source = scene.home.source.send(channel);
    let [patient, impatient] = [(); 2].map(|()| play(&scene.phone, channel));
    drop(source);
    let zapper = send(&scene.phone, WEB_V4, &request_for(WEB_V4, &path_of(silent)));
    scene.wait_for_clients(3);
    drop((impatient, zapper));
    scene.wait_for_clients(1);
    pass_seconds(11);
    assert!(!scene.gateway.log().contains("504 Gateway Timeout"), "it was waited for to the end");
    let _source = scene.home.source.send(channel);
    patient.assert_plays();
}

#[test]
fn a_client_follows_its_channel_to_the_next_upstream() {
    let scene = Scene::with(with_http(both_settings()));
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let player = play(&scene.phone, channel);
    player.assert_flawless();
    assert_eq!(scene.gateway.wait_for_channel(channel.group, "playing")["upstream"], "isp");
}

#[test]
fn the_playlist_has_the_clients_address_for_the_router_and_plays() {
    let mut settings = settings().list("web.host", &["tv.example.net"]);
    for (name, channel) in ["news", "sport"].into_iter().zip(ssm_channels()) {
        settings = settings
            .section("channel", name)
            .set(&format!("{name}.name"), name)
            .set(&format!("{name}.group"), channel.group)
            .set(&format!("{name}.source"), channel.source)
            .set(&format!("{name}.port"), channel.port);
    }
    let file = scratch_folder().join("amt");
    std::fs::write(&file, settings.to_string()).unwrap();
    let scene = Scene::with(settings);
    let _sources = ssm_channels().map(|channel| scene.home.source.send(channel));
    let table = scene.gateway.command(&["status"]).expect_success();
    assert!(table.contains("http://203.0.113.1:4022/playlist.m3u"), "{table}");
    for (host, base) in [
        ("Host: tv.example.net\r\n", "http://tv.example.net"),
        ("Host: [2001:db8:1::1]:4022\r\n", "http://[2001:db8:1::1]:4022"),
        ("", "http://203.0.113.1:4022"),
    ] {
        let playlist = scene.ask(&format!("GET /playlist.m3u HTTP/1.0\r\n{host}\r\n")).text();
        let arguments = ["playlist", "-c", file.to_str().unwrap(), "--http", base];
        assert_eq!(playlist, scene.phone.amtd(&arguments).expect_success());
        let paths: Vec<_> = playlist.lines().filter_map(|line| line.strip_prefix(base)).collect();
        assert_eq!(paths.len(), 2, "{playlist}");
        for path in paths {
            scene.get(path).play().assert_flawless();
        }
    }
}

#[test]
fn run_serves_the_house_and_this_machine_with_no_file() {
    let home = Home::new();
    let (phone, _relay) = (home.host("phone"), home.relay.daemon(relay_settings()));
    let socket = scratch_folder().join("control.sock");
    let flags = ["--http", "br-lan", "--http", "lo", "--relay", RELAY_V4, "--socket"];
    let gateway = home.router.amtd(&[&["run"], &flags[..], &[socket.to_str().unwrap()]].concat());
    gateway.wait_for_log("up on lo");
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    play(&phone, channel).assert_flawless();
    play(&home.router, channel).assert_flawless();
    let request = request_for("localhost:4022", &path_of(channel));
    Answer::read(send(&home.router, "127.0.0.1:4022", &request)).play().assert_flawless();
}
