//! The client on a real socket, with the test playing ubusd.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};

use std::path::PathBuf;
use std::sync::mpsc;
use std::thread::{self, JoinHandle};

use smol::channel::{self, Sender};

use super::*;
use crate::services::request::Failure;
use crate::status::{ChannelEvent, Format, Page};
use crate::time::Instant;
use crate::wire::ubus::tests::{recorded, table};
use crate::wire::ubus::{Builder, HEADER_LEN, MAX_LEN, message_len, status};

/// The ids in the recordings.
const PUBLISHED: u32 = 0x20e4_b536;
const LISTENER: u32 = 0x4d57_469c;
const NETIFD: u32 = 5000;
const PERMISSION_DENIED: u32 = 6;

const PATIENCE: Duration = Duration::from_secs(60);

struct Bench {
    folder: PathBuf,
    calls: mpsc::Receiver<(Sender<Reply>, Request)>,
    networks: mpsc::Receiver<Networks>,
    events: Sender<Event>,
    server: Option<UnixStream>,
    listener: Option<UnixListener>,
    running: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Bench {
    fn without_ubusd(name: &str) -> Bench {
        let folder = std::env::temp_dir().join(format!("amtd-ubus-{}-{name}", std::process::id()));
        fs::create_dir_all(&folder).unwrap();
        let path = folder.join("ubus/ubus.sock");
        let ((called, calls), (told, networks)) = (mpsc::channel(), mpsc::channel());
        let ((events, published), (running, stopped)) = (channel::unbounded(), channel::bounded(1));
        let thread = thread::spawn(move || {
            let answer = async |request| {
                let (sender, reply) = channel::bounded(1);
                called.send((sender, request)).unwrap();
                reply.recv().await.unwrap_or(Ok("{}".into()))
            };
            let follow = async |networks| told.send(networks).unwrap();
            let stop = async { _ = stopped.recv().await };
            smol::block_on(serve(&path, &answer, &follow, &published).or(stop));
        });
        Bench {
            folder,
            calls,
            networks,
            events,
            server: None,
            listener: None,
            running,
            thread: Some(thread),
        }
    }

    /// Connected, with `amt` published and no netifd.
    fn new(name: &str) -> Bench {
        let mut bench = Bench::without_ubusd(name);
        bench.start_ubusd();
        bench.set_up();
        bench
    }

    fn start_ubusd(&mut self) {
        fs::create_dir_all(self.folder.join("ubus")).unwrap();
        let listener = UnixListener::bind(self.folder.join("ubus/ubus.sock")).unwrap();
        listener.set_nonblocking(true).unwrap();
        self.listener = Some(listener);
        self.accept();
    }

    fn accept(&mut self) {
        let (server, _) = until(|| self.listener.as_ref()?.accept().ok());
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        self.server = Some(server);
        self.send(&recorded("hello"));
    }

    fn stop_ubusd(&mut self) {
        fs::remove_file(self.folder.join("ubus/ubus.sock")).unwrap();
        (self.listener, self.server) = (None, None);
    }

    fn publish(&self, state: &'static str) {
        let event =
            ChannelEvent { source: "*".into(), group: "x".repeat(1000), state, reason: None };
        self.events.try_send(Event::Channel(event)).unwrap();
    }

    fn set_up(&mut self) {
        self.answer(kind::ADD_OBJECT, status::OK, Some((PUBLISHED, "{}")));
        self.answer(kind::ADD_OBJECT, status::OK, Some((LISTENER, "{}")));
        self.answer(kind::INVOKE, status::OK, None);
        self.answer(kind::LOOKUP, status::NOT_FOUND, None);
    }

    fn send(&mut self, bytes: &[u8]) {
        self.server.as_ref().unwrap().write_all(bytes).unwrap();
    }

    fn invoke(&mut self, object: u32, method: &str, json: &str) {
        let mut message = Builder::invoke(77, object, method);
        message.nest(Field::Data, |out| assert!(out.json(json)));
        self.send(&message.finish().unwrap());
    }

    fn receive(&mut self) -> Vec<u8> {
        let (mut server, mut header) = (self.server.as_ref().unwrap(), [0; HEADER_LEN]);
        server.read_exact(&mut header).unwrap();
        let mut rest = vec![0; message_len(&header).unwrap() - HEADER_LEN];
        server.read_exact(&mut rest).unwrap();
        [&header[..], &rest].concat()
    }

    fn receive_status(&mut self) -> u32 {
        Message::parse(&self.receive()).unwrap().number(Field::Status).unwrap()
    }

    /// Answers the next request, which must be of the `expected` kind, and returns it.
    fn answer(&mut self, expected: u8, code: u32, data: Option<(u32, &str)>) -> Vec<u8> {
        let bytes = self.receive();
        let request = Message::parse(&bytes).unwrap();
        assert_eq!(request.kind, expected);
        if let Some((object, json)) = data {
            let mut message = Builder::new(kind::DATA, request.sequence, request.peer);
            message.number(Field::Object, object).nest(Field::Data, |out| assert!(out.json(json)));
            self.send(&message.finish().unwrap());
        }
        let mut message = Builder::new(kind::STATUS, request.sequence, request.peer);
        message.number(Field::Status, code);
        self.send(&message.finish().unwrap());
        bytes
    }

    fn next_call(&self) -> (Sender<Reply>, Request) {
        self.calls.recv_timeout(PATIENCE).unwrap()
    }

    fn next_networks(&self) -> Networks {
        self.networks.recv_timeout(PATIENCE).unwrap()
    }

    fn call(&mut self, method: &str, json: &str) -> (Sender<Reply>, Request) {
        self.invoke(PUBLISHED, method, json);
        self.next_call()
    }

    fn start_netifd(&mut self) {
        self.invoke(LISTENER, "ubus.object.add", r#"{"path": "network.interface"}"#);
        assert_eq!(self.receive_status(), status::OK);
        self.answer(kind::LOOKUP, status::OK, Some((NETIFD, "{}")));
        let subscribe = self.answer(kind::SUBSCRIBE, status::OK, None);
        assert_eq!(Message::parse(&subscribe).unwrap().number(Field::Target), Some(NETIFD));
    }

    fn dump(&mut self, device: &str) {
        let lan = format!(r#"{{"interface": "lan", "up": true, "l3_device": "{device}"}}"#);
        self.answer(
            kind::INVOKE,
            status::OK,
            Some((NETIFD, &format!(r#"{{"interface": [{lan}]}}"#))),
        );
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        self.running.close();
        self.thread.take().unwrap().join().unwrap();
        let _ = fs::remove_dir_all(&self.folder);
    }
}

fn until<T>(mut done: impl FnMut() -> Option<T>) -> T {
    let limit = Instant::now() + PATIENCE;
    loop {
        if let Some(result) = done() {
            return result;
        }
        assert!(Instant::now() < limit, "timed out");
        thread::sleep(Duration::from_millis(1));
    }
}

fn lan_on(device: &str) -> Networks {
    let devices = vec![("lan".into(), device.into())];
    Networks { devices, border_relays: Vec::new() }
}

#[test]
fn waits_for_ubusd_and_publishes_typed_methods_when_it_comes() {
    let mut bench = Bench::without_ubusd("late");
    // Only a client that has found no ubusd throws events away.
    bench.publish("left");
    until(|| bench.events.is_empty().then_some(()));
    bench.start_ubusd();
    let bytes = bench.receive();
    let add = Message::parse(&bytes).unwrap();
    assert_eq!(add.text(Field::Path), Some("amt"));
    let methods = add.table(Field::Signature);
    let names: Vec<_> = methods.members().map(|method| method.0).collect();
    assert_eq!(names, ["status", "reload", "reconnect", "probe"]);
    assert_eq!(methods.get("reconnect").unwrap().get("upstream").unwrap().integer(), Some(3));
}

#[test]
fn answers_recorded_calls_as_libubus_does() {
    let mut bench = Bench::new("recorded");
    bench.send(&[recorded("subscriber_came"), recorded("unknown_call")].concat());
    assert_eq!(bench.receive(), recorded("unknown_status"));

    // A byte at a time: a message may arrive in any pieces.
    for byte in recorded("call") {
        bench.send(&[byte]);
        thread::sleep(Duration::from_millis(1));
    }
    let (caller, request) = bench.next_call();
    assert_eq!(request, Request::Status { format: Format::Json, page: Page::default() });
    caller.try_send(Ok(r#"{"name": "demo"}"#.into())).unwrap();
    let (ours, theirs) = (bench.receive(), recorded("call_data"));
    assert_eq!(
        (&ours[..8], &ours[12..20], &ours[24..]),
        (&theirs[..8], &theirs[12..20], &theirs[24..44])
    );
    assert_eq!(bench.receive(), recorded("call_status"));

    bench.send(&recorded("call_with_session"));
    assert_eq!(bench.next_call().1, request);
}

#[test]
fn arguments_become_requests() {
    let mut bench = Bench::new("arguments");
    let page = Page { offset: 7, limit: Page::MAX_LIMIT };
    let status = Request::Status { format: Format::Json, page };
    assert_eq!(bench.call("status", r#"{"offset": 7, "limit": 5000}"#).1, status);
    assert_eq!(bench.call("reload", "{}").1, Request::Reload);
    let reconnect = Request::Reconnect { upstream: "isp".into() };
    assert_eq!(bench.call("reconnect", r#"{"upstream": "isp"}"#).1, reconnect);
    let probe = Request::Probe { address: "amt://x".into(), relay: None };
    assert_eq!(bench.call("probe", r#"{"address": "amt://x", "relay": ""}"#).1, probe);
}

#[test]
fn a_failure_reaches_the_caller_in_words() {
    let mut bench = Bench::new("failure");
    let expect = |bench: &mut Bench, words: &str, code| {
        let data = bench.receive();
        assert!(table(&data).get("error").unwrap().text().unwrap().contains(words));
        assert_eq!(bench.receive_status(), code);
    };
    for (method, json, words) in [
        ("status", r#"{"offset": -1}"#, "'offset' must be"),
        ("reconnect", "{}", "'upstream' is required"),
        ("probe", r#"{"address": 1}"#, "'address' must be"),
    ] {
        bench.invoke(PUBLISHED, method, json);
        expect(&mut bench, words, status::INVALID_ARGUMENT);
    }
    let (caller, _) = bench.call("reload", "{}");
    caller.try_send(Err(Failure::Failed("no such file".into()))).unwrap();
    expect(&mut bench, "no such file", status::UNKNOWN_ERROR);
    let (caller, _) = bench.call("reload", "{}");
    caller.try_send(Ok(format!(r#"{{"a": "{}"}}"#, "x".repeat(MAX_LEN)))).unwrap();
    expect(&mut bench, "cannot carry", status::UNKNOWN_ERROR);
}

#[test]
fn a_thousand_busy_channels_fit_in_one_answer() {
    use crate::status::{Channel, Delivery, Loss, Status, Viewer};
    let address = "2001:db8:1111:2222:3333:4444:5555:6666";
    let viewer = Viewer { downstream: "lan".into(), address: address.parse().ok() };
    let channel = Channel {
        source: address.into(),
        group: "ff3e::8000:1234".into(),
        state: crate::status::ChannelState::Playing,
        viewers: vec![viewer; 4],
        delivery: vec![Delivery {
            downstream: "lan".into(),
            mode: "multicast",
            cause: Some(Default::default()),
        }],
        name: Some("The Evening News".into()),
        port: Some(1234),
        upstream: Some("public".into()),
        relay: address.parse().ok(),
        first_packet_ms: Some(12.5),
        last_packet_ms: Some(3),
        loss: Some(Loss { method: "mpeg-ts", lost: 0, received: 0 }),
        path: Some(crate::status::PacketPath::Fast),
        ..Channel::default()
    };
    let status = Status { channels: vec![channel; 1000], ..Status::default() };
    let mut bench = Bench::new("thousand");
    let (caller, _) = bench.call("status", "{}");
    caller.try_send(Ok(serde_json::to_string(&status).unwrap())).unwrap();
    let data = bench.receive();
    assert_eq!(table(&data).get("channels").unwrap().members().count(), 1000);
    assert_eq!(bench.receive_status(), status::OK);
}

#[test]
fn follows_netifd_through_changes_and_restarts() {
    let mut bench = Bench::new("netifd");
    bench.start_netifd();
    bench.dump("br-lan");
    assert_eq!(bench.next_networks(), lan_on("br-lan"));
    for device in ["br-lan", "eth0"] {
        bench.send(&recorded("notification"));
        bench.dump(device);
    }
    assert_eq!(bench.next_networks(), lan_on("eth0"));

    // netifd dies with our question unanswered.
    bench.send(&recorded("notification"));
    bench.receive();
    bench.send(&Builder::new(kind::UNSUBSCRIBE, 0, 0).finish().unwrap());
    bench.answer(kind::LOOKUP, status::NOT_FOUND, None);
    bench.start_netifd();
    bench.dump("eth1");
    assert_eq!(bench.next_networks(), lan_on("eth1"));
}

#[test]
fn a_new_ubusd_gets_the_object_but_no_answer_meant_for_the_old() {
    let mut bench = Bench::new("restart");
    let (caller, _) = bench.call("reload", "{}");
    bench.stop_ubusd();
    until(|| caller.is_closed().then_some(()));
    bench.publish("waiting");
    until(|| bench.events.is_empty().then_some(()));
    bench.start_ubusd();
    bench.set_up();
    bench.publish("left");
    let event = bench.receive();
    assert_eq!(table(&event).get("id").unwrap().text(), Some("amt.channel"));
    assert_eq!(table(&event).get("data").unwrap().get("state").unwrap().text(), Some("left"));
}

#[test]
fn what_ubusd_refuses_is_asked_again() {
    let mut bench = Bench::without_ubusd("refused");
    bench.start_ubusd();
    bench.answer(kind::ADD_OBJECT, PERMISSION_DENIED, None);
    bench.answer(kind::ADD_OBJECT, PERMISSION_DENIED, None);
    bench.set_up();
    assert_eq!(bench.call("reload", "{}").1, Request::Reload);
}

#[test]
fn two_slow_calls_hold_up_no_other() {
    let mut bench = Bench::new("slow");
    let _probes = [(); 2].map(|()| bench.call("probe", r#"{"address": "amt://x"}"#));
    let (caller, _) = bench.call("status", "{}");
    caller.try_send(Ok(r#"{"uptime": 1}"#.into())).unwrap();
    assert_eq!(table(&bench.receive()).get("uptime").unwrap().integer(), Some(1));
}

#[test]
fn while_ubusd_does_not_read_events_stay_in_their_bounded_queue() {
    let mut bench = Bench::new("stuck");
    for _ in 0..4000 {
        bench.publish("left");
    }
    assert_eq!(bench.call("reload", "{}").1, Request::Reload);
    thread::sleep(Duration::from_millis(100));
    assert!(bench.events.len() > 2000, "{}", bench.events.len());
    let kinds = Vec::from_iter((0..4002).map(|_| Message::parse(&bench.receive()).unwrap().kind));
    assert_eq!(kinds.iter().filter(|&&kind| kind == kind::INVOKE).count(), 4000);
}

#[test]
fn hangs_up_on_an_impossible_message_and_connects_again() {
    let mut bench = Bench::new("garbage");
    bench.send(&[0xff; 12]);
    assert_eq!(bench.server.as_ref().unwrap().read(&mut [0]).unwrap(), 0);
    bench.accept();
    bench.set_up();
    assert_eq!(bench.call("reload", "{}").1, Request::Reload);
}
