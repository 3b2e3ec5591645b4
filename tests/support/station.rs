//! One stream of numbered packets that reaches a home both by its provider and by the relays.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use amtd::lab::{Channel, Frame, Home, Source, Worker};
use amtd::wire::ip::udp_packet;

use super::gmp::{self, Gmp};

const STEP: Duration = Duration::from_millis(5);

/// Who has the stream, and how it is sent. While it is off the air, its numbers stand still.
#[derive(Clone, Copy, Debug)]
pub struct Schedule {
    pub on_air: bool,
    /// The provider sends it only while it is joined, and drops it at the first leave.
    pub provider: bool,
    pub relays: bool,
    /// From a join to the provider's first packet.
    pub provider_start: Duration,
    /// How much later than the source the provider and the relays have each packet.
    pub lags: [Duration; 2],
    /// `burst` packets are sent every `interval`.
    pub interval: Duration,
    pub burst: u32,
    pub payload: fn(u32) -> Vec<u8>,
    /// Of the provider's packets.
    pub hop_limit: u8,
    pub habit: Habit,
}

/// How the provider reads reports. It never queries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Habit {
    /// It knows only IGMPv3 and MLDv2.
    Plain,
    /// It knows only IGMPv2 and MLDv1.
    Older,
    /// It ignores current-state records.
    CountsChanges,
    /// It ignores every join until it has had a leave.
    NeedsLeave,
    MissesLeaves,
}

impl Schedule {
    pub const BOTH: Schedule = Schedule {
        on_air: true,
        provider: true,
        relays: true,
        provider_start: Duration::ZERO,
        lags: [Duration::ZERO; 2],
        interval: Duration::from_millis(10),
        burst: 1,
        payload: |number| Source::payload(number, 1316),
        hop_limit: 16,
        habit: Habit::Plain,
    };
    pub const PROVIDER: Schedule = Schedule { relays: false, ..Schedule::BOTH };
    pub const RELAYS: Schedule = Schedule { provider: false, ..Schedule::BOTH };
}

/// What the provider has seen and done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Provided {
    pub packets: usize,
    pub leaves: usize,
    pub joined_at: Option<Instant>,
}

pub struct Station {
    state: Arc<Mutex<(Schedule, Provided)>>,
    _worker: Worker,
}

impl Station {
    pub fn start(home: &Home, channel: Channel, schedule: Schedule) -> Station {
        let state = Arc::new(Mutex::new((schedule, Provided::default())));
        let (shared, reports) = (state.clone(), home.relay.capture("access"));
        let (provider, relays) = (home.relay.injector("access"), home.source.injector("eth0"));
        let (mut next_number, mut last_burst) = (0, None);
        let mut queues: [VecDeque<(Instant, u32)>; 2] = Default::default();
        let worker = Worker::repeat(move || {
            thread::sleep(STEP);
            let (now, (schedule, provided)) = (Instant::now(), &mut *shared.lock().unwrap());
            for frame in reports.take(Frame::is_membership) {
                provided.hear(&frame, channel, &mut schedule.habit, now);
            }
            if schedule.on_air && last_burst.is_none_or(|at| now >= at + schedule.interval) {
                let numbers = next_number..next_number + schedule.burst;
                for queue in &mut queues {
                    queue.extend(numbers.clone().map(|number| (now, number)));
                }
                (next_number, last_burst) = (numbers.end, Some(now));
            }
            let has_started =
                provided.joined_at.is_some_and(|at| now >= at + schedule.provider_start);
            for (index, queue) in queues.iter_mut().enumerate() {
                while queue.front().is_some_and(|&(at, _)| now >= at + schedule.lags[index]) {
                    let payload = (schedule.payload)(queue.pop_front().unwrap().1);
                    let packet = udp_packet(
                        channel.source,
                        channel.group,
                        channel.port,
                        [schedule.hop_limit, Schedule::BOTH.hop_limit][index],
                        &payload,
                    );
                    if index == 0 && schedule.provider && has_started {
                        provided.packets += 1;
                        provider(&packet);
                    } else if index == 1 && schedule.relays {
                        relays(&packet);
                    }
                }
            }
        });
        Station { state, _worker: worker }
    }

    pub fn switch_to(&self, schedule: Schedule) {
        self.state.lock().unwrap().0 = schedule;
    }

    /// The provider loses its state, as in a restart.
    pub fn forget(&self, habit: Habit) {
        let (schedule, provided) = &mut *self.state.lock().unwrap();
        (schedule.habit, provided.joined_at) = (habit, None);
    }

    pub fn provided(&self) -> Provided {
        self.state.lock().unwrap().1
    }
}

impl Provided {
    fn hear(&mut self, frame: &Frame, channel: Channel, habit: &mut Habit, now: Instant) {
        let record = |kind, group| vec![gmp::Record::new(kind, group, &[])];
        let records = match (Gmp::of(frame), *habit == Habit::Older) {
            (Some(Gmp::Report(records)), false) => records,
            (Some(Gmp::OldReport(group)), true) => record(gmp::TO_EXCLUDE, group),
            (Some(Gmp::Leave(group)), true) => record(gmp::TO_INCLUDE, group),
            _ => Vec::new(),
        };
        for record in records.iter().filter(|record| record.group == channel.group) {
            match *habit {
                Habit::MissesLeaves if record.is_leave() => {}
                Habit::NeedsLeave if record.is_leave() => *habit = Habit::Plain,
                Habit::NeedsLeave => {}
                Habit::CountsChanges if record.kind <= gmp::IS_EXCLUDE => {}
                _ if record.is_leave() => {
                    self.leaves += usize::from(self.joined_at.take().is_some())
                }
                _ => _ = self.joined_at.get_or_insert(now),
            }
        }
    }
}
