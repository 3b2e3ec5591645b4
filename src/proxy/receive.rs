//! The one way in for everything that the packet path has for control.

use std::net::{IpAddr, SocketAddr};

use log::debug;

use super::Proxy;
use super::upstream::UpstreamSide;
use crate::amt::Gateway;
use crate::forward::table::{Input, UpstreamId};
use crate::forward::{Origin, Received, Transmit};
use crate::time::Instant;
use crate::wire::gmp::Datagram;
use crate::wire::{DropReason, amt};

impl Proxy {
    /// Acts on it. What follows from it is worked out by the next [`Proxy::advance`].
    pub fn handle(&mut self, received: Received, now: Instant) {
        match received {
            Received::Message { origin, bytes } => {
                let result = self.logged(origin, &bytes, now, Proxy::handle_message);
                if let Err(reason) = result {
                    self.table.drops.count(reason);
                }
            }
            Received::Stray { upstream, sender, reason, flow } => {
                let is_relay = self.handle_stray(upstream, sender, flow, now);
                self.table.drops.count(if is_relay { reason } else { DropReason::WrongPeer });
            }
            Received::Sighting(sighting) => self.handle_sighting(sighting, now),
            Received::RelayUnreachable { upstream, relay, error } => {
                let _scope = self.upstream_scope(upstream);
                if self.may_log_refusal(upstream.0, now) {
                    debug!("cannot reach {relay}: {error}");
                }
                if let Some(gateway) = self.gateway_mut(upstream) {
                    gateway.handle_unreachable(relay, error, now);
                }
                self.has_news = true;
            }
            Received::LocalAddress { upstream, relay, address } => {
                let _scope = self.upstream_scope(upstream);
                if let Some(gateway) = self.gateway_mut(upstream) {
                    gateway.note_local_address(relay, address);
                }
            }
            Received::GatewayUnreachable { downstream, gateway } => {
                let _scope = self.downstream_scope(downstream);
                if self.may_log_refusal(downstream.0, now) {
                    debug!("cannot reach {gateway}");
                }
                if let Some(relay) = self.relay_mut(downstream) {
                    relay.handle_unreachable(gateway, now);
                }
            }
            Received::PathMtu { downstream, gateway, mtu, first_hop } => {
                let _scope = self.downstream_scope(downstream);
                if let Some(relay) = self.relay_mut(downstream) {
                    relay.handle_path_mtu(gateway, mtu, first_hop, now);
                }
            }
        }
    }

    fn handle_message(
        &mut self,
        origin: Origin,
        bytes: &[u8],
        now: Instant,
    ) -> Result<(), DropReason> {
        match origin {
            Origin::Upstream(input) => self.handle_from_upstream(input, bytes, now),
            Origin::Downstream(id, mac) => {
                self.has_news = true;
                let downstream = self.downstreams.iter_mut().find(|downstream| downstream.id == id);
                downstream.map_or(Ok(()), |downstream| downstream.handle(bytes, mac, now))
            }
            Origin::Gateway { downstream, endpoint } => {
                let Some(relay) = self.relay_mut(downstream) else { return Ok(()) };
                if let Some(payload) = relay.handle(endpoint, bytes, now)? {
                    self.transmits.push(Transmit::ToGateway { downstream, endpoint, payload });
                }
                Ok(())
            }
        }
    }

    fn handle_from_upstream(
        &mut self,
        input: Input,
        bytes: &[u8],
        now: Instant,
    ) -> Result<(), DropReason> {
        let upstream = self.upstreams.iter_mut().find(|upstream| upstream.id == input.upstream);
        let Some(upstream) = upstream else { return Ok(()) };
        match &mut upstream.side {
            UpstreamSide::Amt(gateway) => {
                let from = input.relay.ok_or(DropReason::WrongPeer)?;
                let message = amt::Message::parse(bytes)?;
                self.has_news = true;
                gateway.handle(from, message, now)
            }
            UpstreamSide::Native(native) => {
                let datagram = Datagram::parse(bytes)?;
                self.has_news = true;
                native.handle(
                    datagram,
                    upstream.attachment.device(),
                    upstream.settings.keepalive,
                    now,
                )
            }
        }
    }

    /// Returns whether the sender is a relay that we have a tunnel to (RFC 7450 §5.2.3.3).
    fn handle_stray(
        &mut self,
        upstream: UpstreamId,
        sender: SocketAddr,
        flow: Option<(IpAddr, IpAddr)>,
        now: Instant,
    ) -> bool {
        let _scope = self.upstream_scope(upstream);
        let gateway = self.gateway_mut(upstream).filter(|gateway| gateway.tunnel(sender).is_some());
        let Some(gateway) = gateway else { return false };
        if let Some((source, group)) = flow {
            self.has_news |= gateway.handle_stray(sender, source, group, now);
        }
        true
    }

    fn gateway_mut(&mut self, id: UpstreamId) -> Option<&mut Gateway> {
        self.upstreams.iter_mut().find(|upstream| upstream.id == id)?.gateway_mut()
    }
}
