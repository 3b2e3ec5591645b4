//! What each tunnel gets, for how long, and in what size.

use rand::Rng;

use super::*;
use crate::testing::source;
use crate::wire::gmp::RecordType::*;

#[test]
fn filters_follow_each_record_at_once() {
    let mut rig = Rig::new();
    let [client, bystander] = [1, 2].map(|number| rig.connect(gateway(number)));
    rig.report(bystander, &[record(Allow, 1, "ac")]).unwrap();
    for (kind, letters, gets) in [
        (Allow, "ab", "ab"),
        (Block, "a", "b"),
        (ToInclude, "cd", "cd"),
        (ToExclude, "ac", "bd"),
        (Allow, "a", "abd"),
        (Block, "b", "ad"),
        (IsExclude, "", "abcd"),
        (ToInclude, "b", "b"),
        (ToInclude, "", ""),
    ] {
        rig.report(client, &[record(kind, 1, letters)]).unwrap();
        assert_eq!([rig.gets(client, 1), rig.gets(bystander, 1)], [gets, "ac"], "{kind:?}");
    }
    assert_eq!(rig.relay.tunnel_count(), 1);
}

#[test]
fn igmpv2_and_mldv1_join_and_leave_in_either_tunnel() {
    for address in [gateway(1), at("[2001:db8:b::1]:9")] {
        for [source, group] in [["198.51.100.10", "233.252.0.1"], ["2001:db8:5::10", "ff0e::1:1"]] {
            let (mut rig, source, group) = (Rig::new(), ip(source), ip(group));
            let (client, version) = (rig.connect(address), gmp::Version::V2);
            let report = gmp::Message::LegacyReport { version, group };
            rig.update(client, &report.to_packet(source)).unwrap();
            assert_eq!(rig.receivers(source, group), [address]);
            rig.update(client, &gmp::Message::Leave { group }.to_packet(source)).unwrap();
            rig.assert_empty();
        }
    }
}

#[test]
fn link_local_groups_and_impossible_sources_open_no_tunnel() {
    let mut rig = Rig::new();
    let client = rig.connect(gateway(1));
    for group in ["224.0.0.251", "ff02::1:ff00:1"].map(ip) {
        rig.report(client, &[Record { kind: ToExclude, group, sources: Vec::new() }]).unwrap();
    }
    let sources = ["0.0.0.0", "127.0.0.1", "232.1.1.1"].map(ip).into();
    rig.report(client, &[Record { kind: Allow, group: group(1), sources }]).unwrap();
    rig.assert_empty();
}

#[test]
fn each_channel_expires_260_seconds_after_its_last_report() {
    let mut rig = Rig::new();
    let client = rig.open(gateway(1));
    rig.report(client, &[record(ToExclude, 2, "")]).unwrap();
    rig.pass(secs(100));
    rig.join(client, 1).unwrap();
    for (seconds, gets) in [(159, ["a", "abcd"]), (1, ["a", ""]), (99, ["a", ""]), (1, ["", ""])] {
        // A Request proves nothing about its sender, so it renews nothing.
        rig.connect(client.address);
        rig.pass(secs(seconds));
        assert_eq!([rig.gets(client, 1), rig.gets(client, 2)], gets);
    }
    rig.assert_empty();
    assert_eq!(rig.relay.deadline(), None);
}

#[test]
fn only_the_first_join_and_the_last_leave_of_a_thousand_concern_the_upstream() {
    let mut rig = Rig::with(|relay, _| relay.max_reply_rate = 1000);
    let clients: Vec<_> = (0..1000).map(|number| rig.open(gateway(number))).collect();
    assert_eq!(rig.relay.take_changed(), [group(1)]);
    assert_eq!(rig.receivers(source('a'), group(1)).len(), 1000);
    for &client in &clients[1..] {
        rig.leave(client, 1);
    }
    assert!(rig.relay.take_changed().is_empty());
    rig.leave(clients[0], 1);
    assert_eq!(rig.relay.take_changed(), [group(1)]);
    rig.assert_empty();
}

#[test]
fn the_forwarding_table_always_matches_the_tunnels() {
    for seed in 0..20 {
        let mut random = rng(seed);
        let mut rig = Rig::with(|relay, _| (relay.max_channels, relay.max_tunnels) = (6, 3));
        for _ in 0..300 {
            let client = rig.connect(gateway(random.random_range(0..4)));
            let kind = RecordType::ALL[random.random_range(0..6)];
            let letters: String = ('a'..='d').filter(|_| random.random_ratio(1, 3)).collect();
            _ = rig.report(client, &[record(kind, random.random_range(0..3), &letters)]);
            rig.pass(secs(random.random_range(0..40)));
            for (group, source) in
                (0..3).flat_map(|n| ('a'..='d').map(move |s| (group(n), source(s))))
            {
                let wants = |gateway: &SocketAddr| {
                    let state = rig.relay.tunnels.get(*gateway).and_then(|t| t.group(group));
                    state.is_some_and(|state| state.admits(source))
                };
                let wanting: Vec<_> = (0..4).map(gateway).filter(wants).collect();
                assert_eq!(rig.receivers(source, group), wanting, "seed {seed}");
            }
            assert!(rig.relay.tunnel_count() <= 3);
            assert!(rig.relay.tunnels().all(|(_, tunnel)| tunnel.channels() <= 6), "seed {seed}");
        }
        rig.pass(secs(261));
        rig.assert_empty();
    }
}

#[test]
fn a_run_of_unreachable_messages_closes_a_tunnel() {
    let mut rig = Rig::new();
    let [client, neighbour] = ["198.18.0.1:9", "198.18.0.1:10"].map(|text| rig.open(at(text)));
    let bounce = |rig: &mut Rig, count| {
        for _ in 0..count {
            rig.relay.handle_unreachable(client.address, rig.now);
        }
        rig.gets(client, 1)
    };
    assert_eq!(bounce(&mut rig, 5), "a");
    rig.join(client, 1).unwrap();
    assert_eq!(bounce(&mut rig, 5), "a", "an Update ends the run");
    rig.pass(secs(10));
    assert_eq!(bounce(&mut rig, 5), "a", "so does a pause");
    assert_eq!([bounce(&mut rig, 1), rig.gets(neighbour, 1)], ["", "a"]);

    rig.join(client, 1).unwrap();
    rig.reconfigure(|relay| relay.max_unreachable = 0);
    assert_eq!(bounce(&mut rig, 100), "a");
}

#[test]
fn a_learnt_mtu_only_falls_has_a_floor_and_runs_out() {
    let mut rig = Rig::with(|_, querier| querier.robustness = 7);
    let [v4, v6] = [gateway(1), at("[2001:db8:b::1]:9")].map(|a| rig.open(a).address.ip());
    let mtus = |rig: &Rig| [v4, v6].map(|gateway| rig.relay.tunnel_mtu(gateway, rig.now));
    rig.relay.handle_path_mtu(gateway(2).ip(), 1300, false, rig.now);
    assert_eq!((mtus(&rig), rig.relay.common_mtu(rig.now)), ([1470, 1450], 1450));
    for (reported, mtu) in [(1400, 1370), (1450, 1370), (68, 1250)] {
        rig.relay.handle_path_mtu(v4, reported, false, rig.now);
        assert_eq!(mtus(&rig), [mtu, 1450]);
        assert!(rig.relay.common_mtu(rig.now) <= mtu);
    }
    rig.pass(secs(600));
    assert_eq!((mtus(&rig), rig.relay.tunnel_count()), ([1470, 1450], 2));

    rig.relay.handle_path_mtu(v6, 1300, false, rig.now);
    rig.reconfigure(|relay| relay.mtu_discovery = false);
    rig.relay.handle_path_mtu(v6, 1300, false, rig.now);
    rig.relay.handle_path_mtu(v4, 1000, true, rig.now);
    assert_eq!(mtus(&rig), [970, 1450], "only our own link counts with discovery off");
}

#[test]
fn new_settings_close_only_the_tunnels_that_they_shut_out() {
    let mut rig = Rig::new();
    let clients = [gateway(1), gateway(256), at("[2001:db8:b::1]:9")].map(|a| rig.open(a));
    let waiting = rig.connect(gateway(2));
    rig.reconfigure(|relay| relay.max_tunnels = 1);
    assert_eq!(clients.map(|client| rig.gets(client, 1)), ["a"; 3]);
    rig.reconfigure(|relay| (relay.max_tunnels, relay.listen) = (9, vec![ip(LISTEN[0])]));
    assert_eq!(clients.map(|client| rig.gets(client, 1)), ["a", "a", ""]);
    rig.reconfigure(|relay| relay.allow = vec!["198.18.0.0/24".parse().unwrap()]);
    assert_eq!(clients.map(|client| rig.gets(client, 1)), ["a", "", ""]);
    assert_eq!(rig.join(waiting, 1), Ok(()), "the secret stays");
}

#[test]
fn a_mapped_any_source_join_gets_only_the_mapped_sources() {
    let mut rig = Rig::new();
    let [any, named] = [1, 2].map(|number| rig.connect(gateway(number)));
    rig.report(any, &[record(ToExclude, 1, "")]).unwrap();
    rig.report(named, &[record(Allow, 1, "b")]).unwrap();
    rig.relay.limit_any_source(group(1), Some(sources("a")));
    assert_eq!([rig.gets(any, 1), rig.gets(named, 1)], ["a", "b"]);
}

#[test]
fn igmp_v1_opens_no_tunnel() {
    let mut rig = Rig::new();
    let client = rig.connect(gateway(1));
    let report = gmp::Message::LegacyReport { version: gmp::Version::V1, group: group(1) };
    let packet = report.to_packet(Family::V4.unspecified());
    assert_eq!(rig.update(client, &packet), Err(DropReason::Unexpected));
    rig.assert_empty();
}
