//! The named channels as an M3U playlist.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;

use super::text::{Quoted, one_line};
use super::{Channel, ChannelUrl, Config, RelayChoice, Upstream, UpstreamKind, cut};
use crate::wire::{ChannelKey, Prefix, addr};

/// A named channel that no address can describe.
#[derive(Debug, PartialEq, Eq)]
pub struct LeftOut {
    pub name: String,
    pub cause: Unlistable,
}

/// What keeps a channel out of the playlist.
#[derive(Debug, PartialEq, Eq)]
pub enum Unlistable {
    Prefix,
    NoPort,
    NoSource,
}

impl fmt::Display for LeftOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = match self.cause {
            Unlistable::Prefix => "its group is a prefix",
            Unlistable::NoPort => "it has no port",
            Unlistable::NoSource => "its group is source-specific, but has no source",
        };
        write!(f, "channel {} is left out: {cause}", Quoted(&self.name))
    }
}

/// These name the programme guide of a whole playlist. Any channel may hold them.
pub(crate) const GUIDE_ATTRIBUTES: &[&str] = &["x-tvg-url", "url-tvg"];

/// The playlist's first line, with the first value of each guide attribute.
pub fn header(config: &Config) -> String {
    let mut line = String::from("#EXTM3U");
    for &name in GUIDE_ATTRIBUTES {
        let mut attributes = config.channels.iter().flat_map(|channel| &channel.attributes);
        if let Some(attribute) = attributes.find(|attribute| cut(attribute, b"=").0 == name) {
            write_attribute(attribute, &mut line);
        }
    }
    line + "\n"
}

/// All lines of each named channel. With `http_base`, such as `http://192.168.1.1:4022`, the
/// addresses are those of an `http` downstream.
pub fn entries<'a>(
    config: &'a Config,
    http_base: Option<&'a str>,
) -> impl Iterator<Item = Result<String, LeftOut>> + 'a {
    let mappings = Mappings::new(config);
    // Only a provider's own link takes a join of a source-specific group without its source.
    let is_tunnel = |upstream: &Upstream| matches!(upstream.kind, UpstreamKind::Amt(_));
    let needs_source = !config.upstreams.is_empty() && config.upstreams.iter().all(is_tunnel);
    config.channels.iter().filter_map(move |channel| {
        let name = channel.name.as_ref()?;
        Some(match url(channel, &mappings, needs_source) {
            Ok(url) => Ok(entry(channel, name, url, http_base)),
            Err(cause) => Err(LeftOut { name: name.clone(), cause }),
        })
    })
}

fn entry(channel: &Channel, name: &str, url: ChannelUrl, http_base: Option<&str>) -> String {
    let mut text = String::from("#EXTINF:-1");
    for attribute in &channel.attributes {
        if !GUIDE_ATTRIBUTES.contains(&cut(attribute, b"=").0) {
            write_attribute(attribute, &mut text);
        }
    }
    text += &format!(",{}\n", one_line(name));
    for relay in &channel.relays {
        if matches!(relay, RelayChoice::Address(..) | RelayChoice::Host(..)) {
            text += &format!("#EXTVLCOPT:amt-relay={relay}\n");
        }
    }
    text += &match http_base {
        Some(base) => url.for_http(base, channel.protocol),
        None => url.for_players(channel.protocol),
    };
    text + "\n"
}

/// M3U has no escapes, so a quote that would end the value becomes an apostrophe.
fn write_attribute(attribute: &str, line: &mut String) {
    let (name, value) = cut(attribute, b"=");
    *line += &format!(" {name}=\"{}\"", one_line(value).replace('"', "'"));
}

fn url(
    channel: &Channel,
    mappings: &Mappings,
    needs_source: bool,
) -> Result<ChannelUrl, Unlistable> {
    let group = channel.group.address();
    let source = match only_source(channel).or_else(|| mappings.of(group)) {
        _ if !channel.group.is_host() => return Err(Unlistable::Prefix),
        _ if channel.port.is_none() => return Err(Unlistable::NoPort),
        None if needs_source && addr::is_ssm(group) => return Err(Unlistable::NoSource),
        source => source.flatten(),
    };
    Ok(ChannelUrl { key: ChannelKey { group, source }, port: channel.port })
}

/// The source that an address names. `None` stands for several: VLC takes one at most, and the
/// router turns a join without a source into all of them.
type OnlySource = Option<IpAddr>;

fn only_source(channel: &Channel) -> Option<OnlySource> {
    channel.sources.first().map(|&first| (channel.sources.len() == 1).then_some(first))
}

/// [`Config::mapped_sources`] for many groups, without a pass over all sections for each.
struct Mappings {
    by_prefix: HashMap<Prefix, OnlySource>,
    /// Which prefix lengths occur.
    has_length: [bool; 129],
}

impl Mappings {
    fn new(config: &Config) -> Mappings {
        let mut mappings = Mappings { by_prefix: Default::default(), has_length: [false; 129] };
        for channel in &config.channels {
            let Some(source) = only_source(channel) else { continue };
            let agrees =
                mappings.by_prefix.get(&channel.group).is_none_or(|&other| other == source);
            mappings.by_prefix.insert(channel.group, source.filter(|_| agrees));
            mappings.has_length[usize::from(channel.group.length())] = true;
        }
        mappings
    }

    fn of(&self, group: IpAddr) -> Option<OnlySource> {
        let mut lengths = (0..=128).rev().filter(|&length| self.has_length[usize::from(length)]);
        lengths.find_map(|length| self.by_prefix.get(&Prefix::new(group, length)?).copied())
    }
}
