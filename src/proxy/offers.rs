//! Which upstreams and relays the settings offer a channel, and in which order.

use super::paths::Path;
use super::upstream::Upstream;
use crate::config::RelayChoice;
use crate::wire::ChannelKey;

/// A path's place in the order of preference, the best first. An entry's relays are equals.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank {
    /// Zero for the channel's own relays, and then one for each upstream.
    pub offer: u16,
    /// Of the `list relay` entry.
    pub entry: u16,
}

impl Rank {
    /// Of a relay that the settings no longer name.
    pub const UNLISTED: Rank = Rank { offer: u16::MAX, entry: 0 };
}

/// What an upstream is asked for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Join<'a> {
    pub key: ChannelKey,
    /// Whether only gateways of a relay want it.
    pub for_relay: bool,
    /// Whether a `channel` section names its group.
    pub is_named: bool,
    /// Those of its `channel` section.
    pub relays: &'a [RelayChoice],
}

/// An upstream that takes a channel: with its own paths, or as the way to the channel's relays.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    /// Its position among the upstreams.
    pub upstream: usize,
    /// That of its first path.
    pub rank: Rank,
}

impl Offer {
    /// Empty for a native upstream.
    pub fn entries<'a>(&self, upstream: &'a Upstream, join: Join<'a>) -> &'a [RelayChoice] {
        match upstream.gateway() {
            Some(_) if self.rank.offer == 0 => join.relays,
            Some(gateway) => gateway.entries(),
            None => &[],
        }
    }

    /// The rank of a path, if this offer has it.
    pub fn rank_of(&self, path: &Path, upstream: &Upstream, join: Join<'_>) -> Option<Rank> {
        let (Some(via), Some(relay)) = (&path.via, path.input.relay) else {
            return (self.rank.offer > 0 && upstream.id == path.input.upstream)
                .then_some(self.rank);
        };
        let entry = self.entries(upstream, join).iter().position(|entry| *entry == via.entry)?;
        let is_here = upstream.id == path.input.upstream;
        (is_here && upstream.gateway()?.allows(relay, via, join.key))
            .then_some(Rank { entry: entry as u16, ..self.rank })
    }
}

/// The best first.
pub(super) fn offers(upstreams: &[Upstream], join: Join<'_>) -> Vec<Offer> {
    let mut offers = Vec::new();
    for (upstream, _) in upstreams.iter().enumerate().filter(|(_, each)| each.takes(join).is_ok()) {
        offers.push(Offer { upstream, rank: Rank { offer: upstream as u16 + 1, entry: 0 } });
    }
    if join.relays.is_empty() {
        return offers;
    }
    // The channel's relays are reached like those of an upstream, once by each device.
    let mut ways: Vec<Offer> = Vec::new();
    for is_last_choice in [false, true] {
        for offer in &offers {
            let upstream = &upstreams[offer.upstream];
            let interface = &upstream.settings.interface;
            if upstream.gateway().is_some_and(|each| each.uses_only_6rd() == is_last_choice)
                && ways.iter().all(|way| upstreams[way.upstream].settings.interface != *interface)
            {
                ways.push(Offer { upstream: offer.upstream, rank: Rank::default() });
            }
        }
    }
    ways.append(&mut offers);
    ways
}

/// `None` if its upstream does not take the channel.
pub(super) fn rank(
    offers: &[Offer],
    upstreams: &[Upstream],
    join: Join,
    path: &Path,
) -> Option<Rank> {
    let is_here = |offer: &&Offer| upstreams[offer.upstream].id == path.input.upstream;
    let offer = offers.iter().rfind(is_here)?;
    // A relay of the channel's own stays that, whichever upstream would be asked for it now.
    let rank_in = |rank| Offer { rank, ..*offer }.rank_of(path, &upstreams[offer.upstream], join);
    Some(rank_in(Rank::default()).or_else(|| rank_in(offer.rank)).unwrap_or(Rank::UNLISTED))
}
