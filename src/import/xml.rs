//! As much of XML as playlists use. Entities that a document declares itself are never expanded.

use super::{Error, after, trim};
use crate::config::cut;

/// A tag, with the text that stands between the previous tag and it.
pub(super) struct Tag<'a> {
    /// Without its namespace prefix.
    pub name: &'a str,
    /// `<a/>` both opens and closes.
    pub opens: bool,
    pub closes: bool,
    pub text_before: String,
    attributes: &'a str,
}

impl Tag<'_> {
    /// Empty if the tag lacks it.
    pub fn attribute(&self, wanted: &str) -> String {
        let (mut rest, mut value) = (self.attributes, String::new());
        while !rest.is_empty() {
            let (name, quoted) = cut(rest, b"=");
            let quoted = quoted.trim_ascii_start();
            let Some(quote @ (b'"' | b'\'')) = quoted.bytes().next() else { break };
            let text;
            (text, rest) = cut(&quoted[1..], &[quote]);
            if trim(name) == wanted {
                unescape(text, &mut value);
                break;
            }
        }
        value
    }
}

/// Tells a document's first line from that of a list with a channel called `<News>`.
pub(super) fn starts_document(line: &str) -> bool {
    let name = local_name(cut(&line[1..], b" \t>").0);
    name.starts_with(['?', '!'])
        || after(name, "playlist").is_some()
        || !line.contains("://")
        || after(name, "html").is_some()
}

/// Reads a document tag by tag.
pub(super) struct Scanner<'a> {
    rest: &'a str,
    /// Where the latest tag ends.
    pub line: usize,
}

impl<'a> Scanner<'a> {
    pub fn new(text: &'a str) -> Scanner<'a> {
        Scanner { rest: text, line: 1 }
    }

    /// The caller stops at the root's end tag, so running out of text is an error.
    pub fn next_tag(&mut self) -> Result<Tag<'a>, Error> {
        let mut text_before = String::new();
        let inside = loop {
            unescape(self.take_until("<")?, &mut text_before);
            if let Some(rest) = self.rest.strip_prefix("![CDATA[") {
                self.rest = rest;
                text_before += self.take_until("]]>")?;
            } else if self.rest.starts_with("!--") {
                self.take_until("-->")?;
            } else if self.rest.starts_with(['?', '!']) {
                self.take_until(">")?;
            } else {
                break self.take(tag_len(self.rest), 1)?;
            }
        };
        let opens = !inside.starts_with('/');
        let closes = !opens || inside.ends_with('/');
        let (name, attributes) = cut(inside.strip_prefix('/').unwrap_or(inside), b" \t\n/");
        Ok(Tag { name: local_name(name), opens, closes, text_before, attributes })
    }

    fn take_until(&mut self, end: &str) -> Result<&'a str, Error> {
        self.take(self.rest.find(end), end.len())
    }

    fn take(&mut self, len: Option<usize>, skipped: usize) -> Result<&'a str, Error> {
        let (taken, rest) = self.rest.split_at(len.ok_or(Error::BrokenXml(self.line))?);
        self.line += taken.bytes().filter(|&byte| byte == b'\n').count();
        self.rest = &rest[skipped..];
        Ok(taken)
    }
}

fn local_name(name: &str) -> &str {
    match cut(name, b":") {
        (name, "") | (_, name) => name,
    }
}

/// Up to the first `>` outside quotes.
fn tag_len(text: &str) -> Option<usize> {
    let mut quote = None;
    text.bytes().position(|byte| {
        match (quote, byte) {
            (None, b'"' | b'\'') => quote = Some(byte),
            _ if quote == Some(byte) => quote = None,
            _ => {}
        }
        quote.is_none() && byte == b'>'
    })
}

/// A `&` that starts no reference stays: files that were written by hand have them in addresses.
fn unescape(text: &str, out: &mut String) {
    for (index, part) in text.split('&').enumerate() {
        let (name, rest) = cut(part, b";");
        match character(name).filter(|_| index > 0 && name.len() < part.len()) {
            Some(c) => {
                out.push(c);
                *out += rest;
            }
            None => {
                *out += if index > 0 { "&" } else { "" };
                *out += part;
            }
        }
    }
}

fn character(name: &str) -> Option<char> {
    Some(match name {
        "amp" => '&',
        "lt" => '<',
        "gt" => '>',
        "quot" => '"',
        "apos" => '\'',
        _ => {
            let (digits, radix) = match after(name, "#x") {
                Some(digits) => (digits, 16),
                None => (after(name, "#")?, 10),
            };
            char::from_u32(u32::from_str_radix(digits, radix).ok()?)?
        }
    })
}
