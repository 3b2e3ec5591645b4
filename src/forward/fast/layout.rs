//! What the program and the daemon share: the maps, and the records in them.
//!
//! Addresses and ports are as on the wire, with IPv4 in the first four bytes of sixteen. Counters
//! have 32 bits and wrap, so that a 32-bit router never reads half of an update.

use std::io;
use std::net::IpAddr;

use bytemuck::{Pod, Zeroable};

use crate::sys::bpf::{Map, MapKind};
use crate::sys::netlink::Link;
use crate::wire::addr::Mac;
use crate::wire::{ChannelKey, Family, Prefix};

pub(super) const MAX_CHANNELS: u32 = 2048;
pub(super) const MAX_OUTPUTS: usize = 16;
pub(super) const MAX_SOURCES: usize = 4;
pub(super) const PID_SLOTS: usize = 128;
/// The kernel's helpers refuse packets much longer than a jumbo frame.
pub(super) const MAX_PACKET_LEN: u32 = 9216;
pub(super) const ETHERNET_HEADER_LEN: usize = 14;
/// The index of `lo`, in every network namespace.
pub(super) const LOOPBACK: u32 = 1;

/// The program tells time in ticks of 2^20 ns, about a millisecond.
pub(super) const TICK_SHIFT: i32 = 20;
/// About ten seconds.
pub(super) const PASS_TICKS: u32 = 10_000;

/// The eBPF maps through which the daemon and the program talk.
pub(super) struct Maps {
    /// [`Key`] to [`Route`]. Only the daemon writes it.
    pub routes: Map,
    /// [`Route::slot`] to [`Counters`], for each CPU.
    pub counters: Map,
    /// [`Route::slot`] to [`Stream`].
    pub streams: Map,
    /// One [`Scratch`] for each CPU.
    pub scratch: Map,
    /// One `u32`, which is not zero while the program is on `lo` too.
    pub splits: Map,
}

impl Maps {
    pub fn new() -> io::Result<Maps> {
        let numbered = |kind, value_len, len| Map::new(kind, size_of::<u32>(), value_len, len);
        Ok(Maps {
            routes: Map::new(
                MapKind::Hash,
                size_of::<Key>(),
                size_of::<Route>(),
                2 * MAX_CHANNELS,
            )?,
            counters: numbered(MapKind::PerCpuArray, size_of::<Counters>(), MAX_CHANNELS)?,
            streams: numbered(MapKind::Hash, size_of::<Stream>(), MAX_CHANNELS)?,
            scratch: numbered(MapKind::PerCpuArray, size_of::<Scratch>(), 1)?,
            splits: numbered(MapKind::Array, size_of::<u32>(), 1)?,
        })
    }
}

/// The source and group by which the program looks a route up.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Key {
    /// Zero for any source.
    pub source: [u8; 16],
    pub group: [u8; 16],
}

impl From<&ChannelKey> for Key {
    fn from(key: &ChannelKey) -> Key {
        Key { source: key.source.map_or([0; 16], padded), group: padded(key.group) }
    }
}

/// Where a channel's packets come in and go out. No packet matches a route of all zeroes, so such a
/// route keeps its source's packets from taking the (*,G) route.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Route {
    pub input: Input,
    pub slot: u32,
    /// The longest packet that all outputs take.
    pub mtu: u32,
    /// Zero admits all.
    pub source_count: u32,
    /// A [`crate::forward::table::Ttl1`].
    pub ttl1: u32,
    pub padding: u32,
    pub sources: [Range; MAX_SOURCES],
    /// Ends at the first with no device.
    pub outputs: [Output; MAX_OUTPUTS],
}

/// Where a route's packets must come in.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Input {
    pub device: u32,
    /// The length of the tunnel's addresses; zero on a native link.
    pub address_len: u32,
    pub relay: [u8; 16],
    pub local: [u8; 16],
    /// The relay's, then ours.
    pub ports: [[u8; 2]; 2],
}

/// A prefix of the sources that an any-source route admits.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Range {
    pub address: [u8; 16],
    pub mask: [u8; 16],
}

impl Range {
    pub fn new(prefix: &Prefix) -> Range {
        let mask = !u128::MAX.unbounded_shr(prefix.length().into());
        Range { address: padded(prefix.address()), mask: mask.to_be_bytes() }
    }
}

/// A device that a route sends to, and the Ethernet header to send with.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(8))]
pub(super) struct Output {
    pub device: u32,
    pub header: [u8; ETHERNET_HEADER_LEN],
    pub padding: [u8; 6],
}

impl Output {
    pub fn new(link: &Link, family: Family, to: Mac) -> Output {
        let mut output = Output { device: link.index, ..Output::zeroed() };
        output.header[..6].copy_from_slice(&to);
        output.header[6..12].copy_from_slice(&link.mac);
        output.header[12..].copy_from_slice(&ether_type(family).to_be_bytes());
        output
    }
}

/// What one CPU has forwarded of one channel.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Counters {
    pub packets: u32,
    pub bytes: u32,
    pub last_tick: u32,
    pub padding: u32,
}

/// What the program remembers of one channel from packet to packet.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Stream {
    /// Nanoseconds; zero until the first packet.
    pub first_packet: u64,
    /// The flow of the first packet. Loss is measured in this flow only.
    pub flow: Flow,
    pub send_failures: u32,
    /// A [`PassReason`], or zero.
    pub pass_reason: u32,
    pub pass_tick: u32,
    pub rtp: Losses,
    pub ts: Losses,
    pub sequences: Sequences,
}

/// One UDP flow within a channel: its source address and destination port.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Flow {
    pub source: [u8; 16],
    /// In the machine's order.
    pub port: u32,
}

/// The packets received and lost, by one method of measuring.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Losses {
    pub received: u32,
    pub lost: u32,
}

/// Where the loss meter is in the stream. All zeroes means that it has seen nothing yet.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Sequences {
    /// Bit n is set while RTP packet `highest - n` counts as lost.
    pub missing: u64,
    /// Whether `missing`, `ssrc` and `highest` mean anything.
    pub rtp_known: u32,
    pub ssrc: u32,
    pub highest: u32,
    /// Another numbering, on probation, and how many packets in a row have followed it.
    pub candidate_ssrc: u32,
    pub candidate: u32,
    pub run: u32,
    /// Whether `pids`, the last continuity counter of each, means anything.
    pub pids_known: u32,
    pub padding: u32,
    pub pids: [u16; PID_SLOTS],
}

/// Why the program leaves a channel to user space for [`PASS_TICKS`]. Passing up only the odd
/// packet would let the others overtake it, and each path would count the other's as lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PassReason {
    Merged = 1,
    Fragments,
    Unusual,
    TooBig,
    Listener,
}

impl PassReason {
    pub const ALL: [PassReason; 5] = [
        PassReason::Merged,
        PassReason::Fragments,
        PassReason::Unusual,
        PassReason::TooBig,
        PassReason::Listener,
    ];
}

/// The program's variables. Without CAP_PERFMON, the stack would cost a speculation barrier for
/// most stores, and some kernels would refuse the narrow ones.
#[repr(C)]
pub(super) struct Scratch {
    pub key: Key,
    /// The tunnel's IP header; then its UDP header, AMT's two bytes and the one after.
    pub outer: [u8; 40],
    pub tunnel: [u8; 16],
    /// The multicast packet's IP and UDP headers.
    pub inner: [u8; 48],
    /// The piece of the payload that the loss meter is looking at.
    pub sample: [u8; 16],
    /// Where the multicast packet starts, and its length.
    pub offset: u32,
    pub len: u32,
    /// Where the UDP payload starts in the finished frame.
    pub payload: u32,
    pub flow: Flow,
    pub tick: u32,
    /// Transport packets found missing so far in this datagram.
    pub lost: u32,
    /// Where the packet has come in, before any trip to `lo`.
    pub device: u32,
    /// These outlast a packet: the numbers of the latest trips that have begun and ended.
    pub trip_started: u32,
    pub trip_ended: u32,
}

pub(super) fn ether_type(family: Family) -> u16 {
    [libc::ETH_P_IP, libc::ETH_P_IPV6][family.index()] as u16
}

pub(super) fn padded(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(v4) => (u128::from(v4.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(v6) => v6.octets(),
    }
}
