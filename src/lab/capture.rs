//! Recording the packets on a device, and putting made-up ones on it.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use socket2::Socket;

use super::{Node, PATIENCE, Worker, holds_within, wait_for};
use crate::sys::lab::socket::frame_socket;
use crate::sys::netlink::Framing;
use crate::wire::addr::{Mac, multicast_mac};
use crate::wire::ip::Header;

const ETHERNET_HEADER_LEN: usize = 14;

/// An IP packet that passed a device, in either direction.
#[derive(Clone, Debug)]
pub struct Frame {
    pub time: Instant,
    pub header: Header,
    /// Where a captured Ethernet frame was going.
    pub link_destination: Option<Mac>,
    /// From the IP header on.
    pub packet: Vec<u8>,
}

impl Frame {
    /// `None` unless `packet` starts with a sound IP header.
    pub fn new(packet: &[u8]) -> Option<Frame> {
        let header = Header::parse(packet).ok()?;
        Some(Frame {
            time: Instant::now(),
            header,
            link_destination: None,
            packet: packet.to_vec(),
        })
    }

    pub fn payload(&self) -> &[u8] {
        self.header.payload(&self.packet)
    }

    /// The destination port and the payload.
    pub fn udp(&self) -> Option<(u16, &[u8])> {
        self.header.udp(&self.packet)
    }

    /// IGMP or MLD.
    pub fn is_membership(&self) -> bool {
        self.header.is_membership(&self.packet)
    }

    /// Stream data, as opposed to a report or query about `group`.
    pub fn is_data_for(&self, group: IpAddr) -> bool {
        self.header.destination == group && !self.is_membership()
    }
}

/// Records the packets that pass a device, until it is dropped.
#[must_use]
pub struct Capture {
    frames: Arc<Mutex<Vec<Frame>>>,
    _worker: Worker,
}

impl Node {
    #[track_caller]
    pub fn capture(&self, device: &str) -> Capture {
        let link = self.link(device);
        let socket = self.must(format_args!("tap {device}"), || frame_socket(link.index, true));
        let skip = if link.framing == Framing::Bare { 0 } else { ETHERNET_HEADER_LEN };
        let frames = Arc::new(Mutex::new(Vec::new()));
        let shared = frames.clone();
        let worker = Worker::read(socket, move |bytes| {
            if let Some(frame) = bytes.get(skip..).and_then(Frame::new) {
                let link_destination = bytes[..skip].first_chunk().copied();
                shared.lock().unwrap().push(Frame { link_destination, ..frame });
            }
        });
        Capture { frames, _worker: worker }
    }

    /// Returns a function that puts an IP packet on the Ethernet `device` exactly as given, in a
    /// frame for its destination group. It needs no neighbour entry, of which a machine has few.
    #[track_caller]
    pub fn injector(&self, device: &str) -> impl Fn(&[u8]) + Send + use<> {
        let link = self.link(device);
        let socket: Socket =
            self.must(format_args!("tap {device}"), || frame_socket(link.index, false));
        move |packet| {
            let (ether_type, group) = match packet[0] >> 4 {
                6 => (libc::ETH_P_IPV6, packet[24..].first_chunk::<16>().map(|&to| to.into())),
                _ => (libc::ETH_P_IP, packet[16..].first_chunk::<4>().map(|&to| to.into())),
            };
            let destination = multicast_mac(group.expect("a destination address"));
            let ether_type = (ether_type as u16).to_be_bytes();
            let frame = [&destination[..], &link.mac, &ether_type, packet].concat();
            socket.send(&frame).expect("send a frame");
        }
    }
}

impl Capture {
    pub fn frames(&self, wanted: impl Fn(&Frame) -> bool) -> Vec<Frame> {
        self.frames.lock().unwrap().iter().filter(|frame| wanted(frame)).cloned().collect()
    }

    pub fn count(&self, wanted: impl Fn(&Frame) -> bool) -> usize {
        self.frames.lock().unwrap().iter().filter(|frame| wanted(frame)).count()
    }

    /// The `wanted` frames since the last call. It forgets all others too.
    pub fn take(&self, wanted: impl Fn(&Frame) -> bool) -> Vec<Frame> {
        self.frames.lock().unwrap().drain(..).filter(|frame| wanted(frame)).collect()
    }

    pub fn clear(&self) {
        self.frames.lock().unwrap().clear();
    }

    /// The first `wanted` frame, past or to come. `what` completes "timed out waiting for".
    #[track_caller]
    pub fn wait_for(&self, what: &str, wanted: impl Fn(&Frame) -> bool) -> Frame {
        wait_for(what, || self.frames.lock().unwrap().iter().find(|frame| wanted(frame)).cloned())
    }

    /// All `wanted` frames, once there are at least `count`. Recording lags behind the device.
    #[track_caller]
    pub fn wait_for_many(
        &self,
        count: usize,
        what: &str,
        wanted: impl Fn(&Frame) -> bool,
    ) -> Vec<Frame> {
        wait_for(what, || Some(self.frames(&wanted)).filter(|frames| frames.len() >= count))
    }

    /// Waits until no `wanted` frame has passed for `gap`.
    #[track_caller]
    pub fn wait_for_silence(&self, gap: Duration, wanted: impl Fn(&Frame) -> bool) {
        let silent = holds_within(PATIENCE, || {
            let before = self.count(&wanted);
            !holds_within(gap, || self.count(&wanted) > before)
        });
        assert!(silent, "packets keep coming: {:?}", self.frames(wanted).last().map(|f| f.header));
    }
}
