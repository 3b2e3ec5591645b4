//! Whole ubus messages over a socket that is never waited for.

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

use crate::sys::poll::{Poller, Ready};
use crate::wire::ubus::{Builder, HEADER_LEN, MAX_LEN, message_len};

/// With this much unsent we take no more calls, whose answers would only add to it.
const BACKLOG: usize = 64 << 10;
/// With this much unsent, further messages are lost.
const MAX_UNSENT: usize = 2 * MAX_LEN;

pub struct Stream {
    socket: Socket,
    poller: Poller,
    /// The start of one message.
    received: Vec<u8>,
    unsent: Vec<u8>,
}

impl Stream {
    pub fn connect(path: &Path, poller: &Poller) -> io::Result<Stream> {
        let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.connect(&SockAddr::unix(path)?)?;
        poller.watch(&socket)?;
        Ok(Stream { socket, poller: poller.clone(), received: Vec::new(), unsent: Vec::new() })
    }

    pub fn is_ready(&self, ready: &Ready) -> bool {
        ready.has(&self.socket)
    }

    /// Reads no further than the end of one message, so the poller reports any that remain.
    pub fn receive(&mut self) -> io::Result<Option<Vec<u8>>> {
        while self.unsent.len() < BACKLOG {
            let len = match self.received.first_chunk() {
                Some(header) => message_len(header).ok_or(ErrorKind::InvalidData)?,
                None => HEADER_LEN,
            };
            let missing = len - self.received.len();
            if missing == 0 {
                return Ok(Some(std::mem::take(&mut self.received)));
            }
            match (&self.socket).take(missing as u64).read_to_end(&mut self.received) {
                Ok(read) if read < missing => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    /// False if the message is too long, or too much is unsent already.
    pub fn send(&mut self, message: Builder) -> bool {
        let room = MAX_UNSENT - self.unsent.len();
        let Some(bytes) = message.finish().filter(|bytes| bytes.len() <= room) else {
            return false;
        };
        if self.unsent.is_empty() {
            self.unsent = bytes;
        } else {
            self.unsent.extend_from_slice(&bytes);
        }
        // A broken socket wakes the poller, and the next `flush` or `receive` reports it.
        let _ = self.flush();
        true
    }

    pub fn flush(&mut self) -> io::Result<()> {
        if self.unsent.is_empty() {
            return Ok(());
        }
        match self.socket.send_with_flags(&self.unsent, libc::MSG_NOSIGNAL) {
            Ok(sent) if sent == self.unsent.len() => self.unsent = Vec::new(),
            Ok(sent) => drop(self.unsent.drain(..sent)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
        self.poller.set_interest(&self.socket, self.unsent.len() < BACKLOG, !self.unsent.is_empty())
    }
}
