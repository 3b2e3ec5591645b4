//! From the history that a tuner left to the steps of a report.

use std::net::SocketAddr;

use super::Sample;
use crate::amt::dns::Lookup;
use crate::amt::gateway::{FoundBy, Tunnel};
use crate::config::{RelayChoice, UpstreamKind};
use crate::engine::history::{Advertisement, Contact};
use crate::engine::tuner::Tuner;
use crate::proxy::channel::Progress;
use crate::reason::Reason;
use crate::status::collect::milliseconds;
use crate::status::probe::{Report, Step, StepName};
use crate::status::table::relay_text;
use crate::time::Instant;
use crate::wire::{ChannelKey, Family};

/// The steps so far. Each takes from the end of the one before, so their times add up.
struct Steps {
    done: Vec<Step>,
    clock: Instant,
}

impl Steps {
    fn pass(&mut self, step: StepName, at: Instant, detail: String) {
        let ms = milliseconds(at - self.clock);
        self.clock = self.clock.max(at);
        self.done.push(Step { step, ok: true, ms, detail });
    }
}

/// The step that failed, and what was seen of it.
type Failed = (StepName, String);

/// The report without its channel and its figures.
pub(super) fn retrace(tuner: &mut Tuner, sample: Option<&Sample>, started: Instant) -> Report {
    let now = Instant::now();
    let dns_errors = dns_errors(tuner, now);
    let contacts = tuner.contacts();
    // The relay in use, or else the one that got furthest.
    let joined = tuner.channel().and_then(|channel| channel.path()?.relay);
    let relay = (contacts.iter().find(|contact| Some(contact.address) == joined))
        .or_else(|| contacts.iter().find(|contact| contact.queried.is_some()))
        .or_else(|| contacts.iter().find(|contact| contact.request_nonce.is_some()));

    let mut steps = Steps { done: Vec::new(), clock: started };
    let outcome = match relay {
        Some(relay) => walk(&mut steps, tuner, relay, sample),
        None => Err(explain_no_relay(&mut steps, contacts, dns_errors)),
    };
    let mut report = Report {
        ok: outcome.is_ok(),
        relay: relay.map(|relay| relay.address.ip().to_string()),
        relay_port: relay.map(|relay| relay.address.port()),
        ..Report::default()
    };
    if let Err((step, detail)) = outcome {
        let ms = milliseconds(now - steps.clock);
        steps.done.push(Step { step, ok: false, ms, detail });
        report.reason = Some(diagnose(tuner, step, relay, now));
    }
    Report { steps: steps.done, ..report }
}

fn explain_no_relay(steps: &mut Steps, contacts: &[Contact], mut notes: Vec<String>) -> Failed {
    let Some(first) = contacts.first() else {
        if notes.is_empty() {
            notes.push("no relay to try".into());
        }
        return (StepName::Lookup, notes.join(" "));
    };
    let tried: Vec<String> = contacts.iter().map(|tried| text(tried.address)).collect();
    let tried = tried.join(", ");
    notes.push(format!("Trying {tried}."));
    steps.pass(StepName::Lookup, first.first_tried, notes.join(" "));
    (StepName::Discovery, format!("no Advertisement from {tried}"))
}

fn walk(
    steps: &mut Steps,
    tuner: &Tuner,
    relay: &Contact,
    sample: Option<&Sample>,
) -> Result<(), Failed> {
    let (key, address) = (tuner.url.key, text(relay.address));
    let tunnel = tunnel(tuner, relay.address);
    let discovered = tuner.contacts().iter().find_map(|contact| {
        Some((contact, contact.advertisement.filter(|named| named.relay == relay.address)?))
    });
    let candidate = discovered.map_or(relay, |(contact, _)| contact);
    let how = match tunnel.map(|tunnel| tunnel.found_by) {
        None | Some(FoundBy::Address) => "as given".into(),
        Some(found_by) => format!("found by {found_by}"),
    };
    steps.pass(
        StepName::Lookup,
        candidate.first_tried,
        format!("{}, {how}", text(candidate.address)),
    );

    let advertisement = discovered.map(|(_, advertisement)| advertisement);
    match advertisement {
        Some(Advertisement { at, .. }) => {
            steps.pass(StepName::Discovery, at, format!("the relay is {address}"))
        }
        None => steps.pass(StepName::Discovery, steps.clock, "not needed for this relay".into()),
    }

    let negotiated = negotiation(key, relay.address, advertisement);
    let failure = failure(tuner);
    if let Some(Reason::FlagNotEchoed { .. }) = failure {
        return Err((StepName::Negotiation, negotiated));
    }
    steps.pass(StepName::Negotiation, steps.clock, negotiated);

    // A relay that ignores Requests is joined without a Query, and only its data shows that it took that.
    let Some(updated) = relay.updated.filter(|_| relay.queried.is_some() || sample.is_some())
    else {
        let seen = match failure {
            Some(Reason::RelayFull { .. }) => "takes no new gateways",
            _ => "sent no valid Membership Query",
        };
        return Err((StepName::Handshake, format!("{address} {seen}")));
    };
    let queried = relay.queried.filter(|&at| at <= updated);
    let mut answered = String::from(match queried {
        Some(_) => "the relay answered",
        None => "the relay sent no Query, but takes a join without one",
    });
    if let Some(public) = tunnel.and_then(|tunnel| tunnel.public_address) {
        answered += &format!(", and sees us as {public}");
    }
    steps.pass(StepName::Handshake, queried.unwrap_or(updated), answered);
    steps.pass(StepName::Join, updated, format!("asked for {key}"));

    let sample = sample.ok_or_else(|| (StepName::FirstPacket, "none arrived".into()))?;
    let (size, source) = (sample.first_size, sample.first.source);
    let mut arrived = format!("{size} bytes from {source} to port {}", sample.port);
    if sample.first.hop_limit <= 1 {
        arrived += "; its TTL is too low for a router to forward it to a LAN";
    }
    steps.pass(StepName::FirstPacket, sample.started, arrived);
    Ok(())
}

fn text(relay: SocketAddr) -> String {
    relay_text(relay.ip(), Some(relay.port()))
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

fn diagnose(tuner: &Tuner, step: StepName, relay: Option<&Contact>, now: Instant) -> Reason {
    match (tuner.diagnose_timeout(now), relay) {
        // The Linux relay answers a second gateway at the port of the first.
        (Reason::RelaySilent { .. }, Some(relay))
            if step == StepName::Handshake && relay.advertisement.is_some() =>
        {
            Reason::RequestIgnored { relay: relay.address.ip() }
        }
        (reason, _) => reason,
    }
}

fn failure(tuner: &Tuner) -> Option<&Reason> {
    match tuner.channel().filter(|channel| channel.path().is_none())?.progress()? {
        (_, Progress::Failing(failure)) => Some(failure),
        _ => None,
    }
}

fn tunnel(tuner: &Tuner, relay: SocketAddr) -> Option<&Tunnel> {
    tuner.engine.proxy.upstreams.iter().find_map(|upstream| upstream.gateway()?.tunnel(relay))
}

/// Why each look-up found nothing.
fn dns_errors(tuner: &mut Tuner, now: Instant) -> Vec<String> {
    let (proxy, url) = (&mut tuner.engine.proxy, tuner.url);
    let mut errors = Vec::new();
    let own = proxy.config().relays_of(url.key).to_vec();
    for upstream in &proxy.upstreams {
        let UpstreamKind::Amt(gateway) = &upstream.settings.kind else { continue };
        for lookup in own.iter().chain(&gateway.relays).filter_map(|entry| lookup(entry, url.key)) {
            let outcome = proxy.resolver.resolve(&lookup, now);
            let error = outcome.error.or(outcome.pending.then_some(Reason::DnsPending));
            if let Some(cause) = error.map(|reason| reason.cause())
                && !errors.contains(&cause)
            {
                errors.push(cause);
            }
        }
    }
    errors
}

fn lookup(entry: &RelayChoice, key: ChannelKey) -> Option<Lookup> {
    match entry {
        RelayChoice::Host(name, _) => Some(Lookup::Host(name.clone())),
        RelayChoice::DnsSd => Some(Lookup::DnsSd),
        RelayChoice::Driad => key.source.map(Lookup::Driad),
        _ => None,
    }
}
