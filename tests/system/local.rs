//! Programs on the gateway's own machine: the `local` downstream and `amtd get`, with ffmpeg.

use std::process::Command;

use crate::support::*;

fn desktop_settings() -> Settings {
    gateway_settings().list("lan.device", &[]).set("lan.type", "local")
}

fn strict_home() -> Home {
    let home = Home::new();
    for device in ["all", "default"] {
        home.router.sysctl(&format!("ipv4/conf/{device}/rp_filter"), 1);
    }
    home
}

/// Sends a test card in real time, as MPEG-TS over `udp` or `rtp`.
fn broadcast(home: &Home, scheme: &str) -> Process {
    let format = if scheme == "rtp" { "rtp_mpegts" } else { "mpegts" };
    let size = if scheme == "rtp" { 1328 } else { 1316 };
    let url = format!("{scheme}://232.1.1.1:5004?localaddr={SOURCE_V4}&ttl=16&pkt_size={size}");
    let encode =
        "-v error -re -f lavfi -i testsrc=size=160x120:rate=25:duration=120 -c:v mpeg2video -g 5";
    home.source.add_route("232.0.0.0/8", "eth0");
    home.source.spawn(Command::new("ffmpeg").args(encode.split(' ')).args(["-f", format, &url]))
}

/// Decodes 50 frames, each of which becomes a line.
pub const DECODE: &str = "-frames:v 50 -f framecrc -";

#[track_caller]
pub fn assert_decodes(mut player: Process) {
    let frames = player.expect_success();
    assert!(frames.contains("160x120"), "{frames}");
    assert_eq!(frames.lines().filter(|line| line.starts_with("0,")).count(), 50);
    let log = player.log();
    assert!(!log.contains("corrupt") && !log.contains("damaged"), "{log}");
}

#[test]
fn sockets_on_the_router_play_with_strict_reverse_path_filtering() {
    let home = strict_home();
    let (relay, gateway) = home.start(desktop_settings());
    gateway.wait_for("/downstreams/0/state", "up");
    let _sources = [ssm_channels(), asm_channels()].map(|both| both.map(|c| home.source.send(c)));
    // The routes lead source-specific joins to the device; the others name it.
    let ssm = ssm_channels()
        .map(|c| home.router.join(None, c.destination(), Filter::Include(&[c.source])));
    let asm = asm_channels()
        .map(|c| home.router.join(Some("amt0"), c.destination(), Filter::Exclude(&[])));
    assert_all_flawless(ssm.iter().chain(&asm));
    drop((ssm, asm));
    relay.wait_for("/channels", json!([]));
}

#[test]
fn a_program_on_the_router_answers_queries_and_so_keeps_its_channel() {
    let home = strict_home();
    let (_relay, gateway) = home.start(short_timers(desktop_settings(), "lan"));
    gateway.wait_for("/downstreams/0/state", "up");
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels()
        .map(|c| home.router.join(None, c.destination(), Filter::Include(&[c.source])));
    assert_all_flawless(&viewers);
    pass_seconds(8);
    assert_all_flawless(&viewers);
}

#[test]
fn a_deleted_device_comes_back() {
    let home = strict_home();
    let (_relay, gateway) = home.start(desktop_settings());
    gateway.wait_for("/downstreams/0/state", "up");
    home.router.remove_link("amt0");
    wait_until("the device's route", || home.router.exec("ip", &["route"]).contains("232.0.0.0/8"));
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    home.router
        .join(None, channel.destination(), Filter::Include(&[channel.source]))
        .assert_flawless();
}

#[test]
fn ffmpeg_plays_mpeg_ts_from_the_local_device() {
    let home = strict_home();
    let (_relay, gateway) = home.start(desktop_settings());
    gateway.wait_for("/downstreams/0/state", "up");
    let _studio = broadcast(&home, "udp");
    let [channel, _] = ssm_channels();
    let _keeps_it_in_status =
        home.router.join(None, channel.destination(), Filter::Include(&[channel.source]));
    let url = format!("udp://232.1.1.1:5004?sources={SOURCE_V4}");
    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg
        .args(["-v", "warning", "-analyzeduration", "1000000", "-i", &url])
        .args(DECODE.split(' '));
    assert_decodes(home.router.spawn(&mut ffmpeg));
    let loss = &gateway.wait_for_channel(channel.group, "playing")["loss"];
    assert_eq!((&loss["method"], &loss["lost"]), (&json!("mpeg-ts"), &json!(0)));
}

#[test]
fn ffmpeg_plays_what_get_makes_of_rtp() {
    let home = Home::new();
    let relay = home.relay.daemon(relay_settings());
    let _studio = broadcast(&home, "rtp");
    let script = format!(
        r#""$0" get rtp://{SOURCE_V4}@232.1.1.1:5004 --relay {RELAY_V4} |
           ffmpeg -v warning -analyzeduration 1000000 -f mpegts -i - {DECODE}"#
    );
    assert_decodes(home.router.spawn(Command::new("sh").args([
        "-c",
        &script,
        env!("CARGO_BIN_EXE_amtd"),
    ])));
    relay.wait_for("/channels", json!([]));
}

#[test]
fn run_local_needs_no_file_for_ffmpeg_to_play() {
    let home = strict_home();
    let _relay = home.relay.daemon(relay_settings());
    let socket = scratch_folder().join("control.sock");
    let flags = ["run", "--local", "--relay", RELAY_V4, "--socket", socket.to_str().unwrap()];
    let gateway = home.router.amtd(&flags);
    gateway.wait_for_log("downstream local: up on amt0");
    let _studio = broadcast(&home, "udp");
    let url = format!("udp://{SOURCE_V4}@232.1.1.1:5004?sources={SOURCE_V4}&");
    let mut ffmpeg = Command::new("ffmpeg");
    ffmpeg
        .args(["-v", "warning", "-analyzeduration", "1000000", "-i", &url])
        .args(DECODE.split(' '));
    assert_decodes(home.router.spawn(&mut ffmpeg));
}
