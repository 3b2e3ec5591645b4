//! The little of DNS's wire format (RFC 1035 §4) that finding a relay takes.
//!
//! It is ours because `simple-dns`, the smallest crate that fits, knows neither AMTRELAY nor DNAME
//! and would bring parsers for dozens of types that we never ask for.

use std::fmt;
use std::net::IpAddr;

use crate::wire::Family;

pub(crate) mod kind {
    pub const A: u16 = 1;
    pub const CNAME: u16 = 5;
    pub const SOA: u16 = 6;
    pub const PTR: u16 = 12;
    pub const AAAA: u16 = 28;
    pub const SRV: u16 = 33;
    pub const DNAME: u16 = 39;
    pub const AMTRELAY: u16 = 260;

    pub fn name(kind: u16) -> &'static str {
        match kind {
            A => "A",
            CNAME => "CNAME",
            SOA => "SOA",
            PTR => "PTR",
            AAAA => "AAAA",
            SRV => "SRV",
            DNAME => "DNAME",
            AMTRELAY => "AMTRELAY",
            _ => "?",
        }
    }
}

const CLASS_IN: u16 = 1;
const MAX_NAME_LEN: usize = 255;
const MAX_LABEL_LEN: usize = 63;
/// Records read from one message. Any more are ignored.
const MAX_RECORDS: usize = 256;
/// Records that the log shows of one response. Any more are only counted.
const MAX_RECORDS_SHOWN: usize = 6;

/// A name in wire form: uncompressed, in lower case, without the root's zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name(Vec<u8>);

impl Name {
    pub fn parse(text: &str) -> Option<Name> {
        let mut name = Name::default();
        let text = text.strip_suffix('.').unwrap_or(text);
        for label in text.split('.') {
            name.push(label.as_bytes())?;
        }
        Some(name)
    }

    /// The name of an address under `in-addr.arpa` or `ip6.arpa`.
    pub fn reverse(address: IpAddr) -> Name {
        let mut name = Name::default();
        match address {
            IpAddr::V4(v4) => {
                for octet in v4.octets().iter().rev() {
                    name.push(octet.to_string().as_bytes());
                }
                name.0.extend(b"\x07in-addr\x04arpa");
            }
            IpAddr::V6(v6) => {
                for nibble in v6.octets().iter().rev().flat_map(|octet| [octet & 15, octet >> 4]) {
                    name.0.extend([1, b"0123456789abcdef"[usize::from(nibble)]]);
                }
                name.0.extend(b"\x03ip6\x04arpa");
            }
        }
        name
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// This name with `to` in place of its ancestor `from` (RFC 6672 §2.2).
    fn moved(&self, from: &Name, to: &Name) -> Option<Name> {
        let mut kept = 0;
        while kept == 0 || self.0[kept..] != from.0 {
            kept += 1 + usize::from(*self.0.get(kept)?);
        }
        Some(Name([&self.0[..kept], &to.0].concat())).filter(|name| name.0.len() < MAX_NAME_LEN)
    }

    fn push(&mut self, label: &[u8]) -> Option<()> {
        if !(1..=MAX_LABEL_LEN).contains(&label.len()) {
            return None;
        }
        self.0.push(label.len() as u8);
        self.0.extend(label.iter().map(u8::to_ascii_lowercase));
        (self.0.len() < MAX_NAME_LEN).then_some(())
    }
}

/// Safe to show anywhere: a byte that does not belong in a host name becomes `?`.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut next_label = 0;
        for (at, &byte) in self.0.iter().enumerate() {
            let mut shown =
                if byte.is_ascii_alphanumeric() || b"-_".contains(&byte) { byte } else { b'?' };
            if at == next_label {
                next_label += 1 + usize::from(byte);
                shown = b'.';
            }
            if at > 0 {
                char::from(shown).fmt(f)?;
            }
        }
        Ok(())
    }
}

/// A name and the type of record that is asked for (RFC 1035 §4.1.2).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Question {
    pub name: Name,
    pub kind: u16,
}

impl Question {
    /// A query that asks for recursion.
    pub fn encode(&self, id: u16) -> Vec<u8> {
        let header = [id, 0x0100, 1, 0, 0, 0].map(u16::to_be_bytes);
        let trailer = [self.kind, CLASS_IN].map(u16::to_be_bytes);
        [header.as_flattened(), &self.name.0, &[0], trailer.as_flattened()].concat()
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", kind::name(self.kind), self.name)
    }
}

/// The RDATA of a record, for the types that we read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Data {
    Address(IpAddr),
    /// CNAME, DNAME or PTR.
    Name(Name),
    /// RFC 2782.
    Service {
        priority: u16,
        weight: u16,
        port: u16,
        target: Name,
    },
    /// RFC 8777 §4.2.
    Relay {
        precedence: u8,
        discovery_optional: bool,
        relay: Relay,
    },
    /// From a SOA record: how long a negative answer lasts (RFC 2308 §5).
    NegativeTtl(u32),
}

/// As in a zone file, except that a SOA record shows only its last field.
impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Data::Address(address) => write!(f, "{address}"),
            Data::Name(name) => write!(f, "{name}."),
            Data::Service { priority, weight, port, target } => {
                write!(f, "{priority} {weight} {port} {target}.")
            }
            Data::Relay { precedence, discovery_optional, relay } => {
                write!(f, "{precedence} {} ", u8::from(*discovery_optional))?;
                match relay {
                    Relay::None => f.write_str("0 ."),
                    Relay::Address(address) => {
                        write!(f, "{} {address}", if address.is_ipv4() { 1 } else { 2 })
                    }
                    Relay::Name(name) => write!(f, "3 {name}."),
                }
            }
            Data::NegativeTtl(minimum) => write!(f, "minimum {minimum}"),
        }
    }
}

/// The relay field of an AMTRELAY record (RFC 8777 §4.2.4).
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Relay {
    None,
    Address(IpAddr),
    Name(Name),
}

/// A resource record of class IN (RFC 1035 §4.1.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub name: Name,
    pub kind: u16,
    pub ttl: u32,
    pub data: Data,
}

impl Record {
    /// Where this record sends a search for `name`, if it is a CNAME or DNAME that applies.
    pub fn redirect(&self, name: &Name) -> Option<Name> {
        match (self.kind, &self.data) {
            (kind::CNAME, Data::Name(target)) if self.name == *name => Some(target.clone()),
            (kind::DNAME, Data::Name(target)) => name.moved(&self.name, target),
            _ => None,
        }
    }
}

/// What a server said to one query.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Response {
    /// The records that we understand, from all sections.
    Records {
        name_exists: bool,
        records: Vec<Record>,
    },
    Truncated,
    /// The server reports an error, or its answer cannot be read.
    Failure,
}

impl Response {
    /// `None` unless the message answers this very query.
    pub fn parse(message: &[u8], id: u16, question: &Question) -> Option<Response> {
        let mut reader = Reader { message, at: 0 };
        let (answered_id, flags, questions) = (reader.word()?, reader.word()?, reader.word()?);
        let count = (0..3).try_fold(0, |sum, _| Some(sum + usize::from(reader.word()?)))?;
        if answered_id != id || flags & 0xf800 != 0x8000 {
            return None;
        }
        let code = flags & 0x000f;
        let failed = !matches!(code, 0 | 3);
        // An error may come without the question.
        if !(failed && questions == 0) {
            let asked = Question { name: reader.name()?, kind: reader.word()? };
            if questions != 1 || asked != *question || reader.word()? != CLASS_IN {
                return None;
            }
        }
        Some(if failed {
            Response::Failure
        } else if flags & 0x0200 != 0 {
            Response::Truncated
        } else {
            let answer = |records| Response::Records { name_exists: code == 0, records };
            reader.records(count.min(MAX_RECORDS)).map_or(Response::Failure, answer)
        })
    }
}

/// Shows a response on one line of the log: its RCODE and its first records.
pub(crate) struct Summary<'a> {
    pub question: &'a Question,
    pub response: &'a Response,
    /// The bytes that `response` was parsed from.
    pub message: &'a [u8],
}

impl fmt::Display for Summary<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = self.message.get(3).map_or(0, |flags| flags & 0x0f);
        let names = ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED"];
        match names.get(usize::from(code)) {
            Some(name) => f.write_str(name)?,
            None => write!(f, "RCODE {code}")?,
        }
        let records = match self.response {
            Response::Records { records, .. } => records,
            Response::Truncated => return f.write_str(", truncated"),
            Response::Failure if matches!(code, 0 | 3) => return f.write_str(", malformed"),
            Response::Failure => return Ok(()),
        };
        if records.is_empty() {
            return f.write_str(", no records");
        }
        for (index, record) in records.iter().enumerate() {
            if index == MAX_RECORDS_SHOWN {
                return write!(f, " and {} more", records.len() - index);
            }
            f.write_str(", ")?;
            if record.name != self.question.name {
                write!(f, "{}. ", record.name)?;
            }
            write!(f, "{} {} (TTL {})", kind::name(record.kind), record.data, record.ttl)?;
        }
        Ok(())
    }
}

struct Reader<'a> {
    message: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        let bytes = self.message.get(self.at..self.at + len)?;
        self.at += len;
        Some(bytes)
    }

    fn byte(&mut self) -> Option<u8> {
        Some(self.bytes(1)?[0])
    }

    fn word(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes([self.byte()?, self.byte()?]))
    }

    /// A value with the top bit set counts as zero (RFC 2181 §8).
    fn ttl(&mut self) -> Option<u32> {
        Some(i32::from_be_bytes(*self.bytes(4)?.first_chunk()?).max(0) as u32)
    }

    fn address(&mut self, family: Family) -> Option<IpAddr> {
        family.read(self.bytes(family.address_len())?)
    }

    fn name(&mut self) -> Option<Name> {
        let mut name = Name::default();
        let mut resume_at = None;
        // No name has more parts than bytes, so this ends a loop of pointers.
        for _ in 0..MAX_NAME_LEN {
            match self.byte()? {
                0 => {
                    self.at = resume_at.unwrap_or(self.at);
                    return Some(name);
                }
                high @ 0xc0.. => {
                    let target = u16::from_be_bytes([high & 0x3f, self.byte()?]);
                    resume_at.get_or_insert(self.at);
                    self.at = target.into();
                }
                len => name.push(self.bytes(len.into())?)?,
            }
        }
        None
    }

    fn records(&mut self, count: usize) -> Option<Vec<Record>> {
        let mut records = Vec::new();
        for _ in 0..count {
            let (name, kind, class, ttl) = (self.name()?, self.word()?, self.word()?, self.ttl()?);
            let len = self.word()?.into();
            let start = self.at;
            self.bytes(len)?;
            let mut body = Reader { message: &self.message[..self.at], at: start };
            match body.data(kind) {
                Some(data) if class == CLASS_IN && body.at == self.at => {
                    records.push(Record { name, kind, ttl, data });
                }
                // One bad or unknown record does not spoil the others (RFC 8777 §4.2.3).
                _ => {}
            }
        }
        Some(records)
    }

    fn data(&mut self, kind: u16) -> Option<Data> {
        Some(match kind {
            kind::A => Data::Address(self.address(Family::V4)?),
            kind::AAAA => Data::Address(self.address(Family::V6)?),
            kind::CNAME | kind::DNAME | kind::PTR => Data::Name(self.name()?),
            kind::SRV => Data::Service {
                priority: self.word()?,
                weight: self.word()?,
                port: self.word()?,
                target: self.name()?,
            },
            kind::SOA => {
                let _before_minimum = (self.name()?, self.name()?, self.bytes(16)?);
                Data::NegativeTtl(self.ttl()?)
            }
            kind::AMTRELAY => {
                let (precedence, flags) = (self.byte()?, self.byte()?);
                let relay = match flags & 0x7f {
                    0 => Relay::None,
                    1 => Relay::Address(self.address(Family::V4)?),
                    2 => Relay::Address(self.address(Family::V6)?),
                    3 => Relay::Name(self.name()?),
                    _ => return None,
                };
                Data::Relay { precedence, discovery_optional: flags & 0x80 != 0, relay }
            }
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The summary of a response with these flags, and these AMTRELAY records of the name asked for.
    fn summary(flags: u16, relays: &[&[u8]]) -> String {
        let question = Question { name: Name::parse("example.net").unwrap(), kind: kind::AMTRELAY };
        let mut message = question.encode(1);
        message[2..4].copy_from_slice(&flags.to_be_bytes());
        message[7] = relays.len() as u8;
        for data in relays {
            message.extend([0xc0, 12, 1, 4, 0, 1, 0, 0, 0, 60, 0, data.len() as u8]);
            message.extend(*data);
        }
        let response = Response::parse(&message, 1, &question).unwrap();
        Summary { question: &question, response: &response, message: &message }.to_string()
    }

    #[test]
    fn a_summary_gives_the_code_and_the_first_records() {
        assert_eq!(summary(0x8003, &[]), "NXDOMAIN, no records");
        assert_eq!(summary(0x8005, &[]), "REFUSED");
        assert_eq!(summary(0x8009, &[]), "RCODE 9");
        assert_eq!(summary(0x8200, &[]), "NOERROR, truncated");
        assert_eq!(
            summary(0x8000, &[&[10, 0x81, 192, 0, 2, 1], b"\x14\x03\x02a\n\xc0\x0c"]),
            "NOERROR, AMTRELAY 10 1 1 192.0.2.1 (TTL 60), AMTRELAY 20 0 3 a?.example.net. (TTL 60)"
        );
        assert!(summary(0x8000, &[&[0, 0][..]; 9]).ends_with("0 0 0 . (TTL 60) and 3 more"));
    }
}
