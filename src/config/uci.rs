//! Reads UCI, OpenWrt's configuration syntax, into sections of uninterpreted text.
//!
//! Whatever `uci` accepts means the same here, oddities included, because LuCI and the init script
//! read the same file through it. We also accept what editors add, such as a byte order mark.

use std::borrow::Cow;

use litemap::LiteMap;

use super::problems::{Errors, Problems};
use super::text::Quoted;

#[cfg(test)]
mod tests;

const MAX_SECTIONS: usize = 20_000;
const MAX_OPTIONS_PER_SECTION: usize = 256;
const MAX_LIST_LENGTH: usize = 1024;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();

/// A `config` line and the options under it, as they are written.
#[derive(Debug)]
pub(crate) struct Section {
    pub kind: String,
    pub name: Option<String>,
    pub line: usize,
    pub entries: Vec<Entry>,
}

/// An `option`, or all `list` lines of one name.
#[derive(Debug)]
pub(crate) struct Entry {
    pub name: String,
    /// Never empty.
    pub values: Vec<Word>,
    /// Whether an `option` line threw away earlier values.
    pub replaced: bool,
}

/// One word of a statement, with its quotes and escapes removed.
#[derive(Debug)]
pub(crate) struct Word {
    pub text: String,
    /// Where it starts.
    pub line: usize,
}

/// Reads a file of any package. `file_name` only appears in messages.
pub(crate) fn parse(file_name: &str, bytes: &[u8]) -> Result<Vec<Section>, Errors> {
    let mut problems = Problems::new(file_name);
    let sections = read(bytes, &mut problems);
    if problems.has_errors() { Err(problems.into_errors()) } else { Ok(sections) }
}

pub(super) fn read(bytes: &[u8], problems: &mut Problems) -> Vec<Section> {
    let bytes = decode(bytes);
    if bytes.contains(&0) {
        problems.error(0, format_args!("this is not a text file; save it as UTF-8"));
        return Vec::new();
    }
    let mut lexer = Lexer { rest: &bytes, line: 1 };
    let mut tree = Tree::default();
    while !lexer.rest.is_empty() {
        let Some(words) = lexer.statement(problems) else { break };
        let runaway = first_multiline(&words);
        let Err((line, message)) = tree.apply(words) else { continue };
        if let Some(line) = runaway {
            // From here on, quoted and unquoted text have changed places.
            problems.error(line, format_args!("{UNCLOSED_QUOTE}"));
            break;
        }
        problems.error(line, format_args!("{message}"));
    }
    tree.sections
}

/// In a statement that went wrong, this is where a quote was left open.
fn first_multiline(words: &[Word]) -> Option<usize> {
    words.iter().find(|word| word.text.contains('\n')).map(|word| word.line)
}

const UNCLOSED_QUOTE: &str = "a quote on this line is not closed; add the missing one";

/// Undoes UTF-16 and old Macintosh line ends.
fn decode(bytes: &[u8]) -> Cow<'_, [u8]> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.chunks_exact(2).map(|pair| unit([pair[0], pair[1]])).collect();
        Cow::Owned(String::from_utf16_lossy(&units).into_bytes())
    };
    let mut bytes = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => Cow::Borrowed(bytes),
    };
    if !bytes.contains(&b'\n') {
        for byte in bytes.to_mut() {
            if *byte == b'\r' {
                *byte = b'\n';
            }
        }
    }
    bytes
}

/// Works on bytes, so that a comment may be in any code page.
struct Lexer<'a> {
    rest: &'a [u8],
    line: usize,
}

impl Lexer<'_> {
    /// The words up to the end of the line or a `;`. `None` if the file ends inside quotes.
    fn statement(&mut self, problems: &mut Problems) -> Option<Vec<Word>> {
        let mut words = Vec::new();
        loop {
            while self.skip(BYTE_ORDER_MARK) || self.skip_blank() {}
            if self.rest.is_empty() || self.skip(b"\n") || self.skip(b";") {
                return Some(words);
            }
            if self.rest[0] == b'#' {
                self.skip_to_line_end();
                continue;
            }
            let (line, length_before) = (self.line, self.rest.len());
            let Some(bytes) = self.word() else {
                let line = first_multiline(&words).unwrap_or(line);
                problems.error(line, format_args!("{UNCLOSED_QUOTE}"));
                return None;
            };
            // `uci` loses the rest of the line when `;` follows a word with no quote or escape.
            if bytes.len() == length_before - self.rest.len() && self.skip(b";") {
                let lost = self.skip_to_line_end().trim_ascii();
                if lost.first().is_some_and(|&byte| byte != b'#') {
                    let remedy = "put it on a line of its own";
                    problems.warn(line, format_args!("the text after ';' is ignored; {remedy}"));
                }
            }
            let text = String::from_utf8_lossy(&bytes).into_owned();
            if text.as_bytes() != bytes {
                let text = Quoted(&text);
                problems.error(line, format_args!("{text} is not UTF-8; save the file as UTF-8"));
            }
            // One word past the longest statement is enough to refuse it.
            if words.len() < 3 || (words.len() == 3 && !text.is_empty()) {
                words.push(Word { text, line });
            }
        }
    }

    fn word(&mut self) -> Option<Vec<u8>> {
        let mut word = Vec::new();
        while self.rest.first().is_some_and(|&byte| !is_space(byte) && !b"#;".contains(&byte)) {
            match self.next()? {
                b'\\' => self.escape(&mut word),
                quote @ (b'\'' | b'"') => loop {
                    match self.next()? {
                        byte if byte == quote => break,
                        b'\\' if quote == b'"' => self.escape(&mut word),
                        byte => word.push(byte),
                    }
                },
                byte => word.push(byte),
            }
        }
        Some(word)
    }

    /// A backslash joins two lines, or else takes the next byte as it is.
    fn escape(&mut self, word: &mut Vec<u8>) {
        if !self.skip(b"\n") && !self.skip(b"\r\n") {
            word.extend(self.next());
        }
    }

    fn next(&mut self) -> Option<u8> {
        let (&byte, rest) = self.rest.split_first()?;
        self.rest = rest;
        self.line += usize::from(byte == b'\n');
        Some(byte)
    }

    fn skip(&mut self, expected: &[u8]) -> bool {
        self.rest.starts_with(expected) && expected.iter().all(|_| self.next().is_some())
    }

    /// Text pasted from a web page is often indented with no-break spaces.
    fn skip_blank(&mut self) -> bool {
        match self.rest.first() {
            Some(&byte) if is_space(byte) && byte != b'\n' => self.skip(&[byte]),
            _ => self.skip(NO_BREAK_SPACE),
        }
    }

    fn skip_to_line_end(&mut self) -> &[u8] {
        let end = self.rest.iter().position(|&byte| byte == b'\n').unwrap_or(self.rest.len());
        let skipped;
        (skipped, self.rest) = self.rest.split_at(end);
        skipped
    }
}

/// C's `isspace`.
fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// What `uci` takes as the name of a section or an option.
pub(super) fn is_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

#[derive(Default)]
struct Tree {
    sections: Vec<Section>,
    by_name: LiteMap<String, usize>,
    current: Current,
}

#[derive(Clone, Copy, Default)]
enum Current {
    #[default]
    None,
    /// After a bad `config` line, whose options are not errors of their own.
    Refused,
    Section(usize),
}

impl Tree {
    /// Fails with a line and a message.
    fn apply(&mut self, words: Vec<Word>) -> Result<(), (usize, String)> {
        let mut words = words.into_iter();
        let Some(Word { text: keyword, line }) = words.next() else { return Ok(()) };
        let mut argument = || words.next().map(|word| word.text).unwrap_or_default();
        let (first, second) = (argument(), argument());
        let value = |text| Word { text, line };
        match keyword.as_str() {
            "package" | "p" => Ok(()),
            "config" | "c" => self.open(first, second, line),
            "option" | "o" => self.set(first, value(second), false),
            "list" | "l" => self.set(first, value(second), true),
            _ => {
                if matches!(self.current, Current::None) {
                    self.current = Current::Refused;
                }
                let remedy = "start the line with config, option or list, or with # for a comment";
                Err(format!("unknown keyword {}; {remedy}", Quoted(&keyword)))
            }
        }
        .map_err(|message| (line, message))?;
        words.next().map_or(Ok(()), |extra| {
            let remedy = "put quotes around a value with spaces";
            Err((extra.line, format!("{} is one word too many; {remedy}", Quoted(&extra.text))))
        })
    }

    fn open(&mut self, kind: String, name: String, line: usize) -> Result<(), String> {
        self.current = Current::Refused;
        if kind.is_empty() || !kind.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("config needs a section type, as in: config upstream 'isp'".into());
        }
        let name = Some(name).filter(|name| !name.is_empty());
        if let Some(name) = &name {
            check_name(name)?;
            if let Some(&index) = self.by_name.get(name) {
                let Section { kind: earlier, line, .. } = &self.sections[index];
                if *earlier != kind {
                    let name = Quoted(name);
                    return Err(format!(
                        "the section on line {line} is named {name} too; rename one"
                    ));
                }
                self.current = Current::Section(index);
                return Ok(());
            }
        }
        if self.sections.len() == MAX_SECTIONS {
            return Err(format!("a file holds at most {MAX_SECTIONS} sections"));
        }
        if let Some(name) = &name {
            self.by_name.insert(name.clone(), self.sections.len());
        }
        self.current = Current::Section(self.sections.len());
        self.sections.push(Section { kind, name, line, entries: Vec::new() });
        Ok(())
    }

    fn set(&mut self, name: String, value: Word, append: bool) -> Result<(), String> {
        check_name(&name)?;
        let entries = match self.current {
            Current::Section(index) => &mut self.sections[index].entries,
            Current::Refused => return Ok(()),
            Current::None => {
                return Err(format!("{} is in no section; put a config line first", Quoted(&name)));
            }
        };
        if value.text.is_empty() && !append {
            return Ok(());
        }
        let is_full = entries.len() == MAX_OPTIONS_PER_SECTION;
        match entries.iter_mut().find(|entry| entry.name == name) {
            Some(entry) if !append => *entry = Entry { name, values: vec![value], replaced: true },
            Some(entry) if entry.values.len() < MAX_LIST_LENGTH => entry.values.push(value),
            Some(_) => return Err(format!("a list holds at most {MAX_LIST_LENGTH} entries")),
            None if is_full => {
                return Err(format!("a section holds at most {MAX_OPTIONS_PER_SECTION} options"));
            }
            None => entries.push(Entry { name, values: vec![value], replaced: false }),
        }
        Ok(())
    }
}

fn check_name(name: &str) -> Result<(), String> {
    if is_name(name) {
        return Ok(());
    }
    Err(format!("{} is not a name; use letters, digits and _", Quoted(name)))
}
