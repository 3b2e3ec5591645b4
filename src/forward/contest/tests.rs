//! One route with one trial, in steps of 10 ms.

use crate::forward::table::{DownstreamId, Input, Route, Table, Ttl1, UpstreamId};
use crate::forward::{Origin, Sorted};
use crate::testing::{ip, millis, secs, source};
use crate::time::Instant;
use crate::wire::ChannelKey;
use crate::wire::ip::udp_packet;

const OLD: Input = Input { upstream: UpstreamId(1), relay: None };
const NEW: Input = Input { upstream: UpstreamId(2), relay: None };

struct Bench {
    table: Table,
    key: ChannelKey,
    now: Instant,
    forwarded: Vec<u32>,
}

impl Bench {
    fn new() -> Bench {
        let (mut table, key) =
            (Table::default(), ChannelKey::specific(source('a'), ip("232.1.1.1")));
        let route = |input| Route {
            input,
            outputs: vec![DownstreamId(3)],
            sources: Vec::new(),
            ttl1: Ttl1::Drop,
        };
        table.set(key, vec![route(OLD), route(NEW)]);
        Bench { table, key, now: Instant::now(), forwarded: Vec::new() }
    }

    fn arrives(&mut self, input: Input, number: u32, hop_limit: u8) {
        let packet =
            udp_packet(source('a'), self.key.group, 1234, hop_limit, &number.to_be_bytes());
        self.sort(input, packet);
    }

    fn sort(&mut self, input: Input, mut packet: Vec<u8>) {
        if let Sorted::Data { .. } = self.table.sort(Origin::Upstream(input), &mut packet, self.now)
        {
            self.forwarded.push(u32::from_be_bytes(*packet.last_chunk().unwrap()));
        }
        for held in self.table.contests.take_released() {
            self.sort(held.input, held.datagram);
        }
    }

    /// Both inputs deliver for 6 s, and after 3 s the new one is named as the successor.
    fn hand_over(numbers: impl Fn(u32) -> [Option<u32>; 2]) -> Vec<u32> {
        let mut bench = Bench::new();
        for step in 0..600 {
            if step == 300 {
                bench.table.contests.hand_over(&bench.key, NEW);
            }
            for (input, number) in [OLD, NEW].into_iter().zip(numbers(step)) {
                if let Some(number) = number {
                    bench.arrives(input, number, 9 - input.upstream.0 as u8);
                }
            }
            bench.now += millis(10);
        }
        assert_eq!(bench.input(), NEW);
        bench.forwarded
    }

    fn input(&self) -> Input {
        self.table.get(&self.key).unwrap().route.input
    }
}

#[test]
fn a_trial_takes_over_only_from_an_input_that_is_silent() {
    let mut bench = Bench::new();
    bench.arrives(OLD, 1, 9);
    bench.now += millis(499);
    bench.arrives(NEW, 1, 9);
    bench.now += millis(1);
    bench.arrives(NEW, 2, 1);
    assert_eq!(bench.input(), OLD, "a packet that cannot be forwarded proves nothing");
    bench.arrives(NEW, 3, 9);
    bench.arrives(OLD, 3, 9);
    assert_eq!((bench.input(), &bench.forwarded[..]), (NEW, &[1, 3][..]));
}

#[test]
fn a_hand_over_is_exact_from_2_s_behind_to_half_a_second_ahead() {
    for lead in [-199, -50, -1, 0, 1, 20, 50] {
        let new = |step: u32| (1000 + step).checked_add_signed(lead);
        let forwarded = Bench::hand_over(|step| [Some(1000 + step), new(step)]);
        assert_eq!(forwarded, Vec::from_iter(1000..=new(599).unwrap()), "{lead}");
    }
}

#[test]
fn a_successor_that_is_further_ahead_loses_the_excess_and_repeats_nothing() {
    let forwarded = Bench::hand_over(|step| [Some(step), Some(step + 80)]);
    assert_eq!(forwarded, Vec::from_iter((0..350).chain(380..680)));
}

#[test]
fn nothing_is_lost_if_the_old_input_stops_in_the_hand_over() {
    let forwarded = Bench::hand_over(|step| [(step < 320).then_some(step), Some(step + 20)]);
    assert_eq!(forwarded, Vec::from_iter(0..620));
}

#[test]
fn different_streams_are_not_mixed() {
    let forwarded = Bench::hand_over(|step| [Some(step), Some(step + 5000)]);
    assert_eq!(forwarded, Vec::from_iter((0..=300).chain(5300..5600)));
}

#[test]
fn a_stream_of_equal_packets_goes_on() {
    assert_eq!(Bench::hand_over(|_| [Some(7); 2]).len(), 600);
}

#[test]
fn stuffing_does_not_mislead_a_hand_over() {
    let stuffed = |number: u32| Some(if number.is_multiple_of(5) { 0 } else { number });
    for lead in [-20, -3, 3, 20] {
        let new = |step: u32| (1000 + step).wrapping_add_signed(lead);
        let mut forwarded = Bench::hand_over(|step| [stuffed(1000 + step), stuffed(new(step))]);
        forwarded.retain(|&number| number != 0);
        assert_eq!(forwarded, Vec::from_iter((1000..=new(599)).filter(|n| n % 5 != 0)), "{lead}");
    }
}

#[test]
fn a_flood_from_a_successor_is_held_only_up_to_a_limit() {
    let mut bench = Bench::new();
    bench.arrives(OLD, 0, 9);
    bench.arrives(NEW, 1, 9);
    bench.arrives(OLD, 1, 9);
    bench.table.contests.hand_over(&bench.key, NEW);
    for number in 2..2 + super::MAX_HELD_PACKETS as u32 {
        assert_eq!(bench.input(), OLD);
        bench.arrives(NEW, number, 9);
    }
    assert_eq!((bench.input(), bench.forwarded.len()), (NEW, 2 + super::MAX_HELD_PACKETS));

    bench.table.take_changes();
    bench.table.end_contests(bench.now + secs(2));
    assert_eq!(
        (bench.table.contests.is_empty(), bench.table.take_changes()),
        (true, vec![bench.key])
    );
}
