//! The open sockets and devices of the upstreams and downstreams.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsFd;

use crate::amt::gateway::Outgoing;
use crate::config;
use crate::forward::table::{DownstreamId, UpstreamId};
use crate::reason::Reason;
use crate::sys::batch::{Address, SendBatch};
use crate::sys::netlink::{Framing, Link};
use crate::sys::packet::{Listen, PacketSocket};
use crate::sys::poll::Poller;
use crate::sys::tun::Tun;
use crate::sys::udp::Udp;
use crate::time::RateLimit;
use crate::wire::Family;
use crate::wire::amt::Message;
use crate::wire::ip::Header;

pub struct UpstreamEnd {
    pub id: UpstreamId,
    pub port: InputPort,
}

pub enum InputPort {
    Tunnel(TunnelPort),
    Native(LinkPort),
}

pub struct Output {
    pub id: DownstreamId,
    pub port: OutputPort,
}

pub enum OutputPort {
    Lan(LinkPort),
    Local(LocalPort),
    Relay(RelayPort),
}

/// A gateway's sockets: one per family, on one port, shared by its relays.
pub struct TunnelPort {
    pub sockets: Vec<Udp>,
    /// The device that they are confined to.
    pub device: Option<u32>,
}

/// A device that we speak IGMP and MLD on.
pub struct LinkPort {
    pub device: u32,
    pub mtu: usize,
    /// IPv4, IPv6 and perhaps a tap on what this machine sends.
    pub sockets: Vec<PacketSocket>,
    pub sender: PacketSocket,
}

pub struct LocalPort {
    pub tun: Tun,
    /// What the device was made from.
    pub settings: config::Local,
    /// Someone has deleted the device.
    pub broken: bool,
}

/// A relay's sockets: one per address, so that each answers from the address that was asked.
#[derive(Default)]
pub struct RelayPort {
    pub sockets: Vec<Udp>,
    /// On ICMP errors to sources.
    pub errors: RateLimit,
    /// Why one of its addresses has no socket.
    pub failure: Option<Reason>,
}

impl Output {
    pub fn is_lan_on(&self, device: Option<u32>) -> bool {
        matches!(&self.port, OutputPort::Lan(port) if Some(port.device) == device)
    }
}

impl TunnelPort {
    /// Port 0 picks one. A kernel without IPv6 gives a port without it.
    pub fn open(port: u16, poller: &Poller) -> io::Result<TunnelPort> {
        let v4 = Udp::for_gateway(Family::V4, port)?;
        let v6 = Udp::for_gateway(Family::V6, v4.local().port())
            .or_else(|_| Udp::for_gateway(Family::V6, 0));
        let sockets: Vec<_> = [v4].into_iter().chain(v6).collect();
        sockets.iter().try_for_each(|socket| poller.watch(socket))?;
        Ok(TunnelPort { sockets, device: None })
    }

    pub fn set_device(&mut self, device: Option<u32>) -> io::Result<()> {
        if self.device != device {
            self.sockets.iter().try_for_each(|socket| socket.set_device(device))?;
            self.device = device;
        }
        Ok(())
    }

    pub fn socket(&self, family: Family) -> Option<&Udp> {
        self.sockets.get(family.index())
    }

    /// Returns the address that a Request has left from.
    pub fn send(&self, datagram: &Outgoing) -> io::Result<Option<IpAddr>> {
        let Outgoing { from, to, ref payload } = *datagram;
        let socket = self.socket(Family::of(to.ip()));
        let socket = socket.ok_or(io::Error::from_raw_os_error(libc::EAFNOSUPPORT))?;
        if let Some(from) = from {
            // This fails if the address is gone, but then so is its data.
            _ = socket.send_from(from, payload, to);
            return Ok(None);
        }
        socket.send_to(payload, to)?;
        let is_request = matches!(Message::parse(payload), Ok(Message::Request { .. }));
        Ok(if is_request { socket.source_for(to).ok() } else { None })
    }
}

impl LinkPort {
    pub fn open(
        link: &Link,
        listen: fn(Family) -> Listen,
        poller: &Poller,
    ) -> io::Result<LinkPort> {
        let sender = PacketSocket::for_sending()?;
        let mut port =
            LinkPort { device: link.index, mtu: link.mtu as usize, sockets: Vec::new(), sender };
        Family::BOTH.into_iter().try_for_each(|family| port.add_socket(listen(family), poller))?;
        Ok(port)
    }

    /// Whether to take what programs on this machine send out of the device. The tap costs every
    /// packet on the device a little, and on loopback those packets come back in by themselves.
    pub fn set_tap(&mut self, wanted: bool, link: &Link, poller: &Poller) -> io::Result<()> {
        if !wanted || link.framing == Framing::Loopback {
            self.sockets.truncate(Family::BOTH.len());
        } else if self.sockets.len() == Family::BOTH.len() {
            self.add_socket(Listen::OutgoingData, poller)?;
        }
        Ok(())
    }

    pub fn batch(&self) -> SendBatch<'_> {
        SendBatch::new(self.sender.as_fd(), &[])
    }

    /// Sends one of our own IGMP or MLD packets. Returns whether the device took it.
    pub fn send(&self, packet: &[u8]) -> bool {
        let mut batch = self.batch();
        if let Ok(header) = Header::parse(packet) {
            batch.push(Address::group(self.device, header.destination), packet);
        }
        batch.finish().sent > 0
    }

    pub fn take_overflows(&mut self) -> u64 {
        self.sockets.iter_mut().map(PacketSocket::take_overflows).sum()
    }

    fn add_socket(&mut self, listen: Listen, poller: &Poller) -> io::Result<()> {
        let socket = PacketSocket::open(self.device, listen)?;
        poller.watch(&socket)?;
        self.sockets.push(socket);
        Ok(())
    }
}
