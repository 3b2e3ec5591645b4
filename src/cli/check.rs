//! `amtd check`.

use std::path::PathBuf;

use lexopt::Arg::{Long, Short};
use lexopt::Parser;

use super::{Command, DEFAULT_CONFIG, Error, print, warn_of};
use crate::config::text::Printable;
use crate::services::settings;
use crate::status;

pub(super) const COMMAND: Command = Command {
    name: "check",
    summary: "Find the mistakes in a configuration file",
    help: "\
Usage: amtd check [-c FILE] [--json]

  -c, --config FILE  The file to check [default: /etc/config/amt]
      --json         Print the effective settings, with every default filled in

Errors and warnings go to standard error, with their lines. The exit status is 2
if there is an error, and 0 if there are only warnings.
",
    run,
};

fn run(parser: &mut Parser) -> Result<(), Error> {
    let (mut path, mut json) = (PathBuf::from(DEFAULT_CONFIG), false);
    while let Some(argument) = parser.next()? {
        match argument {
            Short('c') | Long("config") => path = parser.value()?.into(),
            Long("json") => json = true,
            _ => return Err(argument.unexpected().into()),
        }
    }
    let loaded = settings::load(&path)?;
    warn_of(&loaded.warnings);
    if json {
        return print(&(status::to_json(&loaded.effective) + "\n"));
    }
    let config = loaded.config;
    let count = |number, noun| format!("{number} {noun}{}", if number == 1 { "" } else { "s" });
    print(&format!(
        "{} is valid{}: {}, {}, {}.\n",
        Printable(&path.to_string_lossy()),
        if config.main.enabled { "" } else { ", but switches amtd off" },
        count(config.upstreams.len(), "upstream"),
        count(config.downstreams.len(), "downstream"),
        count(config.channels.len(), "channel"),
    ))
}
