//! `amtd status`.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use lexopt::Arg::Long;
use lexopt::Parser;

use super::{Command, Error, complain, print, value};
use crate::config::text::Printable;
use crate::services::request::{Failure, Reply, Request};
use crate::services::socket;
use crate::status::table::wrap_words;
use crate::status::{Format, Page};
use crate::sys::terminal::{self, Size};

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
    let ask_for = |format| socket::ask(&path, &Request::Status { format, page }).map(with_line_end);
    let ask = || match terminal::size().filter(|_| format == Format::Table) {
        Some(size) => match ask_for(Format::Terminal(size.columns)) {
            // A daemon that has run since before an upgrade knows no such format.
            Err(Failure::Invalid(_)) => ask_for(format),
            reply => reply,
        },
        None => ask_for(format),
    };
    let first = ask()?;
    if watching { watch(first, format, &ask) } else { print(&first) }
}

/// Outlives a restart of the daemon, which is just when somebody is watching.
fn watch(first: String, format: Format, ask: &dyn Fn() -> Reply) -> Result<(), Error> {
    let mut reply = Ok(first);
    loop {
        match (reply, terminal::size().filter(|_| format != Format::Json)) {
            (Ok(text), Some(size)) if format == Format::Table => print(&screenful(&text, size))?,
            (Ok(text), Some(_)) => print(&format!("{CLEAR_SCREEN}{text}"))?,
            (Ok(line), None) if format == Format::Json => print(&line)?,
            (Ok(text), None) => print(&(text + "\n"))?,
            (Err(Failure::Failed(message)), Some(size)) => {
                let (mut text, message) = (String::new(), Printable(&message).to_string());
                wrap_words(&mut text, ["", ""], &message, size.columns.into());
                print(&screenful(&text, size))?;
            }
            (Err(Failure::Failed(message)), None) => complain(&message),
            (Err(failure), _) => return Err(failure.into()),
        }
        thread::sleep(REFRESH);
        reply = ask();
    }
}

/// The top of the table, where the warnings are. The last row is the cursor's, or the screen would scroll.
fn screenful(table: &str, size: Size) -> String {
    let (lines, room) = (table.lines().count(), usize::from(size.rows).saturating_sub(1));
    if lines <= room {
        return format!("{CLEAR_SCREEN}{table}");
    }
    let mut text = String::from(CLEAR_SCREEN);
    text.extend(table.split_inclusive('\n').take(room));
    let mut rest = format!("({} more lines without --watch)", lines - room);
    rest.truncate(size.columns.into());
    text + &rest
}

fn with_line_end(text: String) -> String {
    if text.ends_with('\n') { text } else { text + "\n" }
}
