//! The UDP sockets of gateways and relays, with the ICMP errors that come back to them.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
};
use socket2::{Domain, Protocol, Socket, Type};

use super::batch::{Receive, UDP_GRO};
use super::option::{self, Overflows};
use crate::wire::Family;

const UDP_NO_CHECK6_RX: libc::c_int = 102;
/// A relay's send buffer, which must never be what fills: all tunnels share it, and each dead
/// neighbour holds 200 kB of it while the kernel asks for its link address. Those queues and the
/// device's have limits of their own.
const RELAY_SEND_BUFFER: libc::c_int = 512 << 20;

/// A socket for AMT. It is unconnected, so that it outlives a change of our address, and never blocks.
#[derive(Debug)]
pub(crate) struct Udp {
    socket: Socket,
    local: SocketAddr,
    overflows: Overflows,
}

/// What went wrong with a datagram that we sent.
#[derive(Debug)]
pub(crate) enum Bounce {
    Unreachable {
        peer: SocketAddr,
        error: io::Error,
    },
    /// `first_hop`: our own kernel says so, and not an ICMP message that anyone could forge.
    TooBig {
        peer: IpAddr,
        mtu: u16,
        first_hop: bool,
    },
    Other,
}

impl Udp {
    /// Port 0 picks one.
    pub fn for_gateway(family: Family, port: u16) -> io::Result<Udp> {
        let socket = open(family)?;
        if family == Family::V6 {
            // RFC 7450 §5.2.3.3: relays may leave the checksum out (RFC 6935).
            option::enable(&socket, libc::IPPROTO_UDP, UDP_NO_CHECK6_RX)?;
        }
        Udp::bind(socket, SocketAddr::new(family.unspecified(), port))
    }

    /// The address need not exist yet. The socket sets DF and never fragments (§5.3.3.6.3); it
    /// ignores the kernel's idea of the path MTU, because the relay keeps its own.
    pub fn for_relay(local: SocketAddr) -> io::Result<Udp> {
        let socket = open(Family::of(local.ip()))?;
        option::enable(&socket, libc::IPPROTO_IP, libc::IP_FREEBIND)?;
        option::set(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &RELAY_SEND_BUFFER)
            .or_else(|_| socket.set_send_buffer_size(RELAY_SEND_BUFFER as usize))?;
        if local.is_ipv4() {
            option::set(
                &socket,
                libc::IPPROTO_IP,
                libc::IP_MTU_DISCOVER,
                &libc::IP_PMTUDISC_PROBE,
            )?;
        } else {
            option::set(
                &socket,
                libc::IPPROTO_IPV6,
                libc::IPV6_MTU_DISCOVER,
                &libc::IPV6_PMTUDISC_PROBE,
            )?;
            option::enable(&socket, libc::IPPROTO_IPV6, libc::IPV6_DONTFRAG)?;
        }
        Udp::bind(socket, local)
    }

    pub fn local(&self) -> SocketAddr {
        self.local
    }

    /// Has the kernel merge the datagrams of a burst, so that they pass its firewall and its IP
    /// input as one. It cannot be undone: what waits in the socket could no longer be split.
    pub fn accept_merged(&self) -> io::Result<()> {
        option::enable(&self.socket, libc::IPPROTO_UDP, UDP_GRO)
    }

    /// Confines it to one device, or with `None` frees it.
    pub fn set_device(&self, index: Option<u32>) -> io::Result<()> {
        self.socket.bind_device_by_index_v4(index.and_then(NonZeroU32::new))
    }

    pub fn send_to(&self, payload: &[u8], to: SocketAddr) -> io::Result<()> {
        // The first error may be an earlier datagram's ICMP, which fails whatever comes next.
        let send = || self.socket.send_to(payload, &to.into());
        send().or_else(|_| send()).map(drop)
    }

    /// Like [`Udp::send_to`], from one of our addresses that the kernel would not choose.
    pub fn send_from(&self, from: IpAddr, payload: &[u8], to: SocketAddr) -> io::Result<()> {
        let (v4, v6);
        let source = match from {
            IpAddr::V4(from) => {
                let [any, from] =
                    [0, from.to_bits().to_be()].map(|s_addr| libc::in_addr { s_addr });
                v4 = libc::in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: from, ipi_addr: any };
                ControlMessage::Ipv4PacketInfo(&v4)
            }
            IpAddr::V6(from) => {
                let from = libc::in6_addr { s6_addr: from.octets() };
                v6 = libc::in6_pktinfo { ipi6_addr: from, ipi6_ifindex: 0 };
                ControlMessage::Ipv6PacketInfo(&v6)
            }
        };
        let (payload, to) = ([IoSlice::new(payload)], SockaddrStorage::from(to));
        sendmsg(self.socket.as_raw_fd(), &payload, &[source], MsgFlags::empty(), Some(&to))?;
        Ok(())
    }

    /// The address that a datagram to `peer` would leave from now. Nothing is sent.
    pub fn source_for(&self, peer: SocketAddr) -> io::Result<IpAddr> {
        let probe = Socket::new(Domain::for_address(peer), Type::DGRAM, None)?;
        probe.bind_device_by_index_v4(self.socket.device_index_v4()?)?;
        probe.connect(&peer.into())?;
        Ok(UdpSocket::from(probe).local_addr()?.ip())
    }

    /// The next error in the socket's queue. While there is one, the socket polls as having an error.
    pub fn take_bounce(&self) -> Option<Bounce> {
        let mut control = nix::cmsg_space!(libc::sock_extended_err, libc::sockaddr_in6);
        let mut nothing = [IoSliceMut::new(&mut [])];
        let flags = MsgFlags::MSG_ERRQUEUE | MsgFlags::MSG_DONTWAIT;
        let message = recvmsg::<SockaddrStorage>(
            self.socket.as_raw_fd(),
            &mut nothing,
            Some(&mut control),
            flags,
        )
        .ok()?;
        let peer = message.address.and_then(|address| {
            let v4 = address.as_sockaddr_in().map(|v4| SocketAddr::from((v4.ip(), v4.port())));
            v4.or(address.as_sockaddr_in6().map(|v6| SocketAddr::from((v6.ip(), v6.port()))))
        });
        let error = message.cmsgs().into_iter().flatten().find_map(|control| match control {
            ControlMessageOwned::Ipv4RecvErr(error, _)
            | ControlMessageOwned::Ipv6RecvErr(error, _) => Some(error),
            _ => None,
        });
        let (Some(peer), Some(error)) = (peer, error) else { return Some(Bounce::Other) };
        let errno = error.ee_errno as libc::c_int;
        Some(match (error.ee_origin, error.ee_type) {
            (origin, _) if errno == libc::EMSGSIZE => Bounce::TooBig {
                peer: peer.ip(),
                mtu: error.ee_info.try_into().unwrap_or(u16::MAX),
                first_hop: origin == libc::SO_EE_ORIGIN_LOCAL,
            },
            (libc::SO_EE_ORIGIN_ICMP, 3) | (libc::SO_EE_ORIGIN_ICMP6, 1) => {
                Bounce::Unreachable { peer, error: io::Error::from_raw_os_error(errno) }
            }
            _ => Bounce::Other,
        })
    }

    /// Datagrams lost to a full buffer since the last call.
    pub fn take_overflows(&mut self) -> u64 {
        self.overflows.take(&self.socket)
    }

    fn bind(socket: Socket, local: SocketAddr) -> io::Result<Udp> {
        socket.bind(&local.into())?;
        let local = socket.local_addr()?.as_socket().unwrap_or(local);
        Ok(Udp { overflows: Overflows::follow(&socket)?, socket, local })
    }
}

impl Receive for Udp {
    fn overflows(&self) -> &Overflows {
        &self.overflows
    }
}

impl AsFd for Udp {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Sends one ICMP or ICMPv6 message. They are rare, so no socket is kept.
pub(crate) fn send_icmp(to: IpAddr, message: &[u8]) -> io::Result<()> {
    let to = SocketAddr::new(to, 0);
    let protocol = if to.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
    let socket = Socket::new(Domain::for_address(to), Type::RAW.nonblocking(), Some(protocol))?;
    socket.send_to(message, &to.into()).map(drop)
}

fn open(family: Family) -> io::Result<Socket> {
    let socket =
        Socket::new([Domain::IPV4, Domain::IPV6][family.index()], Type::DGRAM.nonblocking(), None)?;
    option::enlarge_buffers(&socket)?;
    match family {
        Family::V4 => option::enable(&socket, libc::IPPROTO_IP, libc::IP_RECVERR)?,
        Family::V6 => {
            socket.set_only_v6(true)?;
            option::enable(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVERR)?;
        }
    }
    Ok(socket)
}
