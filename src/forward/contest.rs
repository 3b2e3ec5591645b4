//! What happens to a route's packets once an input on trial delivers: a *contest*.
//!
//! If the input that forwards is silent, the trial takes over with that packet. If both deliver, the
//! trial is only counted, until control names it as the successor. The hand-over then joins the two
//! streams where they carry the same packet:
//!
//! - A successor that is behind has its packets dropped until it has caught up.
//! - One that is ahead has them held until the old input has reached the first of them.
//! - One that carries other packets takes over at once.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use litemap::LiteMap;

use super::table::{Entry, Input, Route};
use crate::time::Instant;
use crate::wire::ChannelKey;
use crate::wire::ip::{Header, UDP_HEADER_LEN};

/// The least silence after which an input gives way to any other. A shorter time would let the
/// slower of two inputs repeat the last packets before a pause.
pub const SILENCE: Duration = Duration::from_millis(500);
/// How long a forwarded packet is recognised when it comes again from the next input.
const MEMORY: Duration = Duration::from_secs(2);
/// That long at 20 Mbit/s.
const MAX_FINGERPRINTS: usize = 4096;
/// What all hand-overs together may hold: [`SILENCE`] at 20 Mbit/s.
const MAX_HELD_PACKETS: usize = 1024;
const MAX_HELD_BYTES: usize = 1400 * MAX_HELD_PACKETS;

/// The contests that are going on. Their routes are not on the fast path.
#[derive(Debug, Default)]
pub struct Contests {
    contests: LiteMap<ChannelKey, Contest>,
    /// From successors that are ahead, in the order of arrival.
    held: Vec<Held>,
    released: Vec<Held>,
    /// The keys whose contest has begun, or whose input has changed.
    news: Vec<ChannelKey>,
}

#[derive(Debug)]
struct Contest {
    input: Input,
    counts: Vec<Count>,
    successor: Option<Input>,
    /// What `input` has lately forwarded, and what the one before it did.
    forwarded: Fingerprints,
    forwarded_earlier: Fingerprints,
    /// The last packet from a trial, or the last change of input.
    last_event: Instant,
}

/// What an input on trial has delivered.
#[derive(Clone, Copy, Debug)]
pub struct Count {
    input: Input,
    pub packets: u64,
    pub last_packet: Instant,
    /// Whether it has been seen to carry the same packets as the input that forwards.
    pub is_copy: bool,
    /// One of its packets, to look out for on that input, and when it came.
    sample: (u32, Instant),
}

/// A datagram that is to be sorted again later.
#[derive(Debug)]
pub struct Held {
    pub key: ChannelKey,
    pub input: Input,
    pub datagram: Vec<u8>,
    fingerprint: u32,
    since: Instant,
}

/// A packet that has passed the checks of one of its entry's routes.
pub(super) struct Arrival<'a> {
    pub key: ChannelKey,
    pub input: Input,
    pub header: &'a Header,
    pub packet: &'a [u8],
    pub datagram: &'a [u8],
}

pub(super) enum Verdict {
    Forward,
    Drop,
    Hold,
}

impl Contests {
    pub fn is_empty(&self) -> bool {
        self.contests.is_empty()
    }

    pub fn has(&self, key: &ChannelKey) -> bool {
        self.contests.contains_key(key)
    }

    pub fn count(&self, key: &ChannelKey, input: Input) -> Option<Count> {
        self.contests.get(key)?.counts.iter().find(|count| count.input == input).copied()
    }

    /// Lets an input on trial take over with its next packets, although the present one delivers.
    pub fn hand_over(&mut self, key: &ChannelKey, successor: Input) {
        if let Some(contest) = self.contests.get_mut(key) {
            contest.successor = Some(successor);
        }
    }

    pub fn has_news(&self) -> bool {
        !self.news.is_empty()
    }

    /// Control must take these before it sets routes, or it would undo a change of input.
    pub fn take_news(&mut self) -> Vec<ChannelKey> {
        std::mem::take(&mut self.news)
    }

    pub fn has_released(&self) -> bool {
        !self.released.is_empty()
    }

    /// These must be sorted again before the next datagram, with their meters up to date.
    pub fn take_released(&mut self) -> Vec<Held> {
        std::mem::take(&mut self.released)
    }

    /// Adds the key to `changes` when its contest begins.
    pub(super) fn judge(
        &mut self,
        arrival: &Arrival<'_>,
        entry: &mut Entry,
        changes: &mut Vec<ChannelKey>,
        now: Instant,
    ) -> Verdict {
        let Arrival { key, input, datagram, .. } = *arrival;
        let is_trial = input != entry.route.input;
        if !is_trial && !self.has(&key) {
            return Verdict::Forward;
        }
        let fingerprint = fingerprint(arrival.header, arrival.packet);
        let copy = || Held { key, input, datagram: datagram.into(), fingerprint, since: now };
        let is_queued = self.released.iter().any(|held| held.key == key);
        let Some(contest) = self.contests.get_mut(&key).filter(|_| !is_queued) else {
            // Only the fast path may know whether the other input is silent.
            if !is_queued {
                self.contests.insert(key, Contest::new(entry.route.input, now));
                self.news.push(key);
                changes.push(key);
            }
            self.released.push(copy());
            return Verdict::Hold;
        };
        let held = || self.held.iter().filter(|held| held.key == key);
        let has_waited = held().next().is_some_and(|first| now >= first.since + SILENCE);
        if !is_trial {
            // A packet that recurs, such as a datagram of stuffing, does not say where we are.
            let reached = held().position(|held| held.fingerprint == fingerprint);
            let reached = reached.filter(|_| contest.forwarded.count(fingerprint, now) == 0);
            let Some(successor) = contest.successor.filter(|_| reached.is_some() || has_waited)
            else {
                // Also for a repeat, or an input that is catching up would seem silent.
                entry.meter.last_packet = Some(now);
                return contest.forward(fingerprint, now);
            };
            // The held packets before this one are the only ones that can be repeats.
            contest.forwarded.keep_last(reached.unwrap_or(MAX_FINGERPRINTS));
            self.change_input(key, successor, entry, now);
            return Verdict::Drop;
        }

        let last_packet = entry.meter.last_packet.or(entry.inherited_packet);
        let is_silent = last_packet.is_none_or(|last| now >= last + entry.takeover_silence);
        let is_behind = contest.count(input, fingerprint, now);
        if !is_silent && contest.successor != Some(input) {
            return Verdict::Drop;
        }
        let is_copy = contest.counts.iter().any(|count| count.input == input && count.is_copy);
        self.held.push(copy());
        if is_silent || is_behind || !is_copy || has_waited || self.is_full() {
            self.change_input(key, input, entry, now);
        }
        Verdict::Hold
    }

    /// Control has set these routes.
    pub(super) fn follow_routes(&mut self, key: ChannelKey, input: Input, trials: &[Route]) {
        let Some(contest) = self.contests.get_mut(&key) else { return };
        let is_trial = |input| trials.iter().any(|trial| trial.input == input);
        if contest.input != input {
            contest.change_input(input);
        }
        contest.counts.retain(|count| is_trial(count.input));
        contest.successor.take_if(|successor| !is_trial(*successor));
        self.held.retain(|held| held.key != key || Some(held.input) == contest.successor);
    }

    pub(super) fn remove(&mut self, key: ChannelKey) {
        self.contests.remove(&key);
        self.held.retain(|held| held.key != key);
    }

    pub(super) fn end_decided(&mut self, changes: &mut Vec<ChannelKey>, now: Instant) {
        self.contests.retain(|&key, contest| {
            let is_decided = contest.counts.is_empty() && now >= contest.last_event + MEMORY;
            changes.extend(is_decided.then_some(key));
            !is_decided
        });
        if self.contests.is_empty() {
            self.held = Vec::new();
        }
    }

    fn is_full(&self) -> bool {
        let bytes: usize = self.held.iter().map(|held| held.datagram.len()).sum();
        self.held.len() >= MAX_HELD_PACKETS || bytes >= MAX_HELD_BYTES
    }

    fn change_input(&mut self, key: ChannelKey, input: Input, entry: &mut Entry, now: Instant) {
        if let Some(trial) = entry.trials.iter_mut().find(|trial| trial.input == input) {
            std::mem::swap(&mut entry.route, trial);
        }
        entry.meter.last_packet = Some(now);
        if let Some(contest) = self.contests.get_mut(&key) {
            contest.change_input(input);
            contest.last_event = now;
        }
        let held = self.held.extract_if(.., |held| held.key == key);
        self.released.extend(held.filter(|held| held.input == input));
        if self.news.last() != Some(&key) {
            self.news.push(key);
        }
    }
}

impl Contest {
    fn new(input: Input, now: Instant) -> Contest {
        Contest {
            input,
            counts: Vec::new(),
            successor: None,
            forwarded: Fingerprints::new(now),
            forwarded_earlier: Fingerprints::new(now),
            last_event: now,
        }
    }

    fn forward(&mut self, fingerprint: u32, now: Instant) -> Verdict {
        let is_repeat = self.forwarded_earlier.take(fingerprint, now);
        self.forwarded.push(fingerprint, now);
        for count in &mut self.counts {
            count.is_copy |= count.sample.0 == fingerprint;
        }
        if is_repeat { Verdict::Drop } else { Verdict::Forward }
    }

    /// Counts a trial's packet. Returns true if it has been forwarded just once, where that matters.
    fn count(&mut self, input: Input, fingerprint: u32, now: Instant) -> bool {
        self.last_event = now;
        let position = self.counts.iter().position(|count| count.input == input);
        let position = position.unwrap_or_else(|| {
            let sample = (fingerprint, now);
            self.counts.push(Count { input, packets: 0, last_packet: now, is_copy: false, sample });
            self.counts.len() - 1
        });
        let count = &mut self.counts[position];
        (count.packets, count.last_packet) = (count.packets + 1, now);
        if now >= count.sample.1 + 2 * SILENCE {
            count.sample = (fingerprint, now);
        }
        let matters = !count.is_copy || self.successor == Some(input);
        let is_behind = matters && self.forwarded.count(fingerprint, now) == 1;
        count.is_copy |= is_behind;
        is_behind
    }

    fn change_input(&mut self, input: Input) {
        (self.input, self.successor) = (input, None);
        self.counts.retain(|count| count.input != input);
        std::mem::swap(&mut self.forwarded, &mut self.forwarded_earlier);
        self.forwarded.packets.clear();
    }
}

/// The packets of the last [`MEMORY`], the oldest first.
#[derive(Debug)]
struct Fingerprints {
    start: Instant,
    /// Each with its time, in milliseconds from `start`.
    packets: VecDeque<(u32, u32)>,
}

impl Fingerprints {
    fn new(start: Instant) -> Fingerprints {
        Fingerprints { start, packets: VecDeque::new() }
    }

    /// A run of equal packets counts as one, or it would match as many new ones.
    fn push(&mut self, fingerprint: u32, now: Instant) {
        let time = self.expire(now);
        let repeats = self.packets.back().is_some_and(|&(last, _)| last == fingerprint);
        if repeats {
            self.packets.pop_back();
        } else if self.packets.len() == MAX_FINGERPRINTS {
            self.packets.pop_front();
        }
        self.packets.push_back((fingerprint, time));
    }

    fn count(&mut self, fingerprint: u32, now: Instant) -> usize {
        self.expire(now);
        self.packets.iter().filter(|&&(each, _)| each == fingerprint).count()
    }

    fn take(&mut self, fingerprint: u32, now: Instant) -> bool {
        self.expire(now);
        let position = self.packets.iter().position(|&(each, _)| each == fingerprint);
        position.and_then(|index| self.packets.remove(index)).is_some()
    }

    fn keep_last(&mut self, count: usize) {
        while self.packets.len() > count {
            self.packets.pop_front();
        }
    }

    /// Returns the present time.
    fn expire(&mut self, now: Instant) -> u32 {
        let time = (now - self.start).as_millis() as u32;
        let is_old = |&(_, at): &(u32, u32)| time.wrapping_sub(at) >= MEMORY.as_millis() as u32;
        while self.packets.front().is_some_and(is_old) {
            self.packets.pop_front();
        }
        time
    }
}

/// A hash of the sender and the UDP payload. The headers differ by path, in hop limit and checksums.
fn fingerprint(header: &Header, packet: &[u8]) -> u32 {
    let sender = match header.source {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => address.to_bits() as u32,
    };
    let payload = header.payload(packet).get(UDP_HEADER_LEN..).unwrap_or_default();
    let (words, rest) = payload.as_chunks::<4>();
    let mix = |hash: u32, word: u32| (hash ^ word).wrapping_mul(0x9e37_79b1).rotate_left(13);
    let start = mix(mix(0, sender), payload.len() as u32);
    let hash = words.iter().map(|&word| u32::from_ne_bytes(word)).fold(start, mix);
    rest.iter().map(|&byte| byte.into()).fold(hash, mix)
}

#[cfg(test)]
mod tests;
