//! The parsers of what comes from the network.

use std::net::IpAddr;
use std::time::Duration;

use amtd::time::Instant;
use amtd::wire::amt::Message;
use amtd::wire::checksum::Checksum;
use amtd::wire::gmp::{self, Datagram, Version};
use amtd::wire::ip::{self, Header, protocol};
use amtd::wire::loss::{self, LossMeter};
use amtd::wire::reassembly::Reassembler;
use amtd::wire::translate::Rewriter;
use amtd::wire::{Drops, Family, oversize};

use super::input::{self, Input};

pub fn amt(bytes: &[u8]) {
    if let Ok(message) = Message::parse(bytes) {
        assert_eq!(Message::parse(&message.to_bytes()), Ok(message));
    }
}

pub fn gmp(bytes: &[u8]) {
    let _ = Datagram::parse(bytes);
    let Ok(datagram) = Datagram::parse(&sealed(bytes)) else { return };
    // We send no older query, so those do not come back the same.
    if !matches!(&datagram.message, gmp::Message::Query(query) if query.version != Version::V3) {
        let packet = datagram.message.to_packet(datagram.source);
        assert_eq!(Datagram::parse(&packet).as_ref(), Ok(&datagram));
        let is_advertisement = matches!(datagram.message, gmp::Message::RouterAdvertisement { .. });
        assert!(is_advertisement || Header::parse_data(&packet).is_err(), "it passes as data");
    }
    let Some((_, records)) = datagram.message.into_records() else { return };
    let mtu = 128 + bytes.len() % 256;
    for report in gmp::pack_reports(Family::of(datagram.source), records, mtu) {
        assert!(report.to_packet(datagram.source).len() <= mtu);
    }
}

/// An MTU, and a packet to forward, fragment and translate.
pub fn ip(bytes: &[u8]) {
    let mut input = Input(bytes);
    let mtu = input.word();
    let _ = Header::parse_data(input.0);
    let mut packet = sealed(input.0);
    let Ok(mut header) = Header::parse(&packet) else { return };
    let verdict = Header::parse_data(&packet).map(drop);
    if header.hop_limit > 1 {
        header.decrement_hop_limit(&mut packet);
    }
    header.seal_udp(&mut packet);
    assert_eq!(Header::parse(&packet), Ok(header));
    assert_eq!(Header::parse_data(&packet).map(drop), verdict);
    assert!(oversize::too_big_message(&header, &packet, mtu).len() <= 1280 - ip::V6_HEADER_LEN);

    let mut pieces = Vec::new();
    let mut keep = |piece: &[u8]| pieces.push(piece.to_vec());
    if oversize::fragment(&header, &packet, mtu.into(), &mut Vec::new(), &mut keep) {
        assert!(pieces.iter().all(|piece| piece.len() <= mtu.into()));
        let payload = |piece: &Vec<u8>| Header::parse(piece).unwrap().payload(piece).to_vec();
        assert_eq!(pieces.iter().flat_map(payload).collect::<Vec<_>>(), header.payload(&packet));
        if header.fragment.is_none() && !pieces.is_empty() {
            let (whole, bytes) = reassemble(&pieces);
            assert_eq!(whole.payload(&bytes), header.payload(&packet));
        }
    }
    translate(&header, &packet, mtu.into());
}

/// Any packets, among well-formed fragments whose data tells its own position.
pub fn reassembly(bytes: &[u8]) {
    let (mut input, mut now) = (Input(bytes), Instant::now());
    let (mut reassembler, mut drops) = (Reassembler::default(), Drops::default());
    let mut only_ours = true;
    while !input.is_empty() {
        now += Duration::from_millis(input.pick(&[0, 0, 0, 700]));
        let is_ours = input.flag();
        only_ours &= is_ours;
        let packet = if is_ours { fragment(&mut input) } else { sealed(input.chunk()) };
        let Ok(header) = Header::parse(&packet) else { continue };
        if let Some((whole, bytes)) = reassembler.push(&packet, &header, now, &mut drops) {
            assert_eq!((Header::parse(&bytes), whole.fragment), (Ok(whole), None));
            let in_place = |(at, &byte): (usize, &u8)| byte == pattern(at);
            assert!(!only_ours || whole.payload(&bytes).iter().enumerate().all(in_place));
        }
    }
}

/// UDP payloads: any bytes, or transport packets with or without a header before them.
pub fn loss(bytes: &[u8]) {
    let (mut input, mut meter) = (Input(bytes), LossMeter::default());
    let mut most_received = 0;
    while !input.is_empty() {
        let mut payload = input.chunk().to_vec();
        for _ in 0..input.below(4) {
            let end = payload.len() + loss::TS_PACKET_LEN;
            payload.push(loss::TS_SYNC);
            payload.extend((0..5).map(|_| input.byte()));
            payload.resize(end, 0);
        }
        assert!(loss::strip_rtp(&payload).len() <= payload.len());
        meter.observe(&payload);
        most_received += 1 + (payload.len() / loss::TS_PACKET_LEN) as u64;
        assert!(meter.figures().is_none_or(|figures| figures.received <= most_received));
        match input.byte() {
            255 => meter.restart(),
            // What the fast path found to have been only late.
            254 => meter.add((0, -i32::from(input.byte())), (0, 0)),
            _ => {}
        }
    }
}

fn translate(header: &Header, packet: &[u8], mtu: usize) {
    let family = header.family().other();
    let addresses = (input::source(family, 1), Input(&[]).group(family));
    let (mut rewriter, mut pieces) = (Rewriter::default(), Vec::new());
    rewriter.mtu = mtu;
    let mut keep = |piece: &mut [u8]| pieces.push(piece.to_vec());
    let result = match family {
        Family::V4 => rewriter.to_ipv4(packet, header, addresses, &mut keep),
        Family::V6 => rewriter.to_ipv6(packet, header, addresses, &mut keep),
    };
    assert_eq!(result.is_err(), pieces.is_empty());
    for piece in &pieces {
        let new = Header::parse(piece).unwrap();
        assert_eq!(((new.source, new.destination), new.protocol), (addresses, header.protocol));
        assert!(!new.is_membership(piece));
    }
    if result.is_ok() && header.fragment.is_none() {
        let (new, bytes) = reassemble(&pieces);
        assert_eq!(new.udp(&bytes), header.udp(packet));
        let mut resealed = bytes.clone();
        new.seal_udp(&mut resealed);
        assert_eq!(bytes, resealed, "the UDP checksum went wrong");
    }
}

fn reassemble(pieces: &[Vec<u8>]) -> (Header, Vec<u8>) {
    let (mut reassembler, mut drops) = (Reassembler::default(), Drops::default());
    let now = Instant::now();
    let push =
        |piece: &Vec<u8>| reassembler.push(piece, &Header::parse(piece).unwrap(), now, &mut drops);
    pieces.iter().rev().find_map(push).expect("the pieces make a whole")
}

fn pattern(position: usize) -> u8 {
    (position % 251) as u8
}

fn fragment(input: &mut Input<'_>) -> Vec<u8> {
    let (family, id, more) = (input.family(), input.below(40), u16::from(input.flag()));
    let (eighths, len) = (input.word() & 0x1fff, usize::from(input.byte()));
    let (source, group) = (input::source(family, 1), Input(&[]).group(family));
    let mut packet = ip::udp_packet(source, group, 0, 8, &[]);
    packet.truncate(packet.len() - ip::UDP_HEADER_LEN);
    if family == Family::V4 {
        packet[5] = id;
        packet[6..8].copy_from_slice(&(more << 13 | eighths).to_be_bytes());
    } else {
        packet[6] = protocol::FRAGMENT;
        let [high, low] = (eighths << 3 | more).to_be_bytes();
        packet.extend([protocol::UDP, 0, high, low, 0, 0, 0, id]);
    }
    packet.extend((0..len).map(|at| pattern(usize::from(eighths) * 8 + at)));
    sealed(&packet)
}

/// With its IP length and its IP, IGMP or ICMPv6 checksums put right, which a fuzzer cannot guess.
fn sealed(bytes: &[u8]) -> Vec<u8> {
    let (mut packet, len) = (bytes.to_vec(), bytes.len());
    match bytes.first().map(|byte| (byte >> 4, usize::from(byte & 15) * 4)) {
        Some((4, header_len)) if (ip::V4_HEADER_LEN..=len).contains(&header_len) => {
            packet[2..4].copy_from_slice(&(len as u16).to_be_bytes());
            ip::seal_v4_header(&mut packet[..header_len]);
        }
        Some((6, _)) if len >= ip::V6_HEADER_LEN => {
            packet[4..6].copy_from_slice(&((len - ip::V6_HEADER_LEN) as u16).to_be_bytes());
        }
        _ => {}
    }
    let Ok(header) = Header::parse(&packet) else { return packet };
    let body = &mut packet[header.payload_offset..header.len];
    let start = match (header.source, header.protocol) {
        _ if body.len() < 4 => return packet,
        (IpAddr::V4(_), protocol::IGMP) => Checksum::default(),
        (IpAddr::V6(_), protocol::ICMPV6) => {
            Checksum::pseudo_header(header.source, header.destination, header.protocol, body.len())
        }
        _ => return packet,
    };
    body[2..4].fill(0);
    let sum = start.bytes(body).finish();
    body[2..4].copy_from_slice(&sum.to_be_bytes());
    packet
}
