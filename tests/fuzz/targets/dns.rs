//! The resolver, against servers that answer anything under the right id and question.

use std::time::Duration;

use amtd::amt::dns::{Lookup, Resolver, Transmit};
use amtd::config::text;
use amtd::time::Instant;
use amtd::wire::Family;

use super::input::{self, Input};
use super::{Timed, rng};

/// A, CNAME, SOA, PTR, AAAA, SRV, DNAME and AMTRELAY.
const KINDS: [u16; 8] = [1, 5, 6, 12, 28, 33, 39, 260];

struct Client {
    resolver: Resolver,
    asked: Vec<Transmit>,
    now: Instant,
}

pub fn run(bytes: &[u8]) {
    let mut input = Input(bytes);
    let servers = vec![([192, 0, 2, 53], 53).into(), ([192, 0, 2, 54], 53).into()];
    let resolver = Resolver::new(servers, vec!["a.example".into(), "b".into()], rng());
    let mut client = Client { resolver, asked: Vec::new(), now: Instant::now() };
    let lookup = input.pick(&[
        Lookup::Host("relay.example".into()),
        Lookup::DnsSd,
        Lookup::Driad(input::source(Family::V4, 1)),
        Lookup::Driad(input::source(Family::V6, 1)),
    ]);
    while !input.is_empty() {
        let outcome = client.resolver.resolve(&lookup, client.now);
        assert!(outcome.found.len() <= 32);
        assert!(
            outcome.error.is_none_or(|error| !error.to_string().contains(text::is_unprintable))
        );
        client.run_for(Duration::ZERO);
        let query = (!client.asked.is_empty()).then(|| input.pick(&client.asked));
        let (resolver, now) = (&mut client.resolver, client.now);
        match (input.below(8), query) {
            (7, _) | (_, None) => client.run_for(input.pause()),
            (6, Some(query)) => resolver.handle_error(query.exchange, now),
            (5, Some(query)) => {
                let answer = [&query.message[..2], input.chunk()].concat();
                resolver.handle_response(query.exchange, &answer, now);
            }
            (_, Some(query)) => {
                resolver.handle_response(query.exchange, &answer(&query, &mut input), now)
            }
        }
    }
    client.run_for(Duration::from_secs(2 * 86_400));
    assert_eq!(client.deadline(), None, "it goes on by itself");
}

/// Records in good framing, each with any name and any data.
pub fn answer(query: &Transmit, input: &mut Input<'_>) -> Vec<u8> {
    let mut message = query.message.clone();
    let asked = u16::from_be_bytes(*message[message.len() - 4..].first_chunk().unwrap());
    let flags = input.pick(&[0x8180u16, 0x8180, 0x8183, 0x8182, 0x8380]);
    message[2..4].copy_from_slice(&flags.to_be_bytes());
    message[7] = input.below(6);
    for _ in 0..message[7] {
        message.extend(if input.flag() { input.chunk() } else { &[0xc0, 12] });
        let kind = if input.flag() { input.pick(&KINDS) } else { asked };
        let ttl = input.pick(&[[0, 300], [0, 0], [0x7fff, 0], [0xffff, 0]]);
        let data = input.chunk();
        let fields = [kind, 1, ttl[0], ttl[1], data.len() as u16];
        message.extend(fields.map(u16::to_be_bytes).as_flattened());
        message.extend(data);
    }
    message
}

/// Runs the resolver's timers, and keeps `asked` to the queries that await an answer.
pub fn drive(resolver: &mut Resolver, asked: &mut Vec<Transmit>, now: Instant) {
    resolver.handle_timeout(now);
    asked.extend(std::iter::from_fn(|| resolver.poll_transmit(now)));
    asked.retain(|query| resolver.is_open(query.exchange));
}

impl Timed for Client {
    fn clock(&mut self) -> &mut Instant {
        &mut self.now
    }

    fn deadline(&self) -> Option<Instant> {
        self.resolver.deadline()
    }

    fn wake(&mut self) {
        drive(&mut self.resolver, &mut self.asked, self.now);
        assert!(self.asked.len() <= 256, "too many sockets are open");
    }
}
