//! The listening sockets of an `http` downstream.

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;

use socket2::{Domain, Socket, Type};

use super::option;

const BACKLOG: libc::c_int = 128;
/// The kernel doubles it. Left alone, it would grow to megabytes for each client that stalls.
const SEND_BUFFER: usize = 128 << 10;
/// Only a request comes in.
const RECEIVE_BUFFER: usize = 8 << 10;
/// A client that vanishes while its stream is silent is noticed after about a minute.
const KEEPALIVE: [(libc::c_int, libc::c_int); 3] =
    [(libc::TCP_KEEPIDLE, 30), (libc::TCP_KEEPINTVL, 10), (libc::TCP_KEEPCNT, 3)];

/// It hears only what arrives on `device`, even if a firewall or a port forward lets in more.
/// Its connections inherit its options.
pub(crate) fn listen(address: SocketAddr, device: u32) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.bind_device_by_index_v4(NonZeroU32::new(device))?;
    socket.set_reuse_address(true)?;
    // A new IPv6 address cannot be bound otherwise, until it is known to be no duplicate.
    option::enable(&socket, libc::IPPROTO_IP, libc::IP_FREEBIND)?;
    socket.set_tcp_nodelay(true)?;
    socket.set_send_buffer_size(SEND_BUFFER)?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    socket.set_keepalive(true)?;
    for (name, value) in KEEPALIVE {
        option::set(&socket, libc::IPPROTO_TCP, name, &value)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}
