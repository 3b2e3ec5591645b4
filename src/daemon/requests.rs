//! Answering the control socket and ubus.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::Daemon;
use super::probe::background::{self, Asker};
use crate::config::text::Quoted;
use crate::services::request::{Failure, Reply, Request};
use crate::services::ubus::Incoming;
use crate::status::PacketPath;
use crate::status::Page;
use crate::status::{Status, Warning};
use crate::status::{collect, render};
use crate::sys::poll::Ready;

/// How long after an overflow status warns of it.
const OVERFLOW_WARNING: Duration = Duration::from_secs(60);

impl Daemon {
    pub(super) fn answer_requests(&mut self, ready: &Ready, now: Instant) {
        if let Some((asker, reply)) = self.probes.take_finished(ready) {
            self.reply(asker, reply);
            // To a relay with one tunnel per address, the probe's nonce has replaced ours.
            self.proxy.refresh_tunnels(now);
        }
        for (client, request) in self.control.handle(ready, now) {
            self.answer(Asker::Socket(client), request, now);
        }
        for incoming in self.ubus.handle(ready, now) {
            match incoming {
                Incoming::Call(caller, request) => self.answer(Asker::Ubus(caller), request, now),
                Incoming::Networks(networks) => {
                    self.networks = networks;
                    self.configure_resolver(now);
                    self.rewire(now);
                }
            }
        }
    }

    fn answer(&mut self, asker: Asker, request: Request, now: Instant) {
        let done = || "{}".to_owned();
        let reply = match request {
            Request::Status { format, page } => Ok(render(&self.status(page, now), format)),
            Request::Reload => self.reload(now).map(|()| done()),
            Request::Reconnect { upstream } if self.proxy.reconnect(&upstream, now) => {
                log::info!("upstream {upstream}: reconnecting");
                Ok(done())
            }
            Request::Reconnect { upstream } => {
                Err(Failure::Invalid(format!("there is no upstream {}", Quoted(&upstream))))
            }
            Request::Probe { address, relay } => {
                let plan = background::plan(&self.proxy, &address, relay);
                match plan.and_then(|plan| self.probes.start(asker, plan, &self.poller)) {
                    Ok(()) => return,
                    Err(failure) => Err(failure),
                }
            }
        };
        self.reply(asker, reply);
    }

    fn reply(&mut self, asker: Asker, reply: Reply) {
        match asker {
            Asker::Socket(client) => self.control.reply(client, reply),
            Asker::Ubus(caller) => self.ubus.reply(caller, reply),
        }
    }

    /// A relay binds its addresses whether they exist or not, so that they may come late.
    fn missing_addresses(&self) -> impl Iterator<Item = Warning> {
        let is_missing =
            |&&address: &&IpAddr| !self.links.links().iter().any(|link| link.has(address));
        self.proxy.downstreams.iter().flat_map(move |downstream| {
            let listen = downstream.relay().into_iter().flat_map(|relay| &relay.settings().listen);
            listen.filter(is_missing).map(|address| Warning {
                code: "no_address",
                message: format!("The relay's address {address} is on no device of this machine, so gateways cannot reach it; add it, or correct 'listen'."),
                section: Some(downstream.settings.name.clone()),
                device: None,
            })
        })
    }

    fn status(&mut self, page: Page, now: Instant) -> Status {
        self.read_counters(now);
        let mut status = collect::collect(&self.proxy, page, now);
        for ((key, _), channel) in self.proxy.channels().zip(&mut status.channels) {
            if channel.path.is_some() {
                channel.path_reason = self.forwarder.fast.reason(key);
                channel.path = Some(if channel.path_reason.is_some() {
                    PacketPath::User
                } else {
                    PacketPath::Fast
                });
            }
        }
        status.warnings.extend(self.missing_addresses());
        status.uptime = now.saturating_duration_since(self.started).as_secs();
        let mut warn = |code, message| {
            status.warnings.push(Warning { code, message, section: None, device: None })
        };
        if let Some(failure) = &self.reload_failure {
            warn(
                "reload_failed",
                format!("The last reload was refused, so the old settings are running: {failure}"),
            );
        }
        self.config_warnings.iter().for_each(|warning| warn("config", warning.clone()));
        if self.last_overflow.is_some_and(|at| now < at + OVERFLOW_WARNING) {
            warn("receive_overflow", "This machine has lately been too busy to take every packet; play fewer channels, or see why the fast path is not in use.".into());
        }
        status
    }
}
