//! Putting accepted packets on a downstream: a LAN, the local device, a relay's tunnels, a feed
//! or a queue.

use std::os::fd::AsFd;
use std::time::Duration;

use litemap::LiteMap;
use log::warn;

use super::fast::FastPath;
use super::pace::Pace;
use super::ports::{DownstreamPort, LinkPort, RelayPort, UpstreamPort};
use super::table::{DownstreamId, Table, UpstreamId};
use super::{Relays, Tunnels};
use crate::sys::batch::{Address, BATCH, SendBatch};
use crate::sys::udp;
use crate::time::Instant;
use crate::wire::ip::{Header, UDP_HEADER_LEN};
use crate::wire::loss::TS_PACKET_LEN;
use crate::wire::{ChannelKey, DropReason, Family, addr, amt, oversize};

/// ICMP errors per second that one relay sends to sources.
const ERROR_RATE: u32 = 2;
const SIZE_WARNING_INTERVAL: Duration = Duration::from_secs(60);
/// To more tunnels than this, packets that wait together are sent together. To a few there is little
/// to save, and a gateway on the same machine would get them still merged, off its fast path.
const FEW_TUNNELS: usize = 8;
/// In bytes. With their AMT headers and one outer header, they must fit the largest IP packet.
const LONGEST_RUN: usize = 65_000;

/// What delivering needs besides the packets.
pub(super) struct Delivery<'a, R> {
    pub table: &'a mut Table,
    pub ports: &'a mut LiteMap<DownstreamId, DownstreamPort>,
    pub upstreams: &'a LiteMap<UpstreamId, UpstreamPort>,
    pub fast: &'a mut FastPath,
    pub relays: &'a mut R,
    pub pace: &'a mut Pace,
    /// Where fragments are built.
    pub scratch: &'a mut Vec<u8>,
    pub now: Instant,
}

/// Puts packets on one port, and counts those that cannot go.
struct Sender<'a> {
    table: &'a mut Table,
    scratch: &'a mut Vec<u8>,
    now: Instant,
}

impl<R: Relays> Delivery<'_, R> {
    pub fn deliver<'p>(
        &mut self,
        downstream: DownstreamId,
        packets: impl Iterator<Item = (&'p Header, &'p [u8])> + Clone,
    ) {
        let Some(port) = self.ports.get_mut(&downstream) else { return };
        self.pace.note_delivery(matches!(port, DownstreamPort::Http(_)), self.now);
        let mut sender = Sender { table: self.table, scratch: self.scratch, now: self.now };
        match port {
            DownstreamPort::Lan(port) => sender.on_link(port, Some(downstream), packets),
            // The kernel takes any size from a TUN device, whatever its MTU.
            DownstreamPort::Local(port) => {
                let failed = packets.filter(|(_, packet)| port.tun.send(packet).is_err()).count();
                self.table.drops.add(DropReason::SendFailed, failed as u64);
            }
            DownstreamPort::Relay(port) => {
                if let Some(tunnels) = self.relays.tunnels(downstream) {
                    sender.in_tunnels(port, tunnels, packets);
                }
            }
            DownstreamPort::Http(feeds) => {
                for (header, packet) in packets {
                    feeds.push(header, packet, &mut self.table.drops, self.now);
                }
            }
            DownstreamPort::Program(queue) => {
                for (header, packet) in packets {
                    queue.push(header, packet);
                }
            }
        }
    }

    pub fn deliver_one(&mut self, downstream: DownstreamId, header: &Header, packet: &[u8]) {
        self.deliver(downstream, [(header, packet)].into_iter());
    }

    /// Puts a packet on a native upstream's link.
    pub fn export(&mut self, upstream: UpstreamId, header: &Header, packet: &[u8]) {
        if let Some(UpstreamPort::Native(port)) = self.upstreams.get(&upstream) {
            let mut sender = Sender { table: self.table, scratch: self.scratch, now: self.now };
            sender.on_link(port, None, [(header, packet)].into_iter());
        }
    }
}

impl Sender<'_> {
    fn on_link<'p>(
        &mut self,
        port: &LinkPort,
        lan: Option<DownstreamId>,
        packets: impl Iterator<Item = (&'p Header, &'p [u8])>,
    ) {
        let mut batch = port.batch();
        for (header, packet) in packets {
            let group = [addr::multicast_mac(header.destination)];
            let macs = lan.and_then(|lan| self.table.macs(channel_of(header), lan));
            let mut fits = true;
            for &mac in macs.unwrap_or(&group) {
                let to = Address::frame(port.device, header.family(), mac);
                fits &= fit(&mut batch, to, header, packet, port.mtu, self.scratch);
            }
            if !fits {
                self.count_too_big(header, port.mtu, "the link");
            }
        }
        self.table.drops.add(DropReason::SendFailed, batch.finish().failed);
    }

    /// RFC 7450 §5.3.3.6.
    fn in_tunnels<'p>(
        &mut self,
        port: &mut RelayPort,
        relay: &mut impl Tunnels,
        packets: impl Iterator<Item = (&'p Header, &'p [u8])> + Clone,
    ) {
        let common_mtu = relay.common_mtu(self.now);
        for socket in &port.sockets {
            let local = socket.local().ip();
            if !relay.listens_on(local) {
                continue;
            }
            let mut batch = SendBatch::new(socket.as_fd(), &amt::DATA_HEADER);
            let mut queue = packets.clone().peekable();
            while let Some((header, packet)) = queue.next() {
                let key = channel_of(header);
                let receivers = || relay.receivers(key).filter(|endpoint| endpoint.local == local);
                let (mut headers, mut run, mut len) = ([header; BATCH], [packet; BATCH], 1);
                if packet.len() <= relay.usual_mtu() && receivers().nth(FEW_TUNNELS).is_some() {
                    let alike = |(next, bytes): &(&Header, &[u8])| {
                        channel_of(next) == key && bytes.len() == packet.len()
                    };
                    while len < BATCH.min(LONGEST_RUN / packet.len())
                        && let Some(next) = queue.next_if(alike)
                    {
                        (headers[len], run[len]) = next;
                        len += 1;
                    }
                }
                for gateway in receivers().map(|endpoint| endpoint.gateway) {
                    let mtu = if packet.len() <= common_mtu {
                        common_mtu
                    } else {
                        relay.tunnel_mtu(gateway.ip(), self.now)
                    };
                    let to = Address::udp(gateway);
                    if len > 1 && packet.len() <= mtu {
                        batch.send_together(to, &run[..len]);
                        continue;
                    }
                    for (header, packet) in headers.iter().zip(&run[..len]) {
                        fit(&mut batch, to, header, packet, mtu, self.scratch);
                    }
                }
            }
            let tally = batch.finish();
            let outer_headers = (amt::overhead(Family::of(local)) - amt::DATA_HEADER.len()) as u64;
            relay.count_sent(tally.sent, tally.bytes + tally.sent * outer_headers);
            self.table.drops.add(DropReason::SendFailed, tally.failed);
        }
        for (header, packet) in packets {
            if packet.len() > common_mtu && !header.may_fragment {
                self.report_too_big(port, relay, header, packet);
            }
        }
    }

    /// §5.3.3.6.2: one error for all tunnels, and only where there is one source to act on it.
    fn report_too_big(
        &mut self,
        port: &mut RelayPort,
        relay: &impl Tunnels,
        header: &Header,
        packet: &[u8],
    ) {
        let receivers = relay.receivers(channel_of(header));
        let mtus = receivers.map(|endpoint| relay.tunnel_mtu(endpoint.gateway.ip(), self.now));
        let Some(mtu) = mtus.min().filter(|&mtu| mtu < packet.len()) else { return };
        self.count_too_big(header, mtu, "a tunnel");
        if addr::is_ssm(header.destination) && port.errors.allow(ERROR_RATE, self.now) {
            let message = oversize::too_big_message(header, packet, mtu as u16);
            _ = udp::send_icmp(header.source, &message);
        }
    }

    fn count_too_big(&mut self, header: &Header, mtu: usize, way: &str) {
        self.table.drops.count(DropReason::TooBig);
        if let Some(entry) = self.table.lookup(header.source, header.destination) {
            entry.meter.last_too_big = Some(self.now);
        }
        if self.table.last_size_warning.is_none_or(|at| at + SIZE_WARNING_INTERVAL <= self.now) {
            self.table.last_size_warning = Some(self.now);
            warn_of_size(header, mtu, way);
        }
    }
}

/// In the sender's terms, which are the bytes of UDP payload.
#[cold]
fn warn_of_size(header: &Header, mtu: usize, way: &str) {
    let payload = |len: usize| len.saturating_sub(header.payload_offset + UDP_HEADER_LEN);
    let (key, sent, fits) = (channel_of(header), payload(header.len), payload(mtu));
    let whole_packets = fits - fits % TS_PACKET_LEN;
    warn!(
        "channel {key}: packets with {sent} bytes of UDP payload are dropped, because {way} takes \
         at most {fits}; have the sender use smaller ones (for MPEG-TS from ffmpeg, \
         pkt_size={whole_packets})"
    );
}

/// Queues a packet, in fragments if it must and may be cut. Returns false if it cannot go.
fn fit<'p>(
    batch: &mut SendBatch<'p>,
    to: Address,
    header: &Header,
    packet: &'p [u8],
    mtu: usize,
    scratch: &mut Vec<u8>,
) -> bool {
    if packet.len() <= mtu {
        batch.push(to, packet);
        return true;
    }
    oversize::fragment(header, packet, mtu, scratch, &mut |fragment| batch.send_now(to, fragment))
}

fn channel_of(header: &Header) -> ChannelKey {
    ChannelKey::specific(header.source, header.destination)
}
