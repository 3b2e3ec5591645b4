//! Loss in a stream, read from its own numbering: RTP sequence numbers or MPEG-TS continuity counters.

use std::ops::RangeInclusive;

pub(crate) const RTP_HEADER_LEN: usize = 12;
/// Packets in sequence that it takes to believe a numbering (RFC 3550 §A.1).
pub(crate) const RTP_PROBATION: u8 = 3;
/// A longer step forward is a sender that restarted, not loss (RFC 3550 §A.1).
pub(crate) const RTP_MAX_DROPOUT: u16 = 3000;
/// What RTCP has in the byte where RTP has its marker and payload type (RFC 5761 §4).
const RTCP_TYPES: RangeInclusive<u8> = 192..=223;
const RTP_FIRST_DYNAMIC_TYPE: u8 = 96;

pub const TS_PACKET_LEN: usize = 188;
pub const TS_SYNC: u8 = 0x47;
pub(crate) const TS_NULL_PID: u16 = 0x1fff;
/// More than a whole broadcast multiplex has. Any further PIDs are not checked.
const TS_MAX_PIDS: usize = 128;

/// How much of a stream was received and lost, and how that was measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LossFigures {
    /// `rtp` (counts packets) or `mpeg-ts` (counts 188-byte transport packets).
    pub method: &'static str,
    pub lost: u64,
    pub received: u64,
}

/// Measures the loss in one UDP flow from the numbering in its payloads.
#[derive(Clone, Debug, Default)]
pub struct LossMeter {
    /// A stream needs one at most, and a channel that does not play needs neither.
    rtp: Option<Box<RtpMeter>>,
    ts: Option<Box<TsMeter>>,
}

impl LossMeter {
    pub fn observe(&mut self, udp_payload: &[u8]) {
        match Rtp::parse(udp_payload) {
            Some(rtp) => self.rtp.get_or_insert_default().observe(&rtp),
            None if is_transport_stream(udp_payload) => {
                self.ts.get_or_insert_default().observe(udp_payload);
            }
            // It may hold transport packets that we cannot find, as a first fragment does.
            None => self.forget_counters(),
        }
    }

    /// Forgets the position in the stream, so that a pause of our own making is not loss.
    pub fn restart(&mut self) {
        if let Some(rtp) = &mut self.rtp {
            (rtp.position, rtp.candidate) = (None, None);
        }
        self.forget_counters();
    }

    /// Goes on from an RTP packet that was measured elsewhere.
    pub fn resume_after(&mut self, ssrc: u32, highest: u16) {
        self.rtp.get_or_insert_default().position = Some(RtpPosition { ssrc, highest, missing: 0 });
    }

    /// Takes in packets that were measured elsewhere, as received and lost by each method.
    /// The loss goes down when a packet turns out to have been only late.
    pub fn add(&mut self, rtp: (u32, i32), ts: (u32, i32)) {
        if rtp != (0, 0) {
            let meter = self.rtp.get_or_insert_default();
            meter.received += u64::from(rtp.0);
            meter.lost = meter.lost.saturating_add_signed(rtp.1.into());
        }
        if ts != (0, 0) {
            let meter = self.ts.get_or_insert_default();
            meter.received += u64::from(ts.0);
            meter.lost = meter.lost.saturating_add_signed(ts.1.into());
        }
    }

    /// `None` until the stream has shown a numbering.
    pub fn figures(&self) -> Option<LossFigures> {
        let figures = |method, lost, received| LossFigures { method, lost, received };
        let rtp = self.rtp.as_ref().map(|meter| figures("rtp", meter.lost, meter.received));
        let ts = self.ts.as_ref().map(|meter| figures("mpeg-ts", meter.lost, meter.received));
        rtp.filter(|figures| figures.received > 0).or(ts)
    }

    fn forget_counters(&mut self) {
        if let Some(ts) = &mut self.ts {
            ts.counters.clear();
        }
    }
}

/// The MPEG-TS inside an RTP packet (RFC 2250). Any other payload comes back whole.
pub fn strip_rtp(payload: &[u8]) -> &[u8] {
    Rtp::parse(payload)
        .and_then(|rtp| rtp.body())
        .filter(|body| is_transport_stream(body))
        .unwrap_or(payload)
}

/// Whether a payload is RTCP, which reports on a stream and is no part of it (RFC 5761 §4).
pub fn is_rtcp(udp_payload: &[u8]) -> bool {
    let Some(&[flags, kind, high, low]) = udp_payload.first_chunk() else { return false };
    let words = usize::from(u16::from_be_bytes([high, low])) + 1;
    flags >> 6 == 2 && RTCP_TYPES.contains(&kind) && 4 * words <= udp_payload.len()
}

/// Whether a payload is a repair packet of SMPTE 2022-1, by the fixed bits of its FEC header.
pub fn is_repair(udp_payload: &[u8]) -> bool {
    let Some(fec) = udp_payload.get(RTP_HEADER_LEN..RTP_HEADER_LEN + 16) else { return false };
    let (is_extended, mask, direction) = (fec[4] & 0x80 != 0, &fec[5..8], fec[12]);
    let (offset, count) = (fec[13], fec[14]);
    Rtp::parse(udp_payload).is_some()
        && udp_payload[1] & 0x7f >= RTP_FIRST_DYNAMIC_TYPE
        && (is_extended && mask == [0; 3] && matches!(direction, 0 | 0x40))
        && (offset > 0 && count > 0)
}

/// Whether a payload is whole MPEG-TS packets, with or without an RTP header.
pub fn carries_transport_stream(udp_payload: &[u8]) -> bool {
    is_transport_stream(strip_rtp(udp_payload))
}

fn is_transport_stream(bytes: &[u8]) -> bool {
    let (packets, rest) = bytes.as_chunks::<TS_PACKET_LEN>();
    !packets.is_empty() && rest.is_empty() && packets.iter().all(|packet| packet[0] == TS_SYNC)
}

/// RFC 3550 §5.1.
struct Rtp<'a> {
    packet: &'a [u8],
    sequence: u16,
    ssrc: u32,
}

impl<'a> Rtp<'a> {
    fn parse(packet: &'a [u8]) -> Option<Rtp<'a>> {
        let &[flags, kind, high, low, _, _, _, _, ssrc @ ..] =
            packet.first_chunk::<RTP_HEADER_LEN>()?;
        (flags >> 6 == 2 && !RTCP_TYPES.contains(&kind)).then(|| Rtp {
            packet,
            sequence: u16::from_be_bytes([high, low]),
            ssrc: u32::from_be_bytes(ssrc),
        })
    }

    /// What is left without the contributing sources, the header extension and the padding.
    fn body(&self) -> Option<&'a [u8]> {
        let flags = self.packet[0];
        let mut body = self.packet.get(RTP_HEADER_LEN + 4 * usize::from(flags & 0x0f)..)?;
        if flags & 0x10 != 0 {
            let (&[_, _, high, low], rest) = body.split_first_chunk()?;
            body = rest.get(4 * usize::from(u16::from_be_bytes([high, low]))..)?;
        }
        let padding = if flags & 0x20 != 0 { usize::from(*body.last()?) } else { 0 };
        body.get(..body.len().checked_sub(padding)?)
    }
}

#[derive(Clone, Debug, Default)]
struct RtpMeter {
    position: Option<RtpPosition>,
    /// Another numbering, on probation, and how many packets in a row have followed it.
    candidate: Option<(RtpPosition, u8)>,
    lost: u64,
    received: u64,
}

#[derive(Clone, Copy, Debug)]
struct RtpPosition {
    ssrc: u32,
    highest: u16,
    /// Bit n is set while packet `highest - n` counts as lost.
    missing: u64,
}

impl RtpMeter {
    fn observe(&mut self, rtp: &Rtp) {
        let Some(position) = self.position.as_mut().filter(|position| position.ssrc == rtp.ssrc)
        else {
            return self.try_out(rtp);
        };
        let ahead = rtp.sequence.wrapping_sub(position.highest);
        let behind = u32::from(ahead.wrapping_neg());
        if (1..=RTP_MAX_DROPOUT).contains(&ahead) {
            let skipped = !u64::MAX.unbounded_shl(ahead.into()) & !1;
            position.missing = position.missing.unbounded_shl(ahead.into()) | skipped;
            position.highest = rtp.sequence;
            self.lost += u64::from(ahead - 1);
            self.received += 1;
        } else if behind >= u64::BITS {
            return self.try_out(rtp);
        } else if position.missing & (1 << behind) != 0 {
            position.missing &= !(1 << behind);
            // `LossMeter::add` may have taken this loss back already.
            self.lost = self.lost.saturating_sub(1);
            self.received += 1;
        }
        self.candidate = None;
    }

    fn try_out(&mut self, rtp: &Rtp) {
        let follows = |(last, _): &(RtpPosition, u8)| {
            last.ssrc == rtp.ssrc && last.highest.wrapping_add(1) == rtp.sequence
        };
        let run = self.candidate.take().filter(follows).map_or(1, |(_, run)| run + 1);
        let position = RtpPosition { ssrc: rtp.ssrc, highest: rtp.sequence, missing: 0 };
        if run < RTP_PROBATION {
            self.candidate = Some((position, run));
        } else {
            self.position = Some(position);
            self.received += u64::from(run);
        }
    }
}

/// ISO/IEC 13818-1 §2.4.3.3. A counter has four bits, so a gap is known only modulo 16.
#[derive(Clone, Debug, Default)]
struct TsMeter {
    /// The last counter of each PID, sorted by PID.
    counters: Vec<(u16, u8)>,
    lost: u64,
    received: u64,
}

impl TsMeter {
    fn observe(&mut self, payload: &[u8]) {
        let (packets, mut found) = (payload.as_chunks::<TS_PACKET_LEN>().0, Err(0));
        self.received += packets.len() as u64;
        for packet in packets {
            let pid = u16::from_be_bytes([packet[1] & 0x1f, packet[2]]);
            let damaged = packet[1] & 0x80 != 0;
            if damaged || pid == TS_NULL_PID {
                continue;
            }
            let counter = packet[3] & 0x0f;
            let has_payload = packet[3] & 0x10 != 0;
            let discontinuity = packet[3] & 0x20 != 0 && packet[4] > 0 && packet[5] & 0x80 != 0;
            // Most packets have the PID of the one before.
            if !found.is_ok_and(|index: usize| self.counters[index].0 == pid) {
                found = self.counters.binary_search_by_key(&pid, |&(pid, _)| pid);
            }
            match found {
                Ok(index) if discontinuity => self.counters[index].1 = counter,
                Ok(index) if has_payload => {
                    let last = std::mem::replace(&mut self.counters[index].1, counter);
                    // A step of zero is a packet sent twice, which is allowed.
                    self.lost += u64::from((counter.wrapping_sub(last) & 0x0f).saturating_sub(1));
                }
                Err(index) if has_payload && self.counters.len() < TS_MAX_PIDS => {
                    self.counters.insert(index, (pid, counter));
                }
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests;
