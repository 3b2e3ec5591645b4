//! A fuzzer's bytes, read as choices. Addresses come from small pools, so that messages meet.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use amtd::wire::Family;
use amtd::wire::gmp::{Message, Query, Record, RecordType, Version};

pub const SOURCES: u8 = 12;

/// Past its end it reads zeroes.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    pub fn word(&mut self) -> u16 {
        u16::from_be_bytes([self.byte(), self.byte()])
    }

    pub fn flag(&mut self) -> bool {
        self.byte() & 1 != 0
    }

    pub fn below(&mut self, limit: u8) -> u8 {
        self.byte() % limit
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[usize::from(self.byte()) % choices.len()].clone()
    }

    /// A length, and that many bytes.
    pub fn chunk(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..len).unwrap()
    }

    /// Near one of the protocols' timers.
    pub fn pause(&mut self) -> Duration {
        let millis = [1, 100, 250, 500, 1000, 2000, 4000, 8000, 15_000, 30_000, 125_000, 300_000];
        Duration::from_millis(self.pick(&millis))
    }

    pub fn family(&mut self) -> Family {
        self.pick(&Family::BOTH)
    }

    /// Source-specific, global, administrative, site-local or link-local.
    pub fn group(&mut self, family: Family) -> IpAddr {
        let (ssm, global) = (([232, 1], 0xff3e), ([233, 252], 0xff0e));
        let scoped = [([239, 1], 0xff08), ([239, 255], 0xff05), ([224, 0], 0xff02)];
        let choice = self.byte();
        let ([a, b], v6) =
            [&[ssm, global, ssm, global, ssm][..], &scoped].concat()[usize::from(choice % 8)];
        let last = choice / 8 % 4;
        match family {
            Family::V4 => [a, b, 0, last].into(),
            Family::V6 => Ipv6Addr::new(v6, 0, 0, 0, 0, 0, 0, last.into()).into(),
        }
    }

    pub fn source(&mut self, family: Family) -> IpAddr {
        source(family, self.below(SOURCES))
    }

    pub fn host(&mut self, family: Family) -> IpAddr {
        host(family, self.below(8))
    }

    pub fn query(&mut self, family: Family) -> Query {
        let group = self.flag().then(|| self.group(family));
        Query {
            version: self.pick(&[Version::V3, Version::V3, Version::V2, Version::V1]),
            sources: if group.is_some() { self.sources(family) } else { Vec::new() },
            group,
            max_response: self.pause(),
            suppress: self.flag(),
            robustness: self.below(8),
            interval: self.pause(),
        }
    }

    /// Mostly reports.
    pub fn membership(&mut self, family: Family) -> Message {
        match self.below(8) {
            7 => Message::Query(self.query(family)),
            6 => Message::Leave { group: self.group(family) },
            5 => Message::LegacyReport {
                version: self.pick(&[Version::V2, Version::V1]),
                group: self.group(family),
            },
            more => Message::Report((0..=more / 2).map(|_| self.record(family)).collect()),
        }
    }

    fn record(&mut self, family: Family) -> Record {
        let (kind, group) = (self.pick(&RecordType::ALL), self.group(family));
        Record { kind, group, sources: self.sources(family) }
    }

    fn sources(&mut self, family: Family) -> Vec<IpAddr> {
        (0..self.below(6)).map(|_| self.source(family)).collect()
    }
}

/// Number 0 is one that no packet can come from.
pub fn source(family: Family, number: u8) -> IpAddr {
    match family {
        _ if number == 0 => family.unspecified(),
        Family::V4 => [198, 51, 100, number].into(),
        Family::V6 => Ipv6Addr::new(0x2001, 0xdb8, 5, 0, 0, 0, 0, number.into()).into(),
    }
}

/// A neighbour on a link. Number 0 has no address yet.
pub fn host(family: Family, number: u8) -> IpAddr {
    match family {
        _ if number == 0 => family.unspecified(),
        Family::V4 => [203, 0, 113, number].into(),
        Family::V6 => Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, number.into()).into(),
    }
}
