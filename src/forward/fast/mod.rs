//! The fast path: an eBPF program that forwards in the kernel, from a mirror of the table.
//!
//! A packet is either taken by the program or left untouched for user space, so the two never
//! have to agree on who forwards it. `docs/fast-path.md` has the whole picture.

mod kernel;
mod layout;
mod meter;
mod program;
mod reason;

use std::net::SocketAddr;

use bytemuck::Zeroable;
use litemap::LiteMap;

use self::kernel::Kernel;
use self::layout::*;
use self::meter::{Folded, Moment};
pub use self::reason::PathReason;
use super::ends::Ends;
use crate::forward::table::{self, Cursor, Input, Table};
use crate::wire::{ChannelKey, Drops, addr};

/// Where an input of the table is to be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inlet {
    Native {
        device: u32,
    },
    /// `port` and `device` are what our socket is bound to.
    Tunnel {
        relay: SocketAddr,
        port: u16,
        device: Option<u32>,
    },
}

#[derive(Default)]
pub struct FastPath {
    enabled: bool,
    /// Packets have begun to miss the program, so the route to their relay may have changed.
    stale: bool,
    /// Set up when the first channel could use it.
    kernel: Option<Kernel>,
    entrances: LiteMap<Input, Result<layout::Input, PathReason>>,
    channels: LiteMap<ChannelKey, Channel>,
}

#[derive(Clone, Copy, Default)]
struct Channel {
    /// Whether the program has a route that forwards it, and if not, why.
    installed: bool,
    refused: Option<PathReason>,
    /// Why its packets come through user space although the program has such a route.
    diverted: Option<PathReason>,
    /// Kept until the channel ends, so that no count is lost when it changes paths.
    slot: Option<u32>,
    folded: Folded,
    /// The meter's count of packets through user space when we last looked.
    recorded: u64,
}

impl FastPath {
    /// Why a channel goes through user space, or `None` if it does not.
    pub fn reason(&self, key: &ChannelKey) -> Option<PathReason> {
        let channel = self.channels.get(key);
        channel.map_or(Some(PathReason::Off), |channel| channel.refused.or(channel.diverted))
    }

    /// Whether there is an (S,G) route beside a (*,G) route, which inherits its counts when it
    /// ends. They must then be collected before the table changes.
    pub fn has_overrides(&self) -> bool {
        let mut neighbours = self.channels.iter().zip(self.channels.iter().skip(1));
        neighbours
            .any(|((first, _), (second, _))| first.source.is_none() && first.group == second.group)
    }

    /// Mirrors the routes that have changed.
    pub fn update(&mut self, table: &mut Table, ends: &Ends<'_>) {
        if self.stale {
            return self.refresh(true, table, ends);
        }
        let changes = table.take_changes();
        if self.enabled {
            self.mirror_all(changes, table, ends);
        }
    }

    /// Mirrors everything afresh, after a change of settings, devices, addresses or routes.
    /// Before switching it off, [`FastPath::detach`] it and [`FastPath::collect`] what it has counted.
    pub fn refresh(&mut self, enabled: bool, table: &mut Table, ends: &Ends<'_>) {
        if !enabled {
            *self = FastPath::default();
            return;
        }
        (self.enabled, self.stale) = (true, false);
        self.entrances.clear();
        let mut keys = table.take_changes();
        keys.extend(table.iter().map(|(key, _)| *key));
        self.mirror_all(keys, table, ends);
        if let Some(kernel) = &mut self.kernel {
            let entrances = || self.entrances.values().flatten();
            kernel.retain(&|device| entrances().any(|input| input.device == device));
            kernel.restore_attachments();
        }
    }

    /// Stops the program, so that its counts are final.
    pub fn detach(&mut self) {
        self.kernel.iter_mut().for_each(|kernel| kernel.retain(&|_| false));
    }

    /// Brings the meters up to date with what the program has forwarded.
    pub fn collect(&mut self, table: &mut Table, drops: &mut Drops) {
        let Some(kernel) = &self.kernel else { return };
        let now = Moment::now();
        let Ok(totals) = kernel.counters(now) else { return };
        let (mut astray, mut cursor) = (false, Cursor::default());
        for (key, channel) in self.channels.iter_mut() {
            let (Some(slot), Some(entry)) = (channel.slot, table.get_at(*key, &mut cursor)) else {
                continue;
            };
            let total = totals[slot as usize];
            let in_kernel = total.packets != channel.folded.packets;
            let before = std::mem::replace(&mut channel.recorded, entry.meter.recorded);
            let in_user_space = channel.recorded > before && channel.installed;
            if (in_kernel || in_user_space)
                && let (Ok(stream), Some(meter)) = (kernel.stream(slot), table.meter_mut(key))
            {
                channel.folded.catch_up((&total, &stream), key.family(), meter, drops, now);
                let passed = now.pass_reason(&stream).map(PathReason::Passed);
                if in_kernel && passed.is_none() {
                    meter.loss.restart();
                }
                let lost_sight = !in_kernel && passed.is_none();
                astray |= lost_sight;
                self.stale |= lost_sight && channel.diverted != Some(PathReason::Unrecognised);
                channel.diverted = passed.or(lost_sight.then_some(PathReason::Unrecognised));
            }
        }
        // Nothing tells us when a qdisc is replaced.
        if astray {
            kernel.restore_attachments();
        }
    }

    fn mirror_all(&mut self, mut keys: Vec<ChannelKey>, table: &Table, ends: &Ends<'_>) {
        // A (*,G) route must never get the packets of a source that has a route of its own.
        // So it sorts first, to go before they do, and it knows of them all before it comes.
        keys.sort_unstable();
        keys.dedup();
        for key in &keys {
            self.channels.entry(*key).or_default();
        }
        for key in &keys {
            self.mirror(key, table, ends);
        }
    }

    fn mirror(&mut self, key: &ChannelKey, table: &Table, ends: &Ends<'_>) {
        let Some(entry) = table.get(key) else { return self.forget(key) };
        let mut channel = self.channels.get(key).copied().unwrap_or_default();
        let route = self.plan(key, &entry.route, ends);
        channel.refused = route.and_then(|route| self.install(key, route, &mut channel)).err();
        if !channel.installed || channel.refused.is_some() {
            (channel.diverted, channel.recorded) = (None, entry.meter.recorded);
        }
        channel.installed = channel.refused.is_none();
        self.channels.insert(*key, channel);
        if channel.installed {
            return;
        }
        let any_source = ChannelKey::any_source(key.group);
        if self.channels.get(&any_source).is_some_and(|channel| channel.installed) {
            self.mirror(&any_source, table, ends);
        }
        let shielding = self.channels.get(&any_source).is_some_and(|channel| channel.installed);
        if let (Some(kernel), false) = (&self.kernel, shielding) {
            kernel.remove_route(key);
        }
    }

    fn forget(&mut self, key: &ChannelKey) {
        let slot = self.channels.remove(key).and_then(|channel| channel.slot);
        if let Some(kernel) = &mut self.kernel {
            kernel.remove_route(key);
            slot.into_iter().for_each(|slot| kernel.free_slot(slot));
        }
    }

    /// The route for the program, but for its slot.
    fn plan(
        &mut self,
        key: &ChannelKey,
        route: &table::Route,
        ends: &Ends<'_>,
    ) -> Result<Route, PathReason> {
        let inlet = ends.inlet(route.input)?;
        let mut planned = Route { mtu: MAX_PACKET_LEN, ..Route::zeroed() };
        let mut outputs = planned.outputs.iter_mut();
        for &downstream in &route.outputs {
            let Some(link) = ends.outlet(downstream)? else { continue };
            if inlet == (Inlet::Native { device: link.index }) {
                continue;
            }
            *outputs.next().ok_or(PathReason::ManyOutputs)? = Output::new(link, key.group);
            planned.mtu = planned.mtu.min(link.mtu);
        }
        if planned.outputs[0].device == 0 || !addr::is_routable_group(key.group) {
            return Err(PathReason::NoOutput);
        }
        if key.source.is_none() && !route.sources.is_empty() {
            let mut ranges = planned.sources.iter_mut();
            for prefix in route.sources.iter().filter(|prefix| prefix.family() == key.family()) {
                *ranges.next().ok_or(PathReason::ManySources)? = Range::new(prefix);
            }
            planned.source_count = (MAX_SOURCES - ranges.len()) as u32;
            if planned.source_count == 0 {
                return Err(PathReason::NoOutput);
            }
        }
        planned.input = self.entrance(route.input, inlet, ends)?;
        Ok(planned)
    }

    fn entrance(
        &mut self,
        input: Input,
        inlet: Inlet,
        ends: &Ends<'_>,
    ) -> Result<layout::Input, PathReason> {
        if let Some(&known) = self.entrances.get(&input) {
            return known;
        }
        let entrance =
            Kernel::get(&mut self.kernel).and_then(|kernel| kernel.open(inlet, ends.links));
        if self.entrances.len() >= MAX_CHANNELS as usize {
            self.entrances.clear();
        }
        self.entrances.insert(input, entrance);
        entrance
    }

    fn install(
        &mut self,
        key: &ChannelKey,
        route: Route,
        channel: &mut Channel,
    ) -> Result<(), PathReason> {
        let kernel = Kernel::get(&mut self.kernel)?;
        let slot = match channel.slot {
            Some(slot) if channel.installed => slot,
            Some(slot) => kernel.resume_slot(slot)?,
            None => *channel.slot.insert(kernel.take_slot()?),
        };
        if key.source.is_none() {
            for (source, state) in table::of_group(&self.channels, key.group).skip(1) {
                if !state.installed {
                    kernel.set_route(source, &Route::zeroed())?;
                }
            }
        }
        kernel.set_route(key, &Route { slot, ..route })
    }
}
