//! Who else wants a group on the upstream link: other devices, and programs on this machine.

use std::net::IpAddr;

use crate::membership::{GroupState, SourceSet};
use crate::time::Instant;
use crate::wire::Family;
use crate::wire::gmp::{Message, Record, RecordType, Version};

const MAX_MEMBERSHIPS: usize = 256;
/// A device that names more sources in one group is taken to want them all.
const MAX_SOURCES: usize = 16;

/// How to ask the kernel what its own IGMP and MLD do on a device. It tells nobody when that changes,
/// and a leave must not go out on old knowledge, so this is the one thing that control reads itself.
#[derive(Clone, Copy, Debug)]
pub struct HostStack {
    /// By the device's name, the older version that a sysctl demands.
    pub forced_version: fn(&str, Family) -> Option<Version>,
    /// By the device's index, the groups that programs have joined.
    pub groups: fn(u32, Family) -> Vec<IpAddr>,
}

impl Default for HostStack {
    fn default() -> HostStack {
        HostStack { forced_version: |_, _| None, groups: |_, _| Vec::new() }
    }
}

/// The others' memberships in one family.
#[derive(Debug, Default)]
pub(super) struct Neighbours {
    /// As last read from the kernel.
    pub local: Vec<IpAddr>,
    /// A group and a device, with what it has reported. The oldest is first.
    devices: Vec<((IpAddr, IpAddr), GroupState)>,
}

impl Neighbours {
    pub fn note(&mut self, device: IpAddr, record: &Record, until: Instant, now: Instant) {
        let key = (record.group, device);
        let known = self.devices.iter().position(|(known, _)| *known == key);
        let mut state = known.map(|index| self.devices.remove(index).1).unwrap_or_default();
        state.apply_sole(record.kind, &record.sources.clone().into(), until, now);
        if state.source_count() > MAX_SOURCES {
            state.apply(RecordType::IsExclude, &SourceSet::default(), until);
        }
        if !state.is_empty() {
            if self.devices.len() == MAX_MEMBERSHIPS {
                self.devices.remove(0);
            }
            self.devices.push((key, state));
        }
    }

    pub fn want(&self, group: IpAddr, now: Instant) -> bool {
        self.local.contains(&group)
            || self.devices.iter().any(|(key, state)| key.0 == group && state.end() > Some(now))
    }

    /// The network cannot tell our reports from the kernel's. So this takes out of a message
    /// whatever would stop a stream of a program on this machine. Returns whether anything is left.
    pub fn spare_local(&self, message: &mut Message) -> bool {
        match message {
            Message::Leave { group } => !self.local.contains(group),
            Message::Report(records) => {
                records.retain_mut(|record| !self.local.contains(&record.group) || widen(record));
                !records.is_empty()
            }
            _ => true,
        }
    }
}

/// Whether a record can stop a stream.
pub(super) fn narrows(record: &Record) -> bool {
    match record.kind {
        RecordType::ToInclude | RecordType::Block => true,
        RecordType::ToExclude | RecordType::IsExclude => !record.sources.is_empty(),
        RecordType::IsInclude | RecordType::Allow => false,
    }
}

/// Leaves only what a record asks for. Returns whether that is anything.
fn widen(record: &mut Record) -> bool {
    match record.kind {
        RecordType::ToInclude => record.kind = RecordType::Allow,
        RecordType::ToExclude | RecordType::IsExclude => record.sources.clear(),
        RecordType::IsInclude | RecordType::Allow | RecordType::Block => {}
    }
    record.joins()
}
