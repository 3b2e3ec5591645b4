//! The log daemon's socket.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

/// Sends each write as one datagram. It waits for room, since that socket may hold only ten.
pub(super) struct Syslog {
    /// Not connected, so each message finds whichever log daemon runs by then.
    socket: UnixDatagram,
    path: PathBuf,
}

impl Syslog {
    pub fn new(path: PathBuf) -> io::Result<Syslog> {
        Ok(Syslog { socket: UnixDatagram::unbound()?, path })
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
    use std::time::Duration;

    use super::super::{Style, Writer};
    use super::*;

    #[test]
    fn a_burst_reaches_a_slow_log_daemon_whole_and_so_does_its_successor() {
        let path = std::env::temp_dir().join(format!("amtd-syslog-{}", std::process::id()));
        let mut syslog = Syslog::new(path.clone()).unwrap();
        assert!(syslog.write(b"nobody there").is_err());
        let (_writer, mut queue) = Writer::start(Style::Syslog, Box::new(syslog)).unwrap();

        for _ in 0..2 {
            let daemon = UnixDatagram::bind(&path).unwrap();
            daemon.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
            let burst = Vec::from_iter((0..1000).map(|number| number.to_string()));
            for line in &burst {
                queue.write_all(line.as_bytes()).unwrap();
            }
            for line in &burst {
                let mut buffer = [0; 16];
                let length = daemon.recv(&mut buffer).unwrap();
                assert_eq!(&buffer[..length], line.as_bytes());
            }
            std::fs::remove_file(&path).unwrap();
        }
    }
}
