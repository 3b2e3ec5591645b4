//! What `amtd probe --json` and the ubus method `probe` return.

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use crate::names::named;
use crate::reason::Reason;

named! {
    /// The steps toward a channel, in order.
    pub enum StepName {
        Lookup = "lookup",
        Discovery = "discovery",
        Negotiation = "negotiation",
        Handshake = "handshake",
        Join = "join",
        FirstPacket = "first_packet",
    }
}

/// How far a probe got, and what it measured.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(crate) struct Report {
    pub channel: String,
    pub ok: bool,
    /// In order, up to the first that failed.
    pub steps: Vec<Step>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relay: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relay_port: Option<u16>,
    /// Bits per second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bitrate: Option<u64>,
    pub packets: u64,
    /// Absent if the stream has no sequence numbers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost: Option<u64>,
    /// The likely cause of a failure.
    #[serde(flatten, serialize_with = "cause_and_remedy")]
    pub reason: Option<Reason>,
}

/// One step, passed or failed.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Step {
    pub step: StepName,
    pub ok: bool,
    /// How long the step took.
    pub ms: f64,
    pub detail: String,
}

/// Unlike status, a report has the remedy in a field of its own.
fn cause_and_remedy<S: Serializer>(
    reason: &Option<Reason>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    let mut object = serializer.serialize_map(None)?;
    if let Some(reason) = reason {
        object.serialize_entry("reason", &reason.cause())?;
        object.serialize_entry("remedy", &reason.remedy())?;
        reason.serialize_code(&mut object)?;
    }
    object.end()
}
