//! The thread that writes the log, so that a slow reader of the log cannot stop the streams.

use std::io::{self, Write};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use log::Level;
use smol::channel::{self, Sender};

use super::{Style, line};
use crate::sys::signal;
use crate::time::Instant;

/// Lines that wait to be written. Any more are lost, and counted.
const MAX_LINES: usize = 1024;
/// How long the last lines get to be written when the daemon ends.
const LAST_CHANCE: Duration = Duration::from_secs(1);

/// The running thread. Dropping it writes the lines that are left.
pub struct Writer {
    lines: Sender<Vec<u8>>,
    thread: JoinHandle<()>,
}

/// Takes a whole line with each write, and never waits.
pub(super) struct Queue {
    lines: Sender<Vec<u8>>,
    style: Style,
    lost: u64,
}

impl Writer {
    pub(super) fn start(
        style: Style,
        mut output: Box<dyn Write + Send>,
    ) -> io::Result<(Writer, Queue)> {
        let (lines, waiting) = channel::unbounded::<Vec<u8>>();
        let write = move || {
            while let Ok(line) = waiting.recv_blocking() {
                // There is nowhere to report a failure of this.
                _ = output.write_all(&line);
            }
        };
        let thread =
            signal::with_all_blocked(|| thread::Builder::new().name("log".into()).spawn(write))??;
        Ok((Writer { lines: lines.clone(), thread }, Queue { lines, style, lost: 0 }))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.lines.close();
        let limit = Instant::now() + LAST_CHANCE;
        while !self.thread.is_finished() && Instant::now() < limit {
            thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Write for Queue {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.lines.len() >= MAX_LINES {
            self.lost += 1;
            return Ok(bytes.len());
        }
        if self.lost > 0 {
            let lost = std::mem::take(&mut self.lost);
            let message = format!("{lost} lines of this log were lost, as it was not read in time");
            _ = self.lines.try_send(line(self.style, Level::Warn, &message).into());
        }
        _ = self.lines.try_send(bytes.into());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;

    #[test]
    fn a_log_that_nobody_reads_holds_up_nothing_and_counts_its_losses() {
        let (reader, output) = io::pipe().unwrap();
        let (writer, mut queue) = Writer::start(Style::Plain, Box::new(output)).unwrap();
        let filler = "x".repeat(1000) + "\n";
        for _ in 0..5000 {
            queue.write_all(filler.as_bytes()).unwrap();
        }
        let reader =
            thread::spawn(|| Vec::from_iter(BufReader::new(reader).lines().map(Result::unwrap)));
        while !queue.lines.is_empty() {
            thread::yield_now();
        }
        queue.write_all(b"last\n").unwrap();
        drop(writer);

        let lines = reader.join().unwrap();
        let written = lines.iter().filter(|line| line.starts_with('x')).count();
        let count = |line: &String| {
            line.strip_prefix("warning: ")?.split(' ').next()?.parse::<usize>().ok()
        };
        assert!((MAX_LINES..3000).contains(&written), "{written}");
        assert_eq!(written + lines.iter().filter_map(count).sum::<usize>(), 5000);
        assert_eq!(lines.last().unwrap(), "last");
    }
}
