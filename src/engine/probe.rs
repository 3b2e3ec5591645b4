//! Tries to receive a channel, and reports how far it got.

mod seams;
mod steps;

use std::io;
use std::time::Duration;

use smol::future::FutureExt;
use smol::{Async, Timer};

use self::seams::Seams;
use super::tuner::{Plan, Tuner};
use crate::forward::channel_socket::Datagram;
use crate::log_scope::Scope;
use crate::proxy::channel::Progress;
use crate::reason::Reason;
use crate::status::probe::Report;
use crate::sys::poll::Poller;
use crate::time::{Instant, bit_rate};
use crate::wire::ip::Header;
use crate::wire::loss::LossMeter;

/// How long the first packet may take: time enough to try seven relays that send nothing.
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(12);
/// How long the stream is then measured.
const MEASUREMENT: Duration = Duration::from_secs(2);

/// What arrived.
struct Sample {
    started: Instant,
    first: Header,
    first_size: usize,
    port: u16,
    packets: u64,
    /// IP lengths, without the first packet's, which only starts the clock.
    bytes: u64,
    loss: LossMeter,
    seams: Seams,
}

/// Waits `timeout` for the first packet, and then measures the stream.
///
/// It has a proxy and sockets of its own, so a relay takes it for another gateway. Dropping the
/// future leaves the channel.
pub async fn run(plan: &Plan, timeout: Duration) -> io::Result<Report> {
    let started = Instant::now();
    let poller = Async::new_nonblocking(Poller::new()?)?;
    let mut tuner = Tuner::new(plan, poller.get_ref())?;
    let mut sample: Option<Sample> = None;
    loop {
        let now = Instant::now();
        let end = sample.as_ref().map_or(started + timeout, |sample| sample.started + MEASUREMENT);
        if now >= end || (sample.is_none() && is_hopeless(&tuner)) {
            break;
        }
        let timer = Timer::after(
            tuner.deadline(now).map_or(end, |deadline| deadline.min(end)) - Instant::now(),
        );
        poller
            .readable()
            .or(async {
                timer.await;
                Ok(())
            })
            .await?;

        let _scope = Scope::enter("probe of", &plan.url);
        let now = Instant::now();
        let ready = poller.get_ref().poll()?;
        let mut note = |header: &Header, Datagram { port, payload, .. }: Datagram<'_>| {
            // The stream has turned out to be on another port.
            sample.take_if(|sample| sample.port != port && now < started + timeout);
            sample.get_or_insert_with(|| Sample::new(header, port, payload)).add(header, payload);
        };
        tuner.handle(&ready, &mut note, now);
    }
    let _scope = Scope::enter("probe of", &plan.url);
    let mut report = steps::retrace(&mut tuner, sample.as_ref(), started);
    drop(tuner);
    report.channel = plan.url.to_string();
    if let Some(sample) = sample {
        report.packets = sample.packets;
        report.bitrate = Some(bit_rate(sample.bytes, sample.started.elapsed()));
        // MPEG-TS counts its own small packets, so scale to datagrams.
        let loss = sample.loss.figures();
        let lost = loss.map(|loss| (loss.lost * sample.packets).div_ceil(loss.received));
        let is_rtp = loss.is_some_and(|loss| loss.method == "rtp");
        report.lost = lost.max(sample.seams.gaps().filter(|_| !is_rtp));
    }
    Ok(report)
}

/// Whether every way has been refused outright, so that waiting would change nothing.
fn is_hopeless(tuner: &Tuner) -> bool {
    let Some(channel) = tuner.channel().filter(|channel| channel.path().is_none()) else {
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
    fn new(header: &Header, port: u16, payload: &[u8]) -> Sample {
        Sample {
            started: Instant::now(),
            first: *header,
            first_size: payload.len(),
            port,
            packets: 0,
            bytes: 0,
            loss: LossMeter::default(),
            seams: Seams::default(),
        }
    }

    fn add(&mut self, header: &Header, payload: &[u8]) {
        // Several senders of one group each have their own numbering.
        if header.source == self.first.source {
            self.loss.observe(payload);
            self.seams.observe(payload);
        }
        self.bytes += if self.packets == 0 { 0 } else { header.len as u64 };
        self.packets += 1;
    }
}
