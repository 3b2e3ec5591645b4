//! The packet path in user space: read a batch, check each packet, deliver the batch.

use std::io;
use std::ops::Range;
use std::time::Instant;

use super::deliver::Delivery;
use super::derived::{self, Derived};
use super::ends::Ends;
use super::fast::FastPath;
use super::ports::{InputPort, Output, OutputPort, UpstreamEnd};
use crate::forward::Endpoint;
use crate::forward::table::{DownstreamId, Input, Table, UpstreamId};
use crate::proxy::{Proxy, Transmit, policy};
use crate::sys::batch::{BATCH, RecvBatch};
use crate::sys::netlink::Link;
use crate::sys::poll::Ready;
use crate::sys::udp::{Bounce, Udp};
use crate::wire::ip::Header;
use crate::wire::{DropReason, amt, oversize};

/// Copying one batch of data into thousands of tunnels takes long, and their handshakes must keep up.
const GATEWAY_BATCHES: usize = 16;

#[derive(Default)]
pub struct Forwarder {
    pub inputs: Vec<UpstreamEnd>,
    pub outputs: Vec<Output>,
    pub fast: FastPath,
    path: Path,
}

/// The buffers of the packet path. They grow to their working size once.
#[derive(Default)]
struct Path {
    batch: RecvBatch,
    /// The batch's packets that passed every check, once for each of their outputs.
    accepted: Vec<Accepted>,
    /// Where fragments are built, and the parts of a merged packet.
    scratch: Vec<u8>,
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
    /// Reads a bounded amount from each socket that is ready, so that none can starve the others.
    pub fn receive(&mut self, ready: &Ready, proxy: &mut Proxy, now: Instant) {
        let Forwarder { inputs, outputs, path, .. } = self;
        for output in outputs.iter_mut() {
            path.read_output(output, ready, proxy, now);
        }
        for input in inputs.iter() {
            match &input.port {
                InputPort::Tunnel(port) => {
                    for socket in port.sockets.iter().filter(|socket| ready.has(socket)) {
                        for bounce in bounces(socket, ready) {
                            if let Bounce::Unreachable { peer, error } = bounce {
                                proxy.handle_relay_unreachable(input.id, peer, error.into(), now);
                            }
                        }
                        for index in 0..path.batch.receive(socket) {
                            if path.batch.follows_overflow(index) {
                                proxy.table.excuse_gap(input.id);
                            }
                            let result = path.take_tunnelled(input.id, index, proxy, now);
                            result.unwrap_or_else(|reason| proxy.drops.count(reason));
                        }
                        path.deliver(outputs, None, proxy, now);
                    }
                }
                InputPort::Native(port) => {
                    for socket in port.sockets.iter().filter(|socket| ready.has(socket)) {
                        for index in 0..path.batch.receive(socket) {
                            if path.batch.follows_overflow(index) {
                                proxy.table.excuse_gap(input.id);
                            }
                            let result =
                                path.take_native(input.id, port.device, index, outputs, proxy, now);
                            result.unwrap_or_else(|reason| proxy.drops.count(reason));
                        }
                        path.deliver(outputs, Some(port.device), proxy, now);
                    }
                }
            }
        }
    }

    /// Sends the control messages that the proxy has queued.
    pub fn transmit(&mut self, proxy: &mut Proxy, now: Instant) {
        let output =
            |id| self.outputs.iter().find(|output| output.id == id).map(|output| &output.port);
        for transmit in proxy.take_transmits() {
            // The protocols repeat what is lost, as they would over a broken link.
            match transmit {
                Transmit::Upstream { upstream, packet } => {
                    if let Some(InputPort::Native(port)) = input(&mut self.inputs, upstream)
                        && !port.send(&packet)
                    {
                        proxy.drops.count(DropReason::SendFailed);
                    }
                }
                Transmit::Downstream { downstream, packet } => match output(downstream) {
                    Some(OutputPort::Lan(port)) => _ = port.send(&packet),
                    Some(OutputPort::Local(port)) => _ = port.tun.send(&packet),
                    _ => {}
                },
                Transmit::ToRelay { upstream, datagram } => {
                    if let Some(InputPort::Tunnel(port)) = input(&mut self.inputs, upstream) {
                        match port.send(&datagram) {
                            Ok(Some(address)) => {
                                proxy.handle_local_address(upstream, datagram.to, address)
                            }
                            Ok(None) => {}
                            Err(error) => proxy.handle_relay_unreachable(
                                upstream,
                                datagram.to,
                                error.into(),
                                now,
                            ),
                        }
                    }
                }
                Transmit::ToGateway { downstream, endpoint, payload } => {
                    if let Some(OutputPort::Relay(port)) = output(downstream)
                        && let Some(socket) =
                            port.sockets.iter().find(|socket| socket.local().ip() == endpoint.local)
                        && socket.send_to(&payload, endpoint.gateway).is_err()
                    {
                        proxy.drops.count(DropReason::SendFailed);
                    }
                }
            }
        }
    }

    /// Brings the fast path in line with the table: with all of it, if the network or the settings
    /// have changed.
    pub fn mirror(&mut self, proxy: &mut Proxy, links: &[Link], afresh: bool) {
        let enabled = proxy.config().main.fast_path;
        let Forwarder { inputs, outputs, fast, .. } = self;
        let ends = Ends { inputs, outputs, upstreams: &proxy.upstreams, links };
        if afresh {
            fast.refresh(enabled, &mut proxy.table, &ends);
        } else {
            fast.update(&mut proxy.table, &ends);
        }
    }

    /// Whether someone has deleted a `local` device, which must then be made again.
    pub fn has_lost_a_device(&self) -> bool {
        self.outputs
            .iter()
            .any(|output| matches!(&output.port, OutputPort::Local(port) if port.broken))
    }

    /// Packets that our sockets had no room for since the last call.
    pub fn take_overflows(&mut self) -> u64 {
        let inputs = self.inputs.iter_mut().map(|input| match &mut input.port {
            InputPort::Tunnel(port) => port.sockets.iter_mut().map(Udp::take_overflows).sum(),
            InputPort::Native(port) => port.take_overflows(),
        });
        let outputs = self.outputs.iter_mut().map(|output| match &mut output.port {
            OutputPort::Lan(port) => port.take_overflows(),
            OutputPort::Local(_) => 0,
            OutputPort::Relay(port) => port.sockets.iter_mut().map(Udp::take_overflows).sum(),
        });
        inputs.chain(outputs).sum()
    }
}

impl Path {
    /// Downstreams send us only control messages.
    fn read_output(&mut self, output: &mut Output, ready: &Ready, proxy: &mut Proxy, now: Instant) {
        match &mut output.port {
            OutputPort::Lan(port) => {
                for socket in port.sockets.iter().filter(|socket| ready.has(socket)) {
                    for index in 0..self.batch.receive(socket) {
                        proxy.handle_downstream_packet(output.id, self.batch.datagram(index), now);
                    }
                }
            }
            OutputPort::Local(port) => {
                for _ in (0..BATCH).take_while(|_| ready.has(&port.tun)) {
                    let buffer = self.batch.scratch();
                    match port.tun.recv(buffer).map(|len| &buffer[..len]) {
                        Ok(packet)
                            if Header::parse(packet)
                                .is_ok_and(|header| header.is_membership(packet)) =>
                        {
                            proxy.handle_downstream_packet(output.id, packet, now);
                        }
                        Ok(_) => {}
                        Err(error) => {
                            return port.broken = error.kind() != io::ErrorKind::WouldBlock;
                        }
                    }
                }
            }
            OutputPort::Relay(port) => {
                for socket in port.sockets.iter().filter(|socket| ready.has(socket)) {
                    for bounce in bounces(socket, ready) {
                        match (bounce, proxy.relay_mut(output.id)) {
                            (Bounce::Unreachable { peer, .. }, Some(relay)) => {
                                relay.handle_unreachable(peer, now)
                            }
                            (Bounce::TooBig { peer, mtu, first_hop }, Some(relay)) => {
                                relay.handle_path_mtu(peer, mtu, first_hop, now)
                            }
                            _ => {}
                        }
                    }
                    self.read_gateways(output.id, socket, proxy, now);
                }
            }
        }
    }

    fn read_gateways(
        &mut self,
        relay: DownstreamId,
        socket: &Udp,
        proxy: &mut Proxy,
        now: Instant,
    ) {
        for _ in 0..GATEWAY_BATCHES {
            let count = self.batch.receive(socket);
            for index in 0..count {
                let Some(gateway) = self.batch.sender(index) else { continue };
                let endpoint = Endpoint { gateway, local: socket.local().ip() };
                proxy.handle_from_gateway(relay, endpoint, self.batch.datagram(index), now);
            }
            if count < BATCH {
                break;
            }
        }
    }

    /// RFC 7450 §5.2.3.2 and §5.2.3.3.
    fn take_tunnelled(
        &mut self,
        upstream: UpstreamId,
        index: usize,
        proxy: &mut Proxy,
        now: Instant,
    ) -> Result<(), DropReason> {
        let from = self.batch.sender(index).ok_or(DropReason::WrongPeer)?;
        let packet = match amt::Message::parse(self.batch.datagram(index))? {
            amt::Message::Data(packet) => packet,
            message => {
                proxy.handle_from_relay(upstream, from, message, now);
                return Ok(());
            }
        };
        proxy
            .upstream(upstream)
            .and_then(|upstream| upstream.gateway()?.tunnel(from))
            .ok_or(DropReason::WrongPeer)?;
        let header = Header::parse_data(packet)?;
        let input = Input { upstream, relay: Some(from) };
        let result =
            self.accept(index, amt::DATA_HEADER.len(), header, input, &mut proxy.table, now);
        if matches!(result, Err(DropReason::NotJoined | DropReason::WrongUpstream)) {
            proxy.handle_stray(input, header.source, header.destination, now);
        }
        result
    }

    fn take_native(
        &mut self,
        upstream: UpstreamId,
        arrived_on: u32,
        index: usize,
        outputs: &mut [Output],
        proxy: &mut Proxy,
        now: Instant,
    ) -> Result<(), DropReason> {
        let header = match Header::parse_data(self.batch.datagram(index)) {
            Err(DropReason::ControlAsData) => {
                proxy.handle_upstream_packet(upstream, self.batch.datagram(index), now);
                return Ok(());
            }
            other => other?,
        };
        let input = Input { upstream, relay: None };
        let merged = self.batch.segment_size(index);
        if merged.is_some() {
            // Its parts must not overtake the packets before it.
            self.deliver(outputs, Some(arrived_on), proxy, now);
        } else if self.batch.checksum_is_unfinished(index) {
            header.seal_udp(self.batch.datagram_mut(index));
        }
        let packet = self.batch.datagram(index);
        let mut derived = Derived { input, arrived_on, outputs, scratch: &mut self.scratch, now };
        if let Some(size) = merged {
            let mut emit = |header, part: &mut [u8]| derived.forward_part(header, part, proxy);
            oversize::split_merged(&header, packet, size, &mut self.part, &mut emit);
            return Ok(());
        }
        let translated = derived.translate(&header, packet, proxy);
        derived::excuse(self.accept(index, 0, header, input, &mut proxy.table, now), translated)
    }

    fn accept(
        &mut self,
        index: usize,
        offset: usize,
        mut header: Header,
        input: Input,
        table: &mut Table,
        now: Instant,
    ) -> Result<(), DropReason> {
        let range = offset..offset + header.len;
        let outputs = admit(
            table,
            input,
            &mut header,
            &mut self.batch.datagram_mut(index)[range.clone()],
            now,
        )?;
        self.accepted.extend(outputs.iter().map(|&output| Accepted {
            output,
            header,
            index,
            range: range.clone(),
        }));
        Ok(())
    }

    /// Delivers the accepted packets, but never back onto the device `arrived_on`.
    fn deliver(
        &mut self,
        outputs: &mut [Output],
        arrived_on: Option<u32>,
        proxy: &mut Proxy,
        now: Instant,
    ) {
        let Proxy { table, drops, downstreams, .. } = proxy;
        let mut delivery = Delivery { table, drops, downstreams, scratch: &mut self.scratch, now };
        for output in outputs {
            let id = output.id;
            let packets = self.accepted.iter().filter(|accepted| accepted.output == id);
            if !output.is_lan_on(arrived_on) && packets.clone().next().is_some() {
                delivery.deliver(
                    output,
                    packets.map(|a| (&a.header, &self.batch.datagram(a.index)[a.range.clone()])),
                );
            }
        }
        self.accepted.clear();
    }
}

/// The checks that need the table. A packet that passes is counted and has its hop limit lowered.
pub fn admit<'t>(
    table: &'t mut Table,
    input: Input,
    header: &mut Header,
    packet: &mut [u8],
    now: Instant,
) -> Result<&'t [DownstreamId], DropReason> {
    let entry = table.lookup(header.source, header.destination).ok_or(DropReason::NotJoined)?;
    if entry.route.input != input {
        return Err(DropReason::WrongUpstream);
    }
    if entry.route.outputs.is_empty() {
        return Err(DropReason::NotJoined);
    }
    if !policy::in_list(&entry.route.sources, header.source) {
        return Err(DropReason::NotAllowed);
    }
    if header.hop_limit <= 1 {
        entry.meter.last_ttl_expired = Some(now);
        return Err(DropReason::TtlExpired);
    }
    header.decrement_hop_limit(packet);
    entry.meter.record(header, packet, now);
    Ok(&entry.route.outputs)
}

fn input(inputs: &mut [UpstreamEnd], id: UpstreamId) -> Option<&mut InputPort> {
    inputs.iter_mut().find(|input| input.id == id).map(|input| &mut input.port)
}

fn bounces(socket: &Udp, ready: &Ready) -> impl Iterator<Item = Bounce> {
    std::iter::from_fn(|| socket.take_bounce()).take(if ready.has_error(socket) {
        4 * BATCH
    } else {
        0
    })
}
