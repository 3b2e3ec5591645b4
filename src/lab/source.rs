//! Numbered packets, sent from an ordinary socket.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::{Node, Worker, ip};
use crate::sys::lab::socket::allow_fragmentation;

/// The addresses and the UDP port of a test stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channel {
    pub source: IpAddr,
    pub group: IpAddr,
    pub port: u16,
}

impl Channel {
    pub const PORT: u16 = 5004;

    #[track_caller]
    pub fn new(source: &str, group: &str) -> Channel {
        Channel { source: ip(source), group: ip(group), port: Channel::PORT }
    }

    pub fn destination(&self) -> SocketAddr {
        SocketAddr::new(self.group, self.port)
    }
}

impl fmt::Display for Channel {
    /// As `amtd get` takes it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.source {
            IpAddr::V4(source) => write!(f, "amt://{source}@{}", self.destination()),
            IpAddr::V6(source) => write!(f, "amt://[{source}]@{}", self.destination()),
        }
    }
}

/// How a channel is sent.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub device: &'static str,
    /// Of the UDP payload; at least 4.
    pub size: usize,
    pub interval: Duration,
    pub hop_limit: u32,
    /// IPv4's Don't Fragment bit, on packets that fit the first link.
    pub dont_fragment: bool,
}

impl Default for Stream {
    fn default() -> Stream {
        let interval = Duration::from_millis(10);
        Stream { device: "eth0", size: 1316, interval, hop_limit: 16, dont_fragment: true }
    }
}

/// Sends a stream of numbered packets, until it is dropped.
#[must_use]
pub struct Source {
    sent: Arc<AtomicU32>,
    worker: Worker,
}

impl Node {
    /// Sends `channel`, whose source address this node must have, as the default [`Stream`].
    #[track_caller]
    pub fn send(&self, channel: Channel) -> Source {
        self.send_as(channel, Stream::default())
    }

    #[track_caller]
    pub fn send_as(&self, channel: Channel, stream: Stream) -> Source {
        let socket = self.sender(channel, stream);
        let sent = Arc::new(AtomicU32::new(0));
        let counter = sent.clone();
        let worker = Worker::repeat(move || {
            let payload = Source::payload(counter.fetch_add(1, Ordering::Relaxed), stream.size);
            // While a test has the link down, the packet is lost like any other.
            let _ = socket.send_to(&payload, &channel.destination().into());
            thread::sleep(stream.interval);
        });
        Source { sent, worker }
    }

    /// The socket of a source, for a caller that sends by itself.
    #[track_caller]
    pub fn sender(&self, channel: Channel, stream: Stream) -> Socket {
        let index = self.index(stream.device);
        self.must(format_args!("send {channel}"), || {
            let socket =
                Socket::new(Domain::for_address(channel.destination()), Type::DGRAM, None)?;
            socket.bind(&SocketAddr::new(channel.source, 0).into())?;
            if channel.group.is_ipv4() {
                socket.bind_device(Some(stream.device.as_bytes()))?;
                socket.set_multicast_ttl_v4(stream.hop_limit)?;
                if !stream.dont_fragment {
                    allow_fragmentation(&socket)?;
                }
            } else {
                socket.set_multicast_if_v6(index)?;
                socket.set_multicast_hops_v6(stream.hop_limit)?;
            }
            Ok(socket)
        })
    }
}

impl Source {
    /// How many packets it has sent, which is also the number of the next.
    pub fn sent(&self) -> u32 {
        self.sent.load(Ordering::Relaxed)
    }

    /// Returns how many packets it has sent in all.
    pub fn stop(self) -> u32 {
        drop(self.worker);
        self.sent.load(Ordering::Relaxed)
    }

    /// Packet `number`: the number, then bytes that follow from it.
    pub fn payload(number: u32, size: usize) -> Vec<u8> {
        // Seven bytes, so that a piece put in the wrong place does not match.
        let [a, b, c, d] = number.to_be_bytes();
        let mut payload = [a, b, c, d, b'a', b'm', b't'].repeat(size.div_ceil(7));
        payload.truncate(size);
        payload
    }

    /// The number of an undamaged packet.
    pub fn number_of(payload: &[u8]) -> Option<u32> {
        let number = u32::from_be_bytes(*payload.first_chunk()?);
        (payload == Source::payload(number, payload.len())).then_some(number)
    }
}
