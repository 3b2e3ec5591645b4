//! `amtd reload`.

use std::path::PathBuf;

use lexopt::Arg::Long;
use lexopt::Parser;

use super::{Command, Error};
use crate::services::request::Request;
use crate::services::socket;

pub(super) const COMMAND: Command = Command {
    name: "reload",
    summary: "Make the running daemon read its configuration again",
    help: "\
Usage: amtd reload [--socket PATH]

      --socket PATH  The daemon's socket [default: /var/run/amtd/control.sock]

Channels that the change does not touch play on. If the file has errors, they are
printed, the exit status is 2, and the daemon keeps the settings that it has.
",
    run,
};

fn run(parser: &mut Parser) -> Result<(), Error> {
    let mut path = PathBuf::from(socket::DEFAULT_PATH);
    while let Some(argument) = parser.next()? {
        match argument {
            Long("socket") => path = parser.value()?.into(),
            _ => return Err(argument.unexpected().into()),
        }
    }
    socket::ask(&path, &Request::Reload)?;
    Ok(())
}
