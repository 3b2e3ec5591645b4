//! Waiting for ubusd. On a machine that has none, this costs no wake-up.

use std::io::{self, ErrorKind};
use std::path::Path;

use log::debug;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use smol::Async;
use smol::channel::Receiver;
use smol::future::{self, FutureExt};

use super::Backoff;
use super::connection::Connection;
use crate::services::queues::Event;

/// Returns once ubusd has greeted us. While it is away, `events` are thrown away.
pub(super) async fn connect(path: &Path, events: &Receiver<Event>) -> Connection {
    let watcher = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
    let watcher = watcher.and_then(|watcher| Async::new(watcher).ok());
    let mut backoff = Backoff::default();
    loop {
        // Watching first leaves no moment at which the socket could appear unseen.
        let watching = watcher.as_ref().filter(|watcher| watch(watcher.get_ref(), path));
        let error = match Connection::open(path).await {
            Ok(connection) => return connection,
            Err(error) => error,
        };
        debug!("ubus: {}: {error}", path.display());
        let appeared = async {
            if let Some(watcher) = watching
                && wait_for_change(watcher, path).await.is_ok()
            {
                return true;
            }
            future::pending().await
        };
        let retry = async {
            if error.kind() == ErrorKind::NotFound && watching.is_some() {
                future::pending::<()>().await;
            }
            backoff.wait().await;
            false
        };
        let discard = async {
            while events.recv().await.is_ok() {}
            future::pending().await
        };
        if appeared.or(retry).or(discard).await {
            backoff = Backoff::default();
        }
    }
}

/// Watches every folder above the socket that exists, from the top, since ubusd makes its own.
/// Returns whether the lowest of them is watched.
fn watch(watcher: &Inotify, socket: &Path) -> bool {
    let changes = AddWatchFlags::IN_CREATE | AddWatchFlags::IN_MOVED_TO;
    let folders: Vec<&Path> = socket.ancestors().skip(1).collect();
    let watches = folders.iter().rev().map(|&folder| watcher.add_watch(folder, changes));
    let lowest = watches.take_while(|watch| *watch != Err(nix::Error::ENOENT)).last();
    lowest.is_some_and(|watch| watch.is_ok())
}

/// Waits until something appears that has the name of the socket or of a folder above it.
async fn wait_for_change(watcher: &Async<Inotify>, socket: &Path) -> io::Result<()> {
    loop {
        for event in watcher.read_with(|watcher| Ok(watcher.read_events()?)).await? {
            // An event without a name says that events were lost or that a folder has gone.
            if event.name.is_none_or(|name| socket.iter().any(|part| part == name)) {
                return Ok(());
            }
        }
    }
}
