//! AMT messages, written from RFC 7450 §5.1 apart from the product's codec.

use std::net::{IpAddr, SocketAddr};

use amtd::lab::{Channel, Frame, Source};

use super::gmp::{self, Record, octets};

pub const PORT: u16 = 2268;

pub const DISCOVERY: u8 = 1;
pub const ADVERTISEMENT: u8 = 2;
pub const REQUEST: u8 = 3;
pub const QUERY: u8 = 4;
pub const UPDATE: u8 = 5;
pub const DATA: u8 = 6;
pub const TEARDOWN: u8 = 7;

pub const FLAG_M: u8 = 0x80;
pub const FLAG_I: u8 = 0x40;
pub const FLAG_P: u8 = 0x01;
pub const FLAG_L: u8 = 0x02;
pub const FLAG_G: u8 = 0x01;

pub type Nonce = [u8; 4];
pub type Mac = [u8; 6];

/// One whole message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Amt(pub Vec<u8>);

impl Amt {
    /// The message in a frame to or from the AMT port.
    pub fn of(frame: &Frame) -> Option<Amt> {
        let (port, data) = frame.udp()?;
        let is_amt = port == PORT || frame.payload().starts_with(&PORT.to_be_bytes());
        (is_amt && data.len() >= 2).then(|| Amt(data.to_vec()))
    }

    pub fn kind(&self) -> u8 {
        self.0[0]
    }

    pub fn flags(&self) -> u8 {
        self.0[1]
    }

    pub fn nonce(&self) -> Nonce {
        let offset = if self.kind() <= REQUEST { 4 } else { 8 };
        *self.0[offset..].first_chunk().unwrap()
    }

    /// Of a Query, an Update or a Teardown.
    pub fn mac(&self) -> Mac {
        *self.0[2..].first_chunk().unwrap()
    }

    /// The packet in a Query, an Update or a Data message.
    pub fn inner(&self) -> Option<Frame> {
        match self.kind() {
            QUERY | UPDATE => Frame::new(&self.0[12..]),
            DATA => Frame::new(&self.0[2..]),
            _ => None,
        }
    }

    /// Of the report in an Update; none for any other message.
    pub fn records(&self) -> Vec<Record> {
        self.inner().as_ref().map(gmp::records).unwrap_or_default()
    }

    pub fn discovery(flags: u8, nonce: Nonce) -> Amt {
        Amt([[DISCOVERY, flags, 0, 0], nonce].concat())
    }

    pub fn advertisement(flags: u8, nonce: Nonce, relay: IpAddr) -> Amt {
        Amt([&[ADVERTISEMENT, flags, 0, 0][..], &nonce, &octets(relay)].concat())
    }

    pub fn request(flags: u8, nonce: Nonce) -> Amt {
        Amt([[REQUEST, flags, 0, 0], nonce].concat())
    }

    /// Sets G if there is a `gateway`.
    pub fn query(
        flags: u8,
        mac: Mac,
        nonce: Nonce,
        query: &[u8],
        gateway: Option<SocketAddr>,
    ) -> Amt {
        let flags = flags | gateway.map_or(0, |_| FLAG_G);
        let tail = gateway.map(endpoint).unwrap_or_default();
        Amt([&[QUERY, flags][..], &mac, &nonce, query, &tail].concat())
    }

    pub fn update(mac: Mac, nonce: Nonce, report: &[u8]) -> Amt {
        Amt([&[UPDATE, 0][..], &mac, &nonce, report].concat())
    }

    pub fn data(packet: &[u8]) -> Amt {
        Amt([&[DATA, 0], packet].concat())
    }

    pub fn teardown(mac: Mac, nonce: Nonce, gateway: SocketAddr) -> Amt {
        Amt([&[TEARDOWN, 0][..], &mac, &nonce, &endpoint(gateway)].concat())
    }
}

/// §5.1.4.9: the port, then the address with zeroes in front.
fn endpoint(gateway: SocketAddr) -> Vec<u8> {
    let address = octets(gateway.ip());
    [&gateway.port().to_be_bytes()[..], &vec![0; 16 - address.len()], &address].concat()
}

/// Picks frames that hold a message of this kind.
pub fn is(kind: u8) -> impl Fn(&Frame) -> bool {
    move |frame| Amt::of(frame).is_some_and(|message| message.kind() == kind)
}

pub fn is_any(frame: &Frame) -> bool {
    Amt::of(frame).is_some()
}

/// Packet `number` of a channel, as an IP packet with `size` bytes of UDP payload.
pub fn numbered(channel: Channel, number: u32, size: usize) -> Vec<u8> {
    let Channel { source, group, port } = channel;
    amtd::wire::ip::udp_packet(source, group, port, 16, &Source::payload(number, size))
}
