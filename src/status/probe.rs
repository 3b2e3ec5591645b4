//! What `amtd probe --json` and the ubus method `probe` return.

use serde::Serialize;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Report {
    pub channel: String,
    pub ok: bool,
    /// In order, up to the first that failed.
    pub steps: Vec<Step>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub relay: Option<String>,
    /// Bits per second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bitrate: Option<u64>,
    pub packets: u64,
    /// Absent if the stream has no sequence numbers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost: Option<u64>,
    /// The likely cause of a failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remedy: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Step {
    /// `lookup`, `discovery`, `negotiation`, `handshake`, `join` or `first_packet`.
    pub step: &'static str,
    pub ok: bool,
    /// How long the step took.
    pub ms: f64,
    pub detail: String,
}
