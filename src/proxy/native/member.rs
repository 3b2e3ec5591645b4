//! Our memberships of one family on a native link, and the version that we report them in.

use std::net::IpAddr;
use std::time::Duration;

use log::debug;
use rand::rngs::StdRng;

use super::leaves::Leaves;
use super::neighbours::{HostStack, Neighbours, narrows};
use super::stall::Stall;
use crate::membership::{Filter, Host, SourceSet};
use crate::proxy::Device;
use crate::time::{Instant, RateLimit, earliest};
use crate::wire::gmp::{self, Datagram, Message, Query, Record, RecordType, Version};
use crate::wire::{ChannelKey, DropReason, Family, addr};

/// What a querier that does not state its interval is taken to use (RFC 3376 §8.2).
const DEFAULT_QUERY_INTERVAL: Duration = Duration::from_secs(125);
/// With no querier, a device that has joined need never say so again.
const UNQUERIED_MEMBERSHIP: Duration = Duration::from_secs(86_400);
/// Remedies per second, of all kinds and for all groups.
const REMEDY_RATE: u32 = 20;
/// For this long after data has come for a report in the newest version, no older one is tried.
const PROVEN: Duration = Duration::from_secs(30);
/// Data that comes this soon after the first older report is put down to that report.
const OLDER_ANSWER: Duration = Duration::from_secs(5);
/// What we know of the kernel is read again at this age, which is just under a tick.
const STACK_AGE: Duration = Duration::from_millis(900);
/// The kernel repeats its leave, so a group counts as shared for this long after it.
const SHARING_LINGERS: Duration = Duration::from_secs(5);

/// The host side of IGMP or of MLD on an upstream link.
pub struct Member {
    family: Family,
    host: Host,
    /// Reports some groups in IGMPv2 or MLDv1 as well. A provider ignores a version that it does not
    /// know, so to speak both can cost no channel, even if the fallback was a mistake.
    older: Host,
    older_tried_at: Option<Instant>,
    /// The sources that are wanted by name in source-specific groups that are also joined with none.
    /// A router may ignore the second kind of join (RFC 4604 §3.1), so the first is reported as well.
    also_named: Vec<(IpAddr, SourceSet)>,
    /// Whether `older` has brought data, and so gets every group from the start.
    has_fallen_back: bool,
    proven_until: Option<Instant>,
    querier_until: Option<Instant>,
    /// When to report unasked. Without that, a network that never queries drops the stream.
    report_at: Option<Instant>,
    /// `igmp_version` or `mld_version`, and the sysctl.
    setting: Option<Version>,
    sysctl: Option<Version>,
    /// As [`Member::follow_version`] last found it.
    known_version: Version,
    takes_any_source_ssm: bool,
    stack: HostStack,
    stack_read_at: Option<Instant>,
    shared_until: Option<Instant>,
    neighbours: Neighbours,
    leaves: Leaves,
    /// Leaves that go out ahead of what the two hosts have to say.
    urgent: Vec<Message>,
    remedies: RateLimit,
    /// Channels that have never played get only half of those, so that they cannot starve the rest.
    first_starts: RateLimit,
}

impl Member {
    pub(super) fn new(family: Family, stack: HostStack) -> Member {
        Member {
            family,
            host: Host::new(family),
            older: Host::new(family),
            older_tried_at: None,
            also_named: Vec::new(),
            has_fallen_back: false,
            proven_until: None,
            querier_until: None,
            report_at: None,
            setting: None,
            sysctl: None,
            known_version: Version::V3,
            takes_any_source_ssm: false,
            stack,
            stack_read_at: None,
            shared_until: None,
            neighbours: Neighbours::default(),
            leaves: Leaves::default(),
            urgent: Vec::new(),
            remedies: RateLimit::default(),
            first_starts: RateLimit::default(),
        }
    }

    /// The oldest that it speaks for every group.
    pub fn version(&self, now: Instant) -> Version {
        self.host.version(now).min(if self.has_fallen_back { Version::V2 } else { Version::V3 })
    }

    /// Whether it speaks a version that cannot name sources, or did when such a join began.
    pub fn takes_any_source_ssm(&self) -> bool {
        self.takes_any_source_ssm
    }

    pub(super) fn is_member(&self) -> bool {
        self.host.is_member()
    }

    pub(super) fn shares_a_group(&self) -> bool {
        self.shared_until.is_some()
    }

    pub(in crate::proxy) fn configure(&mut self, setting: Option<Version>, now: Instant) {
        if std::mem::replace(&mut self.setting, setting) != setting {
            self.takes_any_source_ssm = false;
            self.end_fallback();
            self.host.force_version(setting.or(self.sysctl), now);
            self.host.rejoin(now);
        }
    }

    /// Joins what `filters` add up to.
    pub(in crate::proxy) fn subscribe(&mut self, group: IpAddr, filters: &[Filter], now: Instant) {
        let filter = Filter::merge(filters.iter());
        let mut named = SourceSet::default();
        if filter.is_exclude() && addr::is_ssm(group) {
            for each in filters.iter().filter(|each| !each.is_exclude()) {
                named = named.union(each.sources());
            }
        }
        let known = self.also_named.iter().position(|(each, _)| *each == group);
        let known = known.map(|index| self.also_named.swap_remove(index).1).unwrap_or_default();
        if !named.difference(&known).is_empty() {
            self.host.rejoin_group(group, now);
        }
        self.also_named.extend((!named.is_empty()).then_some((group, named)));

        let is_older = self.older.filter(group).is_some();
        if self.host.filter(group).is_some_and(|old| filter.union(old) != filter) {
            self.leaves.add(group, is_older, now);
        }
        if is_older || self.has_fallen_back {
            self.older.set(group, filter.clone(), now);
        }
        self.host.set(group, filter, now);
    }

    /// Reads the kernel's state if what we know is old. With no membership there is no tick, so then
    /// it is read only when a join `may_follow`.
    pub(in crate::proxy) fn read_stack(&mut self, link: &Device, may_follow: bool, now: Instant) {
        let is_old = self.stack_read_at.is_none_or(|at| now >= at + STACK_AGE);
        if !(if self.is_member() { is_old } else { may_follow }) {
            return;
        }
        self.stack_read_at = Some(now);
        self.sysctl = (self.stack.forced_version)(&link.name, self.family);
        self.host.force_version(self.setting.or(self.sysctl), now);
        self.neighbours.local = (self.stack.groups)(link.index, self.family);
    }

    pub(in crate::proxy) fn forget_stack(&mut self) {
        self.stack_read_at = None;
    }

    /// If its version has changed since the last call, the new one and the cause.
    pub(in crate::proxy) fn follow_version(&mut self, now: Instant) -> Option<(Version, &str)> {
        let version = self.version(now);
        let needs_it =
            |group| addr::is_ssm(group) && self.host.filter(group).is_some_and(Filter::is_exclude);
        self.takes_any_source_ssm = version != Version::V3
            || (self.takes_any_source_ssm && self.host.groups().any(needs_it));
        let cause = match version {
            _ if self.setting == Some(version) => "the settings say so",
            _ if self.sysctl == Some(version) => "the kernel's sysctl says so",
            Version::V3 => "nothing calls for an older version any more",
            _ if self.has_fallen_back => "nobody queries, and only that version brought data",
            _ => "the querier does",
        };
        (std::mem::replace(&mut self.known_version, version) != version).then_some((version, cause))
    }

    pub(super) fn handle(
        &mut self,
        Datagram { source, message }: Datagram,
        link: Option<&Device>,
        keepalive: Duration,
        now: Instant,
        rng: &mut StdRng,
    ) -> Result<(), DropReason> {
        if let Message::Query(query) = &message {
            if matches!(source, IpAddr::V6(v6) if !v6.is_unicast_link_local()) {
                return Err(DropReason::BadSource);
            }
            self.handle_query(query, keepalive, now, rng);
        }
        let is_own = source.is_unspecified() || link.is_some_and(|link| link.own.contains(&source));
        let until = self.querier_until.filter(|&at| at > now).map(|_| 2 * DEFAULT_QUERY_INTERVAL);
        let until = now + until.unwrap_or(UNQUERIED_MEMBERSHIP);
        let records = message.into_records().map_or(Vec::new(), |(_, records)| records);
        for record in records.iter().filter(|record| addr::is_routable_group(record.group)) {
            if !is_own {
                self.neighbours.note(source, record, until, now);
            }
            // Many providers stop a stream at the first leave, and ask nobody.
            let is_leave = matches!(record.kind, RecordType::ToInclude | RecordType::Block);
            let is_ours = self.host.filter(record.group).is_some_and(|ours| {
                record.kind == RecordType::ToInclude
                    || record.sources.iter().any(|&s| ours.admits(s))
            });
            if is_leave && is_ours && self.remedies.allow(REMEDY_RATE, now) {
                debug!("{}: joining it again, as {source} has left it", record.group);
                self.rejoin_group(record.group, now);
            }
        }
        Ok(())
    }

    /// A channel of this group is getting its packets.
    pub(in crate::proxy) fn note_data(&mut self, group: IpAddr, now: Instant) {
        if self.older.filter(group).is_none() {
            self.proven_until = Some(now + PROVEN);
        } else if self.older_tried_at.take().is_some_and(|at| now < at + OLDER_ANSWER) {
            self.has_fallen_back = true;
        }
    }

    pub(in crate::proxy) fn note_unwanted(&mut self, source: IpAddr, group: IpAddr) {
        if self.host.filter(group).is_none_or(|filter| !filter.admits(source)) {
            self.leaves.note_unwanted(source, group);
        }
    }

    /// Takes the next step for a channel that gets no packets, if the rate allows. `is_alone` says
    /// that no other channel of its group gets any either.
    pub(in crate::proxy) fn remedy(
        &mut self,
        key: ChannelKey,
        stall: &mut Stall,
        is_alone: bool,
        has_delivered: bool,
        now: Instant,
    ) {
        let ChannelKey { group, source } = key;
        let Some(filter) = self.host.filter(group).cloned() else { return };
        let has_turn = has_delivered || self.first_starts.allow(REMEDY_RATE / 2, now);
        if !has_turn || !self.remedies.allow(REMEDY_RATE, now) {
            return;
        }
        let is_unshared = !self.neighbours.want(group, now);
        // A network that queries keeps track of its members, and may be slow to start a stream again.
        if stall.leaves_first() && is_unshared && self.querier_until <= Some(now) {
            debug!("{group}: leaving it and joining it again, as no packet is coming");
            match source.filter(|_| !filter.is_exclude()) {
                Some(source) if self.host.version(now) == Version::V3 => {
                    self.push_record(RecordType::Block, group, vec![source]);
                }
                _ if is_alone => self.push_leave(group, now),
                _ => {}
            }
            if is_alone && self.older.filter(group).is_some() {
                self.urgent.push(Message::Leave { group });
            }
        } else {
            debug!("{group}: repeating our join, as no packet is coming");
        }
        self.rejoin_group(group, now);
        if stall.may_try_older_version() && is_unshared && self.may_try_older(group, now) {
            debug!("{group}: trying {} as well", Version::V2.name(self.family));
            self.older.force_version(Some(Version::V2), now);
            self.older.set(group, filter, now);
            // A stream that has played may only have paused, so its return proves nothing.
            self.older_tried_at = (!has_delivered).then_some(now);
        }
        stall.step(now);
    }

    pub(super) fn rejoin(&mut self, now: Instant) {
        self.forget_stack();
        self.host.rejoin(now);
        self.older.rejoin(now);
    }

    pub(super) fn leave_all(&mut self, now: Instant) {
        self.host.leave_all(now);
        self.older.leave_all(now);
    }

    pub(super) fn take_messages(
        &mut self,
        link: Option<&Device>,
        keepalive: Duration,
        now: Instant,
        rng: &mut StdRng,
    ) -> Vec<Message> {
        if self.report_at.take_if(|at| *at <= now).is_some() && self.is_member() {
            self.host.report_state(now);
            self.older.report_state(now);
        }
        if self.is_member() {
            let at = self.report_at.get_or_insert(now + keepalive);
            // A reload may have lowered it.
            if self.querier_until <= Some(now) {
                *at = (now + keepalive).min(*at);
            }
        }
        self.repeat_leaves(now);
        let mtu = link.map_or(usize::MAX, |link| link.mtu.min(1500));
        let mut messages = std::mem::take(&mut self.urgent);
        for host in [&mut self.host, &mut self.older] {
            messages.append(&mut host.take_messages(mtu, now, rng));
        }
        messages.append(&mut self.report_named_sources(&messages, mtu));
        let can_harm = |message: &Message| match message {
            Message::Report(records) => records.iter().any(narrows),
            message => matches!(message, Message::Leave { .. }),
        };
        if let Some(link) = link.filter(|_| messages.iter().any(can_harm)) {
            self.neighbours.local = (self.stack.groups)(link.index, self.family);
            messages.retain_mut(|message| self.neighbours.spare_local(message));
        }
        self.shared_until.take_if(|until| *until <= now);
        if self.neighbours.local.iter().any(|&group| self.host.filter(group).is_some()) {
            self.shared_until = Some(now + SHARING_LINGERS);
        }
        messages
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let unasked = self.report_at.filter(|_| self.is_member());
        let hosts = earliest([self.host.deadline(), self.older.deadline()]);
        earliest([hosts, unasked, self.leaves.deadline(), self.shared_until])
    }

    fn handle_query(&mut self, query: &Query, keepalive: Duration, now: Instant, rng: &mut StdRng) {
        self.host.handle_query(query, now, rng);
        self.older.handle_query(query, now, rng);
        if query.group.is_some() {
            return;
        }
        let interval =
            if query.interval.is_zero() { DEFAULT_QUERY_INTERVAL } else { query.interval };
        // One query that states a huge interval must not end our own reports for hours.
        let interval = interval.min(DEFAULT_QUERY_INTERVAL);
        self.report_at = Some(now + keepalive.max(interval) + query.max_response.min(interval));
        self.querier_until = Some(now + 2 * DEFAULT_QUERY_INTERVAL);
        // The querier has the say from now on, but what plays by the older version keeps it.
        (self.has_fallen_back, self.older_tried_at) = (false, None);
        if self.host.version(now) != Version::V3 {
            self.end_fallback();
        }
    }

    /// What must follow each EXCLUDE record in `messages`.
    fn report_named_sources(&self, messages: &[Message], mtu: usize) -> Vec<Message> {
        let mut further = Vec::new();
        for message in messages {
            let Message::Report(records) = message else { continue };
            for record in records.iter().filter(|record| record.kind.is_exclude()) {
                let is_change = record.kind == RecordType::ToExclude;
                let kind = if is_change { RecordType::Allow } else { RecordType::IsInclude };
                if let Some((group, named)) =
                    self.also_named.iter().find(|each| each.0 == record.group)
                {
                    further.push(Record { kind, group: *group, sources: named.to_vec() });
                }
            }
        }
        gmp::pack_reports(self.family, further, mtu)
    }

    fn may_try_older(&self, group: IpAddr, now: Instant) -> bool {
        self.setting.is_none()
            && self.host.version(now) == Version::V3
            && self.older.filter(group).is_none()
            && self.querier_until.max(self.proven_until) <= Some(now)
    }

    /// It sends no leave, which could stop a stream that is still wanted.
    fn end_fallback(&mut self) {
        (self.older, self.has_fallen_back) = (Host::new(self.family), false);
    }

    fn rejoin_group(&mut self, group: IpAddr, now: Instant) {
        self.host.rejoin_group(group, now);
        self.older.rejoin_group(group, now);
    }

    fn repeat_leaves(&mut self, now: Instant) {
        for leave in self.leaves.take_due(now) {
            let (group, Some(source)) = (leave.group, leave.unwanted) else { continue };
            let filter = self.host.filter(group).cloned().unwrap_or_default();
            let is_needed = !filter.admits(source) && !self.neighbours.want(group, now);
            if !is_needed || !self.remedies.allow(REMEDY_RATE, now) {
                continue;
            }
            debug!("{group}: repeating our leave, as {source} is still coming");
            if self.host.version(now) == Version::V3 {
                self.push_record(RecordType::Block, group, vec![source]);
            }
            if filter.is_empty() {
                self.push_leave(group, now);
                self.urgent.extend(leave.was_older.then_some(Message::Leave { group }));
            }
        }
    }

    fn push_leave(&mut self, group: IpAddr, now: Instant) {
        match self.host.version(now) {
            Version::V3 => self.push_record(RecordType::ToInclude, group, Vec::new()),
            Version::V2 => self.urgent.push(Message::Leave { group }),
            Version::V1 => {}
        }
    }

    fn push_record(&mut self, kind: RecordType, group: IpAddr, sources: Vec<IpAddr>) {
        self.urgent.push(Message::Report(vec![Record { kind, group, sources }]));
    }
}
