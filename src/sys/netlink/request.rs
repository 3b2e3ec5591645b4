//! Building a request and waiting for the kernel's answer.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use libc::c_int;
use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, recv, send, socket,
};

use super::message::{ALIGNMENT, ATTRIBUTE_HEADER_LEN, HEADER_LEN, Message, messages, u32_at};

/// One route-netlink request. It acts on the network namespace of the thread that sends it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Request(Vec<u8>);

impl Request {
    /// `flags` are the `NLM_F_*` beyond REQUEST and ACK; `header` is the fixed one of `kind`.
    pub fn new(kind: u16, flags: c_int, header: &[u8]) -> Request {
        let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
        let mut bytes = vec![0; HEADER_LEN];
        bytes[4..6].copy_from_slice(&kind.to_ne_bytes());
        bytes[6..8].copy_from_slice(&flags.to_ne_bytes());
        Request(bytes).raw(header)
    }

    /// Appends bytes that are no attribute.
    pub fn raw(mut self, bytes: &[u8]) -> Request {
        self.0.extend_from_slice(bytes);
        self.0.resize(self.0.len().next_multiple_of(ALIGNMENT), 0);
        self
    }

    pub fn bytes(self, kind: u16, value: &[u8]) -> Request {
        let len = (ATTRIBUTE_HEADER_LEN + value.len()) as u16;
        self.raw([len.to_ne_bytes(), kind.to_ne_bytes()].as_flattened()).raw(value)
    }

    pub fn u32(self, kind: u16, value: u32) -> Request {
        self.bytes(kind, &value.to_ne_bytes())
    }

    pub fn text(self, kind: u16, value: &str) -> Request {
        self.bytes(kind, &[value.as_bytes(), &[0]].concat())
    }

    pub fn address(self, kind: u16, value: IpAddr) -> Request {
        match value {
            IpAddr::V4(v4) => self.bytes(kind, &v4.octets()),
            IpAddr::V6(v6) => self.bytes(kind, &v6.octets()),
        }
    }

    /// An attribute that holds whatever `fill` appends.
    pub fn nest(self, kind: u16, fill: impl FnOnce(Request) -> Request) -> Request {
        self.bytes(kind | libc::NLA_F_NESTED as u16, &fill(Request(Vec::new())).0)
    }

    /// Returns once the kernel has carried it out, which it does within the call.
    pub fn send(self) -> io::Result<()> {
        self.query(&mut |_| ())
    }

    /// Sends it and hands each message of the answer to `each`.
    pub fn query(mut self, each: &mut dyn FnMut(Message<'_>)) -> io::Result<()> {
        let len = self.0.len() as u32;
        self.0[..4].copy_from_slice(&len.to_ne_bytes());
        // With a socket of its own, no answer can belong to another request.
        let socket = open(SockFlag::empty())?;
        send(socket.as_raw_fd(), &self.0, MsgFlags::empty())?;
        let mut buffer = Vec::new();
        loop {
            for message in messages(receive(&socket, &mut buffer)?) {
                if !matches!(message.kind.into(), libc::NLMSG_ERROR | libc::NLMSG_DONE) {
                    each(message);
                    continue;
                }
                return match u32_at(message.payload, 0).unwrap_or(0) as i32 {
                    0.. => Ok(()),
                    code => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                };
            }
        }
    }
}

pub(super) fn open(flags: SockFlag) -> nix::Result<OwnedFd> {
    let flags = flags | SockFlag::SOCK_CLOEXEC;
    socket(AddressFamily::Netlink, SockType::Raw, flags, SockProtocol::NetlinkRoute)
}

/// Reads one whole datagram, growing `buffer` to fit.
pub(super) fn receive<'a>(socket: &OwnedFd, buffer: &'a mut Vec<u8>) -> nix::Result<&'a [u8]> {
    let peek = MsgFlags::MSG_PEEK | MsgFlags::MSG_TRUNC;
    let len = loop {
        match recv(socket.as_raw_fd(), &mut [], peek) {
            Err(Errno::EINTR) => {}
            result => break result?,
        }
    };
    buffer.resize(len, 0);
    let len = recv(socket.as_raw_fd(), buffer, MsgFlags::empty())?;
    Ok(&buffer[..len])
}
