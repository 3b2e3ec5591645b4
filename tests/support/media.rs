//! Payloads with the numbering of real streams.

use std::thread;

use amtd::lab::{Channel, Node, Stream, Worker};

/// Seven transport packets that go on from those of datagram `number - 1`.
pub fn transport_stream(number: u32) -> Vec<u8> {
    let packet = |index: u32| {
        let mut packet = vec![0x47, 1, 0, 0x10 | (index % 16) as u8];
        packet.extend(index.to_be_bytes().repeat(46));
        packet
    };
    (7 * number..7 * (number + 1)).flat_map(packet).collect()
}

pub fn rtp(number: u32) -> Vec<u8> {
    let [.., high, low] = number.to_be_bytes();
    [&[0x80, 33, high, low, 0, 0, 0, 0, 1, 2, 3, 4][..], &transport_stream(number)].concat()
}

/// A sender report.
pub fn rtcp(_: u32) -> Vec<u8> {
    [&[0x80, 200, 0, 6, 1, 2, 3, 4][..], &[0; 20]].concat()
}

/// A repair packet of SMPTE 2022-1, for a column of four.
pub fn repair(number: u32) -> Vec<u8> {
    let [.., high, low] = number.to_be_bytes();
    let rtp = [0x80, 96, high, low, 0, 0, 0, 0, 0, 0, 0, 0];
    [&rtp[..], &[high, low, 0, 0, 0x80, 0, 0, 0, 0, 0, 0, 0, 0, 4, 4, 0], &[0xee; 1316]].concat()
}

/// Sends `payload(n)` until dropped, but leaves out every tenth if `lossy`.
pub fn broadcast(
    node: &Node,
    channel: Channel,
    payload: fn(u32) -> Vec<u8>,
    lossy: bool,
) -> Worker {
    let stream = Stream::default();
    let socket = node.sender(channel, stream);
    let mut numbers = (0..).filter(move |number| !lossy || number % 10 != 0);
    Worker::repeat(move || {
        socket.send_to(&payload(numbers.next().unwrap()), &channel.destination().into()).unwrap();
        thread::sleep(stream.interval);
    })
}
