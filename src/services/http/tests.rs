use std::time::Duration;

use super::request::{MAX_REQUEST_BYTES, Names, Target, parse};
use super::viewers::{MAX_BUFFERED, MAX_BUFFERED_PER_STREAM, ViewerId};
use super::*;
use crate::forward::feed::Stream;
use crate::testing::ip;
use crate::wire::transport_stream::tests::{filler, key_frame, tables};

/// The viewers of a server, in virtual time.
struct Bench {
    viewers: Viewers,
    now: Instant,
}

fn stream(port: u16) -> Stream {
    Stream { group: ip("233.252.0.1"), sources: Vec::new(), port: Some(port) }
}

impl Bench {
    fn new() -> Bench {
        Bench { viewers: Viewers::default(), now: Instant::now() }
    }

    fn join(&mut self, port: u16) -> ViewerId {
        self.viewers.add(&stream(port), ip("203.0.113.20"), channel::bounded(1).0)
    }

    fn push(&mut self, port: u16, parts: &[Vec<u8>]) {
        let piece = Piece { stream: stream(port), bytes: parts.concat(), packets: 1 };
        self.viewers.push(piece, self.now);
    }

    fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.viewers.tick(self.now);
    }

    fn read(&mut self, id: ViewerId) -> Vec<u8> {
        let mut bytes = Vec::new();
        while let Some(portion) = self.viewers.take(id) {
            bytes.extend([&portion.tables[..], &portion.piece[portion.offset..]].concat());
        }
        bytes
    }
}

#[test]
fn a_second_client_starts_with_the_tables_and_the_latest_key_frame() {
    let mut bench = Bench::new();
    let first = bench.join(1);
    let start = [filler(3), tables(), key_frame(), filler(5)];
    bench.push(1, &start);
    assert_eq!(bench.read(first), start.concat());
    bench.push(1, &[filler(1), key_frame(), filler(2)]);
    bench.push(1, &[filler(4)]);
    let second = bench.join(1);
    assert_eq!(bench.read(second), [tables(), key_frame(), filler(6)].concat());
    assert_eq!(bench.read(first), [filler(1), key_frame(), filler(6)].concat());
}

#[test]
fn a_key_frame_is_forgotten_when_it_is_old_or_its_stream_has_stopped() {
    for (seconds, flows, is_kept) in
        [(2, false, true), (3, false, false), (11, true, true), (12, true, false)]
    {
        let mut bench = Bench::new();
        let first = bench.join(1);
        bench.push(1, &[tables(), key_frame()]);
        for _ in 0..seconds {
            if flows {
                bench.push(1, &[filler(1)]);
            }
            bench.read(first);
            bench.wait(1);
        }
        assert_eq!(bench.viewers.size() > 0, is_kept, "{seconds} s");
        let second = bench.join(1);
        assert_eq!(bench.read(second).is_empty(), !is_kept, "{seconds} s");
        bench.push(1, &[filler(1)]);
        assert!(is_kept || bench.read(second) == [tables(), filler(1)].concat());
    }
}

#[test]
fn a_slow_client_skips_to_the_latest_key_frame_and_the_others_miss_nothing() {
    let mut bench = Bench::new();
    let [slow, quick] = [(); 2].map(|()| bench.join(1));
    let picture = [tables(), key_frame(), filler(300)];
    for _ in 0..200 {
        bench.push(1, &picture);
        assert_eq!(bench.read(quick), picture.concat());
        assert!(bench.viewers.size() <= MAX_BUFFERED_PER_STREAM);
    }
    assert_eq!(bench.read(slow), picture.concat());
    bench.wait(1);
    assert!(bench.viewers.size() < 2 * picture.concat().len());
}

#[test]
fn silent_streams_take_no_room_from_a_client_that_is_behind() {
    let mut bench = Bench::new();
    let behind = bench.join(1);
    for port in 2..=256 {
        bench.push(1, &[filler(100)]);
        bench.join(port);
    }
    bench.wait(1);
    assert!(bench.read(behind) == filler(255 * 100));
}

#[test]
fn all_buffers_together_keep_to_their_limit_and_go_with_their_last_client() {
    let mut bench = Bench::new();
    let mut stalled = Vec::new();
    for port in 1..=8 {
        stalled.push(bench.join(port));
        for _ in 0..200 {
            bench.push(port, &[vec![0; 60_000]]);
            assert!(bench.viewers.size() <= MAX_BUFFERED);
        }
    }
    assert!(bench.viewers.size() > MAX_BUFFERED * 9 / 10);
    for id in stalled {
        bench.viewers.remove(id);
    }
    assert_eq!((bench.viewers.size(), bench.viewers.list()), (0, Vec::new()));
}

fn outcome(request: &str) -> Option<Result<Target, &'static str>> {
    let addresses = ["192.168.1.1", "fe80::1"].map(ip);
    let listed = ["tv.example.net", "2001:db8::7"].map(String::from);
    let names = Names { addresses: &addresses, host_name: "OpenWrt", listed: &listed };
    Some(parse(request.as_bytes(), &names)?.target.map_err(|refusal| &refusal.status[..3]))
}

#[test]
fn only_the_routers_own_names_and_listed_ones_pass() {
    let ask = |host: &str| outcome(&format!("GET /playlist.m3u HTTP/1.1\r\nHOST: {host}\r\n\r\n"));
    for host in "192.168.1.1 192.168.1.1:4022 [fe80::1] [FE80::1%25eth0]:80 [2001:db8:0::7]:1 \
        openwrt OpenWrt.lan.:4022 openwrt.local openwrt.home.arpa localhost TV.example.net"
        .split(' ')
    {
        assert_eq!(ask(host), Some(Ok(Target::Playlist(Some(host.into())))), "{host}");
    }
    for host in "192.168.1.2 evil.example openwrt.evil.example openwrt.com openwrtx.lan \
        192.168.1.1.evil.example a.tv.example.net [192.168.1.1] fe80::1:80 openwrt:x \
        openwrt:1\"x a@openwrt [fe80::1%\"] .lan ü"
        .split(' ')
    {
        assert_eq!(ask(host), Some(Err("403")), "{host}");
    }
    let whole = "GET http://evil.example/playlist.m3u HTTP/1.1\r\nHost: openwrt\r\n\r\n";
    assert_eq!(outcome(whole), Some(Err("403")));
    assert_eq!(outcome("GET / HTTP/1.1\r\nHost: openwrt\r\nHost: a\r\n\r\n"), Some(Err("400")));
}

#[test]
fn a_request_may_be_as_long_as_the_limit_and_no_longer() {
    let of_length =
        |len: usize| format!("GET /playlist.m3u HTTP/1.0\nA:{}\n\n", "a".repeat(len - 31));
    let longest = of_length(MAX_REQUEST_BYTES);
    assert_eq!(outcome(&longest[..longest.len() - 1]), None);
    assert_eq!(outcome(&longest), Some(Ok(Target::Playlist(None))));
    assert_eq!(outcome(&of_length(MAX_REQUEST_BYTES + 1)), Some(Err("431")));
    assert_eq!(outcome(&format!("GET / HTTP/1.0\n{}\n", "A:b\n".repeat(65))), Some(Err("431")));
}

#[test]
fn a_client_is_at_home_if_it_shares_a_link_or_has_no_public_address() {
    let subnets = ["198.51.100.0/24", "2001:db8:1::5/128"].map(|text| text.parse().unwrap());
    let is_at_home = |peer| client::is_at_home(ip(peer), &subnets);
    for peer in [
        "198.51.100.9",
        "10.0.0.1",
        "100.100.0.1",
        "127.0.0.1",
        "2001:db8:1::9",
        "fd00::1",
        "fe80::1",
        "::1",
    ] {
        assert!(is_at_home(peer), "{peer}");
    }
    for peer in ["198.51.101.9", "100.128.0.1", "2001:db8:2::9"] {
        assert!(!is_at_home(peer), "{peer}");
    }
}
