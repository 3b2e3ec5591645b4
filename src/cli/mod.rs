//! Commands and their output.
//!
//! A command is a module with a [`Command`], listed in [`COMMANDS`].

mod check;
#[cfg(feature = "demo")]
mod demo;
mod get;
mod import;
mod logging;
mod playlist;
mod probe;
mod reload;
mod run;
mod status;
mod tuning;

use std::ffi::OsString;
use std::io::{self, ErrorKind, Write};
use std::process::ExitCode;
use std::str::FromStr;

use lexopt::Parser;

use crate::config::text::{Printable, Quoted, nearest};
use crate::services::request::Failure;

const DEFAULT_CONFIG: &str = "/etc/config/amt";

/// In the order of `amtd --help`.
const COMMANDS: &[Command] = &[
    run::COMMAND,
    check::COMMAND,
    status::COMMAND,
    reload::COMMAND,
    import::COMMAND,
    playlist::COMMAND,
    get::COMMAND,
    probe::COMMAND,
    #[cfg(feature = "demo")]
    demo::COMMAND,
];

struct Command {
    name: &'static str,
    /// One line, for the list of commands.
    summary: &'static str,
    /// What `--help` prints after the summary.
    help: &'static str,
    /// Takes the arguments after the command's name.
    run: fn(&mut Parser) -> Result<(), Error>,
}

/// Why a command ended early.
enum Error {
    /// Wrong arguments: exit status 2, with a pointer to `--help`.
    Usage(String),
    Failure(Failure),
    /// Whoever read our output has had enough, which is no failure.
    OutputClosed,
}

impl From<lexopt::Error> for Error {
    fn from(error: lexopt::Error) -> Error {
        Error::Usage(error.to_string())
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Error {
        Error::Failure(failure)
    }
}

pub fn main() -> ExitCode {
    let mut arguments = std::env::args_os().skip(1);
    let first = arguments.next().unwrap_or_default();
    let (first, rest): (_, Vec<OsString>) = (first.to_string_lossy(), arguments.collect());
    let command = find(&first);
    let result = match command {
        Some(command) if rest.iter().any(|word| word == "-h" || word == "--help") => help(command),
        Some(command) => (command.run)(&mut Parser::from_args(rest)),
        None => without_command(&first, &rest),
    };
    let (status, message) = match result {
        Ok(()) | Err(Error::OutputClosed) => return ExitCode::SUCCESS,
        Err(Error::Failure(Failure::Failed(message))) => (1, message),
        Err(Error::Failure(Failure::Invalid(message))) => (2, message),
        Err(Error::Usage(message)) => {
            let name = command.map(|command| format!("{} ", command.name)).unwrap_or_default();
            (2, format!("{}\nsee 'amtd {name}--help'", Printable(&message)))
        }
    };
    complain(&message);
    ExitCode::from(status)
}

fn find(name: &str) -> Option<&'static Command> {
    COMMANDS.iter().find(|command| command.name == name)
}

fn without_command(first: &str, rest: &[OsString]) -> Result<(), Error> {
    match (first, rest) {
        ("-V" | "--version", _) => print(concat!("amtd ", env!("CARGO_PKG_VERSION"), "\n")),
        ("help", [name]) => {
            let name = name.to_string_lossy();
            help(find(&name).ok_or_else(|| unknown_command(&name))?)
        }
        ("help" | "-h" | "--help", _) => print(&overview()),
        _ => Err(unknown_command(first)),
    }
}

fn unknown_command(word: &str) -> Error {
    let names: Vec<&str> = COMMANDS.iter().map(|command| command.name).collect();
    Error::Usage(match nearest(word, &names) {
        _ if word.is_empty() || word.starts_with('-') => {
            format!("start with a command: {}", names.join(", "))
        }
        Some((name, 0..=2)) => format!("unknown command {}; is '{name}' meant?", Quoted(word)),
        _ => format!("unknown command {}; there are: {}", Quoted(word), names.join(", ")),
    })
}

fn overview() -> String {
    let mut text = String::from(
        "Brings multicast to a network whose provider carries none, through AMT tunnels.\n\n\
         Usage: amtd COMMAND [OPTIONS]\n       amtd COMMAND --help\n       amtd --version\n\n\
         Commands:\n",
    );
    for Command { name, summary, .. } in COMMANDS {
        text += &format!("  {name:10}{summary}\n");
    }
    text + "\nExit status: 0 success, 1 failure, 2 wrong usage or configuration.\n"
}

fn help(command: &Command) -> Result<(), Error> {
    print(&format!("{}.\n\n{}", command.summary, command.help))
}

/// The value of the flag just read, which must be a `T`. `expected` completes "takes ...".
fn value<T: FromStr>(parser: &mut Parser, flag: &str, expected: &str) -> Result<T, Error> {
    let text = parser.value()?;
    let text = text.to_string_lossy();
    text.parse()
        .map_err(|_| Error::Usage(format!("{flag} takes {expected}, not {}", Quoted(&text))))
}

/// Writes to standard output. Unlike `print!`, it does not panic on a closed pipe.
fn print(text: &str) -> Result<(), Error> {
    let mut out = io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).map_err(output_error)
}

fn output_error(error: io::Error) -> Error {
    match error.kind() {
        ErrorKind::BrokenPipe => Error::OutputClosed,
        _ => Failure::Failed(format!("cannot write the output: {error}")).into(),
    }
}

/// Writes to standard error, each line under the program's name.
fn complain(message: &str) {
    let mut text = String::new();
    for line in message.lines() {
        text += &format!("amtd: {}\n", Printable(line));
    }
    // There is nowhere left to report a failure of this.
    let _ = io::stderr().write_all(text.as_bytes());
}

fn warn_of(warnings: &[String]) {
    for warning in warnings {
        complain(&format!("warning: {warning}"));
    }
}
