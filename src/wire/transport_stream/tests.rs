use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

const PMT_PID: u16 = 0x1000;
const VIDEO_PID: u16 = 0x100;
const AUDIO_PID: u16 = 0x101;
const H264: u8 = 0x1b;

/// Any adaptation field has these flags, and takes up what `payload` leaves.
fn packet(pid: u16, starts_unit: bool, flags: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = pid.to_be_bytes();
    let mut packet = vec![TS_SYNC, high | if starts_unit { 0x40 } else { 0 }, low, 0x10];
    if let Some(len) = 183usize.checked_sub(payload.len()) {
        packet[3] |= 0x20;
        packet.extend([len as u8, flags]);
        packet.resize(5 + len, 0xff);
    }
    [&packet, payload].concat()
}

fn table(pid: u16, kind: u8, body: &[u8]) -> Vec<u8> {
    let [high, low] = (body.len() as u16 + 9).to_be_bytes();
    let section = [&[0, kind, 0xb0 | high, low, 0, 1, 0xc1, 0, 0], body, &[0; CRC_LEN]].concat();
    let mut packets = Vec::new();
    for (index, part) in section.chunks(184).enumerate() {
        packets.extend(packet(pid, index == 0, 0, part));
        packets[index * TS_PACKET_LEN + 3] |= index as u8;
    }
    packets
}

/// The audio comes first, with this many bytes of descriptors.
fn tables_of(video_type: u8, descriptors: u8) -> Vec<u8> {
    let mut streams = vec![0xe1, 0, 0xf0, 0, 0x0f, 0xe1, 1, 0xf0, descriptors];
    streams.extend(vec![0; descriptors.into()]);
    streams.extend([video_type, 0xe1, 0, 0xf0, 0]);
    let programs = [0, 0, 0xe0, 0x10, 0, 1, 0xf0, 0];
    [table(PAT_PID, PAT_TABLE, &programs), table(PMT_PID, PMT_TABLE, &streams)].concat()
}

fn frame(pid: u16, flags: u8, start_codes: &[u8]) -> Vec<u8> {
    let mut pes = vec![0, 0, 1, 0xe0, 0, 0, 0x80, 0x80, 5, 0, 0, 1, 0x67, 1];
    for &code in start_codes {
        pes.extend([0, 0, 1, code, 0x10]);
    }
    packet(pid, true, flags, &pes)
}

pub fn tables() -> Vec<u8> {
    tables_of(H264, 0)
}

pub fn key_frame() -> Vec<u8> {
    frame(VIDEO_PID, 0, &[0x09, 0x67])
}

pub fn filler(packets: usize) -> Vec<u8> {
    packet(VIDEO_PID, false, 0, &[1; 184]).repeat(packets)
}

#[test]
fn the_video_decides_what_is_a_key_frame_and_the_indicator_only_where_it_cannot() {
    const INDICATOR: u8 = 0x40;
    for (video_type, flags, start_codes, is_key) in [
        (0x02, 0, &[0xb3][..], true),
        (0x02, INDICATOR, &[0x00], false),
        (H264, 0, &[0x09, 0x06, 0x67], true),
        (H264, INDICATOR, &[0x09, 0x68, 0x41], false),
        (H264, INDICATOR, &[0x09, 0x06], true),
        (H264, 0, &[0x09, 0x06], false),
        (0x24, 0, &[0x46, 0x40], true),
        (0x24, INDICATOR, &[0x46, 0x02], false),
        (0x42, INDICATOR, &[0x00], true),
        (0x42, 0, &[0xb3], false),
    ] {
        let stream = [tables_of(video_type, 0), frame(VIDEO_PID, flags, start_codes)].concat();
        let found = Scanner::default().scan(&stream);
        assert_eq!(found.is_some(), is_key, "{video_type:#x} {flags} {start_codes:x?}");
    }
}

#[test]
fn audio_scrambled_bytes_and_frames_before_the_tables_start_nothing() {
    let mut scrambled = key_frame();
    scrambled[3] |= 0x80;
    let stream = [key_frame(), tables(), frame(AUDIO_PID, 0x40, &[0x67]), scrambled].concat();
    assert_eq!(Scanner::default().scan(&stream), None);
}

#[test]
fn the_last_key_frame_comes_with_the_tables_that_went_before_it() {
    let (old, new) = (tables_of(H264, 250), tables());
    assert_eq!(old.len(), 3 * TS_PACKET_LEN);
    let before = [&[9; 100][..], &old, &key_frame(), &filler(2)].concat();
    let mut scanner = Scanner::default();
    let found = scanner.scan(&[&before[..], &key_frame(), &new, &[TS_SYNC, 0]].concat());
    assert_eq!(found, Some(KeyFrame { offset: before.len(), tables: old }));
    assert_eq!(scanner.tables(), new);
}

#[test]
fn a_table_that_lacks_a_packet_is_not_kept() {
    let (mut scanner, mut broken) = (Scanner::default(), tables_of(H264, 250));
    broken[2 * TS_PACKET_LEN + 3] += 1;
    scanner.scan(&[tables(), broken].concat());
    assert_eq!(scanner.tables(), tables());
}

#[test]
fn damaged_streams_never_panic_or_grow() {
    let (mut rng, mut scanner) = (StdRng::seed_from_u64(1), Scanner::default());
    for _ in 0..5000 {
        let mut stream = [tables_of(H264, rng.random()), key_frame()].concat();
        for _ in 0..rng.random_range(1..8) {
            let index = rng.random_range(0..4) * TS_PACKET_LEN + rng.random_range(1..188);
            let len = stream.len();
            stream[index % len] = rng.random();
        }
        scanner.scan(&stream);
        assert!(scanner.tables().len() <= (MAX_PROGRAMS + 1) * MAX_SECTION_PACKETS * TS_PACKET_LEN);
    }
}
