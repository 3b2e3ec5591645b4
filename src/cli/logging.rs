//! Where the log goes. A record is always one line, whatever text it quotes.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

use env_logger::{Builder, Target};
use log::{Level, LevelFilter, Log, Metadata, Record};
use nix::sys::stat::fstat;

use crate::config::text::Printable;
use crate::log_scope;
use crate::services::request::Failure;
use crate::time::RateLimit;

const SYSLOG_PATH: &str = "/dev/log";
/// Facility 3, shifted to its place in a priority (RFC 5424 §6.2.1).
const FACILITY_DAEMON: u8 = 3 << 3;
/// RFC 3164 §4.1.
const MAX_SYSLOG_BYTES: usize = 1024;

/// Debug lines per second. Hosts can send valid messages without end, and each has its line.
const DEBUG_LINES: u32 = 100;

/// Passes every record on to `sink`, but for debug lines beyond [`DEBUG_LINES`].
struct Limited {
    sink: env_logger::Logger,
    debug_lines: Mutex<LineBudget>,
}

#[derive(Default)]
struct LineBudget {
    rate: RateLimit,
    left_out: u64,
}

#[derive(Clone, Copy)]
enum Style {
    Plain,
    /// The prefixes from which systemd takes a line's priority.
    Journal,
    Syslog,
}

pub(super) fn to_stderr() {
    install(if stderr_is_journal() { Style::Journal } else { Style::Plain }, Target::Stderr);
}

pub(super) fn to_syslog() -> Result<(), Failure> {
    let syslog = Syslog::new(SYSLOG_PATH.into())
        .map_err(|error| Failure::Failed(format!("cannot open a socket for syslog: {error}")))?;
    install(Style::Syslog, Target::Pipe(Box::new(syslog)));
    Ok(())
}

/// The logger passes everything, so that `log::set_max_level` alone decides, also on a reload.
fn install(style: Style, target: Target) {
    let sink = Builder::new()
        .filter_level(LevelFilter::Trace)
        .format(move |out, record| out.write_all(line(style, record).as_bytes()))
        .target(target)
        .build();
    // It fails only if there is a logger already.
    _ = log::set_logger(Box::leak(Box::new(Limited { sink, debug_lines: Mutex::default() })));
    log::set_max_level(LevelFilter::Info);
}

impl Log for Limited {
    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn log(&self, record: &Record<'_>) {
        if record.level() < Level::Debug {
            return self.sink.log(record);
        }
        let admitted =
            self.debug_lines.lock().ok().and_then(|mut lines| lines.admit(Instant::now()));
        let Some(left_out) = admitted else { return };
        let write = |text| {
            self.sink
                .log(&Record::builder().level(record.level()).args(format_args!("{text}")).build())
        };
        if left_out > 0 {
            write(format!("{left_out} debug lines were left out, as they came too fast"));
        }
        write(format!("{}{}", log_scope::prefix(), record.args()));
    }

    fn flush(&self) {}
}

impl LineBudget {
    /// If a line may be written now: how many were left out before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        // After a gap it waits for the whole burst, since scattered lines would explain nothing.
        if (self.left_out == 0 || self.rate.is_full(now)) && self.rate.allow(DEBUG_LINES, now) {
            return Some(std::mem::take(&mut self.left_out));
        }
        self.left_out += 1;
        None
    }
}

fn line(style: Style, record: &Record) -> String {
    let (severity, label) = match record.level() {
        Level::Error => (3, "error: "),
        Level::Warn => (4, "warning: "),
        Level::Info => (6, ""),
        Level::Debug | Level::Trace => (7, "debug: "),
    };
    let message = record.args().to_string();
    let message = Printable(&message);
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

/// Sends each write as one datagram, or drops it: a stuck log daemon must not stop the streams.
struct Syslog {
    /// Not connected, so each message finds whichever log daemon runs by then.
    socket: UnixDatagram,
    path: PathBuf,
}

impl Syslog {
    fn new(path: PathBuf) -> io::Result<Syslog> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Syslog { socket, path })
    }
}

impl Write for Syslog {
    fn write(&mut self, message: &[u8]) -> io::Result<usize> {
        self.socket.send_to(message, &self.path).inspect_err(|error| {
            // A jail keeps the socket of a log daemon that has restarted. procd logs this instead.
            if error.kind() == io::ErrorKind::ConnectionRefused {
                let text = message.splitn(2, |&byte| byte == b' ').last().unwrap_or_default();
                let _ = io::stderr().write_all(&[text, b"\n"].concat());
            }
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn formatted(style: Style, level: Level, message: &str) -> String {
        line(style, &Record::builder().level(level).args(format_args!("{message}")).build())
    }

    #[test]
    fn a_record_is_one_line_with_its_priority() {
        assert_eq!(formatted(Style::Plain, Level::Warn, "a\n\x1b"), "warning: a\\n\\u{1b}\n");
        assert_eq!(formatted(Style::Journal, Level::Info, "a\n<0>b"), "<6>a\\n<0>b\n");
        let expected = format!("<27>amtd[{}]: a", std::process::id());
        assert_eq!(formatted(Style::Syslog, Level::Error, "a"), expected);
        assert!(formatted(Style::Syslog, Level::Debug, &"ü".repeat(999)).len() <= MAX_SYSLOG_BYTES);
    }

    #[test]
    fn a_flood_of_debug_lines_is_cut_and_counted() {
        let (mut lines, start) = (LineBudget::default(), Instant::now());
        let admitted = (0..10_000).filter_map(|_| lines.admit(start)).count();
        assert_eq!(admitted, 500);
        let after = |seconds| start + std::time::Duration::from_secs(seconds);
        assert_eq!(lines.admit(after(4)), None);
        assert_eq!(lines.admit(after(5)), Some(9501));
        assert_eq!(lines.admit(after(5)), Some(0));
    }

    #[test]
    fn syslog_outlasts_a_log_daemon_that_hangs_and_restarts() {
        let path = std::env::temp_dir().join(format!("amtd-syslog-{}", std::process::id()));
        let mut syslog = Syslog::new(path.clone()).unwrap();
        assert!(syslog.write(b"nobody there").is_err());

        let hung = UnixDatagram::bind(&path).unwrap();
        let refusal = (0..1_000_000).find_map(|_| syslog.write(b"unread").err()).unwrap();
        assert_eq!(refusal.kind(), io::ErrorKind::WouldBlock);
        drop(hung);
        std::fs::remove_file(&path).unwrap();

        let restarted = UnixDatagram::bind(&path).unwrap();
        syslog.write_all(b"heard").unwrap();
        std::fs::remove_file(&path).unwrap();
        let mut buffer = [0; 16];
        let length = restarted.recv(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], b"heard");
    }
}
