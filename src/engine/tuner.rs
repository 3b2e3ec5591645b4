//! Receiving one channel with no privileges, for `amtd get` and the probe.
//!
//! It is an [`Engine`] with a single `always` channel, whose downstream is this program. So it
//! finds, keeps and leaves relays, and checks each packet, just as the daemon does.

use std::io;
use std::net::IpAddr;

use super::Engine;
use super::history::{Contact, History};
use crate::amt::gateway::Surroundings;
use crate::config::{self, ChannelUrl, Config, DownstreamKind, UpstreamKind};
use crate::forward::channel_socket::{ChannelSocket, Datagram};
use crate::forward::ports::{DownstreamPort, PacketQueue, TunnelPort, UpstreamPort};
use crate::proxy::channel::Channel;
use crate::proxy::{Attachment, Proxy};
use crate::reason::Reason;
use crate::sys::poll::{Poller, Ready};
use crate::time::Instant;
use crate::wire::ip::Header;
use crate::wire::reassembly::Reassembler;
use crate::wire::{DropReason, Prefix};

/// What to receive, and by which ways.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub url: ChannelUrl,
    /// Those to join: that of `url`, and any others whose datagrams are as good.
    pub sources: Vec<IpAddr>,
    pub main: config::Main,
    /// AMT upstreams, each with the device that it is confined to.
    pub upstreams: Vec<(config::Upstream, Option<u32>)>,
    /// Those that a `channel` section gives it.
    pub relays: Vec<config::RelayChoice>,
    pub surroundings: Surroundings,
}

impl Plan {
    pub fn new(url: ChannelUrl, main: config::Main, gateway: config::Gateway) -> Plan {
        let mut upstream = config::Upstream::new("amt", UpstreamKind::Amt(gateway));
        // Whoever names a group wants it, whatever its scope.
        upstream.policy.groups = vec![Prefix::host(url.key.group)];
        let upstreams = vec![(upstream, None)];
        let sources = url.key.source.into_iter().collect();
        Plan {
            url,
            sources,
            main,
            upstreams,
            relays: Vec::new(),
            surroundings: Surroundings::default(),
        }
    }

    /// A probe beside a running proxy. With no `gateway`, it tries that proxy's AMT upstreams,
    /// under their own rules. It fails if all of those are down.
    pub fn beside(
        proxy: &Proxy,
        url: ChannelUrl,
        gateway: Option<config::Gateway>,
    ) -> Result<Plan, Reason> {
        let names_relay = gateway.is_some();
        let mut plan = Plan::new(url, proxy.config().main.clone(), gateway.unwrap_or_default());
        plan.surroundings = proxy.surroundings().clone();
        let tunnelling = || proxy.upstreams.iter().filter(|upstream| upstream.gateway().is_some());
        if names_relay || tunnelling().next().is_none() {
            return Ok(plan);
        }
        plan.relays = proxy.config().relays_of(url.key).to_vec();
        plan.upstreams = tunnelling()
            .filter(|upstream| upstream.attachment.is_up())
            .map(|upstream| (upstream.settings.clone(), upstream.device().map(|link| link.index)))
            .collect();
        if proxy.config().names(url.key.group) {
            for (upstream, _) in plan.upstreams.iter_mut() {
                if upstream.policy.lists(url.key.group) {
                    upstream.policy.extra_groups.push(Prefix::host(url.key.group));
                }
            }
        }
        match tunnelling().find_map(|upstream| upstream.attachment.reason()) {
            Some(reason) if plan.upstreams.is_empty() => Err(reason.clone()),
            _ => Ok(plan),
        }
    }

    fn config(&self) -> Config {
        let name = String::from("tuner");
        let channel = config::Channel {
            name: None,
            group: Prefix::host(self.url.key.group),
            sources: self.sources.clone(),
            port: None,
            protocol: config::Protocol::Udp,
            attributes: Vec::new(),
            always: vec![name.clone()],
            relays: self.relays.clone(),
            is_implicit: true,
        };
        let kind = DownstreamKind::Local(config::Local::default());
        Config {
            main: config::Main { enabled: true, fast_path: false, ..self.main.clone() },
            upstreams: self.upstreams.iter().map(|(upstream, _)| upstream.clone()).collect(),
            downstreams: vec![config::Downstream {
                name,
                querier: config::Querier::default(),
                senders: config::Senders::Ignore,
                kind,
            }],
            channels: vec![channel],
        }
    }
}

/// Takes each whole datagram of the stream.
type Sink<'a> = &'a mut dyn FnMut(&Header, Datagram<'_>);

/// Receives one channel. Dropping it leaves the channel.
pub(crate) struct Tuner {
    pub(super) engine: Engine,
    pub(super) url: ChannelUrl,
    socket: ChannelSocket,
    reassembler: Reassembler,
}

impl Tuner {
    pub fn new(plan: &Plan, poller: &Poller) -> io::Result<Tuner> {
        let now = Instant::now();
        let mut engine = Engine::new(poller)?;
        engine.history = Some(History::default());
        let (proxy, ports) = (&mut engine.proxy, &mut engine.forwarder.ports);
        proxy.table.is_host = true;
        proxy.reconfigure(&plan.config(), now);
        proxy.set_surroundings(plan.surroundings.clone());
        for (index, &(_, device)) in plan.upstreams.iter().enumerate() {
            let (id, mut port) = (proxy.upstreams[index].id, TunnelPort::open(0, poller)?);
            port.set_device(device)?;
            ports.upstreams.insert(id, UpstreamPort::Tunnel(port));
            proxy.attach_upstream(id, Attachment::Unbound, now);
        }
        let id = proxy.downstreams[0].id;
        ports.downstreams.insert(id, DownstreamPort::Program(PacketQueue::default()));
        proxy.attach_downstream(id, Attachment::Unbound, now);
        engine.configure_resolver(now);
        let socket = ChannelSocket::new(plan.url.port);
        Ok(Tuner { engine, url: plan.url, socket, reassembler: Reassembler::default() })
    }

    /// When [`Tuner::handle`] is next needed, even if nothing is ready.
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        self.engine.deadline(now)
    }

    /// Reads what is ready, and does what is due.
    pub fn handle(&mut self, ready: &Ready, sink: Sink, now: Instant) {
        self.engine.receive(ready, now);
        self.deliver(sink, now);
        if self.engine.has_work(now) {
            self.engine.advance(&[], now);
            // Nobody here follows these, and they must not pile up.
            self.engine.proxy.take_events();
        }
    }

    /// How many datagrams our sockets have had no room for.
    pub fn overflows(&mut self, now: Instant) -> u64 {
        self.engine.read_counters(now);
        self.engine.proxy.table.drops.get(DropReason::ReceiveOverflow)
    }

    /// Why no datagram is coming.
    pub fn diagnose(&self, now: Instant) -> Reason {
        let (proxy, key) = (&self.engine.proxy, self.url.key);
        // To the proxy it plays as long as any packets come.
        let reason = proxy.diagnose(key, &proxy.table.reading(key), now);
        reason.or_else(|| self.socket.wrong_port()).unwrap_or_else(|| {
            match self.channel().and_then(|channel| channel.path()?.relay) {
                Some(relay) if self.socket.has_delivered => {
                    Reason::RelayDataStopped { relay: relay.ip() }
                }
                _ => Reason::NotUdp,
            }
        })
    }

    /// Why no datagram has come, when there is no more time to wait.
    pub fn diagnose_timeout(&self, now: Instant) -> Reason {
        match self.diagnose(now) {
            Reason::Discovering => Reason::TimedOut,
            reason => reason,
        }
    }

    pub(super) fn channel(&self) -> Option<&Channel> {
        self.engine.proxy.channel(self.url.key)
    }

    pub(super) fn contacts(&self) -> &[Contact] {
        self.engine.history.as_ref().map_or(&[], History::contacts)
    }

    fn deliver(&mut self, sink: Sink, now: Instant) {
        let port = self.engine.forwarder.ports.downstreams.iter_mut().next();
        let Some((_, DownstreamPort::Program(queue))) = port else { return };
        let drops = &mut self.engine.proxy.table.drops;
        queue.drain(|header, packet| {
            let whole;
            let (header, packet) = if header.fragment.is_none() {
                (header, packet)
            } else {
                whole = self.reassembler.push(packet, header, now, drops);
                let Some((header, packet)) = &whole else { return };
                (header, &packet[..])
            };
            match self.socket.receive(header, packet, now) {
                Ok(Some(datagram)) => sink(header, datagram),
                Ok(None) => {}
                Err(reason) => drops.count(reason),
            }
        });
    }
}

impl Drop for Tuner {
    fn drop(&mut self) {
        self.engine.shut_down(Instant::now());
    }
}
