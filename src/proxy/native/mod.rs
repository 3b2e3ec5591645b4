//! A native upstream: host-mode IGMP and MLD on a link, and the remedies for providers that depart
//! from them. `docs/iptv.md` has those in words.

mod leaves;
mod member;
mod neighbours;
mod stall;

use std::net::IpAddr;
use std::time::Duration;

use rand::rngs::StdRng;

pub use self::member::Member;
pub use self::neighbours::HostStack;
pub(super) use self::stall::Stall;
use super::Device;
use crate::forward::translator::Mapping;
use crate::time::{Instant, earliest};
use crate::wire::gmp::Datagram;
use crate::wire::{DropReason, Family};

/// The host side of IGMP and MLD on an upstream link.
pub struct Native {
    pub mapping: Option<Mapping>,
    pub(super) members: [Member; 2],
    rng: StdRng,
}

impl Native {
    pub(super) fn new(stack: HostStack, rng: StdRng) -> Native {
        Native { mapping: None, members: Family::BOTH.map(|each| Member::new(each, stack)), rng }
    }

    pub fn member(&self, family: Family) -> &Member {
        &self.members[family.index()]
    }

    /// The one for the family of `address`.
    pub(super) fn member_for(&mut self, address: IpAddr) -> &mut Member {
        &mut self.members[Family::of(address).index()]
    }

    pub(super) fn handle(
        &mut self,
        datagram: Datagram,
        link: Option<&Device>,
        keepalive: Duration,
        now: Instant,
    ) -> Result<(), DropReason> {
        let member = &mut self.members[Family::of(datagram.source).index()];
        member.handle(datagram, link, keepalive, now, &mut self.rng)
    }

    /// The link or our address has changed.
    pub(super) fn rejoin(&mut self, now: Instant) {
        for member in &mut self.members {
            member.rejoin(now);
        }
    }

    pub(super) fn leave_all(&mut self, now: Instant) {
        for member in &mut self.members {
            member.leave_all(now);
        }
    }

    /// The IP packets that are due. With no link they are lost, as they would be on a broken one.
    pub(super) fn take_packets(
        &mut self,
        link: Option<&Device>,
        keepalive: Duration,
        now: Instant,
    ) -> Vec<Vec<u8>> {
        let mut packets = Vec::new();
        for family in Family::BOTH {
            let member = &mut self.members[family.index()];
            let messages = member.take_messages(link, keepalive, now, &mut self.rng);
            if let Some(link) = link {
                let source = link.sources[family.index()].unwrap_or(family.unspecified());
                packets.extend(messages.iter().map(|message| message.to_packet(source)));
            }
        }
        packets
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        earliest(self.members.iter().map(Member::deadline))
    }

    pub(super) fn is_member(&self) -> bool {
        self.members.iter().any(Member::is_member)
    }

    /// Whether a program on this machine has joined one of our groups, so that the kernel's leaves
    /// concern us.
    pub fn shares_a_group(&self) -> bool {
        self.members.iter().any(Member::shares_a_group)
    }
}
