//! IGMP and MLD, written from RFC 3376 and RFC 3810 apart from the product's codec.

use std::net::IpAddr;

use amtd::lab::{Frame, ip};
use amtd::wire::Family;
use amtd::wire::checksum::Checksum;

pub const IS_INCLUDE: u8 = 1;
pub const IS_EXCLUDE: u8 = 2;
pub const TO_INCLUDE: u8 = 3;
pub const TO_EXCLUDE: u8 = 4;
pub const ALLOW: u8 = 5;
pub const BLOCK: u8 = 6;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: u8,
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
}

impl Record {
    pub fn new(kind: u8, group: IpAddr, sources: &[IpAddr]) -> Record {
        Record { kind, group, sources: sources.to_vec() }
    }

    pub fn is_leave(&self) -> bool {
        self.kind == BLOCK || (self.kind == TO_INCLUDE && self.sources.is_empty())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Gmp {
    /// The group is unspecified in a general query.
    Query(IpAddr),
    /// IGMPv3 or MLDv2.
    Report(Vec<Record>),
    /// IGMPv2 or MLDv1.
    OldReport(IpAddr),
    Leave(IpAddr),
}

impl Gmp {
    pub fn of(frame: &Frame) -> Option<Gmp> {
        let bytes = frame.is_membership().then(|| frame.payload())?;
        let family = frame.header.family();
        let group = || family.read(&bytes[if family == Family::V4 { 4 } else { 8 }..]);
        match bytes[0] {
            0x11 | 130 => group().map(Gmp::Query),
            0x16 | 131 => group().map(Gmp::OldReport),
            0x17 | 132 => group().map(Gmp::Leave),
            0x22 | 143 => Some(Gmp::Report(read_records(family, &bytes[8..]))),
            _ => None,
        }
    }
}

fn read_records(family: Family, mut bytes: &[u8]) -> Vec<Record> {
    let mut records = Vec::new();
    while let [kind, _, high, low, rest @ ..] = bytes {
        let len = (1 + usize::from(u16::from_be_bytes([*high, *low]))) * family.address_len();
        let mut addresses = rest[..len].chunks(family.address_len()).flat_map(|a| family.read(a));
        let group = addresses.next().unwrap();
        records.push(Record { kind: *kind, group, sources: addresses.collect() });
        bytes = &rest[len..];
    }
    records
}

/// The records of an IGMPv3 or MLDv2 report; none for any other packet.
pub fn records(frame: &Frame) -> Vec<Record> {
    match Gmp::of(frame) {
        Some(Gmp::Report(records)) => records,
        _ => Vec::new(),
    }
}

/// In any version.
pub fn is_leave_of(frame: &Frame, group: IpAddr) -> bool {
    Gmp::of(frame) == Some(Gmp::Leave(group))
        || records(frame).iter().any(|record| record.group == group && record.is_leave())
}

pub fn is_general_query(frame: &Frame) -> bool {
    matches!(Gmp::of(frame), Some(Gmp::Query(group)) if group.is_unspecified())
}

/// An IGMPv3 or MLDv2 report.
pub fn report(from: IpAddr, records: &[Record]) -> Vec<u8> {
    let mut body = vec![if from.is_ipv4() { 0x22 } else { 143 }, 0, 0, 0, 0, 0];
    body.extend((records.len() as u16).to_be_bytes());
    for Record { kind, group, sources } in records {
        body.extend([*kind, 0]);
        body.extend((sources.len() as u16).to_be_bytes());
        body.extend([group].into_iter().chain(sources).flat_map(|&address| octets(address)));
    }
    packet(from, ip(if from.is_ipv4() { "224.0.0.22" } else { "ff02::16" }), body)
}

/// An IGMPv3 or MLDv2 general query with a robustness of 2, to be answered within 1 s.
pub fn query(from: IpAddr, interval_seconds: u8) -> Vec<u8> {
    general_query(from, &[2, interval_seconds, 0, 0])
}

/// An IGMPv2 or MLDv1 general query, to be answered within 1 s.
pub fn old_query(from: IpAddr) -> Vec<u8> {
    general_query(from, &[])
}

/// An IGMPv3 or MLDv2 query for one group, to be answered within 1 s.
pub fn group_query(from: IpAddr, group: IpAddr) -> Vec<u8> {
    let head =
        if from.is_ipv4() { &[0x11, 10, 0, 0][..] } else { &[130, 0, 0, 0, 0x03, 0xe8, 0, 0] };
    packet(from, group, [head, &octets(group), &[2, 125, 0, 0]].concat())
}

fn general_query(from: IpAddr, tail: &[u8]) -> Vec<u8> {
    match from {
        IpAddr::V4(_) => packet(from, ip("224.0.0.1"), [&[0x11, 10][..], &[0; 6], tail].concat()),
        IpAddr::V6(_) => {
            let head = [130, 0, 0, 0, 0x03, 0xe8];
            packet(from, ip("ff02::1"), [&head[..], &[0; 18], tail].concat())
        }
    }
}

/// Checksums `body` and puts it behind an IP header with Router Alert and a hop limit of 1.
pub fn packet(from: IpAddr, to: IpAddr, mut body: Vec<u8>) -> Vec<u8> {
    let addresses = [octets(from), octets(to)].concat();
    let (header, pseudo_header) = if from.is_ipv4() {
        let len = (24 + body.len() as u16).to_be_bytes();
        let middle = [0, 0, 0, 0, 1, 2, 0, 0];
        let mut header = [&[0x46, 0xc0][..], &len, &middle, &addresses, &[148, 4, 0, 0]].concat();
        amtd::wire::ip::seal_v4_header(&mut header);
        (header, Checksum::default())
    } else {
        let len = (8 + body.len() as u16).to_be_bytes();
        let options = [58, 0, 5, 2, 0, 0, 1, 0];
        let header = [&[0x60, 0, 0, 0][..], &len, &[0, 1], &addresses, &options].concat();
        (header, Checksum::pseudo_header(from, to, 58, body.len()))
    };
    let sum = pseudo_header.bytes(&body).finish();
    body[2..4].copy_from_slice(&sum.to_be_bytes());
    [header, body].concat()
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    let mut bytes = Vec::new();
    amtd::wire::addr::write(address, &mut bytes);
    bytes
}
