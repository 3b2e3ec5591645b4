//! The IP, AMT, IGMP and MLD codecs against recorded bytes, and against themselves.

use std::net::{IpAddr, SocketAddr};

use rand::Rng;
use rand::rngs::StdRng;

use super::amt::{self, Credential, Flags};
use super::checksum::Checksum;
use super::gmp::{self, Datagram, Query, Record, RecordType, Version};
use super::ip::{self, Header};
use super::{DropReason, Family, Prefix, addr, oversize};
use crate::testing::{amt_recordings, host_recordings, ip, millis, rng, secs};

fn random_address(family: Family, rng: &mut StdRng) -> IpAddr {
    family.read(&rng.random::<[u8; 16]>()).unwrap()
}

fn random_group(family: Family, rng: &mut StdRng) -> IpAddr {
    let mut bytes = rng.random::<[u8; 16]>();
    bytes[0] = [232, 0xff][family.index()];
    family.read(&bytes).unwrap()
}

fn random_record(family: Family, most_sources: usize, rng: &mut StdRng) -> Record {
    Record {
        kind: RecordType::ALL[rng.random_range(0..6)],
        group: random_group(family, rng),
        sources: (0..rng.random_range(0..=most_sources))
            .map(|_| random_address(family, rng))
            .collect(),
    }
}

#[test]
fn linux_hosts_reports_mean_what_their_programs_did_and_are_the_bytes_that_we_send() {
    let recordings = host_recordings();
    assert_eq!(recordings.len(), 26);
    for recording in recordings {
        let Datagram { source, message } = Datagram::parse(&recording.bytes).unwrap();
        assert_eq!(message.to_packet(source), recording.bytes, "{}", recording.note);

        let (version, records) = message.into_records().unwrap();
        assert!(recording.message.starts_with(version.name(Family::of(source))));
        let addresses: Vec<IpAddr> =
            recording.note.split(' ').filter_map(|word| word.parse().ok()).collect();
        let leaves = ["leave", "drop", "block"].iter().any(|verb| recording.note.starts_with(verb));
        let (kind, sources) = match (version, &addresses[1..], leaves) {
            (Version::V3, named @ [_], true) => (RecordType::Block, named),
            (Version::V3, named @ [_], false) => (RecordType::Allow, named),
            (_, _, true) => (RecordType::ToInclude, &[][..]),
            (Version::V3, _, false) => (RecordType::ToExclude, &[][..]),
            (_, _, false) => (RecordType::IsExclude, &[][..]),
        };
        assert_eq!(
            records,
            [Record { kind, group: addresses[0], sources: sources.to_vec() }],
            "{}",
            recording.note
        );
    }
}

#[test]
fn real_peers_messages_parse_as_what_they_are_with_valid_packets_inside() {
    let recordings = amt_recordings();
    assert!(recordings.len() > 30);
    for recording in recordings {
        let message = amt::Message::parse(&recording.bytes).unwrap();
        let inside = |packet| Datagram::parse(packet).unwrap().message;
        let name = match message {
            amt::Message::Discovery { .. } => "Relay Discovery",
            amt::Message::Advertisement { .. } => "Relay Advertisement",
            amt::Message::Request { family, .. } => {
                assert_eq!(family == Family::V6, recording.bytes[1] != 0);
                "Request"
            }
            amt::Message::Query { packet, .. } => {
                assert!(matches!(
                    inside(packet),
                    gmp::Message::Query(Query { group: None, version: Version::V3, .. })
                ));
                "Membership Query"
            }
            amt::Message::Update { packet, .. } => {
                assert!(inside(packet).into_records().is_some());
                "Membership Update"
            }
            amt::Message::Data(packet) => {
                assert_eq!(Header::parse_data(packet).unwrap().udp(packet).unwrap().0, 5001);
                "Multicast Data"
            }
            amt::Message::Teardown { .. } => "Teardown",
        };
        assert_eq!(name, recording.message, "{}: {}", recording.peer, recording.note);
        let linux_p_flag = recording.bytes[..2] == [3, 0x80];
        assert!(linux_p_flag || message.to_bytes() == recording.bytes, "{}", recording.note);
    }
}

#[test]
fn flags_and_gateway_fields_sit_where_the_specifications_draw_them() {
    let credential = Credential { mac: [1, 2, 3, 4, 5, 6], nonce: 0x0708_090a };
    let discovery =
        |outer| amt::Message::Discovery { flags: Flags::crossing(outer), nonce: 1 }.to_bytes();
    assert_eq!(discovery(Family::V4), [1, 0x80, 0, 0, 0, 0, 0, 1]);
    assert_eq!(discovery(Family::V6), [1, 0x40, 0, 0, 0, 0, 0, 1]);
    assert_eq!(
        amt::Message::Request { family: Family::V6, nonce: 1 }.to_bytes(),
        [3, 1, 0, 0, 0, 0, 0, 1]
    );
    let gateway = Some("192.0.2.9:258".parse().unwrap());
    let fields = [1, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 192, 0, 2, 9];
    let query = amt::Message::Query { credential, full: true, packet: &[0xaa], gateway };
    assert_eq!(
        query.to_bytes(),
        [&[4, 3, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 0xaa][..], &fields].concat()
    );
    let teardown = amt::Message::Teardown { credential, gateway };
    assert_eq!(teardown.to_bytes(), [&[7, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10][..], &fields].concat());
}

#[test]
fn other_amt_versions_types_and_lengths_are_malformed() {
    let advertisement_of_five = [2, 0, 0, 0, 0, 0, 0, 1, 192, 0, 2, 1, 0];
    let g_without_fields = [4, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0];
    for bytes in [
        &[][..],
        &[6],
        &[0x11, 0, 0, 0, 0, 0, 0, 1],
        &[8; 30],
        &[3, 0, 0, 0, 0, 0, 0],
        &advertisement_of_five,
        &g_without_fields,
    ] {
        assert_eq!(amt::Message::parse(bytes), Err(DropReason::Malformed), "{bytes:?}");
    }
}

#[test]
fn random_amt_messages_survive_a_round_trip() {
    let rng = &mut rng(1);
    for _ in 0..500 {
        let family = Family::BOTH[rng.random_range(0..2)];
        let (flags, nonce) = (Flags { m: rng.random(), i: rng.random() }, rng.random());
        let credential = Credential { mac: rng.random(), nonce };
        let packet = &rng.random::<[u8; 32]>()[..rng.random_range(0..32)];
        let gateway = Some(SocketAddr::new(random_address(family, rng), rng.random()))
            .filter(|_| rng.random());
        for message in [
            amt::Message::Discovery { flags, nonce },
            amt::Message::Advertisement { flags, nonce, relay: random_address(family, rng) },
            amt::Message::Request { family, nonce },
            amt::Message::Query { credential, full: rng.random(), packet, gateway },
            amt::Message::Update { credential, packet },
            amt::Message::Data(packet),
            amt::Message::Teardown { credential, gateway },
        ] {
            assert_eq!(amt::Message::parse(&message.to_bytes()), Ok(message));
        }
    }
}

#[test]
fn random_membership_messages_survive_a_round_trip_and_no_truncation_or_damage() {
    let rng = &mut rng(2);
    for _ in 0..300 {
        let family = Family::BOTH[rng.random_range(0..2)];
        let Record { group, sources, .. } = random_record(family, 4, rng);
        let general = Query::general(
            millis(100 * rng.random_range(1..128)),
            rng.random_range(0..8),
            secs(rng.random_range(0..128)),
        );
        for message in [
            gmp::Message::Query(Query {
                group: Some(group),
                sources,
                suppress: rng.random(),
                ..general.clone()
            }),
            gmp::Message::Query(general),
            gmp::Message::Report(
                (0..rng.random_range(0..4)).map(|_| random_record(family, 4, rng)).collect(),
            ),
            gmp::Message::LegacyReport { version: Version::V2, group },
            gmp::Message::Leave { group },
            gmp::Message::RouterAdvertisement {
                period: secs(20),
                query_interval: secs(125),
                robustness: 2,
            },
        ] {
            let source = random_address(family, rng);
            let mut packet = message.to_packet(source);
            assert_eq!(Datagram::parse(&packet), Ok(Datagram { source, message }));
            assert!(Datagram::parse(&packet[..rng.random_range(0..packet.len())]).is_err());
            *packet.last_mut().unwrap() ^= 1;
            assert_eq!(Datagram::parse(&packet), Err(DropReason::BadChecksum));
        }
    }
}

#[test]
fn long_times_are_sent_as_the_nearest_lower_code() {
    let through = |source, response, interval| {
        let packet =
            gmp::Message::Query(Query::general(response, 2, interval)).to_packet(ip(source));
        let gmp::Message::Query(query) = Datagram::parse(&packet).unwrap().message else {
            panic!()
        };
        (query.max_response, query.interval)
    };
    assert_eq!(through("192.0.2.1", millis(12_800), secs(128)), (millis(12_800), secs(128)));
    assert_eq!(through("192.0.2.1", secs(30), secs(300)), (millis(28_800), secs(288)));
    assert_eq!(through("192.0.2.1", secs(9999), secs(99_999)), (millis(3_174_400), secs(31_744)));
    assert_eq!(through("fe80::1", millis(32_767), secs(1)).0, millis(32_767));
    assert_eq!(through("fe80::1", millis(60_007), secs(1)).0, secs(60));
    assert_eq!(through("fe80::1", secs(99_999), secs(1)).0, millis(8_387_584));
}

#[test]
fn the_length_of_a_query_tells_its_version() {
    let version_of = |body: &[u8]| {
        let mut packet = vec![
            0x45,
            0,
            0,
            20 + body.len() as u8,
            0,
            0,
            0,
            0,
            1,
            2,
            0,
            0,
            192,
            0,
            2,
            1,
            224,
            0,
            0,
            1,
        ];
        ip::seal_v4_header(&mut packet);
        packet.extend(body);
        packet[22..24].copy_from_slice(&Checksum::of(body).finish().to_be_bytes());
        Datagram::parse(&packet).map(|datagram| match datagram.message {
            gmp::Message::Query(query) => (query.version, query.max_response),
            other => panic!("{other:?}"),
        })
    };
    assert_eq!(version_of(&[0x11, 0, 0, 0, 0, 0, 0, 0]), Ok((Version::V1, secs(10))));
    // IGMPv2 has no exponent.
    assert_eq!(version_of(&[0x11, 200, 0, 0, 0, 0, 0, 0]), Ok((Version::V2, secs(20))));
    assert_eq!(version_of(&[0x11, 10, 0, 0, 0, 0, 0, 0, 0, 0]), Err(DropReason::Malformed));
    assert_eq!(version_of(&[0x11, 10, 0, 0, 0, 0, 0, 0, 2, 125, 0, 0]), Ok((Version::V3, secs(1))));
}

#[test]
fn packed_reports_fit_the_mtu_and_lose_only_the_end_of_an_exclude_list() {
    let rng = &mut rng(3);
    for _ in 0..60 {
        let (family, mtu) = (Family::BOTH[rng.random_range(0..2)], rng.random_range(200..1500));
        let records: Vec<_> =
            (0..rng.random_range(1..20)).map(|_| random_record(family, 120, rng)).collect();
        let reports = gmp::pack_reports(family, records.clone(), mtu);
        assert!(reports.iter().all(|report| report.to_packet(family.unspecified()).len() <= mtu));
        let packed: Vec<_> =
            reports.into_iter().flat_map(|report| report.into_records().unwrap().1).collect();
        for record in records {
            let parts: Vec<_> = packed.iter().filter(|part| part.group == record.group).collect();
            let sources: Vec<_> = parts.iter().flat_map(|part| part.sources.clone()).collect();
            assert_eq!(parts[0].kind, record.kind);
            assert!(
                parts[1..]
                    .iter()
                    .all(|part| !part.kind.is_exclude() && part.kind != RecordType::ToInclude)
            );
            let mut expected = record;
            if expected.kind.is_exclude() {
                let alone = Record { sources: Vec::new(), ..expected.clone() };
                let empty = gmp::Message::Report(vec![alone]).to_packet(family.unspecified());
                expected.sources.truncate((mtu - empty.len()) / family.address_len());
            }
            assert_eq!(sources, expected.sources);
        }
    }
}

#[test]
fn data_is_refused_with_the_reason() {
    let check = |source, group| {
        Header::parse_data(&ip::udp_packet(ip(source), ip(group), 1234, 9, b"data")).err()
    };
    assert_eq!(check("198.51.100.1", "232.1.1.1"), None);
    assert_eq!(check("2001:db8::1", "ff3e::1"), None);
    assert_eq!(check("198.51.100.1", "192.0.2.1"), Some(DropReason::NotMulticast));
    assert_eq!(check("198.51.100.1", "255.255.255.255"), Some(DropReason::NotMulticast));
    assert_eq!(check("198.51.100.1", "224.0.0.251"), Some(DropReason::OutOfScope));
    assert_eq!(check("2001:db8::1", "ff32::1"), Some(DropReason::OutOfScope));
    for source in ["0.0.0.0", "127.0.0.1", "169.254.1.1", "224.1.1.1", "255.255.255.255"] {
        assert_eq!(check(source, "232.1.1.1"), Some(DropReason::BadSource), "{source}");
    }
    for source in ["::", "::1", "::ffff:192.0.2.1", "fe80::1", "ff0e::1"] {
        assert_eq!(check(source, "ff3e::1"), Some(DropReason::BadSource), "{source}");
    }
    for (source, group) in [("198.51.100.1", "233.1.1.1"), ("2001:db8::1", "ff0e::1")] {
        let report = gmp::Message::LegacyReport { version: Version::V2, group: ip(group) }
            .to_packet(ip(source));
        assert_eq!(Header::parse_data(&report), Err(DropReason::ControlAsData));
        let packet = ip::udp_packet(ip(source), ip(group), 1234, 9, b"data");
        assert!(
            (0..packet.len())
                .all(|len| Header::parse_data(&packet[..len]) == Err(DropReason::Malformed))
        );
    }
}

#[test]
fn sealing_reproduces_the_udp_checksums_of_linux() {
    let recordings = amt_recordings();
    let data =
        recordings.iter().filter(|r| r.message == "Multicast Data" && !r.note.contains("zeroed"));
    assert!(data.clone().count() >= 4);
    for recording in data {
        let mut packet = recording.bytes[2..].to_vec();
        let mut header = Header::parse(&packet).unwrap();
        packet[header.payload_offset + 6] ^= 0xff;
        header.seal_udp(&mut packet);
        assert_eq!(packet, recording.bytes[2..]);

        header.decrement_hop_limit(&mut packet);
        assert_eq!(Header::parse(&packet).unwrap().hop_limit, 15);
    }
}

#[test]
fn fragments_of_fragments_fit_and_add_up_to_the_packet() {
    let data: Vec<u8> = (0..3000).map(|index| index as u8).collect();
    let mut packet = ip::udp_packet(ip("198.51.100.1"), ip("232.1.1.1"), 1234, 9, &data);
    let cut = |packet: &[u8], mtu| {
        let (header, mut pieces) = (Header::parse(packet).unwrap(), Vec::new());
        let allowed = oversize::fragment(&header, packet, mtu, &mut Vec::new(), &mut |piece| {
            pieces.push(piece.to_vec())
        });
        assert_eq!(allowed, !pieces.is_empty());
        pieces
    };
    assert!(cut(&packet, 1500).is_empty(), "DF is set");
    packet[6] = 0;
    ip::seal_v4_header(&mut packet[..20]);
    assert!(cut(&packet, 27).is_empty());

    let pieces: Vec<_> = cut(&packet, 1500).iter().flat_map(|piece| cut(piece, 577)).collect();
    let mut whole = Vec::new();
    for (index, piece) in pieces.iter().enumerate() {
        let header = Header::parse(piece).unwrap();
        let fragment = header.fragment.unwrap();
        assert!(piece.len() <= 577);
        assert_eq!((fragment.offset, fragment.more), (whole.len(), index + 1 < pieces.len()));
        whole.extend_from_slice(header.payload(piece));
    }
    assert_eq!(whole, packet[20..]);
}

#[test]
fn prefixes_and_ranges() {
    let prefix = |text: &str| text.parse::<Prefix>();
    assert_eq!(prefix("232.1.2.3/8").unwrap().to_string(), "232.0.0.0/8");
    assert!(prefix("0.0.0.0/0").unwrap().contains(ip("232.1.1.1")));
    assert!(!prefix("::/0").unwrap().contains(ip("232.1.1.1")));
    assert!(prefix("232.0.0.0/33").is_err() && prefix("232.0.0.0/").is_err());
    assert!(
        addr::is_ssm(ip("ff35::1"))
            && !addr::is_ssm(ip("ff3e:40:2001:db8::1"))
            && !addr::is_ssm(ip("233.0.0.1"))
    );
    assert_eq!(addr::multicast_mac(ip("232.129.2.3")), [1, 0, 0x5e, 1, 2, 3]);
    assert_eq!(addr::multicast_mac(ip("ff3e::8000:1")), [0x33, 0x33, 0x80, 0, 0, 1]);
}
