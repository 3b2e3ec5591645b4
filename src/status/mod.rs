//! What the daemon tells of itself: the model, how it is collected, and its three formats.

pub mod collect;
#[cfg(test)]
mod example;
mod model;
pub(crate) mod probe;
mod prometheus;
pub mod table;

pub use self::model::*;

/// How a status is written out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Json,
    Table,
    /// The table, for a terminal with this many columns.
    Terminal(u16),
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

pub fn render(status: &Status, format: Format) -> String {
    match format {
        Format::Json => to_json(status),
        Format::Table => table::render(status),
        Format::Terminal(columns) => table::render_for_terminal(status, columns),
        Format::Prometheus => prometheus::render(status),
    }
}

/// One line of JSON.
pub fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("our maps have only strings for keys")
}
