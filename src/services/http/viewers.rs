//! The clients that watch a stream, and the buffers that they share.

use std::net::IpAddr;

use smol::channel::Sender;

use super::buffer::{Buffer, Next};
use crate::forward::feed::{Piece, Stream};
use crate::proxy::clients::Client;
use crate::time::Instant;

/// All buffers of one server together, in bytes. Beyond it, the largest gives way.
pub const MAX_BUFFERED: usize = 16 << 20;
/// One of them: three seconds at 20 Mbit/s.
pub const MAX_BUFFERED_PER_STREAM: usize = 8 << 20;

/// Names a viewer for as long as it watches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ViewerId(u32);

/// The streams of one server.
#[derive(Default)]
pub struct Viewers {
    streams: Vec<Shared>,
    last_id: ViewerId,
}

struct Shared {
    stream: Stream,
    buffer: Buffer,
    viewers: Vec<Viewer>,
}

struct Viewer {
    id: ViewerId,
    address: IpAddr,
    /// Of the next byte that it is to get.
    position: u64,
    /// What it must get before that.
    tables: Vec<u8>,
    /// Wakes its task.
    bell: Sender<()>,
}

/// What a viewer is to be sent next.
pub struct Portion {
    /// Empty, but at its start and after a skip.
    pub tables: Vec<u8>,
    pub piece: std::rc::Rc<Vec<u8>>,
    pub offset: usize,
    pub has_skipped: bool,
}

impl Viewers {
    pub fn list(&self) -> Vec<Client> {
        let mut clients = Vec::new();
        for Shared { stream, viewers, .. } in &self.streams {
            for viewer in viewers {
                clients.push(Client { address: viewer.address, stream: stream.clone() });
            }
        }
        clients
    }

    pub fn count(&self) -> usize {
        self.streams.iter().map(|shared| shared.viewers.len()).sum()
    }

    pub fn add(&mut self, stream: &Stream, address: IpAddr, bell: Sender<()>) -> ViewerId {
        let index = self.streams.iter().position(|shared| shared.stream == *stream);
        let index = index.unwrap_or_else(|| {
            let (stream, buffer) = (stream.clone(), Buffer::default());
            self.streams.push(Shared { stream, buffer, viewers: Vec::new() });
            self.streams.len() - 1
        });
        let shared = &mut self.streams[index];
        let (id, start) = (ViewerId(self.last_id.0.wrapping_add(1)), shared.buffer.start());
        shared.viewers.push(Viewer {
            id,
            address,
            position: start.position,
            tables: start.tables,
            bell,
        });
        self.last_id = id;
        id
    }

    pub fn remove(&mut self, id: ViewerId) {
        self.streams.retain_mut(|shared| {
            shared.viewers.retain(|viewer| viewer.id != id);
            !shared.viewers.is_empty()
        });
    }

    pub fn push(&mut self, piece: Piece, now: Instant) {
        if let Some(shared) = self.streams.iter_mut().find(|each| each.stream == piece.stream) {
            shared.buffer.push(piece.bytes, now);
            shared.trim_and_ring(now);
        }
        loop {
            let is_over = self.size() > MAX_BUFFERED;
            let buffers = self.streams.iter_mut().map(|shared| &mut shared.buffer);
            match buffers.max_by_key(|buffer| buffer.size()) {
                Some(largest) if is_over || largest.size() > MAX_BUFFERED_PER_STREAM => {
                    largest.drop_oldest();
                }
                _ => return,
            }
        }
    }

    /// Wakes every viewer, so that those of a silent stream can look around.
    pub fn tick(&mut self, now: Instant) {
        for shared in &mut self.streams {
            shared.trim_and_ring(now);
        }
    }

    /// Takes a viewer's next bytes, if there are any. One that has fallen out of the buffer starts afresh.
    pub fn take(&mut self, id: ViewerId) -> Option<Portion> {
        for Shared { buffer, viewers, .. } in &mut self.streams {
            let Some(viewer) = viewers.iter_mut().find(|viewer| viewer.id == id) else { continue };
            let mut next = buffer.read(viewer.position);
            let has_skipped = matches!(next, Next::Missed);
            if has_skipped {
                let start = buffer.start();
                next = buffer.read(start.position);
                (viewer.position, viewer.tables) = (start.position, start.tables);
            }
            let (piece, offset) = match next {
                Next::Bytes(piece, offset) => (piece, offset),
                Next::Nothing | Next::Missed if has_skipped => Default::default(),
                Next::Nothing | Next::Missed => return None,
            };
            viewer.position += (piece.len() - offset) as u64;
            return Some(Portion {
                tables: std::mem::take(&mut viewer.tables),
                piece,
                offset,
                has_skipped,
            });
        }
        None
    }

    /// The memory of all buffers, in bytes.
    pub fn size(&self) -> usize {
        self.streams.iter().map(|shared| shared.buffer.size()).sum()
    }
}

impl Shared {
    fn trim_and_ring(&mut self, now: Instant) {
        let mut slowest = u64::MAX;
        for viewer in &self.viewers {
            slowest = slowest.min(viewer.position);
            // If it is full, it has been rung already.
            _ = viewer.bell.try_send(());
        }
        self.buffer.trim(slowest, now);
    }
}
