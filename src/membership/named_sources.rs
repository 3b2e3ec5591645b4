//! The sources that each host has lately named in source-specific groups.
//!
//! One IGMPv2 or MLDv1 query makes a host report without sources for minutes. If it then changes
//! back to an earlier channel, or the link has been down, only this tells which source it means.

use std::net::IpAddr;
use std::time::Duration;

use super::SourceSet;
use crate::time::Instant;

const MAX_ENTRIES: usize = 256;
const MAX_SOURCES: usize = 8;
/// How long hosts keep to an older version after one query in it (§8.12).
pub(crate) const OLDER_QUERIER_PRESENT: Duration = Duration::from_secs(260);

/// What the hosts of one link have named, and whether they may now be unable to.
#[derive(Debug, Default)]
pub(super) struct NamedSources {
    /// A host and a group, with the sources. The oldest is first.
    entries: Vec<((IpAddr, IpAddr), SourceSet)>,
    older_until: Option<Instant>,
}

impl NamedSources {
    pub fn note_older_query(&mut self, now: Instant) {
        self.older_until = Some(now + OLDER_QUERIER_PRESENT);
    }

    pub fn expects_older_reports(&self, now: Instant) -> bool {
        self.older_until > Some(now)
    }

    /// `None` means that the host now asks for any source.
    pub fn keep(&mut self, host: IpAddr, group: IpAddr, sources: Option<SourceSet>) {
        self.entries.retain(|(key, _)| *key != (host, group));
        if let Some(sources) = sources.filter(|sources| sources.len() <= MAX_SOURCES) {
            if self.entries.len() == MAX_ENTRIES {
                self.entries.remove(0);
            }
            self.entries.push(((host, group), sources));
        }
    }

    /// What an older report of this host stands for, if a query may have forced it to send one.
    pub fn recall(&self, host: IpAddr, group: IpAddr, now: Instant) -> Option<SourceSet> {
        let entries = if self.expects_older_reports(now) { &self.entries[..] } else { &[] };
        entries.iter().find(|(key, _)| *key == (host, group)).map(|(_, sources)| sources.clone())
    }
}
