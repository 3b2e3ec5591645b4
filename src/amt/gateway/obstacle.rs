//! Why a channel has no relay, in words that a non-expert can act on.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use crate::wire::Family;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Obstacle {
    /// Nothing more specific is known.
    NoRelay,
    NoSixRd,
    NeedsSource,
    NotASite,
    ForbiddenSite(IpAddr),
    SourceForbids,
    Dns(String),
    DnsDown(String),
    DnsSilent,
    AnycastSilent,
    /// There is no route to the IPv4 anycast address, and so none to the Internet.
    Offline,

    TooManyRelays,
    /// The relay was given up on for this channel, for lack of data.
    HeldDown(IpAddr),
    Silent(SocketAddr),
    /// An ICMP or local error, as text.
    Unreachable(SocketAddr, String),
    Full(IpAddr),
    FlagNotEchoed(IpAddr, Family),
}

/// The error that callers give for a peer that there is no route to.
pub const NO_ROUTE: &str = "there is no route to it";

impl Obstacle {
    /// Whether it is the upstream that is at fault, and not just this channel.
    pub fn is_fault(&self) -> bool {
        !matches!(
            self,
            Obstacle::HeldDown(_) | Obstacle::FlagNotEchoed(..) | Obstacle::SourceForbids
        )
    }

    /// Of several obstacles, the heaviest is the one to tell.
    pub(super) fn weight(&self) -> u8 {
        use Obstacle::*;
        match self {
            NoRelay => 0,
            NoSixRd | NeedsSource | NotASite => 1,
            Dns(_) => 2,
            AnycastSilent => 3,
            // Most homes have no route to some address of a name, and it is the others that matter.
            Unreachable(_, error) if error == NO_ROUTE => 4,
            DnsDown(_) | DnsSilent | Offline => 5,
            Unreachable(..) => 6,
            Silent(_) | TooManyRelays | SourceForbids | ForbiddenSite(_) => 7,
            Full(_) | FlagNotEchoed(..) | HeldDown(_) => 8,
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Obstacle::*;
        const NAME_ONE: &str =
            "ask the channel's provider for a relay and name it with 'list relay' or --relay";
        match self {
            NoRelay => write!(f, "No relay was found; {NAME_ONE}."),
            NoSixRd => {
                write!(f, "This router has no 6rd connection, so there is no border relay to use.")
            }
            NeedsSource => write!(
                f,
                "A relay is looked up by the channel's source, and this join names none; give the source in the player's address."
            ),
            NotASite => write!(
                f,
                "This is not a site's channel: its source must be in site_prefix and its group source-specific."
            ),
            ForbiddenSite(address) => write!(
                f,
                "This channel names a site at {address}, which is not an address on the Internet; check its source and group."
            ),
            SourceForbids => {
                write!(f, "The source's DNS says that it is not to be fetched through a relay.")
            }
            Dns(cause) => {
                write!(f, "No relay was found: {cause}; check the relay's name, or {NAME_ONE}.")
            }
            DnsDown(cause) => write!(
                f,
                "No relay was found: {cause}; check the Internet connection and the name servers."
            ),
            DnsSilent => write!(
                f,
                "DNS does not answer, so no relay was found; check the Internet connection and the name servers."
            ),
            AnycastSilent => write!(
                f,
                "No relay answers at the well-known anycast address and none was found in DNS; {NAME_ONE}."
            ),
            Offline => write!(
                f,
                "This router has no IPv4 route to the Internet, so no relay was found; check its Internet connection."
            ),
            TooManyRelays => write!(f, "Too many relays are in use at once; close some channels."),
            HeldDown(relay) => write!(
                f,
                "Relay {relay} answers but sent no data; check that the channel is on the air, or try another relay."
            ),
            Silent(relay) => write!(
                f,
                "Relay {} does not answer; check its address and that UDP port {} is not blocked.",
                relay.ip(),
                relay.port()
            ),
            Unreachable(relay, error) => write!(
                f,
                "Relay {} cannot be reached ({error}); check its address and the Internet connection.",
                relay.ip()
            ),
            Full(relay) => {
                write!(
                    f,
                    "Relay {relay} is full; wait, or name another with 'list relay' or --relay."
                )
            }
            FlagNotEchoed(relay, family) => write!(
                f,
                "Relay {relay} did not confirm that it carries {family} in this tunnel; set negotiate to 'auto' to try anyway."
            ),
        }
    }
}
