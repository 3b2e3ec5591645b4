//! The object `amt`: publishing it, answering its calls, and sending its events.

use log::debug;
use smol::LocalExecutor;
use smol::channel::{self, Receiver, Sender};
use smol::future::FutureExt;

use super::connection::{Caller, Connection, UNTRACKED, insist};
use super::methods;
use crate::services::answer::MAX_PROBES;
use crate::services::queues::Event;
use crate::services::request::{Failure, Reply, Request};
use crate::status::to_json;
use crate::wire::ubus::{Builder, EVENT_OBJECT, Field, Message, kind, status};

/// Calls that are answered at one time. Probes take seconds, and must not hold up a status.
const MAX_CALLS: usize = MAX_PROBES + 1;

/// `amt` on one connection.
pub(super) struct Object<'a> {
    bus: &'a Connection,
    calls: (Sender<Vec<u8>>, Receiver<Vec<u8>>),
}

impl Object<'_> {
    pub fn new(bus: &Connection) -> Object<'_> {
        Object { bus, calls: channel::bounded(1) }
    }

    /// Waits while too many calls are open. Further ones then wait in ubusd.
    pub async fn queue_call(&self, message: Vec<u8>) {
        _ = self.calls.0.send(message).await;
    }

    /// Runs until the future is dropped.
    pub async fn serve(&self, answer: &impl AsyncFn(Request) -> Reply, events: &Receiver<Event>) {
        let tasks = LocalExecutor::new();
        for _ in 0..MAX_CALLS {
            tasks.spawn(self.answer_calls(answer).boxed_local()).detach();
        }
        tasks.spawn(self.send_events(events).boxed_local()).detach();
        tasks
            .run(async {
                self.publish().await;
                smol::future::pending().await
            })
            .await
    }

    async fn publish(&self) {
        let add = |sequence| {
            let mut message = Builder::new(kind::ADD_OBJECT, sequence, 0);
            message.text(Field::Path, "amt").nest(Field::Signature, methods::write_signatures);
            message
        };
        insist("publish 'amt'", async || self.bus.ask(&add).await).await;
        debug!("ubus: published 'amt'");
    }

    async fn answer_calls(&self, answer: &impl AsyncFn(Request) -> Reply) {
        while let Ok(bytes) = self.calls.1.recv().await {
            let Some(call) = Message::parse(&bytes) else { continue };
            let method = call.text(Field::Method).unwrap_or_default();
            let reply = match methods::request(method, call.table(Field::Data)) {
                Ok(Some(request)) => Some(answer(request).await),
                Ok(None) => None,
                Err(failure) => Some(Err(failure)),
            };
            let Some(caller) = Caller::of(call) else { continue };
            let code = match reply {
                Some(reply) => self.send_reply(caller, reply).await,
                None => status::METHOD_NOT_FOUND,
            };
            self.bus.finish(caller, code).await;
        }
    }

    /// Returns the status code. A failure is both an error code and the data `{"error": MESSAGE}`.
    async fn send_reply(&self, caller: Caller, reply: Reply) -> u32 {
        let (why, code) = match reply {
            Ok(json) => {
                let (mut data, mut is_valid) = (caller.data(), false);
                data.nest(Field::Data, |out| is_valid = out.json(&json));
                drop(json);
                if is_valid && self.bus.send(data).await {
                    return status::OK;
                }
                ("ubus cannot carry the answer.".into(), status::UNKNOWN_ERROR)
            }
            Err(Failure::Invalid(why)) => (why, status::INVALID_ARGUMENT),
            Err(Failure::Failed(why)) => (why, status::UNKNOWN_ERROR),
        };
        let mut data = caller.data();
        data.nest(Field::Data, |out| _ = out.string("error", &why));
        self.bus.send(data).await;
        code
    }

    async fn send_events(&self, events: &Receiver<Event>) {
        while let Ok(event) = events.recv().await {
            let (id, json) = match event {
                Event::Channel(event) => ("amt.channel", to_json(&event)),
                Event::Tunnel(event) => ("amt.tunnel", to_json(&event)),
            };
            let (mut message, mut is_valid) =
                (Builder::invoke(UNTRACKED, EVENT_OBJECT, "send"), false);
            message.nest(Field::Data, |out| {
                out.string("id", id).table("data", |out| is_valid = out.json(&json));
            });
            if !(is_valid && self.bus.send(message).await) {
                debug!("ubus: an event {id} was not sent");
            }
        }
    }
}
