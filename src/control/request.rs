//! What a client can ask of the daemon, over the control socket or ubus.

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Status {
        format: Format,
        page: Page,
    },
    Reload,
    /// Drops an upstream's tunnels and finds its relays afresh.
    Reconnect {
        upstream: String,
    },
    /// Answered later, with a [`super::probe::Report`].
    Probe {
        address: String,
        relay: Option<String>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Json,
    Table,
    Prometheus,
}

/// Which of a relay's tunnels status lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Page {
    pub offset: usize,
    pub limit: usize,
}

impl Page {
    pub const MAX_LIMIT: usize = 1000;
}

impl Default for Page {
    fn default() -> Page {
        Page { offset: 0, limit: 100 }
    }
}

/// A JSON object as text, except for a status in another [`Format`].
pub type Reply = Result<String, Failure>;

/// Each holds a message for a person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// A wrong argument or configuration: exit status 2.
    Invalid(String),
    /// Anything else: exit status 1.
    Failed(String),
}
