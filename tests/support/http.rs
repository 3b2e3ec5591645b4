//! A plain HTTP client, and a player for the lab's numbered packets.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Mutex};
use std::{io, thread};

use super::*;

/// Where the router of [`with_http`] listens.
pub const WEB_V4: &str = "203.0.113.1:4022";
pub const WEB_V6: &str = "[2001:db8:1::1]:4022";

/// Adds the downstream `web` on `br-lan`.
pub fn with_http(settings: Settings) -> Settings {
    settings.section("downstream", "web").set("web.type", "http").set("web.device", "br-lan")
}

/// udpxy's address for a channel, with its source.
pub fn path_of(channel: Channel) -> String {
    channel.to_string().replace("amt://", "/udp/")
}

pub fn connect(node: &Node, server: &str) -> io::Result<TcpStream> {
    let server: SocketAddr = server.parse().unwrap();
    let stream = node.run(|| TcpStream::connect_timeout(&server, PATIENCE))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}

/// Sends these bytes, and reads nothing yet.
#[track_caller]
pub fn send(node: &Node, server: &str, request: &str) -> TcpStream {
    let mut stream = connect(node, server).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

pub fn request_for(server: &str, path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: {server}\r\n\r\n")
}

#[track_caller]
pub fn get(node: &Node, server: &str, path: &str) -> Answer {
    Answer::read(send(node, server, &request_for(server, path)))
}

/// Plays a channel from the router's IPv4 address.
#[track_caller]
pub fn play(node: &Node, channel: Channel) -> Player {
    get(node, WEB_V4, &path_of(channel)).play()
}

/// An answer whose head has been read.
pub struct Answer {
    pub status: u16,
    pub head: String,
    pub body: BufReader<TcpStream>,
}

impl Answer {
    #[track_caller]
    pub fn read(stream: TcpStream) -> Answer {
        let (mut body, mut head) = (BufReader::new(stream), String::new());
        while !head.ends_with("\r\n\r\n") {
            assert!(body.read_line(&mut head).unwrap() > 0, "the head breaks off: {head:?}");
        }
        let status = head.strip_prefix("HTTP/1.1 ").and_then(|rest| rest.get(..3)?.parse().ok());
        Answer { status: status.expect(&head), head, body }
    }

    #[track_caller]
    pub fn text(mut self) -> String {
        let mut text = String::new();
        self.body.read_to_string(&mut text).unwrap();
        text
    }

    #[track_caller]
    pub fn bytes(&mut self, len: usize) -> Vec<u8> {
        assert_eq!(self.status, 200, "{}", self.head);
        let mut bytes = vec![0; len];
        self.body.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// It has this status, and a plain text that names `part`. Returns the text.
    #[track_caller]
    pub fn assert_refusal(self, status: u16, part: &str) -> String {
        let (head, is_status) = (self.head.clone(), self.status == status);
        assert!(is_status && head.contains("Content-Type: text/plain"), "{head}");
        let text = self.text();
        assert!(text.contains(part), "{text}");
        assert!(head.contains(&format!("Content-Length: {}\r\n", text.len())), "{head}");
        text
    }

    #[track_caller]
    pub fn play(self) -> Player {
        self.play_sized(Stream::default().size)
    }

    #[track_caller]
    pub fn play_sized(mut self, size: usize) -> Player {
        assert!(self.status == 200, "{}{}", self.head.clone(), self.text());
        let socket = self.body.get_ref().try_clone().unwrap();
        socket.set_read_timeout(None).unwrap();
        let numbers = Arc::new(Mutex::new(Vec::new()));
        let (shared, mut payload) = (numbers.clone(), vec![0; size]);
        let reader = thread::spawn(move || {
            while self.body.read_exact(&mut payload).is_ok() {
                shared.lock().unwrap().push(Source::number_of(&payload));
            }
        });
        Player { socket, numbers, reader }
    }
}

/// Reads a stream until it is dropped.
#[must_use]
pub struct Player {
    socket: TcpStream,
    /// `None` for a damaged packet.
    numbers: Arc<Mutex<Vec<Option<u32>>>>,
    reader: thread::JoinHandle<()>,
}

impl Player {
    pub fn numbers(&self) -> Vec<Option<u32>> {
        self.numbers.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn assert_plays(&self) {
        let count = || self.numbers.lock().unwrap().len();
        let goal = count() + 20;
        wait_until("a stream over HTTP", || count() >= goal);
    }

    /// Waits for more packets; none since the first may be lost, doubled, damaged or out of order.
    #[track_caller]
    pub fn assert_flawless(&self) {
        self.assert_plays();
        for pair in self.numbers().windows(2) {
            assert!(matches!(pair, [Some(a), Some(b)] if a + 1 == *b), "a flaw at {pair:?}");
        }
    }

    /// Waits until the server has closed the connection.
    #[track_caller]
    pub fn assert_ends(&self) {
        wait_until("the connection to end", || self.reader.is_finished());
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        _ = self.socket.shutdown(std::net::Shutdown::Both);
    }
}
