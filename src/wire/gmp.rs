//! The group management protocols, IGMP and MLD, as one set of messages in whole IP packets.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::checksum::Checksum;
use super::ip::{self, Header, protocol};
use super::{DropReason, Family, addr};

const IGMP_QUERY: u8 = 0x11;
const IGMP_V1_REPORT: u8 = 0x12;
const IGMP_V2_REPORT: u8 = 0x16;
const IGMP_LEAVE: u8 = 0x17;
const IGMP_V3_REPORT: u8 = 0x22;
const IGMP_ROUTER_ADVERTISEMENT: u8 = 0x30;
const MLD_QUERY: u8 = 130;
const MLD_V1_REPORT: u8 = 131;
const MLD_DONE: u8 = 132;
const MLD_V2_REPORT: u8 = 143;
const MLD_ROUTER_ADVERTISEMENT: u8 = 151;

const REPORT_HEADER_LEN: usize = 8;
const SUPPRESS: u8 = 0x08;
const ROBUSTNESS: u8 = 0x07;

/// The generations by their IGMP numbers: MLDv1 is `V2` and MLDv2 is `V3`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    V1,
    V2,
    V3,
}

impl Version {
    pub fn name(self, family: Family) -> &'static str {
        [["IGMPv1", "IGMPv2", "IGMPv3"], ["MLDv1", "MLDv1", "MLDv2"]][family.index()][self as usize]
    }
}

/// A Membership Query or Multicast Listener Query of any version (RFC 3376 §4.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    /// The version of a received query. Those that we send are always `V3`.
    pub version: Version,
    /// `None` in a general query.
    pub group: Option<IpAddr>,
    pub sources: Vec<IpAddr>,
    pub max_response: Duration,
    /// The S flag: other routers leave their timers alone.
    pub suppress: bool,
    /// QRV and QQI. Zero when the querier does not say.
    pub robustness: u8,
    pub interval: Duration,
}

impl Query {
    pub fn general(max_response: Duration, robustness: u8, interval: Duration) -> Query {
        let (version, sources) = (Version::V3, Vec::new());
        Query { version, group: None, sources, max_response, suppress: false, robustness, interval }
    }
}

/// Whether a group record gives a host's current state or a change to it (RFC 3376 §4.2.12).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordType {
    IsInclude = 1,
    IsExclude,
    ToInclude,
    ToExclude,
    Allow,
    Block,
}

impl RecordType {
    pub const ALL: [RecordType; 6] = [
        Self::IsInclude,
        Self::IsExclude,
        Self::ToInclude,
        Self::ToExclude,
        Self::Allow,
        Self::Block,
    ];

    pub fn is_exclude(self) -> bool {
        matches!(self, RecordType::IsExclude | RecordType::ToExclude)
    }
}

/// A group record: what a report says about one group (RFC 3376 §4.2.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub kind: RecordType,
    pub group: IpAddr,
    pub sources: Vec<IpAddr>,
}

impl Record {
    /// Whether it would make a member of a host that is not one yet.
    pub fn joins(&self) -> bool {
        self.kind.is_exclude() || (self.kind != RecordType::Block && !self.sources.is_empty())
    }
}

/// An IGMP or MLD message. The two protocols differ only in their encoding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Query(Query),
    Report(Vec<Record>),
    LegacyReport {
        version: Version,
        group: IpAddr,
    },
    Leave {
        group: IpAddr,
    },
    /// RFC 4286 §3: tells snooping switches that a router is here, without querying.
    RouterAdvertisement {
        period: Duration,
        query_interval: Duration,
        robustness: u8,
    },
}

/// An IGMP or MLD message, with the source address of its IP packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source: IpAddr,
    pub message: Message,
}

impl Datagram {
    /// Parses an IP packet. Router Alert is not required: IGMPv1 hosts and VLC leave it out.
    pub fn parse(packet: &[u8]) -> Result<Datagram, DropReason> {
        let header = Header::parse(packet)?;
        let body = header.payload(packet);
        if header.protocol != protocol_of(header.family()) {
            return Err(DropReason::Unexpected);
        }
        if header.fragment.is_some() || body.len() < 8 {
            return Err(DropReason::Malformed);
        }
        if checksum(header.source, header.destination, body) != 0 {
            return Err(DropReason::BadChecksum);
        }
        let message = read_message(header.family(), body)?;
        if header.hop_limit != 1 {
            return Err(DropReason::Malformed);
        }
        Ok(Datagram { source: header.source, message })
    }
}

impl Message {
    /// The records that a router acts on (RFC 3376 §7.3.2), and the sender's version.
    pub fn into_records(self) -> Option<(Version, Vec<Record>)> {
        let one = |kind, group| vec![Record { kind, group, sources: Vec::new() }];
        match self {
            Message::Report(records) => Some((Version::V3, records)),
            Message::LegacyReport { version, group } => {
                Some((version, one(RecordType::IsExclude, group)))
            }
            Message::Leave { group } => Some((Version::V2, one(RecordType::ToInclude, group))),
            Message::Query(_) | Message::RouterAdvertisement { .. } => None,
        }
    }

    /// Builds the IP packet, with hop limit 1 and Router Alert. `source` sets the family.
    pub fn to_packet(&self, source: IpAddr) -> Vec<u8> {
        let family = Family::of(source);
        let destination = self.destination(family);
        let mut body = self.body(family);
        let sum = checksum(source, destination, &body);
        body[2..4].copy_from_slice(&sum.to_be_bytes());

        let mut packet = match family {
            Family::V4 => {
                let [high, low] = ((ip_overhead(family) + body.len()) as u16).to_be_bytes();
                vec![0x46, 0xc0, high, low, 0, 0, 0x40, 0, 1, protocol::IGMP, 0, 0]
            }
            Family::V6 => {
                let [high, low] = ((8 + body.len()) as u16).to_be_bytes();
                vec![0x60, 0, 0, 0, high, low, protocol::HOP_BY_HOP, 1]
            }
        };
        addr::write(source, &mut packet);
        addr::write(destination, &mut packet);
        match family {
            Family::V4 => {
                packet.extend_from_slice(&[0x94, 4, 0, 0]);
                ip::seal_v4_header(&mut packet);
            }
            Family::V6 => packet.extend_from_slice(&[protocol::ICMPV6, 0, 5, 2, 0, 0, 1, 0]),
        }
        packet.extend_from_slice(&body);
        packet
    }

    fn destination(&self, family: Family) -> IpAddr {
        let well_known = match self {
            Message::Query(Query { group: Some(group), .. })
            | Message::LegacyReport { group, .. } => return *group,
            Message::Query(_) => 1,
            Message::Leave { .. } => 2,
            Message::Report(_) => 22,
            Message::RouterAdvertisement { .. } => 106,
        };
        match family {
            Family::V4 => Ipv4Addr::new(224, 0, 0, well_known).into(),
            Family::V6 => Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, well_known.into()).into(),
        }
    }

    fn body(&self, family: Family) -> Vec<u8> {
        let kind = |igmp, mld| if family == Family::V4 { igmp } else { mld };
        let with_group = |kind, max_response: Duration, group| {
            let mut body = vec![kind, 0, 0, 0];
            let millis = max_response.as_millis().min(u32::MAX.into()) as u32;
            match family {
                Family::V4 => body[1] = encode_float(millis.div_ceil(100), 4) as u8,
                Family::V6 => {
                    body.extend([encode_float(millis, 12).to_be_bytes(), [0, 0]].concat())
                }
            }
            addr::write(group, &mut body);
            body
        };
        match self {
            Message::Query(query) => {
                let group = query.group.unwrap_or(family.unspecified());
                let mut body = with_group(kind(IGMP_QUERY, MLD_QUERY), query.max_response, group);
                body.push(
                    if query.suppress { SUPPRESS } else { 0 } | (query.robustness & ROBUSTNESS),
                );
                body.push(encode_float(query.interval.as_secs() as u32, 4) as u8);
                body.extend((query.sources.len() as u16).to_be_bytes());
                for &source in &query.sources {
                    addr::write(source, &mut body);
                }
                body
            }
            Message::Report(records) => {
                let mut body = vec![kind(IGMP_V3_REPORT, MLD_V2_REPORT), 0, 0, 0, 0, 0];
                body.extend((records.len() as u16).to_be_bytes());
                for record in records {
                    body.extend([record.kind as u8, 0]);
                    body.extend((record.sources.len() as u16).to_be_bytes());
                    addr::write(record.group, &mut body);
                    for &source in &record.sources {
                        addr::write(source, &mut body);
                    }
                }
                body
            }
            Message::LegacyReport { version, group } => {
                let igmp = if *version == Version::V1 { IGMP_V1_REPORT } else { IGMP_V2_REPORT };
                with_group(kind(igmp, MLD_V1_REPORT), Duration::ZERO, *group)
            }
            Message::Leave { group } => {
                with_group(kind(IGMP_LEAVE, MLD_DONE), Duration::ZERO, *group)
            }
            Message::RouterAdvertisement { period, query_interval, robustness } => {
                let kind = kind(IGMP_ROUTER_ADVERTISEMENT, MLD_ROUTER_ADVERTISEMENT);
                let [high, low] = (query_interval.as_secs() as u16).to_be_bytes();
                vec![kind, period.as_secs() as u8, 0, 0, high, low, 0, *robustness]
            }
        }
    }
}

/// Packs records into reports whose packets fit `mtu` (RFC 3376 §4.2.16).
pub fn pack_reports(family: Family, records: Vec<Record>, mtu: usize) -> Vec<Message> {
    let record_len = |sources: usize| 4 + (1 + sources) * family.address_len();
    let room = mtu.saturating_sub(ip_overhead(family) + REPORT_HEADER_LEN).max(record_len(1));
    let most_sources = (room - record_len(0)) / family.address_len();
    let mut reports: Vec<Vec<Record>> = Vec::new();
    let mut left = 0;
    for mut record in records {
        loop {
            let rest = record.sources.split_off(record.sources.len().min(most_sources));
            // A second TO_IN would undo the first, so the rest of its sources follow as ALLOW.
            let kind =
                if record.kind == RecordType::ToInclude { RecordType::Allow } else { record.kind };
            let next = Record { kind, group: record.group, sources: rest };
            let len = record_len(record.sources.len());
            match reports.last_mut() {
                Some(report) if len <= left => report.push(record),
                _ => {
                    reports.push(vec![record]);
                    left = room;
                }
            }
            left -= len;
            // An EXCLUDE list cannot be split, only cut short.
            if next.sources.is_empty() || kind.is_exclude() {
                break;
            }
            record = next;
        }
    }
    reports.into_iter().map(Message::Report).collect()
}

fn protocol_of(family: Family) -> u8 {
    if family == Family::V4 { protocol::IGMP } else { protocol::ICMPV6 }
}

/// The IP header with Router Alert.
fn ip_overhead(family: Family) -> usize {
    if family == Family::V4 { ip::V4_HEADER_LEN + 4 } else { ip::V6_HEADER_LEN + 8 }
}

fn checksum(source: IpAddr, destination: IpAddr, body: &[u8]) -> u16 {
    let start = match Family::of(source) {
        Family::V4 => Checksum::default(),
        Family::V6 => Checksum::pseudo_header(source, destination, protocol::ICMPV6, body.len()),
    };
    start.bytes(body).finish()
}

/// `body` has at least 8 bytes.
fn read_message(family: Family, body: &[u8]) -> Result<Message, DropReason> {
    let after_header = &body[if family == Family::V4 { 4 } else { 8 }..];
    let group = || family.read(after_header).filter(IpAddr::is_multicast);
    let legacy = |version| group().map(|group| Message::LegacyReport { version, group });
    let message = match (family, body[0]) {
        (Family::V4, IGMP_QUERY) | (Family::V6, MLD_QUERY) => {
            read_query(family, body, after_header)
        }
        (Family::V4, IGMP_V1_REPORT) => legacy(Version::V1),
        (Family::V4, IGMP_V2_REPORT) | (Family::V6, MLD_V1_REPORT) => legacy(Version::V2),
        (Family::V4, IGMP_LEAVE) | (Family::V6, MLD_DONE) => {
            group().map(|group| Message::Leave { group })
        }
        (Family::V4, IGMP_V3_REPORT) | (Family::V6, MLD_V2_REPORT) => read_report(family, body),
        (Family::V4, IGMP_ROUTER_ADVERTISEMENT) | (Family::V6, MLD_ROUTER_ADVERTISEMENT) => {
            Some(Message::RouterAdvertisement {
                period: Duration::from_secs(body[1].into()),
                query_interval: Duration::from_secs(u16::from_be_bytes([body[4], body[5]]).into()),
                robustness: body[7],
            })
        }
        _ => return Err(DropReason::Unexpected),
    };
    message.ok_or(DropReason::Malformed)
}

/// The length tells the version (RFC 3376 §7.1, RFC 3810 §8.1).
fn read_query(family: Family, body: &[u8], after_header: &[u8]) -> Option<Message> {
    let group = Some(family.read(after_header)?).filter(|group| !group.is_unspecified());
    let extension = &after_header[family.address_len()..];
    let (code, mantissa_bits, unit) = match family {
        Family::V4 => (body[1].into(), 4, Duration::from_millis(100)),
        Family::V6 => (u16::from_be_bytes([body[4], body[5]]), 12, Duration::from_millis(1)),
    };
    let mut query = Query { group, ..Query::general(unit * code.into(), 0, Duration::ZERO) };
    if !extension.is_empty() {
        let (&[flags, interval, high, low], mut rest) = extension.split_first_chunk()?;
        query.max_response = unit * decode_float(code, mantissa_bits);
        query.suppress = flags & SUPPRESS != 0;
        query.robustness = flags & ROBUSTNESS;
        query.interval = Duration::from_secs(decode_float(interval.into(), 4).into());
        query.sources = read_addresses(family, &mut rest, u16::from_be_bytes([high, low]))?;
    } else if family == Family::V4 && code == 0 {
        query = Query {
            version: Version::V1,
            group: None,
            max_response: Duration::from_secs(10),
            ..query
        };
    } else {
        query.version = Version::V2;
    }
    let valid = query.group.map_or(query.sources.is_empty(), |group| group.is_multicast());
    valid.then_some(Message::Query(query))
}

fn read_report(family: Family, body: &[u8]) -> Option<Message> {
    let mut rest = &body[REPORT_HEADER_LEN..];
    let mut records = Vec::new();
    for _ in 0..u16::from_be_bytes([body[6], body[7]]) {
        let (&[kind, aux_words, high, low], after) = rest.split_first_chunk()?;
        let group = family.read(after).filter(IpAddr::is_multicast)?;
        rest = &after[family.address_len()..];
        let sources = read_addresses(family, &mut rest, u16::from_be_bytes([high, low]))?;
        rest = rest.get(usize::from(aux_words) * 4..)?;
        // §4.2.12: unknown record types are skipped.
        if let Some(kind) = RecordType::ALL.into_iter().find(|&known| known as u8 == kind) {
            records.push(Record { kind, group, sources });
        }
    }
    Some(Message::Report(records))
}

fn read_addresses(family: Family, bytes: &mut &[u8], count: u16) -> Option<Vec<IpAddr>> {
    let list = bytes.split_off(..usize::from(count) * family.address_len())?;
    list.chunks(family.address_len()).map(|address| family.read(address)).collect()
}

/// RFC 3376 §4.1.1: small codes are exact, large ones have a 3-bit exponent and a mantissa.
fn decode_float(code: u16, mantissa_bits: u32) -> u32 {
    let code = u32::from(code);
    if code < 8 << mantissa_bits {
        return code;
    }
    let implied = 1 << mantissa_bits;
    (code & (implied - 1) | implied) << ((code >> mantissa_bits & 7) + 3)
}

/// Rounds down, and saturates at the largest code.
fn encode_float(value: u32, mantissa_bits: u32) -> u16 {
    let marker = 8 << mantissa_bits;
    if value < marker {
        return value as u16;
    }
    let exponent = value.ilog2() - mantissa_bits - 3;
    if exponent > 7 {
        return (2 * marker - 1) as u16;
    }
    let mantissa = value >> (exponent + 3) & ((1 << mantissa_bits) - 1);
    (marker | exponent << mantissa_bits | mantissa) as u16
}
