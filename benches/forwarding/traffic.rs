//! The stream that is measured, and sockets that move it with as little work as they can.

use std::io::{IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use amtd::lab::{Channel, Node};
use amtd::sys::lab::socket::{Membership, change_membership};
use amtd::wire::amt;
use amtd::wire::ip::{V4_HEADER_LEN, udp_packet};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, recvmmsg, sendmmsg};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

pub const PAYLOAD_LEN: usize = 7 * 188;
pub const BURST: usize = 32;

/// One burst of MPEG-TS, which the loss meter has to read and which follows on from itself.
pub fn payloads() -> Vec<Vec<u8>> {
    let packet =
        |number: usize| [&[0x47, 0x01, 0x00, 0x10 | number as u8 & 15][..], &[0xaa; 184]].concat();
    (0..BURST).map(|index| (7 * index..7 * index + 7).flat_map(packet).collect()).collect()
}

/// Has no inner UDP checksum: on a veth, nobody computes or checks that of the baseline either.
pub fn tunnelled(channel: Channel, payload: &[u8]) -> Vec<u8> {
    let mut packet = udp_packet(channel.source, channel.group, channel.port, 16, payload);
    packet[V4_HEADER_LEN + 6..][..2].fill(0);
    [&amt::DATA_HEADER, &packet[..]].concat()
}

pub struct Sender {
    socket: UdpSocket,
    headers: MultiHeaders<SockaddrStorage>,
}

impl Sender {
    pub fn new(socket: UdpSocket, most: usize) -> Sender {
        setsockopt(&socket, sockopt::SndBufForce, &(16 << 20)).unwrap();
        Sender { socket, headers: MultiHeaders::preallocate(most, None) }
    }

    /// One system call for all of them.
    pub fn send(&mut self, messages: &[[IoSlice<'_>; 1]], to: &[Option<SockaddrStorage>]) {
        let socket = self.socket.as_raw_fd();
        let sent = sendmmsg(socket, &mut self.headers, messages, to, [], MsgFlags::empty());
        assert_eq!(sent.expect("send").count(), messages.len());
    }
}

pub struct Receiver {
    pub socket: UdpSocket,
    headers: MultiHeaders<()>,
    buffers: Vec<[u8; 1500]>,
}

impl Receiver {
    /// Gets what is sent to the channel's port, whether to the group or to `host` itself.
    pub fn new(host: &Node, channel: Channel) -> Receiver {
        let socket = Socket::from(host.udp(&SocketAddr::from(([0; 4], channel.port)).to_string()));
        setsockopt(&socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
        let (index, join) = (host.index("eth0"), Membership::JoinSource(channel.source));
        host.must("join", || change_membership(&socket, index, channel.group, join));
        let headers = MultiHeaders::preallocate(2 * BURST, None);
        Receiver { socket: socket.into(), headers, buffers: vec![[0; 1500]; 2 * BURST] }
    }

    /// Reads up to `most` of what has arrived, in one call, and counts the whole payloads.
    pub fn receive(&mut self, most: usize) -> usize {
        let buffers = self.buffers.iter_mut().take(most);
        let mut slices: Vec<_> = buffers.map(|buffer| [IoSliceMut::new(buffer)]).collect();
        let socket = self.socket.as_raw_fd();
        recvmmsg(socket, &mut self.headers, &mut slices, MsgFlags::MSG_DONTWAIT, None)
            .map_or(0, |messages| messages.filter(|message| message.bytes == PAYLOAD_LEN).count())
    }

    pub fn drain(&mut self) -> usize {
        std::iter::repeat_with(|| self.receive(2 * BURST)).take_while(|&count| count > 0).sum()
    }
}
