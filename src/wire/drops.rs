//! Why a packet was refused, and how often.

use serde::{Serialize, Serializer};

macro_rules! drop_reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a packet was dropped. Status has a counter for each reason.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[DropReason] = &[$(DropReason::$variant,)*];

            /// The key in status. These are public and never change.
            pub fn name(self) -> &'static str {
                [$($name,)*][self as usize]
            }

            pub fn meaning(self) -> &'static str {
                [$($meaning,)*][self as usize]
            }
        }
    };
}

drop_reasons! {
    Malformed "malformed" "truncated or not well formed",
    BadChecksum "bad_checksum" "damaged: wrong checksum",
    NotMulticast "not_multicast" "not addressed to a multicast group",
    OutOfScope "out_of_scope" "addressed to a link-local group, or to one for discovery",
    BadSource "bad_source" "from an impossible or forged source address",
    ControlAsData "control_as_data" "IGMP or MLD sent as data",
    NotJoined "not_joined" "for a channel that nobody watches",
    WrongUpstream "wrong_upstream" "from another path than the channel uses: normal when it moves",
    TtlExpired "ttl_expired" "sent with a TTL too low to be forwarded",
    TooBig "too_big" "too big for the next link and not allowed to be fragmented",
    WrongPeer "wrong_peer" "not from the relay",
    WrongNonce "wrong_nonce" "an answer to no question of ours",
    BadMac "bad_mac" "from a gateway that failed authentication",
    Unexpected "unexpected" "a message that this role does not take",
    NotAllowed "not_allowed" "forbidden by the configuration",
    RateLimited "rate_limited" "over a rate limit",
    OverLimit "over_limit" "over a limit on groups, sources, hosts or tunnels",
    Untranslatable "untranslatable" "could not be translated between IPv4 and IPv6",
    PoolExhausted "pool_exhausted" "no free address in source_pool",
    ReassemblyFailed "reassembly_failed" "fragments that never made a whole packet",
    ReceiveOverflow "receive_overflow" "lost on this machine: a receive buffer was full",
    SendFailed "send_failed" "lost on this machine: the outgoing device did not take it",
}

/// One counter per reason. Serialises as an object with every reason's name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Drops([u64; DropReason::ALL.len()]);

impl Drops {
    pub fn count(&mut self, reason: DropReason) {
        self.add(reason, 1);
    }

    pub fn add(&mut self, reason: DropReason, packets: u64) {
        self.0[reason as usize] += packets;
    }

    pub fn get(&self, reason: DropReason) -> u64 {
        self.0[reason as usize]
    }

    pub fn iter(&self) -> impl Iterator<Item = (DropReason, u64)> + '_ {
        DropReason::ALL.iter().map(|&reason| (reason, self.get(reason)))
    }
}

impl Serialize for Drops {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter().map(|(reason, count)| (reason.name(), count)))
    }
}
