//! Generated packets: sound ones, odd ones and broken ones.

use amtd::lab::ip;
use amtd::wire::Family;
use amtd::wire::ip::{Header, protocol, seal_v4_header, udp_packet};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::rig::{Lane, PORT, Ports, SMALLER_MTU, WAYS};

/// Each side of every edge in `addr::is_routable_source`.
const SOURCES: [&str; 2] = [
    "0.0.0.1 1.0.0.0 126.255.0.1 127.0.0.1 128.0.0.1 169.253.0.1 169.254.0.1 223.1.1.1 224.1.1.1 \
     255.255.255.255",
    ":: ::1 ::ffff:192.0.2.9 0:0:0:1::1 1::1 fe7f::1 fe80::1 febf::1 fec0::1 feff::1 ff00::1",
];

/// How many kinds of packet [`odd`] makes before it turns to flipping bits.
pub const KINDS: u8 = 40;

/// A short random pattern, repeated: the generator is slow under an emulator.
fn bytes(random: &mut StdRng, len: usize) -> Vec<u8> {
    let mut bytes = random.random::<u64>().to_le_bytes()[..7].repeat(len.div_ceil(7));
    bytes.truncate(len);
    bytes
}

/// A packet that the fast path has to take, as it travels on the WAN.
pub fn plain(lane: Lane, ports: Ports, random: &mut StdRng) -> Vec<u8> {
    let longest = SMALLER_MTU - lane.packet(&[]).len();
    let len = *[0, 1, longest, random.random_range(0..longest)].choose(random).unwrap();
    let hop_limit = *[2, 255, random.random_range(2..255)].choose(random).unwrap();
    let mut packet = udp_packet(lane.source(), lane.group(), PORT, hop_limit, &bytes(random, len));
    packet[1] = random.random(); // The traffic class.
    if lane.family == Family::V4 {
        random.fill(&mut packet[4..6]); // The identification, to vary the checksum.
    }
    ports.wrap(lane.way, &resealed(packet))
}

/// A packet with a hop limit of 1 and any traffic class, with or without the mark of `forward_ttl1`.
pub fn last_hop(lane: Lane, is_marked: bool, random: &mut StdRng) -> Vec<u8> {
    let mut packet = udp_packet(lane.source(), lane.group(), PORT, 1, &bytes(random, 100));
    let mark = [0x0c, 0xc0][lane.family.index()];
    packet[1] = loop {
        let class: u8 = random.random();
        if (class & mark == mark) == is_marked {
            break class;
        }
    };
    resealed(packet)
}

/// What the lane's number stands for, as one or two packets on the WAN with their family.
pub fn odd(lane: Lane, ports: Ports, random: &mut StdRng) -> (Family, Vec<Vec<u8>>) {
    let mut packet = lane.packet(&bytes(random, 200));
    let header_len = Header::parse(&packet).unwrap().payload_offset;
    let [hop_limit_at, protocol_at] = [[8, 9], [7, 6]][lane.family.index()];
    let mut way = lane.way;
    match lane.number {
        kind @ 0..=1 => packet[hop_limit_at] = kind,
        2 => packet.truncate(packet.len() - 1),
        3 => packet.truncate(header_len + 4),
        4 => packet.push(0),
        5 => packet = with_options(packet),
        6 => packet = as_fragment(packet, 0),
        7 => packet = as_fragment(packet, 30),
        8 => packet[protocol_at] = protocol::IGMP,
        9 => (packet[protocol_at], packet[header_len]) = (protocol::ICMPV6, 130),
        10 => packet[protocol_at] = 136,
        11 => packet[header_len + 5] += 1, // The UDP length.
        12 => packet[header_len + 5] -= 1,
        kind @ 13..=14 => {
            packet = lane.packet(&bytes(random, SMALLER_MTU + 1 - header_len - 8));
            if lane.family == Family::V4 && kind == 14 {
                packet[6] = 0; // It may be fragmented.
            }
        }
        kind @ 15..=16 => {
            way =
                WAYS.into_iter().filter(|&way| way != lane.way).nth(usize::from(kind) - 15).unwrap()
        }
        kind @ 17..KINDS if kind % 2 == 1 || kind == 18 => {
            let sources: Vec<_> = SOURCES[lane.family.index()].split_whitespace().collect();
            let source = ip(sources[usize::from(kind) / 2 % sources.len()]);
            packet = udp_packet(source, lane.group(), PORT, 16, b"from elsewhere");
        }
        _ => {}
    }
    let flips = lane.number >= KINDS;
    let flip_outer = flips && way.is_some() && random.random();
    if flips && !flip_outer {
        flip_bit(&mut packet[..header_len + 8], random);
    }
    if !flips || random.random_ratio(3, 4) {
        packet = resealed(packet);
    }

    let mut wrapped = ports.wrap(way, &packet);
    let Some(outer) = way else { return (lane.family, vec![wrapped]) };
    let udp = Header::parse(&wrapped).unwrap().payload_offset;
    match lane.number {
        20 => wrapped = with_options(wrapped),
        22 => return (outer, in_two_fragments(wrapped)),
        24 => wrapped.push(0),
        26 => wrapped[udp - outer.address_len() - 1] ^= 8, // The relay's address.
        28 => wrapped[udp - 1] ^= 8,                       // Ours.
        30 => wrapped[udp + 1] ^= 1,                       // The relay's port.
        32 => wrapped[udp + 8] = 0x16,                     // The version of AMT.
        34 => wrapped[udp + 9] = 0xff,                     // Its reserved byte.
        36 => {
            wrapped[udp + 6..][..2].fill(0);
            return (outer, vec![wrapped]);
        }
        _ if flip_outer => flip_bit(&mut wrapped[..udp + 10], random),
        _ => {}
    }
    if !flips || random.random_ratio(3, 4) {
        wrapped = resealed(wrapped);
    }
    // The tunnel's UDP checksum is the one thing that the fast path does not check.
    if let Ok(header) = Header::parse(&wrapped) {
        header.seal_udp(&mut wrapped);
    }
    (outer, vec![wrapped])
}

fn flip_bit(bytes: &mut [u8], random: &mut StdRng) {
    bytes[random.random_range(0..bytes.len())] ^= 1 << random.random_range(0..8);
}

fn is_v4(packet: &[u8]) -> bool {
    packet[0] >> 4 == 4
}

fn resealed(mut packet: Vec<u8>) -> Vec<u8> {
    if is_v4(&packet) {
        let len = (4 * usize::from(packet[0] & 0x0f)).clamp(20, packet.len());
        seal_v4_header(&mut packet[..len]);
    }
    packet
}

/// Makes the IP header tell the packet's new length.
fn resized(mut packet: Vec<u8>) -> Vec<u8> {
    let (at, len) = if is_v4(&packet) { (2, packet.len()) } else { (4, packet.len() - 40) };
    packet[at..][..2].copy_from_slice(&(len as u16).to_be_bytes());
    resealed(packet)
}

fn with_options(mut packet: Vec<u8>) -> Vec<u8> {
    if is_v4(&packet) {
        packet[0] += 1;
        packet.splice(20..20, [1, 1, 1, 0]);
    } else {
        let next = std::mem::replace(&mut packet[6], protocol::DESTINATION_OPTIONS);
        packet.splice(40..40, [next, 0, 1, 4, 0, 0, 0, 0]);
    }
    resized(packet)
}

/// Marks a packet as the fragment at `offset` units of 8 bytes. Only the first has more after it.
pub fn as_fragment(mut packet: Vec<u8>, offset: u16) -> Vec<u8> {
    let more = u16::from(offset == 0);
    if is_v4(&packet) {
        packet[6..8].copy_from_slice(&(more << 13 | offset).to_be_bytes());
    } else {
        let [high, low] = (offset << 3 | more).to_be_bytes();
        let next = std::mem::replace(&mut packet[6], protocol::FRAGMENT);
        packet.splice(40..40, [next, 0, high, low, 0, 0, 0, 1]);
    }
    resized(packet)
}

fn in_two_fragments(packet: Vec<u8>) -> Vec<Vec<u8>> {
    let (header, payload) = packet.split_at(Header::parse(&packet).unwrap().payload_offset);
    let (first, second) = payload.split_at(128);
    vec![as_fragment([header, first].concat(), 0), as_fragment([header, second].concat(), 16)]
}

/// RTP packets, some of them lost, late, doubled or from a sender that started anew.
pub fn rtp_stream(random: &mut StdRng, len: usize) -> Vec<Vec<u8>> {
    let (mut sequence, mut ssrc) = (u16::MAX - 50, [1, 2, 3, 4]);
    let packet = |_| {
        let mut late = 0;
        match random.random_range(0..40) {
            0..=3 => sequence = sequence.wrapping_add(random.random_range(2..6)),
            4 => {
                sequence = sequence.wrapping_add(*[63, 64, 65, 3000, 3001].choose(random).unwrap())
            }
            5..=9 => late = *[0, 1, 2, 3, 4, 63, 64].choose(random).unwrap(),
            10 => ssrc = random.random(),
            11 => return bytes(random, 20),
            _ => sequence = sequence.wrapping_add(1),
        }
        let [high, low] = sequence.wrapping_sub(late).to_be_bytes();
        [[0x80, 33, high, low], [0; 4], ssrc].concat()
    };
    (0..len).map(packet).collect()
}

/// Datagrams of up to six transport packets, with gaps and with everything that excuses a gap.
pub fn transport_stream(random: &mut StdRng, len: usize) -> Vec<Vec<u8>> {
    let mut pids =
        [0, 0x11, 0x100, 0x101, 0x200, 0x1000, 0x1ffe, 0x1fff].map(|pid: u16| (pid, 0u8));
    let mut index = 0;
    let mut packet = |random: &mut StdRng| {
        // The fast path has a short way for runs of ordinary packets.
        let is_ordinary = random.random_ratio(3, 4);
        if !is_ordinary {
            index = random.random_range(0..pids.len());
        }
        let (pid, counter) = &mut pids[index];
        *counter += if random.random_ratio(1, 8) { random.random_range(0..16) } else { 1 };
        *counter %= 16;
        let [high, low] = pid.to_be_bytes();
        let sync = if random.random_ratio(1, 100) { 0x46 } else { 0x47 };
        let flags = *[0, 0, 0x40, 0x80].choose(random).filter(|_| !is_ordinary).unwrap_or(&0);
        let contents =
            *[0x10, 0x30, 0x20, 0x90].choose(random).filter(|_| !is_ordinary).unwrap_or(&0x10);
        let adaptation = [random.random_range(0..2), random.random()];
        [&[sync, flags | high, low, contents | *counter][..], &adaptation, &[0xff; 182]].concat()
    };
    let datagram = |_| {
        let mut datagram: Vec<u8> =
            (0..random.random_range(1..=20).min(7)).flat_map(|_| packet(random)).collect();
        datagram.truncate(datagram.len() - usize::from(random.random_ratio(1, 30)));
        datagram
    };
    (0..len).map(datagram).collect()
}
