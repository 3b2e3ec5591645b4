//! Clients are served on a thread of their own, and never at a packet's expense.

use std::fs::{self, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::stat::Mode;

use crate::openwrt::ubusd::Ubusd;
use crate::support::*;

/// The fast path would forward whatever the daemon did.
fn in_user_space() -> Settings {
    gateway_settings().set("main.fast_path", "off")
}

#[test]
fn slow_clients_and_a_status_of_a_thousand_channels_cost_no_packet() {
    let home = Home::new();
    let tv = home.host("tv");
    let groups = Vec::from_iter((0..1000).map(|n| format!("232.2.{}.{}", n / 250, n % 250)));
    let mut settings = in_user_space();
    for (number, group) in groups.iter().enumerate() {
        settings = settings
            .section("channel", &format!("c{number}"))
            .set(&format!("c{number}.group"), group)
            .list(&format!("c{number}.source"), &[SOURCE_V4])
            .list(&format!("c{number}.always"), &["lan"]);
    }
    let _relay = home.relay.daemon(relay_settings());
    let gateway = home.router.daemon(in_user_space());
    let [channel, _] = ssm_channels();
    let interval = Duration::from_millis(1);
    let _source = home.source.send_as(channel, Stream { interval, ..Stream::default() });
    let viewer = tv.watch(channel);
    viewer.assert_flawless();
    gateway.reload(settings);

    let _silent = UnixStream::connect(gateway.socket()).unwrap();
    let mut deaf = UnixStream::connect(gateway.socket()).unwrap();
    deaf.write_all(b"status\tjson\t0\t100\n").unwrap();
    deaf.read_exact(&mut [0]).unwrap();
    let expected = [&[channel.group.to_string()], &groups[..]].concat();
    for _ in 0..10 {
        let status = gateway.status();
        let listed = status["channels"].as_array().unwrap().iter().map(|each| &each["group"]);
        assert!(listed.eq(&expected), "each channel is listed once, in order");
    }

    viewer.assert_flawless();
    assert_eq!(gateway.status()["drops"]["receive_overflow"], 0);
}

#[test]
fn channels_play_and_start_while_the_services_thread_is_stuck() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, mut gateway) = home.start(in_user_space());
    let channels = ssm_channels();
    let _sources = channels.map(|channel| home.source.send(channel));
    let playing = tv.watch(channels[0]);
    playing.assert_flawless();

    // Reading a pipe waits until its writer has closed it.
    let file = Path::new(&gateway.socket()).with_file_name("amt");
    fs::remove_file(&file).unwrap();
    nix::unistd::mkfifo(&file, Mode::S_IRWXU).unwrap();
    gateway.signal(Signal::SIGHUP);
    let mut pipe = wait_for("the daemon to open its file", || {
        OpenOptions::new().write(true).custom_flags(libc::O_NONBLOCK).open(&file).ok()
    });
    tv.watch(channels[1]).assert_flawless();
    playing.assert_flawless();

    write!(pipe, "{}", with_lan(in_user_space(), "new")).unwrap();
    drop(pipe);
    gateway.wait_for("/downstreams/1/name", "new");
}

#[test]
fn no_thread_of_an_idle_daemon_wakes() {
    let home = Home::new();
    let gateway = home.router.daemon(gateway_settings());
    let ubusd = Ubusd::start(&gateway.ubus_socket(), &[]);
    let before = gateway.wake_ups();
    assert_eq!(ubusd.call("status", "{}").text("downstreams/0/name"), Some("lan"));
    assert!(gateway.wake_ups() > before);

    // The first query has its answers within 10 s, and the second comes after 31 s.
    wait_until("five seconds in which nothing wakes", || {
        let before = gateway.wake_ups();
        !holds_within(Duration::from_secs(5), || gateway.wake_ups() != before)
    });
}

#[test]
fn stopping_ends_a_running_probe_and_removes_the_socket() {
    let home = Home::new();
    let (relay, mut gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let mut client = UnixStream::connect(gateway.socket()).unwrap();
    writeln!(client, "probe\t{channel}").unwrap();
    relay.wait_for_channel(channel.group, "waiting");

    gateway.stop();
    assert_eq!(client.read(&mut [0]).unwrap(), 0);
    assert!(!Path::new(&gateway.socket()).exists());
    relay.wait_for("/channels", json!([]));
}
