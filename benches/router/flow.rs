//! One row's stream, from its sender through the guest to its viewer.

use std::io::Read;
use std::net::{SocketAddr, UdpSocket};
use std::thread::sleep;
use std::time::{Duration, Instant};

use amtd::lab::home::{RELAY_V4, gateway_settings, ssm_channels};
use amtd::lab::{Channel, Home, Node, Stream, wait_for};
use amtd::sys::lab::socket::{Membership, change_membership, frame_socket};
use serde_json::Value;
use socket2::{SockRef, Socket};

use crate::guest::Guest;
use crate::responder::Responder;
use crate::rows::{Feed, Forwarder, Row};
use crate::traffic::{PAYLOAD_LEN, Programme, tunnelled};

/// What a forwarder may take to deliver the stream in the way that its row names.
const START_TIME: Duration = Duration::from_secs(12);

pub struct Flow {
    row: Row,
    sender: UdpSocket,
    to: SocketAddr,
    programme: Programme,
    viewer: UdpSocket,
    tv: Node,
    split_before: u64,
    _responder: Option<Responder>,
}

fn channel() -> Channel {
    ssm_channels()[0]
}

impl Flow {
    pub fn start(home: &Home, guest: &Guest, row: Row) -> Flow {
        let responder = (row.feed == Feed::Amt).then(|| Responder::start(&home.relay));
        configure(guest, row);
        // A new host for each row, as igmpproxy leaves its viewer speaking IGMPv2.
        let tv = home.host(row.key);
        let viewer = tv.udp(&format!("0.0.0.0:{}", Channel::PORT));
        if row.feed != Feed::Unicast {
            let (index, join) = (tv.index("eth0"), Membership::JoinSource(channel().source));
            let socket = SockRef::from(&viewer);
            tv.must("join", || change_membership(&socket, index, channel().group, join));
        }
        let (sender, to) = match (&responder, row.feed) {
            (Some(responder), _) => (responder.socket.try_clone().unwrap(), responder.gateway()),
            (None, Feed::Unicast) => call_sender(home, &viewer),
            (None, _) => {
                let stream = Stream { device: "access", ..Stream::default() };
                (home.relay.sender(channel(), stream).into(), channel().destination())
            }
        };
        let (programme, split_before) = (Programme::default(), split_packets(guest));
        Flow { row, sender, to, programme, viewer, tv, split_before, _responder: responder }
    }

    pub fn stop(self, guest: &Guest) {
        match self.row.forwarder {
            Forwarder::Wire => guest.run("stop_wire"),
            Forwarder::Kernel => return,
            Forwarder::Igmpproxy | Forwarder::Amtd { .. } => guest.run("stop_daemon"),
        };
        if self.row.merged {
            guest.run("ethtool -K eth0 rx-gro-list off");
        }
    }

    pub fn send(&mut self, count: usize) {
        for _ in 0..count {
            let mut message = self.programme.next_payload();
            if self.row.feed == Feed::Amt {
                message = tunnelled(channel(), &message);
            }
            self.sender.send_to(&message, self.to).expect("send");
        }
    }

    /// Counts whole payloads, until there are `most` or none has come for `patience`.
    pub fn receive(&self, most: usize, patience: Duration) -> usize {
        self.viewer.set_read_timeout(Some(patience)).expect("set a time-out");
        let lengths = std::iter::from_fn(|| self.viewer.recv(&mut [0; 2048]).ok());
        lengths.filter(|&len| len == PAYLOAD_LEN).take(most).count()
    }

    /// Plays until the viewer gets the kind of frames that it should. The error is a remark.
    pub fn settle(&mut self) -> Result<(), &'static str> {
        let wants_unicast = self.row.feed == Feed::Unicast
            || matches!(self.row.forwarder, Forwarder::Amtd { delivery: "auto", .. });
        let index = self.tv.index("eth0");
        let tap = self.tv.must("tap the LAN", || frame_socket(index, true));
        tap.set_nonblocking(true).expect("stop blocking");
        let (start, mut delivered, mut streak) = (Instant::now(), 0, 0);
        while streak < 100 {
            if start.elapsed() > START_TIME {
                return Err(match (delivered, wants_unicast) {
                    (0, _) => "got no packets",
                    (_, true) => "did not get unicast frames",
                    (_, false) => "did not get multicast frames",
                });
            }
            self.send(1);
            delivered += self.receive(usize::MAX, Duration::from_millis(1));
            sleep(Duration::from_millis(2));
            while let Some(unicast) = next_is_unicast(&tap) {
                streak = if unicast == wants_unicast { streak + 1 } else { 0 };
            }
        }
        self.receive(usize::MAX, Duration::from_millis(50));
        Ok(())
    }

    /// A remark, if the packets have taken another path than the row's.
    pub fn detour(&self, guest: &Guest) -> Option<String> {
        let Forwarder::Amtd { path, .. } = self.row.forwarder else { return None };
        if self.row.merged && split_packets(guest) == self.split_before {
            return Some("no packet was merged".into());
        }
        let status: Value = guest.run("amtd status --json").parse().expect("a status");
        let channel = &status["channels"][0];
        let reason = channel["path_reason"].as_str().unwrap_or("no reason given");
        (channel["path"] != path).then(|| format!("took the path {}: {reason}", channel["path"]))
    }
}

fn split_packets(guest: &Guest) -> u64 {
    guest.run("cat /sys/class/net/lo/statistics/rx_packets").trim().parse().expect("a count")
}

fn configure(guest: &Guest, row: Row) {
    if row.firewall {
        guest.run("load_firewall");
    }
    if row.merged {
        guest.run("ethtool -K eth0 rx-gro-list on");
    }
    match row.forwarder {
        Forwarder::Wire => _ = guest.run("start_wire"),
        Forwarder::Kernel => {}
        Forwarder::Igmpproxy => _ = guest.run("start_igmpproxy"),
        Forwarder::Amtd { path, delivery } => {
            let mut settings = gateway_settings()
                .set("main.fast_path", if path == "fast" { "auto" } else { "off" })
                .set("lan.delivery", delivery);
            if row.feed == Feed::Native {
                settings = settings.list("isp.relay", &[]).set("isp.type", "native");
                settings = settings.set("isp.device", "eth0");
            }
            guest.start_amtd(&settings);
        }
    }
}

/// The viewer speaks first, which opens the firewall and shows its address after NAT.
fn call_sender(home: &Home, viewer: &UdpSocket) -> (UdpSocket, SocketAddr) {
    let sender = home.relay.udp(&format!("{RELAY_V4}:0"));
    sender.set_read_timeout(Some(Duration::from_millis(200))).expect("set a time-out");
    let (_, to) = wait_for("the viewer to reach the sender", || {
        viewer.send_to(b"play", sender.local_addr().unwrap()).ok()?;
        sender.recv_from(&mut [0; 4]).ok()
    });
    (sender, to)
}

/// Looks at the next waiting frame of the stream.
fn next_is_unicast(mut tap: &Socket) -> Option<bool> {
    let mut frame = [0; 2048];
    while tap.read(&mut frame).ok()? < PAYLOAD_LEN {}
    Some(frame[0] & 1 == 0)
}
