use super::pool::IDLE;
use super::*;
use crate::wire::ChannelKey;
use crate::wire::reassembly::tests::{datagram, split};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn key(source: &str, group: &str) -> ChannelKey {
    ChannelKey { source: source.parse().ok(), group: ip(group) }
}

fn translator(family: Family) -> Translator {
    Translator::new(&Translation {
        family,
        asm_prefix: "ff0e::db8:0:0/96".parse().ok(),
        ssm_prefix: "ff3e::/96".parse().ok(),
        source_prefix: "64:ff9b::/96".parse().unwrap(),
        source_pool: "203.0.113.4/31".parse().ok().filter(|_| family == Family::V6),
    })
}

fn pass(translator: &mut Translator, packets: &[Vec<u8>], to: ChannelKey) -> Vec<Vec<u8>> {
    let (mut out, mut drops, now) = (Vec::new(), Drops::default(), Instant::now());
    for packet in packets {
        let header = Header::parse_data(packet).unwrap();
        let emit = &mut |packet: &mut [u8]| out.push(packet.to_vec());
        translator.translate(
            packet,
            &header,
            to.source.unwrap(),
            [Some(to.group), None],
            now,
            &mut drops,
            emit,
        );
    }
    assert_eq!(drops, Drops::default());
    out
}

#[test]
fn the_br_undoes_what_the_ce_does_to_a_join() {
    let (ce, br) = (translator(Family::V4), translator(Family::V6));
    for (v6, v4) in [
        (key("*", "ff0e::db8:233.252.0.1"), key("*", "233.252.0.1")),
        (key("64:ff9b::192.0.2.33", "ff3e::232.1.1.1"), key("192.0.2.33", "232.1.1.1")),
    ] {
        assert_eq!(ce.mapping.upstream_key(v6), Ok(v4));
        assert_eq!(br.mapping.upstream_key(v4), Ok(v6));
        assert!(ce.mapping.downstream_groups(v4.group).contains(&Some(v6.group)));
        assert!(br.mapping.downstream_groups(v6.group).contains(&Some(v4.group)));
    }
    assert_eq!(br.mapping.downstream_groups(ip("ff0e::db8:232.1.1.1")), [None, None]);
    assert_eq!(br.mapping.downstream_groups(ip("ff0e::db8:224.0.0.1")), [None, None]);
}

#[test]
fn a_join_with_no_translation_gets_a_reason() {
    for (family, join, reason) in [
        (Family::V4, key("*", "ff0e::1"), "ff0e::db8:0:0/96 or ff3e::/96"),
        (Family::V4, key("*", "ff0e::db8:192.0.2.1"), "ends in 192.0.2.1"),
        (Family::V4, key("*", "ff0e::db8:224.0.0.251"), "ends in 224.0.0.251"),
        (Family::V4, key("*", "ff0e::db8:224.0.0.251"), "ends in 224.0.0.251"),
        (Family::V4, key("*", "ff0e::db8:232.1.1.1"), "with a source"),
        (Family::V4, key("2001:db8::1", "ff3e::232.1.1.1"), "64:ff9b::/96"),
        (Family::V4, key("64:ff9b::127.0.0.1", "ff3e::232.1.1.1"), "no IPv4 form"),
        (Family::V6, key("203.0.113.4", "232.1.1.1"), "source_pool"),
    ] {
        let error = translator(family).mapping.upstream_key(join).unwrap_err().to_string();
        assert!(error.contains(reason), "{join}: {error}");
    }
}

#[test]
fn each_sender_keeps_its_own_pool_address_until_it_falls_idle() {
    let (mut br, start) = (translator(Family::V6), Instant::now());
    let [a, b, c] = ["2001:db8::a", "2001:db8::b", "2001:db8::c"].map(ip);
    assert_eq!(br.downstream_source(a, start), Ok(ip("203.0.113.4")));
    assert_eq!(br.downstream_source(b, start), Ok(ip("203.0.113.5")));
    assert_eq!(br.downstream_source(c, start), Err(DropReason::PoolExhausted));
    assert!(br.pool_is_full(start));
    assert_eq!(br.downstream_source(a, start + IDLE / 2), Ok(ip("203.0.113.4")));

    assert_eq!(br.pool(start + IDLE), Some((2, 1)));
    assert_eq!(br.downstream_source(c, start + IDLE), Ok(ip("203.0.113.5")));
    assert_eq!(br.upstream_source(ip("203.0.113.5")), Some(c));
}

#[test]
fn an_embedded_source_must_be_a_real_one() {
    let (mut br, now) = (translator(Family::V6), Instant::now());
    assert_eq!(br.downstream_source(ip("64:ff9b::192.0.2.1"), now), Ok(ip("192.0.2.1")));
    for source in ["64:ff9b::127.0.0.1", "64:ff9b::232.0.0.1", "64:ff9b::203.0.113.4"] {
        assert_eq!(br.downstream_source(ip(source), now), Err(DropReason::BadSource));
    }
}

#[test]
fn a_large_datagram_survives_br_then_ce_with_or_without_a_checksum() {
    let (v6, v4) = (key("64:ff9b::192.0.2.33", "ff3e::232.1.1.1"), key("192.0.2.33", "232.1.1.1"));
    let sent = datagram("64:ff9b::192.0.2.33", "ff3e::232.1.1.1", 9000);
    for checksum in [true, false] {
        let mut on_access = pass(&mut translator(Family::V6), &split(&sent, 1448, 7), v4);
        if !checksum {
            on_access[0][26..28].fill(0);
        }
        on_access.reverse();
        let mut ce = translator(Family::V4);
        ce.set_mtu(1400);
        let (mut viewer, mut drops) = (Reassembler::default(), Drops::default());
        let received = pass(&mut ce, &on_access, v6).iter().find_map(|packet| {
            assert!(packet.len() <= 1400);
            viewer.push(packet, &Header::parse(packet).unwrap(), Instant::now(), &mut drops)
        });
        assert_eq!(received.unwrap().1, sent);
    }
}
