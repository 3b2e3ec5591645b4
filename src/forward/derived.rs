//! Packets that we make from what a native link delivers: translations, and the parts of a merged
//! packet. They live in a buffer that the next one reuses, so each is delivered at once.

use std::net::IpAddr;
use std::time::Instant;

use super::admit;
use super::deliver::Delivery;
use super::ports::Output;
use crate::forward::table::Input;
use crate::proxy::Proxy;
use crate::wire::ip::Header;
use crate::wire::{ChannelKey, DropReason, Drops};

pub struct Derived<'a> {
    pub input: Input,
    pub arrived_on: u32,
    pub outputs: &'a mut [Output],
    pub scratch: &'a mut Vec<u8>,
    pub now: Instant,
}

impl Derived<'_> {
    /// Forwards one part of a merged packet, in both families.
    pub fn forward_part(&mut self, header: Header, packet: &mut [u8], proxy: &mut Proxy) {
        let translated = self.translate(&header, packet, proxy);
        let Proxy { table, drops, downstreams, .. } = proxy;
        let mut delivery =
            Delivery { table, drops, downstreams, scratch: self.scratch, now: self.now };
        let result =
            forward(self.input, Some(self.arrived_on), header, packet, self.outputs, &mut delivery);
        excuse(result, translated).unwrap_or_else(|reason| drops.count(reason));
    }

    /// Forwards a packet to those who joined it in the other family. Returns whether anyone has.
    pub fn translate(&mut self, header: &Header, packet: &[u8], proxy: &mut Proxy) -> bool {
        let Derived { input, now, .. } = *self;
        let Proxy { upstreams, table, drops, downstreams, .. } = proxy;
        let upstream = upstreams.iter_mut().find(|upstream| upstream.id == input.upstream);
        let Some(translator) = upstream.and_then(|upstream| upstream.translator_mut()) else {
            return false;
        };
        // Checked first, so that a sender whom nobody watches takes no address from the pool.
        let is_watched = |&group: &IpAddr| match translator.needs_loan(header.source) {
            true => table
                .get(&ChannelKey::any_source(group))
                .is_some_and(|entry| entry.route.input == input),
            false => table.has_group(group),
        };
        let groups =
            translator.downstream_groups(header.destination).map(|group| group.filter(is_watched));
        if groups == [None; 2] {
            return false;
        }
        let mut delivery = Delivery { table, drops, downstreams, scratch: self.scratch, now };
        // Unlike the packet itself, its translation may go back onto the link that it came from.
        let mut emit = |packet: &mut [u8]| {
            Header::parse_data(packet)
                .and_then(|header| {
                    forward(input, None, header, packet, self.outputs, &mut delivery)
                })
                .unwrap_or_else(|reason| delivery.drops.count(reason));
        };
        let mut failures = Drops::default();
        match translator.downstream_source(header.source, now) {
            Ok(source) => {
                translator.translate(packet, header, source, groups, now, &mut failures, &mut emit)
            }
            Err(reason) => failures.count(reason),
        }
        failures.iter().for_each(|(reason, count)| drops.add(reason, count));
        true
    }
}

/// A packet that is wanted only in the other family is not a drop.
pub fn excuse(result: Result<(), DropReason>, translated: bool) -> Result<(), DropReason> {
    match result {
        Err(DropReason::NotJoined | DropReason::WrongUpstream) if translated => Ok(()),
        result => result,
    }
}

fn forward(
    input: Input,
    arrived_on: Option<u32>,
    mut header: Header,
    packet: &mut [u8],
    outputs: &mut [Output],
    delivery: &mut Delivery<'_>,
) -> Result<(), DropReason> {
    admit(delivery.table, input, &mut header, packet, delivery.now)?;
    for output in outputs.iter_mut().filter(|output| !output.is_lan_on(arrived_on)) {
        let entry = delivery.table.lookup(header.source, header.destination);
        if entry.is_some_and(|entry| entry.route.outputs.contains(&output.id)) {
            delivery.deliver(output, [(&header, &*packet)].into_iter());
        }
    }
    Ok(())
}
