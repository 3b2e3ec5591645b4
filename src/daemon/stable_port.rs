//! Keeping each gateway on one UDP port across restarts.
//!
//! The Linux relay answers an address only on the first port that it saw, so a new port would mean
//! minutes without a picture.

use std::fs;
use std::io;
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::forward::ports::TunnelPort;
use crate::sys::netlink::{Framing, Link};
use crate::sys::poll::Poller;
use crate::wire::Family;

const FIRST_DYNAMIC_PORT: u16 = 49152;
/// Lines in the file, which are an upstream's name and its port, newest first.
const MAX_LINES: usize = 1024;

/// Opens the port noted in `file`. With no note, as after a reboot, it takes one that follows from
/// the machine's MAC address: the same each time, yet not for a stranger to guess.
pub(crate) fn open(
    upstream: &str,
    file: &Path,
    links: &[Link],
    poller: &Poller,
) -> io::Result<TunnelPort> {
    let text = fs::read_to_string(file).unwrap_or_default();
    let own = |line: &str| line.strip_prefix(upstream)?.strip_prefix(' ')?.parse::<u16>().ok();
    let noted = text.lines().find_map(own);
    let derived = links
        .iter()
        .filter(|link| link.framing == Framing::Ethernet)
        .min_by_key(|link| link.index)
        .map(|link| {
            let hash = Sha256::new().chain_update(link.mac).chain_update(upstream).finalize();
            FIRST_DYNAMIC_PORT | u16::from_be_bytes([hash[0], hash[1]])
        });
    let port = TunnelPort::open(noted.or(derived).unwrap_or(0), poller)
        .or_else(|_| TunnelPort::open(0, poller))?;

    let number = port.socket(Family::V4).map_or(0, |socket| socket.local().port());
    if noted != Some(number) {
        let others = text.lines().filter(|line| own(line).is_none()).take(MAX_LINES - 1);
        let text = others.fold(format!("{upstream} {number}\n"), |text, line| text + line + "\n");
        fs::write(file, text)
            .unwrap_or_else(|error| log::warn!("cannot write {}: {error}", file.display()));
    }
    Ok(port)
}
