//! The methods of the object `amt`: their signatures, and a call's arguments as a [`Request`].

use crate::services::request::{Failure, Request};
use crate::status::{Format, Page};
use crate::wire::ubus::{Builder, Type, Value};

const SIGNATURES: [(&str, &[(&str, Type)]); 4] = [
    ("status", &[("offset", Type::Int32), ("limit", Type::Int32)]),
    ("reload", &[]),
    ("reconnect", &[("upstream", Type::String)]),
    ("probe", &[("address", Type::String), ("relay", Type::String)]),
];

pub fn write_signatures(out: &mut Builder) {
    for (method, arguments) in SIGNATURES {
        out.table(method, |out| {
            for &(name, kind) in arguments {
                out.int32(name, kind as u32);
            }
        });
    }
}

/// `None` if there is no such method. Other arguments are ignored: LuCI adds its session to each.
pub fn request(method: &str, arguments: Value<'_>) -> Result<Option<Request>, Failure> {
    let arguments = Arguments(arguments);
    Ok(Some(match method {
        "status" => {
            let default = Page::default();
            let offset = arguments.count("offset")?.unwrap_or(default.offset);
            let limit = arguments.count("limit")?.unwrap_or(default.limit).min(Page::MAX_LIMIT);
            Request::Status { format: Format::Json, page: Page { offset, limit } }
        }
        "reload" => Request::Reload,
        "reconnect" => Request::Reconnect { upstream: arguments.required("upstream")? },
        "probe" => Request::Probe {
            address: arguments.required("address")?,
            relay: arguments.text("relay")?,
        },
        _ => return Ok(None),
    }))
}

struct Arguments<'a>(Value<'a>);

impl Arguments<'_> {
    fn count(&self, name: &str) -> Result<Option<usize>, Failure> {
        let Some(value) = self.given(name) else { return Ok(None) };
        let count = value.integer().and_then(|count| count.try_into().ok());
        count.map(Some).ok_or_else(|| invalid(name, "must be a whole number, 0 or more"))
    }

    fn text(&self, name: &str) -> Result<Option<String>, Failure> {
        let Some(value) = self.given(name) else { return Ok(None) };
        let text = value.text().ok_or_else(|| invalid(name, "must be a string"))?;
        Ok(Some(text.into()))
    }

    fn required(&self, name: &str) -> Result<String, Failure> {
        self.text(name)?.ok_or_else(|| invalid(name, "is required"))
    }

    /// A web form sends an empty field as null or as an empty string.
    fn given(&self, name: &str) -> Option<Value<'_>> {
        self.0.get(name).filter(|value| !value.is_null() && value.text() != Some(""))
    }
}

fn invalid(name: &str, problem: &str) -> Failure {
    Failure::Invalid(format!("The argument '{name}' {problem}."))
}
