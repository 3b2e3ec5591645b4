//! The event loop: owns the sockets and timers, and drives everything below.

mod announce;
mod anycast;
pub mod dns;
mod load;
pub mod probe;
mod requests;
mod stable_port;
pub mod tuner;
mod wiring;

use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;

use self::announce::Announcer;
use self::anycast::Anycast;
use self::dns::DnsClient;
pub use self::load::load;
use self::probe::background::Probes;
use self::wiring::Wiring;
use crate::config::{Config, DownstreamKind, UpstreamKind};
use crate::forward::Forwarder;
use crate::proxy::Proxy;
use crate::services::request::Failure;
use crate::services::socket::Server;
use crate::services::ubus::{Networks, Ubus};
use crate::sys::netlink::LinkMonitor;
use crate::sys::packet::PacketSocket;
use crate::sys::poll::{Poller, Ready};
use crate::sys::signal::{Signal, Signals};
use crate::time::{earliest, is_due};
use crate::wire::DropReason;

/// How soon a socket or device that could not be opened is tried again.
const RETRY: Duration = Duration::from_secs(5);

pub struct Options {
    pub source: Source,
    /// The control socket. Other run-time state lives beside it.
    pub socket: PathBuf,
    pub ubus_socket: PathBuf,
}

pub enum Source {
    File(PathBuf),
    Fixed(Config),
}

struct Daemon {
    source: Source,
    ports_file: PathBuf,
    started: Instant,
    poller: Poller,
    signals: Signals,
    links: LinkMonitor,
    networks: Networks,
    control: Server,
    ubus: Ubus,
    dns: DnsClient,
    probes: Probes,
    proxy: Proxy,
    forwarder: Forwarder,
    anycast: Anycast,
    announcer: Announcer,
    rewire_at: Option<Instant>,
    /// Devices, addresses, routes or settings have changed since the fast path last looked.
    rewired: bool,
    config_warnings: Vec<String>,
    /// Why the last reload was refused, if it was.
    reload_failure: Option<String>,
    last_overflow: Option<Instant>,
}

/// Runs until SIGTERM or SIGINT.
pub fn run(options: Options) -> Result<(), Failure> {
    let (config, warnings) = options.source.read()?;
    check_permission(&config)?;
    let mut daemon = Daemon::new(options).map_err(|error| Failure::Failed(error.to_string()))?;
    log::set_max_level(config.main.log_level);
    log::info!("amtd {} started", env!("CARGO_PKG_VERSION"));
    daemon.apply(&config, warnings, Instant::now());
    drop(config);
    let result = daemon.serve();
    daemon.shut_down();
    result.map_err(|error| Failure::Failed(format!("cannot wait for packets: {error}")))
}

impl Source {
    fn read(&self) -> Result<(Config, Vec<String>), Failure> {
        match self {
            Source::File(path) => load(path).map(|loaded| (loaded.config, loaded.warnings)),
            Source::Fixed(config) => Ok((config.clone(), Vec::new())),
        }
    }
}

/// A missing device may yet appear, but a missing capability will not: say so at once.
fn check_permission(config: &Config) -> Result<(), Failure> {
    let has_link = config
        .downstreams
        .iter()
        .any(|downstream| matches!(downstream.kind, DownstreamKind::Lan(_)))
        || config.upstreams.iter().any(|upstream| matches!(upstream.kind, UpstreamKind::Native(_)));
    match PacketSocket::check_permission() {
        Err(error) if has_link && config.main.enabled => Err(Failure::Failed(format!(
            "cannot open packet sockets: {error}; run as root, or with CAP_NET_RAW and CAP_NET_ADMIN"
        ))),
        _ => Ok(()),
    }
}

impl Daemon {
    fn new(options: Options) -> io::Result<Daemon> {
        let poller = Poller::new()?;
        let signals = Signals::new(&[Signal::SIGHUP, Signal::SIGTERM, Signal::SIGINT], &poller)?;
        let control = Server::bind(&options.socket, &poller).map_err(|error| {
            let path = options.socket.display();
            io::Error::other(match error.kind() {
                io::ErrorKind::AddrInUse => format!("another amtd is running at {path}; stop it, or give this one its own --socket"),
                _ => format!("cannot create the control socket {path}: {error}; choose another place with --socket"),
            })
        })?;
        Ok(Daemon {
            source: options.source,
            ports_file: options.socket.with_extension("ports"),
            started: Instant::now(),
            signals,
            links: LinkMonitor::new(&poller)?,
            networks: Networks::default(),
            control,
            ubus: Ubus::new(options.ubus_socket, &poller),
            dns: DnsClient::new(&poller),
            probes: Probes::default(),
            proxy: Proxy::new(
                StdRng::try_from_os_rng().map_err(|error| io::Error::other(error.to_string()))?,
            ),
            forwarder: Forwarder::default(),
            anycast: Anycast::default(),
            announcer: Announcer::default(),
            rewire_at: None,
            rewired: false,
            config_warnings: Vec::new(),
            reload_failure: None,
            last_overflow: None,
            poller,
        })
    }

    fn serve(&mut self) -> io::Result<()> {
        let mut now = Instant::now();
        loop {
            let ready = self.poller.wait(self.deadline(now))?;
            now = Instant::now();
            self.forwarder.receive(&ready, &mut self.proxy, now);
            match self.signals.take(&ready) {
                Some(Signal::SIGHUP) => _ = self.reload(now),
                Some(_) => return Ok(()),
                None => {}
            }
            self.follow_network(&ready, now);
            self.dns.drive(&mut self.proxy.resolver, Some(&ready), now);
            self.proxy.handle_dns_progress();
            if is_due(self.advance_at(now), now) {
                self.advance(now);
            }
            self.answer_requests(&ready, now);
        }
    }

    fn deadline(&self, now: Instant) -> Option<Instant> {
        earliest([
            self.advance_at(now),
            self.proxy.resolver.deadline(),
            self.control.deadline(),
            self.ubus.deadline(),
            self.rewire_at,
        ])
    }

    fn advance_at(&self, now: Instant) -> Option<Instant> {
        earliest([self.proxy.deadline(now), self.anycast.deadline(), self.announcer.deadline()])
    }

    /// Lets the proxy think, and carries out what it decides.
    fn advance(&mut self, now: Instant) {
        let afresh = std::mem::take(&mut self.rewired);
        if !self.proxy.config().main.fast_path {
            self.forwarder.fast.detach();
        }
        if afresh || self.proxy.tick_is_due(now) || self.forwarder.fast.has_overrides() {
            self.read_counters(now);
        }
        self.proxy.advance(now);
        // Before a join goes out, so that the fast path has the stream from its first packet.
        self.forwarder.mirror(&mut self.proxy, self.links.links(), afresh);
        self.forwarder.transmit(&mut self.proxy, now);
        self.dns.drive(&mut self.proxy.resolver, None, now);
        self.proxy.handle_dns_progress();
        self.anycast.update(&mut self.proxy, self.links.links(), now);
        self.announcer.announce(&mut self.proxy, &mut self.ubus, now);
    }

    /// Brings in what only the kernel has counted.
    fn read_counters(&mut self, now: Instant) {
        self.forwarder.fast.collect(&mut self.proxy.table, &mut self.proxy.drops);
        let overflows = self.forwarder.take_overflows();
        if overflows > 0 {
            self.proxy.drops.add(DropReason::ReceiveOverflow, overflows);
            self.last_overflow = Some(now);
        }
    }

    fn follow_network(&mut self, ready: &Ready, now: Instant) {
        let changes = self.links.handle(ready);
        if changes.links || is_due(self.rewire_at, now) || self.forwarder.has_lost_a_device() {
            self.rewire(now);
        }
        if changes.routes {
            self.proxy.resolver.flush();
            self.rewired = true;
        }
        if changes.links || changes.routes {
            self.configure_resolver(now);
            self.proxy.handle_network_change(now);
        }
    }

    fn rewire(&mut self, now: Instant) {
        let mut wiring = Wiring {
            poller: &self.poller,
            links: self.links.links(),
            networks: &self.networks,
            ports_file: &self.ports_file,
            needs_retry: false,
        };
        wiring.connect(&mut self.proxy, &mut self.forwarder, now);
        self.rewire_at = wiring.needs_retry.then(|| now + RETRY);
        self.rewired = true;
        self.advance(now);
    }

    fn configure_resolver(&mut self, now: Instant) {
        let main = self.proxy.config().main.clone();
        self.dns.configure(&mut self.proxy.resolver, main, now);
    }

    /// A file that is refused leaves the old settings running.
    fn reload(&mut self, now: Instant) -> Result<(), Failure> {
        let result = self.source.read().map(|(config, warnings)| {
            log::set_max_level(config.main.log_level);
            log::info!("reloading the settings");
            self.apply(&config, warnings, now);
        });
        self.reload_failure = None;
        if let Err(Failure::Invalid(message) | Failure::Failed(message)) = &result {
            message.lines().for_each(|line| log::error!("{line}"));
            log::error!("the reload is refused; the old settings stay in force");
            self.reload_failure = message.lines().next().map(Into::into);
        }
        result
    }

    fn apply(&mut self, config: &Config, warnings: Vec<String>, now: Instant) {
        warnings.iter().for_each(|warning| log::warn!("{warning}"));
        self.config_warnings = warnings;
        if !config.main.enabled {
            let message = "amtd is switched off and forwards nothing; set 'enabled' to 1 in the main section.";
            log::info!("{message}");
            self.config_warnings.push(message.into());
        }
        self.announcer.allow_time_to_attach(now);
        self.proxy.reconfigure(config, now);
        // The leaves of upstreams that have ended go out before their sockets close.
        self.forwarder.transmit(&mut self.proxy, now);
        self.configure_resolver(now);
        self.rewire(now);
    }

    /// RFC 7450 §5.2.3.8 and §5.3.4.
    fn shut_down(&mut self) {
        let now = Instant::now();
        self.anycast.give_up();
        self.proxy.shut_down(now);
        self.forwarder.transmit(&mut self.proxy, now);
        log::info!("stopped");
    }
}
