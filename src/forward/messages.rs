//! What passes between the packet path and control.

use std::net::{IpAddr, SocketAddr};

use super::Endpoint;
use super::senders::Sighting;
use super::table::{DownstreamId, Input, UpstreamId};
use crate::reason::OsError;
use crate::wire::DropReason;
use crate::wire::addr::Mac;

/// Where a datagram came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// An AMT message from a relay, or an IP packet from a native upstream's link.
    Upstream(Input),
    /// An IP packet from a LAN or the local device, with the link address of its sender.
    Downstream(DownstreamId, Option<Mac>),
    /// An AMT message at a relay's socket.
    Gateway { downstream: DownstreamId, endpoint: Endpoint },
}

/// What the packet path has to tell control.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Received {
    /// An IGMP, MLD or AMT message, which control has yet to check.
    Message { origin: Origin, bytes: Vec<u8> },
    /// Multicast Data that was not forwarded. Only control knows whether its sender is a relay of
    /// ours, so control counts it. `flow` is its source and group, if no channel wants it from there.
    Stray {
        upstream: UpstreamId,
        sender: SocketAddr,
        reason: DropReason,
        flow: Option<(IpAddr, IpAddr)>,
    },
    /// A stream's packet has been on a LAN.
    Sighting(Sighting),
    /// Sending to a relay failed, here or by ICMP.
    RelayUnreachable { upstream: UpstreamId, relay: SocketAddr, error: OsError },
    /// A Request has left from `address`.
    LocalAddress { upstream: UpstreamId, relay: SocketAddr, address: IpAddr },
    /// A Destination Unreachable came back for a gateway.
    GatewayUnreachable { downstream: DownstreamId, gateway: SocketAddr },
    /// The path to a gateway has a smaller MTU. With `first_hop`, our own kernel says so.
    PathMtu { downstream: DownstreamId, gateway: IpAddr, mtu: u16, first_hop: bool },
}

/// A control message to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Transmit {
    /// An IP packet on a native upstream's link.
    Upstream { upstream: UpstreamId, packet: Vec<u8> },
    /// An IP packet on a LAN or the local device.
    Downstream { downstream: DownstreamId, packet: Vec<u8> },
    /// An AMT message from a gateway's socket.
    ToRelay { upstream: UpstreamId, datagram: Outgoing },
    /// An AMT message from a relay's socket.
    ToGateway { downstream: DownstreamId, endpoint: Endpoint, payload: Vec<u8> },
}

/// A UDP payload for a relay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outgoing {
    /// Set if it must leave from an address of ours that the kernel would not choose.
    pub from: Option<IpAddr>,
    pub to: SocketAddr,
    pub payload: Vec<u8>,
}
