//! Following netifd's networks, through their changes and its restarts.

use std::cell::Cell;

use log::debug;
use smol::channel::{self, Receiver, Sender};
use smol::future::{self, FutureExt};

use super::Networks;
use super::connection::{Caller, Connection, Refusal, insist};
use crate::wire::ubus::{Builder, EVENT_OBJECT, Field, Message, kind, status};

const NETIFD: &str = "network.interface";
const OBJECT_ADDED: &str = "ubus.object.add";
const PURPOSE: &str = "follow the networks";

/// Our side of netifd, on one connection.
pub(super) struct Netifd<'a> {
    bus: &'a Connection,
    /// The id of our nameless object, which hears events and notifications.
    listener: Cell<Option<u32>>,
    /// netifd has come or gone.
    restarted: (Sender<()>, Receiver<()>),
    /// netifd has told of a change. Any number of them need one look.
    changed: (Sender<()>, Receiver<()>),
}

impl Netifd<'_> {
    pub fn new(bus: &Connection) -> Netifd<'_> {
        Netifd {
            bus,
            listener: Cell::new(None),
            restarted: channel::bounded(1),
            changed: channel::bounded(1),
        }
    }

    pub fn is_listener(&self, object: Option<u32>) -> bool {
        object.is_some() && object == self.listener.get()
    }

    /// Takes a call of the listener. It only prompts us to ask: we believe netifd's own answer.
    pub async fn notify(&self, call: Message<'_>) {
        if let Some(caller) = Caller::of(call) {
            self.bus.finish(caller, status::OK).await;
        }
        let path = call.table(Field::Data).get("path").and_then(|path| path.text());
        if call.text(Field::Method) != Some(OBJECT_ADDED) {
            _ = self.changed.0.try_send(());
        } else if path == Some(NETIFD) {
            self.start_over();
        }
    }

    /// Gives up whatever was asked of netifd, and looks for it again.
    pub fn start_over(&self) {
        _ = self.restarted.0.try_send(());
    }

    /// Calls `tell` whenever the networks differ from `known`, until the future is dropped.
    pub async fn follow(&self, known: &mut Option<Networks>, tell: &impl AsyncFn(Networks)) {
        let listener = self.listen().await;
        loop {
            let restart = async { _ = self.restarted.1.recv().await };
            restart.or(self.follow_one_netifd(listener, known, tell)).await;
        }
    }

    async fn follow_one_netifd(
        &self,
        listener: u32,
        known: &mut Option<Networks>,
        tell: &impl AsyncFn(Networks),
    ) {
        let Some(netifd) = insist(PURPOSE, async || self.subscribe(listener).await).await else {
            debug!("ubus: netifd is not there; waiting for it");
            return future::pending().await;
        };
        let dump = |sequence| {
            let mut message = Builder::invoke(sequence, netifd, "dump");
            message.nest(Field::Data, |_| {});
            message
        };
        loop {
            let answer = insist(PURPOSE, async || self.bus.ask(&dump).await).await;
            if let Some(networks) = answer.data().and_then(Networks::parse)
                && known.as_ref() != Some(&networks)
            {
                tell(networks.clone()).await;
                *known = Some(networks);
            }
            drop(answer);
            _ = self.changed.1.recv().await;
        }
    }

    /// Adds the listener, and has it hear of every new object. Returns its id.
    async fn listen(&self) -> u32 {
        let add = |sequence| Builder::new(kind::ADD_OBJECT, sequence, 0);
        let listener = insist(PURPOSE, async || self.bus.ask(&add).await?.object()).await;
        self.listener.set(Some(listener));
        let register = |sequence| {
            let mut message = Builder::invoke(sequence, EVENT_OBJECT, "register");
            message.nest(Field::Data, |out| {
                out.int32("object", listener).string("pattern", OBJECT_ADDED);
            });
            message
        };
        insist(PURPOSE, async || self.bus.ask(&register).await).await;
        listener
    }

    /// Returns the id of netifd's object, or `None` if there is none.
    async fn subscribe(&self, listener: u32) -> Result<Option<u32>, Refusal> {
        let look_up = |sequence| {
            let mut message = Builder::new(kind::LOOKUP, sequence, 0);
            message.text(Field::Path, NETIFD);
            message
        };
        let netifd = match self.bus.ask(&look_up).await {
            Err(Refusal(status::NOT_FOUND)) => return Ok(None),
            answer => answer?.object()?,
        };
        let subscribe = |sequence| {
            let mut message = Builder::new(kind::SUBSCRIBE, sequence, 0);
            message.number(Field::Object, listener).number(Field::Target, netifd);
            message
        };
        self.bus.ask(&subscribe).await?;
        Ok(Some(netifd))
    }
}
