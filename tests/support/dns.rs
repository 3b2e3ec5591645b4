//! A scripted DNS server, written from RFC 1035 apart from the product's codec.

use std::sync::{Arc, Mutex};

use super::{Home, RELAY_V4, Worker};

pub const A: u16 = 1;
pub const SRV: u16 = 33;
pub const AMTRELAY: u16 = 260;

const REFUSED: u8 = 5;

/// What the server does with a question.
pub enum Answer {
    /// One record of the type that was asked for, with this data.
    Record(&'static [u8]),
    NoRecord,
    Refusal,
    Silence,
}

/// Gives the answer for a name and a type.
pub type Zone = fn(&str, u16) -> Answer;

/// Names the home's relay in every way, whatever the name.
pub fn names_the_relay(_: &str, kind: u16) -> Answer {
    match kind {
        A => Answer::Record(&[192, 0, 2, 1]),
        SRV => Answer::Record(b"\0\0\0\0\x08\xdc\x05relay\x07example\0"),
        AMTRELAY => Answer::Record(&[10, 1, 192, 0, 2, 1]),
        _ => Answer::NoRecord,
    }
}

/// A server on the relay that names the relay in every way.
pub fn name_server(home: &Home) -> NameServer {
    NameServer::start(home, names_the_relay)
}

pub struct NameServer {
    zone: Arc<Mutex<Zone>>,
    _worker: Worker,
}

impl NameServer {
    /// Listens on the relay's IPv4 address.
    pub fn start(home: &Home, zone: Zone) -> NameServer {
        let socket = home.relay.udp(&format!("{RELAY_V4}:53"));
        socket.set_read_timeout(Some(Worker::STEP)).unwrap();
        let zone = Arc::new(Mutex::new(zone));
        let shared = zone.clone();
        let worker = Worker::repeat(move || {
            let mut query = [0; 512];
            let Ok((_, client)) = socket.recv_from(&mut query) else { return };
            if let Some(reply) = reply(&query, *shared.lock().unwrap()) {
                socket.send_to(&reply, client).unwrap();
            }
        });
        NameServer { zone, _worker: worker }
    }

    pub fn switch_to(&self, zone: Zone) {
        *self.zone.lock().unwrap() = zone;
    }
}

fn reply(query: &[u8], zone: Zone) -> Option<Vec<u8>> {
    let (mut labels, mut at) = (Vec::new(), 12);
    while query[at] != 0 {
        let end = at + 1 + usize::from(query[at]);
        labels.push(String::from_utf8_lossy(&query[at + 1..end]));
        at = end;
    }
    let (question, kind) = (&query[12..at + 5], [query[at + 1], query[at + 2]]);
    let (code, data) = match zone(&labels.join("."), u16::from_be_bytes(kind)) {
        Answer::Record(data) => (0, Some(data)),
        Answer::NoRecord => (0, None),
        Answer::Refusal => (REFUSED, None),
        Answer::Silence => return None,
    };
    let header =
        [query[0], query[1], 0x81, 0x80 | code, 0, 1, 0, data.is_some().into(), 0, 0, 0, 0];
    let mut reply = [&header, question].concat();
    if let Some(data) = data {
        let class_ttl_and_length = [0, 1, 0, 0, 1, 0, 0, data.len() as u8];
        reply.extend([&[0xc0, 12], &kind[..], &class_ttl_and_length, data].concat());
    }
    Some(reply)
}
