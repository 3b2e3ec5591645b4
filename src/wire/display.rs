//! IGMP, MLD and AMT messages as one line each, in the RFCs' words, for the debug log.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, SocketAddr};

use super::Family;
use super::amt::{self, Flags};
use super::gmp::{Datagram, Message, Query, Record, RecordType, Version};

/// How many IPv4 addresses, and how many IPv6 addresses, a report lists. Any more are only counted,
/// so that the line fits a syslog message.
const ADDRESSES_PER_REPORT: [usize; 2] = [26, 14];
/// How many sources a record or a query lists, so that one long list does not hide the next record.
const SOURCES_PER_LIST: usize = 6;

impl Display for Datagram {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (source, family) = (self.source, Family::of(self.source));
        match &self.message {
            Message::Query(query) => write_query(f, source, query),
            Message::Report(records) => {
                write!(f, "{} Report from {source}: ", Version::V3.name(family))?;
                write_records(f, records, ADDRESSES_PER_REPORT[family.index()])
            }
            Message::LegacyReport { version, group } => {
                write!(f, "{} Report from {source}: {group}", version.name(family))
            }
            Message::Leave { group } => {
                let name = if family == Family::V4 { "IGMPv2 Leave" } else { "MLDv1 Done" };
                write!(f, "{name} from {source}: {group}")
            }
            Message::RouterAdvertisement { period, query_interval, robustness } => write!(
                f,
                "Multicast Router Advertisement from {source}, every {} s, query interval {} s, \
                 robustness {robustness}",
                period.as_secs(),
                query_interval.as_secs()
            ),
        }
    }
}

/// The Response MAC is left out: it lets its holder change the tunnel, and people publish logs.
impl Display for amt::Message<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Discovery { flags, nonce } => {
                write_heading(f, "Relay Discovery", nonce)?;
                write_flags(f, flags)
            }
            Self::Advertisement { flags, nonce, relay } => {
                write_heading(f, "Relay Advertisement", nonce)?;
                write_flags(f, flags)?;
                write!(f, ", relay {relay}")
            }
            Self::Request { family, nonce } => {
                write_heading(f, "Request", nonce)?;
                f.write_str(if family == Family::V4 { ", for IGMP" } else { ", for MLD (P flag)" })
            }
            Self::Query { credential, full, packet, gateway } => {
                write_heading(f, "Membership Query", credential.nonce)?;
                if full {
                    f.write_str(", L flag")?;
                }
                write_gateway(f, gateway)?;
                write_encapsulated(f, packet)
            }
            Self::Update { credential, packet } => {
                write_heading(f, "Membership Update", credential.nonce)?;
                write_encapsulated(f, packet)
            }
            Self::Data(packet) => write!(f, "Multicast Data, {} bytes", packet.len()),
            Self::Teardown { credential, gateway } => {
                write_heading(f, "Teardown", credential.nonce)?;
                write_gateway(f, gateway)
            }
        }
    }
}

/// The abbreviations of RFC 3376 §4.2.15.
impl Display for RecordType {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            RecordType::IsInclude => "IS_IN",
            RecordType::IsExclude => "IS_EX",
            RecordType::ToInclude => "TO_IN",
            RecordType::ToExclude => "TO_EX",
            RecordType::Allow => "ALLOW",
            RecordType::Block => "BLOCK",
        })
    }
}

/// Shows a list of sources in braces: the first few, and how many more there are.
pub(crate) struct Sources<'a>(pub &'a [IpAddr]);

impl Display for Sources<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str("{")?;
        for (index, source) in self.0.iter().enumerate() {
            if index == SOURCES_PER_LIST {
                write!(f, " and {} more", self.0.len() - index)?;
                break;
            }
            write!(f, "{}{source}", if index == 0 { "" } else { ", " })?;
        }
        f.write_str("}")
    }
}

fn write_query(f: &mut Formatter<'_>, source: IpAddr, query: &Query) -> fmt::Result {
    let family = Family::of(source);
    let kind = match (query.group, query.sources.is_empty(), family) {
        (None, ..) => "General",
        (Some(_), true, Family::V4) => "Group-Specific",
        (Some(_), false, Family::V4) => "Group-and-Source-Specific",
        (Some(_), true, Family::V6) => "Multicast Address Specific",
        (Some(_), false, Family::V6) => "Multicast Address and Source Specific",
    };
    write!(f, "{} {kind} Query from {source}", query.version.name(family))?;
    if let Some(group) = query.group {
        write!(f, ": {group}")?;
    }
    if !query.sources.is_empty() {
        write!(f, " {}", Sources(&query.sources))?;
    }
    // An IGMPv1 query has no such field.
    if query.version != Version::V1 {
        write!(f, ", max response {} ms", query.max_response.as_millis() as u64)?;
    }
    if query.version == Version::V3 {
        write!(f, ", QRV {}, QQI {} s", query.robustness, query.interval.as_secs())?;
    }
    if query.suppress {
        f.write_str(", S flag")?;
    }
    Ok(())
}

/// Lists records for as long as their groups and sources come to no more than `room` addresses.
fn write_records(f: &mut Formatter<'_>, records: &[Record], mut room: usize) -> fmt::Result {
    if records.is_empty() {
        return f.write_str("no records");
    }
    for (index, Record { kind, group, sources }) in records.iter().enumerate() {
        let addresses = 1 + sources.len().min(SOURCES_PER_LIST);
        if addresses > room {
            return write!(f, " and {} more", records.len() - index);
        }
        room -= addresses;
        write!(f, "{}{kind} {group} {}", if index == 0 { "" } else { ", " }, Sources(sources))?;
    }
    Ok(())
}

fn write_heading(f: &mut Formatter<'_>, name: &str, nonce: u32) -> fmt::Result {
    write!(f, "{name}, nonce {nonce:08x}")
}

fn write_flags(f: &mut Formatter<'_>, flags: Flags) -> fmt::Result {
    if flags.m {
        f.write_str(", M flag")?;
    }
    if flags.i {
        f.write_str(", I flag")?;
    }
    Ok(())
}

fn write_gateway(f: &mut Formatter<'_>, gateway: Option<SocketAddr>) -> fmt::Result {
    match gateway {
        Some(gateway) => write!(f, ", gateway {gateway}"),
        None => Ok(()),
    }
}

fn write_encapsulated(f: &mut Formatter<'_>, packet: &[u8]) -> fmt::Result {
    match Datagram::parse(packet) {
        Ok(datagram) => write!(f, ": {datagram}"),
        Err(reason) => {
            write!(f, ": {} bytes that are not valid IGMP or MLD ({})", packet.len(), reason.name())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{amt_recordings, host_recordings, ip, secs};
    use crate::wire::amt::Credential;

    const CREDENTIAL: Credential = Credential { mac: [0xee; 6], nonce: 0x0a1b_2c3d };

    fn line(source: &str, message: Message) -> String {
        Datagram { source: ip(source), message }.to_string()
    }

    #[test]
    fn recorded_reports_show_their_version_sender_and_addresses() {
        for recording in host_recordings() {
            let datagram = Datagram::parse(&recording.bytes).unwrap();
            let line = datagram.to_string();
            assert_eq!(line.split(' ').next(), recording.message.split(' ').next());
            assert!(line.contains(&format!(" from {}: ", datagram.source)), "{line}");
            for address in recording.note.split(' ').filter_map(|word| word.parse().ok()).take(1) {
                assert!(line.contains(&IpAddr::to_string(&address)), "{line}");
            }
        }
    }

    #[test]
    fn recorded_amt_messages_show_their_name_and_nothing_of_the_mac() {
        for mut recording in amt_recordings() {
            let line = amt::Message::parse(&recording.bytes).unwrap().to_string();
            assert!(line.starts_with(&recording.message), "{line}");
            assert!(!line.contains("not valid"), "{line}");
            if matches!(recording.bytes[0], 4 | 5 | 7) {
                recording.bytes[2..8].fill(0x5a);
                assert_eq!(amt::Message::parse(&recording.bytes).unwrap().to_string(), line);
            }
        }
    }

    #[test]
    fn igmp_and_mld_read_as_in_the_rfcs() {
        let (group, sources) = (ip("232.1.1.1"), vec![ip("198.51.100.10")]);
        let records = vec![
            Record { kind: RecordType::Allow, group, sources: sources.clone() },
            Record { kind: RecordType::ToExclude, group: ip("239.1.1.1"), sources: Vec::new() },
        ];
        assert_eq!(
            line("192.168.1.7", Message::Report(records)),
            "IGMPv3 Report from 192.168.1.7: ALLOW 232.1.1.1 {198.51.100.10}, TO_EX 239.1.1.1 {}"
        );
        let general = Query::general(secs(10), 2, secs(125));
        assert_eq!(
            line("fe80::1", Message::Query(general.clone())),
            "MLDv2 General Query from fe80::1, max response 10000 ms, QRV 2, QQI 125 s"
        );
        let specific = Query { group: Some(group), sources, suppress: true, ..general };
        assert_eq!(
            line("192.168.1.1", Message::Query(specific)),
            "IGMPv3 Group-and-Source-Specific Query from 192.168.1.1: 232.1.1.1 {198.51.100.10}, \
             max response 10000 ms, QRV 2, QQI 125 s, S flag"
        );
        assert_eq!(
            line("fe80::7", Message::Leave { group: ip("ff3e::1") }),
            "MLDv1 Done from fe80::7: ff3e::1"
        );
    }

    #[test]
    fn amt_reads_as_in_the_rfc() {
        let flags = Flags::crossing(Family::V4);
        assert_eq!(
            amt::Message::Discovery { flags, nonce: CREDENTIAL.nonce }.to_string(),
            "Relay Discovery, nonce 0a1b2c3d, M flag"
        );
        let gateway = Some("192.0.2.9:258".parse().unwrap());
        assert_eq!(
            amt::Message::Query { credential: CREDENTIAL, full: true, packet: &[0; 3], gateway }
                .to_string(),
            "Membership Query, nonce 0a1b2c3d, L flag, gateway 192.0.2.9:258: \
             3 bytes that are not valid IGMP or MLD (malformed)"
        );
    }

    #[test]
    fn the_longest_lines_fit_a_syslog_message() {
        let gateway = Some("[ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff]:65535".parse().unwrap());
        for widest in [ip("239.255.255.255"), ip("ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff")] {
            for count in [0, 1, 2, 6, 7, 100] {
                let sources = vec![widest; count];
                let record = Record { kind: RecordType::Allow, group: widest, sources };
                let packet = &Message::Report(vec![record; 30]).to_packet(widest);
                let line =
                    amt::Message::Query { credential: CREDENTIAL, full: true, packet, gateway }
                        .to_string();
                assert!(line.len() < 900 && line.ends_with(" more"), "{}: {line}", line.len());
            }
        }
    }
}
