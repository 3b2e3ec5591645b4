//! A playlist's entries as `channel` sections.

use std::collections::HashMap;
use std::net::SocketAddr;

use super::output::Output;
use super::{Error, after, trim};
use crate::config::text::{Quoted, one_line};
use crate::config::{self, Protocol, StreamAddress, cut};
use crate::wire::addr;

// These two leave room for the sections that the configuration has already.
const MAX_CHANNELS: usize = 16_000;
const MAX_SECTIONS_SIZE: usize = 7 << 20;
/// The most attributes, and the most player options, of one entry.
const MAX_DETAILS: usize = 64;

/// One entry of a playlist, before it is checked.
#[derive(Default)]
pub(super) struct Entry {
    /// That of its address, once it has one.
    pub line: usize,
    pub name: String,
    pub address: String,
    /// Whether the address is known to be good, in a format that offers alternatives.
    pub names_stream: bool,
    /// Each as `NAME=VALUE`.
    attributes: Vec<String>,
    /// Each with its line.
    relays: Vec<(usize, String)>,
}

impl Entry {
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find_map(|each| after(each, name)?.strip_prefix('='))
    }

    /// Adds an attribute that the entry's surroundings give it, unless it has its own.
    pub fn inherit(&mut self, line: usize, name: &str, value: &str, output: &mut Output) {
        if self.attribute(name).is_none() {
            self.add_attribute(line, name, value, output);
        }
    }

    pub fn add_attribute(&mut self, line: usize, name: &str, value: &str, output: &mut Output) {
        let value = one_line(value);
        let attribute = format!("{name}={value}");
        let why = match self.attribute(name) {
            earlier if value.is_empty() || earlier == Some(&value) => return,
            Some(_) => "the entry has that attribute already",
            None if !config::is_attribute(&attribute) => {
                "an attribute has a plain name, and at most 1024 bytes"
            }
            None if self.attributes.len() == MAX_DETAILS => "the entry has too many attributes",
            None => return self.attributes.push(attribute),
        };
        output.leave_out(line, &attribute, why);
    }

    /// Takes one of VLC's options, such as `amt-relay=relay.example.net`.
    pub fn add_option(&mut self, line: usize, option: &str, output: &mut Output) {
        match after(trim(option).trim_start_matches(':'), "amt-relay=") {
            Some(relay) if self.relays.len() < MAX_DETAILS => {
                self.relays.push((line, trim(relay).into()));
            }
            _ => output.has_no_equivalent(line, option),
        }
    }
}

/// The channels that have been written so far.
pub(super) struct Channels<'a> {
    pub output: &'a mut Output,
    /// The line of each stream.
    lines: HashMap<String, usize>,
    /// The playlist's own attributes, until the first channel takes them along.
    pub header: Entry,
}

impl Channels<'_> {
    pub fn new(output: &mut Output) -> Channels<'_> {
        Channels { output, lines: HashMap::new(), header: Entry::default() }
    }

    pub fn add(&mut self, mut entry: Entry) -> Result<(), Error> {
        let name = one_line(entry.attribute("tvg-name").unwrap_or_default());
        entry.name = Some(one_line(&entry.name)).filter(|own| !own.is_empty()).unwrap_or(name);
        match self.check(&entry) {
            Ok(address) => self.write(entry, address),
            Err(why) => {
                let part = if entry.name.is_empty() { &entry.address } else { &entry.name };
                self.output.leave_out(entry.line, part, &why);
            }
        }
        if self.lines.len() > MAX_CHANNELS || self.output.size() > MAX_SECTIONS_SIZE {
            return Err(Error::TooManyChannels);
        }
        Ok(())
    }

    fn check(&mut self, entry: &Entry) -> Result<StreamAddress, String> {
        if entry.address.is_empty() {
            return Err("it has no address".into());
        }
        let mut address: StreamAddress = split_extras(&entry.address).0.parse()?;
        let group = address.group;
        // A section would open the group, and a stranger's playlist must not do that.
        if addr::is_discovery_group(group) {
            return Err(format!("devices at home find each other on {group}"));
        }
        address.sources.sort_unstable();
        let mut stream = SocketAddr::new(group, address.port.unwrap_or(0)).to_string();
        for source in &address.sources {
            stream += &format!(" {source}");
        }
        if let Some(line) = self.lines.get(&stream) {
            return Err(format!("line {line} has the same stream"));
        }
        self.lines.insert(stream, entry.line);
        Ok(address)
    }

    fn write(&mut self, mut entry: Entry, mut address: StreamAddress) {
        let (output, line) = (&mut *self.output, entry.line);
        for (line, relay) in &entry.relays {
            if let Err(why) = address.add_relay(relay) {
                output.leave_out(*line, relay, &why);
            }
        }
        for part in [&address.ignored, split_extras(&entry.address).1] {
            if !part.is_empty() {
                output.leave_out(line, part, "amtd has no use for that part of the address");
            }
        }
        for attribute in std::mem::take(&mut self.header.attributes) {
            let (name, value) = cut(&attribute, b"=");
            entry.add_attribute(self.header.line, name, value, output);
        }
        output.section("channel", "");
        let name = name(&entry, &address, output);
        output.set("option name", &name);
        output.set("option group", &address.group);
        for source in &address.sources {
            output.set("list source", source);
        }
        if let Some(port) = &address.port {
            output.set("option port", port);
        }
        if address.protocol != Protocol::default() {
            output.set("option protocol", &address.protocol);
        }
        for relay in &address.relays {
            output.set("list relay", relay);
        }
        for attribute in &entry.attributes {
            output.set("list attribute", attribute);
        }
    }
}

/// A heading is copied to every entry under it, so a long one is refused once, here.
pub(super) fn group_title<'a>(line: usize, heading: &'a str, output: &mut Output) -> &'a str {
    if heading.len() <= config::MAX_TEXT_BYTES {
        return heading;
    }
    output.leave_out(line, heading, "a heading has at most 255 bytes");
    ""
}

/// A channel without a name would be missing from our own playlist, so it gets its address.
fn name(entry: &Entry, address: &StreamAddress, output: &mut Output) -> String {
    let mut end = entry.name.len().min(config::MAX_TEXT_BYTES);
    while !entry.name.is_char_boundary(end) {
        end -= 1;
    }
    if end < entry.name.len() {
        let name = Quoted(&entry.name);
        output.note(entry.line, format_args!("the name {name} is cut to 255 bytes"));
    }
    match address.port {
        _ if end > 0 => entry.name[..end].trim().into(),
        Some(port) => SocketAddr::new(address.group, port).to_string(),
        None => address.group.to_string(),
    }
}

/// Some players take a label after `$`, and further addresses of the channel after `#`.
fn split_extras(address: &str) -> (&str, &str) {
    cut(address, b"$#")
}
