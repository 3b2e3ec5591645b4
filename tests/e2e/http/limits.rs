//! Bad requests, slow clients and too many of either.

use std::io::{Read, Write};
use std::time::Duration;

use super::*;

#[test]
fn a_bad_request_gets_its_status_and_the_stream_beside_it_plays_on() {
    let scene = Scene::new();
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let player = play(&scene.phone, channel);
    let mut slow = send(&scene.phone, WEB_V4, "GET /playlist.m3u HTTP/1.1\r\n");
    let long = format!("GET / HTTP/1.1\r\nCookie: {}\r\n\r\n", "x".repeat(100_000));
    scene.ask(&long).assert_refusal(431, "8192 bytes");
    scene.ask("\x16\x03\x01\x02\0\x01\0").assert_refusal(400, "not an HTTP/1 request");
    scene.ask("OPTIONS / HTTP/1.1\r\n\r\n").assert_refusal(405, "Only GET and HEAD");
    scene.get("/status").assert_refusal(404, "/playlist.m3u");
    let head = scene.ask("HEAD /status HTTP/1.0\r\n\r\n");
    assert_eq!((head.status, head.text()), (404, String::new()));
    // A byte now and then buys it no more time.
    for _ in 0..4 {
        pass_seconds(1);
        _ = slow.write_all(b"x");
    }
    Answer::read(slow).assert_refusal(408, "5 seconds");
    player.assert_flawless();
}

#[test]
fn a_client_over_the_limit_is_told_so_and_so_is_status() {
    let scene = Scene::with(settings().set("web.max_clients", 2));
    let [channel, _] = ssm_channels();
    let _source = scene.home.source.send(channel);
    let [first, second] = [(); 2].map(|()| play(&scene.phone, channel));
    scene.get(&path_of(channel)).assert_refusal(503, "max_clients");
    assert!(wait_for_warning(&scene.gateway, "limit_reached").contains("max_clients"));
    assert_eq!(scene.get("/playlist.m3u").status, 200);
    // As a player does that changes channel.
    drop(first);
    let third = play(&scene.phone, channel);
    scene.gateway.reload(settings().set("web.max_clients", 3));
    for player in [play(&scene.phone, channel), second, third] {
        player.assert_flawless();
    }
}

#[test]
fn one_host_cannot_take_every_connection() {
    let scene = Scene::with(settings().set("web.max_clients", 1));
    let [channel, _] = ssm_channels();
    let (_source, tablet) = (scene.home.source.send(channel), scene.home.host("tablet"));
    let idle: Vec<_> = (0..100).map(|_| connect(&scene.phone, WEB_V4).unwrap()).collect();
    play(&tablet, channel).assert_flawless();
    let statuses: Vec<_> = idle.into_iter().map(|stream| Answer::read(stream).status).collect();
    assert_eq!(statuses, [vec![408; 17], vec![503; 83]].concat());
}

#[test]
fn a_stalled_client_skips_ahead_or_is_dropped_and_costs_nobody_else() {
    let scene = Scene::new();
    let [channel, _] = ssm_channels();
    let stream = Stream { interval: Duration::from_micros(500), ..Stream::default() };
    let source = scene.home.source.send_as(channel, stream);
    let (viewer, steady) = (scene.home.host("tv").watch(channel), play(&scene.phone, channel));
    let idle = scene.gateway.memory("VmRSS");
    let [paused, mut dead] = [(); 2].map(|()| scene.get(&path_of(channel)));
    // More than the buffer and both ends of the connection hold.
    let goal = source.sent() + 9000;
    wait_until("12 MB to be sent", || source.sent() > goal);

    let paused = paused.play();
    scene.gateway.wait_for_log("203.0.113.20 cannot keep up");
    wait_until("it to catch up", || paused.numbers().last() > Some(&Some(goal)));
    let numbers: Vec<u32> = paused.numbers().into_iter().map(Option::unwrap).collect();
    assert!(numbers.is_sorted() && numbers.windows(2).any(|pair| pair[1] > pair[0] + 1000));
    assert!(scene.gateway.memory("VmHWM") < idle + (12 << 10));

    let is_dropped = || scene.gateway.status()["downstreams"][1]["http"]["clients"] == 2;
    assert!(holds_within(2 * PATIENCE, is_dropped));
    assert!(dead.body.read_to_end(&mut Vec::new()).is_err(), "the connection should be reset");
    viewer.assert_flawless();
    steady.assert_flawless();
}
