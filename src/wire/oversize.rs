//! What a router does with a packet too big for the next link: cut it up, or tell the source.

use super::Family;
use super::checksum::Checksum;
use super::ip::{self, Header, V4_HEADER_LEN};

const MORE_FRAGMENTS: u16 = 0x2000;
const OPTION_END: u8 = 0;
const OPTION_NO_OPERATION: u8 = 1;
const OPTION_COPIED: u8 = 0x80;

/// Cuts an IPv4 packet, itself perhaps a fragment, to fit `mtu` (RFC 791 §3.2), building each piece
/// in `scratch`. Returns false, having emitted nothing, if that is not allowed or not possible.
pub fn fragment(
    header: &Header,
    packet: &[u8],
    mtu: usize,
    scratch: &mut Vec<u8>,
    emit: &mut dyn FnMut(&[u8]),
) -> bool {
    let step = mtu.saturating_sub(header.payload_offset) & !7;
    if !header.may_fragment || step == 0 {
        return false;
    }
    let (mut offset, more_after) = header.fragment.map_or((0, false), |f| (f.offset, f.more));
    let end = offset + header.payload(packet).len();
    scratch.clear();
    scratch.extend_from_slice(&packet[..header.payload_offset]);
    for piece in header.payload(packet).chunks(step) {
        let more = if more_after || offset + piece.len() < end { MORE_FRAGMENTS } else { 0 };
        scratch.truncate(header.payload_offset);
        scratch[2..4]
            .copy_from_slice(&((header.payload_offset + piece.len()) as u16).to_be_bytes());
        scratch[6..8].copy_from_slice(&(more | (offset / 8) as u16).to_be_bytes());
        ip::seal_v4_header(scratch);
        scratch.extend_from_slice(piece);
        emit(scratch);
        blank_uncopied_options(&mut scratch[V4_HEADER_LEN..header.payload_offset]);
        offset += piece.len();
    }
    true
}

/// Takes apart UDP packets that the kernel has merged, each with `size` bytes of data but the last.
pub(crate) fn split_merged(
    header: &Header,
    packet: &[u8],
    size: usize,
    scratch: &mut Vec<u8>,
    emit: &mut dyn FnMut(Header, &mut [u8]),
) {
    let Some((_, data)) = header.udp(packet) else { return };
    let set = |packet: &mut [u8], at: usize, value: usize| {
        packet[at..at + 2].copy_from_slice(&(value as u16).to_be_bytes())
    };
    let udp = header.payload_offset;
    for (index, piece) in data.chunks(size).enumerate() {
        scratch.clear();
        scratch.extend_from_slice(&packet[..udp + ip::UDP_HEADER_LEN]);
        scratch.extend_from_slice(piece);
        let header = Header { len: scratch.len(), ..*header };
        set(scratch, udp + 4, header.len - udp);
        match header.family() {
            Family::V4 => {
                set(scratch, 2, header.len);
                set(scratch, 4, usize::from(u16::from_be_bytes([packet[4], packet[5]])) + index);
                ip::seal_v4_header(&mut scratch[..udp]);
            }
            Family::V6 => set(scratch, 4, header.len - ip::V6_HEADER_LEN),
        }
        header.seal_udp(scratch);
        emit(header, scratch);
    }
}

/// Only options with the copied bit belong in later fragments.
fn blank_uncopied_options(mut options: &mut [u8]) {
    while let [kind, len, ..] = *options
        && kind != OPTION_END
    {
        let len =
            if kind == OPTION_NO_OPERATION { 1 } else { usize::from(len).clamp(2, options.len()) };
        let (option, rest) = options.split_at_mut(len);
        if kind & OPTION_COPIED == 0 {
            option.fill(OPTION_NO_OPERATION);
        }
        options = rest;
    }
}

/// The ICMP "fragmentation needed" (RFC 1191 §4) or ICMPv6 Packet Too Big (RFC 4443 §3.2) for a
/// packet. The ICMPv6 checksum is left to the kernel, which chooses the source address.
pub fn too_big_message(header: &Header, packet: &[u8], mtu: u16) -> Vec<u8> {
    let (kind, code, most_quoted) = match header.family() {
        Family::V4 => (3, 4, 576 - V4_HEADER_LEN - 8),
        Family::V6 => (2, 0, 1280 - ip::V6_HEADER_LEN - 8),
    };
    let [high, low] = mtu.to_be_bytes();
    let mut message = vec![kind, code, 0, 0, 0, 0, high, low];
    message.extend_from_slice(&packet[..header.len.min(most_quoted)]);
    if header.family() == Family::V4 {
        let sum = Checksum::of(&message).finish();
        message[2..4].copy_from_slice(&sum.to_be_bytes());
    }
    message
}
