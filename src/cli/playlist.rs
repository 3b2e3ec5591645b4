//! `amtd playlist`.

use std::path::PathBuf;

use lexopt::Arg::{Long, Short};
use lexopt::{Parser, ValueExt};

use super::{Command, DEFAULT_CONFIG, Error, complain, print, warn_of};
use crate::config::playlist;
use crate::config::text::Quoted;
use crate::services::settings;

pub(super) const COMMAND: Command = Command {
    name: "playlist",
    summary: "Print the named channels as an M3U playlist",
    help: "\
Usage: amtd playlist [-c FILE] [--http URL] > channels.m3u

  -c, --config FILE  The file with the channels [default: /etc/config/amt]
      --http URL     List addresses of an http downstream, for phones and TVs,
                     under a URL such as http://192.168.1.1:4022

Without --http, the playlist is for players that join each channel themselves:
VLC, Kodi, mpv and ffmpeg. A channel needs a name, one group and a port.
",
    run,
};

fn run(parser: &mut Parser) -> Result<(), Error> {
    let (mut path, mut http_base) = (PathBuf::from(DEFAULT_CONFIG), None);
    while let Some(argument) = parser.next()? {
        match argument {
            Short('c') | Long("config") => path = parser.value()?.into(),
            Long("http") => http_base = Some(check_base(parser.value()?.string()?)?),
            _ => return Err(argument.unexpected().into()),
        }
    }
    let loaded = settings::load(&path)?;
    warn_of(&loaded.warnings);
    let mut text = playlist::header(&loaded.config);
    for entry in playlist::entries(&loaded.config, http_base.as_deref()) {
        match entry {
            Ok(entry) => text += &entry,
            Err(left_out) => complain(&left_out.to_string()),
        }
    }
    print(&text)
}

/// A path is allowed, for a web server that stands in front of the daemon.
fn check_base(url: String) -> Result<String, Error> {
    let rest = url.strip_prefix("http://").or_else(|| url.strip_prefix("https://"));
    let is_plain = url.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#|".contains(&byte));
    if is_plain && rest.is_some_and(|rest| !rest.is_empty() && !rest.starts_with('/')) {
        return Ok(url);
    }
    let example = "--http takes the router's address, such as http://192.168.1.1:4022";
    Err(Error::Usage(format!("{example}, not {}", Quoted(&url))))
}
