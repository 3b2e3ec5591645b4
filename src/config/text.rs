//! Helpers for messages that hold text from a user or the network.

use std::fmt::{self, Write};

/// Displays text with everything escaped that could move a cursor, start a line or reorder one.
pub(crate) struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for c in self.0.chars() {
            match c {
                '\n' => f.write_str("\\n")?,
                '\t' => f.write_str("\\t")?,
                c if is_unprintable(c) => write!(f, "\\u{{{:x}}}", u32::from(c))?,
                c => f.write_char(c)?,
            }
        }
        Ok(())
    }
}

/// Control characters, line separators and the overrides of writing direction.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Text that cannot end a line or steer a terminal, for formats that have no escapes.
pub(crate) fn one_line(text: &str) -> String {
    text.replace(is_unprintable, " ").trim().into()
}

/// Displays text in quotes, [`Printable`] and cut short if it is long.
pub(crate) struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.char_indices().nth(80) {
            Some((end, _)) => write!(f, "'{}...'", Printable(&self.0[..end])),
            None => write!(f, "'{}'", Printable(self.0)),
        }
    }
}

/// Undoes `%XX`. A `%` before anything else stays.
pub(crate) fn percent_decode(text: &str) -> String {
    let digit = |byte: Option<&u8>| char::from(*byte?).to_digit(16);
    let (mut decoded, mut rest) = (Vec::new(), text.as_bytes());
    while let Some((&byte, after)) = rest.split_first() {
        rest = after;
        match (byte, digit(after.first()), digit(after.get(1))) {
            (b'%', Some(high), Some(low)) => {
                decoded.push((high * 16 + low) as u8);
                rest = &after[2..];
            }
            _ => decoded.push(byte),
        }
    }
    String::from_utf8_lossy(&decoded).into_owned()
}

/// `a`, `a or b`, `a, b or c`.
pub(crate) fn either(words: &[&str]) -> String {
    match words {
        [rest @ .., last] if !rest.is_empty() => format!("{} or {last}", rest.join(", ")),
        _ => words.concat(),
    }
}

/// The candidate that takes the fewest edits to reach from `word`, and how many.
pub(crate) fn nearest<'a>(word: &str, candidates: &[&'a str]) -> Option<(&'a str, usize)> {
    // No candidate is this long, so the rest cannot matter.
    let word = &word.as_bytes()[..word.len().min(64)];
    let distances = candidates.iter().map(|&name| (name, edit_distance(word, name.as_bytes())));
    distances.min_by_key(|&(_, distance)| distance)
}

/// Levenshtein distance, blind to ASCII case.
fn edit_distance(a: &[u8], b: &[u8]) -> usize {
    let mut row: Vec<usize> = (0..=b.len()).collect();
    for (i, x) in a.iter().enumerate() {
        let mut diagonal = std::mem::replace(&mut row[0], i + 1);
        for (j, y) in b.iter().enumerate() {
            let replace = diagonal + usize::from(!x.eq_ignore_ascii_case(y));
            diagonal = row[j + 1];
            row[j + 1] = replace.min(diagonal + 1).min(row[j] + 1);
        }
    }
    row[b.len()]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_steers_a_terminal_is_escaped() {
        let text = Printable("Küche ✓ \x1b[2J\u{9b}\u{202e}\r\n").to_string();
        assert_eq!(text, "Küche ✓ \\u{1b}[2J\\u{9b}\\u{202e}\\u{d}\\n");
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(Quoted(&"ü".repeat(81)).to_string(), format!("'{}...'", "ü".repeat(80)));
    }

    #[test]
    fn the_nearest_name_takes_the_fewest_edits() {
        assert_eq!(nearest("kitten", &["sitting", "bitter"]), Some(("bitter", 2)));
        assert_eq!(nearest("RELAYS", &["route", "relay"]), Some(("relay", 1)));
        assert_eq!(nearest("x", &[]), None);
    }
}
