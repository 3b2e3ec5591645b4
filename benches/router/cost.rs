//! Counting the guest's instructions while a stream plays.

use std::thread::sleep;
use std::time::Duration;

use crate::flow::Flow;
use crate::guest::Guest;

const TICKS_PER_SECOND: f64 = 250.0;
const ROUNDS: usize = 3;
/// With [`GAP`], about a second of a 5 Mbit/s channel, so a round has its share of housekeeping.
const PACKETS: usize = 480;
/// How long the guest is left idle for each packet.
const GAP: Duration = Duration::from_micros(1700);
/// A packet that takes longer still counts, but the next is sent once the guest is idle.
const DELIVERY_TIME: Duration = Duration::from_millis(30);

pub struct Cost {
    pub instructions: f64,
    /// Packets in a second of the guest's time.
    pub rate: f64,
    pub sent: usize,
    pub lost: usize,
}

/// Instructions for each tick, with no daemon and no stream.
pub fn idle(guest: &mut Guest) -> f64 {
    // Past what follows a boot, and then for one period of the network cards' watchdogs.
    sleep(Duration::from_secs(2));
    let (instructions, ticks) = count(guest, "idle", |_| sleep(Duration::from_millis(2200)));
    instructions / ticks
}

pub fn measure(guest: &mut Guest, flow: &mut Flow, burst: usize, idle: f64) -> Cost {
    let mut delivered = 0;
    let rounds = [(); ROUNDS].map(|()| {
        count(guest, &PACKETS.to_string(), |guest| {
            for _ in 0..PACKETS / burst {
                delivered += play(guest, flow, burst);
            }
        })
    });
    delivered += flow.receive(usize::MAX, DELIVERY_TIME);
    let (packets, sent) = (PACKETS as f64, PACKETS * ROUNDS);
    Cost {
        instructions: median(rounds.map(|(all, ticks)| (all - idle * ticks) / packets)),
        rate: median(rounds.map(|(_, ticks)| packets / ticks * TICKS_PER_SECOND)),
        sent,
        lost: sent.saturating_sub(delivered),
    }
}

/// Waits for the guest to finish with the burst, so that a busy host cannot run two together.
fn play(guest: &mut Guest, flow: &mut Flow, burst: usize) -> usize {
    if burst == 1 {
        flow.send(1);
    } else {
        guest.while_paused(|| flow.send(burst));
    }
    let delivered = flow.receive(burst, DELIVERY_TIME);
    sleep(GAP * burst as u32);
    guest.wait_until_idle();
    delivered
}

/// The instructions and the ticks that `work` takes. Reading the clock is not counted.
fn count(guest: &mut Guest, label: &str, work: impl FnOnce(&mut Guest)) -> (f64, f64) {
    let start = guest.ticks();
    guest.wait_until_idle();
    let before = guest.instructions();
    guest.announce("begin");
    work(guest);
    guest.announce(&format!("end {label}"));
    (guest.instructions() - before, guest.ticks() - start)
}

fn median(mut values: [f64; ROUNDS]) -> f64 {
    values.sort_by(f64::total_cmp);
    values[ROUNDS / 2]
}
