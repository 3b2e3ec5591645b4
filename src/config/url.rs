//! A channel as players write it: `amt://SOURCE@GROUP:PORT`.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::text::Quoted;
use super::value::{keyword, parse_address};
use crate::wire::{ChannelKey, Family, addr};

/// `amt://`, `rtp://` and `udp://` all name the same stream, so the scheme is not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChannelUrl {
    pub key: ChannelKey,
    pub port: Option<u16>,
}

impl ChannelUrl {
    /// The address under another scheme than `amt`.
    pub fn with_scheme(&self, scheme: &str) -> String {
        let host = |address: IpAddr| match address {
            IpAddr::V4(v4) => v4.to_string(),
            IpAddr::V6(v6) => format!("[{v6}]"),
        };
        let source = match self.key.source {
            Some(source) => host(source) + "@",
            None if scheme == "amt" => String::new(),
            // VLC takes a `udp://` address without `@` for a server, and does not join it.
            None => "@".into(),
        };
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        format!("{scheme}://{source}{}{port}", host(self.key.group))
    }
}

impl fmt::Display for ChannelUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.with_scheme("amt"))
    }
}

impl FromStr for ChannelUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<ChannelUrl, String> {
        parse(text.trim()).map_err(|fault| {
            format!("{fault}; write a channel as in amt://198.51.100.10@232.1.1.1:1234")
        })
    }
}

fn parse(text: &str) -> Result<ChannelUrl, String> {
    let (scheme, rest) = text.split_once("://").unwrap_or(("amt", text));
    if keyword(scheme, &["amt", "rtp", "udp"]).is_none() {
        return Err(format!("the scheme {} is not amt, rtp or udp", Quoted(scheme)));
    }
    let rest = rest.strip_suffix('/').unwrap_or(rest);
    if let Some(start) = rest.find(['?', '/']) {
        return Err(format!("{} is not part of a channel's address", Quoted(&rest[start..])));
    }
    let (source, rest) = rest.split_once('@').unwrap_or(("", rest));
    let (group, port) = parse_group_and_port(rest)?;
    let source = match source {
        "" | "*" if addr::is_ssm(group) => {
            return Err(format!("{group} is a source-specific group, so it needs its source"));
        }
        "" | "*" => None,
        _ => Some(parse_source(source, Family::of(group))?),
    };
    Ok(ChannelUrl { key: ChannelKey { group, source }, port })
}

fn parse_group_and_port(text: &str) -> Result<(IpAddr, Option<u16>), String> {
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, Some(port)),
        // In ff3e::1:1234 the port could as well be the end of the group.
        Some(_) if !text.starts_with('[') => {
            return Err("an IPv6 group goes in brackets, such as [ff3e::8000:1]:1234".into());
        }
        _ => (text, None),
    };
    let group = parse_address(host)
        .filter(IpAddr::is_multicast)
        .ok_or_else(|| format!("the group {} is not a multicast address", Quoted(host)))?;
    if !addr::is_routable_group(group) {
        return Err(format!("{group} is a link-local group, which no router forwards"));
    }
    let port = port.map(|port| {
        let number = port.parse().ok().filter(|&number| number != 0);
        number.ok_or_else(|| format!("the port {} is not a number from 1 to 65535", Quoted(port)))
    });
    Ok((group, port.transpose()?))
}

fn parse_source(text: &str, family: Family) -> Result<IpAddr, String> {
    parse_address(text)
        .filter(|&source| Family::of(source) == family && addr::is_routable_source(source))
        .ok_or_else(|| format!("the source {} is not a routable {family} address", Quoted(text)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read_and_written_back_as_amt() {
        for (text, expected) in [
            ("amt://198.51.100.10@232.1.1.1:1234", "amt://198.51.100.10@232.1.1.1:1234"),
            (" RTP://198.51.100.10@232.1.1.1:1234/\n", "amt://198.51.100.10@232.1.1.1:1234"),
            ("198.51.100.10@232.1.1.1", "amt://198.51.100.10@232.1.1.1"),
            ("amt://233.252.0.1:5000", "amt://233.252.0.1:5000"),
            ("udp://@233.252.0.1:5000", "amt://233.252.0.1:5000"),
            ("udp://*@[ff0e::1]", "amt://[ff0e::1]"),
            ("amt://[2001:db8::1]@[FF3E::8000:1]:1", "amt://[2001:db8::1]@[ff3e::8000:1]:1"),
            ("amt://2001:db8::1@[ff3e::8000:1]:1", "amt://[2001:db8::1]@[ff3e::8000:1]:1"),
        ] {
            let url: ChannelUrl = text.parse().unwrap();
            assert_eq!(url.to_string(), expected);
            assert_eq!(url.with_scheme("udp").parse(), Ok(url));
        }
    }

    #[test]
    fn errors_name_the_part_that_is_wrong() {
        for (text, expected) in [
            ("", "the group ''"),
            ("http://233.252.0.1", "the scheme 'http'"),
            ("amt://232.1.1.1:1234", "needs its source"),
            ("amt://232.1.1.1@198.51.100.10", "the group '198.51.100.10'"),
            ("amt://tv.example@232.1.1.1", "the source 'tv.example'"),
            ("amt://[2001:db8::1]@232.1.1.1", "routable IPv4"),
            ("amt://224.0.0.251:5353", "link-local"),
            ("amt://233.252.0.1:0", "the port '0'"),
            ("amt://233.252.0.1:65536", "the port '65536'"),
            ("amt://ff0e::1:1234", "brackets"),
            ("udp://233.252.0.1:1234?sources=192.0.2.1", "'?sources=192.0.2.1'"),
        ] {
            let error = text.parse::<ChannelUrl>().unwrap_err();
            assert!(error.contains(expected), "{text}: {error}");
        }
    }
}
