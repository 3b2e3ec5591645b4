//! Where the hosts of one link are, and whether we can know them all.
//!
//! A frame for each viewer reaches only the viewers that we know of. So whatever suggests that there
//! are others makes a channel go out as multicast. `docs/delivery.md` has the rules in words.

use std::net::IpAddr;
use std::time::Duration;

use crate::names::named;
use crate::time::Instant;
use crate::wire::addr::Mac;

/// A host has this long to answer the quick queries at its old link address.
const MOVING_TIME: Duration = Duration::from_secs(4);

named! {
    /// Why a channel goes to a LAN as multicast.
    pub enum MulticastReason {
        Configured = "configured",
        Always = "always",
        Starting = "starting",
        OtherRouter = "other_router",
        HiddenViewers = "hidden_viewers",
        RefusedViewers = "refused_viewers",
        NoFastLeave = "no_fast_leave",
        OlderHosts = "older_hosts",
        ReportsForOthers = "reports_for_others",
        AddressUnknown = "address_unknown",
        ManyViewers = "many_viewers",
    }
}

impl MulticastReason {
    /// Completes "because".
    pub fn text(self) -> &'static str {
        match self {
            Self::Configured => "the option delivery is 'multicast'",
            Self::Always => "it is always on there, also for devices that do not join",
            Self::Starting => "the viewers have yet to answer the first queries",
            Self::OtherRouter => "another router or a querying switch is on the LAN",
            Self::HiddenViewers => "a switch seems to hide viewers",
            Self::RefusedViewers => "a limit has lately refused a viewer",
            Self::NoFastLeave => "fast_leave is off, which says that viewers may be hidden",
            Self::OlderHosts => "viewers report in IGMPv2 or MLDv1, and so silence each other",
            Self::ReportsForOthers => "a switch or a repeater seems to report for other devices",
            Self::AddressUnknown => "the link address of a viewer is not certain",
            Self::ManyViewers => "it has more viewers than max_unicast_viewers",
        }
    }
}

/// What the reports and queries of one link and family have shown.
#[derive(Debug, Default)]
pub(super) struct Stations {
    /// Sorted by address.
    hosts: Vec<Station>,
    /// Why the viewers of any channel may be unknown, and until when.
    doubts: Vec<(MulticastReason, Instant)>,
}

#[derive(Debug)]
struct Station {
    host: IpAddr,
    mac: Mac,
    /// When its last report expires.
    until: Instant,
    /// Until then it may be at another link address as well.
    moving_until: Instant,
    /// Until then it may speak for others.
    shared_until: Instant,
}

/// A report, as far as it says where its sender is.
#[derive(Clone, Copy, Debug)]
pub struct Reporter {
    pub host: IpAddr,
    pub mac: Mac,
    /// A switch that reports for its ports does so from 0.0.0.0, or from an address of its own
    /// that often belongs to no subnet of ours.
    pub is_on_link: bool,
}

/// What a report has changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum News {
    None,
    /// Its link address is that of another host too.
    Shared,
    /// It has a new link address.
    Moved,
}

impl Stations {
    /// Returns whether the doubt is new.
    pub fn add_doubt(&mut self, reason: MulticastReason, until: Instant, now: Instant) -> bool {
        self.doubts.retain(|&(_, until)| until > now);
        let known = self.doubts.len();
        self.doubts.retain(|&(each, _)| each != reason);
        self.doubts.push((reason, until));
        self.doubts.len() > known
    }

    pub fn doubt(&self, now: Instant) -> Option<MulticastReason> {
        self.doubts.iter().rfind(|&&(_, until)| until > now).map(|&(reason, _)| reason)
    }

    /// Notes a report that expires at `until`. Of more than `limit` hosts, the last stay unknown.
    pub fn note(&mut self, reporter: Reporter, limit: usize, until: Instant, now: Instant) -> News {
        let Reporter { host, mac, is_on_link } = reporter;
        let (mut news, mut shared_until) = (News::None, if is_on_link { now } else { until });
        // A repeater puts its own link address on the reports of all that are behind it.
        for other in self.hosts.iter_mut().filter(|other| other.mac == mac && other.host != host) {
            if other.until > now && !other.host.is_unspecified() && !host.is_unspecified() {
                news = if other.shared_until > now { news } else { News::Shared };
                (other.shared_until, shared_until) = (until, shared_until.max(other.until));
            }
        }
        if self.hosts.len() >= limit {
            self.hosts.retain(|station| station.until > now);
        }
        let mut station = Station { host, mac, until, moving_until: now, shared_until };
        match self.position(host) {
            Ok(index) => {
                let old = &self.hosts[index];
                station.moving_until = old.moving_until;
                if old.mac != mac && old.moving_until > now {
                    // Two devices have one address, or one of the reports was forged.
                    station.moving_until = until;
                } else if old.mac != mac {
                    (station.moving_until, news) = (now + MOVING_TIME, News::Moved);
                }
                self.hosts[index] = station;
            }
            Err(index) if self.hosts.len() < limit => self.hosts.insert(index, station),
            Err(_) => {}
        }
        news
    }

    /// The link address from which a host last reported.
    pub fn mac(&self, host: IpAddr) -> Option<Mac> {
        Some(self.get(host)?.mac)
    }

    /// Why a frame to that address may not be enough for a host.
    pub fn doubt_about(
        &self,
        host: IpAddr,
        is_trusted: bool,
        now: Instant,
    ) -> Option<MulticastReason> {
        match self.get(host) {
            Some(station) if station.shared_until > now && !is_trusted => {
                Some(MulticastReason::ReportsForOthers)
            }
            Some(station) if station.moving_until <= now => None,
            _ => Some(MulticastReason::AddressUnknown),
        }
    }

    fn get(&self, host: IpAddr) -> Option<&Station> {
        self.position(host).ok().map(|index| &self.hosts[index])
    }

    fn position(&self, host: IpAddr) -> Result<usize, usize> {
        self.hosts.binary_search_by_key(&host, |station| station.host)
    }
}
