//! M3U playlists. A line that no `#EXTINF` describes is read as in a plain list.

use std::mem::take;

use super::channels::{Channels, Entry, group_title};
use super::{Error, after, name_list, trim};
use crate::config::playlist::GUIDE_ATTRIBUTES;
use crate::config::{cut, keyword};

pub(super) fn read(text: &str, channels: &mut Channels) -> Result<(), Error> {
    let mut reader = Reader::default();
    for (index, line) in text.split('\n').map(trim).enumerate() {
        reader.line = index + 1;
        match line.as_bytes() {
            [] => {}
            [b'#', ..] => reader.read_directive(line, channels)?,
            _ => reader.read_entry(line, channels)?,
        }
    }
    reader.finish_entry(channels)?;
    if reader.is_recognised { Ok(()) } else { Err(Error::Unrecognised) }
}

#[derive(Default)]
struct Reader<'a> {
    line: usize,
    /// The entry that the next address belongs to.
    entry: Entry,
    /// Whether that entry has had its `#EXTINF`.
    is_described: bool,
    /// The heading of the entries from here on.
    group: &'a str,
    /// Whether any line has shown that this is a playlist.
    is_recognised: bool,
}

impl<'a> Reader<'a> {
    fn read_directive(&mut self, text: &'a str, channels: &mut Channels) -> Result<(), Error> {
        const KNOWN: &[&str] =
            &["#EXTM3U", "#EXTINF", "#EXTGRP", "#EXTVLCOPT", "#EXTIMG", "#KODIPROP", "#PLAYLIST"];
        let (name, value) = cut(text, b": \t");
        let (line, output) = (self.line, &mut *channels.output);
        match keyword(name, KNOWN) {
            Some("#EXTM3U") => read_header(line, value, channels),
            Some("#EXTINF") => {
                self.finish_entry(channels)?;
                let output = &mut *channels.output;
                let title = read_attributes(skip_duration(value), &mut |name, value| match name {
                    "" => output.leave_out(line, value, "it is no attribute"),
                    _ => self.entry.add_attribute(line, name, value, output),
                });
                (self.entry.name, self.entry.line, self.is_described) = (title.into(), line, true);
            }
            // Within an entry it is that entry's alone, and between entries it is a heading.
            Some("#EXTGRP") if self.is_described => {
                self.entry.inherit(line, "group-title", value, output);
            }
            Some("#EXTGRP") => self.group = group_title(line, value, output),
            Some("#EXTVLCOPT") => self.entry.add_option(line, value, output),
            Some("#EXTIMG") => self.entry.inherit(line, "tvg-logo", value, output),
            _ if after(name, "#EXT-X-TARGETDURATION").is_some() => {
                return Err(Error::OtherFormat("one HLS stream, and no list of channels"));
            }
            None if after(name, "#EXT").is_none() => return Ok(()),
            _ => output.has_no_equivalent(line, text),
        }
        self.is_recognised = true;
        Ok(())
    }

    fn read_entry(&mut self, text: &'a str, channels: &mut Channels) -> Result<(), Error> {
        let mut address = text;
        if !self.is_described {
            if let Some(heading) = name_list::heading(text) {
                self.group = group_title(self.line, heading, channels.output);
                return Ok(());
            }
            let Some(row) = name_list::row(text) else {
                channels.output.leave_out(self.line, text, "it has no address");
                return Ok(());
            };
            if !row.rest.is_empty() {
                channels.output.leave_out(self.line, row.rest, "it follows the name and address");
            }
            (self.entry.name, address) = (row.name, row.address);
        }
        (self.entry.address, self.entry.line) = (address.into(), self.line);
        (self.is_described, self.is_recognised) = (true, true);
        self.finish_entry(channels)
    }

    fn finish_entry(&mut self, channels: &mut Channels) -> Result<(), Error> {
        if !take(&mut self.is_described) {
            return Ok(());
        }
        self.entry.inherit(self.line, "group-title", self.group, channels.output);
        channels.add(take(&mut self.entry))
    }
}

fn read_header(line: usize, text: &str, channels: &mut Channels) {
    let Channels { header, output, .. } = channels;
    header.line = line;
    let rest = read_attributes(text, &mut |name, value| match keyword(name, GUIDE_ATTRIBUTES) {
        Some(name) => header.add_attribute(line, name, value, output),
        // On an entry, this spelling names that channel's own guide.
        None if name == "tvg-url" => header.add_attribute(line, "x-tvg-url", value, output),
        None => output.has_no_equivalent(line, if name.is_empty() { value } else { name }),
    });
    if !rest.is_empty() {
        output.has_no_equivalent(line, rest);
    }
}

/// Some programs put a comma after the duration, and the attributes after that.
fn skip_duration(text: &str) -> &str {
    let text = trim(text);
    let rest = &text[text.bytes().take_while(|byte| b"-.0123456789".contains(byte)).count()..];
    let late_attributes = rest.strip_prefix(',').filter(|late| {
        let (name, value) = cut(trim(late), b"=");
        value.starts_with('"') && (after(name, "tvg-").is_some() || name == "group-title")
    });
    late_attributes.unwrap_or(rest)
}

/// Passes on each `NAME="VALUE"` up to the first comma outside quotes, and returns what follows it.
/// A word without `=` is passed as a value without a name.
fn read_attributes<'a>(mut text: &'a str, found: &mut dyn FnMut(&str, &str)) -> &'a str {
    loop {
        text = text.trim_ascii_start();
        let end = text.bytes().position(|byte| b"=, \t".contains(&byte)).unwrap_or(text.len());
        let (name, rest) = text.split_at(end);
        text = match rest.trim_ascii_start().strip_prefix('=') {
            Some(rest) => {
                let (value, rest) = split_value(rest);
                found(name, value);
                rest
            }
            None if name.is_empty() => return rest.strip_prefix(',').unwrap_or(rest),
            // With the comma forgotten, what follows the attributes is the title.
            None if !rest.bytes().any(|byte| b"=,".contains(&byte)) => return text,
            None => {
                let end = text.bytes().position(|byte| b"=,".contains(&byte)).unwrap_or(0);
                // The last word before a `=` is the next attribute's name.
                let is_name = |byte: &u8| text[end..].starts_with('=') && !b" \t".contains(byte);
                let words = text[..end].trim_ascii_end();
                let end = words.len() - words.bytes().rev().take_while(is_name).count();
                found("", trim(&text[..end]));
                &text[end..]
            }
        };
    }
}

/// A value in either kind of quotes or in none, and what follows it.
fn split_value(text: &str) -> (&str, &str) {
    let trimmed = text.trim_ascii_start();
    if let Some(quote @ (b'"' | b'\'')) = trimmed.bytes().next() {
        let quoted = &trimmed[1..];
        return match cut(quoted, &[quote]) {
            // An open quote must not swallow the title.
            (value, _) if value.len() == quoted.len() => quoted.split_at(cut(quoted, b",").0.len()),
            both => both,
        };
    }
    text.split_at(cut(text, b", \t").0.len())
}
