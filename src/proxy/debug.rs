//! The debug log's lines for each message that control receives or sends, and for paths.

use std::fmt::{self, Display, Formatter};
use std::net::SocketAddr;

use log::{Level, debug, log_enabled, trace};

use super::channel::Progress;
use super::{Proxy, Upstream};
use crate::forward::table::{DownstreamId, Input, UpstreamId};
use crate::forward::{Origin, Transmit};
use crate::log_scope::Scope;
use crate::time::{Instant, RateLimit};
use crate::wire::gmp::Datagram;
use crate::wire::{ChannelKey, DropReason, amt};

/// Refused messages that are logged per section and second. Anyone can send them, so the rest are only counted.
const REFUSAL_LINES: u32 = 2;
/// How many bytes of a message `trace` shows, so that the line fits a syslog message.
const TRACED_BYTES: usize = 400;

type Handler = fn(&mut Proxy, Origin, &[u8], Instant) -> Result<(), DropReason>;

impl Proxy {
    /// Has `handle` act on a message, and logs the message and what became of it.
    pub(super) fn logged(
        &mut self,
        origin: Origin,
        bytes: &[u8],
        now: Instant,
        handle: Handler,
    ) -> Result<(), DropReason> {
        if !log_enabled!(Level::Debug) {
            return handle(self, origin, bytes, now);
        }
        let (_scope, section, peer) = match origin {
            Origin::Upstream(input) => {
                (self.upstream_scope(input.upstream), input.upstream.0, input.relay)
            }
            Origin::Downstream(downstream, _) => {
                (self.downstream_scope(downstream), downstream.0, None)
            }
            Origin::Gateway { downstream, endpoint } => {
                (self.downstream_scope(downstream), downstream.0, Some(endpoint.gateway))
            }
        };
        // A message comes before its effects. In a flood it comes after them, once it has proved good.
        let is_flood = !self.refusal_lines(section, now).would_allow(REFUSAL_LINES, now);
        if !is_flood {
            log_message(["received", "from"], peer, bytes);
        }
        let result = handle(self, origin, bytes, now);
        match result {
            Ok(()) if is_flood => log_message(["received", "from"], peer, bytes),
            Err(reason) if self.may_log_refusal(section, now) => {
                debug!("refused it, or part of it ({}): {}", reason.name(), reason.meaning());
            }
            _ => {}
        }
        result
    }

    /// Logs a message that the packet path was given to send.
    pub fn log_transmit(&self, transmit: &Transmit, is_sent: bool) {
        if !log_enabled!(Level::Debug) {
            return;
        }
        let (_scope, peer, bytes) = match transmit {
            Transmit::Upstream { upstream, packet } => {
                (self.upstream_scope(*upstream), None, packet)
            }
            Transmit::Downstream { downstream, packet } => {
                (self.downstream_scope(*downstream), None, packet)
            }
            Transmit::ToRelay { upstream, datagram } => {
                (self.upstream_scope(*upstream), Some(datagram.to), &datagram.payload)
            }
            Transmit::ToGateway { downstream, endpoint, payload } => {
                (self.downstream_scope(*downstream), Some(endpoint.gateway), payload)
            }
        };
        log_message([if is_sent { "sent" } else { "could not send" }, "to"], peer, bytes);
    }

    /// `section` is the number in the id of an upstream or a downstream.
    pub(super) fn may_log_refusal(&mut self, section: u32, now: Instant) -> bool {
        log_enabled!(Level::Debug) && self.refusal_lines(section, now).allow(REFUSAL_LINES, now)
    }

    fn refusal_lines(&mut self, section: u32, now: Instant) -> &mut RateLimit {
        self.refusal_lines.retain(|_, lines| !lines.is_full(now));
        self.refusal_lines.entry(section).or_default()
    }

    pub(super) fn upstream_scope(&self, id: UpstreamId) -> Scope {
        Scope::enter("upstream", name_of(&self.upstreams, id))
    }

    pub(super) fn downstream_scope(&self, id: DownstreamId) -> Scope {
        let downstream = self.downstream(id);
        Scope::enter("downstream", downstream.map_or(REMOVED, |each| &each.settings.name))
    }
}

/// A path, as in `upstream isp, relay 192.0.2.1:2268`.
pub(super) fn describe(upstreams: &[Upstream], path: Input) -> String {
    let name = name_of(upstreams, path.upstream);
    match path.relay {
        Some(relay) => format!("upstream {name}, relay {relay}"),
        None => format!("upstream {name}"),
    }
}

/// Says why a channel has no path from an upstream yet.
pub(super) fn log_progress(
    key: ChannelKey,
    upstreams: &[Upstream],
    (id, progress): &(UpstreamId, Progress),
) {
    let name = name_of(upstreams, *id);
    match progress {
        Progress::Racing => debug!("channel {key}: waiting for the relays of upstream {name}"),
        Progress::Failing(reason) | Progress::Inapplicable(reason) => {
            debug!("channel {key}: upstream {name} has no path for it: {}", reason.cause());
        }
    }
}

fn name_of(upstreams: &[Upstream], id: UpstreamId) -> &str {
    let upstream = upstreams.iter().find(|upstream| upstream.id == id);
    upstream.map_or(REMOVED, |upstream| &upstream.settings.name)
}

/// Stands for the name of a section that a reload has removed, and that still sends its leaves.
const REMOVED: &str = "(removed)";

/// With a `peer` the bytes are an AMT message, and without one an IGMP or MLD packet.
fn log_message([verb, direction]: [&str; 2], peer: Option<SocketAddr>, bytes: &[u8]) {
    let len = bytes.len();
    match peer {
        Some(peer) => match amt::Message::parse(bytes) {
            Ok(message) => debug!("{verb} {direction} {peer}: {message}"),
            Err(_) => debug!("{verb} {direction} {peer}: {len} bytes that are no AMT message"),
        },
        None => match Datagram::parse(bytes) {
            Ok(datagram) => debug!("{verb} {datagram}"),
            Err(_) => debug!("{verb} {len} bytes that are no IGMP or MLD message"),
        },
    }
    if log_enabled!(Level::Trace) {
        let mut shown = bytes[..len.min(TRACED_BYTES)].to_vec();
        if peer.is_some() {
            amt::erase_mac(&mut shown);
        }
        trace!("its bytes: {}", Hex(&shown));
    }
}

struct Hex<'a>(&'a [u8]);

impl Display for Hex<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        for byte in self.0 {
            write!(f, "{byte:02x}")?;
        }
        Ok(())
    }
}
