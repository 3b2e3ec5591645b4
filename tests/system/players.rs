//! ffmpeg on a LAN, with the addresses that `amtd playlist` hands out.

use std::process::Command;

use crate::local::{DECODE, assert_decodes};
use crate::support::*;

/// Sends a test card in real time. RTP takes the next port too, for RTCP.
fn broadcast(home: &Home, channel: Channel, protocol: &str) -> Process {
    let (format, size) = if protocol == "rtp" { ("rtp_mpegts", 1328) } else { ("mpegts", 1316) };
    let (to, from) = (channel.destination(), channel.source);
    let url = format!("{protocol}://{to}?localaddr={from}&ttl=16&pkt_size={size}");
    let encode =
        "-v error -re -f lavfi -i testsrc=size=160x120:rate=25:duration=120 -c:v mpeg2video -g 5";
    home.source.spawn(Command::new("ffmpeg").args(encode.split(' ')).args(["-f", format, &url]))
}

#[test]
fn row_44_ffmpeg_plays_every_kind_of_address_in_the_playlist() {
    let home = Home::new();
    let tv = home.host("tv");
    home.source.add_route("224.0.0.0/4", "eth0");
    // The daemon has no channel sections, so only the address can tell it the source.
    let _daemons = home.start(gateway_settings());
    let file = scratch_folder().join("channels");
    for protocol in ["udp", "rtp"] {
        for (channels, names_source) in [(ssm_channels(), true), (asm_channels(), false)] {
            for channel in channels {
                let source = channel.source.to_string();
                let section = Settings::default()
                    .section("channel", "news")
                    .set("news.name", "News")
                    .set("news.group", channel.group)
                    .list("news.source", &[&source[..]][..usize::from(names_source)])
                    .set("news.port", channel.port)
                    .set("news.protocol", protocol);
                std::fs::write(&file, section.to_string()).unwrap();
                let playlist =
                    tv.amtd(&["playlist", "-c", file.to_str().unwrap()]).expect_success();
                let url = playlist.lines().last().unwrap();
                let _studio = broadcast(&home, channel, protocol);
                // What Kodi hands to ffmpeg: no source before the `@`, and its own at the end.
                let start = format!("{protocol}://");
                let kodi = url[start.len()..].split_once('@').filter(|_| names_source);
                let kodi = kodi.map(|(source, rest)| format!("{start}@{rest}?sources={source}"));
                for url in [url].into_iter().chain(kodi.as_deref()) {
                    println!("{url}");
                    let mut ffmpeg = Command::new("ffmpeg");
                    ffmpeg.args(["-v", "warning", "-analyzeduration", "500000", "-i", url]);
                    assert_decodes(tv.spawn(ffmpeg.args(DECODE.split(' '))));
                }
            }
        }
    }
}
