//! Holding a relay's discovery addresses on `anycast_device` only while it has room, so that the
//! routing daemon announces them only then (RFC 7450 §5.3.3.8).

use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::proxy::Proxy;
use crate::sys::netlink::{self, Link};
use crate::wire::Prefix;

/// An address that was given up stays away this long, so a relay at its limit does not flap the route.
const HOLD_OFF: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Anycast {
    /// Device and address, and whether we last added or removed it.
    known: Vec<((u32, IpAddr), bool)>,
    held_off_until: Option<Instant>,
}

impl Anycast {
    pub fn update(&mut self, proxy: &Proxy, links: &[Link], now: Instant) {
        self.held_off_until.take_if(|until| *until <= now);
        let has_upstream = proxy.upstreams.iter().any(|upstream| upstream.attachment.is_ok());
        let mut wanted = Vec::new();
        for downstream in &proxy.downstreams {
            let Some(relay) = downstream.relay() else { continue };
            let settings = relay.settings();
            let Some(link) =
                links.iter().find(|link| Some(&link.name) == settings.anycast_device.as_ref())
            else {
                continue;
            };
            let has_room =
                has_upstream && downstream.attachment.is_ok() && relay.fullness().is_none();
            for place in settings.anycast.iter().map(|&address| (link.index, address)) {
                wanted.push((
                    place,
                    has_room
                        && (self.held_off_until.is_none() || self.known.contains(&(place, true))),
                ));
            }
        }
        if self.known.iter().any(|&(place, held)| held && wanted.contains(&(place, false))) {
            self.held_off_until = Some(now + HOLD_OFF);
        }
        self.apply(wanted);
    }

    /// A link that goes down loses its IPv6 addresses, so after a change they are added again.
    pub fn recheck(&mut self, links: &[Link]) {
        let is_there = |(device, address)| {
            links.iter().any(|link| {
                link.index == device && link.addresses.iter().any(|a| a.address == address)
            })
        };
        for &(place, _) in self.known.iter().filter(|&&(place, held)| held && !is_there(place)) {
            _ = netlink::add_address(place.0, place.1, Prefix::host(place.1).length());
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.held_off_until
    }

    pub fn give_up(&mut self) {
        self.apply(Vec::new());
    }

    fn apply(&mut self, wanted: Vec<((u32, IpAddr), bool)>) {
        let dropped = self
            .known
            .iter()
            .filter(|&&(place, held)| held && wanted.iter().all(|(other, _)| *other != place));
        let changed = wanted.iter().filter(|entry| !self.known.contains(entry));
        for ((device, address), hold) in
            dropped.map(|&(place, _)| (place, false)).chain(changed.copied())
        {
            let length = Prefix::host(address).length();
            if !hold {
                // It need not be there: this also clears what a killed daemon left.
                if netlink::remove_address(device, address, length).is_ok() {
                    log::info!("gave up the anycast address {address}");
                }
            } else if let Err(error) = netlink::add_address(device, address, length) {
                log::error!("cannot add the anycast address {address}: {error}");
            } else {
                log::info!("holding the anycast address {address}");
            }
        }
        self.known = wanted;
    }
}
