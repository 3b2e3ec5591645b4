//! The daemon's probes. Each has a thread, a proxy and sockets of its own, so it holds nothing up
//! and a relay takes it for another gateway.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::thread::{self, JoinHandle};

use super::DEFAULT_TIMEOUT;
use crate::config::{self, ChannelUrl};
use crate::daemon::tuner::Plan;
use crate::proxy::Proxy;
use crate::services::request::{Failure, Reply};
use crate::services::socket::ClientId;
use crate::services::ubus::Caller;
use crate::status::probe::Report;
use crate::status::to_json;
use crate::sys::poll::{Poller, Ready};

const MAX_RUNNING: usize = 2;

/// Who waits for an answer.
#[derive(Clone, Copy)]
pub enum Asker {
    Socket(ClientId),
    Ubus(Caller),
}

#[derive(Default)]
pub struct Probes(Vec<Running>);

struct Running {
    asker: Asker,
    /// The thread has the other end. Either side ends the probe by hanging up.
    line: UnixStream,
    thread: JoinHandle<io::Result<Report>>,
}

impl Probes {
    pub fn start(&mut self, asker: Asker, plan: Plan, poller: &Poller) -> Result<(), Failure> {
        if self.0.len() == MAX_RUNNING {
            let message = "two probes are running already; try again in a few seconds";
            return Err(Failure::Failed(message.into()));
        }
        let (line, far_end) = UnixStream::pair().map_err(failure)?;
        poller.watch(&line).map_err(failure)?;
        let probe = move || {
            let poller = Poller::new()?;
            poller.watch(&far_end)?;
            super::run(&plan, DEFAULT_TIMEOUT, &poller, &|ready| ready.has(&far_end))
        };
        let thread = thread::Builder::new().spawn(probe).map_err(failure)?;
        self.0.push(Running { asker, line, thread });
        Ok(())
    }

    pub fn take_finished(&mut self, ready: &Ready) -> Option<(Asker, Reply)> {
        let index = self.0.iter().position(|running| ready.has(&running.line))?;
        let Running { asker, thread, .. } = self.0.remove(index);
        let result = thread.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into()));
        Some((asker, result.map(|report| to_json(&report)).map_err(failure)))
    }
}

impl Drop for Probes {
    /// Lets each leave its channel.
    fn drop(&mut self) {
        for Running { line, thread, .. } in self.0.drain(..) {
            if line.shutdown(Shutdown::Both).is_ok() {
                _ = thread.join();
            }
        }
    }
}

/// With no `relay`, the ways are the daemon's AMT upstreams, under their own rules.
pub fn plan(proxy: &Proxy, address: &str, relay: Option<String>) -> Result<Plan, Failure> {
    let url: ChannelUrl = address.parse().map_err(Failure::Invalid)?;
    let gateway = config::Gateway::quick(relay.as_slice()).map_err(Failure::Invalid)?;
    let mut plan = Plan::new(url, proxy.config().main.clone(), gateway);
    plan.surroundings = proxy.surroundings().clone();
    let tunnelling = || proxy.upstreams.iter().filter(|upstream| upstream.gateway().is_some());
    if relay.is_some() || tunnelling().next().is_none() {
        return Ok(plan);
    }
    plan.upstreams = tunnelling()
        .filter(|upstream| upstream.attachment.is_up())
        .map(|upstream| (upstream.settings.clone(), upstream.device().map(|link| link.index)))
        .collect();
    match tunnelling().find_map(|upstream| upstream.attachment.reason()) {
        Some(fault) if plan.upstreams.is_empty() => Err(Failure::Failed(fault.to_string())),
        _ => Ok(plan),
    }
}

fn failure(error: io::Error) -> Failure {
    Failure::Failed(format!("cannot run the probe: {error}"))
}
