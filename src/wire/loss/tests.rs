use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

fn rtp(ssrc: u8, sequence: u16) -> Vec<u8> {
    let [high, low] = sequence.to_be_bytes();
    vec![0x80, 33, high, low, 0, 0, 0, 0, 0, 0, 0, ssrc]
}

fn ts(pid: u16, counter: u8) -> Vec<u8> {
    let [high, low] = pid.to_be_bytes();
    let mut packet = vec![0x47, high, low, 0x10 | counter];
    packet.resize(TS_PACKET_LEN, 0);
    packet
}

/// Lost and received.
fn measure(payloads: impl IntoIterator<Item = Vec<u8>>) -> Option<(u64, u64)> {
    let mut meter = LossMeter::default();
    for payload in payloads {
        meter.observe(&payload);
    }
    meter.figures().map(|figures| (figures.lost, figures.received))
}

fn measure_rtp(sequences: &[u16]) -> Option<(u64, u64)> {
    measure(sequences.iter().map(|&sequence| rtp(1, sequence)))
}

#[test]
fn rtp_gaps_are_loss_also_across_the_wrap() {
    assert_eq!(measure_rtp(&[65532, 65533, 65534, 1, 2, 503]), Some((502, 6)));
}

#[test]
fn rtp_reordering_and_duplicates_are_not_loss() {
    assert_eq!(measure_rtp(&[1, 2, 3, 6, 4, 4, 5, 6, 0, 7]), Some((0, 7)));
}

#[test]
fn a_stray_packet_does_not_move_the_position() {
    assert_eq!(measure_rtp(&[1001, 1002, 1003, 7, 1004, 30000, 1005]), Some((0, 5)));
}

#[test]
fn a_sender_that_restarts_is_not_loss() {
    assert_eq!(measure_rtp(&[1, 2, 3, 9000, 9001, 9002, 9004]), Some((1, 7)));
    let senders = (1..5).map(|n| rtp(1, n)).chain((100..104).map(|n| rtp(2, n)));
    assert_eq!(measure(senders), Some((0, 8)));
}

#[test]
fn restart_keeps_the_totals_and_does_not_count_the_gap() {
    let mut meter = LossMeter::default();
    for n in [1, 2, 3, 5] {
        meter.observe(&rtp(1, n));
    }
    meter.restart();
    for n in 100..103 {
        meter.observe(&rtp(1, n));
    }
    assert_eq!(meter.figures(), Some(LossFigures { method: "rtp", lost: 1, received: 7 }));
}

#[test]
fn other_payloads_have_no_figures() {
    let mut rng = StdRng::seed_from_u64(1);
    let noise: Vec<Vec<u8>> =
        (0..5000).map(|_| (0..rng.random_range(0..60)).map(|_| rng.random()).collect()).collect();
    for payload in &noise {
        assert_eq!(strip_rtp(payload), payload);
    }
    assert_eq!(measure(noise), None);
    assert_eq!(measure(vec![vec![0x80; 100]; 10]), None);
}

#[test]
fn continuity_is_counted_per_pid() {
    let first = [ts(256, 14), ts(257, 3), ts(256, 15), ts(TS_NULL_PID, 0)].concat();
    let second = [ts(256, 2), ts(257, 4), ts(257, 4), ts(TS_NULL_PID, 9)].concat();
    assert_eq!(measure([first, second]), Some((2, 8)));
}

#[test]
fn an_announced_discontinuity_is_not_loss() {
    let mut announced = ts(256, 9);
    announced[3..6].copy_from_slice(&[0x39, 1, 0x80]);
    assert_eq!(measure([ts(256, 1), announced, ts(256, 10)]), Some((0, 3)));
}

#[test]
fn transport_packets_hidden_in_a_fragment_are_not_loss() {
    let fragment = [ts(256, 2), ts(256, 3)].concat()[..200].to_vec();
    assert_eq!(measure([ts(256, 1), fragment, ts(256, 4)]), Some((0, 2)));
}

#[test]
fn the_pid_table_is_bounded() {
    let mut meter = LossMeter::default();
    for pid in 0..8191 {
        meter.observe(&ts(pid, 0));
    }
    assert_eq!(meter.ts.unwrap().counters.capacity(), TS_MAX_PIDS);
}

#[test]
fn rtp_is_stripped_only_from_a_transport_stream() {
    let body = ts(256, 0);
    assert_eq!(strip_rtp(&[rtp(1, 1), body.clone()].concat()), body);
    let (csrc, extension, padding) = (vec![9; 4], vec![0, 0, 0, 1, 7, 7, 7, 7], vec![0, 2]);
    let mut dressed = [rtp(1, 1), csrc, extension, body.clone(), padding].concat();
    dressed[0] = 0xb1;
    assert_eq!(strip_rtp(&dressed), body);
    let audio = [rtp(1, 1), vec![1; 188]].concat();
    assert_eq!(strip_rtp(&audio), audio);
}

#[test]
fn rtcp_is_told_from_a_stream() {
    let sender_report = [vec![0x80, 200, 0, 6], vec![0; 24]].concat();
    assert!(is_rtcp(&sender_report));
    assert!(is_rtcp(&[0x80, 201, 0, 1, 0, 0, 0, 1]));
    for other in [&sender_report[..27], &rtp(1, 1), &ts(256, 0), &[]] {
        assert!(!is_rtcp(other));
    }
}
