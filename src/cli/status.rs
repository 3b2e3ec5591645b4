//! `amtd status`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use lexopt::Arg::Long;
use lexopt::Parser;

use super::{Command, Error, complain, print, value};
use crate::config::text::Printable;
use crate::services::request::{Failure, Reply, Request};
use crate::services::socket;
use crate::status::{Format, Page};

pub(super) const COMMAND: Command = Command {
    name: "status",
    summary: "Show tunnels, channels, viewers and what is wrong",
    help: "\
Usage: amtd status [--json | --prometheus] [--watch] [--offset N] [--limit N]
                   [--socket PATH]

      --json         Print everything, as one line of JSON
      --prometheus   Print the counters in the Prometheus text format
      --watch        Refresh every second, until Ctrl-C
      --offset N     Skip this many of a relay's tunnels [default: 0]
      --limit N      List this many of them, at most 1000 [default: 100]
      --socket PATH  The daemon's socket [default: /var/run/amtd/control.sock]
",
    run,
};

const REFRESH: Duration = Duration::from_secs(1);
/// Cursor to the top left, and erase from there.
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

fn run(parser: &mut Parser) -> Result<(), Error> {
    let mut path = PathBuf::from(socket::DEFAULT_PATH);
    let (mut json, mut prometheus, mut watching) = (false, false, false);
    let mut page = Page::default();
    while let Some(argument) = parser.next()? {
        match argument {
            Long("json") => json = true,
            Long("prometheus") => prometheus = true,
            Long("watch") => watching = true,
            Long("offset") => page.offset = value(parser, "--offset", "a whole number")?,
            Long("limit") => page.limit = value(parser, "--limit", "a whole number")?,
            Long("socket") => path = parser.value()?.into(),
            _ => return Err(argument.unexpected().into()),
        }
    }
    if page.limit > Page::MAX_LIMIT {
        let limit = Page::MAX_LIMIT;
        return Err(Error::Usage(format!("--limit is at most {limit}; use --offset for the rest")));
    }
    let format = match (json, prometheus) {
        (true, true) => return Err(Error::Usage("give either --json or --prometheus".into())),
        (true, false) => Format::Json,
        (false, true) => Format::Prometheus,
        (false, false) => Format::Table,
    };
    let ask = || socket::ask(&path, &Request::Status { format, page }).map(with_line_end);
    let first = ask()?;
    if watching { watch(first, format, &ask) } else { print(&first) }
}

/// Outlives a restart of the daemon, which is just when somebody is watching.
fn watch(first: String, format: Format, ask: &dyn Fn() -> Reply) -> Result<(), Error> {
    let in_place = io::stdout().is_terminal() && format != Format::Json;
    let mut reply = Ok(first);
    loop {
        match reply {
            Ok(text) if in_place => print(&format!("{CLEAR_SCREEN}{text}"))?,
            Ok(line) if format == Format::Json => print(&line)?,
            Ok(text) => print(&(text + "\n"))?,
            Err(Failure::Failed(message)) if in_place => {
                print(&format!("{CLEAR_SCREEN}{}\n", Printable(&message)))?;
            }
            Err(Failure::Failed(message)) => complain(&message),
            Err(failure) => return Err(failure.into()),
        }
        thread::sleep(REFRESH);
        reply = ask();
    }
}

fn with_line_end(text: String) -> String {
    if text.ends_with('\n') { text } else { text + "\n" }
}
