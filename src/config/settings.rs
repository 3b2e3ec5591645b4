//! The settings as the rest of the program sees them: validated, with defaults filled in.
//!
//! Fields carry the name of their option, in the plural for a list. Disabled sections are left out.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use log::LevelFilter;

use super::{JoinPolicy, Protocol};
use crate::names::named;
use crate::wire::gmp::Version;
use crate::wire::{ChannelKey, Family, Prefix};

pub const AMT_PORT: u16 = 2268;

/// All settings of the daemon.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Config {
    pub main: Main,
    /// In order of preference. Names are unique.
    pub upstreams: Vec<Upstream>,
    /// Names are unique.
    pub downstreams: Vec<Downstream>,
    pub channels: Vec<Channel>,
}

impl Config {
    /// What a group's any-source joins become: the sources of the most specific sections with any.
    pub fn mapped_sources(&self, group: IpAddr) -> impl Iterator<Item = IpAddr> {
        let maps =
            move |section: &&Channel| section.group.contains(group) && !section.sources.is_empty();
        let mapping = move || self.channels.iter().filter(maps);
        let longest = mapping().map(|section| section.group.length()).max();
        let chosen = mapping().filter(move |section| Some(section.group.length()) == longest);
        chosen.flat_map(|section| section.sources.iter().copied())
    }

    /// The most specific section that describes a channel and passes `test`. Of equals, the first.
    pub fn section_of(&self, key: ChannelKey, test: fn(&Channel) -> bool) -> Option<&Channel> {
        let describes = |section: &&Channel| {
            let has = |source| section.sources.is_empty() || section.sources.contains(&source);
            section.group.contains(key.group) && key.source.is_none_or(has) && test(section)
        };
        let sections = self.channels.iter().filter(describes).rev();
        sections.max_by_key(|section| (section.group.length(), !section.sources.is_empty()))
    }

    /// The relays that are tried first for a channel.
    pub fn relays_of(&self, key: ChannelKey) -> &[RelayChoice] {
        let section = self.section_of(key, |section| !section.relays.is_empty());
        section.map_or(&[], |section| &section.relays)
    }
}

/// The `amt` section: the settings that belong to no single upstream or downstream.
#[derive(Clone, Debug, PartialEq)]
pub struct Main {
    pub enabled: bool,
    pub log_level: LevelFilter,
    /// `auto` is true.
    pub fast_path: bool,
    /// Empty means the system's.
    pub nameservers: Vec<SocketAddr>,
    /// Where DNS-SD looks. Empty means the system's search list.
    pub domains: Vec<String>,
    /// At most one IPv4 /16 and one IPv6 /64.
    pub site_prefixes: Vec<Prefix>,
}

impl Default for Main {
    fn default() -> Main {
        Main {
            enabled: true,
            log_level: LevelFilter::Info,
            fast_path: true,
            nameservers: Vec::new(),
            domains: Vec::new(),
            site_prefixes: Vec::new(),
        }
    }
}

/// `option device` or `option network`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interface {
    Device(String),
    /// An OpenWrt network, which netifd resolves to a device.
    Network(String),
}

/// An `upstream` section: one place that channels can be fetched from.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub name: String,
    /// Always set for a native upstream, and then unlike any other native upstream's.
    pub interface: Option<Interface>,
    pub policy: JoinPolicy,
    /// The longest gap between Requests or, on a native link with no querier, between reports.
    pub keepalive: Duration,
    pub forward_ttl1: bool,
    /// On a native link, `igmp_version` and `mld_version`. `auto` is `None`.
    pub versions: [Option<Version>; 2],
    pub kind: UpstreamKind,
}

impl Upstream {
    pub fn new(name: &str, kind: UpstreamKind) -> Upstream {
        Upstream {
            name: name.into(),
            interface: None,
            policy: JoinPolicy { any_source: true, ..JoinPolicy::default() },
            keepalive: Duration::from_secs(25),
            forward_ttl1: false,
            versions: [None; 2],
            kind,
        }
    }
}

/// An upstream's `type`, with the settings that only that type has.
#[derive(Clone, Debug, PartialEq)]
pub enum UpstreamKind {
    Amt(Gateway),
    Native(Option<Translation>),
}

/// The settings of an `amt` upstream: how it finds a relay and talks to it.
#[derive(Clone, Debug, PartialEq)]
pub struct Gateway {
    /// In order of preference; never empty.
    pub relays: Vec<RelayChoice>,
    pub discovery: bool,
    pub negotiate: Negotiate,
    pub port: u16,
}

impl Default for Gateway {
    fn default() -> Gateway {
        Gateway {
            relays: vec![RelayChoice::DnsSd, RelayChoice::Anycast, RelayChoice::Driad],
            discovery: true,
            negotiate: Negotiate::Auto,
            port: AMT_PORT,
        }
    }
}

/// One `list relay` entry: a relay, or a way of finding one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RelayChoice {
    /// With a port, that one is used in place of the upstream's.
    Address(IpAddr, Option<u16>),
    Host(String, Option<u16>),
    SixRd,
    DnsSd,
    Anycast,
    Driad,
    Site,
}

/// How a gateway uses the M and I flags, which ask for one address family inside the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Negotiate {
    Auto,
    Require,
    Off,
}

/// How a native upstream translates between IPv4 and IPv6.
#[derive(Clone, Debug, PartialEq)]
pub struct Translation {
    /// `option translate`: the family spoken on the upstream link.
    pub family: Family,
    /// IPv6 multicast /96 prefixes; at least one of the two is set.
    pub asm_prefix: Option<Prefix>,
    pub ssm_prefix: Option<Prefix>,
    /// An RFC 6052 prefix: /32, /40, /48, /56, /64 or /96.
    pub source_prefix: Prefix,
    /// IPv4 addresses for any-source senders outside `source_prefix`; `to_ipv6` only.
    pub source_pool: Option<Prefix>,
}

/// A `downstream` section: one place whose receivers ask for channels.
#[derive(Clone, Debug, PartialEq)]
pub struct Downstream {
    pub name: String,
    pub querier: Querier,
    pub senders: Senders,
    pub kind: DownstreamKind,
}

named! {
    /// Which link address a LAN's frames go to.
    pub enum Delivery {
        /// The group's.
        Multicast = "multicast",
        /// Each viewer's while they are few and all known, and else the group's.
        Auto = "auto",
        /// That of each viewer that we know of.
        Unicast = "unicast",
    }
}

named! {
    /// Where the streams that are sent on a LAN may go (RFC 4605 §4.2).
    pub enum Senders {
        Ignore = "ignore",
        /// To viewers on the other downstreams.
        Lans = "lans",
        /// To those, and to the native upstreams.
        All = "all",
    }
}

/// A downstream's `type`, with the settings that only that type has.
#[derive(Clone, Debug, PartialEq)]
pub enum DownstreamKind {
    Lan(Interface),
    Local(Local),
    Relay(Relay),
    Http(Http),
}

named! {
    /// A downstream's limit that can refuse something, named after the option that sets it.
    pub enum Limit {
        Groups = "max_groups",
        GroupsPerHost = "max_groups_per_host",
        Sources = "max_sources",
        Hosts = "max_hosts",
        ReportRate = "max_report_rate",
        Tunnels = "max_tunnels",
        TunnelsPerAddress = "max_tunnels_per_address",
        Channels = "max_channels",
        Bandwidth = "max_bandwidth",
        ReplyRate = "max_reply_rate",
        Clients = "max_clients",
    }
}

/// Router-mode IGMP and MLD. A relay takes the first three timers, `max_groups` and `max_sources`.
#[derive(Clone, Debug, PartialEq)]
pub struct Querier {
    pub query_interval: Duration,
    /// Shorter than `query_interval`.
    pub query_response_interval: Duration,
    /// 1 to 7.
    pub robustness: u8,
    /// `last_member_interval`, in milliseconds in the file.
    pub last_member_interval: Duration,
    pub fast_leave: bool,
    pub forward_non_querier: bool,
    pub delivery: Delivery,
    /// With [`Delivery::Auto`], more viewers of one channel get multicast.
    pub max_unicast_viewers: usize,
    /// Per address family, like the other limits.
    pub max_groups: usize,
    pub max_groups_per_host: usize,
    /// What one host may name in one group. The group holds twice as many in all.
    pub max_sources: usize,
    pub max_hosts: usize,
    /// Reports per second from one host, with a burst of five seconds' worth.
    pub max_report_rate: u32,
}

impl Default for Querier {
    fn default() -> Querier {
        Querier {
            query_interval: Duration::from_secs(125),
            query_response_interval: Duration::from_secs(10),
            robustness: 2,
            last_member_interval: Duration::from_secs(1),
            fast_leave: true,
            forward_non_querier: false,
            delivery: Delivery::Multicast,
            max_unicast_viewers: 4,
            max_groups: 2048,
            max_groups_per_host: 1024,
            max_sources: 64,
            max_hosts: 256,
            max_report_rate: 500,
        }
    }
}

/// The settings of a `local` downstream: a TUN device for programs on this machine.
#[derive(Clone, Debug, PartialEq)]
pub struct Local {
    pub device: String,
    /// The device's IPv4 address, which some programs name to pick an interface.
    pub address: IpAddr,
    /// Groups routed to the device, for programs that name no interface. `none` empties it.
    pub routes: Vec<Prefix>,
}

impl Default for Local {
    fn default() -> Local {
        let ssm = [([232, 0, 0, 0].into(), 8), ([0xff3e, 0, 0, 0, 0, 0, 0, 0].into(), 32)];
        Local {
            device: "amt0".into(),
            address: [169, 254, 232, 1].into(),
            routes: ssm.into_iter().filter_map(|(range, len)| Prefix::new(range, len)).collect(),
        }
    }
}

/// The settings of a `relay` downstream, which serves AMT gateways.
#[derive(Clone, Debug, PartialEq)]
pub struct Relay {
    /// Unicast addresses; never empty. The first of each family is advertised.
    pub listen: Vec<IpAddr>,
    /// Discovery addresses, each with a `listen` address of its family.
    pub anycast: Vec<IpAddr>,
    /// Holds the `anycast` addresses while the relay has room.
    pub anycast_device: Option<String>,
    pub port: u16,
    pub teardown: bool,
    /// Serve only this site's own channels. Defaults to whether `site_prefix` is set.
    pub site: bool,
    /// Gateway prefixes that may connect. Empty means all.
    pub allow: Vec<Prefix>,
    pub max_tunnels: usize,
    pub max_tunnels_per_address: usize,
    /// Per tunnel.
    pub max_channels: usize,
    /// Bits per second in all (Mbit/s in the file), past which nothing new is admitted. 0: no limit.
    pub max_bandwidth: u64,
    /// Replies per second to one address, with a burst of five seconds' worth.
    pub max_reply_rate: u32,
    /// The path MTU that every tunnel starts with.
    pub mtu: u16,
    pub min_mtu: u16,
    pub mtu_discovery: bool,
    /// Destination Unreachable messages in a row that are ignored before a tunnel closes. 0: never.
    pub max_unreachable: u32,
    pub secret_lifetime: Duration,
}

impl Default for Relay {
    fn default() -> Relay {
        Relay {
            listen: Vec::new(),
            anycast: Vec::new(),
            anycast_device: None,
            port: AMT_PORT,
            teardown: false,
            site: false,
            allow: Vec::new(),
            max_tunnels: 16384,
            max_tunnels_per_address: 64,
            max_channels: 1024,
            max_bandwidth: 0,
            max_reply_rate: 50,
            mtu: 1500,
            min_mtu: 1280,
            mtu_discovery: true,
            max_unreachable: 5,
            secret_lifetime: Duration::from_secs(7200),
        }
    }
}

/// The settings of an `http` downstream, which serves players that cannot join a group.
#[derive(Clone, Debug, PartialEq)]
pub struct Http {
    pub interface: Interface,
    pub port: u16,
    pub max_clients: usize,
    /// Names in lower case, and addresses without brackets.
    pub hosts: Vec<String>,
}

impl Http {
    pub fn new(interface: Interface) -> Http {
        Http { interface, port: 4022, max_clients: 32, hosts: Vec::new() }
    }
}

/// A `channel` section: names a group, maps it to sources, gives it relays, or keeps it joined.
#[derive(Clone, Debug, PartialEq)]
pub struct Channel {
    pub name: Option<String>,
    pub group: Prefix,
    /// Of the group's family.
    pub sources: Vec<IpAddr>,
    pub port: Option<u16>,
    pub protocol: Protocol,
    /// Names of `lan` or `local` downstreams. Only for a single group.
    pub always: Vec<String>,
    /// Tried before every upstream's own paths.
    pub relays: Vec<RelayChoice>,
    /// For the playlist, each as `NAME=VALUE`.
    pub attributes: Vec<String>,
    /// It is a receiver's way to hold a join, and no section of the user's, so it opens no range.
    pub is_implicit: bool,
}
