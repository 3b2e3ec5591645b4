//! The Internet checksum (RFC 1071), summed in pieces.

use std::net::IpAddr;

/// A running one's-complement sum. Every piece but the last must have an even length.
#[derive(Clone, Copy, Debug, Default)]
pub struct Checksum(u64);

impl Checksum {
    pub fn of(bytes: &[u8]) -> Checksum {
        Checksum::default().bytes(bytes)
    }

    /// The sum of the pseudo-header that UDP and ICMPv6 cover.
    pub fn pseudo_header(
        source: IpAddr,
        destination: IpAddr,
        protocol: u8,
        len: usize,
    ) -> Checksum {
        Checksum(u64::from(protocol) + len as u64).address(source).address(destination)
    }

    /// Sums in the machine's byte order, and swaps only the result (RFC 1071 §2).
    pub fn bytes(self, bytes: &[u8]) -> Checksum {
        let word = |bytes: &[u8; 4]| u64::from(u32::from_ne_bytes(*bytes));
        let (words, rest) = bytes.as_chunks();
        let (blocks, words) = words.as_chunks();
        let mut total = Checksum(words.iter().map(word).sum());
        total.0 +=
            blocks.iter().map(|[a, b, c, d]| word(a) + word(b) + word(c) + word(d)).sum::<u64>();
        if !rest.is_empty() {
            let mut last = [0; 4];
            last[..rest.len()].copy_from_slice(rest);
            total.0 += word(&last);
        }
        self.word(u16::from_be(!total.finish()))
    }

    pub fn word(self, word: u16) -> Checksum {
        Checksum(self.0 + u64::from(word))
    }

    pub fn address(self, address: IpAddr) -> Checksum {
        match address {
            IpAddr::V4(v4) => self.bytes(&v4.octets()),
            IpAddr::V6(v6) => self.bytes(&v6.octets()),
        }
    }

    /// The value for the checksum field; zero if the sum already covered a correct one.
    pub fn finish(mut self) -> u16 {
        while self.0 > 0xffff {
            self.0 = (self.0 & 0xffff) + (self.0 >> 16);
        }
        !(self.0 as u16)
    }
}
