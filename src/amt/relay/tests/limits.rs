//! Past a limit the excess is refused and named, and the tunnels that exist lose nothing.

use super::*;
use crate::config::Limit;
use crate::wire::gmp::RecordType::*;

impl Rig {
    #[track_caller]
    fn assert_refused(&mut self, client: Client, record: Record, limit: Limit) {
        assert_eq!(self.report(client, &[record]), Err(DropReason::OverLimit));
        assert_eq!(self.relay.take_limit_hit(), Some(limit));
    }

    #[track_caller]
    fn assert_turned_away(&mut self, address: SocketAddr, limit: Limit) {
        let client = self.connect(address);
        assert!(client.turned_away);
        self.assert_refused(client, record(Allow, 1, "a"), limit);
        assert_eq!(self.gets(client, 1), "");
    }

    /// Sends at this rate for a second.
    fn carry(&mut self, bits_per_second: u64) {
        self.relay.measure(self.now);
        self.relay.count_sent(1, bits_per_second / 8);
        self.pass(secs(1));
        self.relay.measure(self.now);
    }
}

#[test]
fn only_allowed_prefixes_get_an_answer() {
    let mut rig = Rig::with(|relay, _| relay.allow = vec!["198.18.0.0/24".parse().unwrap()]);
    rig.open(gateway(255));
    for stranger in [gateway(256), at("[2001:db8:b::1]:9")] {
        assert_eq!(rig.request(stranger, Family::V4), Err(DropReason::NotAllowed));
        assert_eq!(rig.send(stranger, &[1, 0, 0, 0, 0, 0, 0, 1]), Err(DropReason::NotAllowed));
    }
}

#[test]
fn tunnels_in_all() {
    let mut rig = Rig::with(|relay, _| relay.max_tunnels = 2);
    let [first, second] = [1, 2].map(|number| rig.open(gateway(number)));
    assert_eq!(rig.relay.fullness(), Some(Limit::Tunnels));
    rig.assert_turned_away(gateway(3), Limit::Tunnels);
    assert!(!rig.connect(first.address).turned_away);
    rig.report(first, &[record(Block, 1, "a"), record(Allow, 2, "a")]).unwrap();
    assert_eq!(rig.gets(first, 2), "a");
    rig.leave(second, 1);
    rig.open(gateway(3));
}

#[test]
fn tunnels_per_address_or_ipv6_subnet() {
    for [first, second, third, other] in [
        ["198.18.0.1:1", "198.18.0.1:2", "198.18.0.1:3", "198.18.0.2:1"],
        ["[2001:db8::1]:1", "[2001:db8::2]:1", "[2001:db8::3]:1", "[2001:db8:0:1::1]:1"],
    ] {
        let mut rig = Rig::with(|relay, _| relay.max_tunnels_per_address = 2);
        let [first, _] = [first, second].map(|address| rig.open(at(address)));
        rig.assert_turned_away(at(third), Limit::TunnelsPerAddress);
        assert_eq!(rig.relay.fullness(), None);
        rig.open(at(other));
        rig.leave(first, 1);
        rig.open(at(third));
    }
}

#[test]
fn channels_per_tunnel() {
    let mut rig = Rig::with(|relay, _| relay.max_channels = 3);
    let client = rig.open(gateway(1));
    rig.assert_refused(client, record(Allow, 2, "abc"), Limit::Channels);
    rig.assert_refused(client, record(ToExclude, 1, ""), Limit::Channels);
    rig.pass(secs(200));
    rig.assert_refused(client, record(IsInclude, 1, "ab"), Limit::Channels);
    assert_eq!([rig.gets(client, 1), rig.gets(client, 2)], ["a", "ab"]);

    rig.report(client, &[record(Allow, 3, "a"), record(Block, 2, "a")]).unwrap();
    rig.pass(secs(200));
    assert_eq!([1, 2, 3].map(|number| rig.gets(client, number)), ["a", "", "a"]);
}

#[test]
fn a_source_plays_on_behind_a_refused_any_source_join() {
    let mut rig = Rig::with(|relay, _| relay.max_channels = 1);
    let client = rig.open(gateway(1));
    for _ in 0..5 {
        rig.assert_refused(client, record(IsExclude, 1, ""), Limit::Channels);
        rig.pass(secs(125));
        assert_eq!(rig.gets(client, 1), "a");
    }
}

#[test]
fn one_address_brings_in_no_more_channels_than_one_tunnel_may_hold() {
    let mut rig = Rig::with(|relay, _| relay.max_channels = 2);
    let [first, second] = ["198.18.0.1:1", "198.18.0.1:2"].map(|address| rig.open(at(address)));
    rig.assert_refused(second, record(Allow, 2, "a"), Limit::Channels);
    let other = rig.open(gateway(2));
    assert_eq!((rig.join(other, 2), rig.join(second, 2)), (Ok(()), Ok(())));
    for number in [1, 2] {
        rig.leave(second, number);
    }
    assert_eq!(rig.join(first, 3), Ok(()));
}

#[test]
fn one_address_brings_in_new_channels_at_a_bounded_rate() {
    let mut rig = Rig::new();
    let [restless, calm] = [1, 2].map(|number| rig.connect(gateway(number)));
    let zaps = |rig: &mut Rig| {
        let zap = |_: &u32| (rig.join(restless, 1).is_ok(), rig.leave(restless, 1)).0;
        (0..2000).filter(zap).count()
    };
    assert_eq!(zaps(&mut rig), 5 * 256);
    assert_eq!(rig.join(calm, 2), Ok(()));
    rig.pass(secs(1));
    assert_eq!(zaps(&mut rig), 256);
}

#[test]
fn channels_in_all() {
    let mut rig = Rig::with(|relay, _| (relay.max_tunnels, relay.max_channels) = (4, 100));
    let clients = [1, 2, 3].map(|number| rig.connect(gateway(number)));
    let joins = clients.iter().flat_map(|&client| (0..100).map(move |number| (client, number)));
    let admitted = joins.filter(|&(client, number)| rig.join(client, number).is_ok()).count();
    assert_eq!((admitted, rig.relay.fullness()), (4 * 32 + 100, Some(Limit::Tunnels)));
}

#[test]
fn different_channels_in_all() {
    let mut rig = Rig::with(|_, querier| querier.max_groups = 1);
    let client = rig.open(gateway(1));
    rig.assert_refused(client, record(ToExclude, 2, ""), Limit::Groups);
    rig.assert_refused(client, record(Allow, 1, "b"), Limit::Groups);
    rig.open(gateway(2));
}

#[test]
fn one_gateway_cannot_take_all_the_sources_of_a_group() {
    let mut rig = Rig::with(|_, querier| querier.max_sources = 2);
    let [greedy, second, third] = [1, 2, 3].map(|number| rig.connect(gateway(number)));
    rig.assert_refused(greedy, record(Allow, 1, "pqrst"), Limit::Sources);
    rig.report(second, &[record(Allow, 1, "ab")]).unwrap();
    rig.assert_refused(third, record(Allow, 1, "ac"), Limit::Sources);
    assert_eq!([rig.gets(second, 1), rig.gets(third, 1)], ["ab", "a"]);
}

#[test]
fn bandwidth_holds_back_a_rush_and_lets_viewers_change_channel() {
    let mut rig = Rig::with(|relay, _| relay.max_bandwidth = 10_000_000);
    let [first, _] = [1, 2].map(|number| rig.open(gateway(number)));
    rig.carry(4_000_000);
    for number in 3..=5 {
        rig.open(gateway(number));
    }
    rig.assert_turned_away(gateway(6), Limit::Bandwidth);

    rig.carry(10_000_000);
    assert_eq!(rig.relay.fullness(), Some(Limit::Bandwidth));
    assert!(!rig.connect(first.address).turned_away);
    assert_eq!(rig.join(first, 1), Ok(()));
    rig.assert_refused(first, record(Allow, 2, "a"), Limit::Bandwidth);
    rig.leave(first, 1);
    assert_eq!(rig.join(first, 2), Ok(()));
}

#[test]
fn far_over_the_bandwidth_a_viewer_still_gets_one_channel_for_another() {
    let mut rig = Rig::with(|relay, _| relay.max_bandwidth = 10_000_000);
    let [first, second, _] = [1, 2, 3].map(|number| rig.open(gateway(number)));
    rig.carry(60_000_000);
    for client in [first, second] {
        rig.leave(client, 1);
    }
    rig.assert_turned_away(gateway(4), Limit::Bandwidth);
    assert!(!rig.connect(first.address).turned_away);
    assert_eq!(rig.join(first, 2), Ok(()));
    rig.assert_refused(first, record(Allow, 3, "a"), Limit::Bandwidth);

    for _ in 0..5 {
        rig.carry(40_000_000);
    }
    rig.assert_turned_away(second.address, Limit::Bandwidth);
}

#[test]
fn a_relay_that_sends_nothing_does_not_stay_full() {
    let mut rig = Rig::with(|relay, _| relay.max_bandwidth = 1_000_000);
    rig.open(gateway(1));
    rig.carry(2_000_000);
    assert!(rig.relay.fullness().is_some());
    rig.pass(secs(2));
    assert_eq!((rig.relay.fullness(), rig.relay.traffic().bitrate), (None, 0));
}

#[test]
fn replies_per_address_spare_its_tunnels() {
    let mut rig = Rig::with(|relay, _| relay.max_reply_rate = 10);
    let client = rig.open(at("198.18.0.1:1"));
    let flood = |rig: &mut Rig| {
        let senders = (100..200).map(|port| SocketAddr::new(client.address.ip(), port));
        senders.filter(|&sender| rig.request(sender, Family::V4).is_ok()).count()
    };
    assert_eq!(flood(&mut rig), 49);
    assert_eq!(rig.relay.take_limit_hit(), Some(Limit::ReplyRate));
    rig.connect(client.address);
    rig.connect(gateway(2));
    rig.pass(secs(1));
    assert_eq!(flood(&mut rig), 10);
}
