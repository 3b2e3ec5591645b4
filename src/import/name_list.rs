//! The lines of a plain list: a name and an address, in either order and with any separator.

use std::net::IpAddr;

use super::{after, trim};
use crate::config::{cut, keyword};

/// A line that holds an address.
pub(super) struct Row<'a> {
    pub name: String,
    pub address: &'a str,
    /// What follows an address that has its name before it.
    pub rest: &'a str,
}

/// The name in a line such as `Sport,#genre#`.
pub(super) fn heading(line: &str) -> Option<&str> {
    let (name, mark) = cut(line, b"#");
    keyword(trim_separators(mark), &["genre#"]).map(|_| trim_separators(name))
}

pub(super) fn row(line: &str) -> Option<Row<'_>> {
    let start = find_word(line, is_url).or_else(|| find_word(line, is_bare_group))?;
    let (before, rest) = line.split_at(start);
    let (address, after) = rest.split_at(address_len(rest));
    // The quotes around an address are no part of the name beside it.
    let (before, after) = match (before.strip_suffix('"'), after.strip_prefix('"')) {
        (Some(before), Some(after)) => (before, after),
        _ => (before, after),
    };
    let (before, after) = (trim_separators(before), trim_separators(after));
    let after = trim(after.trim_start_matches('#'));
    let (name, rest) = if before.is_empty() { (after, "") } else { (before, after) };
    // As a spreadsheet writes a cell that holds a comma or a quote.
    let cell = name.strip_prefix('"').and_then(|name| name.strip_suffix('"'));
    let name = cell.map_or(name.into(), |cell| cell.replace("\"\"", "\""));
    Some(Row { name, address, rest })
}

fn is_separator(c: char) -> bool {
    c.is_whitespace() || matches!(c, ',' | ';' | '|' | '=' | ':' | '，')
}

fn trim_separators(text: &str) -> &str {
    let text = text.trim_matches(is_separator);
    trim(text.strip_suffix(" -").or(text.strip_prefix("- ")).unwrap_or(text))
}

/// Where the first word that passes `test` starts. No test looks past its word, so this is linear.
fn find_word(line: &str, test: fn(&str) -> bool) -> Option<usize> {
    let mut starts_word = true;
    for (at, c) in line.char_indices() {
        if starts_word && test(&line[at..]) {
            return Some(at);
        }
        starts_word = is_separator(c) || c == '"';
    }
    None
}

fn is_url(text: &str) -> bool {
    let scheme = text.bytes().take_while(|&byte| byte.is_ascii_alphanumeric() || byte == b'/');
    let len = scheme.count();
    len > 0 && text[len..].starts_with("://")
}

/// `[SOURCE@]GROUP` in IPv4, or a group in IPv6's brackets.
fn is_bare_group(text: &str) -> bool {
    let len = text.bytes().take_while(|byte| b"0123456789.@".contains(byte)).count();
    let (source, group) = cut(&text[..len], b"@");
    let group: Result<IpAddr, _> = if group.is_empty() { source } else { group }.parse();
    group.is_ok_and(|group| group.is_multicast()) || after(text, "[ff").is_some()
}

/// A comma ends an address, unless it stands between two of its `sources`.
fn address_len(text: &str) -> usize {
    let word = cut(text, b"; \t\"").0;
    let mut len = cut(word, b",").0.len();
    let lists_sources = word[..len].contains("sources=");
    while let Some(next) = word[len..].strip_prefix(',').map(|rest| cut(rest, b",").0) {
        if !lists_sources || cut(next, b"&$#|").0.parse::<IpAddr>().is_err() {
            break;
        }
        len += 1 + next.len();
    }
    len
}
