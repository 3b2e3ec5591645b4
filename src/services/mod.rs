//! Whatever waits for a client: the control socket, ubus, netifd, reloads, probes and HTTP.
//!
//! They are smol tasks on a thread of their own, where they cannot delay a packet. They reach the
//! packet thread only through [`queues`].

mod answer;
pub mod http;
pub(crate) mod queues;
pub mod request;
pub(crate) mod settings;
pub mod socket;
pub mod ubus;

use std::io;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use smol::channel::{self, Receiver, Sender};
use smol::future::{self, FutureExt};
use smol::{Async, LocalExecutor, Timer};

use self::answer::Answerer;
use self::queues::{Call, PacketEnd, ServicesEnd};
use self::request::Request;
use self::settings::Source;
use self::socket::Server;
use crate::sys::poll::Poller;
use crate::sys::priority;
use crate::sys::signal::{Signal, Signals};

/// The running services thread. Dropping it ends every task, and waits for that.
pub(crate) struct Services {
    pub queues: PacketEnd,
    /// For the servers of `http` downstreams, which make calls from threads of their own.
    pub calls: ServicesEnd,
    /// Closing it tells the thread to end.
    running: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

/// What the thread works with.
struct Tasks {
    packet_thread: ServicesEnd,
    source: Source,
    server: Server,
    ubus_socket: PathBuf,
    hangups: Async<Signals>,
}

impl Services {
    /// A call wakes `poller`. Block the other signals first, since this starts threads.
    pub fn start(
        source: Source,
        socket: &Path,
        ubus_socket: PathBuf,
        poller: &Poller,
    ) -> io::Result<Services> {
        let hangups = Async::new(Signals::new(&[Signal::SIGHUP])?)?;
        let server = Server::bind(socket).map_err(|error| explain_bind_error(socket, error))?;
        let (queues, packet_thread) = queues::open(poller)?;
        let (running, stopped) = channel::bounded(1);
        let calls = packet_thread.clone();
        let tasks = Tasks { packet_thread, source, server, ubus_socket, hangups };
        let thread = thread::Builder::new().name("services".into()).spawn(|| tasks.run(stopped))?;
        Ok(Services { queues, calls, running, thread: Some(thread) })
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        self.running.close();
        if let Some(thread) = self.thread.take() {
            _ = thread.join();
        }
    }
}

impl Tasks {
    fn run(self, stopped: Receiver<()>) {
        priority::lower_for_this_thread();
        let Tasks { packet_thread, source, server, ubus_socket, hangups } = self;
        let answerer = Answerer::new(&packet_thread, source);
        let answer = async |request| answerer.answer(request).await;
        let follow = async |networks| packet_thread.tell(Call::Networks(networks)).await;
        let reload_on_hangup = async {
            while hangups.read_with(Signals::take).await.is_ok() {
                // A refusal is logged, and there is nobody else to tell.
                _ = answer(Request::Reload).await;
            }
        };
        let executor = LocalExecutor::new();
        // Boxed, so that the executor's code is compiled for one type of task.
        for task in [
            server.serve(&answer).boxed_local(),
            ubus::serve(&ubus_socket, &answer, &follow, &packet_thread.events).boxed_local(),
            reload_on_hangup.boxed_local(),
        ] {
            executor.spawn(task).detach();
        }
        // `smol::block_on` would make the reactor's own thread wake every few milliseconds.
        _ = future::block_on(executor.run(stopped.recv()));
    }
}

fn explain_bind_error(socket: &Path, error: io::Error) -> io::Error {
    let path = socket.display();
    io::Error::other(match error.kind() {
        io::ErrorKind::AddrInUse => {
            format!("another amtd is running at {path}; stop it, or give this one its own --socket")
        }
        _ => format!(
            "cannot create the control socket {path}: {error}; choose another place with --socket"
        ),
    })
}

/// `None` if `work` has not finished in time.
async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let expiry = async {
        Timer::after(limit).await;
        None
    };
    async { Some(work.await) }.or(expiry).await
}
