//! A scripted AMT relay: it does the handshake as told, keeps a log, and sends any data it is given.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use amtd::lab::{Channel, Node, Worker, ip, wait_for};

use super::amt::*;
use super::gmp;

/// The default is a correct relay that knows the M and I flags.
#[derive(Clone, Debug, Default)]
pub struct Script {
    /// Answers nothing.
    pub silent: bool,
    /// Ignores a Discovery with flags, like Linux 6.1.
    pub ignores_flagged_discovery: bool,
    /// Answers a Discovery without its flags, like amtrelayd.
    pub clears_flags: bool,
    /// Answers this kind of message with another nonce.
    pub wrong_nonce_for: Option<u8>,
    /// Answers no Request, and checks no MAC, like freeRtr.
    pub ignores_requests: bool,
    /// The relay that its Advertisements name, if not itself.
    pub advertises: Option<IpAddr>,
    /// Sets L.
    pub full: bool,
    /// Sets G, and reports this as the gateway's address.
    pub sees_gateway_as: Option<SocketAddr>,
    /// The QQIC, if not 125.
    pub query_interval: Option<u8>,
    /// Every MAC is six of this.
    pub secret: u8,
}

#[derive(Default)]
struct State {
    script: Script,
    log: Vec<Amt>,
    /// Who sent the latest message.
    gateway: Option<SocketAddr>,
}

pub struct ScriptedRelay {
    socket: Arc<UdpSocket>,
    state: Arc<Mutex<State>>,
    _worker: Worker,
}

impl ScriptedRelay {
    /// Listens on `address`, which `node` must have.
    pub fn start(node: &Node, address: &str, script: Script) -> ScriptedRelay {
        let address = ip(address);
        let socket = Arc::new(node.udp(&SocketAddr::new(address, PORT).to_string()));
        socket.set_read_timeout(Some(Worker::STEP)).unwrap();
        let state = Arc::new(Mutex::new(State { script, ..State::default() }));
        let (listener, shared, mut buffer) = (socket.clone(), state.clone(), vec![0; 1 << 16]);
        let worker = Worker::repeat(move || {
            let Ok((len, gateway)) = listener.recv_from(&mut buffer) else { return };
            let (message, mut state) = (Amt(buffer[..len].to_vec()), shared.lock().unwrap());
            if let Some(reply) = answer(&state.script, address, &message) {
                listener.send_to(&reply.0, gateway).unwrap();
            }
            state.log.push(message);
            state.gateway = Some(gateway);
        });
        ScriptedRelay { socket, state, _worker: worker }
    }

    /// Changes the script and clears the log.
    pub fn switch_to(&self, script: Script) {
        let mut state = self.state.lock().unwrap();
        state.script = script;
        state.log.clear();
    }

    /// The messages of one kind so far.
    pub fn received(&self, kind: u8) -> Vec<Amt> {
        self.state
            .lock()
            .unwrap()
            .log
            .iter()
            .filter(|found| found.kind() == kind)
            .cloned()
            .collect()
    }

    /// Waits for `count` messages of one kind in all, and returns the last of them.
    #[track_caller]
    pub fn wait_for(&self, count: usize, kind: u8) -> Amt {
        let what = format!("{count} AMT messages of type {kind}");
        wait_for(&what, || self.received(kind).get(count - 1).cloned())
    }

    /// Waits for an Update with a record of `group`.
    #[track_caller]
    pub fn wait_for_report(&self, group: IpAddr) -> Amt {
        let names_group = |update: &Amt| update.records().iter().any(|found| found.group == group);
        wait_for(&format!("a report of {group}"), || {
            self.received(UPDATE).into_iter().find(names_group)
        })
    }

    pub fn gateway(&self) -> SocketAddr {
        self.state.lock().unwrap().gateway.expect("no gateway has spoken")
    }

    pub fn send(&self, message: &Amt) {
        self.socket.send_to(&message.0, self.gateway()).unwrap();
    }

    /// Once `channel` has been asked for, sends it until the result is dropped.
    #[track_caller]
    pub fn stream(&self, channel: Channel, size: usize) -> Worker {
        self.wait_for_report(channel.group);
        let (socket, gateway, mut numbers) = (self.socket.clone(), self.gateway(), 0..);
        Worker::repeat(move || {
            let packet = numbered(channel, numbers.next().unwrap(), size);
            socket.send_to(&Amt::data(&packet).0, gateway).unwrap();
            thread::sleep(Duration::from_millis(10));
        })
    }
}

fn answer(script: &Script, own_address: IpAddr, message: &Amt) -> Option<Amt> {
    let mut nonce = message.nonce();
    nonce[0] ^= u8::from(script.wrong_nonce_for == Some(message.kind()));
    match message.kind() {
        _ if script.silent => None,
        DISCOVERY if script.ignores_flagged_discovery && message.flags() != 0 => None,
        DISCOVERY => {
            let flags = if script.clears_flags { 0 } else { message.flags() };
            Some(Amt::advertisement(flags, nonce, script.advertises.unwrap_or(own_address)))
        }
        REQUEST if !script.ignores_requests => {
            let querier = ip(if message.flags() & FLAG_P == 0 { "0.0.0.0" } else { "fe80::1" });
            let query = gmp::query(querier, script.query_interval.unwrap_or(125));
            let flags = if script.full { FLAG_L } else { 0 };
            Some(Amt::query(flags, [script.secret; 6], nonce, &query, script.sees_gateway_as))
        }
        _ => None,
    }
}
