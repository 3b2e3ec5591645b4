//! Reading netlink's framing: messages in a datagram, attributes in a message.

use std::iter;

pub(super) const HEADER_LEN: usize = 16;
pub(super) const ATTRIBUTE_HEADER_LEN: usize = 4;
pub(super) const ALIGNMENT: usize = 4;

/// One netlink message, borrowed from the datagram that it came in.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    /// The fixed header that belongs to `kind`, then attributes.
    pub payload: &'a [u8],
}

/// The messages of a datagram, up to the first with an impossible length.
pub fn messages(mut bytes: &[u8]) -> impl Iterator<Item = Message<'_>> {
    iter::from_fn(move || {
        let len = u32_at(bytes, 0)? as usize;
        let message = take_padded(&mut bytes, len)?;
        let payload = message.get(HEADER_LEN..)?;
        Some(Message { kind: u16_at(message, 4)?, flags: u16_at(message, 6)?, payload })
    })
}

/// Each attribute's type and value, up to the first with an impossible length.
pub fn attributes(mut bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    iter::from_fn(move || {
        let len = u16_at(bytes, 0)?.into();
        let attribute = take_padded(&mut bytes, len)?;
        let kind = u16_at(attribute, 2)? & libc::NLA_TYPE_MASK as u16;
        Some((kind, attribute.get(ATTRIBUTE_HEADER_LEN..)?))
    })
}

/// The value of the first attribute of type `wanted`.
pub fn attribute(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find(|(kind, _)| *kind == wanted).map(|(_, value)| value)
}

fn take_padded<'a>(bytes: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    let taken = bytes.get(..len)?;
    *bytes = bytes.get(len.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
    Some(taken)
}

pub(super) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().map(|&field| u16::from_ne_bytes(field))
}

pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().map(|&field| u32::from_ne_bytes(field))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn header(len: u16, kind: u16) -> Vec<u8> {
        [len.to_ne_bytes(), kind.to_ne_bytes()].concat()
    }

    #[test]
    fn attributes_skip_padding_and_lose_their_flag_bits() {
        let bytes = [header(5, 1), vec![7, 0, 0, 0], header(6, 0x8002), vec![8, 9]].concat();
        assert_eq!(attributes(&bytes).collect::<Vec<_>>(), [(1, &[7][..]), (2, &[8, 9][..])]);
    }

    #[test]
    fn impossible_lengths_end_the_walk() {
        for len in [0, 3, 200] {
            let bytes = [header(len, 1), vec![0; 32]].concat();
            assert_eq!(attributes(&bytes).count(), 0);
        }
        for len in [0, 15, 200, u32::MAX] {
            let bytes = [&len.to_ne_bytes()[..], &[0; 32]].concat();
            assert_eq!(messages(&bytes).count(), 0);
        }
    }
}
