//! Where the log goes. A record is always one line, whatever text it quotes.

mod budget;
mod syslog;
mod writer;

use std::io::{self, Write};
use std::sync::Mutex;

use env_logger::{Builder, Target};
use log::{Level, LevelFilter, Log, Metadata, Record};
use nix::sys::stat::fstat;

use self::budget::Budgets;
use self::syslog::Syslog;
pub(super) use self::writer::Writer;
use crate::config::text::Printable;
use crate::log_scope;
use crate::services::request::Failure;
use crate::time::Instant;

const SYSLOG_PATH: &str = "/dev/log";
/// Facility 3, shifted to its place in a priority (RFC 5424 §6.2.1).
const FACILITY_DAEMON: u8 = 3 << 3;
/// RFC 3164 §4.1.
const MAX_SYSLOG_BYTES: usize = 1024;

/// Passes every record on to `sink`, but for debug lines that come too fast.
struct Logger {
    sink: env_logger::Logger,
    budgets: Mutex<Budgets>,
}

#[derive(Clone, Copy)]
enum Style {
    Plain,
    /// The prefixes from which systemd takes a line's priority.
    Journal,
    Syslog,
}

/// Logs to syslog or to standard error, until the result is dropped.
pub(super) fn start(to_syslog: bool) -> Result<Writer, Failure> {
    let started = if to_syslog {
        Syslog::new(SYSLOG_PATH.into()).and_then(|syslog| install(Style::Syslog, Box::new(syslog)))
    } else {
        let style = if stderr_is_journal() { Style::Journal } else { Style::Plain };
        install(style, Box::new(io::stderr()))
    };
    started.map_err(|error| Failure::Failed(format!("cannot start the log: {error}")))
}

/// The logger passes every level, so that `log::set_max_level` alone decides, also on a reload.
fn install(style: Style, output: Box<dyn Write + Send>) -> io::Result<Writer> {
    let (writer, queue) = Writer::start(style, output)?;
    let sink = Builder::new()
        .filter_level(LevelFilter::Trace)
        .format(move |out, record| {
            out.write_all(line(style, record.level(), &record.args().to_string()).as_bytes())
        })
        .target(Target::Pipe(Box::new(queue)))
        .build();
    // It fails only if there is a logger already.
    _ = log::set_logger(Box::leak(Box::new(Logger { sink, budgets: Mutex::default() })));
    log::set_max_level(LevelFilter::Info);
    Ok(writer)
}

impl Log for Logger {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        if record.level() < Level::Debug {
            return self.sink.log(record);
        }
        let Ok(mut budgets) = self.budgets.lock() else { return };
        let write = |prefix: &str, text: &dyn std::fmt::Display| {
            self.sink.log(
                &Record::builder().level(Level::Debug).args(format_args!("{prefix}{text}")).build(),
            );
        };
        let (prefix, now) = (log_scope::prefix(), Instant::now());
        for (prefix, lines) in budgets.take_left_out(now) {
            write(&prefix, &format!("{lines} debug lines were left out, as they came too fast"));
        }
        if budgets.admit(record.target(), &prefix, now) {
            write(&prefix, record.args());
        }
    }

    fn flush(&self) {}
}

fn line(style: Style, level: Level, message: &str) -> String {
    let (severity, label) = match level {
        Level::Error => (3, "error: "),
        Level::Warn => (4, "warning: "),
        Level::Info => (6, ""),
        Level::Debug | Level::Trace => (7, "debug: "),
    };
    let message = Printable(message);
    match style {
        Style::Plain => format!("{label}{message}\n"),
        Style::Journal => format!("<{severity}>{message}\n"),
        Style::Syslog => {
            let (priority, pid) = (FACILITY_DAEMON | severity, std::process::id());
            let mut line = format!("<{priority}>amtd[{pid}]: {message}");
            while line.len() > MAX_SYSLOG_BYTES {
                line.pop();
            }
            line
        }
    }
}

/// The variable is inherited, so it counts only if it names our own standard error.
fn stderr_is_journal() -> bool {
    let Some(stream) = std::env::var_os("JOURNAL_STREAM") else { return false };
    fstat(io::stderr()).is_ok_and(|file| stream == *format!("{}:{}", file.st_dev, file.st_ino))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_one_line_with_its_priority() {
        assert_eq!(line(Style::Plain, Level::Warn, "a\n\x1b"), "warning: a\\n\\u{1b}\n");
        assert_eq!(line(Style::Journal, Level::Info, "a\n<0>b"), "<6>a\\n<0>b\n");
        let expected = format!("<27>amtd[{}]: a", std::process::id());
        assert_eq!(line(Style::Syslog, Level::Error, "a"), expected);
        assert!(line(Style::Syslog, Level::Debug, &"ü".repeat(999)).len() <= MAX_SYSLOG_BYTES);
    }
}
