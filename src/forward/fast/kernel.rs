//! What the fast path keeps in the kernel: its maps, and a program on each upstream device.

use std::cell::Cell;
use std::net::SocketAddr;
use std::time::Duration;
use std::{io, thread};

use bytemuck::{Zeroable, bytes_of, bytes_of_mut, cast_slice_mut};
use litemap::LiteMap;
use log::{Level, debug, log_enabled};
use nix::errno::Errno;

use super::layout::*;
use super::meter::Moment;
use super::program::{self, TRIP_BITS};
use super::reason::{PathReason, errno};
use crate::forward::ports::UpstreamPort;
use crate::sys::bpf::{Attachment, Map, Program};
use crate::sys::netlink::{self, Framing, Link};
use crate::time::Instant;
use crate::wire::checksum::Checksum;
use crate::wire::ip::protocol;
use crate::wire::{ChannelKey, Family};

/// Of a millisecond each: three ticks of the slowest timer.
const REFILL_WAITS: u32 = 30;
/// Far from the marks that firewalls and VPNs use.
const MARK_PREFIX: u32 = 0xa3 << 24;

/// What the fast path holds in the kernel: its programs, their maps and their attachments.
pub(super) struct Kernel {
    /// First, so that forwarding ends before anything else is let go.
    attachments: LiteMap<u32, Attachment>,
    /// Where merged packets are split.
    loopback: Option<Attachment>,
    /// Tells the packets that this daemon has sent there from those of any other.
    mark: u32,
    maps: Maps,
    /// For devices with and without an Ethernet header, each loaded when first needed.
    programs: [Option<Result<Program, Errno>>; 2],
    /// Slots that have been given back, highest first. All from `slots_used` on are free too.
    free_slots: Vec<u32>,
    slots_used: u32,
    out_of_memory: Cell<bool>,
}

impl Kernel {
    /// The one in `place`, which is set up if need be.
    pub fn get(place: &mut Option<Kernel>) -> Result<&mut Kernel, PathReason> {
        match place {
            Some(kernel) => Ok(kernel),
            None => Ok(place.insert(Kernel {
                attachments: LiteMap::new(),
                loopback: None,
                mark: MARK_PREFIX | (((Instant::now().clock() as u32) << TRIP_BITS) & 0x00ff_ffff),
                maps: Maps::new().map_err(|error| PathReason::Load(errno(&error)))?,
                programs: [None, None],
                free_slots: Vec::new(),
                slots_used: 0,
                out_of_memory: Cell::new(false),
            })),
        }
    }

    /// Finds the device on which a port gets its packets, and puts the program there.
    pub fn open(
        &mut self,
        port: &UpstreamPort,
        relay: Option<SocketAddr>,
        links: &[Link],
    ) -> Result<Input, PathReason> {
        let input = match port {
            UpstreamPort::Native(port) => Input { device: port.device, ..Input::zeroed() },
            UpstreamPort::Tunnel(port) => {
                let relay = relay.ok_or(PathReason::NoDevice)?;
                let socket = port.socket(Family::of(relay.ip())).ok_or(PathReason::NoDevice)?;
                tunnel_input(relay, socket.local().port(), port.device)
                    .map_err(|_| PathReason::NoDevice)?
            }
        };
        let link = links.iter().find(|link| link.index == input.device);
        let link =
            link.filter(|link| link.framing != Framing::Loopback).ok_or(PathReason::NoDevice)?;
        if !self.attachments.contains_key(&link.index) {
            let attachment = Attachment::new(self.program(link.framing)?, link.index, 0);
            let attachment = attachment.map_err(|error| PathReason::Attach(errno(&error)))?;
            debug!("fast path: attached to {} by {}", link.name, attachment.method());
            self.attachments.insert(link.index, attachment);
        }
        self.follow_loopback(link.index, links);
        Ok(input)
    }

    /// Lets the program split merged packets while `lo` is up. Each daemon needs a filter of its
    /// own there, so it is numbered by the `upstream` device.
    fn follow_loopback(&mut self, upstream: u32, links: &[Link]) {
        if self.loopback.is_none() {
            let program = self.program(Framing::Ethernet).ok();
            self.loopback = program.and_then(|each| Attachment::new(each, LOOPBACK, upstream).ok());
        }
        let is_up = links.iter().any(|link| link.index == LOOPBACK && link.up);
        let splits = u32::from(is_up && self.loopback.is_some());
        // An array has room for every value, so this cannot fail.
        let _ = self.maps.splits.set(bytes_of(&0u32), bytes_of(&splits));
    }

    /// Detaches from the devices that are not `wanted`.
    pub fn retain(&mut self, wanted: &dyn Fn(u32) -> bool) {
        self.attachments.retain(|&device, _| wanted(device));
        self.loopback.take_if(|_| self.attachments.is_empty());
    }

    pub fn restore_attachments(&self) {
        for attachment in self.attachments.values().chain(&self.loopback) {
            // If this fails, the channels stay in user space, and status says so.
            let _ = attachment.restore();
        }
    }

    pub fn set_route(&self, key: &ChannelKey, route: &Route) -> Result<(), PathReason> {
        self.insert(&self.maps.routes[key.family().index()], &route_key(key), bytes_of(route))
    }

    pub fn remove_route(&self, key: &ChannelKey) {
        // Its only error is that there is none.
        let _ = self.maps.routes[key.family().index()].remove(&route_key(key));
    }

    /// A place for a channel's counts, all zero. It is the lowest, for the sake of the quicker map.
    pub fn take_slot(&mut self) -> Result<u32, PathReason> {
        let slot = self.free_slots.last().copied().unwrap_or(self.slots_used);
        let zeroes = vec![0; self.maps.counters.value_len()];
        self.maps.counters.set(bytes_of(&slot), &zeroes).map_err(|_| PathReason::Full)?;
        self.set_stream(slot, &Stream::zeroed())?;
        if self.free_slots.pop().is_none() {
            self.slots_used += 1;
        }
        Ok(slot)
    }

    /// Readies a slot that has been out of use, so that what it missed does not count as lost.
    pub fn resume_slot(&self, slot: u32) -> Result<u32, PathReason> {
        let stream = self.stream(slot).map_err(|_| PathReason::Full)?;
        self.set_stream(slot, &Stream { sequences: Zeroable::zeroed(), ..stream })?;
        Ok(slot)
    }

    pub fn free_slot(&mut self, slot: u32) {
        let _ = self.maps.streams.remove(bytes_of(&slot));
        self.free_slots.insert(self.free_slots.partition_point(|&free| free > slot), slot);
    }

    /// Those of every slot, read in one call.
    pub fn counters(&self, now: Moment) -> io::Result<Vec<Counters>> {
        let cpus = self.maps.counters.value_len() / size_of::<Counters>();
        let mut copies = vec![Counters::zeroed(); self.slots_used as usize * cpus];
        self.maps.counters.get_first(cast_slice_mut(&mut copies))?;
        Ok(copies.chunks(cpus).map(|copies| now.total(copies)).collect())
    }

    pub fn counters_of(&self, slot: u32, now: Moment) -> io::Result<Counters> {
        let cpus = self.maps.counters.value_len() / size_of::<Counters>();
        let mut copies = vec![Counters::zeroed(); cpus];
        self.maps.counters.get(bytes_of(&slot), cast_slice_mut(&mut copies))?;
        Ok(now.total(&copies))
    }

    pub fn stream(&self, slot: u32) -> io::Result<Stream> {
        let mut stream = Stream::zeroed();
        self.streams(slot).get(bytes_of(&slot), bytes_of_mut(&mut stream))?;
        Ok(stream)
    }

    fn streams(&self, slot: u32) -> &Map {
        if slot < FIRST_STREAMS { &self.maps.first_streams } else { &self.maps.streams }
    }

    fn set_stream(&self, slot: u32, stream: &Stream) -> Result<(), PathReason> {
        self.insert(self.streams(slot), bytes_of(&slot), bytes_of(stream))
    }

    /// The kernel takes entries from a small stock, which on MIPS and some ARM routers it refills
    /// only at its next timer tick. So "out of memory" is worth a short wait, unless it has lasted.
    fn insert(&self, map: &Map, key: &[u8], value: &[u8]) -> Result<(), PathReason> {
        let mut waits = if self.out_of_memory.get() { 0 } else { REFILL_WAITS };
        loop {
            let result = map.set(key, value).map_err(|error| errno(&error));
            self.out_of_memory.set(result == Err(Errno::ENOMEM));
            if !self.out_of_memory.get() || waits == 0 {
                return result.map_err(|_| PathReason::Full);
            }
            waits -= 1;
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn program(&mut self, framing: Framing) -> Result<&Program, PathReason> {
        let bare = framing == Framing::Bare;
        let program = self.programs[usize::from(bare)].get_or_insert_with(|| {
            let link_len = if bare { 0 } else { ETHERNET_HEADER_LEN };
            let assemble = |in_place| program::assemble(&self.maps, link_len, self.mark, in_place);
            Program::load(&assemble(true)).or_else(|error| {
                debug!("fast path: the program may not read packets in place: {error}");
                let code = assemble(false);
                Program::load(&code).map_err(|error| {
                    if log_enabled!(Level::Debug) {
                        debug!("fast path: the kernel says: {}", Program::verifier_log(&code));
                    }
                    errno(&error)
                })
            })
        });
        program.as_ref().map_err(|&error| PathReason::Load(error))
    }
}

/// The relay answers to the address, and is taken to answer by the device, that we reach it from.
fn tunnel_input(relay: SocketAddr, port: u16, device: Option<u32>) -> io::Result<Input> {
    let (device, local) = netlink::route_to(relay.ip(), device)?;
    let pseudo_header = !Checksum::pseudo_header(relay.ip(), local, protocol::UDP, 0).finish();
    Ok(Input {
        device,
        pseudo_header: pseudo_header.to_be().into(),
        address_len: Family::of(local).address_len() as u32,
        relay: padded(relay.ip()),
        local: padded(local),
        ports: [relay.port(), port].map(u16::to_be_bytes),
    })
}
