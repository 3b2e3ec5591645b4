//! A router's state for one group, and the tables of §6.4 that change it.

use std::fmt;
use std::net::IpAddr;

use super::{Filter, SourceSet};
use crate::time::{Instant, earliest, is_due};
use crate::wire::display::Sources;
use crate::wire::gmp::RecordType;

/// INCLUDE (A), or EXCLUDE (X, Y) with X the sources whose timers run and Y the others (§6.2).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct GroupState {
    /// When the group timer expires. It is set in EXCLUDE mode, and only then.
    group_timer: Option<Instant>,
    /// Sorted by address.
    sources: Vec<Source>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Source {
    address: IpAddr,
    timer: Option<Instant>,
}

/// The queries that a table row sends: Q(G) and Q(G, sources).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpecificQueries {
    pub group: bool,
    pub sources: SourceSet,
}

/// Names, for the log, the timers that [`GroupState::expire`] is about to act on.
pub struct DueTimers {
    group: bool,
    sources: SourceSet,
}

impl fmt::Display for DueTimers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.sources.is_empty() {
            return f.write_str("the group timer");
        }
        let group = if self.group { "the group timer and " } else { "" };
        write!(f, "{group}the source timers of {}", Sources(&self.sources))
    }
}

impl GroupState {
    /// Applies one record. `gmi` is when a timer set to the Group Membership Interval expires.
    pub fn apply(
        &mut self,
        kind: RecordType,
        reported: &SourceSet,
        gmi: Instant,
    ) -> SpecificQueries {
        use RecordType::*;
        let mut queries = SpecificQueries::default();
        match (self.group_timer, kind) {
            // INCLUDE (A)    IS_IN (B), ALLOW (B)   INCLUDE (A+B)        (B)=GMI
            // EXCLUDE (X,Y)  IS_IN (A), ALLOW (A)   EXCLUDE (X+A, Y-A)   (A)=GMI
            (_, IsInclude | Allow) => self.request(reported, gmi),

            // INCLUDE (A)    TO_IN (B)   INCLUDE (A+B)        (B)=GMI, Q(G, A-B)
            // EXCLUDE (X,Y)  TO_IN (A)   EXCLUDE (X+A, Y-A)   (A)=GMI, Q(G, X-A), Q(G)
            (group_timer, ToInclude) => {
                self.request(reported, gmi);
                queries.sources = self.requested().difference(reported);
                queries.group = group_timer.is_some();
            }

            // INCLUDE (A)    BLOCK (B)   INCLUDE (A)          Q(G, A*B)
            (None, Block) => queries.sources = self.requested().intersection(reported),

            // EXCLUDE (X,Y)  BLOCK (A)   EXCLUDE (X+(A-Y), Y) (A-X-Y)=Group Timer, Q(G, A-Y)
            (Some(group_timer), Block) => {
                self.add_unknown(reported, Some(group_timer));
                queries.sources = self.requested().intersection(reported);
            }

            // INCLUDE (A)    IS_EX (B)   EXCLUDE (A*B, B-A)   (B-A)=0, Delete (A-B), Group Timer=GMI
            (None, IsExclude) => self.exclude(reported, None, gmi),

            // INCLUDE (A)    TO_EX (B)   the same, and Q(G, A*B)
            (None, ToExclude) => {
                self.exclude(reported, None, gmi);
                queries.sources = self.requested();
            }

            // EXCLUDE (X,Y)  IS_EX (A)   EXCLUDE (A-Y, Y*A)   (A-X-Y)=GMI, Delete (X-A), (Y-A),
            //                                                 Group Timer=GMI
            (Some(_), IsExclude) => self.exclude(reported, Some(gmi), gmi),

            // EXCLUDE (X,Y)  TO_EX (A)   the same, but (A-X-Y)=Group Timer, and Q(G, A-Y)
            (Some(group_timer), ToExclude) => {
                self.exclude(reported, Some(group_timer), gmi);
                queries.sources = self.requested();
            }
        }
        queries
    }

    /// Applies a record to the state of a single listener. Nobody else could answer a query, so
    /// whatever the table would query is dropped at once. Returns whether anything was.
    pub fn apply_sole(
        &mut self,
        kind: RecordType,
        reported: &SourceSet,
        gmi: Instant,
        now: Instant,
    ) -> bool {
        let queries = self.apply(kind, reported, gmi);
        self.lower_timers(&queries, now);
        self.expire(now)
    }

    /// §6.6.1: makes the queried timers expire by `limit`, unless a report restarts them first.
    pub fn lower_timers(&mut self, queries: &SpecificQueries, limit: Instant) {
        if queries.group {
            self.group_timer = self.group_timer.map(|timer| timer.min(limit));
        }
        for source in
            self.sources.iter_mut().filter(|source| queries.sources.contains(source.address))
        {
            source.timer = source.timer.map(|timer| timer.min(limit));
        }
    }

    /// Acts on the timers that have expired (§6.3, §6.5). Returns whether there were any.
    pub fn expire(&mut self, now: Instant) -> bool {
        if !is_due(self.deadline(), now) {
            return false;
        }
        for source in &mut self.sources {
            source.timer.take_if(|timer| *timer <= now);
        }
        self.group_timer.take_if(|timer| *timer <= now);
        if self.group_timer.is_none() {
            self.sources.retain(|source| source.timer.is_some());
        }
        true
    }

    /// The timers that have expired by `now`, if any have.
    pub fn due_timers(&self, now: Instant) -> Option<DueTimers> {
        if !is_due(self.deadline(), now) {
            return None;
        }
        let mut sources = SourceSet::default();
        for source in self.sources.iter().filter(|source| is_due(source.timer, now)) {
            sources.insert(source.address);
        }
        Some(DueTimers { group: is_due(self.group_timer, now), sources })
    }

    /// Restarts every timer that runs.
    pub fn prolong(&mut self, until: Instant) {
        let sources = self.sources.iter_mut().map(|source| &mut source.timer);
        for timer in sources.chain([&mut self.group_timer]).flatten() {
            *timer = until.max(*timer);
        }
    }

    pub fn prolong_group_timer(&mut self, until: Instant) {
        self.group_timer = self.group_timer.map(|timer| timer.max(until));
    }

    /// Requests the sources that `other` requests, for at least as long.
    pub fn adopt_requests(&mut self, other: &GroupState) {
        for source in other.sources.iter().filter(|source| source.timer.is_some()) {
            let ours = self.entry(source.address, None);
            ours.timer = ours.timer.max(source.timer);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.sources.iter().map(|source| source.timer).chain([self.group_timer]))
    }

    /// When the last of its timers expires.
    pub fn end(&self) -> Option<Instant> {
        self.sources.iter().map(|source| source.timer).fold(self.group_timer, Option::max)
    }

    pub fn group_timer(&self) -> Option<Instant> {
        self.group_timer
    }

    pub fn source_timer(&self, source: IpAddr) -> Option<Instant> {
        self.find(source)?.timer
    }

    pub fn is_exclude(&self) -> bool {
        self.group_timer.is_some()
    }

    pub fn is_empty(&self) -> bool {
        !self.is_exclude() && self.sources.is_empty()
    }

    pub fn lists(&self, source: IpAddr) -> bool {
        self.find(source).is_some()
    }

    pub fn source_count(&self) -> usize {
        self.sources.len()
    }

    /// The size that limits apply to: one entry for each source, and one for EXCLUDE mode.
    pub fn entry_count(&self) -> usize {
        self.sources.len() + usize::from(self.is_exclude())
    }

    /// The forwarding rule of §6.3.
    pub fn admits(&self, source: IpAddr) -> bool {
        self.find(source).map_or(self.is_exclude(), |source| source.timer.is_some())
    }

    /// A in INCLUDE mode, X in EXCLUDE mode.
    pub fn requested(&self) -> SourceSet {
        self.sources_where(|source| source.timer.is_some())
    }

    pub fn filter(&self) -> Filter {
        match self.group_timer {
            None => Filter::Include(self.requested()),
            Some(_) => Filter::Exclude(self.sources_where(|source| source.timer.is_none())),
        }
    }

    fn sources_where(&self, wanted: fn(&&Source) -> bool) -> SourceSet {
        self.sources.iter().filter(wanted).map(|source| source.address).collect()
    }

    fn request(&mut self, sources: &SourceSet, until: Instant) {
        for address in sources.addresses() {
            self.entry(address, None).timer = Some(until);
        }
    }

    fn add_unknown(&mut self, sources: &SourceSet, timer: Option<Instant>) {
        for address in sources.addresses() {
            self.entry(address, timer);
        }
    }

    /// Keeps exactly the reported sources; those that are new get `timer`.
    fn exclude(&mut self, reported: &SourceSet, timer: Option<Instant>, gmi: Instant) {
        self.sources.retain(|source| reported.contains(source.address));
        self.add_unknown(reported, timer);
        self.group_timer = Some(gmi);
    }

    fn position(&self, address: IpAddr) -> Result<usize, usize> {
        self.sources.binary_search_by_key(&address, |source| source.address)
    }

    fn find(&self, address: IpAddr) -> Option<&Source> {
        self.position(address).ok().map(|index| &self.sources[index])
    }

    fn entry(&mut self, address: IpAddr, timer: Option<Instant>) -> &mut Source {
        let index = self.position(address).unwrap_or_else(|index| {
            // Most groups have one source for life; the default growth would reserve four.
            self.sources.reserve_exact(1);
            self.sources.insert(index, Source { address, timer });
            index
        });
        &mut self.sources[index]
    }
}
