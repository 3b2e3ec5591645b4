//! The messages that need a Response MAC: Membership Update and Teardown (RFC 7450 §5.2.3.6).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::quirks;
use crate::membership::Host;
use crate::wire::amt::{Credential, Message};
use crate::wire::{Family, gmp};

/// An Update of this size crosses any IPv6 path, also inside another tunnel.
pub(super) const REPORT_MTU: usize = 1200;
/// §5.2.1 allows any source in a report; MLD parsers are happier with a link-local one.
const REPORT_SOURCE: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2))];

/// The MACs and nonces of the newest cycle that was answered, by the family of the Query.
#[derive(Debug, Default)]
pub(super) struct Credentials([Option<Credential>; 2]);

impl Credentials {
    pub(super) fn set(&mut self, family: Family, credential: Credential) {
        self.0[family.index()] = Some(credential);
    }

    /// With no Query so far, Updates carry a MAC of zeroes.
    pub(super) fn improvise(&mut self, nonce: u32) {
        if self.get(Family::V4).is_none() {
            self.0 = [Some(Credential { mac: [0; 6], nonce }); 2];
        }
    }

    pub(super) fn has(&self, family: Family) -> bool {
        self.0[family.index()].is_some()
    }

    /// An Update for each report, or none if there is no MAC yet.
    pub(super) fn updates(
        &self,
        family: Family,
        reports: impl IntoIterator<Item = gmp::Message>,
    ) -> Vec<Vec<u8>> {
        let Some(credential) = self.get(family) else { return Vec::new() };
        let update = |report| {
            let packet = quirks::pad_short_report(report).to_packet(REPORT_SOURCE[family.index()]);
            Message::Update { credential, packet: &packet }.to_bytes()
        };
        reports.into_iter().map(update).collect()
    }

    pub(super) fn teardown(&self, gateway: SocketAddr) -> Option<Message<'static>> {
        Some(Message::Teardown { credential: self.get(Family::V4)?, gateway: Some(gateway) })
    }

    /// What ends all that `hosts` have joined. A Teardown needs our `public_address`.
    pub(super) fn leaves(
        &self,
        hosts: &[Host; 2],
        public_address: Option<SocketAddr>,
    ) -> Vec<Vec<u8>> {
        let mut payloads = Vec::new();
        for (family, host) in Family::BOTH.into_iter().zip(hosts) {
            let reports = gmp::pack_reports(family, host.leave_records(), REPORT_MTU);
            payloads.extend(self.updates(family, reports));
        }
        if let Some(teardown) = public_address.and_then(|address| self.teardown(address)) {
            payloads.push(teardown.to_bytes());
            return payloads;
        }
        for group in hosts.iter().flat_map(Host::groups) {
            payloads.extend(self.updates(Family::of(group), quirks::firm_leave(group, None)));
        }
        payloads
    }

    fn get(&self, family: Family) -> Option<Credential> {
        self.0[family.index()].or(self.0[family.other().index()])
    }
}
