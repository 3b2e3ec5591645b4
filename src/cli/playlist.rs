//! `amtd playlist`.

use std::path::PathBuf;

use lexopt::Arg::{Long, Short};
use lexopt::Parser;

use super::{Command, DEFAULT_CONFIG, Error, complain, print, warn_of};
use crate::config::text::{Quoted, is_unprintable};
use crate::config::{Channel, ChannelUrl, Config};
use crate::services::settings;
use crate::wire::{ChannelKey, addr};

pub(super) const COMMAND: Command = Command {
    name: "playlist",
    summary: "Print the named channels as an M3U playlist for VLC and Kodi",
    help: "\
Usage: amtd playlist [-c FILE] > channels.m3u

  -c, --config FILE  The file with the channels [default: /etc/config/amt]

The playlist is for players on the LAN, which join each channel through this
router. A channel needs a name, one group and a port to be listed.
",
    run,
};

fn run(parser: &mut Parser) -> Result<(), Error> {
    let mut path = PathBuf::from(DEFAULT_CONFIG);
    while let Some(argument) = parser.next()? {
        match argument {
            Short('c') | Long("config") => path = parser.value()?.into(),
            _ => return Err(argument.unexpected().into()),
        }
    }
    let loaded = settings::load(&path)?;
    warn_of(&loaded.warnings);
    let mut playlist = String::from("#EXTM3U\n");
    for channel in &loaded.config.channels {
        let Some(name) = &channel.name else { continue };
        match url(channel, &loaded.config) {
            Ok(url) => {
                playlist += &format!("#EXTINF:-1,{}\n{}\n", title(name), url.with_scheme("udp"))
            }
            Err(reason) => complain(&format!("channel {} is left out: {reason}", Quoted(name))),
        }
    }
    print(&playlist)
}

fn url(channel: &Channel, config: &Config) -> Result<ChannelUrl, &'static str> {
    let group = channel.group.address();
    let mut sources = channel.sources.clone();
    if sources.is_empty() {
        sources.extend(config.mapped_sources(group));
    }
    let source = match sources[..] {
        _ if !channel.group.is_host() => return Err("its group is a prefix"),
        _ if channel.port.is_none() => return Err("it has no port"),
        [] if addr::is_ssm(group) => return Err("its group is source-specific, but has no source"),
        [source] => Some(source),
        // An address holds one source at most. The router turns this join into all of them.
        _ => None,
    };
    Ok(ChannelUrl { key: ChannelKey { group, source }, port: channel.port })
}

/// M3U has no escapes, and a line end in a name would start an entry of its own.
fn title(name: &str) -> String {
    name.replace(is_unprintable, " ")
}
