//! The fast path in a running home: when it is used, when it gives way, and what it leaves behind.

use std::fs;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use amtd::lab::home::{self, ROUTER_V6, asm_channels, gateway_settings, ssm_channels};
use amtd::lab::scratch_folder;
use amtd::lab::{Channel, Daemon, Home, Node, Settings, Stream, Viewer, Worker};
use amtd::sys::bpf::asm::{Assembler, verdict};
use amtd::sys::bpf::{Attachment, Program};
use amtd::sys::lab::socket::frame_socket;
use amtd::wire::addr::multicast_mac;
use nix::sys::signal::Signal;
use serde_json::Value;

/// Shows that the kernel forwards by itself: the stream plays on while the daemon is stopped.
#[track_caller]
fn assert_fast(gateway: &mut Daemon, viewer: &Viewer) {
    viewer.assert_plays();
    gateway.wait_for("/channels/0/path", "fast");
    gateway.signal(Signal::SIGSTOP);
    viewer.assert_plays();
    gateway.signal(Signal::SIGCONT);
}

#[track_caller]
pub fn wait_for_reason(gateway: &Daemon, words: &str) {
    gateway.wait_for_status(&format!("a path_reason with {words:?}"), |status| {
        let channel = &status["channels"][0];
        channel["path"] == "user"
            && channel["path_reason"].as_str().is_some_and(|reason| reason.contains(words))
    });
}

/// A router whose `wan` is the source's own link.
pub fn native_home() -> (Home, Settings) {
    let home = Home::new();
    home.router.remove_link("wan");
    home.source.remove_link("eth0");
    home.source.connect("eth0", &home.router, "wan");
    home.source.add_addresses("eth0", &format!("{}/24 {}/64", home::SOURCE_V4, home::SOURCE_V6));
    home.router.add_addresses("wan", "198.51.100.2/24 2001:db8:5::2/64");
    let settings = gateway_settings().list("isp.relay", &[]).set("isp.type", "native");
    (home, settings.set("isp.device", "wan"))
}

#[test]
#[ignore = "needs root"]
fn nothing_is_forwarded_after_exit_or_kill_and_nothing_doubles_after_a_restart() {
    let (home, settings) = native_home();
    let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
    let _source = home.source.send(channel);
    let mut gateway = home.router.daemon(settings);
    for end in [Daemon::kill, Daemon::stop] {
        let viewer = tv.watch(channel);
        assert_fast(&mut gateway, &viewer);
        viewer.assert_flawless();
        end(&mut gateway);
        viewer.assert_stops();
        drop(viewer);
        gateway.start_again();
    }
}

#[test]
#[ignore = "needs root"]
fn it_follows_a_wan_that_returns_with_a_new_index_and_address() {
    let home = Home::new();
    let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
    let (_relay, mut gateway) = home.start(gateway_settings());
    let (_source, viewer) = (home.source.send(channel), tv.watch(channel));
    assert_fast(&mut gateway, &viewer);
    home.router.remove_link("wan");
    viewer.assert_stops();
    home.connect_wan(&format!("192.0.2.3/24 {ROUTER_V6}/64"));
    assert_fast(&mut gateway, &viewer);
}

#[test]
#[ignore = "needs root"]
fn changing_paths_loses_no_packet_and_no_count() {
    let home = Home::new();
    let (tv, [_, channel]) = (home.host("tv"), ssm_channels());
    let settings = |mode| gateway_settings().set("main.fast_path", mode);
    let (_relay, mut gateway) = home.start(settings("auto"));
    let (source, viewer) = (home.source.send(channel), tv.watch(channel));
    for _ in 0..2 {
        assert_fast(&mut gateway, &viewer);
        gateway.reload(settings("off"));
        wait_for_reason(&gateway, "fast_path is off");
        viewer.assert_flawless();
        gateway.reload(settings("auto"));
    }
    viewer.assert_flawless();
    drop(source);
    let status = gateway.wait_for_channel(channel.group, "stalled");
    let received = viewer.tally().received;
    assert_eq!(status["packets"], received);
    assert_eq!(status["bytes"], received * (40 + 8 + Stream::default().size));
    assert_eq!(status["port"], channel.port);
    assert!(status["first_packet_ms"].is_number());
}

#[test]
#[ignore = "needs root"]
fn fragments_send_a_channel_through_user_space_until_they_stop() {
    let home = Home::new();
    let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
    let (_relay, mut gateway) = home.start(gateway_settings());
    let viewer = tv.watch(channel);
    let large = home
        .source
        .send_as(channel, Stream { size: 3000, dont_fragment: false, ..Stream::default() });
    viewer.assert_flawless();
    wait_for_reason(&gateway, "fragments");
    drop(large);
    viewer.assert_stops();
    viewer.reset();
    let _source = home.source.send(channel);
    assert_fast(&mut gateway, &viewer);
    viewer.assert_flawless();
}

#[test]
#[ignore = "needs root"]
fn a_program_that_joins_on_the_upstream_device_keeps_its_stream() {
    let (home, settings) = native_home();
    let (tv, [channel, _]) = (home.host("tv"), asm_channels());
    let mut gateway = home.router.daemon(settings);
    let (_source, viewer) = (home.source.send(channel), tv.watch_any(channel));
    assert_fast(&mut gateway, &viewer);
    let filter = amtd::lab::Filter::Exclude(&[]);
    home.router.join(Some("wan"), channel.destination(), filter).assert_flawless();
    wait_for_reason(&gateway, "listens on its port");
    viewer.assert_flawless();
}

#[test]
#[ignore = "needs root"]
fn a_source_list_holds_for_an_any_source_join() {
    let home = Home::new();
    let tv = home.host("tv");
    let ranges =
        ["10.0.0.0/8", "198.51.100.8/31", home::SOURCE_V4, "2001:db8:6::/48", home::SOURCE_V6];
    let (_relay, mut gateway) = home.start(gateway_settings().list("isp.source", &ranges));
    for (channel, other) in
        asm_channels().into_iter().zip([home::OTHER_SOURCE_V4, home::OTHER_SOURCE_V6])
    {
        let other = Channel { source: amtd::lab::ip(other), ..channel };
        let (_sources, viewer) =
            ([channel, other].map(|c| home.source.send(c)), tv.watch_any(channel));
        assert_fast(&mut gateway, &viewer);
        assert_eq!(viewer.tally().sources, [channel.source]);
    }
}

/// The relay is behind a veth, so its packets arrive with the outer checksum still to be filled in.
#[test]
#[ignore = "needs root"]
fn an_unfinished_tunnel_checksum_is_not_written_into_the_frame() {
    for relay in [home::RELAY_V4, home::RELAY_V6] {
        let home = Home::new();
        let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
        home.router.exec("ethtool", &["-K", "tv", "tx", "off"]);
        let index = tv.index("eth0");
        let senders = Arc::new(Mutex::new(Vec::new()));
        let seen = senders.clone();
        let _tap = Worker::read(tv.must("tap eth0", || frame_socket(index, true)), move |frame| {
            if frame.starts_with(&multicast_mac(channel.group)) {
                seen.lock().unwrap().push(frame[6..12].to_vec());
            }
        });
        let (_relay, mut gateway) = home.start(gateway_settings().list("isp.relay", &[relay]));
        let (_source, viewer) = (home.source.send(channel), tv.watch(channel));
        assert_fast(&mut gateway, &viewer);
        let mut senders = senders.lock().unwrap().clone();
        senders.dedup();
        assert_eq!(senders, [home.router.link("br-lan").mac]);
    }
}

#[test]
#[ignore = "needs root"]
fn cap_bpf_is_enough_and_without_it_status_says_so() {
    let home = Home::new();
    let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
    let (_relay, _source) = (home.relay.daemon(home::relay_settings()), home.source.send(channel));
    for (more, path) in [(",+bpf", "fast"), ("", "user")] {
        let folder = scratch_folder();
        let [config, socket] = ["amt", "sock"].map(|name| folder.join(name).display().to_string());
        fs::write(&config, gateway_settings().to_string()).unwrap();
        let mut command = Command::new("setpriv");
        command
            .arg(format!("--bounding-set=-all,+net_admin,+net_raw{more}"))
            .arg("--inh-caps=-all");
        command.args([env!("CARGO_BIN_EXE_amtd"), "run", "-c", &config, "--socket", &socket]);
        let _gateway = home.router.spawn(&mut command);
        let viewer = tv.watch(channel);
        viewer.assert_flawless();
        let status = home.router.amtd(&["status", "--json", "--socket", &socket]).expect_success();
        let channel = &serde_json::from_str::<Value>(&status).unwrap()["channels"][0];
        assert_eq!(channel["path"], path);
        assert_eq!(channel["path_reason"].to_string().contains("CAP_BPF"), path == "user");
    }
}

fn program_that_returns(verdict: i32) -> Program {
    let mut code = Assembler::default();
    code.exit_with(verdict);
    Program::load(&code.finish()).unwrap()
}

#[test]
#[ignore = "needs root"]
fn programs_behind_ours_see_all_other_traffic() {
    let home = Home::new();
    let (tv, [channel, _]) = (home.host("tv"), ssm_channels());
    let (_relay, mut gateway) = home.start(gateway_settings());
    let (_source, viewer) = (home.source.send(channel), tv.watch(channel));
    assert_fast(&mut gateway, &viewer);
    let (wan, program) = (home.router.index("wan"), program_that_returns(verdict::DROP));
    let filter = home.router.must("add a filter", || Attachment::filter(&program, wan, 0));
    assert!(!reaches(&home.relay, &home.router));
    viewer.assert_flawless();
    home.router.run(|| drop(filter));
    assert!(reaches(&home.relay, &home.router));
}

/// The way in for a kernel without tcx, around the commands with which SQM starts.
#[test]
#[ignore = "needs root"]
fn the_tc_filter_lets_sqm_start_and_comes_back_after_it() {
    let home = Home::new();
    let tc = |words: &str| home.router.exec("tc", &words.split(' ').collect::<Vec<_>>());
    let (wan, program) = (home.router.index("wan"), program_that_returns(verdict::DROP));
    let filter = home.router.must("add a filter", || Attachment::filter(&program, wan, 0));
    assert!(!reaches(&home.relay, &home.router));
    for qdisc in ["clsact", "handle ffff: ingress"] {
        tc(if qdisc == "clsact" {
            "qdisc del dev wan handle ffff: ingress"
        } else {
            "qdisc del dev wan clsact"
        });
        tc(&format!("qdisc add dev wan {qdisc}"));
        tc("filter add dev wan ingress protocol all prio 10 u32 match u32 0 0 flowid 1:1");
        assert!(reaches(&home.relay, &home.router));
        home.router.must("restore the filter", || filter.restore());
        assert!(!reaches(&home.relay, &home.router));
    }
    home.router.run(|| drop(filter));
    let left = tc("filter show dev wan ingress");
    assert!(left.contains("u32") && !left.contains("bpf"), "{left}");
}

/// Whether a unicast datagram gets across the access link.
fn reaches(relay: &Node, router: &Node) -> bool {
    let socket = router.udp(&format!("{}:0", home::ROUTER_V4));
    socket.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    let sender = relay.udp("0.0.0.0:0");
    // Long enough for the next try of an address resolution that was dropped.
    (0..8).any(|_| {
        sender.send_to(b"?", socket.local_addr().unwrap()).unwrap();
        socket.recv(&mut [0]).is_ok()
    })
}
