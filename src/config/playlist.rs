//! The named channels as an M3U playlist.

use std::fmt;
use std::net::IpAddr;

use super::text::{Quoted, is_unprintable};
use super::{Channel, ChannelUrl, Config, Protocol};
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

/// The playlist's first line.
pub fn header(_config: &Config) -> String {
    "#EXTM3U\n".into()
}

/// All lines of each named channel. With `http_base`, such as `http://192.168.1.1:4022`, the
/// addresses are those of an `http` downstream.
pub fn entries<'a>(
    config: &'a Config,
    http_base: Option<&'a str>,
) -> impl Iterator<Item = Result<String, LeftOut>> + 'a {
    let mappings = Mappings::new(config);
    config.channels.iter().filter_map(move |channel| {
        let name = channel.name.as_ref()?;
        Some(match url(channel, &mappings) {
            Ok(url) => Ok(entry(name, url, http_base)),
            Err(cause) => Err(LeftOut { name: name.clone(), cause }),
        })
    })
}

fn entry(name: &str, url: ChannelUrl, http_base: Option<&str>) -> String {
    let address = match http_base {
        Some(base) => url.for_http(base, Protocol::Udp),
        None => url.for_players(Protocol::Udp),
    };
    // M3U has no escapes, and a line end in a name would start an entry of its own.
    format!("#EXTINF:-1,{}\n{address}\n", name.replace(is_unprintable, " "))
}

fn url(channel: &Channel, mappings: &Mappings) -> Result<ChannelUrl, Unlistable> {
    let group = channel.group.address();
    let source = match only_source(channel).or_else(|| mappings.of(group)) {
        _ if !channel.group.is_host() => return Err(Unlistable::Prefix),
        _ if channel.port.is_none() => return Err(Unlistable::NoPort),
        None if addr::is_ssm(group) => return Err(Unlistable::NoSource),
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
    by_prefix: litemap::LiteMap<Prefix, OnlySource>,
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
