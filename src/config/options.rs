//! Every option: where it applies, what it takes and what it defaults to.
//!
//! Tests hold `tests/data/options.json` and `docs/configuration.md` to this table.

#[cfg(test)]
mod tests;

/// What one value of an option may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Flag,
    /// A whole number: the least, the greatest, and its unit if it has one.
    Number(u32, u32, &'static str),
    /// Seconds with at most one decimal: the least and the greatest, in tenths.
    Tenths(u32, u32),
    Choice(&'static [&'static str]),
    Text,
    /// `NAME=VALUE`. A list of these is not split at spaces and commas.
    Attribute,
    Device,
    Network,
    Domain,
    /// A host name or an address.
    Host,
    Nameserver,
    Relay,
    Unicast,
    UnicastV4,
    /// An address that a stream can come from.
    Source,
    /// Any prefix outside the multicast ranges.
    Prefix,
    /// A multicast address or prefix.
    Group,
    /// A `Group`, or `none`.
    Route,
    SitePrefix,
    /// An IPv6 multicast /96.
    GroupPrefix64,
    /// An RFC 6052 prefix.
    SourcePrefix64,
    Pool,
}

/// The definition of one option: its name, the values that it takes and its default.
#[derive(Debug)]
pub(super) struct Spec {
    /// The values of the section's `type` that it applies to. Empty means all.
    pub types: &'static [&'static str],
    pub name: &'static str,
    pub is_list: bool,
    pub kind: Kind,
    /// As written in a file, with spaces between a list's entries. Empty means unset.
    pub default: &'static str,
    /// An earlier release ignored it, whatever its value. So a bad value is only a warning.
    pub is_later: bool,
}

impl Spec {
    pub fn applies_to(&self, section_type: &str) -> bool {
        self.types.is_empty() || self.types.contains(&section_type)
    }
}

/// The options of one kind of section. `enabled` and `type` come first: they decide the rest.
pub(crate) struct Table {
    pub section: &'static str,
    pub options: &'static [Spec],
}

pub(super) static TABLES: [Table; 4] = [
    Table { section: "amt", options: MAIN },
    Table { section: "upstream", options: UPSTREAM },
    Table { section: "downstream", options: DOWNSTREAM },
    Table { section: "channel", options: CHANNEL },
];

type Types = &'static [&'static str];

const fn option(types: Types, name: &'static str, kind: Kind, default: &'static str) -> Spec {
    Spec { types, name, is_list: false, kind, default, is_later: false }
}

const fn list(types: Types, name: &'static str, kind: Kind, default: &'static str) -> Spec {
    Spec { is_list: true, ..option(types, name, kind, default) }
}

const fn later(spec: Spec) -> Spec {
    Spec { is_later: true, ..spec }
}

const fn count(min: u32, max: u32) -> Kind {
    Kind::Number(min, max, "")
}

const fn seconds(min: u32, max: u32) -> Kind {
    Kind::Number(min, max, "seconds")
}

const ALL: Types = &[];
const AMT: Types = &["amt"];
const NATIVE: Types = &["native"];
const LAN: Types = &["lan"];
const LOCAL: Types = &["local"];
const LINK: Types = &["lan", "local"];
const RELAY: Types = &["relay"];
const HTTP: Types = &["http"];
const ON_NETWORK: Types = &["lan", "http"];
const QUERYING: Types = &["lan", "local", "relay"];

const PORT: Kind = count(1, 65535);
const RATE: Kind = Kind::Number(1, 1_000_000, "per second");
const MTU: Kind = Kind::Number(576, 65535, "bytes");

const MAIN: &[Spec] = &[
    option(ALL, "enabled", Kind::Flag, "1"),
    option(ALL, "log_level", Kind::Choice(&["error", "warn", "info", "debug", "trace"]), "info"),
    option(ALL, "fast_path", Kind::Choice(&["auto", "off"]), "auto"),
    list(ALL, "nameserver", Kind::Nameserver, ""),
    list(ALL, "domain", Kind::Domain, ""),
    list(ALL, "site_prefix", Kind::SitePrefix, ""),
];

const UPSTREAM: &[Spec] = &[
    option(ALL, "enabled", Kind::Flag, "1"),
    option(ALL, "type", Kind::Choice(&["amt", "native"]), "amt"),
    option(ALL, "network", Kind::Network, ""),
    option(ALL, "device", Kind::Device, ""),
    option(ALL, "any_source", Kind::Flag, "1"),
    list(ALL, "group", Kind::Group, ""),
    later(list(ALL, "extra_group", Kind::Group, "")),
    later(list(ALL, "exclude_group", Kind::Group, "")),
    list(ALL, "source", Kind::Prefix, ""),
    later(option(ALL, "forward_ttl1", Kind::Flag, "0")),
    option(ALL, "keepalive", seconds(1, 3600), "25"),
    list(AMT, "relay", Kind::Relay, "dns-sd anycast driad"),
    option(AMT, "discovery", Kind::Flag, "1"),
    option(AMT, "negotiate", Kind::Choice(&["auto", "require", "off"]), "auto"),
    option(AMT, "port", PORT, "2268"),
    later(option(NATIVE, "igmp_version", Kind::Choice(&["2", "3", "auto"]), "auto")),
    later(option(NATIVE, "mld_version", Kind::Choice(&["1", "2", "auto"]), "auto")),
    option(NATIVE, "translate", Kind::Choice(&["to_ipv4", "to_ipv6"]), ""),
    option(NATIVE, "asm_prefix", Kind::GroupPrefix64, ""),
    option(NATIVE, "ssm_prefix", Kind::GroupPrefix64, ""),
    option(NATIVE, "source_prefix", Kind::SourcePrefix64, "64:ff9b::/96"),
    option(NATIVE, "source_pool", Kind::Pool, ""),
];

const DOWNSTREAM: &[Spec] = &[
    option(ALL, "enabled", Kind::Flag, "1"),
    option(ALL, "type", Kind::Choice(&["lan", "local", "relay", "http"]), "lan"),
    option(ON_NETWORK, "network", Kind::Network, ""),
    option(ON_NETWORK, "device", Kind::Device, ""),
    option(LOCAL, "device", Kind::Device, "amt0"),
    option(LOCAL, "address", Kind::UnicastV4, "169.254.232.1"),
    list(LOCAL, "route", Kind::Route, "232.0.0.0/8 ff3e::/32"),
    // The upper ends are the most that a query can express (RFC 3376 §4.1.1, §4.1.6, §4.1.7).
    option(QUERYING, "query_interval", seconds(1, 31744), "125"),
    option(QUERYING, "query_response_interval", Kind::Tenths(1, 31744), "10"),
    option(QUERYING, "robustness", count(1, 7), "2"),
    option(LINK, "last_member_interval", Kind::Number(100, 25500, "milliseconds"), "1000"),
    option(LINK, "fast_leave", Kind::Flag, "1"),
    option(LAN, "forward_non_querier", Kind::Flag, "0"),
    later(option(LAN, "delivery", Kind::Choice(&["multicast", "auto", "unicast"]), "multicast")),
    later(option(LAN, "max_unicast_viewers", count(1, 256), "4")),
    later(option(LAN, "senders", Kind::Choice(&["ignore", "lans", "all"]), "ignore")),
    option(LINK, "max_groups", count(1, 1_000_000), "2048"),
    option(RELAY, "max_groups", count(1, 1_000_000), "16384"),
    option(LINK, "max_groups_per_host", count(1, 1_000_000), "1024"),
    option(LINK, "max_sources", count(1, 16384), "64"),
    option(RELAY, "max_sources", count(1, 16384), "1024"),
    option(LAN, "max_hosts", count(1, 65535), "256"),
    option(LINK, "max_report_rate", RATE, "500"),
    list(RELAY, "listen", Kind::Unicast, ""),
    list(RELAY, "anycast", Kind::Unicast, ""),
    option(RELAY, "anycast_device", Kind::Device, ""),
    option(RELAY, "port", PORT, "2268"),
    option(RELAY, "teardown", Kind::Flag, "0"),
    // Its default depends on `site_prefix`.
    option(RELAY, "site", Kind::Flag, ""),
    list(RELAY, "allow", Kind::Prefix, ""),
    option(RELAY, "max_tunnels", count(1, 1_000_000), "16384"),
    option(RELAY, "max_tunnels_per_address", count(1, 65535), "64"),
    option(RELAY, "max_channels", count(1, 65535), "1024"),
    option(RELAY, "max_bandwidth", Kind::Number(0, 1_000_000, "Mbit/s"), "0"),
    option(RELAY, "max_reply_rate", RATE, "50"),
    option(RELAY, "mtu", MTU, "1500"),
    option(RELAY, "min_mtu", MTU, "1280"),
    option(RELAY, "mtu_discovery", Kind::Flag, "1"),
    option(RELAY, "max_unreachable", count(0, 65535), "5"),
    option(RELAY, "secret_lifetime", seconds(1, 86400), "7200"),
    option(HTTP, "port", PORT, "4022"),
    option(HTTP, "max_clients", count(1, 256), "32"),
    list(HTTP, "host", Kind::Host, ""),
];

const CHANNEL: &[Spec] = &[
    option(ALL, "enabled", Kind::Flag, "1"),
    option(ALL, "name", Kind::Text, ""),
    option(ALL, "group", Kind::Group, ""),
    list(ALL, "source", Kind::Source, ""),
    option(ALL, "port", PORT, ""),
    later(option(ALL, "protocol", Kind::Choice(&["udp", "rtp"]), "udp")),
    list(ALL, "always", Kind::Text, ""),
    later(list(ALL, "relay", Kind::Relay, "")),
    later(list(ALL, "attribute", Kind::Attribute, "")),
];
