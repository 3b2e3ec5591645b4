use super::*;

/// Everything that an address says, in one line.
fn summary(address: StreamAddress) -> String {
    let StreamAddress { group, sources, port, protocol, relays, ignored } = address;
    let relays: Vec<String> = relays.iter().map(|relay| format!(" via {relay}")).collect();
    let (port, relays) = (port.unwrap_or(0), relays.concat());
    format!("{protocol} {sources:?} {group} {port}{relays} {ignored}").trim_end().into()
}

const ANY: &str = "udp [] 233.252.0.1 5000";
const SPECIFIC: &str = "udp [198.51.100.10] 232.1.1.1 1234";
const IPV6: &str = "udp [2001:db8::1] ff3e::8000:1 1234";

#[test]
fn what_players_write_is_read() {
    for (text, expected) in [
        ("udp://@233.252.0.1:5000", ANY),
        ("UDP/ts://@233.252.0.1:5000/", ANY),
        ("udp://%40233.252.0.1%3A5000", ANY),
        ("udp://0.0.0.0@233.252.0.1:5000#News", ANY),
        ("igmp://233.252.0.1:5000", ANY),
        ("ffmpeg://udp://233.252.0.1:5000", ANY),
        ("udp://@232.1.1.1", "udp [] 232.1.1.1 0"),
        ("udp://198.51.100.10:0@232.1.1.1:1234", SPECIFIC),
        ("udp://@198.51.100.10@232.1.1.1:1234", SPECIFIC),
        ("udp://232.1.1.1:1234/?sources=198.51.100.10", SPECIFIC),
        ("udp://198.51.100.10@232.1.1.1:1234?sources=198.51.100.10&", SPECIFIC),
        (
            "udp://198.51.100.10@232.1.1.1:1234?sources=198.51.100.10&?sources=198.51.100.10",
            SPECIFIC,
        ),
        ("udp://[2001:db8::1]@[ff3e::8000:1%eth0]:1234", IPV6),
        ("udp://[ff3e::8000:1%25eth0]:1234?sources=2001%3Adb8%3A%3A1", IPV6),
        (
            "udp://232.1.1.1:1234?fifo_size=9&amp;sources=192.0.2.1,192.0.2.2|User-Agent=x",
            "udp [192.0.2.1, 192.0.2.2] 232.1.1.1 1234 fifo_size=9&User-Agent=x",
        ),
        ("rtp://233.252.0.1:5000?fcc=192.0.2.9:8027", "rtp [] 233.252.0.1 5000 fcc=192.0.2.9:8027"),
        (
            "amt://232.1.1.1:1234?source=198.51.100.10&relay=Relay.example.net:99",
            "udp [198.51.100.10] 232.1.1.1 1234 via relay.example.net:99",
        ),
        ("http://203.0.113.1:4022/rtp/233.252.0.1:5000", "rtp [] 233.252.0.1 5000"),
        ("https://me:secret@tv.example/app/udp/198.51.100.10@232.1.1.1:1234", SPECIFIC),
    ] {
        assert_eq!(text.parse().map(summary), Ok(expected.into()), "{text}");
    }
}

#[test]
fn every_target_of_udpxy_is_read() {
    let read = |target: &str| StreamAddress::from_http_target(target).map(summary);
    for separator in [":", "%", "~", "+", "-", "^", "%3A", "%3a", "%25", "%7E", "%2B", "%5E"] {
        for tail in ["", "/", "//", ".ts", "/news.ts", "?", "%20"] {
            let target = format!("/udp/233.252.0.1{separator}5000{tail}");
            assert_eq!(read(&target), Ok(ANY.into()), "{target}");
        }
    }
    for (target, expected) in [
        ("/udp/233.252.0.1%4000", "udp [] 233.252.0.1 4000"),
        ("/udp/233.252.0.1%2500", "udp [] 233.252.0.1 2500"),
        ("//udp/@233.252.0.1:05000", ANY),
        ("/rtp/232.1.1.1:1234?x=y", "rtp [] 232.1.1.1 1234 x=y"),
        ("/udp/198.51.100.10@232.1.1.1~1234", SPECIFIC),
        ("/udp/198.51.100.10%40232.1.1.1:1234", SPECIFIC),
        ("/udp/232.1.1.1:1234?sources=198.51.100.10", SPECIFIC),
        ("/udp/[2001:db8::1]@[ff3e::8000:1]:1234", IPV6),
        ("/udp/2001:db8::1%40[ff3e::8000:1]:1234", IPV6),
        ("/udp/%5B2001:db8::1%5D@%5Bff3e::8000:1%5D-1234", IPV6),
    ] {
        assert_eq!(read(target), Ok(expected.into()), "{target}");
    }
    for target in ["", "/", "/status", "/udp", "/udp/", "/x/udp/233.252.0.1:5000", "/udp/é:é"] {
        assert!(read(target).is_err(), "{target}");
    }
}

#[test]
fn errors_name_the_part_that_is_wrong() {
    let many: Vec<String> = (1..=65).map(|host| format!("192.0.2.{host}")).collect();
    for (text, expected) in [
        ("", "the group ''"),
        ("rtsp://233.252.0.1", "the scheme 'rtsp'"),
        ("http://tv.example/live.m3u8?x=/udp/233.252.0.1:1", "names no multicast stream"),
        ("amt://232.1.1.1@198.51.100.10", "the group '198.51.100.10'"),
        ("amt://tv.example@232.1.1.1", "the source 'tv.example'"),
        ("amt://[2001:db8::1]@232.1.1.1", "routable IPv4"),
        ("amt://224.0.0.251:5353", "link-local"),
        ("amt://233.252.0.1:0", "the port '0'"),
        ("amt://233.252.0.1:65536", "the port '65536'"),
        ("amt://233.252.0.1:50.00", "the port '50.00'"),
        ("amt://233.252.0.1:5000/news", "'news' is not part"),
        ("amt://[ff0e::1]5000", "the port '5000'"),
        ("amt://ff0e::1:1234", "brackets"),
        ("amt://233.252.0.1:1?relay=6rd", "the relay '6rd'"),
        (&format!("udp://232.1.1.1:1?sources={}", many.join(",")), "at most 64 sources"),
    ] {
        let error = text.parse::<StreamAddress>().unwrap_err();
        assert!(error.contains(expected), "{text}: {error}");
    }
}
