//! What a request asks for, or why it is refused. There is no I/O here.

use std::net::IpAddr;

use crate::config::StreamAddress;
use crate::config::text::Quoted;
use crate::forward::feed::Stream;

/// Browsers send LuCI's cookies to every port of the router, so this leaves room for those.
pub const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;
/// Nobody can register a name under these, so no web page can make one lead to the router.
const LOCAL_DOMAINS: [&str; 6] = ["", ".lan", ".local", ".localdomain", ".home.arpa", ".internal"];

pub const BAD_REQUEST: &str = "400 Bad Request";
pub const FORBIDDEN: &str = "403 Forbidden";

/// An answer that is no stream: a status, and a sentence for a person.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub status: &'static str,
    pub text: String,
}

/// The head of a request.
#[derive(Debug, PartialEq, Eq)]
pub struct Request {
    /// False for HEAD.
    pub wants_body: bool,
    pub target: Result<Target, Refusal>,
}

/// What is served.
#[derive(Debug, PartialEq, Eq)]
pub enum Target {
    Stream(Stream),
    /// With the host and port that the client named, if it named any.
    Playlist(Option<String>),
}

/// What a request's `Host` may be.
pub struct Names<'a> {
    pub addresses: &'a [IpAddr],
    pub host_name: &'a str,
    pub listed: &'a [String],
}

impl Refusal {
    pub fn new(status: &'static str, text: &str) -> Refusal {
        Refusal { status, text: text.into() }
    }
}

/// `None` while the head is incomplete and may yet become whole.
pub fn parse(bytes: &[u8], names: &Names<'_>) -> Option<Request> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut head = httparse::Request::new(&mut headers);
    let target = match head.parse(&bytes[..bytes.len().min(MAX_REQUEST_BYTES)]) {
        Ok(httparse::Status::Complete(_)) => target(&head, names),
        Ok(httparse::Status::Partial) if bytes.len() < MAX_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => Err(Refusal::new(
            "431 Request Header Fields Too Large",
            "A request may have 8192 bytes and 64 headers.",
        )),
        Err(_) => Err(Refusal::new(BAD_REQUEST, "This is not an HTTP/1 request.")),
    };
    Some(Request { wants_body: head.method != Some("HEAD"), target })
}

fn target(head: &httparse::Request<'_, '_>, names: &Names<'_>) -> Result<Target, Refusal> {
    let mut hosts = head.headers.iter().filter(|header| header.name.eq_ignore_ascii_case("host"));
    let mut host = hosts.next().map(|header| str::from_utf8(header.value).unwrap_or("?"));
    if hosts.next().is_some() {
        return Err(Refusal::new(BAD_REQUEST, "The request has two Host headers."));
    }
    let mut path = head.path.unwrap_or_default();
    // RFC 9112 §3.2.2: a whole URL overrides the header.
    if let Some(rest) = path.strip_prefix("http://") {
        let (authority, rest) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        (host, path) = (Some(authority), rest);
    }
    // Set-top boxes may name no host. A browser always does.
    let host = host.filter(|host| !host.is_empty());
    if let Some(host) = host.filter(|host| !names.include(host)) {
        let text = format!(
            "{} is not a name of this router; use its address, or add the name with 'list host' in the http downstream.",
            Quoted(host)
        );
        return Err(Refusal { status: FORBIDDEN, text });
    }
    if !matches!(head.method, Some("GET" | "HEAD")) {
        return Err(Refusal::new("405 Method Not Allowed", "Only GET and HEAD are served."));
    }
    let folder = path.split(['/', '?']).find(|part| !part.is_empty()).unwrap_or_default();
    if folder == "playlist.m3u" {
        return Ok(Target::Playlist(host.map(Into::into)));
    }
    if !folder.eq_ignore_ascii_case("udp") && !folder.eq_ignore_ascii_case("rtp") {
        let text = "Ask for /playlist.m3u, /udp/GROUP:PORT or /udp/SOURCE@GROUP:PORT.";
        return Err(Refusal::new("404 Not Found", text));
    }
    let StreamAddress { group, mut sources, port, .. } = StreamAddress::from_http_target(path)
        .map_err(|text| Refusal { status: BAD_REQUEST, text })?;
    sources.sort_unstable();
    sources.dedup();
    Ok(Target::Stream(Stream { group, sources, port }))
}

impl Names<'_> {
    /// `authority` is a host with or without a port. Nothing else passes, as it goes into playlists.
    fn include(&self, authority: &str) -> bool {
        let host = match authority.rsplit_once(':') {
            Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
            _ => authority,
        };
        let bare = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        // A link-local address comes with the client's own name for the link.
        let (literal, zone) = bare.map_or((host, ""), |v6| v6.split_once('%').unwrap_or((v6, "")));
        if let Ok(address) = literal.parse::<IpAddr>() {
            return (self.addresses.contains(&address)
                || self.listed.contains(&address.to_string()))
                && address.is_ipv6() == bare.is_some()
                && zone.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        }
        let name = host.strip_suffix('.').unwrap_or(host).to_ascii_lowercase();
        let own = self.host_name.to_ascii_lowercase();
        let label = own.split('.').next().unwrap_or_default();
        name == "localhost"
            || name == own
            || name.strip_prefix(label).is_some_and(|domain| LOCAL_DOMAINS.contains(&domain))
            || self.listed.contains(&name)
    }
}
