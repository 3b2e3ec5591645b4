//! Address families, prefixes and the multicast address ranges.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

/// An Ethernet address.
pub type Mac = [u8; 6];

/// An address family: IPv4 or IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Family; 2] = [Family::V4, Family::V6];

    pub fn of(address: IpAddr) -> Family {
        if address.is_ipv4() { Family::V4 } else { Family::V6 }
    }

    pub fn other(self) -> Family {
        match self {
            Family::V4 => Family::V6,
            Family::V6 => Family::V4,
        }
    }

    /// The position of this family in a per-family array.
    pub fn index(self) -> usize {
        self as usize
    }

    pub fn unspecified(self) -> IpAddr {
        match self {
            Family::V4 => Ipv4Addr::UNSPECIFIED.into(),
            Family::V6 => Ipv6Addr::UNSPECIFIED.into(),
        }
    }

    pub fn address_len(self) -> usize {
        match self {
            Family::V4 => 4,
            Family::V6 => 16,
        }
    }

    /// Reads an address from the front of `bytes`.
    pub fn read(self, bytes: &[u8]) -> Option<IpAddr> {
        match self {
            Family::V4 => bytes.first_chunk::<4>().map(|&octets| octets.into()),
            Family::V6 => bytes.first_chunk::<16>().map(|&octets| octets.into()),
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["IPv4", "IPv6"][self.index()])
    }
}

/// Appends an address in network order.
pub fn write(address: IpAddr, out: &mut Vec<u8>) {
    match address {
        IpAddr::V4(v4) => out.extend_from_slice(&v4.octets()),
        IpAddr::V6(v6) => out.extend_from_slice(&v6.octets()),
    }
}

/// (S,G), or (*,G) when there is no source. Sorts by group, with (*,G) first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelKey {
    pub group: IpAddr,
    pub source: Option<IpAddr>,
}

impl ChannelKey {
    pub fn any_source(group: IpAddr) -> ChannelKey {
        ChannelKey { group, source: None }
    }

    pub fn specific(source: IpAddr, group: IpAddr) -> ChannelKey {
        ChannelKey { group, source: Some(source) }
    }

    pub fn family(&self) -> Family {
        Family::of(self.group)
    }

    /// The source as status shows it: `*` for any.
    pub fn source_text(&self) -> String {
        self.source.map_or_else(|| "*".into(), |source| source.to_string())
    }
}

impl fmt::Display for ChannelKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({}, {})", self.source_text(), self.group)
    }
}

/// An address range. The bits past its length are zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    address: IpAddr,
    length: u8,
}

impl Prefix {
    /// Clears the bits past `length`. `None` if the family has fewer bits than that.
    pub fn new(address: IpAddr, length: u8) -> Option<Prefix> {
        let address = match address {
            IpAddr::V4(v4) => {
                let mask = u32::MAX.checked_shl(32u32.checked_sub(length.into())?);
                Ipv4Addr::from(v4.to_bits() & mask.unwrap_or(0)).into()
            }
            IpAddr::V6(v6) => {
                let mask = u128::MAX.checked_shl(128u32.checked_sub(length.into())?);
                Ipv6Addr::from(v6.to_bits() & mask.unwrap_or(0)).into()
            }
        };
        Some(Prefix { address, length })
    }

    pub fn host(address: IpAddr) -> Prefix {
        Prefix { address, length: if address.is_ipv4() { 32 } else { 128 } }
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    pub fn length(&self) -> u8 {
        self.length
    }

    pub fn family(&self) -> Family {
        Family::of(self.address)
    }

    pub fn is_host(&self) -> bool {
        *self == Prefix::host(self.address)
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        Prefix::new(address, self.length) == Some(*self)
    }
}

impl FromStr for Prefix {
    type Err = ();

    /// `ADDRESS/LENGTH`, or a lone address.
    fn from_str(text: &str) -> Result<Prefix, ()> {
        let Some((address, length)) = text.split_once('/') else {
            return text.parse().map(Prefix::host).map_err(drop);
        };
        Prefix::new(address.parse().map_err(drop)?, length.parse().map_err(drop)?).ok_or(())
    }
}

pub(crate) fn any_contains(prefixes: &[Prefix], address: IpAddr) -> bool {
    prefixes.iter().any(|prefix| prefix.contains(address))
}

/// Whether an address is in an option's list of prefixes. An empty list holds everything.
pub(crate) fn in_list(list: &[Prefix], address: IpAddr) -> bool {
    list.is_empty() || any_contains(list, address)
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_host() {
            self.address.fmt(f)
        } else {
            write!(f, "{}/{}", self.address, self.length)
        }
    }
}

/// How far a group may travel (RFC 2365, RFC 7346).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    /// 224.0.0.0/24; IPv6 scopes 0 to 2.
    Link,
    /// 239.255.0.0/16; IPv6 scopes 3 to 5.
    Site,
    /// The rest of 239.0.0.0/8; IPv6 scopes 6 to 13.
    Organization,
    Global,
}

pub(crate) fn scope(group: IpAddr) -> Scope {
    match group {
        IpAddr::V4(v4) => match v4.octets() {
            [224, 0, 0, _] => Scope::Link,
            [239, 255, ..] => Scope::Site,
            [239, ..] => Scope::Organization,
            _ => Scope::Global,
        },
        IpAddr::V6(v6) => match v6.octets()[1] & 0x0f {
            0..=2 => Scope::Link,
            3..=5 => Scope::Site,
            6..=13 => Scope::Organization,
            _ => Scope::Global,
        },
    }
}

/// A multicast address that may cross a router.
pub fn is_routable_group(address: IpAddr) -> bool {
    address.is_multicast() && scope(address) != Scope::Link
}

/// A well-known group on which devices announce themselves or look for each other.
pub(crate) fn is_discovery_group(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(v4) => matches!(
            v4.octets(),
            // The scope-relative addresses of RFC 2365, among them SSDP, WS-Discovery and SLP.
            [239, 255, 255, 240..=255]
            // SLP, its directory agents, HP's devices and CoAP.
            | [224, 0, 1, 22 | 35 | 60 | 187]
            // BitTorrent's local peer discovery.
            | [239, 192, 152, 143]
        ),
        // In every scope: all nodes, all routers, SSDP, UPnP, mDNS, CoAP, SLP and DHCP.
        IpAddr::V6(v6) => matches!(
            v6.segments(),
            [0xff00..=0xff0f, 0, 0, 0, 0, 0, 0, 1 | 2 | 0xc | 0xf | 0xfb | 0xfd | 0x116 | 0x123]
                | [0xff00..=0xff0f, 0, 0, 0, 0, 0, 1, 3]
        ),
    }
}

/// 232.0.0.0/8 or ff3x::/32 (RFC 4607 §1).
pub fn is_ssm(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(v4) => v4.octets()[0] == 232,
        IpAddr::V6(v6) => v6.segments()[0] & 0xfff0 == 0xff30 && v6.segments()[1] == 0,
    }
}

/// Whether an address is of the kind that homes use, and the Internet does not route.
pub(crate) fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_private(),
        IpAddr::V6(v6) => v6.is_unique_local(),
    }
}

/// An address that a packet from another link can come from (RFC 1812 §5.3.7, RFC 4291 §2.5).
pub(crate) fn is_routable_source(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => !matches!(v4.octets(), [0 | 127 | 224.., ..] | [169, 254, ..]),
        // ::/64 holds the unspecified, loopback and IPv4-mapped addresses.
        IpAddr::V6(v6) => {
            v6.to_bits() >> 64 != 0 && !v6.is_multicast() && !v6.is_unicast_link_local()
        }
    }
}

/// The Ethernet address of a group (RFC 1112 §6.4, RFC 2464 §7).
pub fn multicast_mac(group: IpAddr) -> Mac {
    match group {
        IpAddr::V4(v4) => {
            let [_, b, c, d] = v4.octets();
            [0x01, 0x00, 0x5e, b & 0x7f, c, d]
        }
        IpAddr::V6(v6) => {
            let [.., a, b, c, d] = v6.octets();
            [0x33, 0x33, a, b, c, d]
        }
    }
}
