use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::wire::reassembly::tests::{datagram, split};

const V4: (&str, &str) = ("192.0.2.33", "232.1.1.1");
const V6: (&str, &str) = ("64:ff9b::c000:221", "ff3e::e801:101");

fn v4(len: usize) -> Vec<u8> {
    datagram(V4.0, V4.1, len)
}

fn v6(len: usize) -> Vec<u8> {
    datagram(V6.0, V6.1, len)
}

fn rewrite(packet: &[u8]) -> Result<Vec<Vec<u8>>, DropReason> {
    let parse = |(source, group): (&str, &str)| (source.parse().unwrap(), group.parse().unwrap());
    let header = Header::parse(packet)?;
    let mut out = Vec::new();
    let mut emit = |packet: &mut [u8]| out.push(packet.to_vec());
    match header.source {
        IpAddr::V4(_) => Rewriter::default().to_ipv6(packet, &header, parse(V6), &mut emit)?,
        IpAddr::V6(_) => Rewriter::default().to_ipv4(packet, &header, parse(V4), &mut emit)?,
    }
    Ok(out)
}

fn edited(mut packet: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    packet[at..at + bytes.len()].copy_from_slice(bytes);
    if packet[0] == 0x45 {
        ip::seal_v4_header(&mut packet[..20]);
    }
    packet
}

fn with_options(options: [u8; 8]) -> Vec<u8> {
    let mut packet = v4(10);
    packet.splice(20..20, options);
    (packet[0], packet[3]) = (0x47, packet[3] + 8);
    ip::seal_v4_header(&mut packet[..28]);
    packet
}

fn with_extension(mut packet: Vec<u8>, kind: u8, fourth_octet: u8) -> Vec<u8> {
    packet.splice(40..40, [packet[6], 0, 0, fourth_octet, 0, 0, 0, 0]);
    (packet[5], packet[6]) = (packet[5] + 8, kind);
    packet
}

#[test]
fn addresses_match_the_table_in_rfc_6052() {
    let address = Ipv4Addr::new(192, 0, 2, 33);
    for (prefix, embedded) in [
        ("2001:db8::/32", "2001:db8:c000:221::"),
        ("2001:db8:100::/40", "2001:db8:1c0:2:21::"),
        ("2001:db8:122::/48", "2001:db8:122:c000:2:2100::"),
        ("2001:db8:122:300::/56", "2001:db8:122:3c0:0:221::"),
        ("2001:db8:122:344::/64", "2001:db8:122:344:c0:2:2100::"),
        ("2001:db8:122:344::/96", "2001:db8:122:344::192.0.2.33"),
    ] {
        let (prefix, embedded) = (prefix.parse().unwrap(), embedded.parse().unwrap());
        assert_eq!(embed(prefix, address), embedded);
        assert_eq!(extract(prefix, embedded), Some(address));
        assert_eq!(extract(prefix, "2001:db9::1".parse().unwrap()), None);
    }
}

#[test]
fn class_hop_limit_and_checksum_carry_over() {
    let (v4, v6) = (edited(v4(101), 1, &[0xb9]), edited(v6(101), 0, &[0x6b, 0x90]));
    assert_eq!(rewrite(&v4).unwrap().concat(), v6);
    assert_eq!(rewrite(&v6), Ok(vec![edited(v4, 4, &[0, 1, 0, 0])]));
}

#[test]
fn a_missing_checksum_is_computed_and_a_wrong_one_stays_wrong() {
    assert_eq!(rewrite(&edited(v4(101), 26, &[0, 0])), Ok(vec![v6(101)]));
    assert_eq!(rewrite(&edited(v4(101), 30, &[0xee])), Ok(vec![edited(v6(101), 50, &[0xee])]));
}

#[test]
fn df_is_set_from_1261_bytes_up_to_the_mtu() {
    let may_fragment =
        |len: usize| Header::parse(&rewrite(&v6(len - 28)).unwrap()[0]).unwrap().may_fragment;
    assert_eq!([1260, 1261, 1500, 1501].map(may_fragment), [true, false, false, true]);
}

#[test]
fn only_a_packet_without_df_is_fragmented() {
    assert_eq!(rewrite(&v4(1472)), Ok(vec![v6(1472)]));
    let expected = split(&v6(1472), 1448, 0x1234).into_iter().map(|f| edited(f, 44, &[0, 0]));
    assert_eq!(rewrite(&edited(v4(1472), 4, &[0x12, 0x34, 0, 0])), Ok(expected.collect()));
}

#[test]
fn ipv6_fragments_become_ipv4_fragments() {
    let translated = split(&v6(3000), 1232, 7).into_iter().flat_map(|f| rewrite(&f).unwrap());
    assert_eq!(translated.collect::<Vec<_>>(), split(&v4(3000), 1232, 7));
}

#[test]
fn options_and_extensions_are_skipped_unless_they_route() {
    let refused = Err(DropReason::Untranslatable);
    assert_eq!(rewrite(&with_options([1, 148, 4, 0, 0, 0, 0, 0])), Ok(vec![v6(10)]));
    assert_eq!(rewrite(&with_options([131, 7, 8, 192, 0, 2, 1, 0])), Ok(vec![v6(10)]));
    assert_eq!(rewrite(&with_options([131, 7, 4, 192, 0, 2, 1, 0])), refused);
    assert_eq!(rewrite(&with_extension(v6(10), protocol::ROUTING, 0)), rewrite(&v6(10)));
    assert_eq!(rewrite(&with_extension(v6(10), protocol::ROUTING, 1)), refused);
    let options = with_extension(v6(16), protocol::DESTINATION_OPTIONS, 0);
    assert_eq!(rewrite(&with_extension(options, protocol::FRAGMENT, 1)), refused);
}

#[test]
fn control_messages_cannot_be_smuggled_across() {
    for number in [protocol::ICMPV6, protocol::HOP_BY_HOP, protocol::FRAGMENT, protocol::ICMP] {
        assert_eq!(rewrite(&edited(v4(10), 9, &[number])), Err(DropReason::Untranslatable));
    }
    assert_eq!(rewrite(&edited(v6(10), 6, &[protocol::IGMP])), Err(DropReason::Untranslatable));
}

#[test]
fn whatever_comes_out_of_a_damaged_packet_is_well_formed() {
    let mut rng = StdRng::seed_from_u64(1);
    let samples = [v4(0), with_options([1; 8]), v6(0), split(&v6(20), 8, 1).remove(0)];
    for sample in samples.iter().cycle().take(20_000) {
        let at = rng.random_range(0..sample.len());
        let mut packet =
            edited(sample.clone(), at, &[rng.random::<u8>() >> rng.random_range(0..4)]);
        if packet[0] == 0x47 {
            ip::seal_v4_header(&mut packet[..28]);
        }
        for out in rewrite(&packet).unwrap_or_default() {
            assert_eq!(Header::parse(&out).map(|header| header.len), Ok(out.len()));
        }
    }
}
