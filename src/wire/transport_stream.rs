//! Where a decoder can start in an MPEG transport stream (ISO/IEC 13818-1), and which tables it
//! needs first.

use super::loss::{TS_PACKET_LEN, TS_SYNC};

const PAT_PID: u16 = 0;
const PAT_TABLE: u8 = 0;
const PMT_TABLE: u8 = 2;
/// More than a broadcast multiplex has. The tables of further programs are not kept.
const MAX_PROGRAMS: usize = 32;
/// §2.4.4.6, §2.4.4.9: three bytes of header, and at most 1021 more.
const MAX_SECTION_LEN: usize = 1024;
/// Such a section fills six packets, unless they are mostly stuffing.
const MAX_SECTION_PACKETS: usize = 8;
const CRC_LEN: usize = 4;

type Packet = [u8; TS_PACKET_LEN];

/// How a video stream marks the frames that need no earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Codec {
    Mpeg2,
    H264,
    H265,
    /// Only by the random access indicator.
    Other,
}

/// Follows the tables of one stream, and finds its key frames.
#[derive(Debug, Default)]
pub struct Scanner {
    /// The program association table, and then each program's map. Empty until one is seen.
    tables: Vec<Table>,
}

/// The packets of one PID that carries a table.
#[derive(Debug, Default)]
struct Table {
    pid: u16,
    /// Those of the last whole section.
    packets: Vec<u8>,
    /// Those of the section that is arriving, and its bytes so far.
    arriving: Vec<u8>,
    section: Vec<u8>,
    /// In a program's map, its first video stream.
    video: Option<(u16, Codec)>,
}

/// A place at which a decoder can start.
#[derive(Debug, PartialEq, Eq)]
pub struct KeyFrame {
    /// Of its first packet, in the bytes that were scanned.
    pub offset: usize,
    /// The tables as they were then, so that their continuity counters run on.
    pub tables: Vec<u8>,
}

/// Where the first whole packet starts, if these bytes are a transport stream. Some senders cut
/// their datagrams in mid-packet.
pub fn find_sync(bytes: &[u8]) -> Option<usize> {
    let is_in_sync = |start: usize| {
        // One sync byte alone is chance, unless it starts a datagram of just that packet.
        (bytes.len() > start + 2 * TS_PACKET_LEN
            || (start == 0 && bytes.len().is_multiple_of(TS_PACKET_LEN)))
            && bytes[start..].chunks(TS_PACKET_LEN).all(|packet| packet[0] == TS_SYNC)
    };
    (0..TS_PACKET_LEN.min(bytes.len())).find(|&start| is_in_sync(start))
}

impl Scanner {
    /// Takes the next bytes of the stream, and returns the last key frame that starts in them.
    pub fn scan(&mut self, bytes: &[u8]) -> Option<KeyFrame> {
        let start = find_sync(bytes)?;
        let mut key_frame = None;
        for (index, packet) in bytes[start..].as_chunks().0.iter().enumerate() {
            if self.starts_key_frame(packet) {
                let offset = start + index * TS_PACKET_LEN;
                key_frame = Some(KeyFrame { offset, tables: self.tables() });
            }
        }
        key_frame
    }

    /// The packets of the latest tables.
    pub fn tables(&self) -> Vec<u8> {
        let mut packets = Vec::new();
        for table in &self.tables {
            packets.extend_from_slice(&table.packets);
        }
        packets
    }

    fn starts_key_frame(&mut self, packet: &Packet) -> bool {
        let (pid, is_damaged) = (pid_at(&packet[1..]), packet[1] & 0x80 != 0);
        if is_damaged {
            return false;
        }
        if pid == PAT_PID && self.tables.is_empty() {
            self.tables.push(Table::default());
        }
        if let Some(table) = self.tables.iter_mut().find(|table| table.pid == pid) {
            match table.push(packet) {
                Some(section) if pid == PAT_PID => self.follow_programs(&section),
                Some(section) => table.video = first_video(&section),
                None => {}
            }
            return false;
        }
        starts_unit(packet)
            && (self.tables.iter().find_map(|table| table.video))
                .is_some_and(|(video, codec)| video == pid && is_key_frame(packet, codec))
    }

    /// §2.4.4.3.
    fn follow_programs(&mut self, section: &[u8]) {
        let mut old = self.tables.split_off(1);
        for entry in section.get(8..).unwrap_or_default().as_chunks::<4>().0 {
            let (is_network, pid) = (entry[..2] == [0, 0], pid_at(&entry[2..]));
            if !is_network
                && self.tables.len() <= MAX_PROGRAMS
                && self.tables.iter().all(|table| table.pid != pid)
            {
                let known = old.iter_mut().find(|table| table.pid == pid);
                self.tables.push(Table { pid, ..known.map(std::mem::take).unwrap_or_default() });
            }
        }
    }
}

impl Table {
    /// Returns the section that this packet completes, without its CRC.
    fn push(&mut self, packet: &Packet) -> Option<Vec<u8>> {
        let mut payload = payload(packet)?;
        if starts_unit(packet) {
            payload = payload.get(1 + usize::from(*payload.first()?)..)?;
            self.arriving.clear();
            self.section.clear();
        } else {
            let previous = self.arriving.last_chunk::<TS_PACKET_LEN>()?;
            let follows = packet[3].wrapping_sub(previous[3]) & 0x0f == 1;
            if !follows || self.arriving.len() == MAX_SECTION_PACKETS * TS_PACKET_LEN {
                return None;
            }
        }
        self.arriving.extend_from_slice(packet);
        self.section.extend_from_slice(payload);
        let len = 3 + length_at(self.section.get(1..3)?);
        self.section.get(..len)?;
        let (packets, mut section) =
            (std::mem::take(&mut self.arriving), std::mem::take(&mut self.section));
        let expected = if self.pid == PAT_PID { PAT_TABLE } else { PMT_TABLE };
        if section[0] != expected || len > MAX_SECTION_LEN {
            return None;
        }
        section.truncate(len.checked_sub(CRC_LEN)?);
        self.packets = packets;
        Some(section)
    }
}

/// §2.4.4.8, and table 2-34 for the stream types.
fn first_video(section: &[u8]) -> Option<(u16, Codec)> {
    let mut streams = section.get(12 + length_at(section.get(10..12)?)..)?;
    loop {
        let (stream, rest) = streams.split_first_chunk::<5>()?;
        let codec = match stream[0] {
            0x01 | 0x02 => Codec::Mpeg2,
            0x1b => Codec::H264,
            0x24 => Codec::H265,
            // MPEG-4 Visual, H.266, AVS, AVS2, AVS3 and VC-1.
            0x10 | 0x33 | 0x42 | 0xd2 | 0xd4 | 0xea => Codec::Other,
            _ => {
                streams = rest.get(length_at(&stream[3..])..)?;
                continue;
            }
        };
        return Some((pid_at(&stream[1..]), codec));
    }
}

/// Many multiplexers never set the random access indicator, and some set it on every frame. So it
/// decides only where the video itself does not: it is scrambled, or its start is too long.
fn is_key_frame(packet: &Packet, codec: Codec) -> bool {
    let is_scrambled = packet[3] & 0xc0 != 0;
    // §2.4.3.6: the video follows the PES header.
    let video = payload(packet).and_then(|pes| pes.get(9 + usize::from(*pes.get(8)?)..));
    for window in video.filter(|_| !is_scrambled).unwrap_or_default().windows(4) {
        let [0, 0, 1, code] = *window else { continue };
        // A sequence header or parameter set comes before a key frame, and before no other picture.
        match (codec, code, code & 0x1f, code >> 1) {
            (Codec::Mpeg2, 0xb3, ..) | (Codec::H264, _, 7, _) | (Codec::H265, .., 32 | 33) => {
                return true;
            }
            (Codec::Mpeg2, 0, ..) | (Codec::H264, _, 1, _) | (Codec::H265, .., 0..=9) => {
                return false;
            }
            _ => {}
        }
    }
    packet[3] & 0x20 != 0 && packet[4] > 0 && packet[5] & 0x40 != 0
}

fn starts_unit(packet: &Packet) -> bool {
    packet[1] & 0x40 != 0
}

/// What follows the header and the adaptation field.
fn payload(packet: &Packet) -> Option<&[u8]> {
    match packet[3] & 0x30 {
        0x10 => Some(&packet[4..]),
        0x30 => packet.get(5 + usize::from(packet[4])..),
        _ => None,
    }
}

fn pid_at(bytes: &[u8]) -> u16 {
    u16::from_be_bytes([bytes[0] & 0x1f, bytes[1]])
}

fn length_at(bytes: &[u8]) -> usize {
    u16::from_be_bytes([bytes[0] & 0x0f, bytes[1]]).into()
}

#[cfg(test)]
pub(crate) mod tests;
