//! One section, with each value checked against the option table and the defaults filled in.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

use super::options::{Kind, Spec, TABLES, Table};
use super::problems::Problems;
use super::text::{Quoted, either, nearest};
use super::value::Value;
use super::{RelayChoice, uci};
use crate::wire::Prefix;

/// What a list holds at most, once lines with several entries are split.
const MAX_ENTRIES: usize = 1024;

/// A section whose options have been checked one by one, but not yet against each other.
#[derive(Debug)]
pub(crate) struct Section {
    pub kind: &'static str,
    /// Empty for an anonymous section, until it is given a name.
    pub name: String,
    pub line: usize,
    fields: Vec<Field>,
}

#[derive(Debug)]
struct Field {
    spec: &'static Spec,
    /// Where the file sets it, validly or not. `None` for a default.
    line: Option<usize>,
    values: Vec<Value>,
}

impl Section {
    /// Only `enabled` is read of a disabled upstream, downstream or channel: it may be unfinished.
    pub fn read(table: &Table, raw: &uci::Section, problems: &mut Problems) -> Section {
        let name = raw.name.clone().unwrap_or_default();
        let mut section = Section { kind: table.section, name, line: raw.line, fields: Vec::new() };
        for spec in table.options {
            if !spec.applies_to(section.keyword("type")) {
                continue;
            }
            let entry = raw.entries.iter().find(|entry| entry.name == spec.name);
            let field = section.read_field(spec, entry, problems);
            let is_unknown_type = spec.name == "type" && field.values.is_empty();
            section.fields.push(field);
            if is_unknown_type || (!section.flag("enabled") && table.section != "amt") {
                return section;
            }
        }
        for entry in raw.entries.iter().filter(|entry| section.field(&entry.name).is_none()) {
            section.warn_of_unused(table, entry, problems);
        }
        section
    }

    fn read_field(
        &self,
        spec: &'static Spec,
        entry: Option<&uci::Entry>,
        problems: &mut Problems,
    ) -> Field {
        let name = spec.name;
        let mut field = Field { spec, line: None, values: Vec::new() };
        for word in entry.map_or(&[][..], |entry| &entry.values) {
            // `option a 'x y'` is an older way to write a list, and still common.
            let is_split = spec.is_list && spec.kind != Kind::Attribute;
            let texts = word.text.split(|c: char| is_split && (c.is_whitespace() || c == ','));
            for text in texts.map(str::trim).filter(|text| !text.is_empty()) {
                field.line.get_or_insert(word.line);
                let Err(message) = field.add(text) else { continue };
                let message = format!("{self}, option {name}: {message}");
                if spec.is_later {
                    problems.warn(word.line, format_args!("{message}. It is ignored."));
                } else {
                    problems.error(word.line, format_args!("{message}"));
                }
            }
        }
        match field.line {
            Some(line) if spec.is_list && entry.is_some_and(|entry| entry.replaced) => {
                let message = "replaces the earlier entries; write 'list' to keep them all";
                problems.warn(line, format_args!("{self}, option {name}: {message}"));
            }
            // A bad value that is ignored leaves the default.
            Some(_) if !(spec.is_later && field.values.is_empty()) => {}
            _ => {
                let defaults = spec.default.split(' ').filter(|text| !text.is_empty());
                field.values.extend(defaults.flat_map(|text| spec.kind.parse(text)));
            }
        }
        // A file of channels has tens of thousands of these, nearly all with one value.
        field.values.shrink_to_fit();
        field
    }

    fn warn_of_unused(&self, table: &Table, entry: &uci::Entry, problems: &mut Problems) {
        let (name, line) = (Quoted(&entry.name), entry.values[0].line);
        let specs = table.options.iter().filter(|spec| spec.name == entry.name);
        let types: Vec<&str> = specs.flat_map(|spec| spec.types).copied().collect();
        let has_it = |table: &&Table| table.options.iter().any(|spec| spec.name == entry.name);
        let sections: Vec<&str> = TABLES.iter().filter(has_it).map(|each| each.section).collect();
        let message = if !types.is_empty() {
            let (own, types) = (self.keyword("type"), either(&types));
            format!("option {name} is ignored: it applies to type {types}, and this is {own}")
        } else if !sections.is_empty() {
            format!("option {name} is ignored: it belongs in {} sections", either(&sections))
        } else {
            let names: Vec<&str> = self.fields.iter().map(|field| field.spec.name).collect();
            let (guess, _) = nearest(&entry.name, &names).unwrap_or_default();
            format!("unknown option {name} is ignored; the nearest valid one is '{guess}'")
        };
        problems.warn(line, format_args!("{self}: {message}"));
    }

    /// Reports an error at the line of `option`, or of the section if the file does not set it.
    pub fn refuse(&self, option: &str, message: &str, problems: &mut Problems) {
        let line = self.line_of(option).unwrap_or(self.line);
        problems.error(line, format_args!("{self}, option {option}: {message}"));
    }

    pub fn warn(&self, option: &str, message: &str, problems: &mut Problems) {
        let line = self.line_of(option).unwrap_or(self.line);
        problems.warn(line, format_args!("{self}, option {option}: {message}"));
    }

    /// Drops the values of `option` for which `keep` is false.
    pub fn retain(&mut self, option: &str, keep: &dyn Fn(&Value) -> bool) {
        if let Some(field) = self.fields.iter_mut().find(|field| field.spec.name == option) {
            field.values.retain(keep);
        }
    }

    /// Replaces a default that depends on other options.
    pub fn set_default(&mut self, option: &str, value: Value) {
        let field = self.fields.iter_mut().find(|field| field.spec.name == option);
        if let Some(field) = field.filter(|field| field.line.is_none()) {
            field.values = vec![value];
        }
    }

    /// Whether the file sets `option`, validly or not.
    pub fn has(&self, option: &str) -> bool {
        self.line_of(option).is_some()
    }

    fn line_of(&self, option: &str) -> Option<usize> {
        self.field(option)?.line
    }

    fn field(&self, option: &str) -> Option<&Field> {
        self.fields.iter().find(|field| field.spec.name == option)
    }

    /// Empty if the option is unset, invalid or not one of this type of section.
    fn values(&self, option: &str) -> &[Value] {
        self.field(option).map_or(&[], |field| &field.values)
    }

    fn value(&self, option: &str) -> Option<&Value> {
        self.values(option).first()
    }

    pub fn contains(&self, option: &str, value: &Value) -> bool {
        self.values(option).contains(value)
    }

    pub fn flag(&self, option: &str) -> bool {
        self.contains(option, &Value::Flag(true))
    }

    pub fn keyword(&self, option: &str) -> &'static str {
        if let Some(Value::Keyword(keyword)) = self.value(option) { keyword } else { "" }
    }

    pub fn number(&self, option: &str) -> Option<u32> {
        if let Some(Value::Number(number)) = self.value(option) { Some(*number) } else { None }
    }

    /// An option that is given in seconds.
    pub fn duration(&self, option: &str) -> Option<Duration> {
        match self.value(option)? {
            Value::Number(seconds) => Some(Duration::from_secs((*seconds).into())),
            Value::Tenths(tenths) => Some(Duration::from_millis(u64::from(*tenths) * 100)),
            _ => None,
        }
    }
}

macro_rules! list_getters {
    ($($getter:ident: $variant:ident($type:ty),)*) => {
        impl Section {$(
            pub fn $getter(&self, option: &str) -> Vec<$type> {
                let values = self.values(option).iter().filter_map(|value| match value {
                    Value::$variant(inner) => Some(inner),
                    _ => None,
                });
                values.cloned().collect()
            }
        )*}
    };
}

list_getters! {
    texts: Text(String),
    addresses: Address(IpAddr),
    sockets: Socket(SocketAddr),
    prefixes: Prefix(Prefix),
    relays: Relay(RelayChoice),
}

impl Field {
    fn add(&mut self, text: &str) -> Result<(), String> {
        let value = self.spec.kind.parse(text)?;
        if self.values.len() == MAX_ENTRIES {
            return Err(format!("a list holds at most {MAX_ENTRIES} entries"));
        }
        if self.values.contains(&value) {
            return Ok(());
        }
        if !self.spec.is_list && !self.values.is_empty() {
            return Err(format!("{} is a second value; this option takes one", Quoted(text)));
        }
        self.values.push(value);
        Ok(())
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.kind)?;
        if self.name.is_empty() { Ok(()) } else { write!(f, " {}", Quoted(&self.name)) }
    }
}

/// The enabled sections, with every option that applies to each.
#[derive(Debug, Serialize)]
pub struct Effective {
    pub(super) main: Section,
    pub(super) upstreams: Vec<Section>,
    pub(super) downstreams: Vec<Section>,
    pub(super) channels: Vec<Section>,
}

impl Effective {
    /// A line for each section, but one for all the channels, of which there can be thousands.
    pub fn summary(&self) -> Vec<String> {
        let sections = [&self.main].into_iter().chain(&self.upstreams).chain(&self.downstreams);
        let line = |section: &Section| {
            format!("{} {}", section.kind, serde_json::to_string(section).unwrap_or_default())
        };
        sections.map(line).chain([format!("{} channel sections", self.channels.len())]).collect()
    }
}

/// An option with no value is absent, and a list with none is empty.
impl Serialize for Section {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        if matches!(self.kind, "upstream" | "downstream") {
            map.serialize_entry("name", &self.name)?;
        }
        for Field { spec, values, .. } in &self.fields {
            if spec.is_list {
                map.serialize_entry(spec.name, values)?;
            } else if let Some(value) = values.first() {
                map.serialize_entry(spec.name, value)?;
            }
        }
        map.end()
    }
}
