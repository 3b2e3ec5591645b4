//! Router mode on one link, under limits so low that every one is met.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use amtd::config::Querier;
use amtd::membership::Router;
use amtd::time::Instant;
use amtd::wire::gmp::Datagram;
use amtd::wire::{ChannelKey, Family};

use super::input::{self, Input};
use super::{KnownWishes, Timed};

struct Link {
    router: Router,
    family: Family,
    settings: Querier,
    known: KnownWishes,
    now: Instant,
}

pub fn run(bytes: &[u8]) {
    let mut input = Input(bytes);
    let family = input.family();
    let settings = Querier {
        max_groups: input.pick(&[6, 1]),
        max_groups_per_host: input.pick(&[3, 1]),
        max_sources: input.pick(&[4, 1]),
        max_hosts: input.pick(&[4, 1]),
        max_report_rate: input.pick(&[500, 1]),
        ..Querier::default()
    };
    let router = Router::new(settings.clone());
    let mut link =
        Link { router, family, settings, known: KnownWishes::default(), now: Instant::now() };
    link.router.set_address(Some(input::host(family, 4)), link.now);
    while !input.is_empty() {
        match input.below(8) {
            7 => link.run_for(input.pause()),
            6 if input.flag() => {
                link.router.set_address(input.flag().then(|| input.host(family)), link.now)
            }
            6 => {
                link.settings.robustness = input.pick(&[2, 1, 7]);
                link.settings.query_interval = Duration::from_secs(input.pick(&[125, 11]));
                link.settings.fast_leave = input.flag();
                link.settings.forward_non_querier = input.flag();
                link.router.reconfigure(&link.settings, link.now);
            }
            _ => {
                let datagram =
                    Datagram { source: input.host(family), message: input.membership(family) };
                let _ = link.router.handle(datagram, link.now);
            }
        }
        // The daemon reads a batch before it runs the timers.
        if !input.flag() {
            link.run_for(Duration::ZERO);
        }
    }
    link.run_for(Duration::from_secs(7 * 300 + 11));
    assert_eq!((link.router.groups().count(), link.router.other_querier()), (0, None));
}

impl Link {
    fn check_limits(&self, groups: &[IpAddr]) {
        // As many again may be waiting for the answers to their last queries.
        let wanted = groups.iter().filter(|&&group| !self.router.subscription(group).is_empty());
        let max_groups = self.settings.max_groups;
        assert!(wanted.count() <= max_groups && groups.len() <= 2 * max_groups);
        let mut joined: BTreeMap<IpAddr, BTreeSet<IpAddr>> = BTreeMap::new();
        for &group in groups {
            let any_source: Vec<_> = self.router.viewers(ChannelKey::any_source(group)).collect();
            let sources = (0..input::SOURCES).map(|number| input::source(self.family, number));
            let viewers = |source| self.router.viewers(ChannelKey::specific(source, group));
            let viewers: Vec<_> = sources.flat_map(viewers).collect();
            for &host in &viewers {
                joined.entry(host).or_default().insert(group);
                let named = viewers.iter().filter(|&&viewer| viewer == host).count();
                assert!(any_source.contains(&host) || named <= self.settings.max_sources);
            }
        }
        assert!(joined.len() <= self.settings.max_hosts);
        assert!(joined.values().all(|groups| groups.len() <= self.settings.max_groups_per_host));
    }
}

impl Timed for Link {
    fn clock(&mut self) -> &mut Instant {
        &mut self.now
    }

    fn deadline(&self) -> Option<Instant> {
        self.router.deadline()
    }

    fn wake(&mut self) {
        self.router.handle_timeout(self.now);
        for packet in self.router.take_packets() {
            assert!(Datagram::parse(&packet).is_ok() && packet.len() <= 1280);
        }
        assert!(self.router.host_count() <= self.settings.max_hosts);
        let (changed, groups) = (self.router.take_changed(), Vec::from_iter(self.router.groups()));
        if !changed.is_empty() {
            self.check_limits(&groups);
        }
        self.known.follow(changed, &groups, |group| self.router.subscription(group));
    }
}
