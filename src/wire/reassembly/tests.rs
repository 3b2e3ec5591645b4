use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::*;

pub fn datagram(source: &str, group: &str, len: usize) -> Vec<u8> {
    let data: Vec<u8> = (0..len).map(|n| (n % 251) as u8).collect();
    ip::udp_packet(source.parse().unwrap(), group.parse().unwrap(), 1234, 9, &data)
}

/// Cuts a packet with no options into fragments of `size` bytes of data.
pub fn split(packet: &[u8], size: usize, id: u16) -> Vec<Vec<u8>> {
    let header = Header::parse(packet).unwrap();
    let (head, data) = packet.split_at(header.payload_offset);
    let piece = |(index, chunk): (usize, &[u8])| {
        let offset = (index * size) as u16;
        let more = u16::from(index * size + chunk.len() < data.len());
        let mut head = head.to_vec();
        if header.source.is_ipv4() {
            let words = [20 + chunk.len() as u16, id, (more << 13) | (offset / 8)];
            head[2..8].copy_from_slice(words.map(u16::to_be_bytes).as_flattened());
            ip::seal_v4_header(&mut head);
        } else {
            head[4..6].copy_from_slice(&(8 + chunk.len() as u16).to_be_bytes());
            head.extend([head[6], 0]);
            head.extend([offset | more, 0xabcd, id].map(u16::to_be_bytes).as_flattened());
            head[6] = protocol::FRAGMENT;
        }
        [&head, chunk].concat()
    };
    data.chunks(size).enumerate().map(piece).collect()
}

fn both_families(len: usize) -> [Vec<u8>; 2] {
    [datagram("192.0.2.1", "232.1.1.1", len), datagram("2001:db8::1", "ff3e::8000:1", len)]
}

#[derive(Default)]
struct Bench {
    reassembler: Reassembler,
    drops: Drops,
}

impl Bench {
    /// The UDP datagrams, headers included, that these fragments complete.
    fn feed(&mut self, fragments: &[Vec<u8>], now: Instant) -> Vec<Vec<u8>> {
        let push = |fragment: &Vec<u8>| {
            let header = Header::parse(fragment).ok()?;
            let (header, whole) = self.reassembler.push(fragment, &header, now, &mut self.drops)?;
            Some(header.payload(&whole).to_vec())
        };
        fragments.iter().filter_map(push).collect()
    }

    fn failed(&self) -> u64 {
        self.drops.get(DropReason::ReassemblyFailed)
    }
}

fn udp_of(packet: &[u8]) -> Vec<u8> {
    Header::parse(packet).unwrap().payload(packet).to_vec()
}

#[test]
fn fragments_in_any_order_and_repeated_make_the_packet() {
    let mut rng = StdRng::seed_from_u64(1);
    for packet in [100, 3000, 65507].into_iter().flat_map(both_families) {
        let mut fragments = split(&packet, if packet.len() < 200 { 8 } else { 1232 }, 7);
        fragments.shuffle(&mut rng);
        fragments.insert(1, fragments[0].clone());
        let mut bench = Bench::default();
        assert_eq!(bench.feed(&fragments, Instant::now()), [udp_of(&packet)]);
        assert_eq!((bench.failed(), bench.reassembler.datagrams.len()), (0, 0));
    }
}

#[test]
fn an_overlap_spoils_the_datagram() {
    for packet in both_families(100) {
        let (small, large) = (split(&packet, 32, 7), split(&packet, 64, 7));
        let mut bench = Bench::default();
        assert!(bench.feed(&[&small[..1], &large].concat(), Instant::now()).is_empty());
        assert_eq!(bench.failed(), 1);
    }
}

#[test]
fn a_late_fragment_finds_nothing() {
    let fragments = split(&both_families(100)[0], 64, 7);
    let (mut bench, now) = (Bench::default(), Instant::now());
    bench.feed(&fragments[..1], now);
    assert!(bench.feed(&fragments[1..], now + LIFETIME).is_empty());
    assert_eq!(bench.failed(), 1);
}

#[test]
fn unfinished_datagrams_are_bounded_and_do_not_block_others() {
    let [packet, _] = both_families(100);
    let (mut bench, now) = (Bench::default(), Instant::now());
    for id in 0..1000 {
        bench.feed(&split(&packet, 64, id)[..1], now);
    }
    assert_eq!(bench.reassembler.datagrams.len(), MAX_DATAGRAMS);
    assert_eq!(bench.failed(), 1000 - MAX_DATAGRAMS as u64);
    assert_eq!(bench.feed(&split(&packet, 64, 1000), now), [udp_of(&packet)]);
}

#[test]
fn damaged_fragments_never_panic_or_grow() {
    let mut rng = StdRng::seed_from_u64(2);
    let (mut bench, now) = (Bench::default(), Instant::now());
    for packet in both_families(60).iter().cycle().take(4000) {
        let mut fragments = split(packet, 8 * rng.random_range(1..5), rng.random_range(0..3));
        for fragment in &mut fragments {
            let at = rng.random_range(0..fragment.len());
            fragment[at] = [0, 44, 51, 60, rng.random()][rng.random_range(0..5)];
            if packet[0] == 0x45 {
                ip::seal_v4_header(&mut fragment[..20]);
            }
        }
        bench.feed(&fragments, now);
        let held = &bench.reassembler.datagrams;
        assert!(held.iter().all(|datagram| datagram.packet.capacity() <= 0xffff + V6_HEADER_LEN));
    }
}
