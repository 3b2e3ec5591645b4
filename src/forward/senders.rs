//! Where a packet that was sent on a LAN goes (RFC 4605 §4.2).
//!
//! A group can have senders on several LANs and upstream at once, so these routes have no input.

use std::net::IpAddr;

use super::by_channel::ByChannel;
use super::table::{DownstreamId, Table, UpstreamId};
use crate::config::{self, JoinPolicy, Senders};
use crate::wire::ip::Header;
use crate::wire::loss::is_rtcp;
use crate::wire::{ChannelKey, DropReason, Family, Prefix, addr};

/// What decides the fate of the packets that are sent on the LANs.
#[derive(Debug, Default)]
pub struct SenderTable {
    pub lans: Vec<Lan>,
    pub exits: Vec<Exit>,
    /// The downstreams that want each channel. It is empty while no LAN has `senders`.
    pub viewers: ByChannel<DownstreamId>,
}

/// A LAN that is up.
#[derive(Debug)]
pub struct Lan {
    pub id: DownstreamId,
    pub device: u32,
    pub senders: Senders,
    pub subnets: Vec<Prefix>,
    /// This machine's addresses there.
    pub own: Vec<IpAddr>,
}

/// A native upstream that is up.
#[derive(Debug)]
pub struct Exit {
    pub id: UpstreamId,
    pub device: u32,
    /// The only family on its link, if it translates.
    pub family: Option<Family>,
    pub policy: JoinPolicy,
}

/// What a packet on a LAN has turned out to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Its source is not on that LAN, so another router has put it there, or it is forged.
    Foreign,
    /// It is no stream, and stays where it was sent.
    Discovery,
    /// The LAN's `senders` is `ignore`. Only a sample of these reaches us.
    Ignored,
    TtlExpired,
    Forwarded,
}

/// What control is told of a packet on a LAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sighting {
    pub lan: DownstreamId,
    pub header: Header,
    /// `None` for RTCP, too.
    pub port: Option<u16>,
    pub fate: Fate,
}

/// A packet from a LAN, and where it goes.
#[derive(Debug)]
pub struct Sent {
    pub sighting: Sighting,
    pub outputs: Vec<DownstreamId>,
    pub upstreams: Vec<UpstreamId>,
}

impl Lan {
    pub fn has(&self, source: IpAddr) -> bool {
        addr::any_contains(&self.subnets, source) && !self.own.contains(&source)
    }
}

impl Exit {
    fn takes(&self, group: IpAddr) -> bool {
        self.family.is_none_or(|family| family == Family::of(group))
            && self.policy.lists(group)
            && !self.policy.excludes(group)
            && (!config::is_kept_at_home(group) || self.policy.names(group))
    }
}

impl SenderTable {
    pub fn is_in_use(&self) -> bool {
        self.lans.iter().any(|lan| lan.senders != Senders::Ignore)
    }

    pub fn ignores(&self, id: DownstreamId) -> bool {
        self.lans.iter().all(|lan| lan.id != id || lan.senders == Senders::Ignore)
    }
}

impl Table {
    /// Makes every check, and lowers the hop limit of a packet that passes them.
    pub(super) fn sort_sent(
        &mut self,
        id: DownstreamId,
        header: Header,
        packet: &mut [u8],
    ) -> Sent {
        let (source, group) = (header.source, header.destination);
        let port = header.udp(packet).filter(|(_, data)| !is_rtcp(data)).map(|(port, _)| port);
        let sighting = Sighting { lan: id, header, port, fate: Fate::Discovery };
        let mut sent = Sent { sighting, outputs: Vec::new(), upstreams: Vec::new() };
        let Some(lan) = self.senders.lans.iter().find(|lan| lan.id == id) else { return sent };
        let (fate, reason) = if addr::is_discovery_group(group) {
            (Fate::Discovery, DropReason::OutOfScope)
        } else if !lan.has(source) {
            (Fate::Foreign, DropReason::BadSource)
        } else if lan.senders == Senders::Ignore {
            (Fate::Ignored, DropReason::NotAllowed)
        } else if header.hop_limit <= 1 {
            (Fate::TtlExpired, DropReason::TtlExpired)
        } else {
            let viewers = self.senders.viewers.get(ChannelKey::specific(source, group));
            sent.outputs.extend(viewers.iter().filter(|&&viewer| viewer != id));
            for exit in self.senders.exits.iter().filter(|_| lan.senders == Senders::All) {
                if exit.device != lan.device && exit.takes(group) {
                    sent.upstreams.push(exit.id);
                }
            }
            sent.sighting.header.decrement_hop_limit(packet);
            (Fate::Forwarded, DropReason::NotJoined)
        };
        sent.sighting.fate = fate;
        // What was never meant for us is no drop.
        if lan.senders != Senders::Ignore && sent.outputs.is_empty() && sent.upstreams.is_empty() {
            self.drops.count(reason);
        }
        sent
    }
}
