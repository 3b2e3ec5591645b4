//! What a host's UDP socket and its player would do with a channel's packets, for the downstreams
//! in which they end.

use super::stream_port::StreamPort;
use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::DropReason;
use crate::wire::checksum::Checksum;
use crate::wire::ip::{Header, UDP_HEADER_LEN, protocol};
use crate::wire::loss::{is_rtcp, strip_rtp};

/// After this many datagrams of another kind, one that looks like MPEG-TS in RTP does so by chance,
/// as happens to MPEG-TS that is cut in mid-packet.
const PLAIN_AFTER: u8 = 4;

/// Picks the datagrams of one stream out of a channel.
pub(crate) struct ChannelSocket {
    /// With none given, `found_port` decides.
    port: Option<u16>,
    found_port: StreamPort,
    /// The port of the channel's datagrams, for as long as none has had the wanted one.
    other_port: Option<u16>,
    pub has_delivered: bool,
    /// How many datagrams in a row were not MPEG-TS in RTP.
    plain_run: u8,
}

/// A datagram of the stream.
pub(crate) struct Datagram<'a> {
    pub port: u16,
    pub payload: &'a [u8],
    /// The same without its RTP header, if it is MPEG-TS in RTP.
    pub content: &'a [u8],
}

impl ChannelSocket {
    pub fn new(port: Option<u16>) -> ChannelSocket {
        let found_port = StreamPort::default();
        ChannelSocket { port, found_port, other_port: None, has_delivered: false, plain_run: 0 }
    }

    /// Takes a whole packet. `None` if it is sound, but no part of the stream.
    pub fn receive<'a>(
        &mut self,
        header: &Header,
        packet: &'a [u8],
        now: Instant,
    ) -> Result<Option<Datagram<'a>>, DropReason> {
        let (port, payload) = header.udp(packet).ok_or(DropReason::Unexpected)?;
        if is_damaged(header, &header.payload(packet)[..UDP_HEADER_LEN + payload.len()]) {
            return Err(DropReason::BadChecksum);
        }
        let is_wanted = match self.port {
            Some(given) => given == port,
            None => self.found_port.admits(port, payload, now),
        };
        // RTCP may share the stream's port (RFC 5761).
        let is_report = self.plain_run == 0 && is_rtcp(payload);
        self.has_delivered |= is_wanted;
        self.other_port = (!self.has_delivered).then_some(port);
        let content = || self.content(payload);
        Ok((is_wanted && !is_report).then(content).map(|content| Datagram {
            port,
            payload,
            content,
        }))
    }

    /// Why nothing has come out, if that is because of the port.
    pub fn wrong_port(&self) -> Option<Reason> {
        let port = self.other_port?;
        Some(
            self.port
                .map_or(Reason::NoStream { port }, |wanted| Reason::WrongPort { port, wanted }),
        )
    }

    fn content<'a>(&mut self, payload: &'a [u8]) -> &'a [u8] {
        let (inner, may_be_rtp) = (strip_rtp(payload), self.plain_run < PLAIN_AFTER);
        self.plain_run = match inner.len() < payload.len() {
            true if may_be_rtp => 0,
            true => self.plain_run - 1,
            false => (self.plain_run + 1).min(PLAIN_AFTER + 1),
        };
        if may_be_rtp { inner } else { payload }
    }
}

/// A relay on the sender's machine may pass on a checksum that was left for a network card to
/// finish. Like a missing one, that is no sign of damage.
fn is_damaged(header: &Header, udp: &[u8]) -> bool {
    let sum = Checksum::pseudo_header(header.source, header.destination, protocol::UDP, udp.len());
    let field = u16::from_be_bytes([udp[6], udp[7]]);
    field != 0 && field != !sum.finish() && sum.bytes(udp).finish() != 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ip;
    use crate::wire::ip::udp_packet;

    /// The length of what comes out for each payload.
    fn lengths(payloads: &[&[u8]]) -> Vec<Option<usize>> {
        let mut socket = ChannelSocket::new(Some(5004));
        let mut receive = |payload: &&[u8]| {
            let packet = udp_packet(ip("198.51.100.10"), ip("232.1.1.1"), 5004, 16, payload);
            let datagram =
                socket.receive(&Header::parse(&packet).unwrap(), &packet, Instant::now());
            datagram.unwrap().map(|datagram| datagram.content.len())
        };
        payloads.iter().map(&mut receive).collect()
    }

    #[test]
    fn what_looks_like_rtp_or_rtcp_is_that_only_in_a_stream_of_rtp() {
        let rtp = &[&[0x80, 33, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0][..], &[0x47; 188]].concat()[..];
        let (rtcp, plain) = (&[0x80, 201, 0, 1, 0, 0, 0, 0][..], &[7; 100][..]);
        let in_rtp = lengths(&[rtcp, rtp, rtcp, rtp, plain, rtp]);
        assert_eq!(in_rtp, [None, Some(188), None, Some(188), Some(100), Some(188)]);
        let in_plain = lengths(&[&[plain; 5][..], &[rtp, plain, rtcp, rtp, rtp, rtp]].concat());
        assert_eq!(in_plain[5..], [200, 100, 8, 200, 200, 188].map(Some));
    }
}
