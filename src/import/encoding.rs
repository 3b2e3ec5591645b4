//! A file's bytes as text with `\n` for every line end.

use super::{Error, after, trim};
use crate::config::{cut, keyword};

/// Stands for bytes that are not UTF-8, which do no harm in a comment. Unlike U+FFFD, which earlier
/// conversions leave in playlists, it is no character.
const NOT_UTF8: char = '\u{ffff}';
const END_OF_DOS_FILE: char = '\x1a';

pub(super) fn decode(bytes: &[u8]) -> Result<String, Error> {
    let text = match bytes {
        [0x1f, 0x8b, ..] | [b'P', b'K', 3, 4, ..] => return Err(Error::NotText),
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => from_units(bytes, 4, false),
        [0, 0, ..] => from_units(bytes, 4, true),
        [0xff, 0xfe, ..] => from_units(bytes, 2, false),
        [0xfe, 0xff, ..] => from_units(bytes, 2, true),
        _ => match ascii_among_zeros(bytes) {
            Some(at) => from_units(bytes, 2, at % 2 == 0),
            None if is_declared_latin1(bytes) => from_units(bytes, 1, true),
            None => from_utf8(bytes),
        },
    };
    let (mut unified, mut rest) = (String::new(), text.trim_end_matches(['\0', END_OF_DOS_FILE]));
    if rest.contains('\0') {
        return Err(Error::NotText);
    }
    while !rest.is_empty() {
        let (line, next) = cut(rest, b"\r");
        // A file that was converted to CRLF twice has two CRs.
        rest = next.strip_prefix("\r\n").or(next.strip_prefix('\n')).unwrap_or(next);
        unified += line;
        unified.push('\n');
    }
    Ok(unified)
}

/// A wrong guess at a code page would garble every name, so none is made.
pub(super) fn check_playlist(text: &str) -> Result<(), Error> {
    for (index, line) in text.split('\n').map(trim).enumerate() {
        let is_comment = line.starts_with('#') && after(line, "#EXT").is_none();
        if !is_comment && line.contains(NOT_UTF8) {
            return Err(Error::UnknownEncoding(index + 1));
        }
    }
    Ok(())
}

/// Where UTF-16 without a byte order mark gives itself away. An even place means big-endian.
fn ascii_among_zeros(bytes: &[u8]) -> Option<usize> {
    bytes.windows(5).take(1024).position(|five| matches!(five, [0, b' '..=b'~', 0, b' '..=b'~', 0]))
}

/// Whether an XML declaration names ISO 8859-1, or Windows-1252 and the file stays within the
/// former. Editors change the encoding and leave the declaration, so valid UTF-8 wins.
fn is_declared_latin1(bytes: &[u8]) -> bool {
    let start = from_utf8(&bytes[..bytes.len().min(100)]);
    let declaration = after(&start, "<?xml").map_or("", |rest| cut(rest, b">").0);
    let names_it = |word| keyword(word, &["iso-8859-1", "windows-1252"]).is_some();
    declaration.split(['"', '\'']).any(names_it)
        && str::from_utf8(bytes).is_err()
        && !bytes.iter().any(|byte| (0x80..0xa0).contains(byte))
}

fn from_utf8(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        if !chunk.invalid().is_empty() {
            text.push(NOT_UTF8);
        }
    }
    text
}

/// Latin-1, UTF-16 or UTF-32, by the `width` of their units.
fn from_units(bytes: &[u8], width: usize, is_big_endian: bool) -> String {
    let (mut text, mut high_surrogate) = (String::new(), 0);
    for unit in bytes.chunks_exact(width) {
        let mut code = 0;
        for at in 0..width {
            code = code << 8 | u32::from(unit[if is_big_endian { at } else { width - 1 - at }]);
        }
        match code {
            0xd800..0xdc00 => high_surrogate = code,
            0xdc00..0xe000 if high_surrogate != 0 => {
                let offset = (std::mem::take(&mut high_surrogate) & 0x3ff) << 10 | code & 0x3ff;
                text.push(char::from_u32(0x10000 + offset).unwrap_or(NOT_UTF8));
            }
            _ => text.push(char::from_u32(code).unwrap_or(NOT_UTF8)),
        }
    }
    text
}
