//! The household's zapping among stray queries and reports, which excuse nothing that plays.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use amtd::wire::gmp::{Message, Query, Record, RecordType, Version};
use amtd::wire::{Family, addr};
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::host::{Interest, OLDER_QUERIER};
use crate::household::Household;
use crate::node::neighbour;
use crate::referee::{group, source};
use crate::switch::query_packet;
use crate::world::{LANS, World};
use crate::{millis, seconds, seeds};

/// A query can state timers that make a membership last for a quarter of an hour.
const AFTERMATH: Duration = OLDER_QUERIER.saturating_add(seconds(7 * 125));

/// What each host has last been able to say of each group.
type Named = BTreeMap<(usize, IpAddr), Interest>;

#[test]
fn no_stray_query_or_report_darkens_a_channel() {
    for seed in seeds(1) {
        let (mut home, mut named) = (Household::new(seed), Named::new());
        for _ in 0..200 {
            let world = &mut home.world;
            let host = world.rng.random_range(0..world.hosts.len());
            match world.rng.random_range(0..20) {
                0 => home.reload(),
                1..=2 => stray(world, stray_query),
                3..=5 => stray(world, stray_report),
                6..=10 => world.leave_all(host),
                _ => tune(&mut home, host, &mut named),
            }
            let world = &mut home.world;
            let longest = *[50, 1500, 20_000, 20_000, 60_000].choose(&mut world.rng).unwrap();
            let pause = millis(world.rng.random_range(2..longest));
            world.run_for(pause);
        }
        let world = &mut home.world;
        assert!(world.referee.required > 1000, "too little was judged");
        (0..world.hosts.len()).for_each(|host| world.leave_all(host));
        world.run_for(AFTERMATH);
        world.assert_drains();
    }
}

/// A host that a query keeps to an older version makes only the joins that can work: of a whole
/// group, or of the sources that it has named before.
fn tune(home: &mut Household, host: usize, named: &mut Named) {
    let World { hosts, rng, now, .. } = &mut home.world;
    if hosts[host].speaks(*now) == hosts[host].version {
        home.tune(host);
        let groups = home.world.hosts[host].groups.iter();
        return named.extend(groups.map(|(&group, interest)| ((host, group), interest.clone())));
    }
    let group = any_group(Family::of(hosts[host].address), rng);
    let known = named.get(&(host, group)).filter(|known| !known.exclude).cloned();
    let interest = if addr::is_ssm(group) { known } else { Some(Interest::any()) };
    if let Some(interest) = interest.filter(|_| !hosts[host].groups.contains_key(&group)) {
        home.world.set(host, group, interest);
    }
}

fn stray(world: &mut World, make: fn(IpAddr, &mut StdRng) -> Vec<u8>) {
    let rng = &mut world.rng;
    let lan = rng.random_range(0..LANS);
    let packet = make(any_sender(rng), rng);
    world.send_on_lan(lan, packet, true);
    world.referee.note_fault_until(world.now + AFTERMATH);
}

pub fn stray_query(from: IpAddr, rng: &mut StdRng) -> Vec<u8> {
    let family = Family::of(from);
    let version = any_version(family, rng);
    let group = (version != Version::V1 && rng.random()).then(|| any_group(family, rng));
    let query = Query {
        version,
        group,
        sources: group.map_or(Vec::new(), |_| any_sources(family, rng)),
        max_response: *[millis(100), seconds(1), seconds(10), seconds(25)].choose(rng).unwrap(),
        suppress: rng.random_bool(0.2),
        robustness: *[0, 1, 2, 7].choose(rng).unwrap(),
        interval: *[Duration::ZERO, seconds(1), seconds(20), seconds(125)].choose(rng).unwrap(),
    };
    query_packet(&query, from)
}

pub fn stray_report(from: IpAddr, rng: &mut StdRng) -> Vec<u8> {
    let family = Family::of(from);
    let (group, sources) = (any_group(family, rng), any_sources(family, rng));
    let kind = *RecordType::ALL.choose(rng).unwrap();
    let message = match any_version(family, rng) {
        Version::V3 => Message::Report(vec![Record { kind, group, sources }]),
        Version::V2 if rng.random() => Message::Leave { group },
        version => Message::LegacyReport { version, group },
    };
    message.to_packet(from)
}

/// With no address, one that is lower than the gateway's, that itself, or a higher one.
pub fn any_sender(rng: &mut StdRng) -> IpAddr {
    let family = *Family::BOTH.choose(rng).unwrap();
    match *[0, 1, 1, 2, 99].choose(rng).unwrap() {
        0 if family == Family::V4 => family.unspecified(),
        number => neighbour(family, number),
    }
}

fn any_version(family: Family, rng: &mut StdRng) -> Version {
    let versions = [Version::V1, Version::V2, Version::V3, Version::V3];
    *versions[family.index()..].choose(rng).unwrap()
}

fn any_group(family: Family, rng: &mut StdRng) -> IpAddr {
    group(family, rng.random(), rng.random_range(0..2))
}

fn any_sources(family: Family, rng: &mut StdRng) -> Vec<IpAddr> {
    (1..=3).filter(|_| rng.random()).map(|number| source(family, number)).collect()
}
