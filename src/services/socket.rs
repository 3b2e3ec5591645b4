//! The control socket: one request and one reply per connection.
//!
//! The encoding is private to this program. Scripts use `amtd status --json` or ubus.

mod client;
pub mod encoding;

#[cfg(test)]
mod tests;

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use socket2::{Domain, SockAddr, Socket, Type};

pub use client::ask;

use super::request::{Failure, Reply, Request};
use crate::sys::poll::{Poller, Ready};

pub const DEFAULT_PATH: &str = "/var/run/amtd/control.sock";

const MAX_CLIENTS: usize = 16;
const MAX_REQUEST_BYTES: usize = 1024;
/// While clients leave more than this unread, others are told to try again.
const MAX_UNREAD_BYTES: usize = 4 << 20;
/// How long a client has to send its request, and then to read the reply.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long the listener rests when `accept` fails, as it does when descriptors run out.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);

const BUSY: &str = "the daemon is busy with other clients; try again";
const DENIED: &str = "only root and the daemon's own user may ask it; try again as root";

/// Never reused, so a late reply cannot reach another client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(u64);

pub struct Server {
    listener: UnixListener,
    path: PathBuf,
    /// Tells our socket file from a successor's.
    inode: u64,
    poller: Poller,
    clients: Vec<Client>,
    next_id: u64,
    paused_until: Option<Instant>,
}

struct Client {
    id: ClientId,
    stream: UnixStream,
    deadline: Instant,
    phase: Phase,
}

enum Phase {
    Reading(Vec<u8>),
    Waiting,
    Writing { reply: Vec<u8>, sent: usize },
    Done,
}

impl Server {
    /// Fails with [`ErrorKind::AddrInUse`] if another daemon answers at `path`.
    pub fn bind(path: &Path, poller: &Poller) -> io::Result<Server> {
        if let Some(directory) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        }
        remove_if_stale(path)?;
        let server = Server {
            listener: UnixListener::bind(path)?,
            path: path.into(),
            inode: fs::symlink_metadata(path)?.ino(),
            poller: poller.clone(),
            clients: Vec::new(),
            next_id: 0,
            paused_until: None,
        };
        // Whoever connects before this is stopped by the check of credentials.
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        server.listener.set_nonblocking(true)?;
        poller.watch(&server.listener)?;
        Ok(server)
    }

    /// The requests that are now complete. Each wants one [`Server::reply`], at once or later.
    pub fn handle(&mut self, ready: &Ready, now: Instant) -> Vec<(ClientId, Request)> {
        let mut requests = Vec::new();
        for client in self.clients.iter_mut().filter(|client| ready.has(&client.stream)) {
            match client.phase {
                Phase::Reading(_) => requests.extend(client.read(&self.poller, now)),
                Phase::Writing { .. } => client.write(&self.poller),
                // Only a hang-up wakes a client that waits.
                Phase::Waiting | Phase::Done => client.phase = Phase::Done,
            }
        }
        self.clients.retain(|client| !client.is_done() && now < client.deadline);
        if self.paused_until.take_if(|until| *until <= now).is_some() {
            self.pause(None);
        }
        if ready.has(&self.listener) {
            self.accept(now);
        }
        requests
    }

    /// Does nothing if the client has gone.
    pub fn reply(&mut self, id: ClientId, reply: Reply) {
        let unread: usize = self.clients.iter().map(Client::buffered).sum();
        let is_addressee = |client: &&mut Client| client.id == id && client.is_waiting();
        let Some(client) = self.clients.iter_mut().find(is_addressee) else { return };
        let reply = match reply {
            Ok(text) if unread > MAX_UNREAD_BYTES && text.len() > MAX_REQUEST_BYTES => {
                Err(Failure::Failed(BUSY.into()))
            }
            reply => reply,
        };
        client.answer(reply, &self.poller);
        self.clients.retain(|client| !client.is_done());
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.clients.iter().map(|client| client.deadline).chain(self.paused_until).min()
    }

    /// Takes one connection per wake-up, so that a flood of them cannot hold up the packets.
    fn accept(&mut self, now: Instant) {
        let mut stream = match self.listener.accept() {
            Ok((stream, _)) => stream,
            Err(error) if is_transient(&error) => return,
            Err(_) => return self.pause(Some(now + ACCEPT_PAUSE)),
        };
        if stream.set_nonblocking(true).is_err() {
            return;
        }
        let peer = getsockopt(&stream, sockopt::PeerCredentials);
        let refusal = if !peer.is_ok_and(|peer| is_trusted(peer.uid())) {
            DENIED
        } else if self.clients.len() == MAX_CLIENTS || self.poller.watch(&stream).is_err() {
            BUSY
        } else {
            self.next_id += 1;
            let (id, phase) = (ClientId(self.next_id), Phase::Reading(Vec::new()));
            return self.clients.push(Client { id, stream, deadline: now + PATIENCE, phase });
        };
        // A courtesy that fits any socket buffer. The connection closes either way.
        let _ = stream.write(&encoding::encode_reply(Err(Failure::Failed(refusal.into()))));
    }

    fn pause(&mut self, until: Option<Instant>) {
        self.paused_until = until;
        if let Err(error) = self.poller.set_interest(&self.listener, until.is_none(), false) {
            log::error!("control socket: {error}");
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            // A file that stays is replaced at the next start.
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl Client {
    fn read(&mut self, poller: &Poller, now: Instant) -> Option<(ClientId, Request)> {
        let Phase::Reading(line) = &mut self.phase else { return None };
        let mut chunk = [0; MAX_REQUEST_BYTES];
        match self.stream.read(&mut chunk[line.len()..]) {
            Ok(count @ 1..) => line.extend_from_slice(&chunk[line.len()..][..count]),
            Err(error) if is_transient(&error) => return None,
            Ok(0) | Err(_) => {
                self.phase = Phase::Done;
                return None;
            }
        }
        let request = match line.iter().position(|&byte| byte == b'\n') {
            Some(end) => encoding::decode_request(&line[..end]),
            None if line.len() < MAX_REQUEST_BYTES => return None,
            None => None,
        };
        let Some(request) = request else {
            let message = "the daemon did not understand; after an upgrade, restart it";
            self.answer(Err(Failure::Invalid(message.into())), poller);
            return None;
        };
        self.deadline = now + time_allowed(&request);
        let is_muted = poller.set_interest(&self.stream, false, false).is_ok();
        self.phase = if is_muted { Phase::Waiting } else { Phase::Done };
        Some((self.id, request))
    }

    fn answer(&mut self, reply: Reply, poller: &Poller) {
        self.phase = Phase::Writing { reply: encoding::encode_reply(reply), sent: 0 };
        self.write(poller);
    }

    fn write(&mut self, poller: &Poller) {
        let Phase::Writing { reply, sent } = &mut self.phase else { return };
        match self.stream.write(&reply[*sent..]) {
            Ok(count) => *sent += count,
            Err(error) if is_transient(&error) => {}
            Err(_) => *sent = reply.len(),
        }
        if *sent == reply.len() || poller.set_interest(&self.stream, false, true).is_err() {
            self.phase = Phase::Done;
        }
    }

    fn buffered(&self) -> usize {
        if let Phase::Writing { reply, .. } = &self.phase { reply.len() } else { 0 }
    }

    fn is_waiting(&self) -> bool {
        matches!(self.phase, Phase::Waiting)
    }

    fn is_done(&self) -> bool {
        matches!(self.phase, Phase::Done)
    }
}

/// From a request to the end of its reply.
fn time_allowed(request: &Request) -> Duration {
    if matches!(request, Request::Probe { .. }) { Duration::from_secs(90) } else { PATIENCE }
}

fn is_trusted(uid: u32) -> bool {
    uid == 0 || uid == geteuid().as_raw()
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// Removes a socket file that a killed daemon left behind, and nothing else.
fn remove_if_stale(path: &Path) -> io::Result<()> {
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        Ok(file) if !file.file_type().is_socket() => {
            return Err(io::Error::new(
                ErrorKind::AlreadyExists,
                "a file that is no socket is there",
            ));
        }
        file => file?,
    };
    // Not blocking: a stopped daemon's backlog may be full.
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    match socket.connect(&SockAddr::unix(path)?) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if !is_transient(&error) => Err(error),
        _ => {
            let message = "another amtd is running there; stop it, or choose another --socket";
            Err(io::Error::new(ErrorKind::AddrInUse, message))
        }
    }
}
