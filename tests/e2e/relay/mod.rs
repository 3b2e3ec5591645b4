//! The relay, as scripted gateways see it (RFC 7450 §5.3).

mod handshake;
mod limits;
mod membership;
mod mtu;
mod operations;

use crate::support::amt::{self, Amt};
use crate::support::gateway::ScriptedGateway;
use crate::support::gmp;
use crate::support::*;

const TUNNEL_COUNT: &str = "/downstreams/0/relay/tunnel_count";

/// A relay, and both source-specific channels on their way to it.
struct Scene {
    home: Home,
    relay: Daemon,
    v4: Channel,
    v6: Channel,
    _sources: [Source; 2],
}

impl Scene {
    fn start(settings: Settings) -> Scene {
        let (home, [v4, v6]) = (Home::new(), ssm_channels());
        let _sources = [v4, v6].map(|channel| home.source.send(channel));
        Scene { relay: home.relay.daemon(settings), home, v4, v6, _sources }
    }

    fn connect(&self) -> ScriptedGateway {
        ScriptedGateway::connect(&self.home.router, RELAY_V4)
    }

    /// A gateway that plays the IPv4 channel.
    #[track_caller]
    fn viewer(&self) -> ScriptedGateway {
        let gateway = self.connect();
        gateway.join(self.v4);
        gateway.assert_plays(self.v4);
        gateway
    }
}

fn with(option: &str, value: impl std::fmt::Display) -> Settings {
    relay_settings().set(&format!("tunnels.{option}"), value)
}
