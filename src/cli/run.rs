//! `amtd run`.

use std::path::PathBuf;

use lexopt::Arg::{Long, Short};
use lexopt::{Parser, ValueExt};
use log::LevelFilter;

use super::{Command, DEFAULT_CONFIG, Error, logging};
use crate::config::{Config, Quick};
use crate::daemon::{self, Options};
use crate::services::request::Failure;
use crate::services::settings::Source;
use crate::services::{socket, ubus};

pub(super) const COMMAND: Command = Command {
    name: "run",
    summary: "Run the daemon in the foreground",
    help: "\
Usage: amtd run [-c FILE] [OPTIONS]
       amtd run [--lan DEV] [--http DEV] [--local] [--relay ADDR] [OPTIONS]

  -c, --config FILE  The configuration [default: /etc/config/amt]
      --lan DEV      Use no file: serve the viewers on this device; repeatable
      --http DEV     Use no file: serve HTTP on this device, at port 4022; repeatable
      --local        Use no file: serve the players on this machine
      --relay ADDR   With those three: a relay's address or name; repeatable, best first
                     [default: dns-sd, anycast, driad]
      --socket PATH  The control socket [default: /var/run/amtd/control.sock]
      --ubus PATH    OpenWrt's ubus socket [default: /var/run/ubus/ubus.sock]
      --syslog       Log to /dev/log instead of standard error
  -v, --verbose      Log every protocol message and change of state, as log_level debug does

SIGHUP reads the file again. SIGTERM and SIGINT leave every channel and exit.
",
    run,
};

fn run(parser: &mut Parser) -> Result<(), Error> {
    let mut socket = PathBuf::from(socket::DEFAULT_PATH);
    let mut ubus_socket = PathBuf::from(ubus::DEFAULT_PATH);
    let (mut file, mut quick, mut syslog) = (None, Quick::default(), false);
    let mut least_log_level = LevelFilter::Off;
    while let Some(argument) = parser.next()? {
        match argument {
            Short('c') | Long("config") => file = Some(parser.value()?.into()),
            Long("lan") => quick.lans.push(parser.value()?.string()?),
            Long("http") => quick.http.push(parser.value()?.string()?),
            Long("local") => quick.local = true,
            Long("relay") => quick.relays.push(parser.value()?.string()?),
            Long("socket") => socket = parser.value()?.into(),
            Long("ubus") => ubus_socket = parser.value()?.into(),
            Long("syslog") => syslog = true,
            Short('v') | Long("verbose") => least_log_level = LevelFilter::Debug,
            _ => return Err(argument.unexpected().into()),
        }
    }
    let source = if quick == Quick::default() {
        Source::File(file.unwrap_or_else(|| DEFAULT_CONFIG.into()))
    } else if file.is_some() {
        return Err(Error::Usage(
            "give either a file, or --lan, --http, --local and --relay".into(),
        ));
    } else {
        Source::Fixed(Config::quick(&quick).map_err(Error::Usage)?)
    };

    let _log = logging::start(syslog)?;
    let result = daemon::run(Options { source, socket, ubus_socket, least_log_level });
    // A service's standard error may lead nowhere.
    if let (true, Err(Failure::Invalid(message) | Failure::Failed(message))) = (syslog, &result) {
        for line in message.lines() {
            log::error!("{line}");
        }
    }
    Ok(result?)
}
