//! The daemon on OpenWrt's message bus: the object `amt`, its events, and netifd's networks.
//!
//! The client is our own because no crate can answer a method call.

pub mod methods;
mod netifd;
mod session;
mod stream;
#[cfg(test)]
mod tests;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use log::{debug, info};
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

pub use self::netifd::Networks;
use self::session::Session;
use self::stream::Stream;
use super::request::{Reply, Request};
use crate::sys::poll::{Poller, Ready};

/// Where ubusd listens.
pub const DEFAULT_PATH: &str = "/var/run/ubus/ubus.sock";

#[derive(Debug, PartialEq)]
pub enum Incoming {
    /// To be answered, at any time, with [`Ubus::reply`].
    Call(Caller, Request),
    /// Sent on every change. It stays valid while ubusd or netifd is away.
    Networks(Networks),
}

/// Where the answer to a call goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    generation: u32,
    sequence: u16,
    peer: u32,
    object: u32,
    wants_reply: bool,
}

/// Stays connected to ubusd whenever there is one, and sleeps when there is none.
pub struct Ubus {
    path: PathBuf,
    poller: Poller,
    session: Option<Session>,
    generation: u32,
    /// While there is no session, wakes us when the socket may have appeared.
    watcher: Option<Inotify>,
    reconnect: Backoff,
    networks: Option<Networks>,
}

impl Ubus {
    pub fn new(path: PathBuf, poller: &Poller) -> Ubus {
        let mut ubus = Ubus {
            path,
            poller: poller.clone(),
            session: None,
            generation: 0,
            watcher: None,
            reconnect: Backoff::default(),
            networks: None,
        };
        ubus.connect(Instant::now());
        ubus
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.session.as_ref().map_or(self.reconnect.at, Session::deadline)
    }

    pub fn handle(&mut self, ready: &Ready, now: Instant) -> Vec<Incoming> {
        let mut incoming = Vec::new();
        let Some(session) = &mut self.session else {
            if self.reconnect.is_due(now) || self.path_changed(ready) {
                self.connect(now);
            }
            return incoming;
        };
        if let Err(error) = session.handle(ready, now, &mut incoming) {
            if session.is_established() {
                info!("ubus: lost the connection ({error}); waiting for ubusd");
                self.reconnect = Backoff::default();
            }
            self.session = None;
            self.reconnect.schedule(now);
        }
        incoming.retain(|item| match item {
            Incoming::Networks(new) => self.networks.replace(new.clone()).as_ref() != Some(new),
            Incoming::Call(..) => true,
        });
        incoming
    }

    /// Does nothing if the caller's connection has ended since.
    pub fn reply(&mut self, caller: Caller, reply: Reply) {
        if let Some(session) = &mut self.session {
            session.reply(caller, reply);
        }
    }

    /// Sends an event whose data is a JSON object. It is lost if ubusd is away or far behind.
    pub fn publish(&mut self, event: &str, json: &str) {
        if let Some(session) = &mut self.session {
            session.publish(event, json);
        }
    }

    fn connect(&mut self, now: Instant) {
        self.reconnect.at = None;
        // Watching first leaves no moment at which the socket could appear unseen.
        let watching = self.watch().is_some();
        match Stream::connect(&self.path, &self.poller) {
            Ok(stream) => {
                self.generation = self.generation.wrapping_add(1);
                self.session = Some(Session::new(stream, self.generation));
                self.watcher = None;
            }
            Err(error) if error.kind() == ErrorKind::NotFound && watching => {}
            Err(error) => {
                debug!("ubus: {}: {error}", self.path.display());
                self.reconnect.schedule(now);
            }
        }
    }

    /// Watches every folder above the socket that exists, from the top, since ubusd makes its own.
    fn watch(&mut self) -> Option<()> {
        if self.watcher.is_none() {
            let watcher = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok()?;
            self.poller.watch(&watcher).ok()?;
            self.watcher = Some(watcher);
        }
        let watcher = self.watcher.as_ref()?;
        let changes = AddWatchFlags::IN_CREATE | AddWatchFlags::IN_MOVED_TO;
        let folders: Vec<&Path> = self.path.ancestors().skip(1).collect();
        let watches = folders.iter().rev().map(|&folder| watcher.add_watch(folder, changes));
        watches.take_while(|watch| *watch != Err(nix::Error::ENOENT)).last()?.ok().map(drop)
    }

    /// Whether something appeared that has the name of the socket or of a folder above it.
    fn path_changed(&mut self, ready: &Ready) -> bool {
        let Some(watcher) = self.watcher.as_ref().filter(|&watcher| ready.has(watcher)) else {
            return false;
        };
        let events = watcher.read_events().unwrap_or_default();
        // An event without a name says that events were lost or that a folder has gone.
        let changed = events.iter().any(|event| {
            event.name.as_ref().is_none_or(|name| self.path.iter().any(|part| part == name))
        });
        if changed {
            self.reconnect = Backoff::default();
        }
        changed
    }
}

/// A timer that waits twice as long each time: from 0.1 s to 51 s.
#[derive(Default)]
struct Backoff {
    at: Option<Instant>,
    doublings: u8,
}

impl Backoff {
    fn schedule(&mut self, now: Instant) {
        self.at = Some(now + Duration::from_millis(100 << self.doublings));
        self.doublings = (self.doublings + 1).min(9);
    }

    fn is_fresh(&self) -> bool {
        self.doublings == 0
    }

    /// True once for each `schedule`.
    fn is_due(&mut self, now: Instant) -> bool {
        self.at.take_if(|at| *at <= now).is_some()
    }
}
