//! The one grammar of stream addresses: what VLC, ffmpeg, mpv, Kodi and udpxy write.

use std::net::IpAddr;
use std::str::FromStr;

use super::RelayChoice;
use super::text::{Quoted, percent_decode};
use super::value::{keyword, parse_address};
use crate::names::named;
use crate::wire::{Family, addr};

#[cfg(test)]
mod tests;

/// The most sources, and the most relays, of one address. It is the default of `max_sources`.
const MAX_LISTED: usize = 64;
/// udpxy takes any of these before the port, for players that stumble over a second colon.
const PORT_SEPARATORS: &[u8] = b":%~+-^";

named! {
    /// What a player must expect in a stream's datagrams.
    pub enum Protocol {
        Udp = "udp",
        Rtp = "rtp",
    }
}

/// A stream as an address names it. Whether it may be served is for the proxy to say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamAddress {
    pub group: IpAddr,
    /// Distinct, and of the group's family. Empty means any, even for a source-specific group.
    pub sources: Vec<IpAddr>,
    pub port: Option<u16>,
    pub protocol: Protocol,
    /// From `?relay=`. Each is an address or a name, never a way of finding one.
    pub relays: Vec<RelayChoice>,
    /// The options after `?` or `|` that mean nothing here, with `&` between them.
    pub ignored: String,
}

impl FromStr for StreamAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<StreamAddress, String> {
        let (mut scheme, mut rest) = split_scheme(text.trim());
        // mpv hands what follows these to ffmpeg.
        if keyword(scheme, &["ffmpeg", "lavf"]).is_some() {
            (scheme, rest) = split_scheme(rest);
        }
        // VLC names a demultiplexer after a slash, as in `udp/ts://`.
        let (access, _) = cut(scheme, b"/");
        match keyword(access, &["amt", "udp", "udp4", "udp6", "igmp", "rtp", "http", "https"]) {
            Some("http" | "https") => from_proxy_url(rest),
            Some("rtp") => parse(rest, Protocol::Rtp, false),
            Some(_) => parse(rest, Protocol::Udp, false),
            None => Err(format!("the scheme {} is not amt, rtp, udp or http", Quoted(scheme))),
        }
    }
}

impl StreamAddress {
    /// Reads the target of an HTTP request, such as `/udp/SOURCE@GROUP:PORT?x=y`.
    pub fn from_http_target(target: &str) -> Result<StreamAddress, String> {
        from_path(target.trim_start_matches('/')).unwrap_or_else(|| Err(no_stream(target)))
    }

    /// Adds a relay that a playlist or an address names.
    pub(crate) fn add_relay(&mut self, text: &str) -> Result<(), String> {
        match text.parse() {
            Ok(relay) if self.relays.contains(&relay) => {}
            Ok(relay @ (RelayChoice::Address(..) | RelayChoice::Host(..))) => {
                has_room(self.relays.len(), "relays")?;
                self.relays.push(relay);
            }
            _ => return Err(format!("the relay {} is no address or host name", Quoted(text))),
        }
        Ok(())
    }

    fn add_source(&mut self, text: &str) -> Result<(), String> {
        let family = Family::of(self.group);
        // VLC allows the sender's port here, and does not compare it for a group.
        match parse_host(text).or_else(|| parse_host(split_port(text).0)) {
            _ if matches!(text, "" | "*") => {}
            Some(source) if source.is_unspecified() || self.sources.contains(&source) => {}
            Some(source) if Family::of(source) == family && addr::is_routable_source(source) => {
                has_room(self.sources.len(), "sources")?;
                self.sources.push(source);
            }
            _ => {
                let text = Quoted(text);
                return Err(format!("the source {text} is not a routable {family} address"));
            }
        }
        Ok(())
    }

    /// Kodi adds `?sources=` without looking for an earlier `?`, so that separates options too.
    fn add_options(&mut self, mut options: &str) -> Result<(), String> {
        while !options.is_empty() {
            let option;
            (option, options) = cut(options, b"&?|");
            let (name, values) = cut(option.strip_prefix("amp;").unwrap_or(option), b"=");
            let add = match keyword(name, &["sources", "source", "relay", "amt-relay", ""]) {
                Some("sources" | "source") => StreamAddress::add_source,
                Some("") => continue,
                Some(_) => StreamAddress::add_relay,
                None => {
                    self.ignored += if self.ignored.is_empty() { "" } else { "&" };
                    self.ignored += option;
                    continue;
                }
            };
            for value in percent_decode(values).split(',') {
                add(self, value)?;
            }
        }
        Ok(())
    }
}

/// The text before the first of these ASCII characters, and the text after it.
pub(crate) fn cut<'a>(text: &'a str, separators: &[u8]) -> (&'a str, &'a str) {
    match text.bytes().position(|byte| separators.contains(&byte)) {
        Some(at) => (&text[..at], &text[at + 1..]),
        None => (text, ""),
    }
}

fn has_room(listed: usize, what: &str) -> Result<(), String> {
    if listed < MAX_LISTED {
        return Ok(());
    }
    Err(format!("an address names at most {MAX_LISTED} {what}"))
}

fn split_scheme(text: &str) -> (&str, &str) {
    let (scheme, rest) = cut(text, b":");
    rest.strip_prefix("//").map_or(("amt", text), |rest| (scheme, rest))
}

/// udpxy's address after `http://`. Behind a web server, its path may start with more.
fn from_proxy_url(url: &str) -> Result<StreamAddress, String> {
    let mut rest = url;
    while let Some(slash) = rest.bytes().position(|byte| b"/?".contains(&byte)) {
        if rest.as_bytes()[slash] == b'?' {
            break;
        }
        rest = &rest[slash + 1..];
        if let Some(result) = from_path(rest) {
            return result;
        }
    }
    Err(no_stream(url))
}

fn from_path(path: &str) -> Option<Result<StreamAddress, String>> {
    let (command, rest) = cut(path, b"/");
    let protocol = match keyword(command, &["udp", "rtp"])? {
        "rtp" => Protocol::Rtp,
        _ => Protocol::Udp,
    };
    Some(parse(rest, protocol, true))
}

fn no_stream(text: &str) -> String {
    format!("{} names no multicast stream, as /udp/GROUP:PORT does", Quoted(text))
}

/// `[SOURCE@]GROUP[:PORT][?OPTIONS]`. With `is_path`, anything may follow the port, as with udpxy.
fn parse(text: &str, protocol: Protocol, is_path: bool) -> Result<StreamAddress, String> {
    let (place, options) = cut(cut(text, b"#").0, b"?|&");
    // `%4000` is udpxy's way to write port 4000, so decoding comes second.
    let mut address = parse_place(place, protocol, is_path)
        .or_else(|_| parse_place(&percent_decode(place), protocol, is_path))?;
    address.add_options(options)?;
    Ok(address)
}

fn parse_place(text: &str, protocol: Protocol, is_path: bool) -> Result<StreamAddress, String> {
    let (text, path) = cut(text, b"/");
    if !is_path && !path.is_empty() {
        return Err(format!("{} is not part of a channel's address", Quoted(path)));
    }
    let text = text.trim_start_matches('@');
    let (source, rest) = match cut(text, b"@") {
        (rest, "") => ("", rest),
        both => both,
    };
    // In ff3e::1:1234 the port could as well be the end of the group.
    if parse_address(rest).is_some_and(|group| group.is_ipv6()) && !rest.starts_with('[') {
        return Err("an IPv6 group goes in brackets, such as [ff3e::8000:1]:1234".into());
    }
    let (host, port) = split_port(rest);
    let group = parse_host(host)
        .filter(IpAddr::is_multicast)
        .ok_or_else(|| format!("the group {} is not a multicast address", Quoted(host)))?;
    if !addr::is_routable_group(group) {
        return Err(format!("{group} is a link-local group, which no router forwards"));
    }
    let port = if port.is_empty() { None } else { Some(parse_port(port, is_path)?) };
    let (sources, relays, ignored) = Default::default();
    let mut address = StreamAddress { group, sources, port, protocol, relays, ignored };
    address.add_source(source)?;
    Ok(address)
}

/// The host, and the rest from the separator on.
fn split_port(text: &str) -> (&str, &str) {
    let end = match text.as_bytes() {
        [b'[', ..] => text.bytes().position(|byte| byte == b']').map(|at| at + 1),
        [b'0'..=b'9', ..] => text.bytes().position(|byte| PORT_SEPARATORS.contains(&byte)),
        _ => text.bytes().position(|byte| byte == b':'),
    };
    text.split_at(end.unwrap_or(text.len()))
}

/// `text` starts with the separator.
fn parse_port(text: &str, is_path: bool) -> Result<u16, String> {
    let (before, port) = cut(text, PORT_SEPARATORS);
    let (digits, rest) = port.split_at(port.bytes().take_while(u8::is_ascii_digit).count());
    let is_whole = rest.bytes().next().is_none_or(|next| is_path && !next.is_ascii_alphanumeric());
    match digits.parse() {
        Ok(number @ 1..) if before.is_empty() && is_whole => Ok(number),
        _ => {
            let shown = Quoted(if before.is_empty() { port } else { text });
            Err(format!("the port {shown} is not a number from 1 to 65535"))
        }
    }
}

/// An address. Its zone names a device of the player's machine, and is dropped.
fn parse_host(text: &str) -> Option<IpAddr> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    match cut(bare, b"%") {
        (address, zone) if !zone.is_empty() => address.parse().ok().filter(IpAddr::is_ipv6),
        _ => bare.parse().ok(),
    }
}
