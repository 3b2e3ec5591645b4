//! The resolver against a scripted server, in virtual time.

use std::time::Duration;

use rand::{Rng, SeedableRng};

use super::message::{Name, Question, Response, kind};
use super::*;

const REVERSE: &str = "12.100.51.198.in-addr.arpa";
const NXDOMAIN: u8 = 3;
const REFUSED: u8 = 5;

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn driad() -> Lookup {
    Lookup::Driad(ip("198.51.100.12"))
}

fn wire(name: &str) -> Vec<u8> {
    let labels = name.split('.').map(|label| [&[label.len() as u8], label.as_bytes()].concat());
    labels.flatten().chain([0]).collect()
}

fn record(name: &str, kind: u16, ttl: u16, data: &[u8]) -> Vec<u8> {
    let fields = [kind, 1, 0, ttl, data.len() as u16].map(u16::to_be_bytes);
    [&wire(name), fields.as_flattened(), data].concat()
}

fn relay(name: &str, precedence: u8, last_octet: u8) -> Vec<u8> {
    record(name, kind::AMTRELAY, 60, &[precedence, 1, 203, 0, 113, last_octet])
}

fn host(name: &str, last_octet: u8) -> Vec<u8> {
    record(name, kind::A, 60, &[203, 0, 113, last_octet])
}

fn service(name: &str, fields: [u16; 3], target: &str) -> Vec<u8> {
    record(
        name,
        kind::SRV,
        60,
        &[fields.map(u16::to_be_bytes).as_flattened(), &wire(target)].concat(),
    )
}

fn response(query: &[u8], code: u8, records: &[Vec<u8>]) -> Vec<u8> {
    let mut message = [query, &records.concat()].concat();
    (message[2], message[3], message[7]) = (0x81, 0x80 | code, records.len() as u8);
    message
}

/// A server that gives each listed question its records, and knows no other names.
fn zone(entries: &[(&str, u16, Vec<Vec<u8>>)]) -> impl Fn(&Transmit) -> Option<Vec<u8>> {
    move |query| {
        let is_asked = |name, kind: u16| {
            query.message[12..] == [&wire(name)[..], &kind.to_be_bytes(), &[0, 1]].concat()
        };
        Some(match entries.iter().find(|(name, kind, _)| is_asked(name, *kind)) {
            Some((.., records)) => response(&query.message, 0, records),
            None => response(&query.message, NXDOMAIN, &[]),
        })
    }
}

fn last_octets(outcome: &Outcome) -> Vec<u8> {
    let last = |found: &Found| match found.address {
        IpAddr::V4(v4) => v4.octets()[3],
        IpAddr::V6(v6) => v6.octets()[15],
    };
    outcome.found.iter().map(last).collect()
}

type Server<'a> = &'a dyn Fn(&Transmit) -> Option<Vec<u8>>;

struct Bench {
    resolver: Resolver,
    now: Instant,
    sent: Vec<(Instant, Transmit)>,
}

impl Bench {
    fn new(seed: u64) -> Bench {
        let servers = vec![(ip("192.0.2.53"), 53).into(), (ip("192.0.2.54"), 53).into()];
        let resolver =
            Resolver::new(servers, vec!["isp.example".into()], StdRng::seed_from_u64(seed));
        Bench { resolver, now: Instant::now(), sent: Vec::new() }
    }

    /// Goes to the next deadline and does what is due there.
    fn step(&mut self, server: Server) {
        self.now = self.now.max(self.resolver.deadline().unwrap());
        self.resolver.handle_timeout(self.now);
        while let Some(query) = self.resolver.poll_transmit(self.now) {
            if let Some(answer) = server(&query) {
                self.resolver.handle_response(query.exchange, &answer, self.now);
            }
            self.sent.push((self.now, query));
        }
    }

    fn settle(&mut self, lookup: &Lookup, server: Server) -> Outcome {
        let mut outcome = self.resolver.resolve(lookup, self.now);
        while outcome.pending {
            self.step(server);
            if self.resolver.take_changed() {
                outcome = self.resolver.resolve(lookup, self.now);
            }
        }
        outcome
    }

    /// Keeps an eye on a look-up for a while, as a gateway does. Returns each outcome seen.
    fn watch(&mut self, lookup: &Lookup, seconds: u64, server: Server) -> Vec<Outcome> {
        let end = self.now + Duration::from_secs(seconds);
        let mut seen = Vec::new();
        while self.resolver.deadline().is_some_and(|at| at <= end) {
            self.step(server);
            if self.resolver.take_changed() {
                seen.push(self.resolver.resolve(lookup, self.now));
            }
        }
        self.now = end;
        seen
    }
}

fn resolve(lookup: &Lookup, entries: &[(&str, u16, Vec<Vec<u8>>)]) -> Outcome {
    Bench::new(1).settle(lookup, &zone(entries))
}

fn resolve_relays(records: Vec<Vec<u8>>) -> Outcome {
    resolve(&driad(), &[(REVERSE, kind::AMTRELAY, records)])
}

#[test]
fn the_example_of_rfc_8777_gives_all_three_types_in_order() {
    let v6 = [&[10, 2, 0x20, 1, 0x0d, 0xb8][..], &[0; 11], &[0x15]].concat();
    let named = [&[128, 0x83][..], &wire("AMTrelays.example.com")].concat();
    let records = [&named[..], &[10, 1, 203, 0, 113, 15], &v6, &[1, 9, 9], &[1, 1, 9]]
        .map(|data| record(REVERSE, kind::AMTRELAY, 60, data));
    let outcome = resolve(
        &driad(),
        &[
            (REVERSE, kind::AMTRELAY, records.into()),
            ("amtrelays.example.com", kind::A, vec![host("amtrelays.example.com", 7)]),
        ],
    );
    let found = [("2001:db8::15", false), ("203.0.113.15", false), ("203.0.113.7", true)].map(
        |(text, discovery_optional)| Found { address: ip(text), port: None, discovery_optional },
    );
    assert_eq!(outcome, Outcome { found: found.into(), ..Outcome::default() });
}

#[test]
fn an_address_is_provisional_while_a_preferred_name_is_looked_up() {
    let named = record(REVERSE, kind::AMTRELAY, 60, &[&[10, 3][..], &wire("a.example")].concat());
    let records = vec![relay(REVERSE, 20, 3), named, relay(REVERSE, 10, 1)];
    let mut bench = Bench::new(1);
    bench.resolver.resolve(&driad(), bench.now);
    bench.step(&zone(&[(REVERSE, kind::AMTRELAY, records)]));
    let outcome = bench.resolver.resolve(&driad(), bench.now);
    assert_eq!((last_octets(&outcome), outcome.provisional), (vec![1, 3], 1));
    assert_eq!(bench.settle(&driad(), &zone(&[])).provisional, 0);
}

#[test]
fn an_ipv6_source_is_looked_up_by_nibbles() {
    let name = format!("a.{}8.b.d.0.1.0.0.2.ip6.arpa", "0.".repeat(23));
    assert_eq!(Name::reverse(ip("2001:db8::a")).to_string(), name);
}

#[test]
fn type_0_overrides_what_is_not_preferred_to_it() {
    let none = record(REVERSE, kind::AMTRELAY, 60, &[10, 0]);
    let outcome = resolve_relays(vec![relay(REVERSE, 10, 1), none.clone()]);
    assert!(outcome.no_relay && matches!(outcome.error, Some(Reason::SourceForbidsRelays { .. })));
    let outcome = resolve_relays(vec![relay(REVERSE, 20, 1), none, relay(REVERSE, 5, 2)]);
    assert_eq!((outcome.no_relay, last_octets(&outcome)), (false, vec![2]));
}

#[test]
fn a_sender_cannot_aim_us_at_loopback_or_a_group() {
    let records = [[127, 0, 0, 1], [224, 0, 0, 1], [169, 254, 0, 1], [255; 4], [0; 4]]
        .map(|address| record(REVERSE, kind::AMTRELAY, 60, &[&[1, 1], &address[..]].concat()));
    assert_eq!(resolve_relays(records.into()).found, []);
}

#[test]
fn equals_are_shuffled_per_gateway_whatever_the_order_of_the_answer() {
    let mut firsts = [0; 4];
    for seed in 0..200 {
        let [forward, backward] = [[0, 1, 2, 3], [3, 2, 1, 0]].map(|order| {
            let entries = [(REVERSE, kind::AMTRELAY, order.map(|n| relay(REVERSE, 1, n)).into())];
            last_octets(&Bench::new(seed).settle(&driad(), &zone(&entries)))
        });
        assert_eq!(forward, backward);
        firsts[usize::from(forward[0])] += 1;
    }
    assert!(firsts.iter().all(|&count| count > 25), "{firsts:?}");
}

#[test]
fn aliases_are_followed_within_an_answer_and_across_answers() {
    let cname = record(REVERSE, kind::CNAME, 60, &wire("12.sub.example"));
    let dname = record("100.51.198.in-addr.arpa", kind::DNAME, 60, &wire("sub.example"));
    let target = relay("12.sub.example", 1, 9);
    for alias in [cname, dname] {
        let stranger = relay("13.sub.example", 0, 66);
        assert_eq!(
            last_octets(&resolve_relays(vec![stranger, target.clone(), alias.clone()])),
            [9]
        );
        let entries = [
            (REVERSE, kind::AMTRELAY, vec![alias]),
            ("12.sub.example", kind::AMTRELAY, vec![target.clone()]),
        ];
        assert_eq!(last_octets(&resolve(&driad(), &entries)), [9]);
    }
}

#[test]
fn a_loop_of_aliases_ends() {
    let alias = |from, to| (from, kind::AMTRELAY, vec![record(from, kind::CNAME, 60, &wire(to))]);
    let outcome = resolve(&driad(), &[alias(REVERSE, "a.example"), alias("a.example", REVERSE)]);
    assert_eq!(outcome.error.unwrap(), Reason::NoAmtRelayRecord { source: ip("198.51.100.12") });
}

#[test]
fn dns_sd_takes_instances_and_plain_srv_records_by_priority() {
    let (name, instance) = ("_amt._udp.isp.example", "east 1._amt._udp.isp.example");
    let outcome = resolve(
        &Lookup::DnsSd,
        &[
            (name, kind::PTR, vec![record(name, kind::PTR, 60, &wire(instance))]),
            (
                name,
                kind::SRV,
                vec![service(name, [20, 0, 2268], "b.example"), host("b.example", 2)],
            ),
            (instance, kind::SRV, vec![service(instance, [10, 0, 4000], "a.example")]),
            ("a.example", kind::A, vec![host("a.example", 1)]),
        ],
    );
    assert_eq!(last_octets(&outcome), [1, 2]);
    assert_eq!([outcome.found[0].port, outcome.found[1].port], [Some(4000), Some(2268)]);
}

#[test]
fn srv_weights_share_out_the_gateways() {
    let name = "_amt._udp.isp.example";
    let records = vec![
        service(name, [1, 30, 2268], "a.example"),
        service(name, [1, 10, 2268], "b.example"),
        host("a.example", 1),
        host("b.example", 2),
    ];
    let entries = [(name, kind::SRV, records)];
    let first = |seed| last_octets(&Bench::new(seed).settle(&Lookup::DnsSd, &zone(&entries)))[0];
    let heavy = (0..400).filter(|&seed| first(seed) == 1).count();
    assert!((265..335).contains(&heavy), "{heavy} of 400");
}

#[test]
fn host_names_use_the_search_list_and_localhost_needs_no_server() {
    let entries = [("relay.isp.example", kind::A, vec![host("relay.isp.example", 1)])];
    assert_eq!(last_octets(&resolve(&Lookup::Host("relay".into()), &entries)), [1]);
    let outcome = resolve(&Lookup::Host("typo.example".into()), &entries);
    assert_eq!(outcome.error.unwrap(), Reason::NameHasNoAddress { name: "typo.example".into() });
    let mut bench = Bench::new(1);
    assert_eq!(bench.settle(&Lookup::Host("localhost".into()), &|_| None).found.len(), 2);
    assert_eq!(bench.resolver.deadline(), None);
}

#[test]
fn an_answer_in_use_is_renewed_when_it_expires_and_outlives_a_dead_server() {
    let [old, new] = [1, 2].map(|n| [(REVERSE, kind::AMTRELAY, vec![relay(REVERSE, 1, n)])]);
    let mut bench = Bench::new(1);
    bench.settle(&driad(), &zone(&old));
    bench.watch(&driad(), 59, &zone(&new));
    assert_eq!(bench.sent.len(), 1);
    let seen = bench.watch(&driad(), 2, &zone(&new));
    assert_eq!(seen.iter().map(last_octets).collect::<Vec<_>>(), [[1], [2]]);
    let seen = bench.watch(&driad(), 600, &|_| None);
    assert!(seen.len() > 2 && seen.iter().all(|outcome| last_octets(outcome) == [2]));
}

#[test]
fn an_answer_that_nobody_wants_expires_in_silence() {
    let mut bench = Bench::new(1);
    bench.settle(&driad(), &zone(&[(REVERSE, kind::AMTRELAY, vec![relay(REVERSE, 1, 1)])]));
    bench.watch(&Lookup::Host("localhost".into()), 70, &|_| None);
    assert_eq!((bench.sent.len(), bench.resolver.deadline()), (1, None));
    assert!(bench.resolver.resolve(&driad(), bench.now).pending);
}

#[test]
fn an_expired_answer_serves_only_when_its_renewal_is_slow_and_only_for_a_day() {
    let [old, new] = [1, 2].map(|n| [(REVERSE, kind::AMTRELAY, vec![relay(REVERSE, 1, n)])]);
    let after = |seconds, server: Server| {
        let mut bench = Bench::new(1);
        bench.settle(&driad(), &zone(&old));
        bench.watch(&Lookup::Host("localhost".into()), seconds, &|_| None);
        let asked = bench.now;
        (last_octets(&bench.settle(&driad(), server)), (bench.now - asked).as_millis())
    };
    assert_eq!(after(3600, &zone(&new)), (vec![2], 0));
    assert_eq!(after(3600, &|_| None), (vec![1], 200));
    assert!(after(90_000, &|_| None).0.is_empty());
}

#[test]
fn a_negative_answer_lasts_as_long_as_the_soa_says() {
    let soa = record("arpa", kind::SOA, 3600, &[&[0; 21][..], &[200]].concat());
    let server =
        |query: &Transmit| Some(response(&query.message, NXDOMAIN, std::slice::from_ref(&soa)));
    let mut bench = Bench::new(1);
    bench.settle(&driad(), &server);
    bench.watch(&driad(), 199, &server);
    assert_eq!(bench.sent.len(), 1);
    bench.watch(&driad(), 2, &server);
    assert_eq!(bench.sent.len(), 2);
}

#[test]
fn a_truncated_answer_is_asked_again_over_tcp() {
    let mut bench = Bench::new(1);
    let outcome = bench.settle(&driad(), &|query| {
        let mut answer = response(&query.message, 0, &[relay(REVERSE, 1, u8::from(query.tcp))]);
        answer[2] |= if query.tcp { 0 } else { 2 };
        Some(answer)
    });
    assert_eq!(last_octets(&outcome), [1]);
    assert_eq!(bench.sent[0].1.server, bench.sent[1].1.server);
}

#[test]
fn the_next_server_is_tried_and_then_preferred() {
    for (refuses, delay) in [(true, 0), (false, 1)] {
        let server = |query: &Transmit| match query.server.ip() == ip("192.0.2.53") {
            true => refuses.then(|| response(&query.message, REFUSED, &[])),
            false => Some(response(&query.message, 0, &[relay(REVERSE, 1, 1)])),
        };
        let mut bench = Bench::new(1);
        assert_eq!(last_octets(&bench.settle(&driad(), &server)), [1]);
        assert_eq!(bench.sent[1].0 - bench.sent[0].0, Duration::from_secs(delay));
        bench.settle(&Lookup::Driad(ip("198.51.100.13")), &server);
        assert_eq!(bench.sent.len(), 3);
    }
}

#[test]
fn silence_is_reported_and_retried_ever_more_slowly() {
    let mut bench = Bench::new(1);
    let outcome = bench.settle(&driad(), &|_| None);
    assert_eq!(outcome.error.unwrap(), Reason::DnsSilent { server: ip("192.0.2.53") });
    assert!(bench.watch(&driad(), 3600, &|_| None).iter().all(|outcome| !outcome.pending));
    assert!((400..700).contains(&bench.sent.len()), "{} queries in an hour", bench.sent.len());
}

#[test]
fn only_the_answer_to_our_question_counts_however_late() {
    let mut bench = Bench::new(1);
    bench.resolver.resolve(&driad(), bench.now);
    bench.step(&|_| None);
    bench.step(&|_| None);
    let first = bench.sent[0].1.clone();
    assert_ne!(first.message[..2], bench.sent[1].1.message[..2]);
    let answer = response(&first.message, 0, &[relay(REVERSE, 1, 1)]);
    for (at, flip) in [(0, 1), (2, 0x80), (13, 1), (first.message.len() - 3, 1)] {
        let mut wrong = answer.clone();
        wrong[at] ^= flip;
        bench.resolver.handle_response(first.exchange, &wrong, bench.now);
        assert!(!bench.resolver.take_changed());
    }
    bench.resolver.handle_response(first.exchange, &answer, bench.now);
    assert_eq!(last_octets(&bench.resolver.resolve(&driad(), bench.now)), [1]);
}

#[test]
fn a_thousand_sources_resolve_at_ten_queries_per_100_ms() {
    let lookups: Vec<Lookup> =
        (0..1000u16).map(|n| Lookup::Driad([198, 18, (n >> 8) as u8, n as u8].into())).collect();
    let server = |query: &Transmit| {
        let compressed = [0xc0, 12, 1, 4, 0, 1, 0, 0, 0, 60, 0, 6, 1, 1, 203, 0, 113, 1];
        Some(response(&query.message, 0, &[compressed.into()]))
    };
    let mut bench = Bench::new(1);
    for lookup in &lookups {
        assert!(bench.resolver.resolve(lookup, bench.now).pending);
    }
    for lookup in &lookups {
        assert_eq!(last_octets(&bench.settle(lookup, &server)), [1]);
    }
    assert_eq!(bench.sent.len(), 1000);
    assert!(bench.sent.windows(11).all(|run| run[10].0 - run[0].0 > Duration::from_millis(100)));
}

#[test]
fn the_cache_is_bounded() {
    let mut bench = Bench::new(1);
    let ask = |n: u32| bench.resolver.resolve(&Lookup::Driad(n.to_be_bytes().into()), bench.now);
    assert_eq!((0..5000).map(ask).filter(|outcome| outcome.pending).count(), cache::MAX_ENTRIES);
    bench.step(&zone(&[]));
    assert!(bench.resolver.resolve(&driad(), bench.now).pending);
}

#[test]
fn questions_that_nobody_repeats_do_not_hold_up_a_new_one() {
    let mut bench = Bench::new(1);
    for n in 0..1000u32 {
        bench.resolver.resolve(&Lookup::Driad(n.to_be_bytes().into()), bench.now);
    }
    bench.settle(&driad(), &zone(&[]));
    assert!(bench.sent.len() < 100, "{} queries", bench.sent.len());
    // One that was given up is asked when it is wanted again.
    bench.settle(&Lookup::Driad(999u32.to_be_bytes().into()), &zone(&[]));
}

#[test]
fn only_other_servers_empty_the_cache() {
    let mut bench = Bench::new(1);
    bench.settle(&driad(), &zone(&[]));
    bench.resolver.configure(bench.resolver.queries.servers().to_vec(), vec![]);
    assert!(!bench.resolver.resolve(&driad(), bench.now).pending);
    bench.resolver.configure(vec![], vec![]);
    assert_eq!(bench.resolver.resolve(&driad(), bench.now).error.unwrap(), Reason::DnsPending);
}

#[test]
fn damaged_answers_never_panic_and_names_stay_text() {
    let question = Question { name: Name::parse(REVERSE).unwrap(), kind: kind::AMTRELAY };
    let records = [
        record("in-addr.arpa", kind::DNAME, 60, &wire("<b>\n.example")),
        record(REVERSE, kind::AMTRELAY, 60, &[1, 3, 1, b'a', 0xc0, 12]),
        service(REVERSE, [1, 1, 1], "a.example"),
    ];
    let good = response(&question.encode(7), 0, &records);
    let mut rng = StdRng::seed_from_u64(1);
    for _ in 0..10_000 {
        let mut message = good.clone();
        let at = rng.random_range(4..message.len() - 1);
        let damage = [[0xc0, at as u8], rng.random(), [rng.random_range(0..70), message[at + 1]]];
        message[at..at + 2].copy_from_slice(&damage[rng.random_range(0..3)]);
        if let Some(Response::Records { records, .. }) = Response::parse(&message, 7, &question) {
            for name in records.iter().filter_map(|record| record.redirect(&question.name)) {
                let plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_?".contains(&byte);
                assert!(name.to_string().bytes().all(plain));
            }
        }
    }
}
