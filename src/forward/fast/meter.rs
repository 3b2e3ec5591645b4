//! Folding the program's counters into a route's meter.

use std::time::Duration;

use bytemuck::Zeroable;

use super::layout::{Counters, Losses, PASS_TICKS, PassReason, Stream, TICK_SHIFT};
use crate::forward::table::Meter;
use crate::time::Instant;
use crate::wire::loss::LossMeter;
use crate::wire::main_flow::MainFlow;
use crate::wire::{DropReason, Drops, Family};

/// One moment, which the program would give in nanoseconds or in ticks.
#[derive(Clone, Copy)]
pub(super) struct Moment(Instant);

impl Moment {
    pub fn now() -> Moment {
        Moment(Instant::now())
    }

    fn ticks_since(self, tick: u32) -> u32 {
        // A packet may have come since we read the clock.
        (((self.0.clock() >> TICK_SHIFT) as u32).wrapping_sub(tick) as i32).max(0) as u32
    }

    fn ago(self, nanoseconds: u64) -> Instant {
        self.0 - Duration::from_nanos(nanoseconds)
    }

    /// Why the program passes the packets of `stream` up to user space, if it does.
    pub fn pass_reason(self, stream: &Stream) -> Option<PassReason> {
        let lasts = self.ticks_since(stream.pass_tick) < PASS_TICKS;
        PassReason::ALL.into_iter().find(|&why| lasts && why as u32 == stream.pass_reason)
    }

    /// Adds up the copies that the CPUs keep of one slot's counters.
    pub fn total(self, copies: &[Counters]) -> Counters {
        let used = || copies.iter().filter(|copy| copy.packets | copy.bytes != 0);
        let last = used().min_by_key(|copy| self.ticks_since(copy.last_tick));
        let zero = Counters { packets: 0, bytes: 0, ..*last.unwrap_or(&Counters::zeroed()) };
        used().fold(zero, |total, copy| Counters {
            packets: total.packets.wrapping_add(copy.packets),
            bytes: total.bytes.wrapping_add(copy.bytes),
            ..total
        })
    }
}

/// The part of a slot's counts that is in the meter already.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Folded {
    pub packets: u32,
    bytes: u32,
    send_failures: u32,
    main_flows: u32,
    rtp: Losses,
    ts: Losses,
}

impl Folded {
    pub fn catch_up(
        &mut self,
        (counters, stream): (&Counters, &Stream),
        family: Family,
        meter: &mut Meter,
        drops: &mut Drops,
        now: Moment,
    ) {
        let first_time = self.packets | self.bytes == 0;
        let packets = advance(&mut self.packets, counters.packets);
        meter.packets += u64::from(packets);
        meter.bytes += u64::from(advance(&mut self.bytes, counters.bytes));
        if packets > 0 {
            let last = now.ago(u64::from(now.ticks_since(counters.last_tick)) << TICK_SHIFT);
            let first = now.ago(now.0.clock().saturating_sub(stream.first_packet));
            let first = if first_time { first } else { last };
            meter.first_packet = Some(meter.first_packet.map_or(first, |known| known.min(first)));
            meter.last_packet = meter.last_packet.max(Some(last.max(first)));
        }
        let failures = advance(&mut self.send_failures, stream.send_failures);
        drops.add(DropReason::SendFailed, failures.into());
        let change = |folded: &mut Losses, now: Losses| {
            (
                advance(&mut folded.received, now.received),
                advance(&mut folded.lost, now.lost) as i32,
            )
        };
        meter.loss.add(change(&mut self.rtp, stream.rtp), change(&mut self.ts, stream.ts));
        if packets > 0 && stream.main_flows > 0 {
            self.follow_flow(stream, family, meter);
        }
    }

    fn follow_flow(&mut self, stream: &Stream, family: Family, meter: &mut Meter) {
        let Some(source) = family.read(&stream.source) else { return };
        let flow = (source, u16::from_be_bytes(stream.port));
        let known = std::mem::replace(&mut self.main_flows, stream.main_flows).max(1);
        // The figures so far are partly another flow's.
        if stream.main_flows != known || meter.flow.get().is_some_and(|main| main != flow) {
            meter.loss = LossMeter::default();
        }
        meter.flow = MainFlow::of(flow);
    }
}

/// Moves a wrapping count on, and returns by how much.
fn advance(folded: &mut u32, count: u32) -> u32 {
    count.wrapping_sub(std::mem::replace(folded, count))
}
