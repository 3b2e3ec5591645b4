//! Asking a channel's offers in turn for a path that it has not tried.

use std::net::SocketAddr;
use std::ops::Range;

use super::channel::{Channel, Progress};
use super::offers::{Join, Offer, Rank};
use super::paths::Path;
use super::selection::TRIAL_DELAY;
use super::upstream::Upstream;
use crate::amt::dns::Resolver;
use crate::amt::gateway::{Choice, Criteria, REDISCOVERY};
use crate::forward::table::{Input, UpstreamId};
use crate::reason::Reason;
use crate::time::{Instant, earliest};
use crate::wire::ChannelKey;

/// One pass over a channel's offers.
pub(super) struct Pass<'a> {
    pub upstreams: &'a mut [Upstream],
    pub resolver: &'a mut Resolver,
    pub channel: &'a Channel,
    pub key: ChannelKey,
    pub since: Instant,
    pub findings: Findings,
    pub now: Instant,
}

/// What a pass has learnt, short of a path.
#[derive(Default)]
pub(super) struct Findings {
    pub progress: Option<(UpstreamId, Progress)>,
    /// Whether some relay is being asked, so that the search must go on.
    pub is_pending: bool,
    /// Until when a race keeps the later offers waiting.
    pub wait_until: Option<Instant>,
    pub rediscover_at: Option<Instant>,
}

impl Pass<'_> {
    /// The remembered path, or else the first that is better than `limit` and can be joined now.
    pub fn run(&mut self, offers: &[Offer], limit: Option<Rank>) -> Option<Path> {
        let join = self.channel.join(self.key);
        if let Some(path) = &self.channel.remembered {
            for offer in offers {
                if let Some(rank) = offer.rank_of(path, &self.upstreams[offer.upstream], join) {
                    let only = path.via.as_ref().map(|via| via.candidate);
                    let found = self.ask(offer, join, rank.entry..rank.entry + 1, only);
                    if found.is_some() {
                        return found;
                    }
                }
            }
            self.findings.wait_until = None;
        }
        for offer in offers.iter().filter(|offer| limit.is_none_or(|limit| offer.rank < limit)) {
            let limit_here = limit.filter(|limit| limit.offer == offer.rank.offer);
            let end = limit_here.map_or(u16::MAX, |limit| limit.entry);
            let found = self.ask(offer, join, 0..end, None);
            if found.is_some() || (limit.is_none() && self.findings.wait_until.is_some()) {
                return found;
            }
        }
        None
    }

    /// Asks an upstream for a path that the channel has not tried: its link, or a relay of `entries`.
    fn ask(
        &mut self,
        offer: &Offer,
        join: Join<'_>,
        entries: Range<u16>,
        only: Option<SocketAddr>,
    ) -> Option<Path> {
        let Pass { channel, key, since, now, .. } = *self;
        let upstream = &mut self.upstreams[offer.upstream];
        let (id, _scope) = (upstream.id, upstream.log_scope());
        if let Some(reason) = upstream.attachment.reason() {
            self.findings.note(id, Progress::Failing(reason.clone()));
            return None;
        }
        let mut tried = channel.paths.tried().filter(|input| input.upstream == id);
        let path = |relay, via, entry| Path {
            input: Input { upstream: id, relay },
            via,
            rank: Rank { entry, ..offer.rank },
            since: now,
            has_delivered: false,
            stall: None,
        };
        let all = offer.entries(upstream, join).to_vec();
        let Some(gateway) = upstream.gateway_mut() else {
            return tried.next().is_none().then(|| path(None, None, 0));
        };
        let criteria = Criteria {
            key,
            since,
            entries: all.get(entries.start.into()..all.len().min(entries.end.into()))?,
            only,
            tried: &tried.filter_map(|input| input.relay).collect::<Vec<_>>(),
            rediscover_from: channel.silence.map_or(since, |each| each.since + REDISCOVERY.initial),
        };
        let progress = match gateway.choose(&criteria, self.resolver, now) {
            Choice::Relay(relay, via) => {
                let entry = all.iter().position(|entry| *entry == via.entry)?;
                return Some(path(Some(relay), Some(via), entry as u16));
            }
            Choice::Racing { since: began } => {
                self.findings.wait_until =
                    Some(began.min(since) + TRIAL_DELAY).filter(|&at| at > now);
                Progress::Racing
            }
            Choice::Exhausted(at) => {
                self.findings.rediscover_at = earliest([self.findings.rediscover_at, at]);
                return None;
            }
            Choice::Inapplicable(reason) => Progress::Inapplicable(reason),
            Choice::Failing(reason) => {
                let is_own = offer.rank.offer > 0 && only.is_none() && channel.silence.is_some();
                if is_own && concerns_upstream(&reason) {
                    upstream.failure.get_or_insert_with(|| reason.clone());
                }
                Progress::Failing(reason)
            }
        };
        self.findings.is_pending |= !matches!(progress, Progress::Inapplicable(_));
        self.findings.note(id, progress);
        None
    }
}

impl Findings {
    /// The one to tell is the first race, or else the first failure.
    fn note(&mut self, upstream: UpstreamId, new: Progress) {
        let weight = |progress: &Progress| match progress {
            Progress::Inapplicable(_) => 0,
            Progress::Failing(_) => 1,
            Progress::Racing => 2,
        };
        if self.progress.as_ref().is_none_or(|(_, old)| weight(&new) > weight(old)) {
            self.progress = Some((upstream, new));
        }
    }
}

/// Whether it is the upstream that fails, and not just one channel on it.
fn concerns_upstream(reason: &Reason) -> bool {
    !matches!(reason, Reason::FlagNotEchoed { .. } | Reason::SourceForbidsRelays { .. })
}
