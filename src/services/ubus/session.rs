//! One connection to ubusd: publishing `amt`, following netifd, and taking calls.

use std::io;
use std::time::{Duration, Instant};

use log::{debug, warn};

use super::stream::Stream;
use super::{Backoff, Caller, Incoming, Networks, methods};
use crate::services::request::{Failure, Reply};
use crate::sys::poll::Ready;
use crate::wire::ubus::{Builder, EVENT_OBJECT, Field, Message, kind, status};

const NETIFD: &str = "network.interface";
const OBJECT_ADDED: &str = "ubus.object.add";
/// netifd answers only between its own, sometimes slow, jobs.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// Events use this sequence number and steps never do, so their answers cannot be confused.
const UNTRACKED: u16 = 0;
const MESSAGES_PER_TURN: usize = 32;

/// Our requests, made one at a time. From `AddListener` on, each leads to the next.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Publish,
    AddListener,
    ListenForNetifd,
    FindNetifd,
    Subscribe,
    Dump,
}

struct Pending {
    step: Step,
    until: Instant,
    /// The object that the answer has named so far.
    object: Option<u32>,
}

pub struct Session {
    stream: Stream,
    /// Tells this connection's callers from those of an earlier one.
    generation: u32,
    sequence: u16,
    queued: Vec<Step>,
    pending: Option<Pending>,
    /// Refused steps, which `retry` queues again.
    postponed: Vec<Step>,
    retry: Backoff,
    /// The ids of the object `amt`, of our nameless one that hears events, and of netifd's.
    published: u32,
    listener: u32,
    netifd: u32,
}

impl Session {
    pub fn new(stream: Stream, generation: u32) -> Session {
        Session {
            stream,
            generation,
            sequence: UNTRACKED,
            queued: Vec::new(),
            pending: None,
            postponed: Vec::new(),
            retry: Backoff::default(),
            published: 0,
            listener: 0,
            netifd: 0,
        }
    }

    /// Whether ubusd has greeted us.
    pub fn is_established(&self) -> bool {
        self.sequence != UNTRACKED
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.pending.iter().map(|pending| pending.until).chain(self.retry.at).min()
    }

    /// An error ends the session.
    pub fn handle(
        &mut self,
        ready: &Ready,
        now: Instant,
        out: &mut Vec<Incoming>,
    ) -> io::Result<()> {
        if self.stream.is_ready(ready) {
            self.stream.flush()?;
            // One call a turn, so that packets are forwarded between the calls of a busy client.
            for _ in 0..MESSAGES_PER_TURN {
                let Some(bytes) = self.stream.receive()? else { break };
                out.extend(Message::parse(&bytes).and_then(|message| self.take(message, now)));
                if !out.is_empty() {
                    break;
                }
            }
        }
        if self.pending.as_ref().is_some_and(|pending| pending.until <= now) {
            self.conclude(status::TIMEOUT, now);
        }
        if self.retry.is_due(now) {
            std::mem::take(&mut self.postponed).into_iter().for_each(|step| self.queue(step));
        }
        if self.pending.is_none() && !self.queued.is_empty() {
            let step = self.queued.remove(0);
            self.ask(step, now);
        }
        Ok(())
    }

    /// A failure is both an error code and the data `{"error": MESSAGE}`.
    pub fn reply(&mut self, caller: Caller, reply: Reply) {
        if caller.generation != self.generation || !caller.wants_reply {
            return;
        }
        let mut data = Builder::new(kind::DATA, caller.sequence, caller.peer);
        let mut valid = true;
        data.number(Field::Object, caller.object).nest(Field::Data, |out| match &reply {
            Ok(json) => valid = out.json(json),
            Err(Failure::Invalid(why) | Failure::Failed(why)) => _ = out.string("error", why),
        });
        let sent = valid && self.stream.send(data);
        match reply {
            Ok(_) if sent => self.finish(caller, status::OK),
            Ok(_) => {
                self.reply(caller, Err(Failure::Failed("ubus cannot carry the answer.".into())))
            }
            Err(Failure::Invalid(_)) => self.finish(caller, status::INVALID_ARGUMENT),
            Err(Failure::Failed(_)) => self.finish(caller, status::UNKNOWN_ERROR),
        }
    }

    pub fn publish(&mut self, event: &str, json: &str) {
        let mut message = Builder::invoke(UNTRACKED, EVENT_OBJECT, "send");
        let mut valid = false;
        message.nest(Field::Data, |out| {
            out.string("id", event).table("data", |out| valid = out.json(json));
        });
        if !(valid && self.stream.send(message)) {
            debug!("ubus: an event {event} was not sent");
        }
    }

    fn take(&mut self, message: Message<'_>, now: Instant) -> Option<Incoming> {
        let answers = message.sequence == self.sequence;
        match message.kind {
            kind::HELLO => self.queued = vec![Step::Publish, Step::AddListener],
            kind::INVOKE => return self.take_call(message),
            kind::DATA if answers => {
                let pending = self.pending.as_mut()?;
                pending.object = message.number(Field::Object);
                if pending.step == Step::Dump {
                    return Networks::parse(message.table(Field::Data)).map(Incoming::Networks);
                }
            }
            kind::STATUS if answers => self.conclude(message.number(Field::Status)?, now),
            // netifd has gone, and will not answer what we last asked it.
            kind::UNSUBSCRIBE => {
                self.pending.take_if(|pending| pending.step == Step::Dump);
                self.queued.retain(|&step| step != Step::Dump);
            }
            _ => {}
        }
        None
    }

    fn take_call(&mut self, message: Message<'_>) -> Option<Incoming> {
        let caller = Caller {
            generation: self.generation,
            sequence: message.sequence,
            peer: message.peer,
            object: message.number(Field::Object)?,
            wants_reply: !message.flag(Field::NoReply),
        };
        let method = message.text(Field::Method).unwrap_or_default();
        let arguments = message.table(Field::Data);
        if caller.object == self.published {
            match methods::request(method, arguments) {
                Ok(Some(request)) => return Some(Incoming::Call(caller, request)),
                Ok(None) => self.finish(caller, status::METHOD_NOT_FOUND),
                Err(failure) => self.reply(caller, Err(failure)),
            }
            return None;
        }
        // A notification only prompts us to ask: what we believe comes from netifd's own answer.
        if method != OBJECT_ADDED {
            self.queue(Step::Dump);
        } else if arguments.get("path").and_then(|path| path.text()) == Some(NETIFD) {
            self.queue(Step::FindNetifd);
        }
        self.finish(caller, status::OK);
        None
    }

    fn finish(&mut self, caller: Caller, code: u32) {
        if caller.wants_reply {
            let mut message = Builder::new(kind::STATUS, caller.sequence, caller.peer);
            message.number(Field::Status, code).number(Field::Object, caller.object);
            self.stream.send(message);
        }
    }

    fn queue(&mut self, step: Step) {
        if !self.queued.contains(&step) {
            self.queued.push(step);
        }
    }

    fn ask(&mut self, step: Step, now: Instant) {
        self.sequence = self.sequence.checked_add(1).unwrap_or(UNTRACKED + 1);
        let mut message = match step {
            Step::Publish | Step::AddListener => Builder::new(kind::ADD_OBJECT, self.sequence, 0),
            Step::ListenForNetifd => Builder::invoke(self.sequence, EVENT_OBJECT, "register"),
            Step::FindNetifd => Builder::new(kind::LOOKUP, self.sequence, 0),
            Step::Subscribe => Builder::new(kind::SUBSCRIBE, self.sequence, 0),
            Step::Dump => Builder::invoke(self.sequence, self.netifd, "dump"),
        };
        match step {
            Step::Publish => {
                message.text(Field::Path, "amt").nest(Field::Signature, methods::write_signatures)
            }
            Step::AddListener => &mut message,
            Step::ListenForNetifd => message.nest(Field::Data, |out| {
                out.int32("object", self.listener).string("pattern", OBJECT_ADDED);
            }),
            Step::FindNetifd => message.text(Field::Path, NETIFD),
            Step::Subscribe => {
                message.number(Field::Object, self.listener).number(Field::Target, self.netifd)
            }
            Step::Dump => message.nest(Field::Data, |_| {}),
        };
        self.stream.send(message);
        self.pending = Some(Pending { step, until: now + ANSWER_TIMEOUT, object: None });
    }

    fn conclude(&mut self, code: u32, now: Instant) {
        let Some(Pending { step, object, .. }) = self.pending.take() else { return };
        match (step, code, object) {
            (Step::Publish, status::OK, Some(object)) => self.published = object,
            (Step::AddListener, status::OK, Some(object)) => {
                self.listener = object;
                self.queue(Step::ListenForNetifd);
            }
            (Step::ListenForNetifd, status::OK, _) => self.queue(Step::FindNetifd),
            (Step::FindNetifd, status::OK, Some(object)) => {
                self.netifd = object;
                self.queue(Step::Subscribe);
            }
            // The listener hears when it appears.
            (Step::FindNetifd, status::NOT_FOUND, _) => {}
            (Step::Subscribe, status::OK, _) => self.queue(Step::Dump),
            (Step::Dump, status::OK, _) => {}
            (Step::Subscribe, ..) | (Step::Dump, status::NOT_FOUND, _) => {
                self.postpone(Step::FindNetifd, code, now);
            }
            _ => self.postpone(step, code, now),
        }
    }

    /// ubusd may only have yet to read our access list, so nothing is refused for good.
    fn postpone(&mut self, step: Step, code: u32, now: Instant) {
        if self.retry.is_fresh() {
            let what = if step == Step::Publish { "publish 'amt'" } else { "follow the networks" };
            warn!(
                "ubus: cannot {what} (status {code}); if this lasts, check that no other amtd \
                 runs and that /usr/share/acl.d/amtd.json names this user"
            );
        }
        if !self.postponed.contains(&step) {
            self.postponed.push(step);
        }
        self.retry.schedule(now);
    }
}
