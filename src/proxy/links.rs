//! Telling the native upstreams what comes on their links, and what does not.

use super::native::Stall;
use super::probation::Comparison;
use super::{Proxy, Upstream};
use crate::forward::table::{Entry, Reading};
use crate::time::Instant;
use crate::wire::{ChannelKey, Family};

impl Proxy {
    /// A program on this machine has joined a group.
    pub fn handle_local_join(&mut self) {
        for native in self.upstreams.iter_mut().filter_map(Upstream::native_mut) {
            for member in native.members.iter_mut() {
                member.forget_stack();
            }
            self.has_news |= native.is_member();
        }
    }

    /// Tells the native upstreams what has come unasked, and follows their versions.
    pub(super) fn follow_links(&mut self, now: Instant) {
        let may_join =
            Family::BOTH.map(|family| self.changed.iter().any(|&g| Family::of(g) == family));
        let mut has_changed = false;
        for upstream in &mut self.upstreams {
            let id = upstream.id;
            for &(_, key) in self.table.unwanted.iter().filter(|&&(from, _)| from == id) {
                if let (Some(native), Some(source)) = (upstream.native_mut(), key.source) {
                    native.member_for(key.group).note_unwanted(source, key.group);
                }
            }
            has_changed |= upstream.follow_link(may_join, now);
        }
        self.table.unwanted.clear();
        if has_changed {
            self.review_all();
        }
    }

    /// Tells each native upstream of the channel whether it delivers. One that does not gets its
    /// remedies, also while a fallback plays.
    pub(super) fn tend_native_paths(&mut self, key: ChannelKey, reading: &Reading, now: Instant) {
        let keys = self.contested_keys(key);
        let Some(channel) = self.channels.get_mut(&key) else { return };
        let (playing, patience) = (channel.playing_path(), channel.rhythm.patience());
        let is_recent = |at: Instant| now < at + patience;
        let has_broken_off = channel.rhythm.breaks_off_at().is_some_and(|at| at <= now);
        for path in channel.paths.native_mut() {
            let input = path.input;
            let upstream = self.upstreams.iter_mut().find(|each| each.id == input.upstream);
            let Some(upstream) = upstream else { continue };
            let _scope = upstream.log_scope();
            let on_link =
                upstream.mapping_for(key.family()).map_or(Ok(key), |m| m.upstream_key(key));
            let (Some(native), Ok(on_link)) = (upstream.native_mut(), on_link) else { continue };
            // A plain and a translated viewer of one stream share one membership.
            let twins = native.mapping.as_ref().map(|each| each.downstream_groups(on_link.group));
            let mut groups = twins.into_iter().flatten().flatten().chain([on_link.group]);
            let member = native.member_for(on_link.group);
            let trial = Comparison::read(&self.table, &keys, input).map(|trial| trial.last_packet);
            // Packets that we may not forward still show that the join has worked.
            let expired = reading.last_ttl_expired.filter(|&(_, from)| from == input.upstream);
            let is_playing = playing == Some(input);
            if is_playing && has_broken_off {
                if path.stall.is_some() {
                    continue;
                }
            } else if is_playing || trial.max(expired.map(|(at, _)| at)).is_some_and(is_recent) {
                path.stall = None;
                member.note_data(on_link.group, now);
                continue;
            }
            let stall = path.stall.get_or_insert_with(|| Stall::new(path.since, now).into());
            if stall.is_due(now) {
                let delivers = |entry: &Entry| {
                    entry.route.input == input && entry.meter.last_packet.is_some_and(is_recent)
                };
                let is_alone = groups
                    .all(|group| !self.table.of_group(group).any(|(_, entry)| delivers(entry)));
                member.remedy(on_link, stall, is_alone, path.has_delivered, now);
            }
        }
    }
}
