//! What a host's UDP socket and its player would do with a channel's packets, for the downstreams
//! in which they end.

use crate::reason::Reason;
use crate::time::Instant;
use crate::wire::DropReason;
use crate::wire::checksum::Checksum;
use crate::wire::ip::{Header, UDP_HEADER_LEN, protocol};
use crate::wire::loss::{is_rtcp, strip_rtp};

/// Picks one port's datagrams out of a channel.
pub(crate) struct ChannelSocket {
    port: Option<u16>,
    /// The port of the channel's datagrams, for as long as none has had the wanted one.
    other_port: Option<u16>,
    has_delivered: bool,
    /// How many datagrams in a row were not MPEG-TS in RTP.
    plain_run: u8,
}

/// A datagram of the stream.
pub(crate) struct Datagram<'a> {
    /// Without the RTP header, if it is MPEG-TS in RTP.
    pub content: &'a [u8],
}

/// After this many datagrams of another kind, one that looks like RTP or RTCP does so by chance.
/// MPEG-TS that is cut in mid-packet has one such every minute or so.
const PLAIN_AFTER: u8 = 4;

impl ChannelSocket {
    pub fn new(port: Option<u16>) -> ChannelSocket {
        ChannelSocket { port, other_port: None, has_delivered: false, plain_run: 0 }
    }

    /// Takes a whole packet. `None` if it is sound, but no part of the stream.
    pub fn receive<'a>(
        &mut self,
        header: &Header,
        packet: &'a [u8],
        _now: Instant,
    ) -> Result<Option<Datagram<'a>>, DropReason> {
        let (port, payload) = header.udp(packet).ok_or(DropReason::Unexpected)?;
        let is_wanted = *self.port.get_or_insert(port) == port;
        if is_wanted
            && is_damaged(header, &header.payload(packet)[..UDP_HEADER_LEN + payload.len()])
        {
            return Err(DropReason::BadChecksum);
        }
        self.has_delivered |= is_wanted;
        self.other_port = (!self.has_delivered).then_some(port);
        let may_be_rtp = self.plain_run < PLAIN_AFTER;
        // RFC 5761: RTCP may share the stream's port.
        if !is_wanted || (self.plain_run == 0 && is_rtcp(payload)) {
            return Ok(None);
        }
        let inner = strip_rtp(payload);
        self.plain_run = match inner.len() < payload.len() {
            true if may_be_rtp => 0,
            true => self.plain_run - 1,
            false => (self.plain_run + 1).min(PLAIN_AFTER + 1),
        };
        Ok(Some(Datagram { content: if may_be_rtp { inner } else { payload } }))
    }

    /// Why nothing has come out, if that is because of the port.
    pub fn wrong_port(&self) -> Option<Reason> {
        Some(Reason::WrongPort { port: self.other_port?, wanted: self.port? })
    }
}

/// A relay on the sender's machine may pass on a checksum that was left for a network card to
/// finish. Like a missing one, that is no sign of damage.
fn is_damaged(header: &Header, udp: &[u8]) -> bool {
    let sum = Checksum::pseudo_header(header.source, header.destination, protocol::UDP, udp.len());
    let field = u16::from_be_bytes([udp[6], udp[7]]);
    field != 0 && field != !sum.finish() && sum.bytes(udp).finish() != 0
}
