//! ffmpeg as the sender and as the player of an `http` downstream.

use std::process::Command;

use crate::support::http::*;
use crate::support::*;

/// Sends a test card in real time, with a key frame every `gop` frames.
fn broadcast(node: &Node, device: &str, codec: &str, gop: u32, url: &str) -> Process {
    let format = if url.starts_with("rtp") { "rtp_mpegts" } else { "mpegts" };
    let arguments = format!(
        "-v error -re -f lavfi -i testsrc=size=160x120:rate=25:duration=120 -f lavfi -i sine \
         -pix_fmt yuv420p -c:v {codec} -g {gop} -sc_threshold 0 -c:a mp2 -f {format} {url}"
    );
    node.add_route(if url.contains('[') { "ff00::/12" } else { "224.0.0.0/4" }, device);
    node.spawn(Command::new("ffmpeg").args(arguments.split_whitespace()))
}

/// Decodes 50 frames, and returns what the player had to say.
#[track_caller]
fn assert_decodes(phone: &Node, url: &str) -> String {
    let arguments =
        format!("-v warning -analyzeduration 1000000 -i {url} -an -frames:v 50 -f framecrc -");
    let mut player = phone.spawn(Command::new("ffmpeg").args(arguments.split(' ')));
    let (frames, log) = (player.expect_success(), player.log());
    assert!(frames.contains("160x120"), "{frames}");
    assert_eq!(frames.lines().filter(|line| line.starts_with("0,")).count(), 50);
    assert!(!log.contains("corrupt") && !log.contains("damaged"), "{log}");
    log
}

#[test]
fn ffmpeg_plays_mpeg_ts_and_rtp_from_a_relay() {
    for (scheme, size) in [("udp", 1316), ("rtp", 1328)] {
        let home = Home::new();
        let phone = home.host("phone");
        let _daemons = home.start(with_http(gateway_settings()));
        let url = format!("{scheme}://232.1.1.1:5004?localaddr={SOURCE_V4}&ttl=16&pkt_size={size}");
        let _studio = broadcast(&home.source, "eth0", "mpeg2video", 5, &url);
        assert_decodes(&phone, &format!("http://{WEB_V4}/{scheme}/{SOURCE_V4}@232.1.1.1:5004"));
    }
}

#[test]
fn ffmpeg_plays_mpeg_ts_and_rtp_from_a_native_upstream() {
    // With no size given, ffmpeg cuts its datagrams in mid-packet.
    for (scheme, group) in
        [("udp", "233.252.0.1"), ("rtp", "233.252.0.1"), ("udp", "[ff0e::db8:0:1]")]
    {
        let home = Home::new();
        let phone = home.host("phone");
        let _gateway = home.router.daemon(with_http(native_settings()));
        home.relay.remove_link("core");
        let url = format!("{scheme}://{group}:5004?ttl=16");
        let _studio = broadcast(&home.relay, "access", "mpeg2video", 5, &url);
        assert_decodes(&phone, &format!("http://{WEB_V6}/{scheme}/{group}:5004"));
    }
}

#[test]
fn a_second_player_starts_at_a_key_frame_and_has_nothing_to_complain_of() {
    for codec in ["mpeg2video", "libx264 -tune zerolatency", "libx265 -tune zerolatency"] {
        let home = Home::new();
        let phone = home.host("phone");
        let gateway = home.router.daemon(with_http(native_settings()));
        let first = send(&phone, WEB_V4, &request_for(WEB_V4, "/udp/233.252.0.1:5004"));
        gateway.wait_for_channel("233.252.0.1", "waiting");
        let url = "udp://233.252.0.1:5004?ttl=16&pkt_size=1316";
        let _studio = broadcast(&home.relay, "access", codec, 100, url);
        let mut first = Answer::read(first);
        first.bytes(20_000);
        let _reader = Worker::repeat(move || drop(first.bytes(188)));

        let url = format!("http://{WEB_V4}/udp/233.252.0.1:5004");
        let entries = "-v warning -select_streams v -show_entries packet=flags -of csv=p=0";
        let mut ffprobe = Command::new("ffprobe");
        ffprobe.args(entries.split(' ')).args(["-read_intervals", "%+#2", &url]);
        let flags = phone.spawn(&mut ffprobe).expect_success();
        assert!(flags.starts_with('K') && flags.matches('K').count() == 1, "{codec}: {flags}");
        assert_eq!(assert_decodes(&phone, &url), "", "{codec}");
    }
}
