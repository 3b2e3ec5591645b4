//! The manual's lines for a sender, run as they stand there.

use std::path::PathBuf;
use std::process::Command;

use crate::support::*;

const RELAY_MANUAL: &str = include_str!("../../docs/relay.md");
const SITE_MANUAL: &str = include_str!("../../docs/site-sourcing.md");

/// The shell block of a page that runs ffmpeg.
fn sender_lines(page: &str) -> &str {
    let mut blocks = page.split("```").filter_map(|block| block.strip_prefix("sh\n"));
    blocks.find(|block| block.contains("ffmpeg")).unwrap()
}

/// A folder with `film.ts`, whose frames each fill several datagrams.
fn film(home: &Home) -> PathBuf {
    let folder = scratch_folder();
    let encode = "-v error -f lavfi -i testsrc=size=160x120:rate=25:duration=60 -vf noise=alls=30 \
                  -c:v mpeg2video -q:v 4 -g 5 film.ts";
    let mut ffmpeg = Command::new("ffmpeg");
    home.source.spawn(ffmpeg.args(encode.split_whitespace()).current_dir(&folder)).expect_success();
    folder
}

fn send(home: &Home, lines: &str) -> Process {
    let (script, mut shell) = (lines.replace("ffmpeg", "exec ffmpeg"), Command::new("sh"));
    home.source.spawn(shell.args(["-ec", &script]).current_dir(film(home)))
}

fn assert_plays(home: &Home, address: &str) {
    let script = format!(
        r#""$0" get {address} --relay {RELAY_V4} |
           ffmpeg -v warning -analyzeduration 1000000 -f mpegts -i - -frames:v 50 -f framecrc -"#
    );
    let mut shell = Command::new("sh");
    let mut player = home.router.spawn(shell.args(["-c", &script, env!("CARGO_BIN_EXE_amtd")]));
    assert_eq!(player.expect_success().lines().filter(|line| line.starts_with("0,")).count(), 50);
    let log = player.log();
    assert!(!log.contains("corrupt") && !log.contains("damaged"), "{log}");
}

#[test]
fn row_47_the_line_for_a_relay_plays_and_needs_its_packet_size() {
    let home = Home::new();
    let relay = home.relay.daemon(relay_settings());
    home.source.add_route("default", "198.51.100.1");
    let (lines, address) = (sender_lines(RELAY_MANUAL), format!("amt://{SOURCE_V4}@232.1.1.1"));
    let sender = send(&home, lines);
    assert_plays(&home, &address);
    assert_eq!(relay.status()["drops"]["too_big"], 0);
    drop(sender);

    let _sender = send(&home, &lines.replace("&pkt_size=1316", ""));
    let report = home.router.amtd(&["probe", &address, "--relay", RELAY_V4]).expect_success();
    assert!(report.contains("too much loss"), "{report}");
    relay
        .wait_for_log("1472 bytes of UDP payload are dropped, because a tunnel takes at most 1442");
}

#[test]
fn row_47_the_line_for_a_site_plays() {
    let home = Home::new();
    let _site = home.relay.daemon(relay_settings().list("main.site_prefix", &["198.18.0.0/16"]));
    let _sender = send(&home, sender_lines(SITE_MANUAL));
    assert_plays(&home, "amt://198.18.192.0@232.2.1.7:1234");
}

#[test]
fn row_46_ffmpeg_sends_rtp_with_rtcp_and_repair_packets() {
    let home = Home::new();
    let relay = home.relay.daemon(relay_settings());
    let address = format!("amt://{SOURCE_V4}@232.1.1.1");
    // Joined before the sender starts, whose first packet is RTCP.
    let get = home.router.amtd(&["get", &address, "--relay", RELAY_V4]);
    relay.wait_for_channel("232.1.1.1", "waiting");
    home.source.add_route("default", "198.51.100.1");
    let lines = "ffmpeg -re -i film.ts -c copy -f rtp_mpegts -fec prompeg=l=4:d=4 \
                 'rtp://232.1.1.1:1234?ttl=16'";
    let _sender = send(&home, lines);
    assert_plays(&home, &address);
    let channel = relay.wait_for_channel("232.1.1.1", "playing");
    assert_eq!((&channel["port"], &channel["loss"]["method"]), (&json!(1234), &json!("rtp")));
    assert!(
        get.stdout().len() > 50_000 && get.stdout().chunks(188).all(|packet| packet[0] == 0x47)
    );
}
