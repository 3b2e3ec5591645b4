//! One group on a shared link: its state, who is known to listen, and the queries still to send.

use std::net::IpAddr;
use std::time::Duration;

use log::{Level, debug, log_enabled};

use super::group::SpecificQueries;
use super::{Filter, GroupState, MulticastReason, SourceSet, Subscription};
use crate::time::{Instant, earliest, is_due};
use crate::wire::Family;
use crate::wire::display::Sources;
use crate::wire::gmp::{Query, RecordType, Version};

/// Keeps a source-specific query within the smallest IPv6 MTU.
const SOURCES_PER_QUERY: usize = 64;

/// The timer values in force (§8), and how a leave is handled.
#[derive(Clone, Copy, Debug)]
pub(super) struct Timing {
    pub robustness: u8,
    pub query_interval: Duration,
    pub membership_interval: Duration,
    pub last_member_interval: Duration,
    pub fast_leave: bool,
    /// The link has shown a viewer that it had kept from us, so our list of them proves nothing.
    pub hides_viewers: bool,
    /// How much longer than the group a listener outlasts a specific query that it does not answer.
    pub listener_grace: Duration,
}

impl Timing {
    /// An IGMPv1 host takes up to 10 s to answer, however soon the query asks for it (RFC 1112).
    fn v1_membership_interval(&self) -> Duration {
        let slowest = self.query_interval * self.robustness.into() + Duration::from_secs(10);
        self.membership_interval.max(slowest)
    }

    pub fn last_member_time(&self) -> Duration {
        self.last_member_interval * self.robustness.into()
    }
}

/// A router's state for one group on a link, with the state of each host that has reported it.
#[derive(Debug, Default)]
pub(super) struct LanGroup {
    state: GroupState,
    /// Sorted by address.
    listeners: Vec<(IpAddr, GroupState)>,
    /// §7.3.2: the Older Host Present timers, for IGMPv1 and for IGMPv2 or MLDv1.
    v1_host_present: Option<Instant>,
    v2_host_present: Option<Instant>,
    /// The compatibility mode that the log last showed, if that was an older version.
    logged_mode: Option<Version>,
    /// Until when hosts with no address, which cannot be told apart, are present.
    anonymous_until: Option<Instant>,
    /// §6.6.3: the specific queries that remain.
    group_queries: u8,
    source_queries: Vec<(IpAddr, u8)>,
    /// The group queries that remain to be sent only so that snooping switches prune the port.
    prune_queries: u8,
    next_query: Option<Instant>,
    /// The listeners that have yet to answer our last query, and when their time is up.
    awaited_listeners: Option<Box<(Vec<IpAddr>, Instant)>>,
    /// The group's state can outlast the listener that reported it. Such leftover entries count
    /// towards the limits of this host, which was the last to leave some behind.
    leftover_host: Option<IpAddr>,
    /// The host whose leave has stopped a stream at once, while the queries for it may be answered.
    fast_leaver: Option<Box<(IpAddr, Instant)>>,
    /// The time of a general query that only a host that we did not know has answered.
    pub unmatched_answer: Option<Instant>,
    /// Why a frame for each of its listeners may not be enough. Only the router can tell.
    pub doubt: Option<MulticastReason>,
}

/// One group record of a report, with the host that sent it and that host's version.
pub(crate) struct Report<'a> {
    pub host: IpAddr,
    pub group: IpAddr,
    pub version: Version,
    pub kind: RecordType,
    pub sources: &'a SourceSet,
}

impl LanGroup {
    pub fn apply(&mut self, report: &Report<'_>, timing: &Timing, now: Instant) {
        let gmi = self.note_sender(report, timing, now);
        let leftover_before = self.leftover_entries();
        let was_listener = self.listener(report.host).is_some();
        let (mut is_leave, has_left) = self.update_listener(report, timing, gmi, now);

        // §7.3.2: older hosts cannot answer for single sources, and IGMPv1 hosts answer too slowly
        // for any specific query.
        let older = self.older_version(now);
        let none = SourceSet::default();
        let (kind, sources) = match report.kind {
            RecordType::Block if older.is_some() => (RecordType::Block, &none),
            RecordType::ToExclude if older.is_some() => (RecordType::ToExclude, &none),
            RecordType::ToInclude if older == Some(Version::V1) => {
                (RecordType::Allow, report.sources)
            }
            kind => (kind, report.sources),
        };
        let queries = self.state.apply(kind, sources, gmi);
        let mut why_not_fast = self.why_no_fast_leave(timing, now);
        if queries != SpecificQueries::default() {
            // A host whose report was suppressed can leave without having been a listener.
            is_leave |= self.schedule_queries(&queries, timing, now);
            if why_not_fast.is_none() && !self.fast_leave(queries, now) {
                why_not_fast = Some("other hosts still listen");
            }
        }
        if is_leave {
            log_leave(report, why_not_fast);
        }
        self.listeners.retain(|(_, state)| !state.is_empty());
        if self.leftover_host.is_none() || self.leftover_entries() > leftover_before {
            self.leftover_host = Some(report.host);
        }
        // A switch that snoops IGMPv2 or MLDv1, as Linux does by default, takes BLOCK for a join and
        // skips queries with sources. Only a group query frees the port, and the last must come
        // after the host's own repeats.
        if was_listener && has_left && report.kind == RecordType::Block {
            self.prune_queries = timing.robustness + 1;
            self.next_query = Some(now);
        }
    }

    /// The sources of a host that names them. After one older query, its reports no longer can.
    pub fn named_by(&self, host: IpAddr) -> Option<SourceSet> {
        self.listener(host).filter(|state| !state.is_exclude()).map(GroupState::requested)
    }

    /// Whether its hosts have yet to answer a specific query. Linux lets an older report suppress
    /// even an IGMPv3 or MLDv2 answer to that (§7.2.2).
    pub fn is_queried(&self) -> bool {
        self.next_query.is_some() || self.awaited_listeners.is_some()
    }

    /// An older report suppresses those of the other hosts, so it renews what each of them had.
    pub fn prolong_listeners(&mut self, until: Instant) {
        self.awaited_listeners = None;
        for (_, listener) in &mut self.listeners {
            listener.prolong(until);
            if listener.is_exclude() {
                self.state.prolong_group_timer(until);
            }
        }
        self.adopt_named_sources();
    }

    /// Notes that a record has changed the subscription, and returns whether it has revealed a
    /// viewer that the link hides: one that answers our queries for what a fast leave has stopped.
    pub fn reveals_viewer(
        &mut self,
        report: &Report<'_>,
        was_listener: bool,
        timing: &Timing,
        now: Instant,
    ) -> bool {
        let leaver = self.fast_leaver.as_deref().filter(|&&(_, until)| now < until);
        match report.kind {
            RecordType::ToInclude | RecordType::Block => {
                self.fast_leaver = Some((report.host, now + timing.last_member_time()).into());
                false
            }
            RecordType::Allow | RecordType::ToExclude => false,
            RecordType::IsExclude if was_listener => false,
            // An older host's join looks like an answer, and may be the leaver's own return.
            RecordType::IsInclude | RecordType::IsExclude => leaver
                .is_some_and(|&(host, _)| host != report.host || report.version == Version::V3),
        }
    }

    /// Notes that a host answers the general query of time `round`. Returns whether it has kept
    /// silent at an earlier one, which a host that we did not know has answered in its place.
    pub fn answers_in_turn(&mut self, host: IpAddr, round: Instant, lifetime: Duration) -> bool {
        if let Some(listener) = self.listener(host) {
            let last_end = listener.end();
            let missed = self.unmatched_answer.take_if(|&mut at| last_end < Some(at + lifetime));
            return missed.is_some_and(|missed| missed != round);
        }
        let latest = self.listeners.iter().filter_map(|(_, state)| state.end()).max();
        if latest.is_some_and(|end| end < round + lifetime) {
            self.unmatched_answer = Some(round);
        }
        false
    }

    pub fn has_anonymous_hosts(&self, now: Instant) -> bool {
        self.anonymous_until > Some(now)
    }

    /// Applies a record if all that it does is restart timers, and says whether it did. Every
    /// listener answers every query, so an answer must not cost a look at all the others.
    pub fn renew(&mut self, report: &Report<'_>, timing: &Timing, now: Instant) -> bool {
        let Report { host, kind, sources, .. } = *report;
        let holds = |state: &GroupState| match kind {
            RecordType::IsInclude => sources.addresses().all(|s| state.source_timer(s).is_some()),
            RecordType::IsExclude => {
                state.is_exclude() && state.source_count() == 0 && sources.is_empty()
            }
            _ => false,
        };
        let renews = holds(&self.state) && self.listener(host).is_some_and(holds);
        if renews {
            let gmi = self.note_sender(report, timing, now);
            self.listener_mut(host).apply(kind, sources, gmi);
            self.state.apply(kind, sources, gmi);
        }
        renews
    }

    /// Whether a known listener has let our last query go unanswered. It may only have missed the
    /// query, as happens on Wi-Fi, and would then lose its stream through us or a snooping switch.
    pub fn take_unanswered_query(&mut self, group: IpAddr, now: Instant) -> bool {
        match self.awaited_listeners.take_if(|awaited| awaited.1 <= now).as_deref() {
            Some((silent, _)) if !silent.is_empty() => {
                debug!("{group}: the hosts {} did not answer our last query", Sources(silent));
                true
            }
            _ => false,
        }
    }

    /// §6.6.1: the querier has sent a specific query. It may know of a leave that we have missed, or
    /// its query may not have reached the hosts, so we ask them ourselves.
    pub fn follow_query(&mut self, queries: &SpecificQueries, timing: &Timing, now: Instant) {
        if self.older_version(now) != Some(Version::V1) {
            self.schedule_queries(queries, timing, now);
        }
    }

    /// Acts on the timers that have expired. Returns whether there were any.
    pub fn expire(&mut self, group: IpAddr, now: Instant) -> bool {
        if log_enabled!(Level::Debug) {
            self.log_due_timers(group, now);
        }
        self.log_compatibility_mode(group, now);
        // If there are no leftover entries yet, any that appear now are those of the listener whose
        // timer expires.
        if self.leftover_entries() == 0 {
            let due = self.listeners.iter().find(|(_, state)| is_due(state.deadline(), now));
            self.leftover_host = due.map(|&(host, _)| host);
        }
        self.fast_leaver.take_if(|leaver| leaver.1 <= now);
        if is_due(self.state.group_timer(), now) {
            self.adopt_named_sources();
        }
        let mut changed = self.state.expire(now);
        self.listeners.retain_mut(|(_, state)| {
            changed |= state.expire(now);
            !state.is_empty()
        });
        changed
    }

    /// The specific queries that are due (§6.6.3).
    pub fn take_queries(&mut self, group: IpAddr, timing: &Timing, now: Instant) -> Vec<Query> {
        if !is_due(self.next_query, now) {
            return Vec::new();
        }
        let general =
            Query::general(timing.last_member_interval, timing.robustness, timing.query_interval);
        let query = |suppress, sources: &[IpAddr]| Query {
            group: Some(group),
            sources: sources.to_vec(),
            suppress,
            ..general.clone()
        };
        // A timer above the Last Member Query Time was restarted by a report. The S flag then keeps
        // other routers from lowering theirs.
        let answered = |timer: Option<Instant>| timer > Some(now + timing.last_member_time());
        let mut queries = Vec::new();
        let asks_all = self.group_queries > 0 || self.prune_queries > 0;
        if asks_all {
            queries.push(query(self.group_queries == 0 || answered(self.state.group_timer()), &[]));
        }
        self.group_queries = self.group_queries.saturating_sub(1);
        self.prune_queries = self.prune_queries.saturating_sub(1);
        let is_asked = |state: &GroupState| {
            asks_all || self.source_queries.iter().any(|&(source, _)| state.admits(source))
        };
        let asked: Vec<_> = self
            .listeners
            .iter()
            .filter(|(_, state)| is_asked(state))
            .map(|&(host, _)| host)
            .collect();
        for suppress in [true, false] {
            let sources = self.source_queries.iter().map(|&(source, _)| source);
            let sources: Vec<_> =
                sources.filter(|&s| answered(self.state.source_timer(s)) == suppress).collect();
            queries
                .extend(sources.chunks(SOURCES_PER_QUERY).map(|sources| query(suppress, sources)));
        }
        self.source_queries.retain_mut(|(_, left)| {
            *left -= 1;
            *left > 0
        });
        let more =
            self.group_queries > 0 || self.prune_queries > 0 || !self.source_queries.is_empty();
        let next = now + timing.last_member_interval;
        self.next_query = more.then_some(next);
        self.awaited_listeners = (!more && !asked.is_empty()).then(|| (asked, next).into());
        queries
    }

    pub fn deadline(&self) -> Option<Instant> {
        let listeners = self.listeners.iter().map(|(_, state)| state.deadline());
        let awaited_listeners = self.awaited_listeners.as_ref().map(|awaited| awaited.1);
        let fast_leave = self.fast_leaver.as_ref().map(|leaver| leaver.1);
        let own = [self.state.deadline(), self.next_query, awaited_listeners, fast_leave];
        earliest(listeners.chain(own))
    }

    pub fn subscription(&self) -> Subscription {
        match self.state.filter() {
            Filter::Include(named) => Subscription { named, all_except: None },
            // The requested list will not do: it loses sources to every IS_EX record.
            Filter::Exclude(excluded) => {
                let specific = self.listeners.iter().filter(|(_, state)| !state.is_exclude());
                let named = specific.flat_map(|(_, state)| state.requested().to_vec()).collect();
                Subscription { named, all_except: Some(excluded) }
            }
        }
    }

    pub fn state(&self) -> &GroupState {
        &self.state
    }

    pub fn listeners(&self) -> &[(IpAddr, GroupState)] {
        &self.listeners
    }

    pub fn listener(&self, host: IpAddr) -> Option<&GroupState> {
        self.position(host).ok().map(|index| &self.listeners[index].1)
    }

    /// The entries that count towards each host's limits: its own, and those that it left behind.
    pub fn entries_by_host(&self) -> impl Iterator<Item = (IpAddr, usize)> + '_ {
        let leftover_entries = self.leftover_entries();
        let left_by =
            move |host| if Some(host) == self.leftover_host { leftover_entries } else { 0 };
        let absent = self
            .leftover_host
            .filter(|&host| leftover_entries > 0 && self.listener(host).is_none());
        let listeners = self
            .listeners
            .iter()
            .map(move |(host, state)| (*host, state.entry_count() + left_by(*host)));
        listeners.chain(absent.map(|host| (host, leftover_entries)))
    }

    /// How many sources are listed, or are no longer listed but still being queried.
    pub fn source_load(&self) -> usize {
        let gone = self.source_queries.iter().filter(|&&(source, _)| !self.state.lists(source));
        self.state.source_count() + gone.count()
    }

    /// Applies a record to its host's own state. Returns whether the host has dropped anything, and
    /// whether that was all.
    fn update_listener(
        &mut self,
        report: &Report<'_>,
        timing: &Timing,
        gmi: Instant,
        now: Instant,
    ) -> (bool, bool) {
        let is_older = report.version != Version::V3 && report.kind == RecordType::IsExclude;
        let named = self.named_by(report.host).filter(|_| is_older);
        let listener = self.listener_mut(report.host);
        let queries = match &named {
            Some(named) => listener.apply(RecordType::IsInclude, named, gmi),
            None => listener.apply(report.kind, report.sources, gmi),
        };
        // It may have stood for others, who have until the end of the queries to speak up.
        let end = if timing.hides_viewers { now + timing.last_member_time() } else { now };
        listener.lower_timers(&queries, end);
        (listener.expire(now), listener.end() <= Some(end))
    }

    /// Every IS_EX record deletes the sources that other hosts have named. Back in INCLUDE mode,
    /// those must not wait for the hosts' next reports.
    fn adopt_named_sources(&mut self) {
        for (_, listener) in self.listeners.iter().filter(|(_, state)| !state.is_exclude()) {
            self.state.adopt_requests(listener);
        }
    }

    /// Notes that a host has reported, and in which version. Returns when its report expires.
    fn note_sender(&mut self, report: &Report<'_>, timing: &Timing, now: Instant) -> Instant {
        let has_v1 = report.version == Version::V1 || self.v1_host_present > Some(now);
        let gmi =
            now + if has_v1 { timing.v1_membership_interval() } else { timing.membership_interval };
        match (report.version, report.kind) {
            (Version::V1, RecordType::IsExclude) => self.v1_host_present = Some(gmi),
            (Version::V2, RecordType::IsExclude) => self.v2_host_present = Some(gmi),
            _ if report.host.is_unspecified() => self.anonymous_until = Some(gmi),
            _ => {}
        }
        self.log_compatibility_mode(report.group, now);
        if let Some((silent, _)) = self.awaited_listeners.as_deref_mut() {
            // An older host's report speaks for all, as it suppresses theirs.
            silent.retain(|&host| host != report.host && report.version == Version::V3);
        }
        gmi
    }

    /// §7.3.2: the version of the oldest hosts present, unless all speak IGMPv3 or MLDv2.
    pub fn older_version(&self, now: Instant) -> Option<Version> {
        if self.v1_host_present > Some(now) {
            Some(Version::V1)
        } else if self.v2_host_present > Some(now) {
            Some(Version::V2)
        } else {
            None
        }
    }

    /// Fast leave needs to know every listener. Without that, only the queries can tell who is left.
    fn why_no_fast_leave(&self, timing: &Timing, now: Instant) -> Option<&'static str> {
        if !timing.fast_leave {
            Some("fast_leave is off")
        } else if timing.hides_viewers {
            Some("this link hides viewers")
        } else if self.older_version(now).is_some() {
            Some("older hosts are present, which suppress each other's reports")
        } else if self.has_anonymous_hosts(now) {
            Some("hosts with no address are present, which cannot be told apart")
        } else {
            None
        }
    }

    fn log_compatibility_mode(&mut self, group: IpAddr, now: Instant) {
        let mode = self.older_version(now);
        if mode == self.logged_mode {
            return;
        }
        let [old, new] = [self.logged_mode, mode].map(|mode| mode.unwrap_or(Version::V3));
        let why = if new < old { "a host reports in it" } else { "the older hosts timed out" };
        debug!("{group}: the compatibility mode is {}, as {why}", new.name(Family::of(group)));
        self.logged_mode = mode;
    }

    fn log_due_timers(&self, group: IpAddr, now: Instant) {
        for (host, state) in &self.listeners {
            if let Some(timers) = state.due_timers(now) {
                debug!("{group}: {host} did not report in time for {timers}");
            }
        }
        if let Some(timers) = self.state.due_timers(now) {
            debug!("{group}: {timers} expired");
        }
    }

    fn leftover_entries(&self) -> usize {
        self.state
            .entry_count()
            .saturating_sub(self.listeners.iter().map(|(_, state)| state.entry_count()).sum())
    }

    fn position(&self, host: IpAddr) -> Result<usize, usize> {
        self.listeners.binary_search_by_key(&host, |&(address, _)| address)
    }

    fn listener_mut(&mut self, host: IpAddr) -> &mut GroupState {
        let index = self.position(host).unwrap_or_else(|index| {
            self.listeners.reserve_exact(1);
            self.listeners.insert(index, (host, GroupState::default()));
            index
        });
        &mut self.listeners[index].1
    }

    /// Asks only about what is not already being asked about, so a repeated leave prolongs nothing.
    /// Returns whether there was anything new to ask.
    fn schedule_queries(
        &mut self,
        queries: &SpecificQueries,
        timing: &Timing,
        now: Instant,
    ) -> bool {
        let limit = now + timing.last_member_time();
        let fresh = SpecificQueries {
            group: queries.group && self.state.group_timer() > Some(limit),
            sources: queries
                .sources
                .addresses()
                .filter(|&s| self.state.source_timer(s) > Some(limit))
                .collect(),
        };
        if fresh == SpecificQueries::default() {
            return false;
        }
        if fresh.group {
            self.group_queries = timing.robustness;
        }
        self.source_queries.retain(|&(source, _)| !fresh.sources.contains(source));
        self.source_queries
            .extend(fresh.sources.addresses().map(|source| (source, timing.robustness)));
        self.next_query = Some(now);
        self.state.lower_timers(&fresh, limit);
        for (_, listener) in &mut self.listeners {
            listener.lower_timers(&fresh, limit + timing.listener_grace);
        }
        true
    }

    /// Fast leave: drops at once whatever `queries` ask about and no tracked host wants. The queries
    /// still go out, for snooping switches and for a host whose report was lost.
    /// Returns whether it dropped anything.
    fn fast_leave(&mut self, mut queries: SpecificQueries, now: Instant) -> bool {
        let listeners = || self.listeners.iter().map(|(_, state)| state);
        queries.group &= !listeners().any(GroupState::is_exclude);
        queries.sources = queries
            .sources
            .addresses()
            .filter(|&s| !listeners().any(|state| state.admits(s)))
            .collect();
        if queries.group {
            self.adopt_named_sources();
        }
        self.state.lower_timers(&queries, now);
        self.state.expire(now)
    }
}

fn log_leave(&Report { host, group, .. }: &Report<'_>, why_not_fast: Option<&str>) {
    match why_not_fast {
        None => debug!("{group}: fast leave for {host}, as no other host wants what it left"),
        Some(why) => debug!("{group}: no fast leave for {host}, as {why}"),
    }
}
