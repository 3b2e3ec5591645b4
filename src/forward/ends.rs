//! What the forwarding table's names stand for, as the fast path needs to know it.

use super::fast::{Inlet, PathReason};
use super::ports::{InputPort, Output, OutputPort, UpstreamEnd};
use crate::forward::table::{DownstreamId, Input};
use crate::proxy::Upstream;
use crate::sys::netlink::Link;
use crate::wire::Family;

pub struct Ends<'a> {
    pub inputs: &'a [UpstreamEnd],
    pub outputs: &'a [Output],
    pub upstreams: &'a [Upstream],
    pub links: &'a [Link],
}

impl Ends<'_> {
    pub fn inlet(&self, input: Input) -> Result<Inlet, PathReason> {
        // A packet in the upstream's own family may be wanted in the other one too.
        if self.upstreams.iter().any(|u| u.id == input.upstream && u.translator().is_some()) {
            return Err(PathReason::Translated);
        }
        let end = self.inputs.iter().find(|end| end.id == input.upstream);
        match (end.map(|end| &end.port), input.relay) {
            (Some(InputPort::Native(port)), None) => Ok(Inlet::Native { device: port.device }),
            (Some(InputPort::Tunnel(port)), Some(relay)) => {
                let socket = port.socket(Family::of(relay.ip())).ok_or(PathReason::NoDevice)?;
                Ok(Inlet::Tunnel { relay, port: socket.local().port(), device: port.device })
            }
            _ => Err(PathReason::NoDevice),
        }
    }

    /// The device of a LAN, if it has one that is up.
    pub fn outlet(&self, downstream: DownstreamId) -> Result<Option<&Link>, PathReason> {
        match self.outputs.iter().find(|output| output.id == downstream).map(|output| &output.port)
        {
            Some(OutputPort::Lan(port)) => {
                Ok(self.links.iter().find(|link| link.index == port.device))
            }
            Some(OutputPort::Local(_)) => Err(PathReason::Local),
            Some(OutputPort::Relay(_)) => Err(PathReason::Relayed),
            None => Ok(None),
        }
    }
}
