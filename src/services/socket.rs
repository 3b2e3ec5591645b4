//! The control socket: one request and one reply per connection.
//!
//! The encoding is private to this program. Scripts use `amtd status --json` or ubus.

mod client;
pub mod encoding;

#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use smol::future::{FutureExt, yield_now};
use smol::io::{AsyncReadExt, AsyncWriteExt};
use smol::lock::Semaphore;
use smol::{Async, LocalExecutor, Timer};
use socket2::{Domain, SockAddr, Socket, Type};

pub use client::ask;

use super::request::{Failure, Reply, Request};
use super::within;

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
const NOT_UNDERSTOOD: &str = "the daemon did not understand; after an upgrade, restart it";

/// The listening socket. Dropping it removes its file.
pub struct Server {
    listener: Async<UnixListener>,
    path: PathBuf,
    /// Tells our socket file from a successor's.
    inode: u64,
    patience: Duration,
    /// The size of the replies that are being written.
    unread: Cell<usize>,
}

impl Server {
    /// Fails with [`ErrorKind::AddrInUse`] if another daemon answers at `path`.
    pub fn bind(path: &Path) -> io::Result<Server> {
        if let Some(directory) = path.parent() {
            DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        }
        remove_if_stale(path)?;
        let server = Server {
            listener: Async::new(UnixListener::bind(path)?)?,
            path: path.into(),
            inode: fs::symlink_metadata(path)?.ino(),
            patience: PATIENCE,
            unread: Cell::new(0),
        };
        // Whoever connects before this is stopped by the check of credentials.
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(server)
    }

    /// Serves each client in a task of its own, until the future is dropped.
    pub async fn serve(&self, answer: &impl AsyncFn(Request) -> Reply) {
        let slots = Semaphore::new(MAX_CLIENTS);
        let clients = LocalExecutor::new();
        let accept = async {
            loop {
                let stream = self.accept().await;
                let peer = getsockopt(&stream, sockopt::PeerCredentials);
                if !peer.is_ok_and(|peer| is_trusted(peer.uid())) {
                    turn_away(&stream, DENIED);
                } else if let Some(slot) = slots.try_acquire() {
                    let client = async move {
                        self.serve_client(&stream, answer).await;
                        drop(slot);
                    };
                    clients.spawn(client.boxed_local()).detach();
                } else {
                    turn_away(&stream, BUSY);
                }
                // A flood of connections must not starve the other tasks.
                yield_now().await;
            }
        };
        clients.run(accept).await
    }

    async fn accept(&self) -> Async<UnixStream> {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return stream,
                Err(_) => _ = Timer::after(ACCEPT_PAUSE).await,
            }
        }
    }

    async fn serve_client(
        &self,
        mut stream: &Async<UnixStream>,
        answer: &impl AsyncFn(Request) -> Reply,
    ) {
        let Some(Ok(request)) = within(self.patience, read_request(stream)).await else { return };
        let reply = match request {
            Some(request) => answer(request).await,
            None => Err(Failure::Invalid(NOT_UNDERSTOOD.into())),
        };
        let mut bytes = encoding::encode_reply(reply);
        if self.unread.get() > MAX_UNREAD_BYTES && bytes.len() > MAX_REQUEST_BYTES {
            bytes = encoding::encode_reply(Err(Failure::Failed(BUSY.into())));
        }
        self.unread.set(self.unread.get() + bytes.len());
        within(self.patience, stream.write_all(&bytes)).await;
        self.unread.set(self.unread.get() - bytes.len());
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

/// `None` if the line is too long or no request.
async fn read_request(mut stream: &Async<UnixStream>) -> io::Result<Option<Request>> {
    let (mut line, mut len) = ([0; MAX_REQUEST_BYTES], 0);
    while len < line.len() {
        match stream.read(&mut line[len..]).await? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => len += count,
        }
        if let Some(end) = line[..len].iter().position(|&byte| byte == b'\n') {
            return Ok(encoding::decode_request(&line[..end]));
        }
    }
    Ok(None)
}

/// A courtesy that fits any socket buffer. The connection closes either way.
fn turn_away(stream: &Async<UnixStream>, why: &str) {
    _ = stream.get_ref().write(&encoding::encode_reply(Err(Failure::Failed(why.into()))));
}

fn is_trusted(uid: u32) -> bool {
    uid == 0 || uid == geteuid().as_raw()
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
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
        _ => {
            let message = "another amtd is running there; stop it, or choose another --socket";
            Err(io::Error::new(ErrorKind::AddrInUse, message))
        }
    }
}
