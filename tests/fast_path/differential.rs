//! Both paths get the same generated packets, and must give the same output and the same counts.

use amtd::lab::{Settings, wait_until};
use amtd::sys::netlink::Framing;
use amtd::wire::ip::udp_packet;
use rand::SeedableRng;
use rand::rngs::StdRng;
use serde_json::{Value, json};

use super::packets;
use super::rig::{self, Lane, Rig};

/// Lanes of each kind. An odd packet sends its channel on a detour, so each gets a lane of its own.
const LANES: u8 = 60;
/// An emulator is slow.
const SEEDS: u64 =
    if cfg!(any(target_arch = "mips", target_arch = "arm", target_arch = "s390x")) { 1 } else { 5 };

#[derive(Debug, PartialEq)]
struct Outcome {
    outputs: [Vec<Vec<u8>>; 2],
    channels: Vec<Value>,
    drops: Value,
}

impl Outcome {
    fn of(rig: &Rig, spare: u8) -> Outcome {
        rig.settle(spare);
        let mut status = rig.gateway.status();
        // This counts the real relay's late answers to replaced Requests, not generated packets.
        status["drops"]["wrong_nonce"].take();

        let counts = |channel: &Value| {
            json!(["source", "group", "packets", "bytes", "port", "loss"].map(|key| &channel[key]))
        };
        // A stable sort: the order within each channel still counts.
        let by_group = |mut packets: Vec<Vec<u8>>| {
            packets.sort_by_cached_key(|packet| {
                amtd::wire::ip::Header::parse(packet).unwrap().destination
            });
            packets
        };
        Outcome {
            outputs: rig.outputs().map(by_group),
            channels: status["channels"].as_array().unwrap().iter().map(counts).collect(),
            drops: status["drops"].clone(),
        }
    }

    #[track_caller]
    fn assert_same(&self, user: &Outcome) {
        for (fast, user) in self.outputs.iter().zip(&user.outputs) {
            for (fast, user) in fast.iter().zip(user) {
                assert_eq!(fast, user);
            }
            assert_eq!(fast.len(), user.len());
        }
        for (fast, user) in self.channels.iter().zip(&user.channels) {
            assert_eq!(fast, user);
        }
        assert_eq!(self.drops, user.drops);
    }
}

/// Sends what `send` does, which on the fast path must get through while the daemon is stopped.
fn send_plain(rig: &mut Rig, fast_path: &str, send: impl FnOnce(&Rig) -> usize) {
    let before = rig.counts()[0];
    rig.freeze(fast_path == "auto");
    let count = before + send(rig);
    wait_until("every plain packet", || rig.counts() == [count; 2]);
    rig.freeze(false);
}

fn generated_packets(framing: Framing, seed: u64) {
    let [fast, user] = ["auto", "off"].map(|fast_path| {
        let mut rig = Rig::new(framing, fast_path, LANES);
        let mut random = StdRng::seed_from_u64(seed);
        send_plain(&mut rig, fast_path, |rig| {
            for lane in Lane::all(LANES) {
                let packet = packets::plain(lane, rig.ports, &mut random);
                rig.inject(lane.way.unwrap_or(lane.family), &packet);
            }
            Lane::all(LANES).count()
        });
        for lane in Lane::all(LANES) {
            let (family, packets) = packets::odd(lane, rig.ports, &mut random);
            for packet in packets.iter() {
                rig.inject(family, packet);
            }
            rig.send(lane, &lane.packet(b"after the odd one"));
        }
        Outcome::of(&rig, LANES)
    });
    fast.assert_same(&user);
    let reasons = ["malformed", "bad_checksum", "bad_source", "control_as_data", "not_joined"];
    for reason in reasons.into_iter().chain(["wrong_upstream", "ttl_expired", "too_big"]) {
        assert_ne!(user.drops[reason], 0, "no packet was dropped as {reason}");
    }
}

#[test]
#[ignore = "needs root"]
fn generated_packets_on_ethernet() {
    for seed in 0..SEEDS {
        generated_packets(Framing::Ethernet, seed);
    }
}

#[test]
#[ignore = "needs root"]
fn generated_packets_without_a_link_header() {
    for seed in SEEDS..2 * SEEDS {
        generated_packets(Framing::Bare, seed);
    }
}

#[test]
#[ignore = "needs root"]
fn forward_ttl1() {
    let [fast, user] = ["auto", "off"].map(|fast_path| {
        let mut rig = Rig::new(Framing::Ethernet, fast_path, 2);
        let allow = |settings: Settings, way| settings.set(&format!("way{way}.forward_ttl1"), 1);
        rig.gateway.reload((0..3).fold(rig::settings(fast_path, 3), allow));
        let mut random = StdRng::seed_from_u64(4);
        for is_marked in [false, true].repeat(8) {
            send_plain(&mut rig, fast_path, |rig| {
                for lane in Lane::all(2) {
                    rig.send(lane, &packets::last_hop(lane, is_marked, &mut random));
                }
                Lane::all(2).filter(|lane| !is_marked || lane.way.is_some()).count()
            });
        }
        Outcome::of(&rig, 2)
    });
    fast.assert_same(&user);
    assert_eq!(
        user.drops["ttl_expired"],
        8 * Lane::all(2).filter(|lane| lane.way.is_none()).count()
    );
}

#[test]
#[ignore = "needs root"]
fn loss_figures() {
    let [fast, user] = ["auto", "off"].map(|fast_path| {
        let mut rig = Rig::new(Framing::Ethernet, fast_path, 2);
        rig.home.router.set_mtu("guest", 1500);
        rig.gateway.reload(rig::settings(fast_path, 3));
        let mut random = StdRng::seed_from_u64(3);
        for lane in Lane::all(2) {
            let stream = [packets::rtp_stream, packets::transport_stream][usize::from(lane.number)];
            // In parts, so that the figures are folded in more than once.
            for part in stream(&mut random, 400).chunks(200) {
                send_plain(&mut rig, fast_path, |rig| {
                    part.iter().map(|payload| rig.send(lane, &lane.packet(payload))).count()
                });
                rig.gateway.status();
            }
        }
        Outcome::of(&rig, 2)
    });
    fast.assert_same(&user);
    let lossy = user.channels.iter().filter(|counts| counts[5]["lost"].as_u64() > Some(0));
    assert_eq!(lossy.count(), Lane::all(2).count());
}

#[test]
#[ignore = "needs root"]
fn the_port_of_the_stream() {
    let [fast, user] = ["auto", "off"].map(|fast_path| {
        let mut rig = Rig::new(Framing::Ethernet, fast_path, 1);
        let report = [&[0x80, 200, 0, 6][..], &[0; 24]].concat();
        let mut ports = Vec::new();
        // Each stage is a pattern of ports and how often it repeats. Those that are odd get RTCP.
        for (pattern, rounds) in [
            (&[5005][..], 40),
            (&[5006, 5005], 1),
            (&[5004, 5004, 5006, 5004, 5004, 5008, 5005], 14),
            (&[5004, 5004, 5006, 5004, 5004, 5008], 25),
            (&[5004, 6000, 6000], 40),
            (&[6000], 29),
            (&[6000], 1),
        ] {
            for lane in Lane::all(1) {
                send_plain(&mut rig, fast_path, |rig| {
                    let send = |port: u16| {
                        let payload = if port % 2 == 1 { &report } else { &report[..27] };
                        rig.send(lane, &udp_packet(lane.source(), lane.group(), port, 16, payload));
                    };
                    pattern.repeat(rounds).into_iter().map(send).count()
                });
            }
            let status = rig.gateway.status();
            let channels = status["channels"].as_array().unwrap().iter();
            let used = channels.filter(|channel| channel["packets"] != 0);
            ports.push(Vec::from_iter(used.map(|channel| channel["port"].as_u64())));
        }
        ports
    });
    assert_eq!(fast, user);
    let expected = [None].into_iter().chain([5006, 5006, 5004, 5004, 5004, 6000].map(Some));
    assert_eq!(user, Vec::from_iter(expected.map(|port| vec![port; Lane::all(1).count()])));
}
