//! A scripted ubusd and netifd. It has a codec of its own, so that a number that changes in the
//! product's does not change here too.

use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::thread;

use super::*;

// Kinds of message.
const HELLO: u8 = 0;
const STATUS: u8 = 1;
const DATA: u8 = 2;
const LOOKUP: u8 = 4;
const INVOKE: u8 = 5;
const ADD_OBJECT: u8 = 6;

// Their fields.
const CODE: u8 = 1;
const PATH: u8 = 2;
const OBJECT: u8 = 3;
const METHOD: u8 = 4;
const SIGNATURE: u8 = 6;
const BODY: u8 = 7;

// Objects.
const AMT: u32 = 2000;
const OTHER: u32 = 2001;

/// The types of blobmsg, by number.
pub const TYPES: [&str; 9] =
    ["null", "array", "table", "string", "int64", "int32", "int16", "bool", "double"];

pub struct Ubusd {
    bus: Arc<Mutex<Bus>>,
    _worker: Worker,
}

struct Bus {
    client: UnixStream,
    networks: Value,
    has_dumped: bool,
    /// The signatures of each published object.
    objects: Value,
    events: Vec<Value>,
    /// By the sequence number of our call.
    answers: Vec<Value>,
}

impl Ubusd {
    /// Waits until the daemon has published its object and asked netifd for `networks`.
    pub fn start(path: &Path, networks: Value) -> Ubusd {
        let listener = UnixListener::bind(path).unwrap();
        listener.set_nonblocking(true).unwrap();
        let (mut client, _) = wait_for("the daemon to connect", || listener.accept().ok());
        client.set_read_timeout(Some(Worker::STEP)).unwrap();
        let mut bus = Bus {
            client: client.try_clone().unwrap(),
            networks,
            has_dumped: false,
            objects: json!({}),
            events: Vec::new(),
            answers: Vec::new(),
        };
        bus.send(HELLO, &[0, 0, 0, 0, 4, 0], &[]);
        let bus = Arc::new(Mutex::new(bus));
        let (shared, mut received, mut buffer) = (bus.clone(), Vec::new(), vec![0; 1 << 16]);
        let worker = Worker::repeat(move || {
            match client.read(&mut buffer) {
                Ok(0) => thread::sleep(Worker::STEP),
                Ok(len) => received.extend(&buffer[..len]),
                Err(_) => {}
            }
            while received.len() >= 12 && received.len() >= 8 + length(&received[8..]) {
                let message: Vec<u8> = received.drain(..8 + length(&received[8..])).collect();
                shared.lock().unwrap().take(&message);
            }
        });
        wait_until("the daemon to ask netifd", || {
            let bus = bus.lock().unwrap();
            bus.has_dumped && bus.objects != json!({})
        });
        Ubusd { bus, _worker: worker }
    }

    pub fn objects(&self) -> Value {
        self.bus.lock().unwrap().objects.clone()
    }

    /// Each event so far, [`describe`]d.
    pub fn events(&self) -> Vec<Value> {
        self.bus.lock().unwrap().events.clone()
    }

    /// Starts a call of a method of `amt`, and returns its number.
    pub fn begin(&self, method: &str, arguments: Value) -> usize {
        let mut bus = self.bus.lock().unwrap();
        let number = bus.answers.len();
        bus.answers.push(json!({}));
        let fields = [
            attribute(OBJECT, &AMT.to_be_bytes()),
            attribute(METHOD, format!("{method}\0").as_bytes()),
            attribute(BODY, &encode(&arguments).1),
        ];
        let [high, low] = u16::try_from(number).unwrap().to_be_bytes();
        bus.send(INVOKE, &[high, low, 0, 0, 5, 0], &fields);
        number
    }

    /// The status `code` of a call, and its data, [`describe`]d.
    pub fn call(&self, method: &str, arguments: Value) -> Value {
        let number = self.begin(method, arguments);
        wait_for(&format!("an answer to {method}"), || {
            let answer = &self.bus.lock().unwrap().answers[number];
            answer.get("code").map(|_| answer.clone())
        })
    }
}

impl Bus {
    fn take(&mut self, message: &[u8]) {
        // The sequence number and the peer, which a reply repeats.
        let (kind, route) = (message[1], &message[2..8]);
        let sequence = usize::from(u16::from_be_bytes([route[0], route[1]]));
        let field =
            |id| attributes(&message[12..]).find(|found| found.0 == id).map(|found| found.1);
        let object = |id: u32| attribute(OBJECT, &id.to_be_bytes());
        let body = field(BODY).unwrap_or_default();
        match (kind, field(PATH), field(METHOD)) {
            (DATA, ..) => return self.answers[sequence] = describe(body),
            (STATUS, ..) => {
                let code = u32::from_be_bytes(field(CODE).unwrap().try_into().unwrap());
                return self.answers[sequence]["code"] = json!(code);
            }
            (ADD_OBJECT, Some(path), _) => {
                self.objects[text(path)] = describe(field(SIGNATURE).unwrap())["data"].take();
                self.send(DATA, route, &[object(AMT)]);
            }
            (ADD_OBJECT | LOOKUP, ..) => self.send(DATA, route, &[object(OTHER)]),
            (INVOKE, _, Some(b"dump\0")) => {
                let dump = encode(&json!({ "interface": self.networks })).1;
                self.send(DATA, route, &[object(OTHER), attribute(BODY, &dump)]);
                self.has_dumped = true;
            }
            (INVOKE, _, Some(b"send\0")) => self.events.push(describe(body)),
            _ => {}
        }
        self.send(STATUS, route, &[attribute(CODE, &[0; 4])]);
    }

    /// The daemon may have ended first.
    fn send(&mut self, kind: u8, route: &[u8], fields: &[Vec<u8>]) {
        let _ =
            self.client.write_all(&[&[0, kind], route, &attribute(0, &fields.concat())].concat());
    }
}

fn length(attribute: &[u8]) -> usize {
    u32::from_be_bytes([0, attribute[1], attribute[2], attribute[3]]) as usize
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes.strip_suffix(&[0]).unwrap()).unwrap()
}

fn padded(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn attribute(id: u8, payload: &[u8]) -> Vec<u8> {
    padded([&[id], &(4 + payload.len() as u32).to_be_bytes()[1..], payload].concat())
}

fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let found = (*bytes.first()?, &bytes[4..length(bytes)]);
        bytes = bytes.get(length(bytes).next_multiple_of(4)..).unwrap_or_default();
        Some(found)
    })
}

/// The type and the payload, as the `ubus` command would send them.
fn encode(value: &Value) -> (u8, Vec<u8>) {
    let member = |name: &str, value| {
        let (kind, payload) = encode(value);
        let name = padded([&[0, name.len() as u8], name.as_bytes(), &[0]].concat());
        attribute(0x80 | kind, &[name, payload].concat())
    };
    match value {
        Value::Null => (0, Vec::new()),
        Value::Array(items) => (1, items.iter().flat_map(|item| member("", item)).collect()),
        Value::Object(members) => (2, members.iter().flat_map(|(k, v)| member(k, v)).collect()),
        Value::String(text) => (3, format!("{text}\0").into()),
        Value::Number(number) => (5, (number.as_i64().unwrap() as i32).to_be_bytes().into()),
        Value::Bool(switch) => (7, vec![u8::from(*switch)]),
    }
}

/// A table as JSON `data`, and the blobmsg `types` in it by path.
fn describe(table: &[u8]) -> Value {
    let mut types = json!({});
    json!({ "data": decode("table", table, "", &mut types), "types": types })
}

fn decode(kind: &str, payload: &[u8], path: &str, types: &mut Value) -> Value {
    let members = attributes(payload).map(|(id, bytes)| {
        let end = 3 + usize::from(u16::from_be_bytes([bytes[0], bytes[1]]));
        let (name, inner) = (text(&bytes[2..end]), TYPES[usize::from(id & 0x7f)]);
        let path = if kind == "array" { format!("{path}[]") } else { format!("{path}.{name}") };
        types[&path] = json!(inner);
        (name, decode(inner, &bytes[end.next_multiple_of(4)..], &path, types))
    });
    match kind {
        "null" => Value::Null,
        "array" => members.map(|(_, item)| item).collect(),
        "table" => members.collect(),
        "string" => json!(text(payload)),
        "bool" => json!(payload != [0]),
        "double" => json!(f64::from_be_bytes(payload.try_into().unwrap())),
        _ => json!(payload.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))),
    }
}
