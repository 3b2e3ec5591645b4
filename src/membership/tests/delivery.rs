//! Whose link addresses a channel goes to, when hosts miss queries, move, or only seem hidden.

use std::net::IpAddr;
use std::time::Duration;

use crate::config::{Delivery, Querier};
use crate::membership::{MulticastReason, Reporter, Router};
use crate::testing::{ip, millis, secs};
use crate::time::Instant;
use crate::wire::ChannelKey;
use crate::wire::gmp::RecordType::{self, *};
use crate::wire::gmp::{Datagram, Message, Record, Version};

const TV: &str = "233.1.1.1";
const OTHER: &str = "233.1.1.2";
const SSDP: &str = "239.255.255.250";

struct Lan {
    router: Router,
    now: Instant,
}

impl Lan {
    /// Past its start-up queries. Host 1 watches `TV`.
    fn new(settings: Querier) -> Lan {
        let mut lan = Lan { router: Router::new(settings), now: Instant::now() };
        lan.router.set_address(Some(ip("192.0.2.254")), lan.now);
        lan.run(secs(70));
        lan.report(1, TV, ToExclude);
        lan
    }

    fn auto() -> Lan {
        Lan::new(Querier { delivery: Delivery::Auto, ..Querier::default() })
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(next) = self.router.deadline().filter(|&next| next <= end) {
            self.now = next.max(self.now);
            self.router.handle_timeout(self.now);
        }
        self.now = end;
    }

    /// Until just after the next general query, which host 1 answers.
    fn next_round(&mut self) {
        self.run(secs(125));
        self.report(1, TV, IsExclude);
    }

    fn hear(&mut self, number: u8, mac: u8, message: Message) {
        let host = IpAddr::from([192, 0, 2, number]);
        self.router.locate(Reporter { host, mac: [mac; 6], is_on_link: true }, self.now);
        _ = self.router.handle(Datagram { source: host, message }, self.now);
    }

    fn report(&mut self, number: u8, group: &str, kind: RecordType) {
        let record = Record { kind, group: ip(group), sources: Vec::new() };
        self.hear(number, number, Message::Report(vec![record]));
    }

    fn older_report(&mut self, number: u8, mac: u8, group: &str) {
        self.hear(number, mac, Message::LegacyReport { version: Version::V2, group: ip(group) });
    }

    fn addressees(&self) -> Result<Vec<u8>, MulticastReason> {
        let macs = self.router.addressees(ChannelKey::any_source(ip(TV)))?;
        Ok(macs.iter().map(|mac| mac[0]).collect())
    }
}

#[test]
fn a_viewer_that_misses_the_queries_after_a_leave_is_asked_again_before_it_is_dropped() {
    let mut lan = Lan::auto();
    (2..4).for_each(|host| lan.report(host, TV, ToExclude));
    lan.report(3, TV, ToInclude);
    lan.report(1, TV, IsExclude);
    lan.run(millis(1900));
    lan.router.take_packets();
    lan.run(secs(5));
    assert_eq!((lan.router.take_packets().len(), lan.addressees()), (2, Ok(vec![1, 2])));
    lan.run(secs(2));
    assert_eq!(lan.addressees(), Ok(vec![1]));
}

#[test]
fn only_a_host_that_was_silent_at_a_newcomers_answer_proves_that_viewers_are_hidden() {
    for (group, silent, is_proof) in [(OTHER, 2, true), (SSDP, 2, false), (OTHER, 4, false)] {
        let mut lan = Lan::auto();
        lan.report(2, group, ToExclude);
        lan.next_round();
        lan.report(3, group, IsExclude);
        lan.report(4, group, ToExclude);
        lan.next_round();
        lan.report(silent, group, IsExclude);
        assert_eq!(lan.addressees().err(), is_proof.then_some(MulticastReason::HiddenViewers));
        (0..700).for_each(|_| lan.next_round());
        assert_eq!(lan.addressees(), Ok(vec![1]), "a day later");
    }
}

#[test]
fn after_a_leave_only_a_current_hosts_answer_in_a_channel_proves_that_viewers_are_hidden() {
    for (group, is_older, is_proof) in
        [(OTHER, false, true), (OTHER, true, false), (SSDP, false, false)]
    {
        let mut lan = Lan::auto();
        lan.report(2, group, ToExclude);
        lan.report(2, group, ToInclude);
        lan.run(millis(1200));
        match is_older {
            true => lan.older_report(3, 3, group),
            false => lan.report(3, group, IsExclude),
        }
        assert_eq!(lan.addressees().err(), is_proof.then_some(MulticastReason::HiddenViewers));
    }
}

#[test]
fn a_viewer_that_a_limit_refuses_still_gets_the_multicast() {
    let mut lan =
        Lan::new(Querier { delivery: Delivery::Auto, max_hosts: 1, ..Querier::default() });
    lan.report(2, TV, ToExclude);
    assert_eq!(lan.addressees(), Err(MulticastReason::RefusedViewers));
    (0..3).for_each(|_| lan.next_round());
    assert_eq!(lan.addressees(), Ok(vec![1]));
}

#[test]
fn an_older_host_that_has_long_been_silenced_is_followed_to_a_new_link_address() {
    let mut lan = Lan::new(Querier { delivery: Delivery::Unicast, ..Querier::default() });
    lan.older_report(2, 2, TV);
    for _ in 0..4 {
        lan.run(secs(125));
        lan.older_report(1, 1, TV);
    }
    lan.router.take_changed();
    lan.older_report(2, 8, TV);
    assert!(lan.router.take_changed().contains(&ip(TV)));
    lan.run(secs(5));
    lan.older_report(1, 1, TV);
    assert_eq!(lan.addressees(), Ok(vec![1, 8]));
}
