//! The packet thread's side of the `http` downstreams: their listeners, servers and feeds.

use std::io;
use std::net::{Shutdown, SocketAddr};
use std::sync::Arc;

use smol::Async;

use crate::engine::Engine;
use crate::forward::feed::{Feeds, Stream};
use crate::forward::ports::{DownstreamPort, Ports};
use crate::forward::table::DownstreamId;
use crate::proxy::clients::{Client, Outage};
use crate::reason::Reason;
use crate::services::http::{Listener, Server, ServerId, Site};
use crate::services::queues::ServicesEnd;
use crate::sys::tcp;
use crate::time::{Instant, earliest};
use crate::wire::DropReason;

/// The most addresses of a network that are listened on. Each takes a socket.
const MAX_LISTENERS: usize = 32;

/// A server for each `http` downstream that is up.
pub(super) struct Servers {
    running: Vec<Running>,
    last_id: ServerId,
    calls: ServicesEnd,
}

struct Running {
    downstream: DownstreamId,
    server: Server,
    site: Arc<Site>,
}

/// An address that could not be listened on.
pub(super) type Failure = (SocketAddr, io::Error);

impl Servers {
    pub fn new(calls: ServicesEnd) -> Servers {
        Servers { running: Vec::new(), last_id: ServerId::default(), calls }
    }

    /// Ends the servers whose downstream fails the test.
    pub fn retain(&mut self, keep: &dyn Fn(DownstreamId) -> bool) {
        self.running.retain(|running| {
            let is_kept = keep(running.downstream);
            if !is_kept {
                close(&running.site.listeners, &|_| true);
            }
            is_kept
        });
    }

    pub fn site(&self, downstream: DownstreamId) -> Option<&Site> {
        let running = self.running.iter().find(|running| running.downstream == downstream)?;
        Some(&running.site)
    }

    /// Gives `site` a listener on each of its device's addresses, and keeps those that it had.
    /// Returns whether it had any of them, and what has failed.
    pub fn listen(&self, downstream: DownstreamId, site: &mut Site) -> (bool, Option<Failure>) {
        let own = &site.device.own[..site.device.own.len().min(MAX_LISTENERS)];
        let (port, mut failure) = (site.settings.port, None);
        let is_wanted = |address: SocketAddr| address.port() == port && own.contains(&address.ip());
        if let Some(old) = self.site(downstream) {
            close(&old.listeners, &|address| !is_wanted(address));
            site.listeners.clone_from(&old.listeners);
            site.listeners.retain(|listener| is_wanted(listener.1));
        }
        let has_kept = !site.listeners.is_empty();
        for &address in own {
            let address = SocketAddr::new(address, port);
            if site.listeners.iter().all(|listener| listener.1 != address) {
                match tcp::listen(address, site.device.index).and_then(Async::new) {
                    Ok(socket) => site.listeners.push(Arc::new((socket, address))),
                    Err(error) => failure = failure.or(Some((address, error))),
                }
            }
        }
        (has_kept, failure)
    }

    /// Gives a downstream's server this site, and starts one if it has none.
    pub fn serve(&mut self, downstream: DownstreamId, site: Site) -> io::Result<()> {
        let site = Arc::new(site);
        if let Some(running) = self.running.iter_mut().find(|each| each.downstream == downstream) {
            running.server.update(site.clone());
            running.site = site;
        } else {
            self.last_id.0 = self.last_id.0.wrapping_add(1);
            let server = Server::start(self.last_id, site.clone(), self.calls.clone())?;
            self.running.push(Running { downstream, server, site });
        }
        Ok(())
    }

    /// When [`Servers::feed`] is next needed, if no packet comes.
    pub fn deadline(&self, ports: &mut Ports) -> Option<Instant> {
        earliest(self.running.iter().map(|running| feeds(ports, running.downstream)?.deadline()))
    }

    /// Hands each server the pieces that are ready for it.
    pub fn feed(&self, engine: &mut Engine, now: Instant) {
        for Running { downstream, server, .. } in &self.running {
            let Some(feeds) = feeds(&mut engine.forwarder.ports, *downstream) else { continue };
            for piece in feeds.take_pieces(now) {
                let packets = piece.packets;
                if !server.send(piece) {
                    engine.proxy.table.drops.add(DropReason::SendFailed, packets);
                }
            }
        }
    }

    pub fn set_clients(
        &self,
        server: ServerId,
        clients: Vec<Client>,
        has_hit_limit: bool,
        engine: &mut Engine,
    ) {
        let Some(downstream) = self.downstream_of(server) else { return };
        if let Some(feeds) = feeds(&mut engine.forwarder.ports, downstream) {
            feeds.set_streams(&clients.iter().map(|client| &client.stream).collect::<Vec<_>>());
        }
        engine.proxy.set_clients(downstream, clients, has_hit_limit);
    }

    /// Why a stream is silent, supposing that it is. `None` if its server has ended.
    pub fn outage(
        &self,
        server: ServerId,
        stream: &Stream,
        engine: &mut Engine,
        now: Instant,
    ) -> Option<Outage> {
        let feeds = feeds(&mut engine.forwarder.ports, self.downstream_of(server)?)?;
        let at_socket = || feeds.socket(stream).and_then(|socket| socket.wrong_port());
        let at_socket = || Outage::Silent(at_socket().unwrap_or(Reason::NotUdp));
        Some(engine.proxy.outage(stream, now).unwrap_or_else(at_socket))
    }

    fn downstream_of(&self, server: ServerId) -> Option<DownstreamId> {
        self.running.iter().find(|each| each.server.id == server).map(|each| each.downstream)
    }
}

/// Frees their ports at once, although the server's thread still holds the sockets.
fn close(listeners: &[Listener], has_ended: &dyn Fn(SocketAddr) -> bool) {
    for listener in listeners.iter().filter(|listener| has_ended(listener.1)) {
        _ = listener.0.get_ref().shutdown(Shutdown::Both);
    }
}

fn feeds(ports: &mut Ports, downstream: DownstreamId) -> Option<&mut Feeds> {
    if let DownstreamPort::Http(feeds) = ports.downstreams.get_mut(&downstream)? {
        Some(feeds)
    } else {
        None
    }
}
