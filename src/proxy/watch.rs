//! Looking at each channel's meters, and acting on what has come: silence, or a trial's packets.

use std::net::IpAddr;
use std::time::Duration;

use log::debug;

use super::Proxy;
use super::channel::{Channel, Silence};
use super::debug::describe;
use super::offers::Rank;
use super::probation::{Comparison, Outcome, Probation};
use super::rhythm::PAUSE;
use super::selection::RETURN_INTERVAL;
use super::upstream::Upstream;
use crate::forward::contest::SILENCE;
use crate::forward::table::{Cursor, Entry, Input, Reading, Table};
use crate::log_scope::Scope;
use crate::time::Instant;
use crate::wire::ChannelKey;

/// In a silence, our joins are repeated ever less often, until it has lasted too long.
const FIRST_INTERVAL: Duration = Duration::from_secs(1);
const LAST_INTERVAL: Duration = Duration::from_secs(2);
const LAST_REPEAT: Duration = Duration::from_secs(10);

/// The joins that one round of looks has repeated. One report carries those of all channels.
type Repeated = Vec<Input>;

impl Proxy {
    /// About once a second, with every meter up to date.
    pub(super) fn watch_channels(&mut self, now: Instant) {
        self.needs_sweep |= self.is_racing();
        let (mut repeated, mut cursor) = (Repeated::new(), Cursor::default());
        for index in 0..self.channels.len() {
            let Some((&key, _)) = self.channels.get_indexed(index) else { break };
            let reading = self.table.reading_at(key, &mut cursor);
            self.watch(key, &reading, &mut repeated, now);
        }
        self.table.end_contests(now);
    }

    /// Follows the routes on which a trial has begun to deliver, or has taken over.
    pub(super) fn follow_contests(&mut self, now: Instant) {
        let mut news = Vec::new();
        for route in self.table.contests.take_news() {
            let key =
                if self.has_path(route) { route } else { ChannelKey::any_source(route.group) };
            let input = self.table.get(&route).map(|entry| entry.route.input);
            let path = self.channels.get(&key).and_then(Channel::path);
            news.push((key, input.filter(|_| input != path)));
        }
        for &(key, input) in &news {
            if let Some(input) = input {
                self.move_channel(key, input, now);
            }
        }
        for (key, input) in news {
            if input.is_some() {
                self.install(key.group, now);
            }
            self.watch(key, &self.table.reading(key), &mut Repeated::new(), now);
        }
    }

    fn watch(&mut self, key: ChannelKey, reading: &Reading, repeated: &mut Repeated, now: Instant) {
        let Some(channel) = self.channels.get_mut(&key) else { return };
        let has_arrived = channel.rhythm.observe(reading, now);
        channel.measure(&self.flows.add_to(key, *reading), now);
        let Some(path) = channel.path() else {
            channel.rhythm.note_outage();
            self.needs_sweep |= channel.search.is_some();
            return;
        };
        let Some(upstream) = self.upstreams.iter_mut().find(|each| each.id == path.upstream) else {
            return;
        };
        if upstream.attachment.reason().is_some() {
            channel.rhythm.note_outage();
        }
        // What came before a silence began may have come by a path that it has lost since.
        let is_news = |&last: &Instant| channel.silence.is_none_or(|silence| last > silence.since);
        let last_packet = reading.last_packet.filter(is_news);
        if let Some(at) = last_packet.filter(|_| has_arrived) {
            channel.paths.note_delivery(path);
            upstream.note_data(path.relay, at);
        }
        let patience =
            if upstream.is_working(path.relay) { channel.rhythm.patience() } else { PAUSE };
        let is_silent = last_packet.is_none_or(|last| now >= last + patience);
        match (is_silent, channel.silence) {
            (true, None) => {
                debug!("channel {key}: its path has fallen silent");
                let since = reading.last_packet.unwrap_or(now);
                channel.set_silence(Some(Silence { since, repeat_at: Some(now) }), now);
            }
            (false, Some(_)) => {
                debug!("channel {key}: its path delivers");
                channel.set_silence(None, now + RETURN_INTERVAL);
                // The candidates that lost run on, until a sweep in which nobody wants them.
                self.needs_sweep = true;
            }
            (true, Some(_)) | (false, None) => {}
        }
        if channel.paths.expire_hold_downs(now) {
            channel.trial_at = channel.trial_at.min(now);
        }
        self.changed.extend(channel.is_in_grace().then_some(key.group));
        self.needs_sweep |= channel.search_if_due(now);
        let (deadline, has_trials) = (channel.deadline(now), !channel.paths.trials().is_empty());
        let has_native_path = channel.paths.native_mut().next().is_some();
        if is_silent {
            repeat_joins(key, channel, &mut self.upstreams, repeated, now);
        }
        let suspect = channel.paths.take_suspect(now);
        let silence = if is_silent { SILENCE } else { channel.rhythm.takeover_silence() };
        if channel.takeover_silence.replace(silence) != Some(silence) {
            for route in self.route_keys(key) {
                self.table.set_takeover_silence(&route, silence);
            }
        }
        self.look_by(deadline, now);
        if has_native_path {
            self.tend_native_paths(key, reading, now);
        }
        if let Some(suspect) = suspect {
            self.judge_suspect(key, suspect, now);
        }
        if has_trials && is_silent && key.source.is_none() {
            self.follow_named_sources(key.group, reading, now);
        }
        if has_trials && !is_silent {
            self.judge_trials(key, now);
        }
    }

    /// If it has delivered since, the source had paused, and another path was only a little ahead.
    fn judge_suspect(&mut self, key: ChannelKey, suspect: Input, now: Instant) {
        let has_failed = Comparison::read(&self.table, &self.route_keys(key), suspect).is_none();
        if let Some(channel) = self.channels.get_mut(&key).filter(|_| has_failed) {
            channel.rhythm.retract_pause();
            channel.paths.note_failure(key, suspect, now);
            self.changed.push(key.group);
        }
    }

    /// Of a channel that plays.
    fn judge_trials(&mut self, key: ChannelKey, now: Instant) {
        let keys = self.contested_keys(key);
        let Some(channel) = self.channels.get_mut(&key) else { return };
        let Some(path) = channel.path() else { return };
        let before = channel.paths.all().len();
        let rival = judge_best_trial(key, channel, &keys, &mut self.table, now).unwrap_or(path);
        channel.paths.leave_losers(key, rival, (channel.rounds, channel.rhythm.patience()), now);
        if channel.paths.all().len() != before {
            self.changed.push(key.group);
        }
    }

    /// The packets of a named source take its own route, so (*,G) cannot see a trial deliver them.
    fn follow_named_sources(&mut self, group: IpAddr, reading: &Reading, now: Instant) {
        let key = ChannelKey::any_source(group);
        let (Some(channel), Some(own)) = (self.channels.get(&key), self.table.get(&key)) else {
            return;
        };
        let delivers = |entry: &&Entry| {
            entry.meter.last_packet > reading.last_packet.map(|last| last + SILENCE)
                && entry.route.shares_viewers(&own.route)
                && channel.trials().any(|trial| trial == entry.route.input)
        };
        let winner = self.table.of_group(group).map(|(_, entry)| entry).find(delivers);
        if let Some(input) = winner.map(|entry| entry.route.input) {
            self.move_channel(key, input, now);
        }
    }

    fn move_channel(&mut self, key: ChannelKey, input: Input, now: Instant) {
        let Some(channel) = self.channels.get_mut(&key) else { return };
        if channel.paths.move_to(input, now) {
            debug!("channel {key}: {} has taken over", describe(&self.upstreams, input));
            channel.probation = None;
            channel.has_moved = !channel.is_retiring();
            self.changed.push(key.group);
        }
    }

    /// The routes on which a channel's trials may have delivered. Mostly no trial has.
    pub(super) fn contested_keys(&self, key: ChannelKey) -> Vec<ChannelKey> {
        if self.table.contests.is_empty() { Vec::new() } else { self.route_keys(key) }
    }

    /// A channel's own route. With (*,G), also those of the sources that a downstream excludes.
    fn route_keys(&self, key: ChannelKey) -> Vec<ChannelKey> {
        let keys = self.table.of_group(key.group).map(|(&route, _)| route);
        keys.filter(|&route| route == key || (key.source.is_none() && !self.has_path(route)))
            .collect()
    }

    fn has_path(&self, key: ChannelKey) -> bool {
        self.channels.get(&key).is_some_and(|channel| channel.path().is_some())
    }
}

/// Returns the best trial that delivers and is better than the channel's path, unless it has failed.
fn judge_best_trial(
    key: ChannelKey,
    channel: &mut Channel,
    keys: &[ChannelKey],
    table: &mut Table,
    now: Instant,
) -> Option<Input> {
    let rank = channel.paths.current()?.rank;
    let better = channel.paths.trials().iter().filter(|trial| trial.rank < rank);
    let delivering =
        better.filter_map(|trial| Some((trial.rank, Comparison::read(table, keys, trial.input)?)));
    let best = delivering.min_by_key(|&(rank, _)| rank).map(|(_, comparison)| comparison);
    channel.probation.take_if(|old| best.is_none_or(|best| best.input != old.first.input));
    let latest = best?;
    channel.paths.note_delivery(latest.input);
    let setbacks = (rank != Rank::UNLISTED).then_some(channel.paths.setbacks);
    let probation = channel.probation.get_or_insert_with(|| {
        debug!("channel {key}: a better path delivers, and is watched for a while");
        Box::new(Probation::new(latest, setbacks, now))
    });
    match probation.judge(&latest, channel.rhythm.patience(), now) {
        Outcome::Open => {}
        Outcome::Steady => {
            for route in keys {
                table.contests.hand_over(route, latest.input);
            }
        }
        Outcome::Unsteady => {
            debug!("channel {key}: the better path does not deliver steadily");
            channel.probation = None;
            channel.paths.set_back(key, latest.input, now);
            return None;
        }
    }
    Some(latest.input)
}

/// A relay may have restarted, or our address may have changed.
fn repeat_joins(
    key: ChannelKey,
    channel: &mut Channel,
    upstreams: &mut [Upstream],
    repeated: &mut Repeated,
    now: Instant,
) {
    let Some(silence) = &mut channel.silence else { return };
    if silence.repeat_at.take_if(|at| *at <= now).is_none() {
        return;
    }
    let quiet = now - silence.since;
    silence.repeat_at =
        (quiet < LAST_REPEAT).then(|| now + (quiet / 2).clamp(FIRST_INTERVAL, LAST_INTERVAL));
    let _scope = Scope::enter("channel", &key);
    for path in channel.paths.all().iter().filter(|path| now >= path.since + SILENCE) {
        let upstream = upstreams.iter_mut().find(|upstream| upstream.id == path.input.upstream);
        if let (Some(upstream), Some(relay)) = (upstream, path.input.relay)
            && !repeated.contains(&path.input)
        {
            repeated.push(path.input);
            upstream.repeat_joins(relay, now);
        }
    }
}
