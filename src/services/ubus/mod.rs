//! The daemon on OpenWrt's message bus: the object `amt`, its events, and netifd's networks.
//!
//! The client is our own because no crate can answer a method call.

mod connect;
mod connection;
pub mod methods;
mod netifd;
mod networks;
mod object;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::time::Duration;

use log::info;
use smol::Timer;
use smol::channel::Receiver;
use smol::future::{self, FutureExt};

use self::connection::Connection;
use self::netifd::Netifd;
pub use self::networks::Networks;
use self::object::Object;
use super::queues::Event;
use super::request::{Reply, Request};
use crate::time::Instant;
use crate::wire::ubus::{Field, Message, kind};

/// Where ubusd listens.
pub const DEFAULT_PATH: &str = "/var/run/ubus/ubus.sock";

/// After a connection that lasted this long, the next is tried without a long wait.
const SOUND_CONNECTION: Duration = Duration::from_secs(1);

/// Stays connected to ubusd whenever there is one, and sleeps when there is none.
///
/// `follow` gets the networks each time that they change. They stay valid while ubusd or netifd is
/// away. Events are lost while ubusd is away.
pub(super) async fn serve(
    path: &Path,
    answer: &impl AsyncFn(Request) -> Reply,
    follow: &impl AsyncFn(Networks),
    events: &Receiver<Event>,
) {
    let (mut known, mut backoff) = (None, Backoff::default());
    loop {
        let bus = connect::connect(path, events).await;
        let connected = Instant::now();
        let (object, netifd) = (Object::new(&bus), Netifd::new(&bus));
        let work = async {
            future::zip(object.serve(answer, events), netifd.follow(&mut known, follow)).await;
            Ok(())
        };
        if let Err(error) = dispatch(&bus, &object, &netifd).or(bus.write()).or(work).await {
            info!("ubus: lost the connection ({error}); waiting for ubusd");
        }
        if connected.elapsed() > SOUND_CONNECTION {
            backoff = Backoff::default();
        }
        backoff.wait().await;
    }
}

/// Hands each message to whoever it is for, until the connection fails.
async fn dispatch(bus: &Connection, object: &Object<'_>, netifd: &Netifd<'_>) -> io::Result<()> {
    loop {
        let bytes = bus.read().await?;
        let message = Message::parse(&bytes).ok_or(io::ErrorKind::InvalidData)?;
        match message.kind {
            kind::INVOKE if netifd.is_listener(message.number(Field::Object)) => {
                netifd.notify(message).await;
            }
            kind::INVOKE => object.queue_call(bytes).await,
            kind::DATA | kind::STATUS => bus.pass_answer(message.sequence, bytes).await,
            kind::UNSUBSCRIBE => netifd.start_over(),
            _ => {}
        }
        future::yield_now().await;
    }
}

/// A wait that is twice as long each time: from 0.1 s to 51 s.
#[derive(Default)]
struct Backoff {
    doublings: u8,
}

impl Backoff {
    async fn wait(&mut self) {
        let delay = Duration::from_millis(100 << self.doublings);
        self.doublings = (self.doublings + 1).min(9);
        Timer::after(delay).await;
    }
}
