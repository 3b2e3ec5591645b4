//! What an `http` downstream reads: requests, and the streams that it looks into.

use std::time::Duration;

use amtd::config::text::is_unprintable;
use amtd::services::http::buffer::{Buffer, Next};
use amtd::services::http::request::{MAX_REQUEST_BYTES, Names, Target, parse};
use amtd::time::Instant;
use amtd::wire::addr;
use amtd::wire::loss::{TS_PACKET_LEN, TS_SYNC};

pub fn request(bytes: &[u8]) {
    let addresses = ["192.168.1.1", "fe80::1"].map(|text| text.parse().unwrap());
    let names = Names { addresses: &addresses, host_name: "openwrt", listed: &["tv".into()] };
    let Some(request) = parse(bytes, &names) else {
        return assert!(bytes.len() < MAX_REQUEST_BYTES, "it waits for ever more");
    };
    match request.target {
        Ok(Target::Stream(stream)) => {
            assert!(addr::is_routable_group(stream.group) && stream.port != Some(0));
            for source in stream.sources {
                assert!(!source.is_multicast() && !source.is_unspecified());
                assert_eq!(source.is_ipv4(), stream.group.is_ipv4());
            }
        }
        // It goes into the playlist as it is.
        Ok(Target::Playlist(host)) => {
            let is_plain = |c: char| c.is_ascii_alphanumeric() || ".:[]%_-".contains(c);
            assert!(host.unwrap_or_default().chars().all(is_plain));
        }
        Err(refusal) => assert!(!refusal.text.chars().any(is_unprintable), "{refusal:?}"),
    }
}

/// Each 40 bytes are the start of a transport packet, which is a piece of its own.
pub fn transport_stream(bytes: &[u8]) {
    const LIMIT: usize = 1000;
    let (mut buffer, mut now) = (Buffer::default(), Instant::now());
    let mut whole: Vec<u8> = Vec::new();
    for start in bytes.chunks(40) {
        let mut packet = start.to_vec();
        now += Duration::from_millis(std::mem::replace(&mut packet[0], TS_SYNC).into()) * 20;
        packet.resize(TS_PACKET_LEN, 0);
        whole.extend(&packet);
        buffer.push(packet, now);
        buffer.trim(u64::MAX, now);
        while buffer.size() > LIMIT {
            buffer.drop_oldest();
        }

        let (start, mut read) = (buffer.start(), Vec::<u8>::new());
        while let Next::Bytes(piece, offset) = buffer.read(start.position + read.len() as u64) {
            read.extend(&piece[offset..]);
        }
        assert!(read == whole[start.position as usize..] && read.len() <= LIMIT);
        assert!(
            start
                .tables
                .chunks(TS_PACKET_LEN)
                .all(|table| { whole.chunks(TS_PACKET_LEN).any(|packet| packet == table) })
        );
    }
}
