//! The gateway in virtual time, with the test as the relay (RFC 7450 §5.2).

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::{Choice, Criteria, Gateway, Surroundings};
use crate::amt::dns::Resolver;
use crate::amt::site::Site;
use crate::config::{self, Negotiate, RelayChoice};
use crate::forward::Outgoing;
use crate::membership::Filter;
use crate::reason::{OsError, Reason};
use crate::testing::{Recording, amt_recordings, ip, millis, rng, secs, sources};
use crate::time::Instant;
use crate::wire::amt::{Credential, Flags, Message};
use crate::wire::gmp::{self, Datagram, Query};
use crate::wire::{ChannelKey, DropReason, Family};

const REFUSED: OsError = OsError(libc::ECONNREFUSED);
const MAC: [u8; 6] = [1, 2, 3, 4, 5, 6];

fn relay(number: u8) -> SocketAddr {
    ([192, 0, 2, number], 2268).into()
}

fn v4() -> ChannelKey {
    ChannelKey::specific(ip("198.51.100.10"), ip("232.1.1.1"))
}

fn v6() -> ChannelKey {
    ChannelKey::specific(ip("2001:db8::10"), ip("ff3e::1"))
}

fn settings(relays: &[u8]) -> config::Gateway {
    let relays =
        relays.iter().map(|&number| RelayChoice::Address(relay(number).ip(), None)).collect();
    config::Gateway { relays, ..config::Gateway::default() }
}

/// A gateway with one channel, driven as the proxy drives it.
struct Bench {
    gateway: Gateway,
    resolver: Resolver,
    key: ChannelKey,
    choice: Choice,
    start: Instant,
    now: Instant,
    /// Of the last Discovery or Request.
    nonce: u32,
    /// When each message of the last run was sent.
    times: Vec<Duration>,
}

impl Bench {
    fn new(settings: config::Gateway, key: ChannelKey) -> Bench {
        let now = Instant::now();
        let (gateway, resolver) = (
            Gateway::new(settings, secs(25), rng(1)),
            Resolver::new(Vec::new(), Vec::new(), rng(2)),
        );
        Bench {
            gateway,
            resolver,
            key,
            choice: Choice::Racing { since: now },
            start: now,
            now,
            nonce: 0,
            times: Vec::new(),
        }
    }

    /// With its join sent and repeated.
    fn established(key: ChannelKey, gateway_field: Option<&str>) -> Bench {
        let mut bench = Bench::new(config::Gateway { discovery: false, ..settings(&[1]) }, key);
        bench.now_sent();
        bench.query(key.family(), false, gateway_field).unwrap();
        assert_eq!(bench.run(secs(1)), ["1: Update Allow", "1: Update Allow"]);
        bench
    }

    fn now_sent(&mut self) -> Vec<String> {
        self.run(Duration::ZERO)
    }

    /// What was sent, each as the relay's last byte and a few words.
    fn run(&mut self, time: Duration) -> Vec<String> {
        let (end, mut sent) = (self.now + time, Vec::new());
        self.times.clear();
        loop {
            let mut searching = !matches!(self.choice, Choice::Relay(..));
            while self.gateway.take_changed() | std::mem::take(&mut searching) {
                self.choose();
            }
            self.gateway.handle_timeout(self.now);
            for Outgoing { from, to, payload: bytes } in self.gateway.take_datagrams() {
                sent.push(format!(
                    "{}{}: {}",
                    from.map(|from| format!("from {from} to ")).unwrap_or_default(),
                    to.ip().to_string().rsplit(['.', ':']).next().unwrap(),
                    self.describe(&bytes)
                ));
                self.times.push(self.now - self.start);
            }
            if self.gateway.changed {
                continue;
            }
            if self.now == end {
                return sent;
            }
            self.now = self.gateway.deadline().map_or(end, |deadline| deadline.min(end));
        }
    }

    fn choose(&mut self) {
        for _ in 0..2 {
            self.gateway.begin_sweep();
            let working = matches!(self.choice, Choice::Relay(at, _) if self.gateway.tunnel(at).is_none_or(|t| t.is_established()));
            if !working {
                self.choice = self.ask(self.key, self.start);
                if let Choice::Relay(relay, _) = self.choice {
                    self.gateway.subscribe(
                        self.key.group,
                        &[(relay, Filter::only(self.key.source))],
                        self.now,
                    );
                }
            }
            self.gateway.end_sweep();
        }
    }

    fn ask(&mut self, key: ChannelKey, since: Instant) -> Choice {
        let entries = &self.gateway.entries().to_vec();
        let criteria =
            Criteria { key, since, entries, only: None, tried: &[], rediscover_from: since };
        self.gateway.choose(&criteria, &mut self.resolver, self.now)
    }

    fn chosen(&self) -> Option<SocketAddr> {
        if let Choice::Relay(relay, _) = self.choice { Some(relay) } else { None }
    }

    fn describe(&mut self, bytes: &[u8]) -> String {
        match Message::parse(bytes).unwrap() {
            Message::Discovery { flags, nonce } => {
                self.nonce = nonce;
                format!(
                    "Discovery{}{}",
                    if flags.m { " M" } else { "" },
                    if flags.i { " I" } else { "" }
                )
            }
            Message::Request { family, nonce } => {
                self.nonce = nonce;
                format!("Request {family}")
            }
            Message::Update { credential, packet } => {
                let blind = if credential.mac == [0; 6] { " with no MAC" } else { "" };
                assert!(credential.mac == MAC || !blind.is_empty());
                match Datagram::parse(packet).unwrap().message {
                    gmp::Message::Report(records) => format!("Update {:?}{blind}", records[0].kind),
                    _ => "Update Leave".into(),
                }
            }
            Message::Teardown { gateway, .. } => format!("Teardown {}", gateway.unwrap()),
            other => panic!("{other:?}"),
        }
    }

    fn advertise(
        &mut self,
        from: SocketAddr,
        flags: Flags,
        relay: IpAddr,
    ) -> Result<(), DropReason> {
        self.gateway.handle(
            from,
            Message::Advertisement { flags, nonce: self.nonce, relay },
            self.now,
        )
    }

    fn query_from(
        &mut self,
        from: SocketAddr,
        packet: &[u8],
        full: bool,
        gateway: Option<&str>,
    ) -> Result<(), DropReason> {
        let (credential, gateway) =
            (Credential { mac: MAC, nonce: self.nonce }, gateway.map(|text| text.parse().unwrap()));
        self.gateway.handle(from, Message::Query { credential, full, packet, gateway }, self.now)
    }

    fn query(
        &mut self,
        family: Family,
        full: bool,
        gateway: Option<&str>,
    ) -> Result<(), DropReason> {
        self.query_from(relay(1), &general_query(family), full, gateway)
    }

    fn leave(&mut self) {
        self.gateway.subscribe(self.key.group, &[], self.now);
    }
}

fn general_query(family: Family) -> Vec<u8> {
    gmp::Message::Query(Query::general(millis(100), 2, secs(125))).to_packet(family.unspecified())
}

#[test]
fn a_join_walks_the_handshake_to_the_advertised_relay() {
    let mut bench = Bench::new(settings(&[9]), v4());
    assert_eq!(bench.gateway.deadline(), None);
    assert_eq!(bench.now_sent(), ["9: Discovery M"]);
    bench.advertise(relay(9), Flags::default(), relay(1).ip()).unwrap();
    assert_eq!(bench.now_sent(), ["1: Request IPv4"]);
    bench.query(Family::V4, false, None).unwrap();
    assert_eq!(bench.run(secs(24)), ["1: Update Allow", "1: Update Allow"]);
    assert_eq!(bench.chosen(), Some(relay(1)));
}

#[test]
fn only_the_awaited_advertisement_counts() {
    let mut bench = Bench::new(settings(&[9]), v4());
    bench.now_sent();
    let none = Flags::default();
    assert_eq!(bench.advertise(relay(8), none, relay(1).ip()), Err(DropReason::WrongPeer));
    assert_eq!(
        bench.advertise((relay(9).ip(), 2269).into(), none, relay(1).ip()),
        Err(DropReason::WrongPeer)
    );
    for bad in ["0.0.0.0", "232.1.1.1", "255.255.255.255", "127.0.0.1"] {
        assert_eq!(bench.advertise(relay(9), none, ip(bad)), Err(DropReason::Malformed));
    }
    bench.nonce ^= 1;
    assert_eq!(bench.advertise(relay(9), none, relay(1).ip()), Err(DropReason::WrongNonce));
    assert!(bench.now_sent().is_empty());
    bench.nonce ^= 1;
    bench.advertise(relay(9), none, relay(1).ip()).unwrap();
    assert_eq!(bench.advertise(relay(9), none, relay(2).ip()), Err(DropReason::WrongNonce));
    // The same answer again is no fault, and starts nothing.
    bench.advertise(relay(9), none, relay(1).ip()).unwrap();
    assert_eq!(bench.now_sent(), ["1: Request IPv4"]);
}

#[test]
fn only_the_awaited_general_query_counts() {
    let mut bench = Bench::new(config::Gateway { discovery: false, ..settings(&[1]) }, v4());
    assert_eq!(bench.now_sent(), ["1: Request IPv4"]);
    let (good, source) = (general_query(Family::V4), Family::V4.unspecified());
    let specific = gmp::Message::Query(Query {
        group: Some(v4().group),
        ..Query::general(secs(1), 2, secs(9))
    });
    assert_eq!(bench.query_from(relay(2), &good, false, None), Err(DropReason::WrongPeer));
    assert_eq!(
        bench.query_from(relay(1), &good[..good.len() - 1], false, None),
        Err(DropReason::Malformed)
    );
    assert_eq!(
        bench.query_from(relay(1), &specific.to_packet(source), false, None),
        Err(DropReason::Unexpected)
    );
    let report = gmp::Message::Leave { group: v4().group }.to_packet(source);
    assert_eq!(bench.query_from(relay(1), &report, false, None), Err(DropReason::Unexpected));
    bench.nonce ^= 1;
    assert_eq!(bench.query(Family::V4, false, None), Err(DropReason::WrongNonce));
    assert_eq!(
        bench.gateway.handle(
            relay(1),
            Message::Request { family: Family::V4, nonce: 1 },
            bench.now
        ),
        Err(DropReason::Unexpected)
    );
    assert!(bench.now_sent().is_empty());

    bench.nonce ^= 1;
    bench.query_from(relay(1), &[&good[..], &[0; 3]].concat(), false, None).unwrap();
    assert_eq!(bench.run(secs(1)).len(), 2);
    bench.query(Family::V4, true, None).unwrap();
    assert!(bench.run(secs(1)).is_empty(), "a repeat is ignored");
}

#[test]
fn retransmissions_back_off_at_random_with_one_nonce() {
    let mut bench =
        Bench::new(config::Gateway { negotiate: Negotiate::Off, ..settings(&[1]) }, v4());
    bench.now_sent();
    let nonce = bench.nonce;
    assert!(bench.run(secs(600)).iter().all(|sent| sent == "1: Discovery"));
    assert_eq!((bench.nonce, bench.times[0]), (nonce, secs(1)));
    let gaps: Vec<_> = bench.times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    assert!(
        gaps.iter()
            .zip(1..)
            .all(|(&gap, retry)| gap >= secs(1) && gap <= secs(30.min(1 << retry.min(9))))
    );
    assert!(gaps.iter().any(|&gap| gap > secs(20)) && gaps[9..].iter().any(|&gap| gap < secs(10)));
    assert_eq!(bench.choice, Choice::Failing(Reason::relay_silent(relay(1))));
}

#[test]
fn auto_alternates_the_flag_and_remembers_what_worked() {
    let mut bench = Bench::new(settings(&[1]), v6());
    assert_eq!(bench.run(millis(1100)), ["1: Discovery M", "1: Discovery", "1: Discovery M"]);
    while bench.run(millis(100)).is_empty() {}
    bench.advertise(relay(1), Flags::default(), relay(1).ip()).unwrap();
    assert_eq!(bench.now_sent(), ["1: Request IPv6"], "with no echo it tries all the same");
    let again = bench.run(secs(60)).into_iter().find(|sent| sent.contains("Discovery"));
    assert_eq!(again.unwrap(), "1: Discovery");

    let over_v6 = config::Gateway {
        relays: vec![RelayChoice::Address(ip("2001:db8::1"), None)],
        ..config::Gateway::default()
    };
    assert_eq!(Bench::new(over_v6, v4()).now_sent(), ["1: Discovery I"]);
}

#[test]
fn require_carries_the_other_family_only_if_the_flag_is_echoed() {
    for (key, echo, carried) in [(v6(), true, true), (v6(), false, false), (v4(), false, true)] {
        let mut bench =
            Bench::new(config::Gateway { negotiate: Negotiate::Require, ..settings(&[1]) }, key);
        assert_eq!(bench.run(secs(1)), ["1: Discovery M", "1: Discovery M"]);
        bench.advertise(relay(1), Flags { m: echo, i: false }, relay(1).ip()).unwrap();
        bench.now_sent();
        bench.query(key.family(), false, None).unwrap();
        assert_eq!(!bench.now_sent().is_empty(), carried);
        assert!(
            carried
                || bench.choice
                    == Choice::Failing(Reason::FlagNotEchoed {
                        relay: relay(1).ip(),
                        family: Family::V6
                    })
        );
    }
}

#[test]
fn the_cycle_repeats_at_the_qqic_or_the_keepalive_whichever_is_shorter() {
    let recorded = |peer: &str, len| {
        amt_recordings()
            .into_iter()
            .find(|r| {
                r.peer.starts_with(peer) && r.message == "Membership Query" && r.bytes.len() == len
            })
            .unwrap()
    };
    // amtrelayd's MLD Query also has a QRV of 0.
    for (key, query, interval) in [
        (v4(), recorded("Linux", 48), 25),
        (v4(), recorded("amtrelayd", 48), 20),
        (v6(), recorded("amtrelayd", 88), 5),
    ] {
        let mut bench = Bench::new(config::Gateway { discovery: false, ..settings(&[1]) }, key);
        bench.now_sent();
        bench.query_from(relay(1), &query.bytes[12..], false, None).unwrap();
        let (first_nonce, request) = (bench.nonce, format!("1: Request {}", key.family()));
        assert_eq!(bench.run(secs(interval)), ["1: Update Allow", "1: Update Allow", &request]);
        assert_eq!(bench.times[2], secs(interval));
        assert_ne!(bench.nonce, first_nonce);
        bench.query_from(relay(1), &query.bytes[12..], false, None).unwrap();
        assert_eq!(bench.now_sent(), ["1: Update IsInclude"]);
    }
}

#[test]
fn mld_goes_under_the_igmp_mac_when_the_relay_ignores_p() {
    let mut bench = Bench::new(config::Gateway { discovery: false, ..settings(&[1]) }, v6());
    assert_eq!(bench.now_sent(), ["1: Request IPv6"]);
    let nonce = bench.nonce;
    assert_eq!((bench.run(millis(100)), bench.nonce), (vec!["1: Request IPv4".to_owned()], nonce));
    bench.query(Family::V4, false, None).unwrap();
    assert_eq!(
        bench.run(secs(25)),
        ["1: Update Allow", "1: Update Allow", "1: Request IPv4", "1: Request IPv6"]
    );
    bench.query(Family::V4, false, None).unwrap();
    assert_eq!(bench.run(secs(24)), ["1: Update IsInclude"]);
}

#[test]
fn exclude_lists_stay_at_home() {
    let mut bench = Bench::established(v4(), None);
    bench.gateway.subscribe(
        ip("233.1.1.1"),
        &[(relay(1), Filter::Exclude(sources("a")))],
        bench.now,
    );
    bench.gateway.handle_timeout(bench.now);
    let bytes = bench.gateway.take_datagrams().remove(0).payload;
    let (_, records) = Datagram::parse(&bytes[12..]).unwrap().message.into_records().unwrap();
    assert!(records[0].kind.is_exclude() && records[0].sources.is_empty());
}

#[test]
fn a_lone_any_source_mld_record_is_long_enough_for_amtrelayd() {
    let mut bench = Bench::established(v6(), None);
    bench.gateway.subscribe(ip("ff0e::1"), &[(relay(1), Filter::only(None))], bench.now);
    bench.gateway.handle_timeout(bench.now);
    let bytes = bench.gateway.take_datagrams().remove(0).payload;
    let (_, records) = Datagram::parse(&bytes[12..]).unwrap().message.into_records().unwrap();
    assert!(records.iter().all(|record| *record == records[0] && record.kind.is_exclude()));
    assert!(bytes.len() - 12 - 40 >= 48, "it wants a payload as long as the headers before it");
}

#[test]
fn after_the_last_leave_the_tunnel_rests_and_is_forgotten() {
    let mut bench = Bench::established(v4(), None);
    bench.leave();
    assert_eq!(bench.run(secs(600)), ["1: Update Block", "1: Update Block"]);
    assert_eq!((bench.gateway.deadline(), bench.gateway.tunnels().count()), (None, 0));
}

#[test]
fn data_that_outlasts_a_leave_gets_a_firmer_one_at_a_bounded_rate() {
    let mut bench = Bench::established(v4(), None);
    let stray = |bench: &mut Bench| {
        bench.gateway.handle_stray(relay(1), v4().source.unwrap(), v4().group, bench.now);
        bench.run(millis(10))
    };
    assert!((0..100).all(|_| stray(&mut bench).is_empty()), "the group is still joined");
    bench.leave();
    bench.run(secs(1));
    let sent: Vec<_> = (0..100).flat_map(|_| stray(&mut bench)).collect();
    assert_eq!(sent, ["1: Update Block", "1: Update Leave"]);
}

#[test]
fn the_l_flag_turns_a_new_gateway_to_the_next_relay_but_not_one_that_plays() {
    let mut bench = Bench::new(config::Gateway { discovery: false, ..settings(&[1, 2]) }, v4());
    bench.now_sent();
    bench.query(Family::V4, true, None).unwrap();
    assert_eq!(bench.now_sent(), ["2: Request IPv4"]);
    bench.query_from(relay(2), &general_query(Family::V4), false, None).unwrap();
    assert_eq!(bench.run(secs(24)), ["2: Update Allow", "2: Update Allow"]);

    let mut bench = Bench::established(v4(), None);
    bench.run(secs(24));
    bench.query(Family::V4, true, None).unwrap();
    assert_eq!(bench.now_sent(), ["1: Update IsInclude"]);
}

#[test]
fn a_changed_gateway_address_tears_the_old_tunnel_down() {
    let mut bench = Bench::established(v4(), Some("203.0.113.1:4000"));
    bench.run(secs(24));
    bench.query(Family::V4, false, Some("203.0.113.1:4000")).unwrap();
    assert_eq!(bench.run(secs(25)), ["1: Update IsInclude", "1: Request IPv4"]);
    bench.query(Family::V4, false, Some("203.0.113.1:5000")).unwrap();
    let teardown = "1: Teardown 203.0.113.1:4000";
    assert_eq!(bench.run(secs(9)), [teardown, "1: Update IsInclude", teardown]);
}

#[test]
fn closing_leaves_by_report_and_also_by_teardown_where_it_can() {
    for (field, last) in
        [(None, "1: Update Leave"), (Some("203.0.113.1:4000"), "1: Teardown 203.0.113.1:4000")]
    {
        let mut bench = Bench::established(v4(), field);
        bench.gateway.close(bench.now);
        assert_eq!(bench.run(secs(60)), ["1: Update Block", last]);
    }
}

#[test]
fn icmp_errors_start_a_cycle_but_do_not_end_a_tunnel() {
    let mut bench = Bench::established(v4(), None);
    for _ in 0..9 {
        bench.gateway.handle_unreachable(relay(1), REFUSED, bench.now);
    }
    assert_eq!(bench.run(millis(900)), ["1: Request IPv4"]);
    bench.run(secs(6));
    assert_eq!(bench.chosen(), Some(relay(1)));
    bench.run(secs(2));
    assert_eq!(
        bench.choice,
        Choice::Failing(Reason::RelayNotRunning { relay: relay(1).ip(), port: 2268 })
    );
    bench.query(Family::V4, false, None).unwrap();
    assert_eq!(bench.now_sent(), ["1: Update IsInclude"]);
}

#[test]
fn an_error_or_a_full_relay_is_no_longer_the_reason_once_there_is_only_silence() {
    let (silent, at) = (Choice::Failing(Reason::relay_silent(relay(1))), relay(1).ip());
    for discovery in [false, true] {
        let mut bench = Bench::new(config::Gateway { discovery, ..settings(&[1]) }, v4());
        for _ in 0..300 {
            if !bench.run(secs(1)).is_empty() {
                bench.gateway.handle_unreachable(relay(1), REFUSED, bench.now);
            }
            bench.choose();
            assert_eq!(
                bench.choice,
                Choice::Failing(Reason::RelayNotRunning { relay: at, port: 2268 })
            );
        }
        bench.run(secs(36));
        bench.choose();
        assert_eq!(bench.choice, silent);

        if discovery {
            bench.advertise(relay(1), Flags::default(), at).unwrap();
            bench.now_sent();
        }
        bench.query(Family::V4, true, None).unwrap();
        bench.now_sent();
        assert_eq!(bench.choice, Choice::Failing(Reason::RelayFull { relay: at }));
        bench.run(secs(36));
        bench.choose();
        assert_eq!(bench.choice, silent);
    }
}

#[test]
fn an_old_local_address_leaves_once_the_new_one_has_joined() {
    let mut bench = Bench::established(v4(), None);
    bench.gateway.note_local_address(relay(1), ip("203.0.113.1"));
    assert_eq!(bench.run(secs(24)), ["1: Request IPv4"]);
    bench.gateway.note_local_address(relay(1), ip("203.0.113.2"));
    assert!(bench.run(millis(500)).is_empty());
    bench.query(Family::V4, false, None).unwrap();
    let [block, leave] =
        ["Block", "Leave"].map(|what| format!("from 203.0.113.1 to 1: Update {what}"));
    assert_eq!(bench.run(secs(9)), ["1: Update IsInclude", &block, &leave, &block, &leave]);
}

#[test]
fn a_relay_that_sends_data_is_kept_though_it_answers_nothing() {
    let mut bench = Bench::established(v4(), None);
    for _ in 0..100 {
        bench.gateway.note_data(relay(1), bench.now);
        bench.run(secs(1));
        assert_eq!(bench.chosen(), Some(relay(1)));
    }
}

#[test]
fn a_relay_that_advertises_and_answers_no_request_is_joined_after_a_second() {
    let mut bench = Bench::new(settings(&[1]), v4());
    bench.now_sent();
    bench.advertise(relay(1), Flags::default(), relay(1).ip()).unwrap();
    assert_eq!(bench.run(millis(999)), ["1: Request IPv4"]);
    assert!(bench.run(millis(1)).contains(&"1: Update Allow with no MAC".into()));

    bench.run(millis(900));
    bench.gateway.note_data(relay(1), bench.now);
    bench.run(secs(1));
    let cycle = ["1: Request IPv4", "1: Update IsInclude with no MAC"];
    assert_eq!(bench.run(secs(57)), cycle.repeat(2), "it is kept alive, and never given up on");

    let is_its_query =
        |each: &Recording| each.peer.starts_with("freeRtr") && each.message == "Membership Query";
    let recorded = amt_recordings().into_iter().find(is_its_query).unwrap();
    bench.query_from(relay(1), &recorded.bytes[12..], false, None).unwrap();
    let [report, request] = ["1: Update IsInclude", "1: Request IPv4"];
    assert_eq!(bench.run(secs(25)), [report, request, report]);
}

#[test]
fn a_relay_that_was_taken_to_ignore_requests_is_held_to_them_again_once_it_answers() {
    let mut bench = Bench::new(settings(&[1]), v4());
    bench.now_sent();
    bench.advertise(relay(1), Flags::default(), relay(1).ip()).unwrap();
    bench.run(secs(1));
    bench.gateway.note_data(relay(1), bench.now);
    for _ in 0..2 {
        bench.run(secs(25));
        bench.query(Family::V4, false, None).unwrap();
    }
    bench.run(secs(25 + 8));
    assert!(bench.gateway.tunnel(relay(1)).unwrap().is_down());
}

#[test]
fn candidates_start_a_quarter_second_apart_and_the_losers_fall_silent() {
    let mut bench = Bench::new(config::Gateway { discovery: false, ..settings(&[3, 2, 1]) }, v4());
    assert_eq!(bench.run(millis(500)), ["3: Request IPv4", "2: Request IPv4", "1: Request IPv4"]);
    assert_eq!(bench.times, [millis(0), millis(250), millis(500)]);
    bench.query(Family::V4, false, None).unwrap();
    assert_eq!(bench.run(secs(20)), ["1: Update Allow", "1: Update Allow"]);

    bench.choice = bench.ask(v6(), bench.now);
    assert_eq!(bench.chosen(), Some(relay(1)), "the next channel waits for no race");
}

#[test]
fn a_site_is_reached_at_the_address_in_its_channel_unless_that_is_at_home() {
    let site_prefixes =
        vec!["198.18.0.0/16".parse().unwrap(), "2001:db8:ffff::/64".parse().unwrap()];
    let reach = |global: &str| {
        let site = Site::new(&site_prefixes, ip(global)).unwrap();
        assert!(site.owns(site.source, site.groups.address()));
        let settings =
            config::Gateway { relays: vec![RelayChoice::Site], ..config::Gateway::default() };
        let mut bench =
            Bench::new(settings, ChannelKey::specific(site.source, site.groups.address()));
        let home = vec!["192.168.1.0/24".parse().unwrap()];
        bench.gateway.set_surroundings(Surroundings {
            site_prefixes: site_prefixes.clone(),
            home,
            ..Surroundings::default()
        });
        bench.choose();
        (
            format!("{} {}", site.source, site.groups),
            bench.gateway.take_datagrams().first().map(|sent| sent.to.ip()),
        )
    };
    assert_eq!(
        reach("203.0.113.7"),
        ("198.18.203.0 232.113.7.0/24".into(), Some(ip("203.0.113.7")))
    );
    let expected = "2001:db8:ffff:0:2001:db8:1:2 ff3e:0:3:4:5:6::/96";
    assert_eq!(reach("2001:db8:1:2:3:4:5:6"), (expected.into(), Some(ip("2001:db8:1:2:3:4:5:6"))));
    for forbidden in [
        "127.0.0.1",
        "169.254.1.1",
        "224.1.1.1",
        "192.168.1.9",
        "0.0.0.1",
        "::1",
        "fe80::1",
        "ff02::1",
    ] {
        assert_eq!(reach(forbidden).1, None, "{forbidden}");
    }
}
