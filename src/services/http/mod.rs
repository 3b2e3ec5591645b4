//! The server of an `http` downstream: smol tasks on a thread of its own.
//!
//! The packet thread hands it each stream in pieces and never waits for it. It is apart from the
//! other services because reading settings or rendering a status can take seconds on a router.

pub mod buffer;
mod client;
pub mod request;
#[cfg(test)]
mod tests;
mod viewers;

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use smol::channel::{self, Receiver, Sender};
use smol::future::{self, FutureExt};
use smol::lock::Mutex;
use smol::{Async, LocalExecutor, Timer};
use socket2::Socket;

use self::viewers::Viewers;
use super::queues::ServicesEnd;
use crate::config::{self, Config};
use crate::forward::feed::Piece;
use crate::proxy::Device;
use crate::reason::Reason;
use crate::time::Instant;

/// Pieces that the thread has yet to take, in bytes. Any more are lost.
const MAX_BACKLOG: usize = 4 << 20;
/// What each of them is counted as, beyond its own bytes.
const MESSAGE_OVERHEAD: usize = 256;
/// How often a client whose stream is silent looks whether it is still wanted.
const TICK: Duration = Duration::from_millis(250);

/// Names a server, so that the last calls of one that has ended are not taken for its successor's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ServerId(pub u32);

/// A listening socket, and its address.
pub(crate) type Listener = Arc<(Async<Socket>, SocketAddr)>;

/// What a server works from. It is replaced whole when any of it changes.
pub(crate) struct Site {
    pub name: String,
    pub settings: config::Http,
    pub device: Device,
    pub listeners: Vec<Listener>,
    /// Why it lacks a listener that it should have.
    pub failure: Option<Reason>,
    /// For the playlist.
    pub config: Arc<Config>,
}

/// The packet thread's end of a server. Dropping it closes every connection.
pub(crate) struct Server {
    pub id: ServerId,
    messages: Sender<Message>,
    backlog: Arc<AtomicUsize>,
}

enum Message {
    Site(Arc<Site>),
    Piece(Piece),
}

/// What the tasks of one server share.
struct State {
    id: ServerId,
    packet_thread: ServicesEnd,
    site: RefCell<Arc<Site>>,
    /// The address of each connection's client.
    peers: RefCell<Vec<IpAddr>>,
    viewers: RefCell<Viewers>,
    turn_to_tell: Mutex<()>,
    /// `accept` has failed, as it does when descriptors run out, and rests until the next tick.
    is_resting: Cell<bool>,
}

enum Wake {
    Message(Option<Message>),
    Connection(Socket, IpAddr),
    Rest,
    Tick,
}

impl Server {
    pub fn start(id: ServerId, site: Arc<Site>, packet_thread: ServicesEnd) -> io::Result<Server> {
        let (messages, inbox) = channel::unbounded();
        let backlog = Arc::new(AtomicUsize::new(0));
        let server = Server { id, messages, backlog: backlog.clone() };
        let run: Box<dyn FnOnce() + Send> = Box::new(move || {
            let state = State {
                id,
                packet_thread,
                site: site.into(),
                peers: RefCell::default(),
                viewers: RefCell::default(),
                turn_to_tell: Mutex::new(()),
                is_resting: Cell::new(false),
            };
            let tasks = LocalExecutor::new();
            future::block_on(tasks.run(state.serve(&inbox, &backlog, &tasks)));
        });
        thread::Builder::new().name("http".into()).spawn(run)?;
        Ok(server)
    }

    pub fn update(&self, site: Arc<Site>) {
        _ = self.messages.try_send(Message::Site(site));
    }

    /// Returns false if the server is too far behind to take it.
    pub fn send(&self, piece: Piece) -> bool {
        if self.backlog.load(Relaxed) > MAX_BACKLOG {
            return false;
        }
        self.backlog.fetch_add(cost(&piece), Relaxed);
        self.messages.try_send(Message::Piece(piece)).is_ok()
    }
}

fn cost(piece: &Piece) -> usize {
    piece.bytes.capacity() + MESSAGE_OVERHEAD
}

impl State {
    /// Runs until the packet thread drops its end.
    async fn serve<'a>(
        &'a self,
        inbox: &Receiver<Message>,
        backlog: &AtomicUsize,
        tasks: &LocalExecutor<'a>,
    ) {
        let mut timer = Timer::never();
        loop {
            if !timer.will_fire() && (self.is_resting.get() || !self.peers.borrow().is_empty()) {
                timer.set_after(TICK);
            }
            let tick = async {
                (&mut timer).await;
                Wake::Tick
            };
            let message = async { Wake::Message(inbox.recv().await.ok()) };
            match tick.or(message).or(self.accept()).await {
                Wake::Message(None) => return,
                Wake::Message(Some(Message::Site(site))) => *self.site.borrow_mut() = site,
                Wake::Message(Some(Message::Piece(piece))) => {
                    backlog.fetch_sub(cost(&piece), Relaxed);
                    self.viewers.borrow_mut().push(piece, Instant::now());
                }
                Wake::Connection(socket, peer) => {
                    if let Some(client) = client::admit(self, socket, peer) {
                        tasks.spawn(client.serve().boxed_local()).detach();
                    }
                    // A flood of connections must not starve the streams.
                    future::yield_now().await;
                }
                Wake::Rest => self.is_resting.set(true),
                Wake::Tick => {
                    timer = Timer::never();
                    self.is_resting.set(false);
                    self.viewers.borrow_mut().tick(Instant::now());
                }
            }
        }
    }

    fn accept(&self) -> impl Future<Output = Wake> {
        future::poll_fn(|context| {
            for listener in self.site.borrow().listeners.iter().map(|listener| &listener.0) {
                while !self.is_resting.get() && listener.poll_readable(context).is_ready() {
                    match listener.get_ref().accept() {
                        Ok((socket, peer)) => {
                            let Some(peer) = peer.as_socket() else { continue };
                            return Poll::Ready(Wake::Connection(socket, peer.ip()));
                        }
                        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                        Err(_) => return Poll::Ready(Wake::Rest),
                    }
                }
            }
            Poll::Pending
        })
    }
}
