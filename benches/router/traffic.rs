//! The stream: MPEG-TS like a TV channel's, and the same in every run.

use amtd::lab::Channel;
use amtd::wire::amt;
use amtd::wire::ip::udp_packet;

const TS_LEN: usize = 188;
pub const PAYLOAD_LEN: usize = 7 * TS_LEN;

/// The PIDs of the PAT, the PMT, the audio and the video.
const PIDS: [u16; 4] = [0, 0x1000, 0x101, 0x100];

#[derive(Default)]
pub struct Programme {
    position: usize,
    counters: [u8; PIDS.len()],
}

impl Programme {
    pub fn next_payload(&mut self) -> Vec<u8> {
        [(); 7].map(|()| self.next_packet()).concat()
    }

    /// The tables come about ten times a second, and three packets in 32 are a run of audio.
    fn next_packet(&mut self) -> [u8; TS_LEN] {
        let index = match (self.position % 352, self.position % 32) {
            (table @ (0 | 1), _) => table,
            (_, 16..19) => 2,
            _ => 3,
        };
        let ([high, low], counter) = (PIDS[index].to_be_bytes(), self.counters[index]);
        self.counters[index] = (counter + 1) % 16;
        self.position += 1;
        let mut packet = [0xaa; TS_LEN];
        packet[..4].copy_from_slice(&[0x47, high, low, 0x10 | counter]);
        packet
    }
}

pub fn tunnelled(channel: Channel, payload: &[u8]) -> Vec<u8> {
    let packet = udp_packet(channel.source, channel.group, channel.port, 16, payload);
    [&amt::DATA_HEADER, &packet[..]].concat()
}
