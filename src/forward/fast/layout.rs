//! What the program and the daemon share: the maps, and the records in them.
//!
//! Addresses and ports are as on the wire, with IPv4 in the first four bytes of sixteen. Counters
//! have 32 bits and wrap, so that a 32-bit router never reads half of an update.

use std::io;
use std::net::IpAddr;

use bytemuck::{Pod, Zeroable};

use crate::sys::bpf::{Map, MapKind};
use crate::sys::netlink::Link;
use crate::wire::addr::{self, Mac};
use crate::wire::{ChannelKey, Family, Prefix};

pub(super) const MAX_CHANNELS: u32 = 2048;
pub(super) const FIRST_STREAMS: u32 = 64;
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
    /// For each family, [`route_key`] to [`Route`]. Only the daemon writes them.
    pub routes: [Map; 2],
    /// [`Route::slot`] to [`Counters`], for each CPU.
    pub counters: Map,
    /// [`Route::slot`] to [`Stream`]. The array is quicker, but takes its memory whether used or not.
    pub first_streams: Map,
    pub streams: Map,
    /// One [`Scratch`] for each CPU.
    pub scratch: Map,
    /// One `u32`, which is not zero while the program is on `lo` too.
    pub splits: Map,
}

impl Maps {
    pub fn new() -> io::Result<Maps> {
        let numbered = |kind, value_len, len| Map::new(kind, size_of::<u32>(), value_len, len);
        let routes = |family: Family| {
            Map::new(MapKind::Hash, 2 * family.address_len(), size_of::<Route>(), 2 * MAX_CHANNELS)
        };
        Ok(Maps {
            routes: [routes(Family::V4)?, routes(Family::V6)?],
            first_streams: numbered(MapKind::Array, size_of::<Stream>(), FIRST_STREAMS)?,
            counters: numbered(MapKind::PerCpuArray, size_of::<Counters>(), MAX_CHANNELS)?,
            streams: numbered(MapKind::Hash, size_of::<Stream>(), MAX_CHANNELS)?,
            scratch: numbered(MapKind::PerCpuArray, size_of::<Scratch>(), 1)?,
            splits: numbered(MapKind::Array, size_of::<u32>(), 1)?,
        })
    }
}

/// The source, or zeroes for any, and the group. The kernel compares keys byte by byte.
pub(super) fn route_key(key: &ChannelKey) -> Vec<u8> {
    let mut bytes = Vec::new();
    addr::write(key.source.unwrap_or(key.family().unspecified()), &mut bytes);
    addr::write(key.group, &mut bytes);
    bytes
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
    /// The sum of the tunnel's UDP pseudo-header without the length, as a load of it would give it.
    pub pseudo_header: u32,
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
    pub padding: [u8; 6],
    pub header: [u8; ETHERNET_HEADER_LEN],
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
    /// The main flow. Loss is measured in this flow only.
    pub source: [u8; 16],
    pub port: [u8; 2],
    /// On which port the program last looked for a listener, and when.
    pub looked_port: [u8; 2],
    pub looked_tick: u32,
    /// How many flows have been the main one.
    pub main_flows: u32,
    /// The flow that may become the next, and how far it has got.
    pub challenger_source: [u8; 16],
    pub challenger_port: [u8; 2],
    pub lead: u16,
    pub padding: u32,
    pub send_failures: u32,
    /// A [`PassReason`], or zero.
    pub pass_reason: u32,
    pub pass_tick: u32,
    pub rtp: Losses,
    pub ts: Losses,
    pub sequences: Sequences,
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
    /// One more slot, which takes what belongs to no PID.
    pub spare: u64,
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
    /// The multicast packet's addresses and ports, and the key of its group's (*,G) route.
    pub tuple: [u8; 40],
    pub any_source: [u8; 32],
    /// The start of the frames that are sent, after two spare bytes.
    pub start: [u8; 32],
    /// The piece of the payload that the loss meter is looking at.
    pub sample: [u8; 16],
    /// The start of a frame that is not read in place.
    pub headers: [u8; 192],
    /// The flow of a packet outside the main flow.
    pub source: [u8; 16],
    pub port: [u8; 2],
    pub padding: [u8; 6],
    /// Where in the frame the next copy is to come from.
    pub offset: u32,
    /// Of the multicast packet.
    pub len: u32,
    /// Zero if the tunnel's UDP checksum may be one that is left to a network card.
    pub is_checksum_finished: u32,
    /// The time, and the count of the kernel's timer when that was read.
    pub tick: u32,
    pub jiffies: u32,
    pub pass_reason: u32,
    /// Transport packets found missing so far in this datagram.
    pub lost: u32,
    /// Where the packet has come in, before any trip to `lo`, and what was found there.
    pub device: u32,
    pub has_listener: u32,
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
