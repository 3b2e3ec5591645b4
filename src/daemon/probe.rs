//! Tries to receive a channel, and reports how far it got.

pub(super) mod background;
mod steps;

use std::io;
use std::time::{Duration, Instant};

use super::tuner::{Plan, Reception, Tuner};
use crate::proxy::channel::Progress;
use crate::reason::Reason;
use crate::status::probe::Report;
use crate::sys::poll::{Poller, Ready};
use crate::time::bit_rate;
use crate::wire::ip::Header;
use crate::wire::loss::LossMeter;

/// How long the first packet may take: time enough for two relays that send nothing.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(12);
/// How long the stream is then measured.
const MEASUREMENT: Duration = Duration::from_secs(2);

/// What arrived.
struct Sample {
    started: Instant,
    first: Header,
    first_size: usize,
    packets: u64,
    /// IP lengths, without the first packet's, which only starts the clock.
    bytes: u64,
    loss: LossMeter,
}

/// `is_cancelled` looks at the caller's own descriptors in `poller`.
pub fn run(
    plan: &Plan,
    timeout: Duration,
    poller: &Poller,
    is_cancelled: &dyn Fn(&Ready) -> bool,
) -> io::Result<Report> {
    let started = Instant::now();
    let mut tuner = Tuner::new(plan, poller)?;
    let mut sample: Option<Sample> = None;
    loop {
        let end = sample.as_ref().map_or(started + timeout, |sample| sample.started + MEASUREMENT);
        if Instant::now() >= end || (sample.is_none() && is_hopeless(&tuner.reception)) {
            break;
        }
        let ready = tuner.turn(Some(end), &mut |header, payload| {
            sample.get_or_insert_with(|| Sample::new(header, payload)).add(header, payload);
        })?;
        if is_cancelled(&ready) {
            return Err(io::Error::new(io::ErrorKind::Interrupted, "it was interrupted"));
        }
    }
    let mut report = steps::retrace(&mut tuner.reception, sample.as_ref(), started);
    report.channel = plan.url.to_string();
    if let Some(sample) = sample {
        report.packets = sample.packets;
        report.bitrate = Some(bit_rate(sample.bytes, sample.started.elapsed()));
        // MPEG-TS counts its own small packets, so scale to datagrams.
        let loss = sample.loss.figures();
        report.lost = loss.map(|loss| (loss.lost * sample.packets).div_ceil(loss.received));
    }
    Ok(report)
}

/// Whether every way has been refused outright, so that waiting would change nothing.
fn is_hopeless(reception: &Reception) -> bool {
    let Some(channel) = reception.channel().filter(|channel| channel.path.is_none()) else {
        return false;
    };
    let awaits_answer = |reason: &Reason| {
        matches!(reason, Reason::RelaySilent { .. } | Reason::AnycastSilent | Reason::DnsPending)
    };
    match channel.progress() {
        Some((_, Progress::Failing(reason))) => !awaits_answer(reason),
        Some((_, Progress::Inapplicable(_))) => true,
        _ => channel.refusal.is_some(),
    }
}

impl Sample {
    fn new(header: &Header, payload: &[u8]) -> Sample {
        Sample {
            started: Instant::now(),
            first: *header,
            first_size: payload.len(),
            packets: 0,
            bytes: 0,
            loss: LossMeter::default(),
        }
    }

    fn add(&mut self, header: &Header, payload: &[u8]) {
        // Several senders of one group each have their own numbering.
        if header.source == self.first.source {
            self.loss.observe(payload);
        }
        self.bytes += if self.packets == 0 { 0 } else { header.len as u64 };
        self.packets += 1;
    }
}
