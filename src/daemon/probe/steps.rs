//! From the history that a tuner left to the steps of a report.

use std::net::SocketAddr;
use std::time::Instant;

use super::Sample;
use crate::amt::dns::Lookup;
use crate::amt::gateway::{Obstacle, Tunnel};
use crate::config::{RelayChoice, UpstreamKind};
use crate::daemon::tuner::Reception;
use crate::daemon::tuner::history::{Advertisement, Contact};
use crate::proxy::channel::Hindrance;
use crate::status::collect::milliseconds;
use crate::status::probe::{Report, Step};
use crate::wire::{ChannelKey, Family};

const GENERAL_REMEDY: &str = "check the channel's address, or name another relay.";

/// The steps so far. Each takes from the end of the one before, so their times add up.
struct Steps {
    done: Vec<Step>,
    clock: Instant,
}

impl Steps {
    fn pass(&mut self, step: &'static str, at: Instant, detail: String) {
        let ms = milliseconds(at.saturating_duration_since(self.clock));
        self.clock = self.clock.max(at);
        self.done.push(Step { step, ok: true, ms, detail });
    }
}

/// The step that failed, and what was seen of it.
type Failed = (&'static str, String);

/// The report without its channel and its figures.
pub fn retrace(reception: &mut Reception, sample: Option<&Sample>, started: Instant) -> Report {
    let now = Instant::now();
    let dns_errors = dns_errors(reception, now);
    let contacts = reception.history.contacts();
    // The relay in use, or else the one that got furthest.
    let joined = reception.channel().and_then(|channel| channel.path?.relay);
    let relay = (contacts.iter().find(|contact| Some(contact.address) == joined))
        .or_else(|| contacts.iter().find(|contact| contact.queried.is_some()))
        .or_else(|| contacts.iter().find(|contact| contact.requested));

    let mut steps = Steps { done: Vec::new(), clock: started };
    let outcome = match relay {
        Some(relay) => walk(&mut steps, reception, relay, sample),
        None => Err(explain_no_relay(&mut steps, contacts, dns_errors)),
    };
    let mut report = Report {
        ok: outcome.is_ok(),
        relay: relay.map(|relay| relay.address.ip().to_string()),
        ..Report::default()
    };
    if let Err((step, detail)) = outcome {
        let ms = milliseconds(now.saturating_duration_since(steps.clock));
        steps.done.push(Step { step, ok: false, ms, detail });
        let (reason, remedy) = split(&sentence(reception, step, relay, now));
        (report.reason, report.remedy) = (Some(reason), Some(remedy));
    }
    Report { steps: steps.done, ..report }
}

fn explain_no_relay(steps: &mut Steps, contacts: &[Contact], mut notes: Vec<String>) -> Failed {
    let Some(first) = contacts.first() else {
        notes.extend(notes.is_empty().then(|| "no relay to try".into()));
        return ("lookup", notes.join("; "));
    };
    let tried: Vec<String> = contacts.iter().map(|tried| tried.address.ip().to_string()).collect();
    let tried = tried.join(", ");
    notes.push(format!("trying {tried}"));
    steps.pass("lookup", first.first_tried, notes.join("; "));
    ("discovery", format!("no Advertisement from {tried}"))
}

fn walk(
    steps: &mut Steps,
    reception: &Reception,
    relay: &Contact,
    sample: Option<&Sample>,
) -> Result<(), Failed> {
    let (key, address) = (reception.url.key, relay.address.ip());
    let tunnel = tunnel(reception, relay.address);
    let discovered = reception.history.contacts().iter().find_map(|contact| {
        Some((contact, contact.advertisement.filter(|named| named.relay == relay.address)?))
    });
    let candidate = discovered.map_or(relay, |(contact, _)| contact);
    let how = match tunnel.map(|tunnel| tunnel.found_by) {
        None | Some("address") => "as given".into(),
        Some(found_by) => format!("found by {found_by}"),
    };
    steps.pass("lookup", candidate.first_tried, format!("{}, {how}", candidate.address.ip()));

    let advertisement = discovered.map(|(_, advertisement)| advertisement);
    match advertisement {
        Some(Advertisement { at, .. }) => {
            steps.pass("discovery", at, format!("the relay is {address}"))
        }
        None => steps.pass("discovery", steps.clock, "not needed for this relay".into()),
    }

    let negotiated = negotiation(key, relay.address, advertisement);
    let obstacle = obstacle(reception);
    if let Some(Obstacle::FlagNotEchoed(..)) = obstacle {
        return Err(("negotiation", negotiated));
    }
    steps.pass("negotiation", steps.clock, negotiated);

    let (Some(queried), Some(updated)) = (relay.queried, relay.updated) else {
        let seen = match obstacle {
            Some(Obstacle::Full(_)) => "takes no new gateways",
            _ => "sent no valid Membership Query",
        };
        return Err(("handshake", format!("{address} {seen}")));
    };
    let mut answered = String::from("the relay answered");
    if let Some(public) = tunnel.and_then(|tunnel| tunnel.public_address) {
        answered += &format!(", and sees us as {public}");
    }
    steps.pass("handshake", queried, answered);
    steps.pass("join", updated, format!("asked for {key}"));

    let sample = sample.ok_or_else(|| ("first_packet", "none arrived".into()))?;
    let (size, source) = (sample.first_size, sample.first.source);
    let mut arrived =
        format!("{size} bytes from {source} to port {}", reception.url.port.unwrap_or(0));
    if sample.first.hop_limit <= 1 {
        arrived += "; its TTL is too low for a router to forward it to a LAN";
    }
    steps.pass("first_packet", sample.started, arrived);
    Ok(())
}

fn negotiation(key: ChannelKey, relay: SocketAddr, advertisement: Option<Advertisement>) -> String {
    let outer = Family::of(relay.ip());
    let (flag, inner) = (["M", "I"][outer.index()], outer.other());
    let needed = if key.family() == outer { "; this channel does not need it" } else { "" };
    match advertisement {
        None => "not asked".into(),
        Some(answer) if answer.flags.crosses(outer) => {
            format!("{flag} flag: the relay carries {inner} inside {outer}")
        }
        Some(_) => format!("no {flag} flag: {inner} inside {outer} is unconfirmed{needed}"),
    }
}

fn sentence(reception: &Reception, step: &str, relay: Option<&Contact>, now: Instant) -> String {
    let is_silent = matches!(obstacle(reception), Some(Obstacle::Silent(_)));
    match relay {
        // The Linux relay answers a second gateway at the port of the first.
        Some(relay) if step == "handshake" && is_silent && relay.advertisement.is_some() => {
            format!(
                "Relay {} answers Discovery but not the handshake; some relays serve one gateway per \
             address, so stop any other AMT gateway on this connection, or try another relay.",
                relay.address.ip()
            )
        }
        _ if reception.channel().is_some_and(|channel| {
            matches!(channel.hindrance(), Some((_, Hindrance::Racing))) && channel.path.is_none()
        }) =>
        {
            "No answer came in time; allow more with --timeout.".into()
        }
        _ => reception.diagnose(now),
    }
}

/// "Cause; remedy." as two sentences.
fn split(sentence: &str) -> (String, String) {
    let whole = (sentence.trim_end_matches('.'), GENERAL_REMEDY);
    let (cause, remedy) = sentence.split_once("; ").unwrap_or(whole);
    let mut remedy = String::from(remedy);
    if let Some(initial) = remedy.get_mut(..1) {
        initial.make_ascii_uppercase();
    }
    (format!("{cause}."), remedy)
}

fn obstacle(reception: &Reception) -> Option<&Obstacle> {
    match reception.channel().filter(|channel| channel.path.is_none())?.hindrance()? {
        (_, Hindrance::Failing(obstacle)) => Some(obstacle),
        _ => None,
    }
}

fn tunnel(reception: &Reception, relay: SocketAddr) -> Option<&Tunnel> {
    reception.proxy.upstreams.iter().find_map(|upstream| upstream.gateway()?.tunnel(relay))
}

/// Why each look-up found nothing.
fn dns_errors(reception: &mut Reception, now: Instant) -> Vec<String> {
    let Reception { proxy, url, .. } = reception;
    let mut errors = Vec::new();
    for upstream in &proxy.upstreams {
        let UpstreamKind::Amt(gateway) = &upstream.settings.kind else { continue };
        for lookup in gateway.relays.iter().filter_map(|entry| lookup(entry, url.key)) {
            let outcome = proxy.resolver.resolve(&lookup, now);
            let error = outcome.error.or(outcome.pending.then(|| "DNS has not answered".into()));
            errors.extend(error.filter(|error| !errors.contains(error)));
        }
    }
    errors
}

fn lookup(entry: &RelayChoice, key: ChannelKey) -> Option<Lookup> {
    match entry {
        RelayChoice::Host(name) => Some(Lookup::Host(name.clone())),
        RelayChoice::DnsSd => Some(Lookup::DnsSd),
        RelayChoice::Driad => key.source.map(Lookup::Driad),
        _ => None,
    }
}
