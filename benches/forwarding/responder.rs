//! Just enough of a relay to open a tunnel, so that the benchmark can send the data itself.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use amtd::lab::home::RELAY_V4;
use amtd::lab::{Channel, Node, Worker, ip, wait_for};
use amtd::wire::amt::{Credential, Message};
use amtd::wire::gmp::{self, Datagram, Query, RecordType};

use super::traffic::tunnelled;

/// Answers each new source in a report with one short packet of its channel.
pub struct Responder {
    pub socket: UdpSocket,
    gateway: Arc<OnceLock<SocketAddr>>,
    _worker: Worker,
}

impl Responder {
    pub fn start(relay: &Node) -> Responder {
        let socket = relay.udp(&format!("{RELAY_V4}:2268"));
        socket.set_read_timeout(Some(20 * Worker::STEP)).unwrap();
        let gateway = Arc::new(OnceLock::new());
        let (own, joined, mut buffer) = (socket.try_clone().unwrap(), gateway.clone(), [0; 2048]);
        let worker = Worker::repeat(move || {
            let Ok((len, from)) = own.recv_from(&mut buffer) else { return };
            let Ok(message) = Message::parse(&buffer[..len]) else { return };
            if matches!(message, Message::Update { .. }) {
                joined.get_or_init(|| from);
            }
            for answer in answers(message) {
                own.send_to(&answer, from).expect("answer the gateway");
            }
        });
        Responder { socket, gateway, _worker: worker }
    }

    pub fn gateway(&self) -> SocketAddr {
        wait_for("the gateway's first join", || self.gateway.get().copied())
    }
}

fn answers(message: Message<'_>) -> Vec<Vec<u8>> {
    match message {
        Message::Discovery { flags, nonce } => {
            vec![Message::Advertisement { flags, nonce, relay: ip(RELAY_V4) }.to_bytes()]
        }
        Message::Request { family, nonce } => {
            let query = Query::general(Duration::from_millis(100), 2, Duration::from_secs(125));
            let packet = &gmp::Message::Query(query).to_packet(family.unspecified());
            let credential = Credential { mac: [1; 6], nonce };
            vec![Message::Query { credential, full: false, packet, gateway: None }.to_bytes()]
        }
        Message::Update { packet, .. } => {
            let report = Datagram::parse(packet).ok().and_then(|it| it.message.into_records());
            let records = report.into_iter().flat_map(|(_, records)| records);
            let joins = records.filter(|record| record.kind == RecordType::Allow);
            let channel = |record: gmp::Record| Channel {
                source: record.sources[0],
                group: record.group,
                port: Channel::PORT,
            };
            joins.map(|record| tunnelled(channel(record), b"first")).collect()
        }
        _ => Vec::new(),
    }
}
