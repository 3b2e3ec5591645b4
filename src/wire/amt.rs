//! AMT messages (RFC 7450 §5.1), with the M and I flags of the 6rd multicast draft (§5.1).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{DropReason, Family, addr};

const DISCOVERY: u8 = 1;
const ADVERTISEMENT: u8 = 2;
const REQUEST: u8 = 3;
const QUERY: u8 = 4;
const UPDATE: u8 = 5;
const DATA: u8 = 6;
const TEARDOWN: u8 = 7;

const FLAG_M: u8 = 0x80;
const FLAG_I: u8 = 0x40;
const FLAG_P: u8 = 0x01;
/// Where the Linux 6.1 driver and amt-verify put P.
const FLAG_P_LINUX: u8 = 0x80;
const FLAG_L: u8 = 0x02;
const FLAG_G: u8 = 0x01;

const ENDPOINT_LEN: usize = 18;

/// What precedes the packet in a Multicast Data message.
pub const DATA_HEADER: [u8; 2] = [DATA, 0];

/// M: MLD inside IPv4. I: IGMP inside IPv6.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    pub m: bool,
    pub i: bool,
}

impl Flags {
    /// The flag that asks for the other family inside a tunnel over `outer`.
    pub fn crossing(outer: Family) -> Flags {
        Flags { m: outer == Family::V4, i: outer == Family::V6 }
    }

    pub fn crosses(self, outer: Family) -> bool {
        if outer == Family::V4 { self.m } else { self.i }
    }

    fn from_byte(byte: u8) -> Flags {
        Flags { m: byte & FLAG_M != 0, i: byte & FLAG_I != 0 }
    }

    fn to_byte(self) -> u8 {
        bit(self.m, FLAG_M) | bit(self.i, FLAG_I)
    }
}

/// The proof of a handshake, which a Query hands out and an Update or Teardown returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Credential {
    pub mac: [u8; 6],
    pub nonce: u32,
}

/// One AMT message. An encapsulated packet is borrowed from the datagram, and not yet parsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    Discovery {
        flags: Flags,
        nonce: u32,
    },
    Advertisement {
        flags: Flags,
        nonce: u32,
        relay: IpAddr,
    },
    /// `family` is the P flag: the family of the query that is asked for.
    Request {
        family: Family,
        nonce: u32,
    },
    /// `full` is the L flag, and `gateway` is there with the G flag.
    Query {
        credential: Credential,
        full: bool,
        packet: &'a [u8],
        gateway: Option<SocketAddr>,
    },
    Update {
        credential: Credential,
        packet: &'a [u8],
    },
    Data(&'a [u8]),
    /// amt-verify sends it with no `gateway`.
    Teardown {
        credential: Credential,
        gateway: Option<SocketAddr>,
    },
}

impl<'a> Message<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Message<'a>, DropReason> {
        Message::read(bytes).ok_or(DropReason::Malformed)
    }

    fn read(bytes: &'a [u8]) -> Option<Message<'a>> {
        // The version is the high half of the first byte, so any but 0 matches no type.
        let (&[kind, flags], body) = bytes.split_first_chunk()?;
        Some(match kind {
            DISCOVERY => {
                Message::Discovery { flags: Flags::from_byte(flags), nonce: read_nonce(body)? }
            }
            ADVERTISEMENT => {
                // §5.1.2.5: only the length tells the family.
                let address = body.get(6..)?;
                let family = Family::BOTH.into_iter().find(|f| f.address_len() == address.len())?;
                let (flags, relay) = (Flags::from_byte(flags), family.read(address)?);
                Message::Advertisement { flags, nonce: read_nonce(body)?, relay }
            }
            REQUEST => {
                let family =
                    if flags & (FLAG_P | FLAG_P_LINUX) == 0 { Family::V4 } else { Family::V6 };
                Message::Request { family, nonce: read_nonce(body)? }
            }
            QUERY => {
                let (credential, mut packet) = read_credential(body)?;
                let mut gateway = None;
                if flags & FLAG_G != 0 {
                    let (rest, endpoint) = packet.split_last_chunk()?;
                    (packet, gateway) = (rest, Some(read_endpoint(endpoint)));
                }
                Message::Query { credential, full: flags & FLAG_L != 0, packet, gateway }
            }
            UPDATE => {
                let (credential, packet) = read_credential(body)?;
                Message::Update { credential, packet }
            }
            DATA => Message::Data(body),
            TEARDOWN => {
                let (credential, rest) = read_credential(body)?;
                let gateway =
                    if rest.is_empty() { None } else { Some(read_endpoint(rest.first_chunk()?)) };
                Message::Teardown { credential, gateway }
            }
            _ => return None,
        })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let with_nonce =
            |kind, flags, nonce: u32| [[kind, flags, 0, 0], nonce.to_be_bytes()].concat();
        let with_credential = |kind, flags, credential: Credential, packet: &[u8], gateway| {
            let nonce = credential.nonce.to_be_bytes();
            let mut out = [&[kind, flags][..], &credential.mac, &nonce, packet].concat();
            if let Some(gateway) = gateway {
                out.extend_from_slice(&endpoint_bytes(gateway));
            }
            out
        };
        match *self {
            Message::Discovery { flags, nonce } => with_nonce(DISCOVERY, flags.to_byte(), nonce),
            Message::Advertisement { flags, nonce, relay } => {
                let mut out = with_nonce(ADVERTISEMENT, flags.to_byte(), nonce);
                addr::write(relay, &mut out);
                out
            }
            Message::Request { family, nonce } => {
                with_nonce(REQUEST, bit(family == Family::V6, FLAG_P), nonce)
            }
            Message::Query { credential, full, packet, gateway } => {
                let flags = bit(full, FLAG_L) | bit(gateway.is_some(), FLAG_G);
                with_credential(QUERY, flags, credential, packet, gateway)
            }
            Message::Update { credential, packet } => {
                with_credential(UPDATE, 0, credential, packet, None)
            }
            Message::Data(packet) => [&DATA_HEADER, packet].concat(),
            Message::Teardown { credential, gateway } => {
                with_credential(TEARDOWN, 0, credential, &[], gateway)
            }
        }
    }
}

/// Zeroes the Response MAC of a message, even a malformed one, so that it can be shown to others.
pub(crate) fn erase_mac(message: &mut [u8]) {
    if let [QUERY | UPDATE | TEARDOWN, _, rest @ ..] = message {
        let len = rest.len().min(6);
        rest[..len].fill(0);
    }
}

/// The IP, UDP and AMT headers around a tunnelled packet.
pub(crate) fn overhead(outer: Family) -> usize {
    let ip = if outer == Family::V4 { super::ip::V4_HEADER_LEN } else { super::ip::V6_HEADER_LEN };
    ip + super::ip::UDP_HEADER_LEN + DATA_HEADER.len()
}

/// Port and address as the gateway fields hold them: IPv4 after 96 zero bits (§5.1.4.9.2).
pub(crate) fn endpoint_bytes(endpoint: SocketAddr) -> [u8; ENDPOINT_LEN] {
    let address = match endpoint.ip() {
        IpAddr::V4(v4) => v4.to_ipv6_compatible(),
        IpAddr::V6(v6) => v6,
    };
    let mut bytes = [0; ENDPOINT_LEN];
    bytes[..2].copy_from_slice(&endpoint.port().to_be_bytes());
    bytes[2..].copy_from_slice(&address.octets());
    bytes
}

fn read_endpoint(&[high, low, ref address @ ..]: &[u8; ENDPOINT_LEN]) -> SocketAddr {
    let v6 = Ipv6Addr::from(*address);
    let address = match u32::try_from(v6.to_bits()) {
        Ok(bits) if !v6.is_loopback() => Ipv4Addr::from(bits).into(),
        _ => v6.into(),
    };
    SocketAddr::new(address, u16::from_be_bytes([high, low]))
}

fn read_nonce(body: &[u8]) -> Option<u32> {
    body.get(2..)?.first_chunk().map(|&nonce| u32::from_be_bytes(nonce))
}

fn read_credential(body: &[u8]) -> Option<(Credential, &[u8])> {
    let (&mac, rest) = body.split_first_chunk()?;
    let (&nonce, rest) = rest.split_first_chunk()?;
    Some((Credential { mac, nonce: u32::from_be_bytes(nonce) }, rest))
}

fn bit(set: bool, mask: u8) -> u8 {
    if set { mask } else { 0 }
}
