//! What the unit tests share.

use std::net::IpAddr;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::membership::SourceSet;

pub fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

pub fn rng(seed: u64) -> StdRng {
    StdRng::seed_from_u64(seed)
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// A source named by a letter.
pub fn source(letter: char) -> IpAddr {
    [198, 51, 100, letter as u8].into()
}

pub fn sources(letters: &str) -> SourceSet {
    letters.chars().map(source).collect()
}

/// Bytes from a real implementation.
pub struct Recording {
    pub peer: String,
    pub message: String,
    pub note: String,
    pub bytes: Vec<u8>,
}

pub fn amt_recordings() -> Vec<Recording> {
    recordings(include_str!("../tests/data/amt-wire.json"))
}

pub fn host_recordings() -> Vec<Recording> {
    recordings(include_str!("../tests/data/hosts-wire.json"))
}

fn recordings(json: &str) -> Vec<Recording> {
    let entries: Vec<serde_json::Value> = serde_json::from_str(json).unwrap();
    let read = |entry: serde_json::Value| {
        let text = |key: &str| entry[key].as_str().unwrap().to_owned();
        let hex = text("hex");
        let bytes = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect();
        Recording { peer: text("peer"), message: text("message"), note: text("note"), bytes }
    };
    entries.into_iter().map(read).collect()
}
