//! Receiving one channel with no privileges, for `amtd get` and the probe.
//!
//! It is the daemon's proxy with a single `always` channel and UDP sockets of its own, so it finds,
//! keeps and leaves relays just as the daemon does.

pub mod history;

use std::io;
use std::net::SocketAddr;
use std::time::Instant;

use rand::SeedableRng;
use rand::rngs::StdRng;

use self::history::History;
use super::dns::DnsClient;
use crate::amt::gateway::Surroundings;
use crate::config::{self, ChannelUrl, Config, DownstreamKind, UpstreamKind};
use crate::forward::ports::TunnelPort;
use crate::forward::table::{Input, UpstreamId};
use crate::proxy::channel::Channel;
use crate::proxy::{Attachment, Proxy, Transmit, policy};
use crate::reason::Reason;
use crate::sys::batch::{BATCH, RecvBatch};
use crate::sys::poll::{Poller, Ready};
use crate::sys::udp::Bounce;
use crate::time::{earliest, is_due};
use crate::wire::amt::Message;
use crate::wire::checksum::Checksum;
use crate::wire::ip::{Header, UDP_HEADER_LEN, protocol};
use crate::wire::reassembly::Reassembler;
use crate::wire::{DropReason, Prefix};

/// What to receive, and by which ways.
#[derive(Clone, Debug)]
pub struct Plan {
    pub url: ChannelUrl,
    pub main: config::Main,
    /// AMT upstreams, each with the device that it is confined to.
    pub upstreams: Vec<(config::Upstream, Option<u32>)>,
    pub surroundings: Surroundings,
}

impl Plan {
    pub fn new(url: ChannelUrl, main: config::Main, gateway: config::Gateway) -> Plan {
        let mut upstream = config::Upstream::new("amt", UpstreamKind::Amt(gateway));
        // Whoever names a group wants it, whatever its scope.
        upstream.policy.groups = vec![Prefix::host(url.key.group)];
        Plan { url, main, upstreams: vec![(upstream, None)], surroundings: Surroundings::default() }
    }

    fn config(&self) -> Config {
        let name = String::from("tuner");
        let channel = config::Channel {
            name: None,
            group: Prefix::host(self.url.key.group),
            sources: self.url.key.source.into_iter().collect(),
            port: None,
            always: vec![name.clone()],
        };
        let kind = DownstreamKind::Local(config::Local::default());
        Config {
            main: config::Main { enabled: true, ..self.main.clone() },
            upstreams: self.upstreams.iter().map(|(upstream, _)| upstream.clone()).collect(),
            downstreams: vec![config::Downstream {
                name,
                querier: config::Querier::default(),
                kind,
            }],
            channels: vec![channel],
        }
    }
}

/// Takes each whole datagram of the channel: its headers and its UDP payload.
pub type Sink<'a> = &'a mut dyn FnMut(&Header, &[u8]);

/// Dropping it leaves the channel.
pub struct Tuner {
    poller: Poller,
    dns: DnsClient,
    ports: Vec<(UpstreamId, TunnelPort)>,
    batch: RecvBatch,
    pub reception: Reception,
}

/// Everything but the sockets.
pub struct Reception {
    pub proxy: Proxy,
    pub history: History,
    /// With no port given, that of the first datagram.
    pub url: ChannelUrl,
    /// The port of the channel's datagrams, for as long as none has had the wanted one.
    other_port: Option<u16>,
    has_delivered: bool,
    reassembler: Reassembler,
}

impl Tuner {
    pub fn new(plan: &Plan, poller: &Poller) -> io::Result<Tuner> {
        let now = Instant::now();
        let rng = StdRng::try_from_os_rng().map_err(|error| io::Error::other(error.to_string()))?;
        let mut proxy = Proxy::new(rng);
        proxy.reconfigure(&plan.config(), now);
        proxy.set_surroundings(plan.surroundings.clone(), now);
        let mut dns = DnsClient::new(poller);
        dns.configure(&mut proxy.resolver, plan.main.clone(), now);
        let mut ports = Vec::new();
        for (index, &(_, device)) in plan.upstreams.iter().enumerate() {
            let (id, mut port) = (proxy.upstreams[index].id, TunnelPort::open(0, poller)?);
            port.set_device(device)?;
            proxy.attach_upstream(id, Attachment::Unbound, now);
            ports.push((id, port));
        }
        proxy.attach_downstream(proxy.downstreams[0].id, Attachment::Unbound, now);
        Ok(Tuner {
            poller: poller.clone(),
            dns,
            ports,
            batch: RecvBatch::default(),
            reception: Reception {
                proxy,
                history: History::default(),
                url: plan.url,
                other_port: None,
                has_delivered: false,
                reassembler: Reassembler::default(),
            },
        })
    }

    /// Waits once, until `deadline` at the latest, and does what is due. Returns what was ready, for
    /// the caller's own descriptors.
    pub fn turn(&mut self, deadline: Option<Instant>, sink: Sink) -> io::Result<Ready> {
        let proxy = &self.reception.proxy;
        let deadlines = [deadline, proxy.deadline(Instant::now()), proxy.resolver.deadline()];
        let ready = self.poller.wait(earliest(deadlines))?;
        let now = Instant::now();
        self.receive(&ready, sink, now);

        let proxy = &mut self.reception.proxy;
        self.dns.drive(&mut proxy.resolver, Some(&ready), now);
        proxy.handle_dns_progress();
        if is_due(proxy.deadline(now), now) {
            proxy.advance(now);
            // Nobody here follows these, and they must not pile up.
            proxy.table.take_changes();
            proxy.take_events();
            self.transmit();
        }
        Ok(ready)
    }

    /// Datagrams that our sockets had no room for since the last call.
    pub fn take_overflows(&mut self) -> u64 {
        let sockets = self.ports.iter_mut().flat_map(|(_, port)| &mut port.sockets);
        sockets.map(|socket| socket.take_overflows()).sum()
    }

    fn receive(&mut self, ready: &Ready, sink: Sink, now: Instant) {
        let reception = &mut self.reception;
        for (upstream, port) in &self.ports {
            for socket in port.sockets.iter().filter(|socket| ready.has(socket)) {
                let bounces = std::iter::from_fn(|| socket.take_bounce());
                for bounce in bounces.take(if ready.has_error(socket) { BATCH } else { 0 }) {
                    if let Bounce::Unreachable { peer, error } = bounce {
                        reception.proxy.handle_relay_unreachable(
                            *upstream,
                            peer,
                            error.into(),
                            now,
                        );
                    }
                }
                for index in 0..self.batch.receive(socket) {
                    if self.batch.follows_overflow(index) {
                        reception.proxy.table.excuse_gap(*upstream);
                    }
                    let Some(from) = self.batch.sender(index) else { continue };
                    let datagram = self.batch.datagram(index);
                    if let Err(reason) = reception.handle(*upstream, from, datagram, sink, now) {
                        reception.proxy.drops.count(reason);
                    }
                }
            }
        }
    }

    fn transmit(&mut self) {
        let Reception { proxy, history, .. } = &mut self.reception;
        for transmit in proxy.take_transmits() {
            let Transmit::ToRelay { upstream, datagram } = transmit else { continue };
            let Some((_, port)) = self.ports.iter_mut().find(|(id, _)| *id == upstream) else {
                continue;
            };
            let now = Instant::now();
            history.note_sent(datagram.to, &datagram.payload, now);
            match port.send(&datagram) {
                Ok(Some(address)) => proxy.handle_local_address(upstream, datagram.to, address),
                Ok(None) => {}
                Err(error) => {
                    proxy.handle_relay_unreachable(upstream, datagram.to, error.into(), now)
                }
            }
        }
    }
}

impl Drop for Tuner {
    fn drop(&mut self) {
        self.reception.proxy.shut_down(Instant::now());
        self.transmit();
    }
}

impl Reception {
    pub fn channel(&self) -> Option<&Channel> {
        self.proxy.channel(self.url.key)
    }

    /// Why no datagram is coming.
    pub fn diagnose(&self, now: Instant) -> Reason {
        let reading = self.proxy.table.reading(self.url.key);
        // To the proxy it plays as long as any packets come.
        self.proxy.diagnose(self.url.key, &reading, now).unwrap_or_else(|| {
            let path = self.channel().and_then(|channel| channel.path?.relay);
            match (self.other_port, self.url.port, path.filter(|_| self.has_delivered)) {
                (Some(port), Some(wanted), _) => Reason::WrongPort { port, wanted },
                (_, _, Some(relay)) => Reason::RelayDataStopped { relay: relay.ip() },
                _ => Reason::NotUdp,
            }
        })
    }

    fn handle(
        &mut self,
        upstream: UpstreamId,
        from: SocketAddr,
        datagram: &[u8],
        sink: Sink,
        now: Instant,
    ) -> Result<(), DropReason> {
        let message = Message::parse(datagram)?;
        let Message::Data(packet) = message else {
            self.history.note_received(from, &message, now);
            self.proxy.handle_from_relay(upstream, from, message, now);
            return Ok(());
        };
        let header = Header::parse_data(packet)?;
        let input = Input { upstream, relay: Some(from) };
        let entry = self.proxy.table.lookup(header.source, header.destination);
        let Some(entry) = entry.filter(|entry| entry.route.input == input) else {
            self.proxy.handle_stray(input, header.source, header.destination, now);
            return Err(DropReason::NotJoined);
        };
        if !policy::in_list(&entry.route.sources, header.source) {
            return Err(DropReason::NotAllowed);
        }
        // We are the receiver and not a router, so any hop limit will do.
        entry.meter.record(&header, packet, now);
        if header.fragment.is_none() {
            return self.deliver(&header, packet, sink);
        }
        let whole = self.reassembler.push(packet, &header, now, &mut self.proxy.drops);
        whole.map_or(Ok(()), |(header, packet)| self.deliver(&header, &packet, sink))
    }

    fn deliver(&mut self, header: &Header, packet: &[u8], sink: Sink) -> Result<(), DropReason> {
        let (port, payload) = header.udp(packet).ok_or(DropReason::Unexpected)?;
        if is_damaged(header, &header.payload(packet)[..UDP_HEADER_LEN + payload.len()]) {
            return Err(DropReason::BadChecksum);
        }
        let wanted = *self.url.port.get_or_insert(port) == port;
        self.has_delivered |= wanted;
        self.other_port = (!self.has_delivered).then_some(port);
        if wanted {
            sink(header, payload);
        }
        Ok(())
    }
}

/// A relay on the sender's machine may pass on a checksum that was left for a network card to
/// finish. Like a missing one, that is no sign of damage.
fn is_damaged(header: &Header, udp: &[u8]) -> bool {
    let sum = Checksum::pseudo_header(header.source, header.destination, protocol::UDP, udp.len());
    let field = u16::from_be_bytes([udp[6], udp[7]]);
    field != 0 && field != !sum.finish() && sum.bytes(udp).finish() != 0
}
