//! Holding a relay's discovery addresses on `anycast_device` only while it has room, so that the
//! routing daemon announces them only then (RFC 7450 §5.3.3.8).

use std::net::IpAddr;
use std::time::Duration;

use crate::proxy::Proxy;
use crate::sys::netlink::{self, Link};
use crate::time::{Instant, earliest};
use crate::wire::Prefix;

/// The kernel removes an address that is not renewed for this long, so a daemon that is killed or
/// hangs stops attracting gateways too.
const LEASE_SECONDS: u32 = 8;
const RENEWAL: Duration = Duration::from_secs(2);
/// An address that was given up stays away this long, so a relay at its limit does not flap the route.
const HOLD_OFF: Duration = Duration::from_secs(5);

/// The anycast addresses of all relays, each added to its device or removed as room comes and goes.
#[derive(Default)]
pub(super) struct Anycast {
    leases: Vec<Lease>,
}

/// One anycast address on one device, which we must keep renewing.
struct Lease {
    device: u32,
    address: IpAddr,
    state: State,
    /// Before this it is neither renewed nor taken again.
    not_before: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// A daemon before us may have left it there.
    Unknown,
    Held,
    Refused,
    GivenUp,
}

impl Anycast {
    pub fn update(&mut self, proxy: &mut Proxy, links: &[Link], now: Instant) {
        let has_upstream = proxy.upstreams.iter().any(|upstream| upstream.attachment.is_up());
        let mut old = std::mem::take(&mut self.leases);
        for downstream in &mut proxy.downstreams {
            let listens = downstream.attachment.is_up();
            let Some(relay) = downstream.relay_mut() else { continue };
            relay.set_has_upstream(has_upstream);
            let settings = relay.settings();
            let Some(name) = &settings.anycast_device else { continue };
            let Some(link) = links.iter().find(|link| link.name == *name) else { continue };
            let has_room = has_upstream && listens && relay.fullness().is_none();
            for (device, address) in settings.anycast.iter().map(|&address| (link.index, address)) {
                let known = old.iter().position(|l| (l.device, l.address) == (device, address));
                let fresh = Lease { device, address, state: State::Unknown, not_before: None };
                let mut lease = known.map_or(fresh, |index| old.swap_remove(index));
                // The address that Discovery would name must be here to answer.
                let advertised =
                    settings.listen.iter().find(|own| own.is_ipv4() == address.is_ipv4());
                let answers = advertised.is_some_and(|&own| links.iter().any(|link| link.has(own)));
                lease.update(has_room && answers, now);
                self.leases.push(lease);
            }
        }
        for lease in &mut old {
            lease.give_up();
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.leases.iter().map(|lease| lease.not_before))
    }

    pub fn give_up(&mut self) {
        for lease in &mut self.leases {
            lease.give_up();
        }
    }
}

impl Lease {
    fn update(&mut self, has_room: bool, now: Instant) {
        self.not_before.take_if(|at| *at <= now);
        if !has_room {
            if self.state == State::Held {
                self.not_before = Some(now + HOLD_OFF);
            }
            self.give_up();
        } else if self.not_before.is_none() {
            self.hold();
            self.not_before = Some(now + RENEWAL);
        }
    }

    fn hold(&mut self) {
        let address = self.address;
        let result = netlink::lease_address(self.device, address, LEASE_SECONDS);
        let state = if result.is_ok() { State::Held } else { State::Refused };
        if std::mem::replace(&mut self.state, state) != state {
            match result {
                Ok(()) => log::info!("holding the anycast address {address}"),
                Err(error) => log::error!("cannot add the anycast address {address}: {error}"),
            }
        }
    }

    fn give_up(&mut self) {
        let (address, length) = (self.address, Prefix::host(self.address).length());
        if std::mem::replace(&mut self.state, State::GivenUp) != State::GivenUp
            && netlink::remove_address(self.device, address, length).is_ok()
        {
            log::info!("gave up the anycast address {address}");
        }
    }
}
