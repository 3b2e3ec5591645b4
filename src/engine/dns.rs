//! The resolver's sockets, and the system's DNS settings. Nothing here waits for the network.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::time::Duration;

use nix::net::if_::if_nametoindex;
use socket2::{Domain, Socket, Type};

use crate::amt::dns::{ExchangeId, Resolver, Transmit};
use crate::config;
use crate::sys::poll::{Poller, Ready};
use crate::time::{Instant, is_due};

const DNS_PORT: u16 = 53;
const RESOLV_CONF: &str = "/etc/resolv.conf";
/// On OpenWrt, `resolv.conf` names the router's own dnsmasq, and this file what the ISP announced.
const OPENWRT_WAN_RESOLV_CONF: &str = "/tmp/resolv.conf.d/resolv.conf.auto";

/// Nothing tells us when those files change, so they are read again with a query, this often at most.
const REREAD: Duration = Duration::from_secs(1);

/// Carries the resolver's queries and their responses.
pub(super) struct DnsClient {
    poller: Poller,
    connections: Vec<Connection>,
    main: config::Main,
    reread_at: Option<Instant>,
}

/// A connected socket on a port of the kernel's random choice, so only the server can answer.
struct Connection {
    exchange: ExchangeId,
    socket: Socket,
    stream: Option<Stream>,
}

/// Over TCP each message follows its length (RFC 1035 §4.2.2).
struct Stream {
    unsent: Vec<u8>,
    received: Vec<u8>,
}

impl DnsClient {
    pub fn new(poller: &Poller) -> DnsClient {
        DnsClient {
            poller: poller.clone(),
            connections: Vec::new(),
            main: config::Main::default(),
            reread_at: None,
        }
    }

    /// Gives the resolver the servers and domains in `main`, or where it has none the system's.
    pub fn configure(&mut self, resolver: &mut Resolver, main: config::Main, now: Instant) {
        let (servers, domains) = system_settings();
        let servers = if main.nameservers.is_empty() { servers } else { main.nameservers.clone() };
        let domains = if main.domains.is_empty() { domains } else { main.domains.clone() };
        resolver.configure(servers, domains);
        (self.main, self.reread_at) = (main, Some(now + REREAD));
    }

    /// Receives what is ready, runs the resolver's timers and sends what is due.
    pub fn drive(&mut self, resolver: &mut Resolver, ready: Option<&Ready>, now: Instant) {
        for connection in &mut self.connections {
            if ready.is_some_and(|ready| ready.has(&connection.socket)) {
                match connection.advance(&self.poller, resolver, now) {
                    Err(error) if error.kind() != ErrorKind::WouldBlock => {
                        resolver.handle_error(connection.exchange, now);
                    }
                    _ => {}
                }
            }
        }
        while let Some(transmit) = resolver.poll_transmit(now) {
            match Connection::open(&self.poller, &transmit) {
                Ok(connection) => self.connections.push(connection),
                Err(error) => {
                    log::debug!("cannot ask the DNS server {}: {error}", transmit.server);
                    resolver.handle_error(transmit.exchange, now);
                }
            }
            if is_due(self.reread_at, now) {
                self.configure(resolver, self.main.clone(), now);
            }
        }
        resolver.handle_timeout(now);
        self.connections.retain(|connection| resolver.is_open(connection.exchange));
    }
}

impl Connection {
    fn open(poller: &Poller, transmit: &Transmit) -> io::Result<Connection> {
        let kind = if transmit.tcp { Type::STREAM } else { Type::DGRAM };
        let socket = Socket::new(Domain::for_address(transmit.server), kind.nonblocking(), None)?;
        match socket.connect(&transmit.server.into()) {
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => {}
            result => result?,
        }
        poller.watch(&socket)?;
        let stream = if transmit.tcp {
            poller.set_interest(&socket, false, true)?;
            let len = (transmit.message.len() as u16).to_be_bytes();
            Some(Stream { unsent: [&len[..], &transmit.message].concat(), received: Vec::new() })
        } else {
            socket.send(&transmit.message)?;
            None
        };
        Ok(Connection { exchange: transmit.exchange, socket, stream })
    }

    /// One read or write. The poller wakes us again if there is more.
    fn advance(
        &mut self,
        poller: &Poller,
        resolver: &mut Resolver,
        now: Instant,
    ) -> io::Result<()> {
        let mut buffer = [0; 4096];
        match &mut self.stream {
            None => {
                let len = self.socket.read(&mut buffer)?;
                resolver.handle_response(self.exchange, &buffer[..len], now);
            }
            Some(Stream { unsent, .. }) if !unsent.is_empty() => {
                let len = self.socket.send_with_flags(unsent, libc::MSG_NOSIGNAL)?;
                unsent.drain(..len);
                poller.set_interest(&self.socket, unsent.is_empty(), !unsent.is_empty())?;
            }
            Some(Stream { received, .. }) => {
                let len = self.socket.read(&mut buffer)?;
                received.extend_from_slice(&buffer[..len]);
                let message = received
                    .split_first_chunk()
                    .and_then(|(&len, rest)| rest.get(..u16::from_be_bytes(len).into()));
                if let Some(message) = message {
                    resolver.handle_response(self.exchange, message, now);
                }
                // Nothing more will come. If that was the answer, the exchange is closed already.
                if message.is_some() || len == 0 {
                    return Err(ErrorKind::UnexpectedEof.into());
                }
            }
        }
        Ok(())
    }
}

fn system_settings() -> (Vec<SocketAddr>, Vec<String>) {
    let [system, wan] = [RESOLV_CONF, OPENWRT_WAN_RESOLV_CONF]
        .map(|path| String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned());
    parse_settings(&system, &wan)
}

/// The servers and search domains in the system's and the WAN's `resolv.conf`.
pub fn parse_settings(system: &str, wan: &str) -> (Vec<SocketAddr>, Vec<String>) {
    let mut servers: Vec<SocketAddr> =
        values(system, &["nameserver"]).filter_map(parse_server).collect();
    if servers.is_empty() {
        // As resolv.conf(5) has it.
        servers.push((Ipv4Addr::LOCALHOST, DNS_PORT).into());
    }
    let mut domains: Vec<String> = Vec::new();
    for domain in [system, wan].into_iter().flat_map(|text| values(text, &["search", "domain"])) {
        if !domains.iter().any(|known| known == domain) {
            domains.push(domain.into());
        }
    }
    (servers, domains)
}

/// The words after any of `keywords`, on every line.
fn values<'a>(text: &'a str, keywords: &'a [&str]) -> impl Iterator<Item = &'a str> {
    text.lines().flat_map(|line| {
        let mut words = line.split_ascii_whitespace();
        let wanted = words.next().is_some_and(|keyword| keywords.contains(&keyword));
        words.take_while(move |word| wanted && !word.starts_with(['#', ';']))
    })
}

fn parse_server(text: &str) -> Option<SocketAddr> {
    let Some((address, zone)) = text.split_once('%') else {
        return Some((text.parse::<IpAddr>().ok()?, DNS_PORT).into());
    };
    let scope = zone.parse().ok().or_else(|| if_nametoindex(zone).ok())?;
    Some(SocketAddrV6::new(address.parse().ok()?, DNS_PORT, 0, scope).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn servers_come_from_the_system_and_domains_from_the_wan_too() {
        let system = "# nameserver 192.0.2.9\nsearch lan # ours\nnameserver 127.0.0.1\n\
                      nameserver fe80::1%7\nnameserver bad\noptions ndots:2\n";
        let wan = "# Interface wan\nnameserver 192.0.2.53\nsearch isp.example lan\n";
        let (servers, domains) = parse_settings(system, wan);
        assert_eq!(servers, ["127.0.0.1:53", "[fe80::1%7]:53"].map(|text| text.parse().unwrap()));
        assert_eq!(domains, ["lan", "isp.example"]);
    }

    #[test]
    fn with_no_settings_the_server_is_this_machine() {
        assert_eq!(parse_settings("", ""), (vec!["127.0.0.1:53".parse().unwrap()], vec![]));
    }
}
