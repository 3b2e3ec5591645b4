//! One value of one option: from text, and back for `amtd check --json`.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use serde::{Serialize, Serializer};

use super::options::Kind;
use super::text::{Quoted, either};
use super::{RelayChoice, uci};
use crate::wire::{Family, Prefix, addr};

const DNS_PORT: u16 = 53;
pub(crate) const MAX_TEXT_BYTES: usize = 255;
const MAX_ATTRIBUTE_BYTES: usize = 1024;
/// `IFNAMSIZ` less its terminator.
const MAX_DEVICE_BYTES: usize = 15;

/// One checked value of an option, or one entry of a list.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Value {
    Flag(bool),
    Number(u32),
    Tenths(u32),
    Keyword(&'static str),
    Text(String),
    Address(IpAddr),
    Socket(SocketAddr),
    Prefix(Prefix),
    Relay(RelayChoice),
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let text: &dyn fmt::Display = match self {
            Value::Flag(flag) => return serializer.serialize_bool(*flag),
            Value::Number(number) => return serializer.serialize_u32(*number),
            Value::Tenths(tenths) if tenths % 10 == 0 => {
                return serializer.serialize_u32(tenths / 10);
            }
            Value::Tenths(tenths) => return serializer.serialize_f64(f64::from(*tenths) / 10.0),
            Value::Keyword(keyword) => keyword,
            Value::Text(text) => text,
            Value::Address(address) => address,
            Value::Socket(socket) => socket,
            Value::Prefix(prefix) => prefix,
            Value::Relay(relay) => relay,
        };
        serializer.collect_str(text)
    }
}

impl Kind {
    /// Fails with a message that says what is allowed.
    pub fn parse(self, text: &str) -> Result<Value, String> {
        self.value(text)
            .ok_or_else(|| format!("{} is not allowed; use {}", Quoted(text), self.allowed()))
    }

    fn value(self, text: &str) -> Option<Value> {
        let text_if = |is_valid: bool| is_valid.then(|| Value::Text(text.into()));
        let address = |test: fn(IpAddr) -> bool| {
            parse_address(text).filter(|&address| test(address)).map(Value::Address)
        };
        let prefix = |test: fn(Prefix) -> bool| {
            text.parse().ok().filter(|&prefix| test(prefix)).map(Value::Prefix)
        };
        match self {
            Kind::Flag if keyword(text, &["1", "on", "true", "yes", "enabled"]).is_some() => {
                Some(Value::Flag(true))
            }
            Kind::Flag => keyword(text, &["0", "off", "false", "no", "disabled"])
                .and(Some(Value::Flag(false))),
            Kind::Number(min, max, _) => {
                text.parse().ok().filter(|number| (min..=max).contains(number)).map(Value::Number)
            }
            Kind::Tenths(min, max) => {
                parse_tenths(text).filter(|tenths| (min..=max).contains(tenths)).map(Value::Tenths)
            }
            Kind::Choice(choices) => keyword(text, choices).map(Value::Keyword),
            Kind::Text => text_if(text.len() <= MAX_TEXT_BYTES),
            Kind::Attribute => text_if(is_attribute(text)),
            Kind::Device => text_if(is_device_name(text)),
            Kind::Network => text_if(uci::is_name(text) && text.len() <= MAX_TEXT_BYTES),
            Kind::Domain => parse_host_name(text).map(Value::Text),
            Kind::Host => address(is_unicast).or_else(|| parse_host_name(text).map(Value::Text)),
            Kind::Nameserver => parse_address(text)
                .map(|address| SocketAddr::new(address, DNS_PORT))
                .or_else(|| text.parse().ok())
                .filter(|server| is_unicast(server.ip()) && server.port() != 0)
                .map(Value::Socket),
            Kind::Relay => text.parse().ok().map(Value::Relay),
            Kind::Unicast => address(is_unicast),
            Kind::UnicastV4 => address(|address| address.is_ipv4() && is_unicast(address)),
            Kind::Source => address(addr::is_routable_source),
            Kind::Prefix => prefix(|prefix| !is_multicast(prefix)),
            Kind::Group => prefix(has_routable_groups),
            Kind::Route => {
                keyword(text, &["none"]).map(Value::Keyword).or_else(|| prefix(has_routable_groups))
            }
            Kind::SitePrefix => prefix(|prefix| {
                matches!((prefix.family(), prefix.length()), (Family::V4, 16) | (Family::V6, 64))
                    && addr::is_routable_source(prefix.address())
            }),
            Kind::GroupPrefix64 => {
                prefix(|prefix| prefix.length() == 96 && has_routable_groups(prefix))
            }
            // RFC 6052 §2.2.
            Kind::SourcePrefix64 => prefix(|prefix| {
                prefix.family() == Family::V6
                    && matches!(prefix.length(), 32 | 40 | 48 | 56 | 64 | 96)
                    && addr::is_routable_source(prefix.address())
            }),
            Kind::Pool => prefix(|prefix| {
                prefix.family() == Family::V4
                    && prefix.length() >= 8
                    && addr::is_routable_source(prefix.address())
            }),
        }
    }

    /// Completes "use ...".
    pub fn allowed(self) -> String {
        match self {
            Kind::Number(min, max, "") => return format!("a whole number from {min} to {max}"),
            Kind::Number(min, max, unit) => {
                return format!("a whole number from {min} to {max} ({unit})");
            }
            Kind::Tenths(min, max) => {
                let [min, max] = [min, max].map(|tenths| format!("{}.{}", tenths / 10, tenths % 10));
                return format!("a number from {min} to {max} (seconds, with at most one decimal)");
            }
            Kind::Choice(choices) => return either(choices),
            Kind::Flag => "1 or 0",
            Kind::Text => "text of at most 255 bytes",
            Kind::Attribute => "NAME=VALUE in at most 1024 bytes, such as tvg-id=news",
            Kind::Device => "the name of one network device, such as br-lan (at most 15 characters)",
            Kind::Network => "the name of one OpenWrt network, such as lan (for br-lan, set device)",
            Kind::Domain => "a domain name, such as example.net",
            Kind::Host => "a host name or an address with no port, such as tv.example.net",
            Kind::Nameserver => "an address with or without a port, such as 192.0.2.53 or [::1]:5353",
            Kind::Relay => {
                "a unicast address or a host name, with or without a port (relay.example.net:2268, \
                 [2001:db8::1]:2268), or 6rd, dns-sd, anycast, driad or site"
            }
            Kind::Unicast => "one unicast address, such as 192.0.2.1 or 2001:db8::1",
            Kind::UnicastV4 => "a unicast IPv4 address, such as 169.254.232.1",
            Kind::Source => "the sender's routable unicast address, such as 198.51.100.10",
            Kind::Prefix => "a unicast address or prefix, such as 198.51.100.0/24",
            Kind::Group => {
                "a multicast address or prefix that is not link-local, such as 232.1.1.1 or ff3e::/32"
            }
            Kind::Route => "a multicast prefix that is not link-local, such as 232.0.0.0/8, or none",
            Kind::SitePrefix => "a unicast IPv4 /16 or IPv6 /64",
            Kind::GroupPrefix64 => "an IPv6 multicast /96 that is not link-local",
            Kind::SourcePrefix64 => "a unicast IPv6 /32, /40, /48, /56, /64 or /96",
            Kind::Pool => "a unicast IPv4 prefix no larger than a /8, such as 192.0.2.0/24",
        }
        .into()
    }
}

pub(super) const RELAY_KEYWORDS: [&str; 5] = ["6rd", "dns-sd", "anycast", "driad", "site"];

impl FromStr for RelayChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<RelayChoice, String> {
        let text = text.trim();
        let choice = match keyword(text, &RELAY_KEYWORDS) {
            Some("6rd") => Some(RelayChoice::SixRd),
            Some("dns-sd") => Some(RelayChoice::DnsSd),
            Some("anycast") => Some(RelayChoice::Anycast),
            Some("driad") => Some(RelayChoice::Driad),
            Some(_) => Some(RelayChoice::Site),
            None => parse_relay(text),
        };
        choice.ok_or_else(|| format!("{} is no relay; use {}", Quoted(text), Kind::Relay.allowed()))
    }
}

impl fmt::Display for RelayChoice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            RelayChoice::Address(address, None) => return address.fmt(f),
            RelayChoice::Address(address, Some(port)) => {
                return SocketAddr::new(*address, *port).fmt(f);
            }
            RelayChoice::Host(name, None) => name,
            RelayChoice::Host(name, Some(port)) => return write!(f, "{name}:{port}"),
            RelayChoice::SixRd => "6rd",
            RelayChoice::DnsSd => "dns-sd",
            RelayChoice::Anycast => "anycast",
            RelayChoice::Driad => "driad",
            RelayChoice::Site => "site",
        })
    }
}

pub(crate) fn keyword(text: &str, keywords: &[&'static str]) -> Option<&'static str> {
    keywords.iter().copied().find(|keyword| keyword.eq_ignore_ascii_case(text))
}

/// An address, in brackets or not.
pub(super) fn parse_address(text: &str) -> Option<IpAddr> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    bare.parse().ok()
}

/// An address or a name, with or without a port. Before a port, an IPv6 address needs its brackets.
fn parse_relay(text: &str) -> Option<RelayChoice> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            let is_number = port.bytes().all(|byte| byte.is_ascii_digit());
            (host, Some(port.parse().ok().filter(|&port| is_number && port != 0)?))
        }
        _ => (text, None),
    };
    match parse_address(host) {
        Some(address) => is_unicast(address).then_some(RelayChoice::Address(address, port)),
        None if keyword(host, &RELAY_KEYWORDS).is_some() => None,
        None => parse_host_name(host).map(|name| RelayChoice::Host(name, port)),
    }
}

fn parse_tenths(text: &str) -> Option<u32> {
    let (whole, decimals) = text.split_once('.').unwrap_or((text, ""));
    let tenth = match decimals.trim_end_matches('0').as_bytes() {
        [] => 0,
        [digit @ b'1'..=b'9'] => digit - b'0',
        _ => return None,
    };
    whole.parse::<u32>().ok()?.checked_mul(10)?.checked_add(tenth.into())
}

/// In lower case and without a final dot.
fn parse_host_name(text: &str) -> Option<String> {
    let name = text.strip_suffix('.').unwrap_or(text);
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && !label.starts_with('-')
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    // A last label of digits makes it a mistyped address (RFC 1123 §2.1).
    let is_numeric = name.rsplit('.').next()?.bytes().all(|byte| byte.is_ascii_digit());
    (name.len() <= 253 && name.split('.').all(is_label) && !is_numeric)
        .then(|| name.to_ascii_lowercase())
}

/// `NAME=VALUE`, with a name that cannot end an attribute of M3U or start another.
pub(crate) fn is_attribute(text: &str) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(byte);
    let name_len = text.bytes().take_while(is_plain).count();
    name_len > 0 && text[name_len..].starts_with('=') && text.len() <= MAX_ATTRIBUTE_BYTES
}

/// What Linux takes, less `%`, for which it would substitute a number.
fn is_device_name(text: &str) -> bool {
    (1..=MAX_DEVICE_BYTES).contains(&text.len())
        && !matches!(text, "." | "..")
        && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"/:%".contains(&byte))
}

fn is_unicast(address: IpAddr) -> bool {
    let address = address.to_canonical();
    !address.is_unspecified() && !address.is_multicast() && address != Ipv4Addr::BROADCAST
}

/// Lies within 224.0.0.0/4 or ff00::/8. A shorter prefix has lost the bits that say so, or is 224/3.
fn is_multicast(prefix: Prefix) -> bool {
    prefix.address().is_multicast() && prefix.length() >= 4
}

fn has_routable_groups(prefix: Prefix) -> bool {
    let scope_bits = if prefix.family() == Family::V4 { 24 } else { 16 };
    is_multicast(prefix)
        && (prefix.length() < scope_bits || addr::is_routable_group(prefix.address()))
}
