//! Checks options against each other and builds the typed settings.
//!
//! An invalid value has been reported by now and reads as unset. Whatever is built from it is
//! thrown away, so the only care needed is not to report it twice.

use std::time::Duration;

use litemap::LiteMap;
use log::LevelFilter;

use super::options::TABLES;
use super::problems::Problems;
use super::section::{Effective, Section};
use super::settings::*;
use super::text::{Quoted, nearest};
use super::uci;
use super::value::{RELAY_KEYWORDS, Value};
use super::{JoinPolicy, Protocol};
use crate::wire::gmp::Version;
use crate::wire::{Family, addr};

/// The most upstreams, and the most downstreams, that a file may have.
const MAX_SECTIONS_PER_KIND: usize = 512;
/// The most addresses of one relay, `listen` and `anycast` together. Each takes a socket.
const MAX_RELAY_ADDRESSES: usize = 32;

pub(crate) fn build(raw: &[uci::Section], problems: &mut Problems) -> (Config, Effective) {
    let (mut sections, disabled) = read_sections(raw, problems);
    name_anonymous_sections(raw, &mut sections);

    let mut config = Config { main: main(&sections.main, problems), ..Config::default() };
    for section in &mut sections.upstreams {
        let upstream = upstream(section, &config, problems);
        config.upstreams.push(upstream);
    }
    for section in &mut sections.downstreams {
        let downstream = downstream(section, &config, problems);
        config.downstreams.extend(downstream);
    }
    check_native_links(&sections.upstreams, &config, problems);
    for section in &mut sections.channels {
        check_always(section, &sections.downstreams, &disabled, problems);
        let channel = channel(section, &config, problems);
        config.channels.extend(channel);
    }
    for (kind, found) in [("upstream", &sections.upstreams), ("downstream", &sections.downstreams)]
    {
        if found.is_empty() && config.main.enabled && !problems.has_errors() {
            problems.warn(0, format_args!("no {kind} section is enabled, so nothing can play"));
        }
    }
    (config, sections)
}

/// The enabled sections, and the names of the disabled downstreams.
fn read_sections(raw: &[uci::Section], problems: &mut Problems) -> (Effective, Vec<String>) {
    let kinds = TABLES.each_ref().map(|table| table.section);
    let mut found: [Vec<Section>; 4] = Default::default();
    let mut disabled = Vec::new();
    for raw in raw {
        let Some(index) = kinds.iter().position(|kind| *kind == raw.kind) else {
            let (kind, (guess, _)) =
                (Quoted(&raw.kind), nearest(&raw.kind, &kinds).unwrap_or_default());
            let message = format!("is ignored; the nearest valid one is '{guess}'");
            problems.warn(raw.line, format_args!("unknown section type {kind} {message}"));
            continue;
        };
        let section = Section::read(&TABLES[index], raw, problems);
        match (section.kind, found[index].as_slice()) {
            ("amt", [first, ..]) => {
                let message = "a second amt section; move its options to the one on line";
                problems.error(raw.line, format_args!("{message} {}", first.line));
            }
            ("downstream", _) if !section.flag("enabled") => disabled.push(section.name),
            ("upstream" | "channel", _) if !section.flag("enabled") => {}
            (kind @ ("upstream" | "downstream"), earlier)
                if earlier.len() == MAX_SECTIONS_PER_KIND =>
            {
                let most = MAX_SECTIONS_PER_KIND;
                problems.error(raw.line, format_args!("at most {most} {kind}s can be enabled"));
            }
            _ => found[index].push(section),
        }
    }
    let [mut main, upstreams, downstreams, channels] = found;
    let main = main.pop().unwrap_or_else(|| {
        let empty = uci::Section { kind: String::new(), name: None, line: 0, entries: Vec::new() };
        Section::read(&TABLES[0], &empty, problems)
    });
    (Effective { main, upstreams, downstreams, channels }, disabled)
}

/// Names each after its interface or type, not its position: a reload matches sections by name,
/// and removing one must not restart those after it.
fn name_anonymous_sections(raw: &[uci::Section], sections: &mut Effective) {
    let mut taken: LiteMap<String, usize> = LiteMap::new();
    for section in raw {
        if let Some(name) = &section.name {
            taken.insert(name.clone(), section.line);
        }
    }
    let all = sections.downstreams.iter_mut().chain(&mut sections.upstreams);
    for section in all.filter(|section| section.name.is_empty()) {
        let stem = match interface(section) {
            Some(Interface::Device(name) | Interface::Network(name)) => name,
            None => section.keyword("type").into(),
        };
        section.name = stem.clone();
        let mut number = 1;
        while taken.contains_key(&section.name) {
            number += 1;
            section.name = format!("{stem}_{number}");
        }
        taken.insert(section.name.clone(), section.line);
    }
}

fn main(section: &Section, problems: &mut Problems) -> Main {
    let site_prefixes = section.prefixes("site_prefix");
    let count = |family| site_prefixes.iter().filter(|prefix| prefix.family() == family).count();
    if Family::BOTH.into_iter().any(|family| count(family) > 1) {
        section.refuse("site_prefix", "use at most one IPv4 and one IPv6 prefix", problems);
    }
    Main {
        enabled: section.flag("enabled"),
        log_level: section.keyword("log_level").parse().unwrap_or(LevelFilter::Info),
        fast_path: section.keyword("fast_path") == "auto",
        nameservers: section.sockets("nameserver"),
        domains: section.texts("domain"),
        site_prefixes,
    }
}

fn interface(section: &Section) -> Option<Interface> {
    let network = section.texts("network").pop().map(Interface::Network);
    network.or_else(|| section.texts("device").pop().map(Interface::Device))
}

fn check_interface(section: &Section, is_required: bool, problems: &mut Problems) {
    let message = match (section.has("network"), section.has("device")) {
        (true, true) => "network is set too; keep one of the two",
        (false, false) if is_required => "missing; set either network (on OpenWrt) or device",
        _ => return,
    };
    section.refuse("device", message, problems);
}

fn refuse_shared_interface(section: &Section, other: &str, problems: &mut Problems) {
    let option = if section.has("network") { "network" } else { "device" };
    let message = format!("{} {} uses it already; merge the two", section.kind, Quoted(other));
    section.refuse(option, &message, problems);
}

const NEEDS_SITE_PREFIX: &str = "needs a site_prefix in the amt section; add one";

fn upstream(section: &mut Section, earlier: &Config, problems: &mut Problems) -> Upstream {
    let is_native = section.keyword("type") == "native";
    check_interface(section, is_native, problems);
    let interface = interface(section);
    let kind = if is_native {
        let rival = earlier.upstreams.iter().find(|other| {
            matches!(other.kind, UpstreamKind::Native(_)) && other.interface == interface
        });
        if let Some(rival) = rival.filter(|_| interface.is_some()) {
            refuse_shared_interface(section, &rival.name, problems);
        }
        UpstreamKind::Native(translation(section, problems))
    } else {
        UpstreamKind::Amt(gateway(section, &earlier.main, problems))
    };
    Upstream {
        name: section.name.clone(),
        interface,
        policy: JoinPolicy {
            any_source: section.flag("any_source"),
            groups: section.prefixes("group"),
            extra_groups: section.prefixes("extra_group"),
            exclude_groups: section.prefixes("exclude_group"),
            sources: section.prefixes("source"),
        },
        keepalive: section.duration("keepalive").unwrap_or_default(),
        forward_ttl1: section.flag("forward_ttl1"),
        versions: [version(section, "igmp_version", "2"), version(section, "mld_version", "1")],
        kind,
    }
}

/// A native upstream belongs on a served LAN only if it translates, or feeds a relay.
fn check_native_links(sections: &[Section], config: &Config, problems: &mut Problems) {
    let downstreams = || config.downstreams.iter();
    if downstreams().any(|downstream| matches!(downstream.kind, DownstreamKind::Relay(_))) {
        return;
    }
    for (section, upstream) in sections.iter().zip(&config.upstreams) {
        let link =
            upstream.interface.clone().filter(|_| upstream.kind == UpstreamKind::Native(None));
        let lan = link.map(DownstreamKind::Lan);
        if let Some(lan) = downstreams().find(|downstream| Some(&downstream.kind) == lan.as_ref()) {
            let option = if section.has("network") { "network" } else { "device" };
            let name = Quoted(&lan.name);
            let message =
                format!("downstream {name} serves it; name the one that faces your provider");
            section.warn(option, &message, problems);
        }
    }
}

fn version(section: &Section, option: &str, older: &str) -> Option<Version> {
    match section.keyword(option) {
        "" | "auto" => None,
        number if number == older => Some(Version::V2),
        _ => Some(Version::V3),
    }
}

fn gateway(section: &Section, main: &Main, problems: &mut Problems) -> Gateway {
    let relays = section.relays("relay");
    for relay in &relays {
        match relay {
            RelayChoice::Site if main.site_prefixes.is_empty() => {
                section.refuse("relay", &format!("'site' {NEEDS_SITE_PREFIX}"), problems);
            }
            RelayChoice::Host(name, None) if !name.contains('.') => {
                if let Some((keyword, 0..=2)) = nearest(name, &RELAY_KEYWORDS) {
                    let message =
                        format!("'{name}' is taken as a host name; is '{keyword}' meant?");
                    section.warn("relay", &message, problems);
                }
            }
            _ => {}
        }
    }
    Gateway {
        relays,
        discovery: section.flag("discovery"),
        negotiate: match section.keyword("negotiate") {
            "require" => Negotiate::Require,
            "off" => Negotiate::Off,
            _ => Negotiate::Auto,
        },
        port: number(section, "port"),
    }
}

fn translation(section: &mut Section, problems: &mut Problems) -> Option<Translation> {
    let (family, unused, remedy): (_, &[&str], _) = match section.keyword("translate") {
        "to_ipv6" => (Some(Family::V6), &[], ""),
        "to_ipv4" => (Some(Family::V4), &["source_pool"], "ignored unless translate is to_ipv6"),
        _ => {
            let all = &["asm_prefix", "ssm_prefix", "source_prefix", "source_pool"];
            (None, all, "ignored unless translate is set")
        }
    };
    for option in unused {
        if section.has(option) {
            section.warn(option, remedy, problems);
        }
        section.retain(option, &|_| false);
    }
    let family = family?;
    let prefix = |option| section.prefixes(option).pop();
    let (asm_prefix, ssm_prefix) = (prefix("asm_prefix"), prefix("ssm_prefix"));
    if !section.has("asm_prefix") && !section.has("ssm_prefix") {
        section.refuse("translate", "needs asm_prefix, ssm_prefix or both; add one", problems);
    } else if asm_prefix.is_some_and(|prefix| addr::is_ssm(prefix.address())) {
        let message = "ff3x::/32 is source-specific; use another range, or set ssm_prefix";
        section.refuse("asm_prefix", message, problems);
    } else if asm_prefix.is_some() && asm_prefix == ssm_prefix {
        section.refuse("ssm_prefix", "the same as asm_prefix; use two prefixes", problems);
    }
    Some(Translation {
        family,
        asm_prefix,
        ssm_prefix,
        source_prefix: prefix("source_prefix")?,
        source_pool: prefix("source_pool"),
    })
}

fn downstream(
    section: &mut Section,
    earlier: &Config,
    problems: &mut Problems,
) -> Option<Downstream> {
    let is_http = section.keyword("type") == "http";
    let querier = if is_http { Querier::default() } else { querier(section, problems) };
    let kind = match section.keyword("type") {
        "lan" => {
            check_interface(section, true, problems);
            DownstreamKind::Lan(interface(section)?)
        }
        "local" => DownstreamKind::Local(local(section, problems)?),
        "relay" => DownstreamKind::Relay(relay(section, earlier, problems)),
        "http" => DownstreamKind::Http(http(section, earlier, problems)?),
        _ => return None,
    };
    let link = |kind: &DownstreamKind| match kind {
        DownstreamKind::Lan(interface) => Some(interface.clone()),
        DownstreamKind::Local(local) => Some(Interface::Device(local.device.clone())),
        DownstreamKind::Relay(_) | DownstreamKind::Http(_) => None,
    };
    let own = link(&kind);
    let rival = earlier.downstreams.iter().find(|other| own.is_some() && link(&other.kind) == own);
    if let Some(rival) = rival {
        refuse_shared_interface(section, &rival.name, problems);
    }
    let senders = Senders::ALL.iter().find(|each| each.name() == section.keyword("senders"));
    let senders = senders.copied().unwrap_or_default();
    Some(Downstream { name: section.name.clone(), querier, senders, kind })
}

fn querier(section: &mut Section, problems: &mut Problems) -> Querier {
    const RESPONSE: &str = "query_response_interval";
    let default = Querier::default();
    // RFC 3376 §8.3: the response interval must be the shorter.
    if let Some(seconds) = section.number("query_interval") {
        let interval = Duration::from_secs(seconds.into());
        if interval <= default.query_response_interval {
            section.set_default(RESPONSE, Value::Tenths(seconds * 10 / 2));
        }
        if section.duration(RESPONSE).is_some_and(|response| response >= interval) {
            let message = format!("use less than query_interval, which is {seconds} seconds");
            section.refuse(RESPONSE, &message, problems);
        }
    }
    // A type of downstream that lacks one of these options keeps the default.
    let limit = |option, default| section.number(option).map_or(default, |limit| limit as usize);
    let delivery = Delivery::ALL.iter().find(|each| each.name() == section.keyword("delivery"));
    Querier {
        query_interval: section.duration("query_interval").unwrap_or_default(),
        query_response_interval: section.duration(RESPONSE).unwrap_or_default(),
        robustness: number(section, "robustness"),
        last_member_interval: section
            .number("last_member_interval")
            .map_or(default.last_member_interval, |millis| Duration::from_millis(millis.into())),
        fast_leave: section.flag("fast_leave") || !section.has("fast_leave"),
        forward_non_querier: section.flag("forward_non_querier"),
        delivery: delivery.copied().unwrap_or_default(),
        max_unicast_viewers: limit("max_unicast_viewers", default.max_unicast_viewers),
        max_groups: number(section, "max_groups"),
        max_groups_per_host: limit("max_groups_per_host", default.max_groups_per_host),
        max_sources: number(section, "max_sources"),
        max_hosts: limit("max_hosts", default.max_hosts),
        max_report_rate: section.number("max_report_rate").unwrap_or(default.max_report_rate),
    }
}

fn local(section: &mut Section, problems: &mut Problems) -> Option<Local> {
    let routes = section.prefixes("route");
    if section.contains("route", &Value::Keyword("none")) && !routes.is_empty() {
        section.refuse("route", "use either 'none' or prefixes", problems);
    }
    section.retain("route", &|value| matches!(value, Value::Prefix(_)));
    let (device, address) = (section.texts("device").pop()?, section.addresses("address").pop()?);
    Some(Local { device, address, routes })
}

fn http(section: &Section, earlier: &Config, problems: &mut Problems) -> Option<Http> {
    check_interface(section, true, problems);
    let mut hosts = section.texts("host");
    for address in section.addresses("host") {
        hosts.push(address.to_string());
    }
    let (interface, port) = (interface(section)?, number(section, "port"));
    for other in &earlier.downstreams {
        if let DownstreamKind::Http(rival) = &other.kind
            && (&rival.interface, rival.port) == (&interface, port)
        {
            refuse_shared_interface(section, &other.name, problems);
        }
    }
    Some(Http { interface, port, max_clients: number(section, "max_clients"), hosts })
}

fn relay(section: &mut Section, earlier: &Config, problems: &mut Problems) -> Relay {
    let has_site_prefix = !earlier.main.site_prefixes.is_empty();
    section.set_default("site", Value::Flag(has_site_prefix));
    if section.flag("site") && !has_site_prefix {
        section.refuse("site", NEEDS_SITE_PREFIX, problems);
    }
    if let (Some(mtu), Some(min_mtu)) = (section.number("mtu"), section.number("min_mtu")) {
        section.set_default("min_mtu", Value::Number(min_mtu.min(mtu)));
        if min_mtu > mtu && section.has("min_mtu") {
            section.refuse("min_mtu", &format!("use at most mtu, which is {mtu}"), problems);
        }
    }
    let relay = Relay {
        listen: section.addresses("listen"),
        anycast: section.addresses("anycast"),
        anycast_device: section.texts("anycast_device").pop(),
        port: number(section, "port"),
        teardown: section.flag("teardown"),
        site: section.flag("site"),
        allow: section.prefixes("allow"),
        max_tunnels: number(section, "max_tunnels"),
        max_tunnels_per_address: number(section, "max_tunnels_per_address"),
        max_channels: number(section, "max_channels"),
        max_bandwidth: number::<u64>(section, "max_bandwidth") * 1_000_000,
        max_reply_rate: number(section, "max_reply_rate"),
        mtu: number(section, "mtu"),
        min_mtu: number(section, "min_mtu"),
        mtu_discovery: section.flag("mtu_discovery"),
        max_unreachable: number(section, "max_unreachable"),
        secret_lifetime: section.duration("secret_lifetime").unwrap_or_default(),
    };
    check_relay_addresses(section, &relay, earlier, problems);
    relay
}

fn check_relay_addresses(
    section: &Section,
    relay: &Relay,
    earlier: &Config,
    problems: &mut Problems,
) {
    let is_too_wide =
        |relay: &Relay| relay.listen.len() + relay.anycast.len() > MAX_RELAY_ADDRESSES;
    if is_too_wide(relay) {
        let message = format!("use at most {MAX_RELAY_ADDRESSES} addresses, counting anycast");
        return section.refuse("listen", &message, problems);
    }
    if !section.has("listen") {
        section.refuse("listen", "missing; add an address of this machine", problems);
    }
    if relay.anycast_device.is_some() && !section.has("anycast") {
        section.refuse("anycast_device", "needs an anycast address to hold; add one", problems);
    }
    for &address in &relay.anycast {
        let family = Family::of(address);
        let message = if relay.listen.contains(&address) {
            format!("{address} is a listen address, which answers discovery already; remove one")
        } else if relay.listen.iter().all(|&listen| Family::of(listen) != family) {
            format!("{address} needs an {family} listen address to advertise; add one")
        } else {
            continue;
        };
        section.refuse("anycast", &message, problems);
    }
    for other in &earlier.downstreams {
        let DownstreamKind::Relay(rival) = &other.kind else { continue };
        for (option, addresses) in [("listen", &relay.listen), ("anycast", &relay.anycast)] {
            let is_shared =
                |address| rival.listen.contains(address) || rival.anycast.contains(address);
            if rival.port == relay.port && !is_too_wide(rival) && addresses.iter().any(is_shared) {
                let name = Quoted(&other.name);
                let message =
                    format!("downstream {name} has the same address and port; change one");
                section.refuse(option, &message, problems);
            }
        }
    }
}

fn channel(section: &Section, earlier: &Config, problems: &mut Problems) -> Option<Channel> {
    if !section.has("group") {
        section.refuse("group", "missing; add the channel's multicast address", problems);
    }
    let group = section.prefixes("group").pop()?;
    let (sources, always) = (section.addresses("source"), section.texts("always"));
    let family = group.family();
    for source in sources.iter().filter(|&&source| Family::of(source) != family) {
        let message = format!("{source} cannot send to {group}; use an {family} address");
        section.refuse("source", &message, problems);
    }
    let is_native = |upstream: &Upstream| matches!(upstream.kind, UpstreamKind::Native(_));
    let needs_source = addr::is_ssm(group.address()) && !earlier.upstreams.iter().any(is_native);
    if !always.is_empty() && !group.is_host() {
        section.refuse("always", "needs one group, not a prefix; remove it or the /", problems);
    } else if !always.is_empty() && needs_source && !section.has("source") {
        section.refuse("always", &format!("{group} is source-specific; add a source"), problems);
    }
    let port = section.number("port").map(|port| port as u16);
    let relays = section.relays("relay");
    if !relays.is_empty() && earlier.upstreams.iter().all(is_native) {
        section.warn("relay", "ignored without an upstream of type amt; add one", problems);
    }
    let name = section.texts("name").pop();
    let protocol = if section.keyword("protocol") == "rtp" { Protocol::Rtp } else { Protocol::Udp };
    let attributes = section.texts("attribute");
    Some(Channel {
        name,
        group,
        sources,
        port,
        protocol,
        always,
        relays,
        attributes,
        is_implicit: false,
    })
}

/// Switching a downstream off must not break the channels that name it.
fn check_always(
    section: &mut Section,
    downstreams: &[Section],
    disabled: &[String],
    problems: &mut Problems,
) {
    for name in section.texts("always") {
        let message = match downstreams.iter().find(|downstream| downstream.name == name) {
            Some(downstream) if downstream.keyword("type") == "relay" => "is a relay",
            Some(downstream) if downstream.keyword("type") == "http" => "is a web server",
            Some(_) => continue,
            None if disabled.contains(&name) => {
                section.retain(
                    "always",
                    &|value| !matches!(value, Value::Text(text) if *text == name),
                );
                continue;
            }
            None => "is no downstream",
        };
        let message =
            format!("{} {message}; use the name of a lan or local section", Quoted(&name));
        section.refuse("always", &message, problems);
    }
}

/// Converts to the field's type, which every number in the option's range fits.
fn number<T: TryFrom<u32> + Default>(section: &Section, option: &str) -> T {
    section.number(option).and_then(|number| number.try_into().ok()).unwrap_or_default()
}
