//! Breaking text into lines that fit a terminal.

/// Appends `first`, and then `pieces` with spaces between them, in lines of at most `columns`.
/// Further lines start with `indent`. A piece is broken only if no line could hold it.
pub(crate) fn wrap(text: &mut String, [first, indent]: [&str; 2], pieces: &[&str], columns: usize) {
    text.push_str(first);
    let mut lines = Lines { text, indent, columns, used: width(first), is_fresh: true };
    for piece in pieces {
        lines.push(piece);
    }
    text.push('\n');
}

/// The same for the words of a sentence.
pub(crate) fn wrap_words(text: &mut String, starts: [&str; 2], sentence: &str, columns: usize) {
    wrap(text, starts, &sentence.split(' ').collect::<Vec<_>>(), columns);
}

struct Lines<'a> {
    text: &'a mut String,
    indent: &'a str,
    columns: usize,
    used: usize,
    /// Whether the line has no piece yet.
    is_fresh: bool,
}

impl Lines<'_> {
    fn push(&mut self, piece: &str) {
        let needed = width(piece);
        if self.indent.len() + needed > self.columns && piece.contains(' ') {
            for word in piece.split(' ') {
                self.push(word);
            }
            return;
        }
        if !self.is_fresh && self.used + 1 + needed > self.columns {
            self.new_line();
        }
        if !self.is_fresh {
            self.put(' ');
        }
        for character in piece.chars() {
            if !self.is_fresh && self.used + columns_of(character) > self.columns {
                self.new_line();
            }
            self.put(character);
        }
    }

    fn put(&mut self, character: char) {
        self.text.push(character);
        (self.used, self.is_fresh) = (self.used + columns_of(character), false);
    }

    fn new_line(&mut self) {
        self.text.push('\n');
        self.text.push_str(self.indent);
        (self.used, self.is_fresh) = (self.indent.len(), true);
    }
}

/// Columns on a terminal.
pub(super) fn width(text: &str) -> usize {
    text.chars().map(columns_of).sum()
}

/// For the common cases: accents take none, and East Asian script two.
fn columns_of(character: char) -> usize {
    match u32::from(character) {
        0x300..=0x36f => 0,
        0x2e80..=0xa4cf | 0xac00..=0xd7a3 | 0xff01..=0xff60 | 0x1f300..=0x1faff => 2,
        _ => 1,
    }
}
