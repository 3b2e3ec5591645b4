//! Other programs' playlists and settings, as UCI sections that [`crate::config::parse`] accepts.
//!
//! `encoding` makes text of the bytes. A reader for the file's format then hands what it finds to
//! `channels` or `links`, which write the sections, and reports the rest to [`Output`].

mod channels;
mod encoding;
mod igmpproxy;
mod links;
mod m3u;
mod name_list;
mod omcproxy;
mod output;
mod xml;
mod xspf;

use std::fmt;

pub use output::{Imported, LeftOut};

use crate::config::{self, cut, keyword, uci};
use channels::Channels;
use links::Links;
use output::Output;

/// The largest file that [`import`] takes.
pub const MAX_FILE_SIZE: usize = config::MAX_FILE_SIZE;

/// Why a file was refused as a whole.
#[derive(Debug, PartialEq, Eq)]
pub enum Error {
    TooLarge,
    /// The channels would not fit a configuration file.
    TooManyChannels,
    Empty,
    NotText,
    /// A line that is in some code page, and its number.
    UnknownEncoding(usize),
    /// What the file is instead, such as "a web page".
    OtherFormat(&'static str),
    /// The line on which XML breaks off or has an open tag.
    BrokenXml(usize),
    /// The messages of the UCI reader.
    BrokenUci(String),
    Unrecognised,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const FORMATS: &str = "import reads M3U, XSPF, lists of names and multicast addresses, \
                               and the settings of igmpproxy and omcproxy";
        match self {
            Error::TooLarge => f.write_str("the file is larger than 8 MiB; is it the right one?"),
            Error::TooManyChannels => f.write_str(
                "the settings hold at most 16000 imported channels, in 7 MiB; shorten the playlist",
            ),
            Error::Empty => f.write_str("the file is empty"),
            Error::NotText => {
                f.write_str("this is not a text file; unpack it, or save it as UTF-8 text")
            }
            Error::UnknownEncoding(line) => write!(
                f,
                "line {line} is not UTF-8, and the file does not tell its encoding; save it as \
                 UTF-8, or convert it as in 'iconv -f CP1251 -t UTF-8'"
            ),
            Error::OtherFormat(format) => write!(f, "this is {format}; {FORMATS}"),
            Error::BrokenXml(line) => {
                write!(f, "the XML breaks off after line {line}; is the file complete?")
            }
            Error::BrokenUci(messages) => f.write_str(messages),
            Error::Unrecognised => write!(f, "the format is not recognised; {FORMATS}"),
        }
    }
}

/// Reads a file. The sections are empty if everything in it had to be left out.
pub fn import(bytes: &[u8]) -> Result<Imported, Error> {
    if bytes.len() > MAX_FILE_SIZE {
        return Err(Error::TooLarge);
    }
    let text = encoding::decode(bytes)?;
    let mut output = Output::default();
    match Format::of(&text)? {
        Format::Uci => read_uci(&text, &mut output)?,
        Format::IgmpproxyConf => igmpproxy::read_conf(&text, &mut output).write(&mut output),
        playlist => {
            encoding::check_playlist(&text)?;
            let mut channels = Channels::new(&mut output);
            match playlist {
                Format::Xml => xspf::read(&text, &mut channels)?,
                _ => m3u::read(&text, &mut channels)?,
            }
        }
    }
    Ok(output.finish())
}

enum Format {
    /// M3U, or a list of names and addresses.
    Lines,
    Xml,
    Uci,
    IgmpproxyConf,
}

impl Format {
    /// Goes by the first line that is not a comment.
    fn of(text: &str) -> Result<Format, Error> {
        for line in text.split('\n').map(trim) {
            let (word, rest) = cut(line, b" \t");
            // A channel can be called anything.
            let has_no_url = || !cut(rest, b"#").0.contains("://");
            return match line.as_bytes() {
                _ if after(line, "#EXT").is_some() => Ok(Format::Lines),
                [] | [b'#', ..] => continue,
                [b'<', ..] if xml::starts_document(line) => Ok(Format::Xml),
                [b'{'] | [b'['] | [b'{', b'"', ..] | [b'[', b'{', ..] => {
                    Err(Error::OtherFormat("JSON"))
                }
                _ if after(line, "{\\rtf").is_some() => Err(Error::OtherFormat("rich text (RTF)")),
                _ if after(line, "[playlist]").is_some() => Err(Error::OtherFormat("PLS")),
                _ if matches!(word, "config" | "package") && has_no_url() => Ok(Format::Uci),
                _ if igmpproxy::starts_statement(word) && has_no_url() => Ok(Format::IgmpproxyConf),
                _ => Ok(Format::Lines),
            };
        }
        Err(if trim(text).is_empty() { Error::Empty } else { Error::OtherFormat("only comments") })
    }
}

fn read_uci(text: &str, output: &mut Output) -> Result<(), Error> {
    let sections = uci::parse("line", text.as_bytes())
        .map_err(|errors| Error::BrokenUci(errors.to_string().replace("line:", "line ")))?;
    let (mut links, mut is_known) = (Links::default(), false);
    for section in &sections {
        match section.kind.as_str() {
            "igmpproxy" | "phyint" => igmpproxy::read_section(section, &mut links, output),
            "proxy" => omcproxy::read_section(section, &mut links, output),
            kind if keyword(kind, &["amt", "upstream", "downstream", "channel"]).is_some() => {
                return Err(Error::OtherFormat("amtd's own configuration"));
            }
            kind => {
                output.has_no_equivalent(section.line, kind);
                continue;
            }
        }
        is_known = true;
    }
    links.write(output);
    if is_known { Ok(()) } else { Err(Error::OtherFormat("another program's UCI")) }
}

/// What follows `prefix`, in whichever case that is written.
fn after<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// Files that were joined have byte order marks within them.
fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c.is_control() || c == '\u{feff}')
}
