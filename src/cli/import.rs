//! `amtd import`.

use std::fs::File;
use std::io;

use lexopt::Arg::{Long, Value};
use lexopt::Parser;

use super::{Command, Error, complain, print};
use crate::config::{self, text::Printable};
use crate::import::{self, Imported, LeftOut};
use crate::services::request::Failure;
use crate::services::settings::read_bounded;
use crate::status::to_json;

pub(super) const COMMAND: Command = Command {
    name: "import",
    summary: "Print the settings for a playlist, or for another proxy's settings",
    help: "\
Usage: amtd import FILE >> /etc/config/amt

      --json  Print the settings, what was left out, or the error as JSON

FILE is an M3U or XSPF playlist, a list of names and addresses, or the settings of
igmpproxy or omcproxy. '-' is standard input. The command itself changes nothing.
What it leaves out goes to standard error, with its line and the reason.
",
    run,
};

fn run(parser: &mut Parser) -> Result<(), Error> {
    let (mut path, mut json) = (None, false);
    while let Some(argument) = parser.next()? {
        match argument {
            Value(value) if path.is_none() => path = Some(value),
            Long("json") => json = true,
            _ => return Err(argument.unexpected().into()),
        }
    }
    let path = path.ok_or_else(|| Error::Usage("name a file, or - for standard input".into()))?;
    let (name, bytes) = if path == "-" {
        ("standard input".into(), read_bounded(&mut io::stdin()))
    } else {
        let bytes = File::open(&path).and_then(|mut file| read_bounded(&mut file));
        (Printable(&path.to_string_lossy()).to_string(), bytes)
    };
    let imported = match bytes {
        Ok(bytes) => import::import(&bytes).map_err(|error| error.to_string()),
        Err(error) => Err(format!("cannot read it: {error}")),
    };
    let refuse = |message: &str| Failure::Invalid(format!("{name}: {message}")).into();
    let imported = match imported {
        Ok(imported) => imported,
        Err(message) if json => {
            print(&format!("{{\"error\":{}}}\n", to_json(&message)))?;
            return Err(refuse(&message));
        }
        Err(message) => return Err(refuse(&message)),
    };
    if json {
        print(&render_json(&imported).map_err(|errors| refuse(&errors.to_string()))?)?;
    } else {
        let mut messages = String::new();
        for LeftOut { line, reason } in &imported.left_out {
            let line = if *line == 0 { String::new() } else { format!(":{line}") };
            messages += &format!("{name}{line}: {reason}\n");
        }
        complain(&messages);
        print(&imported.sections)?;
    }
    if imported.sections.is_empty() { Err(refuse("nothing in it can be imported")) } else { Ok(()) }
}

/// The settings are in the form of `amtd check --json`.
fn render_json(imported: &Imported) -> Result<String, config::Errors> {
    let settings = to_json(&config::parse("import", imported.sections.as_bytes())?.effective);
    Ok(format!("{{\"settings\":{settings},\"left_out\":{}}}\n", to_json(&imported.left_out)))
}
