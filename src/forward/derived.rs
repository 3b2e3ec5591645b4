//! Packets that are delivered one by one: translations, the parts of a merged packet, what the table
//! has held back, and what is sent on a LAN. The next may reuse the buffer of each.

use std::net::IpAddr;

use super::contest::Held;
use super::deliver::Delivery;
use super::ports::UpstreamPort;
use super::senders::Sent;
use super::sort::is_unwanted;
use super::table::Input;
use super::{Origin, Received, Relays, Sorted};
use crate::wire::ip::Header;
use crate::wire::{ChannelKey, DropReason, Drops};

impl<R: Relays> Delivery<'_, R> {
    /// Forwards one part of a merged packet, in both families.
    pub fn forward_part(
        &mut self,
        input: Input,
        arrived_on: u32,
        header: &Header,
        part: &mut [u8],
    ) {
        let translated = self.translate(input, header, part);
        match self.forward(input, Some(arrived_on), part) {
            Err(reason) if !(translated && is_unwanted(reason)) => self.table.drops.count(reason),
            _ => {}
        }
    }

    /// Forwards a packet that was sent on a LAN. Returns what control is to know of it.
    pub fn forward_from_lan(&mut self, origin: Origin, packet: &mut [u8]) -> Option<Received> {
        match self.table.sort(origin, packet, self.now) {
            Sorted::Sent(Sent { sighting, outputs, upstreams }) => {
                let (header, packet) = (&sighting.header, &packet[..sighting.header.len]);
                for output in outputs {
                    self.deliver_one(output, header, packet);
                }
                for upstream in upstreams {
                    self.export(upstream, header, packet);
                }
                Some(Received::Sighting(sighting))
            }
            Sorted::Control(received) => Some(received),
            Sorted::Dropped(reason) => {
                self.table.drops.count(reason);
                None
            }
            Sorted::Data { .. } | Sorted::Held | Sorted::Ignored => None,
        }
    }

    /// Forwards a packet to those who joined it in the other family. Returns whether anyone has.
    pub fn translate(&mut self, input: Input, header: &Header, packet: &[u8]) -> bool {
        // It is out of the table while its packets go through the table.
        let mut translators = std::mem::take(&mut self.table.translators);
        let translator = translators.get_mut(&input.upstream);
        let is_wanted = translator.is_some_and(|translator| {
            // Checked first, so that a sender whom nobody watches takes no address from the pool.
            let needs_loan = translator.needs_loan(header.source);
            let groups = translator.mapping.downstream_groups(header.destination);
            let groups = groups
                .map(|group| group.filter(|&group| self.is_watched(input, group, needs_loan)));
            if groups == [None; 2] {
                return false;
            }
            let (now, mut failures) = (self.now, Drops::default());
            // Unlike the packet itself, its translation may go back onto the link that it came from.
            let mut emit = |packet: &mut [u8]| {
                if let Err(reason) = self.forward(input, None, packet) {
                    self.table.drops.count(reason);
                }
            };
            match translator.downstream_source(header.source, now) {
                Ok(source) => translator.translate(
                    packet,
                    header,
                    source,
                    groups,
                    now,
                    &mut failures,
                    &mut emit,
                ),
                Err(reason) => failures.count(reason),
            }
            for (reason, count) in failures.iter() {
                self.table.drops.add(reason, count);
            }
            true
        });
        self.table.translators = translators;
        is_wanted
    }

    /// Sorts again what the table has released, once the fast path has let go of its route.
    pub fn forward_released(&mut self) {
        while self.table.contests.has_released() {
            for Held { key, input, mut datagram, .. } in self.table.contests.take_released() {
                self.fast.withdraw(key, self.table);
                let is_translation = (self.table.translators.get(&input.upstream))
                    .is_some_and(|translator| translator.mapping.settings.family != key.family());
                let arrived_on = match self.upstreams.get(&input.upstream) {
                    Some(UpstreamPort::Native(port)) if !is_translation => Some(port.device),
                    Some(UpstreamPort::Native(_) | UpstreamPort::Tunnel(_)) | None => None,
                };
                if let Err(reason) = self.forward(input, arrived_on, &mut datagram) {
                    self.table.drops.count(reason);
                }
            }
        }
    }

    /// Nobody can name a sender whose address is on loan, so only (*,G) counts for it.
    fn is_watched(&self, input: Input, group: IpAddr, needs_loan: bool) -> bool {
        if needs_loan {
            let entry = self.table.get(&ChannelKey::any_source(group));
            entry.is_some_and(|entry| entry.routes().any(|route| route.input == input))
        } else {
            self.table.has_group(group)
        }
    }

    fn forward(
        &mut self,
        input: Input,
        arrived_on: Option<u32>,
        datagram: &mut [u8],
    ) -> Result<(), DropReason> {
        let (header, packet) = match self.table.sort(Origin::Upstream(input), datagram, self.now) {
            Sorted::Data { header, range, .. } => (header, &datagram[range]),
            Sorted::Held | Sorted::Ignored => return Ok(()),
            Sorted::Control(_) | Sorted::Sent(_) => return Err(DropReason::ControlAsData),
            Sorted::Dropped(reason) => return Err(reason),
        };
        let mut position = 0;
        while let Some((&id, port)) = self.ports.get_indexed(position) {
            position += 1;
            let entry = self.table.lookup(header.source, header.destination);
            if !port.is_lan_on(arrived_on) && entry.is_some_and(|e| e.route.outputs.contains(&id)) {
                self.deliver_one(id, &header, packet);
            }
        }
        Ok(())
    }
}
