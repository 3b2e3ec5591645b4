//! Finding each channel an upstream and a relay, and moving it when they fail.

use std::net::IpAddr;
use std::time::Instant;

use log::debug;

use super::Proxy;
use super::channel::{ChannelState, Progress};
use super::debug::{describe, log_progress};
use super::upstream::Upstream;
use super::upstream::UpstreamSide;
use crate::amt::gateway::{Choice, Criteria, Gateway};
use crate::forward::table::{Cursor, Input, UpstreamId};
use crate::log_scope::Scope;
use crate::reason::Reason;
use crate::wire::ChannelKey;

impl Proxy {
    /// Lets every channel that needs a path try for one. What none of them asks for falls silent.
    pub(super) fn sweep(&mut self, now: Instant) {
        let mut searching = Vec::new();
        for (index, (&key, channel)) in self.channels.iter_mut().enumerate() {
            let broken = |path: Input| {
                !self.upstreams.iter().any(|u| u.id == path.upstream && u.is_working(path.relay))
            };
            if let Some(path) =
                channel.path.filter(|&path| channel.search.is_none() && broken(path))
            {
                debug!(
                    "channel {key}: {} does not work; looking for another path",
                    describe(&self.upstreams, path)
                );
                channel.start_search(false, now);
            }
            searching.extend(channel.search.as_ref().map(|_| (index, key.group)));
        }
        for upstream in &mut self.upstreams {
            upstream.failure = None;
            if let Some(gateway) = upstream.gateway_mut() {
                gateway.begin_sweep();
            }
        }
        let mut moved: Vec<IpAddr> = searching
            .into_iter()
            .filter(|&(index, _)| self.select(index, now))
            .map(|(_, group)| group)
            .collect();
        moved.dedup();
        for group in moved {
            self.install(group, now);
        }
        for upstream in &mut self.upstreams {
            let _scope = upstream.log_scope();
            if let Some(gateway) = upstream.gateway_mut() {
                gateway.end_sweep();
            }
        }
    }

    /// Once a second: takes the channels' readings and acts on silence.
    pub(super) fn watch_channels(&mut self, now: Instant) {
        let (mut repeated, mut cursor) = (Vec::new(), Cursor::default());
        self.needs_sweep |=
            self.upstreams.iter().filter_map(Upstream::gateway).any(Gateway::is_racing);
        for (&key, channel) in self.channels.iter_mut() {
            let reading = self.table.reading_at(key, &mut cursor);
            let arrived = channel.observe(&reading, now);
            self.needs_sweep |= channel.search.is_some();
            let Some(path) = channel.path else { continue };
            let Some(upstream) =
                self.upstreams.iter_mut().find(|upstream| upstream.id == path.upstream)
            else {
                continue;
            };
            if arrived {
                if let (Some(gateway), Some(relay), Some(at)) =
                    (upstream.gateway_mut(), path.relay, reading.last_packet)
                {
                    gateway.note_data(relay, at);
                }
                let works = upstream.is_working(path.relay);
                if channel.search.take_if(|search| !search.must_confirm && works).is_some() {
                    debug!("channel {key}: packets come again, so it keeps its path");
                }
            }
            if channel.should_repeat_joins(now) && !repeated.contains(&(path, key.family())) {
                let _scope = Scope::enter("channel", &key);
                repeated.push((path, key.family()));
                upstream.repeat_joins(path.relay, key.family(), now);
            }
            channel.give_up_if_silent(key, &mut self.rng, now);
            self.needs_sweep |= channel.search.is_some();
        }
    }

    /// Has the channels of an upstream choose again, because its relays may be others now.
    pub(super) fn reconfirm(&mut self, upstream: UpstreamId, now: Instant) {
        for (_, channel) in
            self.channels.iter_mut().filter(|(_, channel)| channel.refusal.is_none())
        {
            if channel.path.is_none_or(|path| path.upstream == upstream) {
                channel.reset_hold_downs(now);
                channel.start_search(true, now);
            }
        }
        self.hold_downs.clear();
        self.needs_sweep = true;
    }

    /// Lets the channel at `index` try for a path. Returns whether its path changed.
    pub(super) fn select(&mut self, index: usize, now: Instant) -> bool {
        let found = self.shared_path(index, now).map_or_else(|| self.find_path(index, now), Ok);
        let Some((&key, _)) = self.channels.get_indexed(index) else { return false };
        let Some(channel) = self.channels.get_mut(&key) else { return false };
        match (found, &mut channel.search) {
            (Ok(path), search) => {
                // The candidates that lost are still running, until a sweep in which nobody wants them.
                self.needs_sweep |= search.as_ref().is_some_and(|search| search.progress.is_some());
                let moved = channel.bind(path, &mut self.rng, now);
                let verb = if moved { "takes" } else { "keeps" };
                debug!(
                    "channel {key}: {verb} the path through {}",
                    describe(&self.upstreams, path)
                );
                moved
            }
            (Err(progress), Some(search)) => {
                let racing = matches!(progress, Some((_, Progress::Racing)));
                if let Some(new) = progress.as_ref().filter(|_| progress != search.progress) {
                    log_progress(key, &self.upstreams, new);
                }
                search.progress = progress;
                let unconfirmed = !racing && std::mem::take(&mut search.must_confirm);
                let lost_its_path = unconfirmed && channel.path.take().is_some();
                if lost_its_path {
                    debug!("channel {key}: loses its path, which was not chosen again");
                }
                // A path that was silent is better than none.
                if !racing && channel.path.is_none() && !channel.held_down.is_empty() {
                    debug!("channel {key}: it has no other path, so its hold-downs are lifted");
                    channel.held_down.clear();
                    self.needs_sweep = true;
                }
                lost_its_path
            }
            (Err(_), None) => false,
        }
    }

    /// A new source-specific join of a group that plays any-source takes the same path. Its route
    /// overrides that of (*,G), so any other choice would cut those viewers off while it is tried.
    fn shared_path(&self, index: usize, now: Instant) -> Option<Input> {
        let (&key, channel) = self
            .channels
            .get_indexed(index)
            .filter(|(key, channel)| key.source.is_some() && channel.path.is_none())?;
        let wildcard_key = ChannelKey::any_source(key.group);
        let wildcard = self.channels.get(&wildcard_key)?;
        let path = wildcard.path.filter(|_| {
            wildcard.state(&self.table.reading(wildcard_key), now) == ChannelState::Playing
        })?;
        self.upstream(path.upstream)?.takes(key, channel.for_relay).ok()?;
        debug!("channel {key}: its group already plays from any source, so they share a path");
        Some(path)
    }

    /// The first upstream that takes the join and works. One that is still racing is waited for.
    fn find_path(
        &mut self,
        index: usize,
        now: Instant,
    ) -> Result<Input, Option<(UpstreamId, Progress)>> {
        let (&key, channel) = self.channels.get_indexed(index).ok_or(None)?;
        let since = channel.search.as_ref().ok_or(None)?.since;
        let mut first_failure: Option<(UpstreamId, Progress)> = None;
        let mut found = None;
        for upstream in self
            .upstreams
            .iter_mut()
            .filter(|upstream| upstream.takes(key, channel.for_relay).is_ok())
        {
            let (id, _scope) = (upstream.id, upstream.log_scope());
            let mut held_down =
                channel.held_down.iter().map(|(path, _)| path).filter(|path| path.upstream == id);
            let progress = match (upstream.attachment.reason(), &mut upstream.side) {
                (Some(reason), _) => Progress::Failing(reason.clone()),
                (None, UpstreamSide::Amt(gateway)) => {
                    let held_down: Vec<_> = held_down.filter_map(|path| path.relay).collect();
                    match gateway.choose(
                        &Criteria { key, since, held_down: &held_down },
                        &mut self.resolver,
                        now,
                    ) {
                        Choice::Relay(relay) => {
                            found = Some(Input { upstream: id, relay: Some(relay) });
                            break;
                        }
                        Choice::Racing => return Err(Some((id, Progress::Racing))),
                        Choice::Inapplicable(reason) => Progress::Inapplicable(reason),
                        Choice::Failing(reason) => {
                            if concerns_upstream(&reason) {
                                upstream.failure.get_or_insert_with(|| reason.clone());
                            }
                            Progress::Failing(reason)
                        }
                    }
                }
                (None, UpstreamSide::Native(_)) => {
                    if held_down.next().is_some() {
                        continue;
                    }
                    found = Some(Input { upstream: id, relay: None });
                    break;
                }
            };
            if first_failure
                .as_ref()
                .is_none_or(|(_, first)| matches!(first, Progress::Inapplicable(_)))
            {
                first_failure = Some((id, progress));
            }
        }
        if let (Some(_), Some(passed_over)) = (found, &first_failure) {
            log_progress(key, &self.upstreams, passed_over);
        }
        found.ok_or(first_failure)
    }
}

/// Whether it is the upstream that fails, and not just one channel on it.
fn concerns_upstream(reason: &Reason) -> bool {
    !matches!(
        reason,
        Reason::RelayHeldDown { .. }
            | Reason::FlagNotEchoed { .. }
            | Reason::SourceForbidsRelays { .. }
    )
}
