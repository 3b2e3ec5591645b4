//! Receiving and sending many datagrams in one system call, with no allocation.

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::ptr::null_mut;

use super::option::Overflows;
use crate::wire::Family;
use crate::wire::addr::Mac;

pub(crate) const BATCH: usize = 32;
/// Room for the largest IP packet. Pages that no packet reaches never become resident.
const SLOT: usize = 65536 + 192;
/// The `virtio_net_hdr` before what a packet socket receives, and where its `gso_size` is.
const VNET_HEADER_LEN: usize = 10;
const VNET_SEGMENT_SIZE: usize = 4;
const TP_STATUS_CSUMNOTREADY: u32 = 1 << 3;

/// A `sockaddr_in`, `sockaddr_in6` or `sockaddr_ll`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, align(4))]
pub(crate) struct Address {
    bytes: [u8; 28],
    len: u32,
}

impl Address {
    pub fn udp(address: SocketAddr) -> Address {
        let port = address.port().to_be_bytes();
        match address.ip() {
            IpAddr::V4(v4) => Address::from_parts(libc::AF_INET, &[&port, &v4.octets(), &[0; 8]]),
            IpAddr::V6(v6) => {
                Address::from_parts(libc::AF_INET6, &[&port, &[0; 4], &v6.octets(), &[0; 4]])
            }
        }
    }

    /// Where a frame goes on a link. A device without link addresses ignores the MAC.
    pub fn frame(device: u32, family: Family, mac: Mac) -> Address {
        Address::link(device, ether_type(family), mac)
    }

    /// Padded: the kernel wants room for the device's address, which has 16 bytes on an IPv6 tunnel.
    pub(super) fn link(device: u32, protocol: u16, mac: [u8; 6]) -> Address {
        Address::from_parts(
            libc::AF_PACKET,
            &[&protocol.to_be_bytes(), &device.to_ne_bytes(), &[0, 0, 0, 6], &mac, &[0; 10]],
        )
    }

    pub(super) fn as_raw(&self) -> (*const libc::sockaddr, libc::socklen_t) {
        (self.bytes.as_ptr().cast(), self.len)
    }

    fn from_parts(family: libc::c_int, parts: &[&[u8]]) -> Address {
        let mut address = Address::default();
        for part in [&(family as u16).to_ne_bytes()[..]].iter().chain(parts) {
            address.bytes[address.len as usize..][..part.len()].copy_from_slice(part);
            address.len += part.len() as u32;
        }
        address
    }

    fn to_udp(self) -> Option<SocketAddr> {
        let [family_0, family_1, port_0, port_1, ..] = self.bytes;
        let ip = match u16::from_ne_bytes([family_0, family_1]).into() {
            libc::AF_INET => Family::V4.read(&self.bytes[4..]),
            libc::AF_INET6 => Family::V6.read(&self.bytes[8..]),
            _ => None,
        };
        Some(SocketAddr::new(ip?, u16::from_be_bytes([port_0, port_1])))
    }
}

pub(super) fn ether_type(family: Family) -> u16 {
    [libc::ETH_P_IP, libc::ETH_P_IPV6][family.index()] as u16
}

/// A socket that a [`RecvBatch`] can read.
pub(crate) trait Receive: AsFd {
    fn overflows(&self) -> &Overflows;
}

/// Room for the control messages that we ask for: the count of drops, and `tpacket_auxdata`.
type Control = [u64; 8];

#[derive(Clone, Copy, Default)]
struct Received {
    /// Past what a packet socket puts before the IP header.
    start: usize,
    end: usize,
    from: Address,
    checksum_unfinished: bool,
    follows_overflow: bool,
}

impl Received {
    /// Takes in what `recvmmsg` has written to `header` and its control buffer.
    fn complete(&mut self, header: &libc::mmsghdr, overflows: &Overflows) {
        let mut drops = 0;
        (self.start, self.end, self.checksum_unfinished) = (0, header.msg_len as usize, false);
        // SAFETY: the kernel has filled the buffer with whole control messages, each with the data
        // that its type calls for, and the macros stay within the length that it has set.
        unsafe {
            let mut next = libc::CMSG_FIRSTHDR(&header.msg_hdr);
            while let Some(message) = next.as_ref() {
                let data = libc::CMSG_DATA(next);
                match (message.cmsg_level, message.cmsg_type) {
                    (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                        drops = data.cast::<u32>().read_unaligned();
                    }
                    (libc::SOL_PACKET, libc::PACKET_AUXDATA) => {
                        let frame = data.cast::<libc::tpacket_auxdata>().read_unaligned();
                        self.start = self.end.min(VNET_HEADER_LEN + usize::from(frame.tp_net));
                        self.checksum_unfinished = frame.tp_status & TP_STATUS_CSUMNOTREADY != 0;
                    }
                    _ => {}
                }
                next = libc::CMSG_NXTHDR(&header.msg_hdr, next);
            }
        }
        self.follows_overflow = overflows.precede(drops);
    }
}

/// The buffers that every socket is read into, one batch at a time.
pub(crate) struct RecvBatch {
    buffer: Vec<u8>,
    received: [Received; BATCH],
}

impl Default for RecvBatch {
    fn default() -> RecvBatch {
        RecvBatch { buffer: vec![0; BATCH * SLOT], received: [Received::default(); BATCH] }
    }
}

impl RecvBatch {
    /// Reads what is waiting, and returns how many datagrams that is. An error reads none: it is
    /// one that the socket reports once, such as its device going down.
    pub fn receive(&mut self, socket: &impl Receive) -> usize {
        // SAFETY: these are C structures of integers and pointers, for which all zeroes is valid.
        let (mut headers, mut vectors, mut control): (
            [libc::mmsghdr; BATCH],
            [libc::iovec; BATCH],
            [Control; BATCH],
        ) = unsafe { zeroed() };
        let slots = self.buffer.chunks_exact_mut(SLOT).zip(&mut self.received);
        let parts = headers.iter_mut().zip(&mut vectors).zip(&mut control);
        for ((slot, received), ((header, vector), control)) in slots.zip(parts) {
            *vector = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: SLOT };
            header.msg_hdr.msg_name = received.from.bytes.as_mut_ptr().cast();
            header.msg_hdr.msg_namelen = received.from.bytes.len() as _;
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
            header.msg_hdr.msg_control = (&raw mut *control).cast();
            header.msg_hdr.msg_controllen = size_of::<Control>() as _;
        }
        let fd = socket.as_fd().as_raw_fd();
        // SAFETY: each header points at buffers of the stated sizes, which outlive the call.
        let count = unsafe {
            libc::recvmmsg(
                fd,
                headers.as_mut_ptr(),
                BATCH as _,
                libc::MSG_DONTWAIT as _,
                null_mut(),
            )
        };
        let count = usize::try_from(count).unwrap_or(0);
        for (received, header) in self.received.iter_mut().zip(&headers).take(count) {
            received.complete(header, socket.overflows());
        }
        count
    }

    pub fn datagram(&self, index: usize) -> &[u8] {
        &self.buffer[index * SLOT..][self.received[index].start..self.received[index].end]
    }

    pub fn datagram_mut(&mut self, index: usize) -> &mut [u8] {
        &mut self.buffer[index * SLOT..][self.received[index].start..self.received[index].end]
    }

    /// `None` on a packet socket.
    pub fn sender(&self, index: usize) -> Option<SocketAddr> {
        self.received[index].from.to_udp()
    }

    /// On a packet socket, the Ethernet address of the sender, unless it is a group's.
    pub fn link_sender(&self, index: usize) -> Option<Mac> {
        // `sll_halen`, and `sll_addr`.
        let (&len, address) = self.received[index].from.bytes[11..].split_first()?;
        address.first_chunk().copied().filter(|mac: &Mac| len == 6 && mac[0] & 1 == 0)
    }

    /// Whether the sender, on this machine, left the transport checksum to a network card.
    pub fn checksum_is_unfinished(&self, index: usize) -> bool {
        self.received[index].checksum_unfinished
    }

    /// Whether our socket had no room for the packets just before this one.
    pub fn follows_overflow(&self, index: usize) -> bool {
        self.received[index].follows_overflow
    }

    /// On a packet socket, the size of each payload if this is several packets merged into one (GRO, GSO).
    pub fn segment_size(&self, index: usize) -> Option<usize> {
        let size = self.buffer[index * SLOT + VNET_SEGMENT_SIZE..].first_chunk()?;
        Some(u16::from_ne_bytes(*size).into()).filter(|&size| size > 0)
    }

    /// For reading a device that has no batches.
    pub fn scratch(&mut self) -> &mut [u8] {
        &mut self.buffer[..SLOT]
    }
}

/// What became of the datagrams of a [`SendBatch`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tally {
    pub sent: u64,
    pub bytes: u64,
    pub failed: u64,
}

/// Datagrams for one socket, sent whenever there are enough and at [`SendBatch::finish`].
pub(crate) struct SendBatch<'a> {
    socket: BorrowedFd<'a>,
    /// Goes before every datagram.
    prefix: &'a [u8],
    queue: [(Address, &'a [u8]); BATCH],
    len: usize,
    tally: Tally,
    /// Cleared when the kernel has refused to segment, as it does for some devices.
    segmenting: bool,
}

impl<'a> SendBatch<'a> {
    pub fn new(socket: BorrowedFd<'a>, prefix: &'a [u8]) -> SendBatch<'a> {
        SendBatch {
            socket,
            prefix,
            queue: [(Address::default(), &[]); BATCH],
            len: 0,
            tally: Tally::default(),
            segmenting: true,
        }
    }

    pub fn push(&mut self, to: Address, datagram: &'a [u8]) {
        self.queue[self.len] = (to, datagram);
        self.len += 1;
        if self.len == BATCH {
            self.flush();
        }
    }

    /// Sends a datagram that cannot wait, after those that do.
    pub fn send_now(&mut self, to: Address, datagram: &[u8]) {
        self.flush();
        send_all(self.socket, self.prefix, &[(to, datagram)], &mut self.tally);
    }

    /// Sends datagrams of one length on a UDP socket, in one trip through the kernel if it can.
    /// They must number at most [`BATCH`], and fit one IP packet together.
    pub fn send_together(&mut self, to: Address, datagrams: &[&'a [u8]]) {
        self.flush();
        if self.segmenting
            && let Some(bytes) = send_segments(self.socket, self.prefix, to, datagrams)
        {
            self.tally.sent += datagrams.len() as u64;
            self.tally.bytes += bytes;
        } else {
            self.segmenting = false;
            for datagram in datagrams {
                self.push(to, datagram);
            }
        }
    }

    pub fn finish(mut self) -> Tally {
        self.flush();
        self.tally
    }

    fn flush(&mut self) {
        if self.len > 0 {
            send_all(self.socket, self.prefix, &self.queue[..self.len], &mut self.tally);
            self.len = 0;
        }
    }
}

fn vector(bytes: &[u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() }
}

/// UDP segmentation offload. Returns the bytes sent, which are all or none.
fn send_segments(
    socket: BorrowedFd<'_>,
    prefix: &[u8],
    to: Address,
    datagrams: &[&[u8]],
) -> Option<u64> {
    #[repr(C)]
    struct SegmentSize(libc::cmsghdr, u16);
    const UDP_SEGMENT: libc::c_int = 103;

    // SAFETY: these are C structures of integers and pointers, for which all zeroes is valid.
    let (mut header, mut size): (libc::msghdr, SegmentSize) = unsafe { zeroed() };
    size.0.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<u16>()) as _;
    (size.0.cmsg_level, size.0.cmsg_type) = (libc::IPPROTO_UDP, UDP_SEGMENT);
    size.1 = (prefix.len() + datagrams.first()?.len()) as u16;
    let mut vectors = [[vector(prefix); 2]; BATCH];
    let vectors = vectors.get_mut(..datagrams.len())?;
    for (pair, datagram) in vectors.iter_mut().zip(datagrams) {
        pair[1] = vector(datagram);
    }
    let (name, name_len) = to.as_raw();
    (header.msg_name, header.msg_namelen) = (name.cast_mut().cast(), name_len);
    (header.msg_iov, header.msg_iovlen) = (vectors.as_mut_ptr().cast(), (2 * vectors.len()) as _);
    (header.msg_control, header.msg_controllen) =
        ((&raw mut size).cast(), size_of::<SegmentSize>() as _);
    // SAFETY: the header points at an address and at data that outlive the call and are only read.
    unsafe { libc::sendmsg(socket.as_raw_fd(), &header, libc::MSG_DONTWAIT) }.try_into().ok()
}

/// Never waits, and one datagram's failure does not hold up the rest.
fn send_all(
    socket: BorrowedFd<'_>,
    prefix: &[u8],
    datagrams: &[(Address, &[u8])],
    tally: &mut Tally,
) {
    // SAFETY: these are C structures of integers and pointers, for which all zeroes is valid.
    let (mut headers, mut vectors): ([libc::mmsghdr; BATCH], [[libc::iovec; 2]; BATCH]) =
        unsafe { zeroed() };
    let skipped = usize::from(prefix.is_empty());
    for ((header, vectors), (to, datagram)) in headers.iter_mut().zip(&mut vectors).zip(datagrams) {
        *vectors = [vector(prefix), vector(datagram)];
        let (name, name_len) = to.as_raw();
        header.msg_hdr.msg_name = name.cast_mut().cast();
        header.msg_hdr.msg_namelen = name_len;
        header.msg_hdr.msg_iov = vectors[skipped..].as_mut_ptr();
        header.msg_hdr.msg_iovlen = (2 - skipped) as _;
    }
    let mut rest = &mut headers[..datagrams.len()];
    let mut retried = false;
    while !rest.is_empty() {
        // SAFETY: the headers point at addresses and data that outlive the call and are only read.
        // It is the bare system call because 64-bit musl's wrapper sends one datagram at a time.
        let sent = unsafe {
            libc::syscall(
                libc::SYS_sendmmsg,
                socket.as_raw_fd(),
                rest.as_mut_ptr(),
                rest.len(),
                libc::MSG_DONTWAIT,
            )
        };
        if let Ok(sent @ 1..) = usize::try_from(sent) {
            tally.sent += sent as u64;
            tally.bytes += rest[..sent].iter().map(|header| u64::from(header.msg_len)).sum::<u64>();
            (rest, retried) = (&mut rest[sent..], false);
        } else if retried || io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock {
            tally.failed += 1;
            (rest, retried) = (&mut rest[1..], false);
        } else {
            // The error may have been an earlier datagram's ICMP, which fails whatever comes next.
            retried = true;
        }
    }
}
