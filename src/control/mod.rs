//! The status model, and the control socket and ubus that serve it.

pub mod collect;
#[cfg(test)]
mod example;
pub mod probe;
mod prometheus;
pub mod request;
pub mod socket;
pub mod status;
pub mod table;
pub mod ubus;

use request::Format;
use status::Status;

pub fn render(status: &Status, format: Format) -> String {
    match format {
        Format::Json => to_json(status),
        Format::Table => table::render(status),
        Format::Prometheus => prometheus::render(status),
    }
}

/// One line of JSON.
pub fn to_json(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).expect("our maps have only strings for keys")
}
