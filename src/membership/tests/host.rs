//! Host mode: RFC 3376 §5.1, §5.2 and §7.2.

use std::net::IpAddr;
use std::time::Duration;

use rand::rngs::StdRng;

use crate::membership::Filter::{self, Exclude, Include};
use crate::membership::Host;
use crate::testing::{ip, rng, secs, sources};
use crate::time::Instant;
use crate::wire::Family;
use crate::wire::gmp::{Message, Query, Version};

struct Bench {
    host: Host,
    now: Instant,
    rng: StdRng,
}

fn group() -> IpAddr {
    ip("233.1.1.1")
}

fn query(version: Version, group: Option<IpAddr>, letters: &str) -> Query {
    Query {
        version,
        group,
        sources: sources(letters).to_vec(),
        ..Query::general(secs(10), 2, secs(125))
    }
}

impl Bench {
    fn member(filter: Filter) -> Bench {
        let mut bench = Bench { host: Host::new(Family::V4), now: Instant::now(), rng: rng(1) };
        bench.set(filter);
        bench.run(secs(5));
        bench
    }

    fn set(&mut self, filter: Filter) {
        self.host.set(group(), filter, self.now);
    }

    fn hear(&mut self, query: Query) {
        self.host.handle_query(&query, self.now, &mut self.rng);
    }

    /// One string per message.
    fn run(&mut self, time: Duration) -> Vec<String> {
        let (end, mut sent) = (self.now + time, Vec::new());
        while let Some(at) = self.host.deadline().filter(|&at| at <= end) {
            sent.extend(self.host.take_messages(1500, at, &mut self.rng).into_iter().map(describe));
        }
        self.now = end;
        sent
    }
}

fn describe(message: Message) -> String {
    match message {
        Message::Report(records) => {
            let letters = |list: &[IpAddr]| {
                ('a'..='z')
                    .filter(|&c| list.contains(&crate::testing::source(c)))
                    .collect::<String>()
            };
            records
                .iter()
                .map(|record| format!("{:?}({})", record.kind, letters(&record.sources)))
                .collect::<Vec<_>>()
                .join(" ")
        }
        Message::LegacyReport { version, .. } => format!("{version:?} report"),
        Message::Leave { .. } => "leave".into(),
        other => panic!("{other:?}"),
    }
}

#[test]
fn each_change_of_state_is_reported_robustness_times() {
    let (a, b) = (|| sources("ab"), || sources("bc"));
    for (old, new, report) in [
        (Include(a()), Include(b()), "Allow(c) Block(a)"),
        (Exclude(a()), Exclude(b()), "Allow(a) Block(c)"),
        (Include(a()), Exclude(b()), "ToExclude(bc)"),
        (Exclude(a()), Include(b()), "ToInclude(bc)"),
        (Include(a()), Filter::default(), "Block(ab)"),
        (Exclude(a()), Filter::default(), "ToInclude()"),
    ] {
        let mut bench = Bench::member(old);
        bench.set(new);
        assert_eq!(bench.run(Duration::ZERO), [report], "at once");
        assert_eq!(bench.run(secs(1)), [report], "within the unsolicited report interval");
        assert_eq!(bench.host.deadline(), None);
    }
}

#[test]
fn a_second_change_is_merged_with_the_first() {
    let mut bench = Bench::member(Filter::default());
    bench.set(Include(sources("a")));
    bench.run(Duration::ZERO);
    bench.set(Include(sources("ab")));
    assert_eq!(bench.run(secs(5)), ["Allow(ab)", "Allow(b)"]);

    bench.set(Exclude(sources("")));
    bench.run(Duration::ZERO);
    bench.set(Exclude(sources("c")));
    assert_eq!(bench.run(secs(5)), ["ToExclude(c)", "Block(c)", "Block(c)"]);
}

#[test]
fn the_querier_sets_the_robustness() {
    let mut bench = Bench::member(Filter::default());
    bench.hear(Query::general(secs(1), 4, secs(125)));
    bench.set(Include(sources("a")));
    assert_eq!(bench.run(secs(9)).iter().filter(|report| report.starts_with("Allow")).count(), 4);
}

#[test]
fn queries_are_answered_within_their_time_with_what_they_ask() {
    for (filter, asked_group, asked, answer) in [
        (Include(sources("ab")), None, "", Some("IsInclude(ab)")),
        (Exclude(sources("ab")), Some(group()), "", Some("IsExclude(ab)")),
        (Include(sources("ab")), Some(group()), "bc", Some("IsInclude(b)")),
        (Exclude(sources("ab")), Some(group()), "bc", Some("IsInclude(c)")),
        (Include(sources("ab")), Some(group()), "c", None),
        (Include(sources("ab")), Some(ip("233.9.9.9")), "", None),
        (Filter::default(), None, "", None),
    ] {
        let mut bench = Bench::member(filter);
        bench.hear(query(Version::V3, asked_group, asked));
        assert!(bench.run(Duration::ZERO).is_empty());
        assert_eq!(bench.run(secs(10)), Vec::from_iter(answer));
    }
}

#[test]
fn pending_answers_are_combined() {
    let answers = |queries: [Query; 2]| {
        let mut bench = Bench::member(Include(sources("abc")));
        for query in queries {
            bench.hear(query);
        }
        bench.run(secs(10))
    };
    let about = |letters| query(Version::V3, Some(group()), letters);
    assert_eq!(
        answers([Query::general(secs(1), 2, secs(125)), about("a")]),
        ["IsInclude(abc)"],
        "rule 1"
    );
    assert_eq!(
        answers([query(Version::V3, None, ""), query(Version::V3, None, "")]),
        ["IsInclude(abc)"],
        "rule 2"
    );
    assert_eq!(answers([about("a"), about("")]), ["IsInclude(abc)"], "rule 4");
    assert_eq!(answers([about(""), about("a")]), ["IsInclude(abc)"], "rule 4");
    assert_eq!(answers([about("a"), about("b")]), ["IsInclude(ab)"], "rule 5");
}

#[test]
fn an_older_querier_is_spoken_to_in_its_version_until_it_is_gone() {
    for (version, leaves) in [(Version::V2, &["leave", "leave"][..]), (Version::V1, &[])] {
        let report = format!("{version:?} report");
        let mut bench = Bench::member(Include(sources("a")));
        bench.hear(query(version, None, ""));
        assert_eq!(bench.run(secs(10)), [&*report]);
        bench.set(Include(sources("ab")));
        assert!(bench.run(secs(5)).is_empty(), "sources mean nothing to it");
        bench.set(Filter::default());
        assert_eq!(bench.run(secs(5)), leaves);
        bench.set(Filter::only(None));
        assert_eq!(bench.run(secs(239)), [&*report, &*report]);
        assert_eq!(bench.host.version(bench.now), version);
        assert_eq!(bench.host.version(bench.now + secs(1)), Version::V3);
    }
}
