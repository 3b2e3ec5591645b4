//! The packet path in user space: read a batch, sort each datagram, deliver the batch.

use std::io;
use std::ops::Range;

use super::deliver::Delivery;
use super::fast::FastPath;
use super::pace::Pace;
use super::ports::{DownstreamPort, LocalPort, Ports, UpstreamPort};
use super::sort::is_unwanted;
use super::table::{DownstreamId, Input, Table, UpstreamId};
use super::{Endpoint, Origin, Received, Relays, Sorted, Transmit};
use crate::sys::batch::{BATCH, RecvBatch};
use crate::sys::packet::PacketSocket;
use crate::sys::poll::Event;
use crate::sys::udp::{Bounce, Udp};
use crate::time::Instant;
use crate::wire::ip::Header;
use crate::wire::{DropReason, Drops, oversize};

/// How many ICMP errors one read takes from a socket.
const BOUNCES: usize = 4 * BATCH;

/// Moves packets between the ports, as the table says.
#[derive(Default)]
pub(crate) struct Forwarder {
    pub ports: Ports,
    pub fast: FastPath,
    pub pace: Pace,
    buffers: Buffers,
    scratch: Vec<u8>,
}

/// They grow to their working size once.
#[derive(Default)]
struct Buffers {
    batch: RecvBatch,
    /// The batch's packets that passed every check, once for each of their outputs.
    accepted: Vec<Accepted>,
    /// The rest of the batch, for control.
    received: Vec<Received>,
    /// Where the parts of a merged packet are built.
    part: Vec<u8>,
}

struct Accepted {
    output: DownstreamId,
    header: Header,
    /// Which datagram of the batch, and where in it the packet is.
    index: usize,
    range: Range<usize>,
}

impl Forwarder {
    /// Reads one batch from the socket that `event` is about, if it is a port's, and forwards its
    /// data. The rest waits in [`Forwarder::take_received`].
    ///
    /// Returns whether to read that socket again before the others. Copying one batch of data into
    /// thousands of tunnels takes long, and their handshakes must keep up.
    pub fn read(
        &mut self,
        event: Event,
        table: &mut Table,
        relays: &mut impl Relays,
        now: Instant,
    ) -> bool {
        let Forwarder { ports: Ports { upstreams, downstreams }, fast, pace, buffers, scratch } =
            self;
        let mut delivery =
            Delivery { table, ports: downstreams, upstreams, fast, relays, pace, scratch, now };
        for (&id, port) in upstreams.iter() {
            match port {
                UpstreamPort::Tunnel(port) => {
                    let Some(socket) = event.among(&port.sockets) else { continue };
                    buffers.read_tunnel(id, socket, event, &mut delivery);
                }
                UpstreamPort::Native(port) => {
                    let Some(socket) = event.among(&port.sockets) else { continue };
                    buffers.read_native(id, port.device, socket, &mut delivery);
                }
            }
            pace.note_read(buffers.batch.is_full());
            return false;
        }
        for (&id, port) in delivery.ports.iter_mut() {
            match port {
                DownstreamPort::Lan(port) => {
                    let Some(socket) = event.among(&port.sockets) else { continue };
                    let count = buffers.batch.receive(socket);
                    buffers.sort_lan(id, count, &mut delivery);
                    pace.note_read(buffers.batch.is_full());
                    break;
                }
                DownstreamPort::Local(port) if event.is_for(&port.tun) => {
                    buffers.read_local(id, port, delivery.table, now);
                }
                DownstreamPort::Relay(port) => {
                    if let Some(socket) = event.among(&port.sockets) {
                        let count = buffers.read_gateways(id, socket, event, delivery.table, now);
                        return count == BATCH;
                    }
                }
                DownstreamPort::Local(_) | DownstreamPort::Http(_) | DownstreamPort::Program(_) => {
                }
            }
        }
        false
    }

    /// Sends a control message, and returns whether it has left. What is lost the protocols repeat,
    /// as they would on a broken link.
    pub fn send(&mut self, transmit: &Transmit, drops: &mut Drops) -> bool {
        let Ports { upstreams, downstreams } = &self.ports;
        let mut count_failure = |is_sent: bool| {
            if !is_sent {
                drops.count(DropReason::SendFailed);
            }
            is_sent
        };
        match *transmit {
            Transmit::Upstream { upstream, ref packet } => match upstreams.get(&upstream) {
                Some(UpstreamPort::Native(port)) => count_failure(port.send(packet)),
                Some(UpstreamPort::Tunnel(_)) | None => false,
            },
            Transmit::Downstream { downstream, ref packet } => match downstreams.get(&downstream) {
                Some(DownstreamPort::Lan(port)) => port.send(packet),
                Some(DownstreamPort::Local(port)) => port.tun.send(packet).is_ok(),
                Some(
                    DownstreamPort::Relay(_) | DownstreamPort::Http(_) | DownstreamPort::Program(_),
                )
                | None => false,
            },
            Transmit::ToRelay { upstream, ref datagram } => {
                let Some(UpstreamPort::Tunnel(port)) = upstreams.get(&upstream) else {
                    return false;
                };
                let (relay, result) = (datagram.to, port.send(datagram));
                let is_sent = result.is_ok();
                self.buffers.received.push(match result {
                    Ok(None) => return true,
                    Ok(Some(address)) => Received::LocalAddress { upstream, relay, address },
                    Err(error) => {
                        Received::RelayUnreachable { upstream, relay, error: error.into() }
                    }
                });
                is_sent
            }
            Transmit::ToGateway { downstream, endpoint, ref payload } => {
                let Some(DownstreamPort::Relay(port)) = downstreams.get(&downstream) else {
                    return false;
                };
                let socket =
                    port.sockets.iter().find(|socket| socket.local().ip() == endpoint.local);
                socket.is_some_and(|socket| {
                    count_failure(socket.send_to(payload, endpoint.gateway).is_ok())
                })
            }
        }
    }

    /// What reading and sending have left for control, in order.
    pub fn take_received(&mut self) -> impl Iterator<Item = Received> {
        self.buffers.received.drain(..)
    }
}

impl Buffers {
    fn read_tunnel(
        &mut self,
        upstream: UpstreamId,
        socket: &Udp,
        event: Event,
        delivery: &mut Delivery<'_, impl Relays>,
    ) {
        for bounce in bounces(socket, event) {
            if let Bounce::Unreachable { peer: relay, error } = bounce {
                let error = error.into();
                self.received.push(Received::RelayUnreachable { upstream, relay, error });
            }
        }
        for index in 0..self.batch.receive(socket) {
            if self.batch.follows_overflow(index) {
                delivery.table.excuse_gap(upstream);
            }
            let Some(sender) = self.batch.sender(index) else { continue };
            let origin = Origin::Upstream(Input { upstream, relay: Some(sender) });
            for part in self.batch.parts(index) {
                self.sort(origin, (index, part), false, delivery.table, delivery.now);
                self.deliver_released(None, delivery);
            }
        }
        self.deliver(None, delivery);
    }

    fn read_native(
        &mut self,
        upstream: UpstreamId,
        device: u32,
        socket: &PacketSocket,
        delivery: &mut Delivery<'_, impl Relays>,
    ) {
        let input = Input { upstream, relay: None };
        let translates = delivery.table.translators.contains_key(&upstream);
        for index in 0..self.batch.receive(socket) {
            if self.batch.follows_overflow(index) {
                delivery.table.excuse_gap(upstream);
            }
            let merged = self.batch.segment_size(index);
            let unfinished = self.batch.checksum_is_unfinished(index);
            let mut translated = false;
            if (merged.is_some() || unfinished || translates)
                && let Ok(header) = Header::parse_data(self.batch.datagram(index))
            {
                if let Some(size) = merged {
                    // Its parts must not overtake the packets before it.
                    self.deliver(Some(device), delivery);
                    let mut emit = |header, part: &mut [u8]| {
                        delivery.forward_part(input, device, &header, part)
                    };
                    let packet = self.batch.datagram(index);
                    oversize::split_merged(&header, packet, size, &mut self.part, &mut emit);
                    delivery.forward_released();
                    continue;
                }
                if unfinished {
                    header.seal_udp(self.batch.datagram_mut(index));
                }
                translated =
                    translates && delivery.translate(input, &header, self.batch.datagram(index));
            }
            self.sort(
                Origin::Upstream(input),
                self.whole(index),
                translated,
                delivery.table,
                delivery.now,
            );
            self.deliver_released(Some(device), delivery);
        }
        self.deliver(Some(device), delivery);
    }

    fn sort_lan(
        &mut self,
        lan: DownstreamId,
        count: usize,
        delivery: &mut Delivery<'_, impl Relays>,
    ) {
        for index in 0..count {
            let merged = self.batch.segment_size(index);
            let unfinished = self.batch.checksum_is_unfinished(index);
            let origin = Origin::Downstream(lan, self.batch.link_sender(index));
            let packet = self.batch.datagram_mut(index);
            let mut forward =
                |packet: &mut [u8]| self.received.extend(delivery.forward_from_lan(origin, packet));
            match (Header::parse_data(packet), merged) {
                (Ok(header), Some(size)) => {
                    let emit = &mut |_, part: &mut [u8]| forward(part);
                    oversize::split_merged(&header, packet, size, &mut self.part, emit);
                }
                (Ok(header), None) if unfinished => {
                    header.seal_udp(packet);
                    forward(packet);
                }
                _ => forward(packet),
            }
        }
    }

    fn read_local(
        &mut self,
        id: DownstreamId,
        port: &mut LocalPort,
        table: &mut Table,
        now: Instant,
    ) {
        for _ in 0..BATCH {
            let buffer = self.batch.scratch();
            let packet = match port.tun.recv(buffer) {
                Ok(len) => &mut buffer[..len],
                Err(error) => {
                    port.broken = error.kind() != io::ErrorKind::WouldBlock;
                    return;
                }
            };
            // On a LAN, the socket's filter makes this choice.
            if Header::parse(packet).is_ok_and(|header| header.is_membership(packet))
                && let Sorted::Control(received) =
                    table.sort(Origin::Downstream(id, None), packet, now)
            {
                self.received.push(received);
            }
        }
    }

    /// Returns how many datagrams there were.
    fn read_gateways(
        &mut self,
        downstream: DownstreamId,
        socket: &Udp,
        event: Event,
        table: &mut Table,
        now: Instant,
    ) -> usize {
        for bounce in bounces(socket, event) {
            self.received.push(match bounce {
                Bounce::Unreachable { peer: gateway, .. } => {
                    Received::GatewayUnreachable { downstream, gateway }
                }
                Bounce::TooBig { peer: gateway, mtu, first_hop } => {
                    Received::PathMtu { downstream, gateway, mtu, first_hop }
                }
                Bounce::Other => continue,
            });
        }
        let count = self.batch.receive(socket);
        for index in 0..count {
            let Some(gateway) = self.batch.sender(index) else { continue };
            let endpoint = Endpoint { gateway, local: socket.local().ip() };
            self.sort(
                Origin::Gateway { downstream, endpoint },
                self.whole(index),
                false,
                table,
                now,
            );
        }
        count
    }

    fn whole(&self, index: usize) -> (usize, Range<usize>) {
        (index, 0..self.batch.datagram(index).len())
    }

    /// A packet that was `translated` for someone is no drop if nobody wants it as it is.
    fn sort(
        &mut self,
        origin: Origin,
        (index, part): (usize, Range<usize>),
        translated: bool,
        table: &mut Table,
        now: Instant,
    ) {
        let start = part.start;
        match table.sort(origin, &mut self.batch.datagram_mut(index)[part], now) {
            Sorted::Data { header, range, outputs } => {
                let range = start + range.start..start + range.end;
                for &output in outputs {
                    self.accepted.push(Accepted { output, header, index, range: range.clone() });
                }
            }
            Sorted::Control(received) => self.received.push(received),
            Sorted::Held | Sorted::Ignored | Sorted::Sent(_) => {}
            Sorted::Dropped(reason) if translated && is_unwanted(reason) => {}
            Sorted::Dropped(reason) => table.drops.count(reason),
        }
    }

    /// Released packets belong after those accepted so far, and before the rest of the batch.
    fn deliver_released(
        &mut self,
        arrived_on: Option<u32>,
        delivery: &mut Delivery<'_, impl Relays>,
    ) {
        if delivery.table.contests.has_released() {
            self.deliver(arrived_on, delivery);
            delivery.forward_released();
        }
    }

    /// Delivers the accepted packets, but never back onto the device `arrived_on`.
    fn deliver(&mut self, arrived_on: Option<u32>, delivery: &mut Delivery<'_, impl Relays>) {
        let mut position = 0;
        while let Some((&id, port)) = delivery.ports.get_indexed(position) {
            position += 1;
            let packets = self.accepted.iter().filter(|accepted| accepted.output == id);
            if !port.is_lan_on(arrived_on) && packets.clone().next().is_some() {
                let bytes = |each: &Accepted| &self.batch.datagram(each.index)[each.range.clone()];
                delivery.deliver(id, packets.map(|each| (&each.header, bytes(each))));
            }
        }
        self.accepted.clear();
    }
}

fn bounces(socket: &Udp, event: Event) -> impl Iterator<Item = Bounce> {
    std::iter::from_fn(|| socket.take_bounce()).take(if event.is_error() { BOUNCES } else { 0 })
}
