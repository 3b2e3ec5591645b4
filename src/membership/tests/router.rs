//! Router mode on a link: queries, election, older hosts, fast leave and limits.

use std::net::IpAddr;
use std::time::Duration;

use crate::config::{Limit, Querier};
use crate::membership::{Router, Subscription};
use crate::testing::{host_recordings, ip, millis, secs, source, sources};
use crate::time::Instant;
use crate::wire::gmp::RecordType::{self, *};
use crate::wire::gmp::{Datagram, Message, Query, Record, Version};
use crate::wire::{ChannelKey, DropReason};

const GROUP: &str = "233.1.1.1";
const SSM_GROUP: &str = "232.1.1.1";

struct Link {
    router: Router,
    start: Instant,
    now: Instant,
}

fn host(number: u8) -> IpAddr {
    [192, 0, 2, number].into()
}

fn named(letters: &str) -> Subscription {
    Subscription { named: sources(letters), all_except: None }
}

fn all_except(letters: &str) -> Subscription {
    Subscription { named: sources(""), all_except: Some(sources(letters)) }
}

impl Link {
    fn new(settings: Querier) -> Link {
        let (mut router, now) = (Router::new(settings), Instant::now());
        router.set_address(Some(host(5)), now);
        Link { router, start: now, now }
    }

    /// Past the start-up queries.
    fn running(settings: Querier) -> Link {
        let mut link = Link::new(settings);
        link.run(secs(70));
        link.start = link.now;
        link
    }

    fn hear(&mut self, from: IpAddr, message: Message) -> Result<(), DropReason> {
        self.router.handle(Datagram { source: from, message }, self.now)
    }

    fn report_on(
        &mut self,
        number: u8,
        group: IpAddr,
        kind: RecordType,
        letters: &str,
    ) -> Result<(), DropReason> {
        self.hear(
            host(number),
            Message::Report(vec![Record { kind, group, sources: sources(letters).to_vec() }]),
        )
    }

    fn report(&mut self, number: u8, kind: RecordType, letters: &str) {
        self.report_on(number, ip(GROUP), kind, letters).unwrap();
    }

    fn subscription(&self) -> Subscription {
        self.router.subscription(ip(GROUP))
    }

    /// What was sent, with the milliseconds since `start`.
    fn run(&mut self, time: Duration) -> Vec<(u128, Message)> {
        let (end, mut sent) = (self.now + time, Vec::new());
        loop {
            self.router.handle_timeout(self.now);
            let at = (self.now - self.start).as_millis();
            sent.extend(
                self.router
                    .take_packets()
                    .iter()
                    .map(|packet| (at, Datagram::parse(packet).unwrap().message)),
            );
            if self.now == end {
                return sent;
            }
            self.now = self.router.deadline().map_or(end, |deadline| deadline.min(end));
        }
    }
}

fn general(max_response: u64) -> Message {
    Message::Query(Query::general(secs(max_response), 2, secs(125)))
}

fn specific(letters: &str, suppress: bool) -> Message {
    let (group, sources) = (Some(ip(GROUP)), sources(letters).to_vec());
    Message::Query(Query { group, sources, suppress, ..Query::general(secs(1), 2, secs(125)) })
}

fn for_switches() -> Message {
    specific("", true)
}

fn slow() -> Querier {
    Querier { fast_leave: false, ..Querier::default() }
}

#[test]
fn the_first_queries_are_quick_for_a_minute_and_the_rest_regular() {
    let sent = Link::new(Querier::default()).run(secs(320));
    let quick = [0, 2000, 4000, 6000, 9000, 13_500, 20_250, 30_375, 45_562, 68_343];
    let regular = [(193_343, general(10)), (318_343, general(10))];
    assert_eq!(sent, [&quick.map(|at| (at, general(1)))[..], &regular].concat());
}

#[test]
fn a_port_that_flaps_brings_one_query_a_second() {
    let mut link = Link::running(Querier::default());
    let flap = |_| {
        link.router.query_afresh(link.now);
        link.run(millis(100))
    };
    let sent: Vec<_> = (0..30).flat_map(flap).map(|(at, _)| at).collect();
    assert_eq!(sent, [0, 1000, 2000, 3000]);
}

#[test]
fn a_membership_lasts_one_membership_interval() {
    let mut link = Link::running(Querier::default());
    link.report(10, IsInclude, "a");
    assert_eq!(link.router.take_changed(), [ip(GROUP)]);
    link.run(millis(259_999));
    assert_eq!(link.subscription(), named("a"));
    link.run(millis(1));
    assert_eq!((link.subscription(), link.router.groups().count()), (named(""), 0));
    assert_eq!(link.router.take_changed(), [ip(GROUP)]);
}

#[test]
fn without_fast_leave_the_last_member_queries_decide() {
    for (join, leave, letters, subscription) in
        [(ToExclude, ToInclude, "", all_except("")), (Allow, Block, "a", named("a"))]
    {
        let mut link = Link::running(slow());
        link.report(10, join, letters);
        link.report(10, leave, letters);
        let mut sent = link.run(millis(500));
        link.report(10, leave, letters);
        sent.extend(link.run(millis(1499)));
        sent.retain(|(_, query)| *query != for_switches());
        assert_eq!(sent, [(0, specific(letters, false)), (1000, specific(letters, false))]);
        assert_eq!(link.subscription(), subscription);
        link.run(millis(1));
        assert!(link.subscription().is_empty(), "the repeated leave prolonged it");
    }
}

#[test]
fn an_answer_keeps_the_source_and_sets_the_s_flag() {
    let mut link = Link::running(slow());
    link.report(10, Allow, "abc");
    link.report(10, Block, "ab");
    link.run(millis(500));
    link.report(11, IsInclude, "a");
    assert_eq!(link.run(millis(500)), [(1000, specific("a", true)), (1000, specific("b", false))]);
    link.run(secs(1));
    assert_eq!(link.subscription(), named("ac"));
}

#[test]
fn fast_leave_stops_at_the_last_viewer_and_not_before() {
    let mut link = Link::running(Querier::default());
    link.report(10, Allow, "ab");
    link.report(11, Allow, "a");
    let viewers = |link: &Link| {
        link.router.viewers(ChannelKey::specific(source('a'), ip(GROUP))).collect::<Vec<_>>()
    };
    assert_eq!(viewers(&link), [host(10), host(11)]);
    link.report(10, Block, "ab");
    assert_eq!((link.subscription(), viewers(&link)), (named("a"), vec![host(11)]));
    link.report(11, Block, "a");
    assert!(link.subscription().is_empty());
    assert!(
        link.run(Duration::ZERO).contains(&(0, specific("ab", false))),
        "a report may have been lost"
    );
}

#[test]
fn leaving_the_last_source_brings_group_queries_for_older_switches() {
    let mut link = Link::running(Querier::default());
    link.report(10, Allow, "a");
    link.report(10, Block, "a");
    let sent = link.run(secs(9)).into_iter().filter(|(_, query)| *query == for_switches());
    assert_eq!(sent.map(|(at, _)| at).collect::<Vec<_>>(), [0, 1000, 2000]);
}

#[test]
fn a_known_viewer_that_misses_the_last_query_is_asked_again() {
    for answers in [true, false] {
        let mut link = Link::running(Querier::default());
        link.report(10, ToExclude, "");
        link.report(11, ToExclude, "");
        link.report(10, ToInclude, "");
        link.run(millis(1500));
        if answers {
            link.report(11, IsExclude, "");
        }
        let again = [(2000, general(1)), (4000, general(1))];
        assert_eq!(link.run(secs(9)), if answers { &[][..] } else { &again });
    }
}

#[test]
fn state_that_a_host_leaves_behind_counts_against_it() {
    let mut link = Link::running(Querier { max_groups_per_host: 2, ..Querier::default() });
    let results = [1, 2, 3].map(|number| {
        let group = [233, 1, 1, number].into();
        let joined = link.hear(host(10), Message::LegacyReport { version: Version::V1, group });
        link.report_on(10, group, ToInclude, "").unwrap();
        joined
    });
    assert_eq!(results, [Ok(()), Ok(()), Err(DropReason::OverLimit)]);
}

#[test]
fn every_change_in_a_report_counts_toward_the_rate() {
    let mut link = Link::running(Querier { max_report_rate: 2, ..Querier::default() });
    let record = |kind| Record { kind, group: ip(GROUP), sources: Vec::new() };
    let flapping = [ToExclude, ToInclude].repeat(90).into_iter().map(record).collect();
    assert_eq!(link.hear(host(10), Message::Report(flapping)), Err(DropReason::RateLimited));
    assert_eq!(link.run(Duration::ZERO).len(), 5);
}

#[test]
fn a_named_source_outlives_an_any_source_viewer() {
    let mut link = Link::running(Querier::default());
    link.report(10, Allow, "a");
    link.report(11, ToExclude, "");
    assert_eq!(link.subscription(), Subscription { named: sources("a"), ..all_except("") });
    link.report(11, ToInclude, "");
    assert_eq!(link.subscription(), named("a"));
}

#[test]
fn older_hosts_turn_off_fast_leave_and_source_filtering() {
    let legacy = |version| Message::LegacyReport { version, group: ip(GROUP) };
    let mut link = Link::running(Querier::default());
    link.hear(host(10), legacy(Version::V2)).unwrap();
    link.report(11, ToExclude, "a");
    link.report(11, Block, "b");
    assert!(link.run(secs(5)).is_empty());
    assert_eq!(link.subscription(), all_except(""));
    link.report(11, ToInclude, "");
    link.hear(host(10), Message::Leave { group: ip(GROUP) }).unwrap();
    assert_eq!(
        link.subscription(),
        all_except(""),
        "another host's report may have been suppressed"
    );
    assert_eq!(link.run(secs(2)).len(), 2);
    assert!(link.subscription().is_empty());

    link.hear(host(10), legacy(Version::V1)).unwrap();
    link.hear(host(11), Message::Leave { group: ip(GROUP) }).unwrap();
    assert!(link.run(secs(5)).is_empty(), "an IGMPv1 host would not answer in time");
    assert_eq!(link.subscription(), all_except(""));
}

#[test]
fn real_hosts_of_every_version_join_and_leave() {
    for peer in ["igmp_version=3", "igmp_version=2", "mld_version=2", "mld_version=1"] {
        let mut link = Link::running(Querier::default());
        if peer.starts_with("mld") {
            link.router.set_address(Some(ip("fe80::1")), link.now);
        }
        for recording in host_recordings().iter().filter(|recording| recording.peer.ends_with(peer))
        {
            link.router.handle(Datagram::parse(&recording.bytes).unwrap(), link.now).unwrap();
            link.run(secs(3));
            let gone =
                recording.note.starts_with("leave") || recording.note.starts_with("drop last");
            assert_eq!(
                link.router.groups().count(),
                usize::from(!gone),
                "{peer}: {}",
                recording.note
            );
        }
    }
}

#[test]
fn a_lower_address_is_querier_until_it_falls_silent() {
    let mut link = Link::running(Querier::default());
    link.hear(host(2), Message::Query(Query::general(secs(10), 3, secs(20)))).unwrap();
    assert_eq!(link.router.other_querier(), Some(host(2)));
    link.report(11, Allow, "a");
    // Its robustness and interval count, not ours: 3 * 20 s + 10 s / 2.
    link.run(millis(64_999));
    assert_eq!(link.router.other_querier(), Some(host(2)));
    assert_eq!(link.run(millis(1)), [(65_000, general(1))]);
    assert_eq!((link.router.other_querier(), link.subscription()), (None, named("a")));
}

#[test]
fn no_query_silences_us_for_longer_than_the_usual_time() {
    let mut link = Link::running(Querier::default());
    link.hear(host(2), Message::Query(Query::general(secs(10), 7, secs(31_744)))).unwrap();
    link.run(secs(255));
    assert_eq!(link.router.other_querier(), None);
}

#[test]
fn a_specific_query_elects_nobody_and_counts_only_from_the_querier() {
    for (is_querier, suppress, left) in
        [(true, false, named("b")), (true, true, named("ab")), (false, false, named("ab"))]
    {
        let mut link = Link::running(Querier::default());
        link.report(10, Allow, "ab");
        if is_querier {
            link.hear(host(2), general(10)).unwrap();
        }
        link.hear(host(2), specific("a", suppress)).unwrap();
        let asks_too = link.run(secs(2)).contains(&(0, specific("a", false)));
        assert_eq!((asks_too, link.subscription()), (left == named("b"), left));
        assert_eq!(link.router.other_querier().is_some(), is_querier);
    }
}

#[test]
fn a_member_that_the_other_queriers_queries_do_not_reach_is_asked_in_time() {
    let mut link = Link::running(Querier::default());
    link.report(10, Allow, "a");
    let mut asked = Vec::new();
    for _ in 0..2 {
        link.hear(host(2), general(10)).unwrap();
        asked.extend(link.run(secs(125)).into_iter().filter(|(_, sent)| *sent == general(1)));
    }
    assert_eq!(asked, [(240_000, general(1)), (242_000, general(1))]);
}

#[test]
fn no_address_and_higher_addresses_never_win() {
    let mut link = Link::running(Querier::default());
    link.hear(ip("0.0.0.0"), general(10)).unwrap();
    link.hear(host(5), general(10)).unwrap();
    assert!(link.run(secs(1)).is_empty());
    for _ in 0..9 {
        link.hear(host(9), general(10)).unwrap();
    }
    assert_eq!(link.run(secs(9)), [(1000, general(10))], "the rival is told at once, and once");
    assert_eq!(link.router.other_querier(), None);
}

#[test]
fn a_non_querier_advertises_itself_to_switches() {
    let mut link = Link::running(Querier::default());
    link.hear(host(2), general(10)).unwrap();
    let advertisement =
        Message::RouterAdvertisement { period: secs(20), query_interval: secs(125), robustness: 2 };
    assert_eq!(link.run(secs(30)), [(0, advertisement.clone()), (20_000, advertisement)]);
}

#[test]
fn an_older_report_keeps_the_sources_that_hosts_had_named_and_changes_nothing_else() {
    let (mut link, group) = (Link::running(Querier::default()), ip(SSM_GROUP));
    link.report_on(10, group, Allow, "a").unwrap();
    link.report_on(11, group, Allow, "b").unwrap();
    // The first suppresses the second every time.
    for _ in 0..5 {
        link.hear(host(10), Message::LegacyReport { version: Version::V2, group }).unwrap();
        link.run(secs(125));
        assert_eq!(link.router.subscription(group), named("ab"));
    }
    link.hear(host(10), Message::Leave { group }).unwrap();
    assert_eq!(link.router.subscription(group), named("b"));
}

#[test]
fn elsewhere_it_also_asks_for_any_source() {
    let mut link = Link::running(Querier::default());
    link.report(10, Allow, "a");
    link.hear(host(10), Message::LegacyReport { version: Version::V2, group: ip(GROUP) }).unwrap();
    assert_eq!(link.subscription(), Subscription { named: sources("a"), ..all_except("") });
}

#[test]
fn after_an_older_query_or_a_lost_link_a_host_gets_the_source_that_it_named_before() {
    type Cause = fn(&mut Router, Instant);
    let causes: [(Cause, _); 3] = [
        (Router::note_older_query, named("a")),
        (Router::reset, named("a")),
        (|_, _| {}, all_except("")),
    ];
    for (cause, expected) in causes {
        let (mut link, group) = (Link::running(Querier::default()), ip(SSM_GROUP));
        link.report_on(10, group, Allow, "a").unwrap();
        link.report_on(10, group, Block, "a").unwrap();
        link.run(secs(3600));
        cause(&mut link.router, link.now);
        link.hear(host(10), Message::LegacyReport { version: Version::V2, group }).unwrap();
        assert_eq!(link.router.subscription(group), expected);
    }
}

#[test]
fn a_host_that_goes_from_any_source_to_a_named_one_with_only_an_allow_is_understood() {
    let (mut link, group) = (Link::running(Querier::default()), ip(SSM_GROUP));
    link.report_on(10, group, ToExclude, "").unwrap();
    link.report_on(10, group, Allow, "a").unwrap();
    assert_eq!(link.router.subscription(group), named("a"));
}

#[test]
fn once_a_hidden_viewer_has_answered_the_queries_decide() {
    for (join, leave, answer, letters) in
        [(Allow, Block, IsInclude, "a"), (ToExclude, ToInclude, IsExclude, "")]
    {
        let mut link = Link::running(Querier::default());
        link.report(10, join, letters);
        link.report(10, leave, letters);
        link.report(11, join, letters);
        link.report(11, answer, letters);
        link.report(11, leave, letters);
        assert!(link.subscription().is_empty(), "a join that follows a leave shows nothing");
        link.run(millis(900));
        link.report(12, answer, letters);
        link.router.reset(link.now);

        link.report(10, join, letters);
        let watched = link.subscription();
        link.report(10, leave, letters);
        link.run(millis(1999));
        assert_eq!(link.subscription(), watched);
        link.run(millis(1));
        assert!(link.subscription().is_empty());
    }
}

#[test]
fn link_local_groups_and_off_link_mld_leave_no_state() {
    let mut link = Link::running(Querier::default());
    link.report_on(10, ip("224.0.0.251"), ToExclude, "").unwrap();
    let mld = || Message::LegacyReport { version: Version::V2, group: ip("ff0e::1") };
    assert_eq!(link.hear(ip("::"), mld()), Ok(()));
    assert_eq!(link.hear(ip("2001:db8::1"), mld()), Err(DropReason::BadSource));
    assert_eq!(link.router.groups().count(), 0);
}

#[test]
fn each_limit_refuses_the_excess_and_names_itself() {
    let limits = Querier {
        max_groups: 3,
        max_groups_per_host: 2,
        max_sources: 2,
        max_hosts: 3,
        ..Querier::default()
    };
    let mut link = Link::running(limits);
    let mut join = |number, group: u8, letters| {
        let result = link.report_on(number, [233, 1, 1, group].into(), Allow, letters);
        assert_eq!(result.is_err(), link.router.take_limit_hit().is_some());
        result
    };
    assert_eq!(join(10, 1, "abc"), Err(DropReason::OverLimit));
    assert_eq!(join(10, 2, "a"), Ok(()));
    assert_eq!(join(10, 3, "a"), Err(DropReason::OverLimit));
    assert_eq!(join(11, 3, "a"), Ok(()), "one host cannot take all groups");
    assert_eq!(join(11, 1, "de"), Ok(()), "nor all of a group's sources");
    assert_eq!(join(12, 4, "a"), Err(DropReason::OverLimit));
    assert_eq!(join(12, 1, "af"), Err(DropReason::OverLimit));
    assert_eq!(join(13, 1, "a"), Err(DropReason::OverLimit));
    assert_eq!(join(10, 1, "ab"), Ok(()), "what plays is renewed");
    assert_eq!(link.subscription(), named("abde"));

    link.run(secs(261));
    assert_eq!(link.report_on(13, ip(GROUP), Allow, "xy"), Ok(()), "room comes back");
}

#[test]
fn a_host_over_its_rate_can_only_renew() {
    let mut link = Link::running(Querier { max_report_rate: 1, ..Querier::default() });
    for _ in 0..5 {
        link.report(10, Allow, "a");
    }
    assert_eq!(link.report_on(10, ip(GROUP), Allow, "b"), Err(DropReason::RateLimited));
    assert_eq!(link.router.take_limit_hit(), Some(Limit::ReportRate));
    link.report(10, IsInclude, "a");
    link.report(11, Allow, "c");
    link.run(secs(1));
    link.report(10, Allow, "b");
    assert_eq!(link.subscription(), named("abc"));
}
