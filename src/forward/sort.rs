//! The one step that every received datagram takes, with no I/O: is it control, or data to forward?

use std::ops::Range;

use super::contest::{Arrival, Verdict};
use super::senders::Sent;
use super::table::{DownstreamId, Entry, Input, Table, Ttl1, UpstreamId};
use super::{Origin, Received};
use crate::time::Instant;
use crate::wire::ip::Header;
use crate::wire::{ChannelKey, DropReason, addr, amt};

/// How many unwanted flows are noted between two turns of control.
const MAX_UNWANTED: usize = 64;

/// What a datagram turned out to be.
#[derive(Debug)]
pub enum Sorted<'t> {
    /// A stream's packet, at `range` in the datagram. It is counted and ready for its outputs.
    Data { header: Header, range: Range<usize>, outputs: &'t [DownstreamId] },
    /// A stream's packet from a LAN. If it goes anywhere, it is ready to.
    Sent(Sent),
    /// It was never meant for us, so it is no drop.
    Ignored,
    /// For [`crate::proxy::Proxy::handle`].
    Control(Received),
    /// For the caller to count.
    Dropped(DropReason),
    /// The table has kept a copy, which [`super::contest::Contests::take_released`] may give back.
    Held,
}

impl Table {
    /// Makes every check on data (RFC 7450 §5.2.3.3, RFC 4605 §4.2), and lowers its hop limit.
    pub fn sort(&mut self, origin: Origin, datagram: &mut [u8], now: Instant) -> Sorted<'_> {
        let control =
            |bytes: &[u8]| Sorted::Control(Received::Message { origin, bytes: bytes.into() });
        let input = match origin {
            Origin::Upstream(input) => input,
            Origin::Downstream(lan, _) => {
                return match Header::parse_data(datagram) {
                    Ok(header) => Sorted::Sent(self.sort_sent(lan, header, datagram)),
                    Err(DropReason::BadSource) if self.senders.ignores(lan) => Sorted::Ignored,
                    Err(DropReason::BadSource) => Sorted::Dropped(DropReason::BadSource),
                    Err(_) => control(datagram),
                };
            }
            Origin::Gateway { .. } => return control(datagram),
        };
        let start = match input.relay.map(|_| amt::Message::parse(datagram)) {
            None => 0,
            Some(Ok(amt::Message::Data(_))) => amt::DATA_HEADER.len(),
            Some(_) => return control(datagram),
        };
        let mut header = match Header::parse_data(&datagram[start..]) {
            Ok(header) => header,
            Err(DropReason::ControlAsData) if input.relay.is_none() => return control(datagram),
            Err(reason) => return refuse(input, reason, None, &mut self.unwanted),
        };
        let range = start..start + header.len;
        let key = self.key_for(header.source, header.destination);
        let is_router = !self.is_host;
        let Some(entry) = self.entries.get_mut(&key) else {
            return refuse(input, DropReason::NotJoined, Some(&header), &mut self.unwanted);
        };
        let needs_mark = match check(entry, input, &header, &datagram[start..], is_router, now) {
            Ok(needs_mark) => needs_mark,
            Err(reason) => return refuse(input, reason, Some(&header), &mut self.unwanted),
        };
        if entry.route.input != input || !self.contests.is_empty() {
            let packet = &datagram[range.clone()];
            let arrival = Arrival { key, input, header: &header, packet, datagram };
            match self.contests.judge(&arrival, entry, &mut self.changes, now) {
                Verdict::Forward => {}
                Verdict::Drop => return Sorted::Dropped(DropReason::WrongUpstream),
                Verdict::Hold => return Sorted::Held,
            }
        }
        let packet = &mut datagram[range.clone()];
        if needs_mark {
            header.set_ttl1_mark(packet);
        }
        if is_router {
            header.decrement_hop_limit(packet);
        }
        entry.meter.record(&header, packet, now);
        Sorted::Data { header, range, outputs: &entry.route.outputs }
    }
}

/// A packet that could not be forwarded proves nothing for a trial either. Returns whether it is
/// forwarded under [`Ttl1::Once`].
fn check(
    entry: &mut Entry,
    input: Input,
    header: &Header,
    packet: &[u8],
    is_router: bool,
    now: Instant,
) -> Result<bool, DropReason> {
    let route = entry.routes().find(|route| route.input == input);
    let route = route.ok_or(DropReason::WrongUpstream)?;
    if route.outputs.is_empty() {
        return Err(DropReason::NotJoined);
    }
    if !addr::in_list(&route.sources, header.source) {
        return Err(DropReason::NotAllowed);
    }
    match (header.hop_limit, route.ttl1) {
        _ if !is_router => Ok(false),
        (2.., _) | (1, Ttl1::Forward) => Ok(false),
        (1, Ttl1::Once) if !header.has_ttl1_mark(packet) => Ok(true),
        _ => {
            entry.meter.last_ttl_expired = Some((now, input.upstream));
            Err(DropReason::TtlExpired)
        }
    }
}

/// Whether a packet was refused only because no channel wants it from where it came.
pub(super) fn is_unwanted(reason: DropReason) -> bool {
    matches!(reason, DropReason::NotJoined | DropReason::WrongUpstream)
}

fn refuse(
    input: Input,
    reason: DropReason,
    header: Option<&Header>,
    unwanted: &mut Vec<(UpstreamId, ChannelKey)>,
) -> Sorted<'static> {
    let Input { upstream, relay } = input;
    let flow = header.filter(|_| is_unwanted(reason)).map(|each| (each.source, each.destination));
    if let Some(sender) = relay {
        return Sorted::Control(Received::Stray { upstream, sender, reason, flow });
    }
    let entry = flow.map(|(source, group)| (upstream, ChannelKey::specific(source, group)));
    unwanted.extend(entry.filter(|new| unwanted.len() < MAX_UNWANTED && !unwanted.contains(new)));
    Sorted::Dropped(reason)
}
