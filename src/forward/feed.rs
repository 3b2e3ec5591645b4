//! The port of an `http` downstream. It joins each stream's payloads into pieces, so that a client
//! costs one write for dozens of packets.

use std::net::IpAddr;
use std::time::Duration;

use super::channel_socket::ChannelSocket;
use crate::time::{Instant, earliest, is_due};
use crate::wire::Drops;
use crate::wire::ip::Header;
use crate::wire::reassembly::Reassembler;

const LARGEST_PIECE: usize = 64 << 10;
/// The longest that a payload waits for its piece to fill.
const LONGEST_HOLD: Duration = Duration::from_millis(40);
/// While someone waits for the first picture, the hold is only this fraction of the feed's age.
const HOLD_DIVISOR: u32 = 256;

/// The datagrams that one address asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stream {
    pub group: IpAddr,
    /// Sorted. Empty means any.
    pub sources: Vec<IpAddr>,
    pub port: Option<u16>,
}

/// Whole payloads of one stream, in the order of their arrival.
#[derive(Debug)]
pub(crate) struct Piece {
    pub stream: Stream,
    pub bytes: Vec<u8>,
    pub packets: u64,
}

/// One feed for each stream that some client watches.
#[derive(Default)]
pub(crate) struct Feeds {
    feeds: Vec<Feed>,
    reassembler: Reassembler,
    /// The owner takes them after each wake-up, which bounds this.
    finished: Vec<Piece>,
}

struct Feed {
    socket: ChannelSocket,
    piece: Piece,
    /// What the next piece is expected to hold.
    next_size: usize,
    started: Option<Instant>,
    deadline: Option<Instant>,
}

impl Feeds {
    /// Makes these the streams. One that was there already loses nothing.
    pub fn set_streams(&mut self, streams: &[&Stream]) {
        self.feeds.retain(|feed| streams.contains(&&feed.piece.stream));
        for &stream in streams {
            if self.socket(stream).is_none() {
                self.feeds.push(Feed {
                    socket: ChannelSocket::new(stream.port),
                    piece: Piece { stream: stream.clone(), bytes: Vec::new(), packets: 0 },
                    next_size: 0,
                    started: None,
                    deadline: None,
                });
            }
        }
    }

    pub fn socket(&self, stream: &Stream) -> Option<&ChannelSocket> {
        self.feeds.iter().find(|feed| feed.piece.stream == *stream).map(|feed| &feed.socket)
    }

    pub(super) fn push(&mut self, header: &Header, packet: &[u8], drops: &mut Drops, now: Instant) {
        if header.fragment.is_some() {
            if let Some((header, packet)) = self.reassembler.push(packet, header, now, drops) {
                self.push_whole(&header, &packet, drops, now);
            }
        } else {
            self.push_whole(header, packet, drops, now);
        }
    }

    /// When [`Feeds::take_pieces`] is next needed, if no packet comes.
    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.feeds.iter().map(|feed| feed.deadline))
    }

    /// The pieces that are full, or have waited long enough.
    pub fn take_pieces(&mut self, now: Instant) -> impl Iterator<Item = Piece> {
        for feed in &mut self.feeds {
            if is_due(feed.deadline, now) {
                self.finished.push(feed.finish());
            }
        }
        self.finished.drain(..)
    }

    fn push_whole(&mut self, header: &Header, packet: &[u8], drops: &mut Drops, now: Instant) {
        for feed in &mut self.feeds {
            let Stream { group, sources, .. } = &feed.piece.stream;
            if *group != header.destination
                || !(sources.is_empty() || sources.contains(&header.source))
            {
                continue;
            }
            match feed.socket.receive(header, packet, now) {
                Ok(Some(datagram)) => feed.append(datagram.content, &mut self.finished, now),
                Ok(None) => {}
                Err(reason) => return drops.count(reason),
            }
        }
    }
}

impl Feed {
    fn append(&mut self, payload: &[u8], finished: &mut Vec<Piece>, now: Instant) {
        if payload.is_empty() {
            return;
        }
        if self.piece.bytes.spare_capacity_mut().len() < payload.len() {
            if self.piece.packets > 0 {
                finished.push(self.finish());
            }
            self.piece.bytes.reserve_exact((self.next_size + payload.len()).min(LARGEST_PIECE));
            let age = now - *self.started.get_or_insert(now);
            self.deadline = Some(now + (age / HOLD_DIVISOR).min(LONGEST_HOLD));
        }
        self.piece.bytes.extend_from_slice(payload);
        self.piece.packets += 1;
    }

    fn finish(&mut self) -> Piece {
        let len = self.piece.bytes.len();
        (self.next_size, self.deadline) = (len + len / 8, None);
        let empty = Piece { stream: self.piece.stream.clone(), bytes: Vec::new(), packets: 0 };
        std::mem::replace(&mut self.piece, empty)
    }
}
