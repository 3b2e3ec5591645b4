//! Where real relays depart from RFC 7450, and what a tunnel does about it (`docs/interop.md`).

use std::net::IpAddr;
use std::time::Duration;

use crate::amt::gateway::FALLBACK_DELAY;
use crate::membership::Filter;
use crate::time::Instant;
use crate::wire::Family;
use crate::wire::gmp::{Message, Record, RecordType};

/// Using one family's MAC for the reports of both.
///
/// The Linux relay ignores a Request for MLD, but takes MLD under the IGMP Query's MAC. amtrelayd
/// ignores the P flag, and answers every Request in one family.
#[derive(Debug, Default)]
pub(super) struct MacSharing {
    /// The families whose Requests the relay does not answer in kind.
    borrows: [bool; 2],
    /// When to stop waiting for a family's own Query.
    fallback_at: Option<Instant>,
}

impl MacSharing {
    pub(super) fn borrows(&self, family: Family) -> bool {
        self.borrows[family.index()]
    }

    /// The families that a new cycle must ask for, so that those in `wanted` get a MAC.
    pub(super) fn start_cycle(
        &mut self,
        wanted: [bool; 2],
        round_trip: Duration,
        now: Instant,
    ) -> [bool; 2] {
        let borrows = Family::BOTH.into_iter().any(|f| wanted[f.index()] && self.borrows(f));
        let asks_only_for_mld = !borrows && !wanted[Family::V4.index()];
        self.fallback_at = asks_only_for_mld.then(|| now + FALLBACK_DELAY.max(2 * round_trip));
        if borrows { [true; 2] } else { wanted }
    }

    /// The first Query of a cycle has come, so the other family's should not be far behind.
    pub(super) fn await_second_query(&mut self, round_trip: Duration, now: Instant) {
        self.fallback_at = Some(now + FALLBACK_DELAY.max(round_trip));
    }

    pub(super) fn note_answer(&mut self, family: Family) {
        self.borrows[family.index()] = false;
    }

    /// Returns whether this is new.
    pub(super) fn borrow(&mut self, family: Family) -> bool {
        !std::mem::replace(&mut self.borrows[family.index()], true)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.fallback_at
    }

    pub(super) fn stop_waiting(&mut self) {
        self.fallback_at = None;
    }
}

/// Getting by without an answer to our Requests.
///
/// freeRtr answers Discovery, but sends its Queries on a timer, the first after a minute. It checks
/// no MAC. A relay that does check drops an Update without one, so trying costs nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Handshake {
    /// No Advertisement has named the relay, so it may not be one at all.
    #[default]
    Required,
    /// A Query should answer each Request, but we join without one after [`QUERY_WAIT`].
    Expected,
    /// We have joined without one, and nothing has come of it yet.
    Overdue,
    /// The relay ignores Requests. It has seemed to answer this many in a row all the same.
    Skipped { answers: u8 },
}

/// How long a relay that has advertised itself gets to answer the first Request.
pub(super) const QUERY_WAIT: Duration = Duration::from_secs(1);

impl Handshake {
    /// The first Query of a cycle has come, this long after the last Request.
    pub(super) fn after_query(self, delay: Duration) -> Handshake {
        match (self, delay < QUERY_WAIT) {
            (Handshake::Required | Handshake::Expected, _) => self,
            (Handshake::Overdue | Handshake::Skipped { answers: 1.. }, true) => Handshake::Expected,
            (Handshake::Skipped { .. }, true) => Handshake::Skipped { answers: 1 },
            (Handshake::Overdue | Handshake::Skipped { .. }, false) => Handshake::SKIPPED,
        }
    }

    pub(super) const SKIPPED: Handshake = Handshake::Skipped { answers: 0 };

    pub(super) fn is_skipped(self) -> bool {
        matches!(self, Handshake::Skipped { .. })
    }
}

/// amtrelayd joins nothing for EXCLUDE with sources, so we ask for all and filter them ourselves.
pub(super) fn without_exclude_list(filter: Filter) -> Filter {
    if filter.is_exclude() { Filter::only(None) } else { filter }
}

/// amtrelayd drops an MLD Report that has one record and no source, as too short. Repeating the
/// record changes nothing else.
pub(super) fn pad_short_report(mut message: Message) -> Message {
    if let Message::Report(records) = &mut message
        && let [only] = &records[..]
        && only.group.is_ipv6()
        && only.sources.is_empty()
    {
        records.push(only.clone());
    }
    message
}

/// The Linux relay sends on for minutes after a BLOCK. An IGMPv2 Leave or an MLDv1 Done is the one
/// thing that stops it at once, while the others need the BLOCK.
pub(super) fn firm_leave(group: IpAddr, source: Option<IpAddr>) -> impl Iterator<Item = Message> {
    let block =
        source.map(|source| Record { kind: RecordType::Block, group, sources: vec![source] });
    block.map(|record| Message::Report(vec![record])).into_iter().chain([Message::Leave { group }])
}
