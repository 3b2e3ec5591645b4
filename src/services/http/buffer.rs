//! The one buffer of a stream, from which each of its clients reads at its own pace.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use crate::time::Instant;
use crate::wire::transport_stream::Scanner;

/// What a piece costs beyond its own bytes, so that many tiny ones are bounded too.
const PIECE_OVERHEAD: usize = 128;
/// A client that started at an older key frame would stay that far behind.
const OLDEST_KEY_FRAME: Duration = Duration::from_secs(12);
/// After this much silence, a new client is told so instead of being shown an old picture.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// Holds what the slowest client has yet to read, and all since the latest key frame.
#[derive(Default)]
pub struct Buffer {
    /// Each with its position, which counts the bytes of the stream.
    pieces: VecDeque<(u64, Rc<Vec<u8>>)>,
    end: u64,
    size: usize,
    scanner: Scanner,
    key_frame: Option<Start>,
    /// When the key frame is too old to start at, and when it is if nothing more comes.
    key_frame_expires: Option<(Instant, Instant)>,
}

/// Where a client begins, and what it must be sent first.
#[derive(Clone)]
pub struct Start {
    pub position: u64,
    pub tables: Vec<u8>,
}

/// What is next for a client.
pub enum Next {
    /// A piece, from this offset on.
    Bytes(Rc<Vec<u8>>, usize),
    Nothing,
    /// The buffer has moved on without it.
    Missed,
}

impl Buffer {
    pub fn push(&mut self, bytes: Vec<u8>, now: Instant) {
        if let Some(found) = self.scanner.scan(&bytes) {
            let position = self.end + found.offset as u64;
            self.key_frame = Some(Start { position, tables: found.tables });
            self.key_frame_expires = Some((now + OLDEST_KEY_FRAME, now));
        }
        if let Some((_, if_silent)) = &mut self.key_frame_expires {
            *if_silent = now + LONGEST_PAUSE;
        }
        self.size += bytes.capacity() + PIECE_OVERHEAD;
        let position = self.end;
        self.end += bytes.len() as u64;
        self.pieces.push_back((position, Rc::new(bytes)));
    }

    /// Lets go of what nobody needs.
    pub fn trim(&mut self, slowest: u64, now: Instant) {
        if self.key_frame_expires.is_some_and(|(old, silent)| now >= old.min(silent)) {
            self.key_frame = None;
        }
        let needed = self.key_frame.as_ref().map_or(slowest, |start| start.position.min(slowest));
        while self.pieces.front().is_some_and(|(start, bytes)| start + bytes.len() as u64 <= needed)
        {
            self.drop_oldest();
        }
    }

    /// Lets go of one piece, whoever needs it.
    pub fn drop_oldest(&mut self) {
        if let Some((position, bytes)) = self.pieces.pop_front() {
            self.key_frame.take_if(|start| start.position < position + bytes.len() as u64);
            self.size -= bytes.capacity() + PIECE_OVERHEAD;
        }
    }

    /// The latest key frame or, if it holds none, whatever comes next.
    pub fn start(&self) -> Start {
        let live = || Start { position: self.end, tables: self.scanner.tables() };
        self.key_frame.clone().unwrap_or_else(live)
    }

    pub fn read(&self, position: u64) -> Next {
        if position >= self.end {
            return Next::Nothing;
        }
        let after = self.pieces.partition_point(|&(start, _)| start <= position);
        match after.checked_sub(1).and_then(|index| self.pieces.get(index)) {
            Some((start, bytes)) => Next::Bytes(bytes.clone(), (position - start) as usize),
            None => Next::Missed,
        }
    }

    /// The memory that it takes, in bytes.
    pub fn size(&self) -> usize {
        self.size
    }
}
