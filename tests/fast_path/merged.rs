//! Packets that the kernel has merged (GRO), as OpenWrt's does with each burst.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use amtd::lab::home::ssm_channels;
use amtd::lab::{Channel, Node, Source, Stream, Worker, wait_until};
use amtd::sys::lab::socket::{Membership, change_membership};
use amtd::sys::netlink::Framing;
use amtd::wire::Family;
use amtd::wire::ip::Header;
use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::SockRef;

use super::behaviour::{native_home, wait_for_reason};
use super::rig::{self, Lane, Rig};

/// Of each kind.
const LANES: u8 = 2;
const BURSTS: u32 = 12;

/// Sends numbered packets down every lane, in bursts that a tunnel's lanes share. Every other
/// burst has a longer packet behind it, which is not merged and must not overtake it.
fn send_bursts(rig: &Rig, sent_before: usize) -> usize {
    let lanes: Vec<_> = Lane::all(LANES).collect();
    let mut number = (sent_before / lanes.len()) as u32;
    for burst in 0..BURSTS {
        let sizes = [600; 7].into_iter().take(2 + burst as usize % 6);
        let sizes: Vec<_> = sizes.chain((burst % 2 == 0).then_some(900)).collect();
        rig.burst(|| {
            for pair in lanes.chunks(LANES.into()) {
                for (number, &size) in (number..).zip(&sizes) {
                    for &lane in pair {
                        rig.send(lane, &lane.packet(&Source::payload(number, size)));
                    }
                }
            }
        });
        number += sizes.len() as u32;
    }
    number as usize * lanes.len() - sent_before
}

/// Each lane's packets have come whole, once and in order, with one hop less.
#[track_caller]
fn assert_intact(rig: &Rig, count: usize) {
    wait_until("every packet", || rig.counts() == [count; 2]);
    for (packets, lane) in
        rig.outputs().iter().flat_map(|lan| Lane::all(LANES).map(move |l| (lan, l)))
    {
        let of_lane =
            packets.iter().filter(|each| Header::parse(each).unwrap().destination == lane.group());
        for (number, packet) in (0..).zip(of_lane) {
            // The kernel gives the parts of a merged IPv4 packet identifications of its own.
            let header = Header::parse(packet).unwrap();
            let size = header.udp(packet).unwrap().1.len();
            let sent = lane.packet(&Source::payload(number, size));
            assert_eq!(header.hop_limit, 15);
            assert!(header.payload(packet) == header.payload(&sent), "packet {number} of {lane:?}");
        }
    }
}

fn with_the_daemon_stopped(framing: Framing, has_priority_tag: bool) {
    let mut rig = Rig::new(framing, "auto", LANES);
    let line = rig.merge_packets(has_priority_tag);
    rig.freeze(true);
    assert_intact(&rig, send_bursts(&rig, 0));
    rig.freeze(false);
    for way in rig::WAYS {
        line.wait_for("a merged packet", |frame| {
            frame.packet.len() > 1200
                && frame.header.destination.is_multicast() == way.is_none()
                && way.is_none_or(|family| family == frame.header.family())
        });
    }
    let status = rig.gateway.status();
    assert!(status["channels"].as_array().unwrap().iter().all(|each| each["path"] == "fast"));
}

#[test]
#[ignore = "needs root"]
fn bursts_stay_on_the_fast_path() {
    with_the_daemon_stopped(Framing::Ethernet, false);
}

#[test]
#[ignore = "needs root"]
fn bursts_with_a_priority_tag_do_too() {
    with_the_daemon_stopped(Framing::Ethernet, true);
}

#[test]
#[ignore = "needs root"]
fn bursts_over_ppp_do_too() {
    with_the_daemon_stopped(Framing::Bare, false);
}

#[test]
#[ignore = "needs root"]
fn a_channel_in_user_space_gets_its_share_of_a_merged_packet_in_order() {
    for framing in [Framing::Ethernet, Framing::Bare] {
        let mut rig = Rig::new(framing, "auto", LANES);
        // Too many ranges for the fast path, which concerns only the any-source lanes.
        let ranges = (1..6).flat_map(|n| [format!("10.{n}.0.0/16"), format!("2001:db8:{n}::/48")]);
        let ranges: Vec<_> = ranges.chain(["198.51.100.0/24".into()]).collect();
        let ranges: Vec<_> = ranges.iter().map(String::as_str).collect();
        let settings = (0..3).fold(rig::settings("auto", LANES + 1), |settings, way| {
            settings.list(&format!("way{way}.source"), &ranges)
        });
        rig.gateway.reload(settings);
        rig.gateway.wait_for_status("six channels in user space", |status| {
            let channels = status["channels"].as_array().unwrap().iter();
            channels.filter(|each| each["path"] == "user").count() == 6
        });
        let _line = rig.merge_packets(false);
        assert_intact(&rig, send_bursts(&rig, 0));
    }
}

#[test]
#[ignore = "needs root"]
fn without_the_fast_path_they_play_too_and_go_on_when_it_is_turned_on() {
    let mut rig = Rig::new(Framing::Ethernet, "off", LANES);
    let _line = rig.merge_packets(false);
    let count = send_bursts(&rig, 0);
    assert_intact(&rig, count);
    rig.gateway.reload(rig::settings("auto", LANES + 1));
    rig.freeze(true);
    assert_intact(&rig, count + send_bursts(&rig, count));
}

/// A sender behind a veth hands over its packets merged, so this needs no tool in a guest.
#[test]
#[ignore = "needs root"]
fn splitting_ends_with_the_daemon() {
    for channel in ssm_channels() {
        let (home, settings) = native_home();
        let (tv, mut gateway) = (home.host("tv"), home.router.daemon(settings));
        let viewer = tv.watch(channel);
        gateway.wait_for("/channels/0/path", "fast");
        let socket = home.source.sender(channel, Stream::default());
        setsockopt(&socket, sockopt::UdpGsoSegment, &1316).unwrap();
        let send = |first: u32| {
            let merged: Vec<_> =
                (first..first + 8).flat_map(|n| Source::payload(n, 1316)).collect();
            socket.send_to(&merged, &channel.destination().into()).unwrap();
        };
        gateway.signal(Signal::SIGSTOP);
        send(0);
        wait_until("eight packets", || viewer.tally().received == 8);
        gateway.kill();
        viewer.reset();
        send(8);
        viewer.assert_gets_nothing();
    }
}

#[test]
#[ignore = "needs root"]
fn a_program_that_is_bound_to_the_upstream_device_keeps_its_stream() {
    for channel in ssm_channels() {
        let (home, settings) = native_home();
        let (tv, gateway) = (home.host("tv"), home.router.daemon(settings));
        let (_source, viewer) = (send_merged(&home.source, channel), tv.watch(channel));
        viewer.assert_plays();
        let socket = home.router.udp(
            &SocketAddr::new(Family::of(channel.group).unspecified(), channel.port).to_string(),
        );
        let (index, join) = (home.router.index("wan"), Membership::JoinSource(channel.source));
        home.router.must("join", || {
            SockRef::from(&socket).bind_device(Some(b"wan"))?;
            change_membership(&SockRef::from(&socket), index, channel.group, join)
        });
        assert_eq!(socket.recv(&mut [0; 2000]).unwrap(), 1316);
        wait_for_reason(&gateway, "listens on its port");
        viewer.assert_flawless();
    }
}

fn send_merged(source: &Node, channel: Channel) -> Worker {
    let socket = source.sender(channel, Stream::default());
    setsockopt(&socket, sockopt::UdpGsoSegment, &1316).unwrap();
    let mut numbers = 0..;
    Worker::repeat(move || {
        let merged = numbers.by_ref().take(4).flat_map(|number| Source::payload(number, 1316));
        socket.send_to(&merged.collect::<Vec<_>>(), &channel.destination().into()).unwrap();
        thread::sleep(Duration::from_millis(20));
    })
}
