//! What an upstream or a downstream has been given to work with.

use std::net::IpAddr;

use crate::reason::Reason;
use crate::wire::Prefix;

/// Whether an upstream or a downstream can work, and on which device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Attachment {
    Down(Reason),
    /// It has its sockets, and is tied to no device.
    Unbound,
    Device(Device),
}

impl Attachment {
    pub fn is_up(&self) -> bool {
        self.reason().is_none()
    }

    pub fn reason(&self) -> Option<&Reason> {
        match self {
            Attachment::Down(reason) => Some(reason),
            Attachment::Unbound | Attachment::Device(_) => None,
        }
    }

    pub fn device(&self) -> Option<&Device> {
        match self {
            Attachment::Device(device) => Some(device),
            Attachment::Down(_) | Attachment::Unbound => None,
        }
    }
}

/// The network device under an upstream or a downstream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    pub name: String,
    pub index: u32,
    pub mtu: usize,
    /// What IGMP and MLD are sent from: an IPv4 address, and an IPv6 link-local one.
    pub sources: [Option<IpAddr>; 2],
    /// All of its addresses.
    pub own: Vec<IpAddr>,
    pub subnets: Vec<Prefix>,
    pub bridge: Option<Bridge>,
    /// The bridge that a native upstream's device is a port of.
    pub port_of: Option<String>,
}

/// The bridge that a LAN's device is, or is a VLAN of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bridge {
    pub name: String,
    pub snoops: bool,
    /// Whether it is set to send IGMPv2 or MLDv1 queries of its own.
    pub has_older_querier: bool,
    /// The indexes of those that are up.
    pub ports: Vec<u32>,
}
