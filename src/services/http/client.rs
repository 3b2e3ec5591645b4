//! One connection, from its request to the end of its answer.

use std::io::{self, ErrorKind, Read};
use std::net::{IpAddr, Shutdown};
use std::sync::Arc;
use std::time::Duration;

use smol::channel::{self, Receiver};
use smol::future::yield_now;
use smol::{Async, Timer};
use socket2::Socket;

use super::request::{self, FORBIDDEN, MAX_REQUEST_BYTES, Names, Refusal, Request, Target};
use super::viewers::ViewerId;
use super::{Site, State};
use crate::config::playlist;
use crate::config::text::Printable;
use crate::forward::feed::Stream;
use crate::proxy::clients::Outage;
use crate::reason::Reason;
use crate::services::queues::Call;
use crate::services::within;
use crate::time::Instant;
use crate::wire::transport_stream::find_sync;
use crate::wire::{Prefix, addr};

/// Connections beyond `max_clients`, for playlists and for requests that are still arriving.
const SPARE_CONNECTIONS: usize = 64;
/// How many of those one address may hold, so that it cannot shut the others out.
const SPARE_CONNECTIONS_PER_ADDRESS: usize = 16;
const TIME_TO_ASK: Duration = Duration::from_secs(5);
/// Time enough for a channel to fall back to another upstream.
const TIME_TO_START: Duration = Duration::from_secs(10);
/// A client that takes nothing for this long is dropped.
const LONGEST_STALL: Duration = Duration::from_secs(30);
/// After this much silence, a client's stream is looked into.
const SILENCE: Duration = Duration::from_millis(200);
/// How long the rest of a request is read after its answer. Closing on it would reset the connection.
const LINGER: Duration = Duration::from_secs(1);
/// How long it can take to notice that a client has closed. One that changes channel waits for its
/// own place that long.
const TIME_TO_LEAVE: Duration = Duration::from_secs(1);
const PLAYLIST_PORTION: usize = 16 << 10;

const BUSY: &str = "503 Service Unavailable";
/// What every answer starts with.
const VERSION: &str = "HTTP/1.1 ";

/// Why an answer ends early.
enum End {
    Refused(Refusal),
    /// The connection is of no more use.
    Lost,
}

/// One connection.
pub(super) struct Client<'a> {
    state: &'a State,
    socket: Async<Socket>,
    peer: IpAddr,
    wants_body: bool,
    /// Whether the start of the answer has gone ahead of the rest.
    has_sent_version: bool,
    /// Some clients close their half after the request, and go on reading.
    is_half_closed: bool,
}

/// Takes a new connection, unless there is no room for it or it is from outside the home.
pub(super) fn admit(state: &State, socket: Socket, peer: IpAddr) -> Option<Client<'_>> {
    let (site, mut peers) = (state.site.borrow(), state.peers.borrow_mut());
    let (most, own) = (site.settings.max_clients, peers.iter().filter(|&&p| p == peer).count());
    let refusal = if !is_at_home(peer, &site.device.subnets) {
        Refusal::new(FORBIDDEN, "Only clients on this network are served.")
    } else if peers.len() >= most + SPARE_CONNECTIONS || own >= most + SPARE_CONNECTIONS_PER_ADDRESS
    {
        Refusal::new(BUSY, "There are too many connections; try again in a few seconds.")
    } else {
        let socket = Async::new(socket).ok()?;
        peers.push(peer);
        let (wants_body, has_sent_version, is_half_closed) = (true, false, false);
        return Some(Client { state, socket, peer, wants_body, has_sent_version, is_half_closed });
    };
    // A courtesy that fits any socket buffer. The connection closes either way.
    let answer = format!("{VERSION}{}", refusal_text(&refusal, true));
    _ = socket.set_nonblocking(true).and_then(|()| socket.send(answer.as_bytes()));
    _ = (&socket).read(&mut [0; MAX_REQUEST_BYTES]);
    None
}

/// On a machine with one device, the Internet comes in by the same one as the home.
pub(super) fn is_at_home(peer: IpAddr, subnets: &[Prefix]) -> bool {
    // DHCPv6 gives a host a /128 out of its link's /64.
    let shares_link = |own: &Prefix| {
        Prefix::new(own.address(), own.length().min(64)).is_some_and(|link| link.contains(peer))
    };
    // RFC 6598's range, which VPNs use too.
    let is_shared = matches!(peer, IpAddr::V4(v4) if matches!(v4.octets(), [100, 64..128, ..]));
    addr::is_private(peer)
        || is_shared
        || !addr::is_routable_source(peer)
        || subnets.iter().any(shares_link)
}

impl Client<'_> {
    pub async fn serve(mut self) {
        let result = match within(TIME_TO_ASK, self.read_request()).await {
            Some(Ok(Target::Stream(stream))) => self.watch(&stream).await,
            Some(Ok(Target::Playlist(host))) => self.send_playlist(host).await,
            Some(Err(end)) => Err(end),
            None => Err(refused("408 Request Timeout", "The request did not arrive in 5 seconds.")),
        };
        let is_answered = match result {
            Ok(()) => true,
            Err(End::Refused(refusal)) => {
                let (name, text) = (&self.site().name, Printable(&refusal.text));
                log::debug!("downstream {name}: {} for {}: {text}", refusal.status, self.peer);
                self.start_answer(refusal_text(&refusal, self.wants_body)).await.is_ok()
            }
            Err(End::Lost) => false,
        };
        if is_answered && self.socket.get_ref().shutdown(Shutdown::Write).is_ok() {
            let mut rest = Vec::new();
            within(LINGER, async {
                while self.read(&mut rest).await.is_ok() {
                    rest.clear()
                }
            })
            .await;
        }
        let mut peers = self.state.peers.borrow_mut();
        if let Some(index) = peers.iter().position(|&peer| peer == self.peer) {
            peers.swap_remove(index);
        }
    }

    fn site(&self) -> Arc<Site> {
        self.state.site.borrow().clone()
    }

    async fn read_request(&mut self) -> Result<Target, End> {
        let host_name = nix::unistd::gethostname().unwrap_or_default();
        let mut bytes = Vec::new();
        loop {
            self.read(&mut bytes).await?;
            let (site, host_name) = (self.site(), host_name.to_str().unwrap_or_default());
            let names =
                Names { addresses: &site.device.own, host_name, listed: &site.settings.hosts };
            if let Some(Request { wants_body, target }) = request::parse(&bytes, &names) {
                self.wants_body = wants_body;
                return target.map_err(End::Refused);
            }
        }
    }

    async fn send_playlist(&mut self, host: Option<String>) -> Result<(), End> {
        let local = || Some(self.socket.get_ref().local_addr().ok()?.as_socket()?.to_string());
        let base = format!("http://{}", host.or_else(local).ok_or(End::Lost)?);
        self.start_answer(head("200 OK", "audio/x-mpegurl; charset=utf-8", "")).await?;
        if !self.wants_body {
            return Ok(());
        }
        let config = self.site().config.clone();
        let mut text = playlist::header(&config);
        for entry in playlist::entries(&config, Some(&base)).flatten() {
            text += &entry;
            if text.len() >= PLAYLIST_PORTION {
                self.write(std::mem::take(&mut text).as_bytes()).await?;
                yield_now().await;
            }
        }
        self.write(text.as_bytes()).await
    }

    /// It is a viewer for as long as this runs.
    async fn watch(&mut self, stream: &Stream) -> Result<(), End> {
        let asked = Instant::now();
        while self.state.viewers.borrow().count() >= self.site().settings.max_clients {
            if asked.elapsed() < TIME_TO_LEAVE {
                Timer::after(TIME_TO_LEAVE / 50).await;
                continue;
            }
            self.tell_of_viewers(true).await;
            let text = "As many clients are watching as max_clients allows; stop one, or raise it.";
            return Err(refused(BUSY, text));
        }
        let (bell, rung) = channel::bounded(1);
        let id = self.state.viewers.borrow_mut().add(stream, self.peer, bell);
        self.tell_of_viewers(false).await;
        let result = self.send_stream(stream, id, &rung).await;
        self.state.viewers.borrow_mut().remove(id);
        self.tell_of_viewers(false).await;
        result
    }

    async fn send_stream(
        &mut self,
        stream: &Stream,
        id: ViewerId,
        rung: &Receiver<()>,
    ) -> Result<(), End> {
        // Before the first byte, as another viewer's join may bring packets that this one matches.
        self.check(stream).await?;
        let asked = Instant::now();
        let (mut last_heard, mut has_started, mut has_skipped) = (asked, false, false);
        loop {
            let Some(portion) = self.state.viewers.borrow_mut().take(id) else {
                if last_heard.elapsed() >= SILENCE {
                    self.endure_silence(stream, has_started, last_heard).await?;
                }
                _ = rung.recv().await;
                continue;
            };
            if !has_started || asked.elapsed() < TIME_TO_LEAVE {
                // If it has gone altogether, it answers the next bytes with a reset.
                self.is_half_closed = self.has_closed()?;
            }
            if !std::mem::replace(&mut has_started, true) {
                let is_ts = !portion.tables.is_empty() || find_sync(&portion.piece).is_some();
                let kind = if is_ts { "video/mp2t" } else { "application/octet-stream" };
                self.start_answer(head("200 OK", kind, "")).await?;
            }
            if !self.wants_body {
                return Ok(());
            }
            if portion.has_skipped && !std::mem::replace(&mut has_skipped, true) {
                let (name, peer) = (&self.site().name, self.peer);
                log::info!(
                    "downstream {name}: {peer} cannot keep up with its stream, and skips ahead"
                );
            }
            for bytes in [&portion.tables[..], &portion.piece[portion.offset..]] {
                self.write(bytes).await?;
            }
            last_heard = Instant::now();
        }
    }

    /// A stream that has played may pause for as long as its client stays.
    async fn endure_silence(
        &mut self,
        stream: &Stream,
        has_started: bool,
        since: Instant,
    ) -> Result<(), End> {
        if self.has_closed()? && !self.is_half_closed {
            if has_started {
                return Err(End::Lost);
            }
            // Something to answer with a reset, if it has gone.
            self.start_answer(String::new()).await?;
        }
        match self.check(stream).await {
            Ok(reason) if !has_started && since.elapsed() >= TIME_TO_START => {
                Err(refused("504 Gateway Timeout", &reason.to_string()))
            }
            Ok(_) => Ok(()),
            Err(_) if has_started => Err(End::Lost),
            Err(end) => Err(end),
        }
    }

    /// Whether the client has closed its half. Fails if it has reset the connection.
    fn has_closed(&self) -> Result<bool, End> {
        match self.socket.get_ref().read(&mut [0; 1024]) {
            Ok(0) => self.socket.get_ref().take_error()?.map_or(Ok(true), |_| Err(End::Lost)),
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(End::Lost),
            _ => Ok(false),
        }
    }

    /// Fails if the stream is refused. Otherwise it returns what would explain a silence.
    async fn check(&self, stream: &Stream) -> Result<Reason, End> {
        let call = |reply| Call::Outage(self.state.id, stream.clone(), reply);
        match self.state.packet_thread.ask(call).await {
            Ok(Outage::Silent(reason)) => Ok(reason),
            Ok(Outage::Refused(reason)) => Err(refused(FORBIDDEN, &reason.to_string())),
            Err(_) => Err(End::Lost),
        }
    }

    async fn tell_of_viewers(&self, has_hit_limit: bool) {
        // One at a time, or an older list that has waited for room could overtake a newer one.
        let _turn = self.state.turn_to_tell.lock().await;
        let (server, clients) = (self.state.id, self.state.viewers.borrow().list());
        self.state.packet_thread.tell(Call::Clients { server, clients, has_hit_limit }).await;
    }

    /// `rest` is what follows the version.
    async fn start_answer(&mut self, mut rest: String) -> Result<(), End> {
        if !std::mem::replace(&mut self.has_sent_version, true) {
            rest.insert_str(0, VERSION);
        }
        self.write(rest.as_bytes()).await
    }

    /// Adds at least one byte.
    async fn read(&self, bytes: &mut Vec<u8>) -> Result<(), End> {
        loop {
            self.socket.readable().await?;
            let mut more = [0; 1024];
            match self.socket.get_ref().read(&mut more) {
                Ok(0) => return Err(End::Lost),
                Ok(len) => break bytes.extend_from_slice(&more[..len]),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(_) => return Err(End::Lost),
            }
        }
        Ok(())
    }

    async fn write(&self, mut bytes: &[u8]) -> Result<(), End> {
        while !bytes.is_empty() {
            match self.socket.get_ref().send(bytes) {
                Ok(len) => bytes = &bytes[len..],
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let Some(result) = within(LONGEST_STALL, self.socket.writable()).await else {
                        // Or the kernel would go on holding what it has not sent.
                        self.socket.get_ref().set_linger(Some(Duration::ZERO))?;
                        return Err(End::Lost);
                    };
                    result?;
                }
                Err(_) => return Err(End::Lost),
            }
        }
        Ok(())
    }
}

impl From<io::Error> for End {
    fn from(_: io::Error) -> End {
        End::Lost
    }
}

fn refused(status: &'static str, text: &str) -> End {
    End::Refused(Refusal::new(status, text))
}

/// The head of an answer, but for its version. A live stream has no ranges (RFC 9110 §14.3).
fn head(status: &str, kind: &str, further: &str) -> String {
    format!(
        "{status}\r\nServer: amtd\r\nContent-Type: {kind}\r\nX-Content-Type-Options: nosniff\r\n\
         Cache-Control: no-store\r\nAccept-Ranges: none\r\nConnection: close\r\n{further}\r\n"
    )
}

fn refusal_text(Refusal { status, text }: &Refusal, with_body: bool) -> String {
    let further = format!("Allow: GET, HEAD\r\nContent-Length: {}\r\n", text.len() + 1);
    let head = head(status, "text/plain; charset=utf-8", &further);
    if with_body { format!("{head}{text}\n") } else { head }
}
