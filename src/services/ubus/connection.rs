//! One connection to ubusd: whole messages in and out, and requests matched with their answers.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use log::warn;
use smol::Async;
use smol::channel::{self, Receiver, Sender};
use smol::io::{AsyncReadExt, AsyncWriteExt};

use super::Backoff;
use crate::services::within;
use crate::wire::ubus::{Builder, Field, HEADER_LEN, Message, Value, kind, message_len, status};

/// netifd answers only between its own, sometimes slow, jobs.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// The sequence number of messages whose answers do not matter. No request has it.
pub(super) const UNTRACKED: u16 = 0;

/// It works while one task calls [`Connection::read`] and another runs [`Connection::write`].
pub(super) struct Connection {
    stream: Async<UnixStream>,
    /// Messages go through this queue, so that a task that is cancelled never leaves half of one.
    outbox: (Sender<Vec<u8>>, Receiver<Vec<u8>>),
    last_sequence: Cell<u16>,
    /// Where the answers to each open request go.
    requests: RefCell<Vec<(u16, Sender<Vec<u8>>)>>,
}

/// The data that came in answer to a request, if any did.
pub(super) struct Answer(Vec<u8>);

/// The status code of a request that failed.
pub(super) struct Refusal(pub u32);

/// Where the answer to a call of one of our objects goes.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    sequence: u16,
    peer: u32,
    object: u32,
}

impl Connection {
    /// Connects, and waits for ubusd's greeting.
    pub async fn open(path: &Path) -> io::Result<Connection> {
        let connection = Connection {
            stream: Async::<UnixStream>::connect(path).await?,
            outbox: channel::bounded(1),
            last_sequence: Cell::new(UNTRACKED),
            requests: RefCell::default(),
        };
        match Message::parse(&connection.read().await?) {
            Some(Message { kind: kind::HELLO, .. }) => Ok(connection),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }

    pub async fn read(&self) -> io::Result<Vec<u8>> {
        let mut header = [0; HEADER_LEN];
        (&self.stream).read_exact(&mut header).await?;
        let mut message = header.to_vec();
        message.resize(message_len(&header).ok_or(ErrorKind::InvalidData)?, 0);
        (&self.stream).read_exact(&mut message[HEADER_LEN..]).await?;
        Ok(message)
    }

    /// Writes what is sent, until the connection fails.
    pub async fn write(&self) -> io::Result<()> {
        while let Ok(message) = self.outbox.1.recv().await {
            (&self.stream).write_all(&message).await?;
        }
        Ok(())
    }

    /// Waits while ubusd does not read. False if the message is too long for ubusd.
    pub async fn send(&self, message: Builder) -> bool {
        let Some(bytes) = message.finish() else { return false };
        self.outbox.0.send(bytes).await.is_ok()
    }

    /// Sends the request that `build` makes for a sequence number, and waits for its status.
    pub async fn ask(&self, build: &dyn Fn(u16) -> Builder) -> Result<Answer, Refusal> {
        let sequence = self.last_sequence.get().checked_add(1).unwrap_or(UNTRACKED + 1);
        self.last_sequence.set(sequence);
        let (sender, answers) = channel::bounded(1);
        self.requests.borrow_mut().retain(|(_, sender)| !sender.is_closed());
        self.requests.borrow_mut().push((sequence, sender));
        let exchange = async {
            self.send(build(sequence)).await;
            let mut answer = Answer(Vec::new());
            loop {
                let bytes = answers.recv().await.ok()?;
                match Message::parse(&bytes)?.number(Field::Status) {
                    None => answer = Answer(bytes),
                    Some(status::OK) => return Some(Ok(answer)),
                    Some(code) => return Some(Err(Refusal(code))),
                }
            }
        };
        within(ANSWER_TIMEOUT, exchange).await.flatten().unwrap_or(Err(Refusal(status::TIMEOUT)))
    }

    /// Gives a `DATA` or `STATUS` message to the request that waits for it, if one still does.
    pub async fn pass_answer(&self, sequence: u16, message: Vec<u8>) {
        let request = self.requests.borrow().iter().find(|(open, _)| *open == sequence).cloned();
        if let Some((_, sender)) = request {
            _ = sender.send(message).await;
        }
    }

    /// Ends a call with a status code.
    pub async fn finish(&self, caller: Caller, code: u32) {
        let mut message = Builder::new(kind::STATUS, caller.sequence, caller.peer);
        message.number(Field::Status, code).number(Field::Object, caller.object);
        self.send(message).await;
    }
}

impl Answer {
    /// The id of the object that was added or looked up.
    pub fn object(&self) -> Result<u32, Refusal> {
        let object = Message::parse(&self.0).and_then(|message| message.number(Field::Object));
        object.ok_or(Refusal(status::UNKNOWN_ERROR))
    }

    pub fn data(&self) -> Option<Value<'_>> {
        Message::parse(&self.0).map(|message| message.table(Field::Data))
    }
}

impl Caller {
    /// `None` if the caller wants no answer.
    pub fn of(call: Message<'_>) -> Option<Caller> {
        let object = call.number(Field::Object).filter(|_| !call.flag(Field::NoReply))?;
        Some(Caller { sequence: call.sequence, peer: call.peer, object })
    }

    /// The start of a `DATA` message to this caller, which still lacks its [`Field::Data`].
    pub fn data(self) -> Builder {
        let mut message = Builder::new(kind::DATA, self.sequence, self.peer);
        message.number(Field::Object, self.object);
        message
    }
}

/// Repeats `attempt` until it works, since ubusd may only have yet to read our access list.
/// `purpose` completes "cannot ...".
pub(super) async fn insist<T>(purpose: &str, attempt: impl AsyncFn() -> Result<T, Refusal>) -> T {
    let mut backoff = Backoff::default();
    loop {
        match attempt().await {
            Ok(result) => return result,
            Err(Refusal(code)) if backoff.doublings == 0 => warn!(
                "ubus: cannot {purpose} (status {code}); if this lasts, check that no other amtd \
                 runs and that /usr/share/acl.d/amtd.json names this user"
            ),
            Err(_) => {}
        }
        backoff.wait().await;
    }
}
