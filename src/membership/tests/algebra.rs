//! Filters, hosts and routers against a model that is one bit per source.

use rand::Rng;
use rand::rngs::StdRng;

use crate::config::Querier;
use crate::membership::{Filter, GroupState, Host, Router};
use crate::testing::{ip, millis, rng, secs, source};
use crate::time::Instant;
use crate::wire::Family;
use crate::wire::gmp::{Datagram, Message};

/// No filter lists the last one, so it stands for all other sources.
const UNIVERSE: &str = "abcdez";

fn bits(admits: impl Fn(std::net::IpAddr) -> bool) -> u8 {
    UNIVERSE.chars().enumerate().map(|(bit, letter)| u8::from(admits(source(letter))) << bit).sum()
}

fn random_filter(rng: &mut StdRng) -> (Filter, u8) {
    let listed = rng.random::<u8>() & rng.random::<u8>() & 0x1f;
    let set = UNIVERSE
        .chars()
        .enumerate()
        .filter(|(bit, _)| listed >> bit & 1 == 1)
        .map(|(_, letter)| source(letter))
        .collect();
    if rng.random_ratio(1, 3) {
        (Filter::Exclude(set), !listed & 0x3f)
    } else {
        (Filter::Include(set), listed)
    }
}

#[test]
fn a_union_admits_what_either_filter_admits() {
    let rng = &mut rng(1);
    for _ in 0..2000 {
        let ((a, a_bits), (b, b_bits)) = (random_filter(rng), random_filter(rng));
        let union = a.union(&b);
        assert_eq!(bits(|source| union.admits(source)), a_bits | b_bits, "{a:?} {b:?}");
        assert_eq!(union, b.union(&a));
        assert_eq!(union.is_empty(), a_bits | b_bits == 0);
    }
}

#[test]
fn a_sole_listener_is_mirrored_exactly_once_its_reports_are_out() {
    let (rng, group, mut now) = (&mut rng(2), ip("233.1.1.1"), Instant::now());
    let (mut host, mut mirror) = (Host::new(Family::V4), GroupState::default());
    for _ in 0..2000 {
        let (filter, expected) = random_filter(rng);
        host.set(group, filter, now);
        now += millis(rng.random_range(0..1500));
        for message in host.take_messages(1500, now, rng) {
            for record in message.into_records().unwrap().1 {
                mirror.apply_sole(record.kind, &record.sources.into(), now + secs(99_999), now);
            }
        }
        assert_eq!(bits(|source| mirror.admits(source)), expected);
    }
}

/// Without loss, a host never misses what it wants, and the rest stops within the last-member time.
#[test]
fn a_router_forwards_what_its_hosts_want_throughout_and_nothing_else_in_the_end() {
    for fast_leave in [true, false] {
        let (rng, group, mut now) = (&mut rng(3), ip("233.1.1.1"), Instant::now());
        let mut router = Router::new(Querier { fast_leave, ..Querier::default() });
        router.set_address(Some(ip("192.0.2.1")), now);
        let mut hosts: Vec<_> = (0..3).map(|_| (Host::new(Family::V4), 0)).collect();
        for step in 0..400 {
            let (filter, wanted) = random_filter(rng);
            let (host, host_bits) = &mut hosts[rng.random_range(0..3)];
            host.set(group, filter, now);
            *host_bits = wanted;
            let expected = hosts.iter().fold(0, |all, (_, bits)| all | bits);

            // Some sources that nobody wants linger until a membership interval has passed.
            let (pause, settled) =
                if step % 20 == 0 { (secs(400), true) } else { (secs(4), false) };
            let end = now + pause;
            while now < end {
                router.handle_timeout(now);
                let queries = router.take_packets();
                for (index, (host, _)) in hosts.iter_mut().enumerate() {
                    for packet in &queries {
                        let Message::Query(query) = Datagram::parse(packet).unwrap().message else {
                            panic!()
                        };
                        host.handle_query(&query, now, rng);
                    }
                    for message in host.take_messages(1500, now, rng) {
                        router
                            .handle(
                                Datagram { source: [192, 0, 2, 10 + index as u8].into(), message },
                                now,
                            )
                            .unwrap();
                    }
                }
                let subscription = router.subscription(group);
                assert_eq!(
                    bits(|source| subscription.admits(source)) & expected,
                    expected,
                    "step {step}"
                );
                let next = hosts
                    .iter()
                    .filter_map(|(host, _)| host.deadline())
                    .chain(router.deadline())
                    .min();
                now = next.unwrap().min(now + millis(100)).max(now + millis(1)).max(if settled {
                    next.unwrap().min(end)
                } else {
                    now
                });
            }
            let subscription = router.subscription(group);
            assert!(
                !settled || bits(|source| subscription.admits(source)) == expected,
                "step {step}"
            );
        }
    }
}
