//! XSPF playlists, with VLC's extensions for options and folders.

use std::collections::HashMap;
use std::mem::take;

use super::channels::{Channels, Entry, group_title};
use super::output::Output;
use super::xml::{Scanner, Tag};
use super::{Error, trim};
use crate::config::{StreamAddress, keyword};

pub(super) fn read(text: &str, channels: &mut Channels) -> Result<(), Error> {
    let mut scanner = Scanner::new(text);
    let mut tag = scanner.next_tag()?;
    match keyword(tag.name, &["playlist", "html"]) {
        Some("playlist") => {}
        Some(_) => return Err(Error::OtherFormat("a web page")),
        None => return Err(Error::OtherFormat("XML, but not XSPF")),
    }
    let folders = Folders::read(text, channels.output)?;
    let mut track = None;
    while !ends_playlist(&tag) {
        tag = scanner.next_tag()?;
        let (line, output) = (scanner.line, &mut *channels.output);
        if tag.name == "track" {
            if let Some(entry) = take(&mut track) {
                channels.add(entry)?;
            }
            if !tag.closes {
                track.get_or_insert_default().line = line;
            }
        } else if let Some(entry) = track.as_mut().filter(|_| !tag.opens) {
            read_element(&tag, line, entry, &folders, output);
        }
    }
    track.map_or(Ok(()), |entry| channels.add(entry))
}

fn ends_playlist(tag: &Tag) -> bool {
    tag.closes && tag.name.eq_ignore_ascii_case("playlist")
}

/// Takes the end tag of an element within a track.
fn read_element(tag: &Tag, line: usize, entry: &mut Entry, folders: &Folders, output: &mut Output) {
    let text = trim(&tag.text_before);
    match tag.name {
        _ if text.is_empty() => {}
        "title" => entry.name = text.into(),
        // A track may list alternatives, of which the first multicast one counts.
        "location" if entry.names_stream => {
            output.leave_out(line, text, "the track has an address already");
        }
        "location" => {
            if !entry.address.is_empty() {
                output.leave_out(entry.line, &entry.address, "it names no multicast stream");
            }
            (entry.address, entry.line) = (text.into(), line);
            entry.names_stream = text.parse::<StreamAddress>().is_ok();
        }
        "image" => entry.add_attribute(line, "tvg-logo", text, output),
        "trackNum" => entry.add_attribute(line, "tvg-chno", text, output),
        "option" => entry.add_option(line, text, output),
        "id" => entry.inherit(line, "group-title", folders.of(text), output),
        name => output.has_no_equivalent(line, &format!("<{name}>{text}")),
    }
}

/// VLC lists its folders after the tracks, as `node` elements whose items name tracks by their `id`.
#[derive(Default)]
struct Folders {
    titles: Vec<String>,
    by_track: HashMap<String, usize>,
}

impl Folders {
    /// Deeper folders count as the one that holds them.
    const MAX_DEPTH: usize = 16;
    const MAX_ITEMS: usize = 50_000;

    fn read(text: &str, output: &mut Output) -> Result<Folders, Error> {
        let (mut folders, mut scanner) = (Folders::default(), Scanner::new(text));
        let (mut open, mut depth) = ([0; Folders::MAX_DEPTH], 0usize);
        loop {
            let tag = scanner.next_tag()?;
            match tag.name {
                _ if ends_playlist(&tag) => return Ok(folders),
                _ if folders.titles.len() + folders.by_track.len() > Folders::MAX_ITEMS => {
                    return Err(Error::TooManyChannels);
                }
                "node" if !tag.opens => depth = depth.saturating_sub(1),
                "node" if !tag.closes => {
                    if let Some(slot) = open.get_mut(depth) {
                        *slot = folders.titles.len();
                        let title = tag.attribute("title");
                        folders.titles.push(group_title(scanner.line, &title, output).into());
                    }
                    depth += 1;
                }
                "item" if tag.opens && depth > 0 => {
                    let folder = open[depth.min(Folders::MAX_DEPTH) - 1];
                    folders.by_track.insert(tag.attribute("tid"), folder);
                }
                _ => {}
            }
        }
    }

    fn of(&self, track: &str) -> &str {
        self.by_track.get(track).map_or("", |&index| &self.titles[index])
    }
}
