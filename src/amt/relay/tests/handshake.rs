//! Discovery, the Query and authentication.

use super::*;
use crate::testing::amt_recordings;
use crate::wire::amt::Flags;

fn discover(rig: &mut Rig, gateway: &str, local: &str, flags: u8) -> Vec<u8> {
    let endpoint = Endpoint { gateway: at(gateway), local: ip(local) };
    rig.relay.handle(endpoint, &[1, flags, 0, 0, 9, 8, 7, 6], rig.now).unwrap().unwrap()
}

#[test]
fn every_address_advertises_the_first_of_its_family() {
    let mut rig = Rig::with(|relay, _| relay.listen.push(ip("192.0.2.9")));
    for local in [LISTEN[0], ANYCAST[0], "192.0.2.9"] {
        let reply = discover(&mut rig, "198.18.0.1:9", local, 0);
        assert_eq!(reply, [2, 0, 0, 0, 9, 8, 7, 6, 192, 0, 2, 1]);
    }
    for local in [LISTEN[1], ANYCAST[1]] {
        let (flags, nonce, relay) = (Flags::default(), 0x0908_0706, ip(LISTEN[1]));
        let reply = discover(&mut rig, "[2001:db8:b::1]:9", local, 0);
        assert_eq!(Message::parse(&reply), Ok(Message::Advertisement { flags, nonce, relay }));
    }
    rig.assert_empty();
}

#[test]
fn a_flag_is_echoed_only_if_set_and_its_family_is_served() {
    for (serves, flags, over_ipv4, over_ipv6) in [
        ([true, true], 0x00, 0x00, 0x00),
        ([true, true], 0x80, 0x80, 0x00),
        ([true, true], 0x40, 0x00, 0x40),
        ([true, true], 0xff, 0x80, 0x40),
        ([true, false], 0xc0, 0x00, 0x40),
        ([false, true], 0xc0, 0x80, 0x00),
    ] {
        let mut rig = Rig::new();
        rig.relay.serves = serves;
        assert_eq!(discover(&mut rig, "198.18.0.1:9", LISTEN[0], flags)[1], over_ipv4);
        assert_eq!(discover(&mut rig, "[2001:db8:b::1]:9", LISTEN[1], flags)[1], over_ipv6);
    }
}

#[test]
fn the_query_suits_vlc_and_linux_whatever_the_interval() {
    let mut rig = Rig::with(|_, querier| querier.query_interval = secs(600));
    let igmp = rig.request(gateway(1), Family::V4).unwrap();
    assert_eq!((igmp.len(), &igmp[..2], &igmp[8..12]), (48, &[4, 0][..], &[0, 0, 0, 7][..]));
    // Router Alert, the type and Max Resp Code; then QRV and QQIC.
    assert_eq!((&igmp[32..38], &igmp[44..46]), (&[148, 4, 0, 0, 0x11, 1][..], &[2, 127][..]));

    let mld = rig.request(gateway(1), Family::V6).unwrap();
    assert_eq!(
        (mld.len(), mld[60], &mld[64..66], &mld[84..86]),
        (88, 130, &[0, 1][..], &[2, 127][..])
    );
    assert_eq!(mld[..12], igmp[..12], "one MAC for both families");
    assert_eq!(rig.send(gateway(1), &[3, 0x80, 0, 0, 0, 0, 0, 7]), Ok(Some(mld)));
    rig.assert_empty();
}

#[test]
fn other_messages_and_impossible_senders_get_no_answer() {
    let mut rig = Rig::new();
    let query = rig.request(gateway(1), Family::V4).unwrap();
    for unexpected in [&query[..], &[2, 0, 0, 0, 0, 0, 0, 1, 192, 0, 2, 1], &[6, 0, 0x45]] {
        assert_eq!(rig.send(gateway(1), unexpected), Err(DropReason::Unexpected));
    }
    for malformed in [&[][..], &[3, 0, 0, 0, 0, 0, 0], &[0x13, 0, 0, 0, 0, 0, 0, 7], &[8; 8]] {
        assert_eq!(rig.send(gateway(1), malformed), Err(DropReason::Malformed));
    }
    for sender in ["198.18.0.1:0", "0.0.0.0:9", "232.1.1.1:9"] {
        assert_eq!(rig.request(at(sender), Family::V4), Err(DropReason::BadSource));
    }
    let anycast = Endpoint { gateway: gateway(1), local: ip(ANYCAST[0]) };
    let request = [3, 0, 0, 0, 0, 0, 0, 7];
    assert_eq!(rig.relay.handle(anycast, &request, rig.now), Err(DropReason::Unexpected));
}

#[test]
fn a_mac_holds_only_for_its_address_port_and_nonce() {
    let mut rig = Rig::new();
    let client = rig.connect(at("198.18.0.1:9"));
    let elsewhere = ["198.18.0.2:9", "198.18.0.1:10", "[::198.18.0.1]:9"];
    let mut wrong = elsewhere.map(|address| Client { address: at(address), ..client }).to_vec();
    wrong.push(Client { credential: Credential { nonce: 8, ..client.credential }, ..client });
    for bit in 0..48 {
        let mut damaged = client;
        damaged.credential.mac[bit / 8] ^= 1 << (bit % 8);
        wrong.push(damaged);
    }
    for &wrong in &wrong {
        assert_eq!(rig.join(wrong, 2), Err(DropReason::BadMac));
    }
    rig.assert_empty();

    rig.join(client, 1).unwrap();
    for &wrong in &wrong {
        assert_eq!(rig.join(wrong, 2), Err(DropReason::BadMac));
    }
    assert_eq!(rig.relay.groups().collect::<Vec<_>>(), [group(1)]);
}

#[test]
fn a_bad_report_under_a_good_mac_changes_nothing() {
    let mut rig = Rig::new();
    let client = rig.connect(gateway(1));
    let report = gmp::Message::Report(vec![record(RecordType::Allow, 1, "a")]);
    let mut packet = report.to_packet(ip("0.0.0.0"));
    for len in 0..packet.len() {
        assert!(rig.update(client, &packet[..len]).is_err());
    }
    *packet.last_mut().unwrap() ^= 1;
    assert_eq!(rig.update(client, &packet), Err(DropReason::BadChecksum));
    let query = rig.request(gateway(1), Family::V4).unwrap();
    assert_eq!(rig.update(client, &query[12..]), Err(DropReason::Unexpected));
    rig.assert_empty();
}

#[test]
fn the_previous_secret_holds_for_two_query_intervals() {
    let mut rig = Rig::new();
    let [early, late] = [1, 2].map(|number| rig.connect(gateway(number)));
    rig.pass(secs(7199));
    assert_eq!(rig.connect(gateway(1)).credential, early.credential);
    rig.pass(secs(250));
    assert_ne!(rig.connect(gateway(1)).credential, early.credential);
    assert_eq!(rig.join(early, 1), Ok(()));
    rig.pass(secs(1));
    assert_eq!(rig.join(late, 1), Err(DropReason::BadMac));
}

#[test]
fn a_tunnel_keeps_its_mac_for_as_long_as_it_lives() {
    let mut rig = Rig::new();
    let client = rig.open(gateway(1));
    for _ in 0..24 * 3600 / 125 {
        rig.pass(secs(125));
        assert_eq!(rig.join(client, 1), Ok(()));
    }
    rig.leave(client, 1);
    assert_eq!(rig.join(client, 1), Err(DropReason::BadMac));
}

#[test]
fn with_no_upstream_only_one_of_several_relays_falls_silent() {
    let mut rig = Rig::new();
    rig.relay.set_has_upstream(false);
    let client = rig.open(gateway(1));
    rig.reconfigure(|relay| relay.anycast_device = Some("anycast0".into()));
    rig.relay.set_has_upstream(false);
    assert_eq!(rig.request(client.address, Family::V4), Err(DropReason::Unexpected));
    rig.relay.set_has_upstream(true);
    assert!(rig.request(client.address, Family::V4).is_ok());
    assert_eq!(rig.gets(client, 1), "a");
}

#[test]
fn teardown_is_off_by_default() {
    let mut rig = Rig::new();
    let Client { credential, address, .. } = rig.open(gateway(1));
    let teardown = Message::Teardown { credential, gateway: Some(address) }.to_bytes();
    assert_eq!(rig.send(address, &teardown), Err(DropReason::Unexpected));
    assert_eq!(rig.relay.tunnel_count(), 1);
}

#[test]
fn teardown_closes_the_tunnel_that_it_names_and_proves() {
    for old in [gateway(1), at("[2001:db8:b::1]:9")] {
        let mut rig = Rig::with(|relay, _| relay.teardown = true);
        let reply = rig.request(old, Family::V4).unwrap();
        assert!(
            matches!(Message::parse(&reply), Ok(Message::Query { gateway, .. }) if gateway == Some(old))
        );
        let [own, other] = [old, gateway(2)].map(|address| rig.open(address));
        let teardown = |by: Client, gateway| {
            Message::Teardown { credential: by.credential, gateway }.to_bytes()
        };
        assert_eq!(rig.send(gateway(2), &teardown(other, Some(old))), Err(DropReason::BadMac));
        assert_eq!(rig.send(gateway(3), &teardown(own, None)), Err(DropReason::BadMac));
        assert_eq!(rig.send(gateway(3), &teardown(own, Some(old))), Ok(None));
        assert_eq!([rig.gets(own, 1), rig.gets(other, 1)], ["", "a"]);
        assert_eq!(rig.send(gateway(2), &teardown(other, None)), Ok(None));
        rig.assert_empty();
    }
}

/// Each gateway's session in its recorded order, with only the MAC replaced by ours.
#[test]
fn recorded_gateways_join_and_leave() {
    for peer in ["amtgwd", "amt-verify", "Linux"] {
        let mut rig = Rig::with(|relay, _| relay.teardown = true);
        let (mut joins, mut most_channels) = (0, 0);
        for recording in amt_recordings().into_iter().filter(|found| found.peer.starts_with(peer)) {
            let mut bytes = recording.bytes;
            match bytes[0] {
                1 | 3 => {}
                5 | 7 => {
                    let nonce = u32::from_be_bytes(*bytes[8..].first_chunk().unwrap());
                    bytes[2..8].copy_from_slice(&rig.relay.secret.issue(gateway(1), nonce).mac);
                }
                _ => continue,
            }
            let before = rig.relay.tunnel_count();
            let reply = rig.send(gateway(1), &bytes);
            let reply = reply.unwrap_or_else(|why| panic!("{peer}, {}: {why:?}", recording.note));
            assert_eq!(reply.map(|reply| reply[0]), (bytes[0] < 5).then_some(bytes[0] + 1));
            joins += usize::from(rig.relay.tunnel_count() > before);
            most_channels = most_channels.max(rig.relay.tunnels.channels());
        }
        assert!(joins >= 1 && most_channels == 1, "{peer}: {joins} of {most_channels} channels");
        rig.assert_empty();
    }
}
