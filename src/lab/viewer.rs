//! An ordinary socket that joins a group and keeps count of numbered packets.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::worker::prepare_to_receive;
use super::{Channel, Node, PATIENCE, Source, Worker, holds_within};
use crate::sys::lab::socket::{Membership, change_membership};

/// How many packets in a row show that a stream plays.
const PLAYING: usize = 20;

/// The sources that a viewer asks for, or asks to be spared.
#[derive(Clone, Copy, Debug)]
pub enum Filter<'a> {
    Include(&'a [IpAddr]),
    Exclude(&'a [IpAddr]),
}

/// What a viewer has received.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Undamaged packets, each counted once.
    pub received: usize,
    /// Numbers missing between each source's first packet and its last.
    pub lost: usize,
    pub duplicates: usize,
    pub damaged: usize,
    pub sources: Vec<IpAddr>,
    pub highest_number: Option<u32>,
    pub first_packet: Option<Instant>,
}

impl Tally {
    pub fn is_flawless(&self) -> bool {
        self.received > 0 && self.lost + self.duplicates + self.damaged == 0
    }
}

#[derive(Default)]
struct Record {
    tally: Tally,
    /// By address and port, as a source that is started again counts from zero on another port.
    numbers: BTreeMap<SocketAddr, BTreeSet<u32>>,
}

impl Record {
    fn add(&mut self, source: SocketAddr, payload: &[u8]) {
        self.tally.first_packet.get_or_insert_with(Instant::now);
        match Source::number_of(payload).map(|n| self.numbers.entry(source).or_default().insert(n))
        {
            Some(true) => self.tally.received += 1,
            Some(false) => self.tally.duplicates += 1,
            None => self.tally.damaged += 1,
        }
    }
}

/// Dropping it closes the socket, upon which the node's kernel leaves the group.
#[must_use]
pub struct Viewer {
    label: String,
    record: Arc<Mutex<Record>>,
    _worker: Worker,
}

impl Node {
    /// Joins the source and group of `channel` on `eth0`.
    #[track_caller]
    pub fn watch(&self, channel: Channel) -> Viewer {
        self.join(Some("eth0"), channel.destination(), Filter::Include(&[channel.source]))
    }

    /// Joins the group of `channel` on `eth0`, for any source.
    #[track_caller]
    pub fn watch_any(&self, channel: Channel) -> Viewer {
        self.join(Some("eth0"), channel.destination(), Filter::Exclude(&[]))
    }

    /// With no `device`, the node's routes pick one.
    #[track_caller]
    pub fn join(&self, device: Option<&str>, group: SocketAddr, filter: Filter<'_>) -> Viewer {
        let index = device.map_or(0, |device| self.index(device));
        let changes: Vec<_> = match filter {
            Filter::Include(sources) => {
                sources.iter().map(|&s| Membership::JoinSource(s)).collect()
            }
            Filter::Exclude(sources) => {
                let blocks = sources.iter().map(|&source| Membership::BlockSource(source));
                [Membership::Join].into_iter().chain(blocks).collect()
            }
        };
        let socket = self.must(format_args!("join {group}"), || {
            let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
            socket.set_reuse_address(true)?;
            socket.bind(&group.into())?;
            prepare_to_receive(&socket);
            for change in changes {
                change_membership(&socket, index, group.ip(), change)?;
            }
            Ok(UdpSocket::from(socket))
        });
        let record = Arc::new(Mutex::new(Record::default()));
        let (shared, mut buffer) = (record.clone(), vec![0; 1 << 16]);
        let worker = Worker::repeat(move || {
            if let Ok((len, from)) = socket.recv_from(&mut buffer) {
                shared.lock().unwrap().add(from, &buffer[..len]);
            }
        });
        Viewer { label: format!("{group} on {}", self.name()), record, _worker: worker }
    }
}

impl Viewer {
    pub fn tally(&self) -> Tally {
        let record = self.record.lock().unwrap();
        let span =
            |numbers: &BTreeSet<u32>| Some((numbers.last()? - numbers.first()?) as usize + 1);
        let expected: usize = record.numbers.values().filter_map(span).sum();
        let mut sources: Vec<_> = record.numbers.keys().map(SocketAddr::ip).collect();
        sources.dedup();
        let highest_number = record.numbers.values().filter_map(BTreeSet::last).max().copied();
        let lost = expected - record.tally.received;
        Tally { lost, sources, highest_number, ..record.tally.clone() }
    }

    /// Starts counting afresh, as after a fault that was allowed to cost packets.
    pub fn reset(&self) {
        *self.record.lock().unwrap() = Record::default();
    }

    /// Whether `count` more packets arrive within `limit`.
    pub fn receives(&self, count: usize, limit: Duration) -> bool {
        let goal = self.tally().received + count;
        holds_within(limit, || self.tally().received >= goal)
    }

    /// Waits for more packets, whatever happened before.
    #[track_caller]
    pub fn assert_plays(&self) {
        let plays = self.receives(PLAYING, PATIENCE);
        assert!(plays, "{} does not play: {:?}", self.label, self.tally());
    }

    /// Waits for more packets; none since the first may be lost, doubled or damaged.
    #[track_caller]
    pub fn assert_flawless(&self) {
        self.assert_plays();
        // A packet that another overtook is still to come.
        let flawless = holds_within(Duration::from_secs(1), || self.tally().is_flawless());
        assert!(flawless, "{} has flaws: {:?}", self.label, self.tally());
    }

    /// Waits until half a second passes without a packet.
    #[track_caller]
    pub fn assert_stops(&self) {
        let stops = holds_within(PATIENCE, || !self.receives(1, Duration::from_millis(500)));
        assert!(stops, "{} still plays", self.label);
    }

    /// Nothing has arrived, nor does for half a second more.
    #[track_caller]
    pub fn assert_gets_nothing(&self) {
        thread::sleep(Duration::from_millis(500));
        assert_eq!(self.tally(), Tally::default(), "{} received packets", self.label);
    }
}
