use std::io::BufReader;
use std::thread;

use super::*;
use crate::status::{Format, Page};

/// A server in a directory of its own, on a clock that only the test moves.
struct Bench {
    server: Server,
    poller: Poller,
    path: PathBuf,
    now: Instant,
}

impl Bench {
    fn new(name: &str) -> Bench {
        let directory = format!("amtd-socket-{}-{name}", std::process::id());
        let path = std::env::temp_dir().join(directory).join("control.sock");
        let poller = Poller::new().unwrap();
        Bench { server: Server::bind(&path, &poller).unwrap(), poller, path, now: Instant::now() }
    }

    fn turn(&mut self) -> Vec<(ClientId, Request)> {
        let ready = self.poller.wait(Some(Instant::now() + Duration::from_millis(10))).unwrap();
        self.server.handle(&ready, self.now)
    }

    fn send(&mut self, bytes: &[u8]) -> (UnixStream, Vec<(ClientId, Request)>) {
        let mut stream = UnixStream::connect(&self.path).unwrap();
        stream.write_all(bytes).unwrap();
        self.turn();
        (stream, self.turn())
    }

    /// What `ask` returns when the server answers with `reply`, and the requests that it saw.
    fn ask(&mut self, request: &Request, reply: &Reply) -> (Reply, Vec<Request>) {
        let path = self.path.clone();
        thread::scope(|scope| {
            let client = scope.spawn(|| ask(&path, request));
            let mut seen = Vec::new();
            while !client.is_finished() {
                for (id, request) in self.turn() {
                    seen.push(request);
                    self.server.reply(id, reply.clone());
                }
            }
            (client.join().unwrap(), seen)
        })
    }

    fn is_at_rest(&self) -> bool {
        self.poller.wait(Some(Instant::now())).unwrap().count() == 0
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        fs::remove_dir_all(self.path.parent().unwrap()).unwrap();
    }
}

fn reply_on(stream: UnixStream) -> Reply {
    encoding::read_reply(&mut BufReader::new(stream)).unwrap()
}

#[test]
fn every_request_and_reply_arrives_as_sent() {
    let mut bench = Bench::new("round-trip");
    let status = |format| Request::Status { format, page: Page { offset: 7, limit: 9 } };
    let probe = |relay| Request::Probe { address: "amt://233.252.0.1".into(), relay };
    for (request, reply) in [
        (status(Format::Json), Ok("{}".into())),
        (status(Format::Table), Ok("ü\n".repeat(1 << 20))),
        (status(Format::Prometheus), Ok(String::new())),
        (Request::Reload, Err(Failure::Invalid("a:1: b\na:2: c".into()))),
        (Request::Reconnect { upstream: "isp".into() }, Err(Failure::Failed("no".into()))),
        (probe(None), Ok("{}".into())),
        (probe(Some("driad".into())), Ok("{}".into())),
    ] {
        assert!(bench.ask(&request, &reply) == (reply, vec![request.clone()]), "{request:?}");
        assert_eq!(bench.server.deadline(), None);
    }
}

#[test]
fn a_request_may_come_in_pieces() {
    let mut bench = Bench::new("pieces");
    let (mut stream, requests) = bench.send(b"rel");
    assert_eq!(requests, []);
    stream.write_all(b"oad\n").unwrap();
    assert!(matches!(bench.turn()[..], [(_, Request::Reload)]));
}

#[test]
fn nonsense_is_answered_and_never_reaches_the_daemon() {
    let mut bench = Bench::new("nonsense");
    for bytes in [&b"\n"[..], b"status\tjson\t-1\t0\n", b"\xff\n", &[b'x'; 4096]] {
        let (stream, requests) = bench.send(bytes);
        assert_eq!(requests, []);
        assert!(matches!(reply_on(stream), Err(Failure::Invalid(_))));
    }
    let smuggler = Request::Reconnect { upstream: "a\nreload".into() };
    assert!(matches!(ask(&bench.path, &smuggler), Err(Failure::Invalid(_))));
}

#[test]
fn clients_that_do_not_speak_or_read_hold_up_nobody_and_time_out() {
    let mut bench = Bench::new("slow");
    let (_silent, _) = bench.send(b"");
    let (deaf, requests) = bench.send(b"reload\nand more");
    let large = Ok("x".repeat(MAX_UNREAD_BYTES + 1));
    bench.server.reply(requests[0].0, large.clone());
    assert!(bench.is_at_rest());
    assert_eq!(bench.ask(&Request::Reload, &Ok("{}".into())).0, Ok("{}".into()));
    assert!(bench.ask(&Request::Reload, &large).0 == Err(Failure::Failed(BUSY.into())));

    bench.now = bench.server.deadline().unwrap();
    bench.turn();
    assert_eq!(bench.server.deadline(), None);
    let cut_short = encoding::read_reply(&mut BufReader::new(deaf)).unwrap_err();
    assert_eq!(cut_short.kind(), ErrorKind::UnexpectedEof);
}

#[test]
fn one_client_too_many_is_told_so() {
    let mut bench = Bench::new("crowd");
    let _crowd: Vec<_> = (0..MAX_CLIENTS).map(|_| bench.send(b"reload\n")).collect();
    let refused = (Err(Failure::Failed(BUSY.into())), vec![]);
    assert_eq!(bench.ask(&Request::Reload, &Ok("{}".into())), refused);
}

#[test]
fn a_reply_to_a_client_that_left_reaches_no_other() {
    let mut bench = Bench::new("left");
    let (gone, early) = bench.send(b"probe\ta\n");
    drop(gone);
    bench.turn();
    assert_eq!(bench.server.deadline(), None);
    let (stream, late) = bench.send(b"probe\tb\n");
    bench.server.reply(early[0].0, Ok("a".into()));
    bench.server.reply(late[0].0, Ok("b".into()));
    assert_eq!(reply_on(stream), Ok("b".into()));
}

#[test]
fn only_root_and_the_own_user_are_let_in() {
    let bench = Bench::new("mode");
    assert_eq!(fs::metadata(&bench.path).unwrap().mode() & 0o777, 0o600);
    let own = geteuid().as_raw();
    assert!(is_trusted(0) && is_trusted(own) && !is_trusted(own + 1));
}

#[test]
fn only_a_stale_socket_is_replaced() {
    let bench = Bench::new("stale");
    let bind = |path: &Path| Server::bind(path, &bench.poller).map_err(|error| error.kind());
    assert_eq!(bind(&bench.path).err(), Some(ErrorKind::AddrInUse));
    assert!(bench.path.exists());

    let other = bench.path.with_file_name("other");
    drop(UnixListener::bind(&other).unwrap());
    drop(bind(&other).unwrap());
    assert!(!other.exists());

    fs::write(&other, "precious").unwrap();
    assert_eq!(bind(&other).err(), Some(ErrorKind::AlreadyExists));
    assert_eq!(fs::read_to_string(&other).unwrap(), "precious");
}
