//! A scripted ubusd, with a netifd behind it, for one client.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex};

use amtd::lab::{Worker, wait_for, wait_until};
use amtd::wire::ubus::{Builder, EVENT_OBJECT, Field, Message, Value, kind, message_len, status};
use serde_json::json;

const AMT: u32 = 2000;
const LISTENER: u32 = 2001;
const NETIFD: u32 = 2002;

pub struct Ubusd {
    bus: Arc<Mutex<Bus>>,
    _worker: Worker,
}

struct Bus {
    client: UnixStream,
    /// netifd's answer to `dump`.
    networks: String,
    subscribed: bool,
    /// The client's events, and its answers to our calls.
    events: Vec<Vec<u8>>,
    answers: Vec<Vec<u8>>,
}

impl Ubusd {
    /// Waits until the daemon has connected and subscribed to netifd.
    pub fn start(path: &Path, interfaces: &[serde_json::Value]) -> Ubusd {
        let _ = fs::remove_file(path);
        let listener = UnixListener::bind(path).unwrap();
        listener.set_nonblocking(true).unwrap();
        let (mut client, _) = wait_for("the daemon to connect", || listener.accept().ok());
        client.set_read_timeout(Some(Worker::STEP)).unwrap();
        let mut bus = Bus {
            client: client.try_clone().unwrap(),
            networks: json!({ "interface": interfaces }).to_string(),
            subscribed: false,
            events: Vec::new(),
            answers: Vec::new(),
        };
        bus.send(Builder::new(kind::HELLO, 0, 1234));

        let bus = Arc::new(Mutex::new(bus));
        let (shared, mut received, mut buffer) = (bus.clone(), Vec::new(), [0; 4096]);
        let worker = Worker::repeat(move || {
            match client.read(&mut buffer) {
                Ok(len @ 1..) => received.extend_from_slice(&buffer[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => std::thread::sleep(Worker::STEP),
            }
            while let Some(len) = received.first_chunk().map(|header| message_len(header).unwrap())
                && len <= received.len()
            {
                shared.lock().unwrap().take(received.drain(..len).collect());
            }
        });
        wait_until("the daemon to subscribe", || bus.lock().unwrap().subscribed);
        Ubusd { bus, _worker: worker }
    }

    /// Changes netifd's interfaces and notifies the daemon.
    pub fn set_interfaces(&self, interfaces: &[serde_json::Value]) {
        let mut bus = self.bus.lock().unwrap();
        bus.networks = json!({ "interface": interfaces }).to_string();
        bus.invoke(LISTENER, "interface.update", "{}");
    }

    /// Calls a method of `amt`.
    pub fn call(&self, method: &str, arguments: &str) -> Answer {
        self.bus.lock().unwrap().invoke(AMT, method, arguments);
        wait_for("an answer", || {
            let answers = &mut self.bus.lock().unwrap().answers;
            let status = Message::parse(answers.last()?)?.number(Field::Status)?;
            Some(Answer { status, message: answers.drain(..).next()? })
        })
    }

    /// Waits for an event whose data has these strings, and forgets it and all earlier ones.
    #[track_caller]
    pub fn wait_for_event(&self, name: &str, members: &[(&str, &str)]) {
        let matches = |bytes: &Vec<u8>| {
            let event = Message::parse(bytes).unwrap().table(Field::Data);
            let has = |&(key, value)| text(event, &format!("data/{key}")) == Some(value);
            text(event, "id") == Some(name) && members.iter().all(has)
        };
        wait_until(&format!("the event {name} with {members:?}"), || {
            let events = &mut self.bus.lock().unwrap().events;
            events.iter().position(matches).map(|found| drop(events.drain(..=found))).is_some()
        });
    }
}

pub struct Answer {
    pub status: u32,
    message: Vec<u8>,
}

impl Answer {
    /// The string at a path such as `upstreams/0/state`.
    pub fn text(&self, path: &str) -> Option<&str> {
        text(Message::parse(&self.message)?.table(Field::Data), path)
    }
}

fn text<'a>(table: Value<'a>, path: &str) -> Option<&'a str> {
    let member = |value: Value<'a>, step: &str| match step.parse() {
        Ok(index) => Some(value.members().nth(index)?.1),
        Err(_) => value.get(step),
    };
    path.split('/').try_fold(table, member)?.text()
}

impl Bus {
    fn take(&mut self, bytes: Vec<u8>) {
        let request = Message::parse(&bytes).unwrap();
        let (sequence, peer) = (request.sequence, request.peer);
        let named = |object| {
            let mut data = Builder::new(kind::DATA, sequence, peer);
            data.number(Field::Object, object);
            data
        };
        match (request.kind, request.number(Field::Object), request.text(Field::Method)) {
            (kind::ADD_OBJECT, ..) => {
                self.send(named(request.text(Field::Path).map_or(LISTENER, |_| AMT)));
            }
            (kind::LOOKUP, ..) => self.send(named(NETIFD)),
            (kind::SUBSCRIBE, ..) => self.subscribed = true,
            (kind::INVOKE, Some(NETIFD), Some("dump")) => {
                let mut data = named(NETIFD);
                data.nest(Field::Data, |out| assert!(out.json(&self.networks)));
                self.send(data);
            }
            (kind::INVOKE, Some(EVENT_OBJECT), Some("register")) => {}
            (kind::INVOKE, Some(EVENT_OBJECT), Some("send")) => self.events.push(bytes),
            (kind::DATA | kind::STATUS, Some(AMT), _) => return self.answers.push(bytes),
            (kind::STATUS, Some(LISTENER), _) => return,
            _ => panic!("the daemon sent what its access list does not allow: {request:?}"),
        }
        let mut done = Builder::new(kind::STATUS, sequence, peer);
        done.number(Field::Status, status::OK);
        self.send(done);
    }

    fn invoke(&mut self, object: u32, method: &str, arguments: &str) {
        let mut call = Builder::invoke(1, object, method);
        call.nest(Field::Data, |out| assert!(out.json(arguments)));
        self.send(call);
    }

    /// The daemon may have ended first.
    fn send(&mut self, message: Builder) {
        let _ = self.client.write_all(&message.finish().unwrap());
    }
}
