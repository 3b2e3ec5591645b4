//! Finding a channel one more path: its first, a trial while it is silent, or a better one.

use std::net::IpAddr;
use std::time::Duration;

use log::debug;

use super::Proxy;
use super::channel::{Channel, Progress};
use super::debug::{describe, log_progress};
use super::offers::{self, Rank};
use super::pass::{Findings, Pass};
use super::paths::Path;
use super::upstream::Upstream;
use crate::amt::gateway::REDISCOVERY;
use crate::time::{Instant, doubled};
use crate::wire::ChannelKey;

/// How long a path has to itself before the next is tried as well. Most start within this time.
pub(super) const TRIAL_DELAY: Duration = Duration::from_millis(800);
/// When the joins of a channel that has not started are first repeated. It is before the first
/// trial, so that a dead relay is known as such by the time another has won.
const FIRST_REPEAT: Duration = Duration::from_millis(500);
/// How often a channel that plays looks for a better relay, doubling each time, and for how long.
pub(super) const RETURN_INTERVAL: Duration = Duration::from_secs(30);
const LONGEST_RETURN_INTERVAL: Duration = Duration::from_secs(300);
const RETURN_SEARCH: Duration = Duration::from_secs(3);

impl Proxy {
    /// Lets every search go on. What none of them asks for falls silent.
    pub(super) fn sweep(&mut self, now: Instant) {
        for upstream in &mut self.upstreams {
            upstream.failure = None;
            if let Some(gateway) = upstream.gateway_mut() {
                gateway.begin_sweep();
            }
        }
        let searching = self.channels.iter().filter(|(_, channel)| channel.search.is_some());
        let mut changed: Vec<IpAddr> = Vec::new();
        for key in searching.map(|(&key, _)| key).collect::<Vec<_>>() {
            if self.select(key, now) && changed.last() != Some(&key.group) {
                changed.push(key.group);
            }
        }
        for group in changed {
            self.install(group, now);
        }
        for upstream in &mut self.upstreams {
            let _scope = upstream.log_scope();
            if let Some(gateway) = upstream.gateway_mut() {
                gateway.end_sweep();
            }
        }
    }

    /// Lets a channel's search join all that it can. Returns whether it has joined anything.
    pub(super) fn select(&mut self, key: ChannelKey, now: Instant) -> bool {
        let mut has_joined = self.inherit_paths(key, now);
        while let Some(found) = self.find_path(key, now) {
            let Some(channel) = self.channels.get_mut(&key) else { break };
            match found {
                Ok(path) => {
                    self.join_path(key, path, now);
                    has_joined = true;
                }
                Err(findings) if lifts_hold_downs(channel, &findings, now) => {
                    debug!(
                        "channel {key}: it has nothing else to try, so its hold-downs are lifted"
                    );
                    channel.paths.held_down.clear();
                }
                Err(findings) => {
                    if let Some(new) = &findings.progress
                        && Some(new) != channel.progress()
                    {
                        log_progress(key, &self.upstreams, new);
                    }
                    conclude(channel, findings, now);
                    // The candidates that lost run on, until a sweep in which nobody wants them.
                    self.needs_sweep |= channel.search.is_none() && self.is_racing();
                    break;
                }
            }
        }
        self.look_by(self.channels.get(&key).and_then(|channel| channel.deadline(now)), now);
        has_joined
    }

    /// A silent (S,G) listens wherever its (*,G) does. Its route overrides that one's, and must not
    /// cut those viewers off from a path that they would have had.
    fn inherit_paths(&mut self, key: ChannelKey, now: Instant) -> bool {
        let wildcard = key.source.and(self.channels.get(&ChannelKey::any_source(key.group)));
        let mut has_joined = false;
        for path in wildcard.map_or(Vec::new(), |wildcard| wildcard.paths.all().to_vec()) {
            let Some(channel) = self.channels.get(&key) else { break };
            if channel.silence.is_none() || channel.paths.has(path.input) || channel.paths.is_full()
            {
                continue;
            }
            let offers = offers::offers(&self.upstreams, channel.join(key));
            let rank = offers::rank(&offers, &self.upstreams, channel.join(key), &path);
            if let Some(rank) = rank
                && (rank != Rank::UNLISTED || channel.path().is_none())
            {
                self.join_path(key, Path { rank, since: now, has_delivered: false, ..path }, now);
                has_joined = true;
            }
        }
        has_joined
    }

    fn join_path(&mut self, key: ChannelKey, path: Path, now: Instant) {
        let input = path.input;
        let seems_dead =
            self.upstream(input.upstream).is_some_and(|each| each.seems_dead(input.relay, now));
        let Some(channel) = self.channels.get_mut(&key) else { return };
        let is_first = channel.path().is_none();
        let verb = if is_first { "takes" } else { "tries" };
        debug!("channel {key}: {verb} the path through {}", describe(&self.upstreams, input));
        channel.remembered.take_if(|remembered| {
            remembered.via == path.via && remembered.input.upstream == input.upstream
        });
        channel.rounds = channel.rounds.saturating_add(channel.paths.is_full().into());
        channel.paths.join(key, path, now);
        if let Some(silence) = &mut channel.silence {
            if is_first {
                (silence.since, silence.repeat_at) = (now, Some(now + FIRST_REPEAT));
            }
            // A relay that seems dead is joined like any other, but nothing waits for it.
            if !seems_dead {
                channel.trial_at = now + TRIAL_DELAY;
            }
        }
    }

    /// `None` if the channel is not searching.
    fn find_path(&mut self, key: ChannelKey, now: Instant) -> Option<Result<Path, Findings>> {
        let channel = self.channels.get(&key)?;
        let mut since = channel.search.as_ref()?.since;
        let worst = channel.paths.all().iter().map(|path| path.rank).max();
        let is_due = channel.silence.is_some() && (now >= channel.trial_at || worst.is_none());
        if channel.paths.room_at(channel.rounds).is_some_and(|at| !is_due || now < at) {
            return Some(Err(Findings::default()));
        }
        // What is better than a path that it has joined is always welcome.
        let limit = match channel.silence {
            Some(_) if is_due => None,
            Some(_) => worst,
            None => channel.paths.current().map(|path| path.rank),
        };
        if is_due {
            since = since.max(channel.trial_at.min(now));
        }
        let mut offers = offers::offers(&self.upstreams, channel.join(key));
        let wildcard_key = ChannelKey::any_source(key.group);
        if let Some(wildcard) = self.channels.get(&wildcard_key)
            && !is_due
            && wildcard.path() == channel.path()
        {
            // Where (*,G) cannot follow, the stream would come twice for good.
            let join = wildcard.join(wildcard_key);
            offers.retain(|offer| self.upstreams[offer.upstream].takes(join).is_ok());
        }
        let (upstreams, resolver) = (&mut self.upstreams[..], &mut self.resolver);
        let findings = Findings::default();
        let mut pass = Pass { upstreams, resolver, channel, key, since, findings, now };
        Some(pass.run(&offers, limit).ok_or(pass.findings))
    }

    pub(super) fn is_racing(&self) -> bool {
        self.upstreams.iter().filter_map(Upstream::gateway).any(|gateway| gateway.is_racing())
    }
}

/// A path that was silent is better than none.
fn lifts_hold_downs(channel: &Channel, findings: &Findings, now: Instant) -> bool {
    let has_room = channel.paths.room_at(channel.rounds).is_none_or(|at| now >= at);
    let is_due = channel.silence.is_some() && now >= channel.trial_at && has_room;
    is_due && findings.wait_until.is_none() && !channel.paths.held_down.is_empty()
}

/// Ends the search unless it waits for an answer, and sets the time of the next.
fn conclude(channel: &mut Channel, findings: Findings, now: Instant) {
    let has_path = channel.path().is_some();
    let Some(search) = &mut channel.search else { return };
    match &findings.progress {
        Some((_, Progress::Failing(reason))) => channel.passed_over = Some(reason.clone().into()),
        Some((_, Progress::Racing)) => {}
        Some((_, Progress::Inapplicable(_))) | None => channel.passed_over = None,
    }
    (search.progress, search.wait_until) = (findings.progress, findings.wait_until);
    if channel.silence.is_none() {
        if !findings.is_pending || now >= search.since + RETURN_SEARCH {
            channel.rounds = channel.rounds.saturating_add(1);
            let interval = doubled(RETURN_INTERVAL, channel.rounds).min(LONGEST_RETURN_INTERVAL);
            (channel.search, channel.trial_at) = (None, now + interval);
        }
    } else if has_path && !findings.is_pending {
        channel.search = None;
        if now >= channel.trial_at {
            let room_at = channel.paths.room_at(channel.rounds).filter(|&at| at > now);
            // DNS may have other candidates by then.
            let latest = now + REDISCOVERY.maximum;
            channel.trial_at =
                room_at.or(findings.rediscover_at).map_or(latest, |at| at.min(latest));
        }
    }
}
