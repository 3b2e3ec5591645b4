//! Loss in MPEG-TS that is cut into datagrams anywhere, as ffmpeg cuts it by default.

use crate::wire::loss::{TS_PACKET_LEN, TS_SYNC, carries_transport_stream};

/// Fewer sync bytes in step could be chance.
const MIN_SYNCS: usize = 3;

/// Counts the datagrams that do not go on where the one before has ended.
#[derive(Default)]
pub(super) struct Seams {
    /// Where the first sync byte of the next datagram should be, once that is known.
    expected: Option<usize>,
    /// Whether any datagram has ended inside a transport packet, or begun in one.
    is_cut: bool,
    gaps: u64,
}

impl Seams {
    pub fn observe(&mut self, payload: &[u8]) {
        let syncs = |start| payload.iter().skip(start).step_by(TS_PACKET_LEN);
        let is_in_step = |&start: &usize| syncs(start).all(|&byte| byte == TS_SYNC);
        let continued = self.expected.filter(is_in_step);
        let start = continued.or_else(|| {
            (0..TS_PACKET_LEN).filter(|&start| syncs(start).len() >= MIN_SYNCS).find(is_in_step)
        });
        self.gaps += u64::from(self.expected.is_some() && continued.is_none());
        self.expected = start
            .map(|start| (start + TS_PACKET_LEN - payload.len() % TS_PACKET_LEN) % TS_PACKET_LEN);
        // An RTP header before whole packets is no cut, and has a numbering of its own.
        self.is_cut |= start.is_some() && !carries_transport_stream(payload);
    }

    /// Each is one lost datagram at least. `None` for any other kind of stream.
    pub fn gaps(&self) -> Option<u64> {
        self.is_cut.then_some(self.gaps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gaps(size: usize, header: &[u8], is_lost: fn(usize) -> bool) -> Option<u64> {
        let stream = [vec![TS_SYNC], vec![0; TS_PACKET_LEN - 1]].concat().repeat(700);
        let mut seams = Seams::default();
        for (_, piece) in stream.chunks(size).enumerate().filter(|&(n, _)| !is_lost(n)) {
            seams.observe(&[header, piece].concat());
        }
        seams.gaps()
    }

    #[test]
    fn only_a_missing_piece_is_a_gap() {
        assert_eq!(gaps(1472, &[], |_| false), Some(0));
        assert_eq!(gaps(1472, &[], |n| matches!(n, 5 | 20 | 21)), Some(2));
    }

    #[test]
    fn whole_packets_are_left_to_their_numbering() {
        assert_eq!(gaps(1316, &[], |n| n == 5), None);
        assert_eq!(gaps(1316, &[0x80, 33, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0], |_| false), None);
    }
}
