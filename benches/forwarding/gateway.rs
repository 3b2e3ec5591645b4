//! One stream through a home router and its LAN bridge, in each way that there is.

use std::io::IoSlice;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use amtd::lab::home::{RELAY_V4, ROUTER_V4, SOURCE_V4, gateway_settings};
use amtd::lab::{Channel, Daemon, Home, Node, Settings, Stream, ip};
use amtd::sys::lab::socket::{Membership, change_membership};
use socket2::Socket;

use super::cost::{Contestant, Round, compare};
use super::responder::Responder;
use super::traffic::{BURST, PAYLOAD_LEN, Receiver, Sender, payloads, tunnelled};

/// How many packets are sent at a time, and how often.
#[derive(Clone, Copy)]
pub struct Pace(usize, Duration);

pub const PACES: [(&str, Pace); 2] = [
    ("Bursts of 32", Pace(BURST, Duration::from_millis(2))),
    ("Evenly, 20 Mbit/s", Pace(1, Duration::from_nanos(PAYLOAD_LEN as u64 * 8 * 1000 / 20))),
];

pub fn run() {
    let mut flows = [
        Flow::routed(),
        Flow::unrouted(),
        Flow::tunnel("auto", 1),
        Flow::tunnel("auto", 1000),
        Flow::tunnel("off", 1),
        Flow::tunnel("off", 1000),
        Flow::native("auto"),
        Flow::native("off"),
    ];
    compare_flows(&mut flows);
}

pub fn compare_flows(flows: &mut [Flow]) {
    for (title, pace) in PACES {
        for flow in flows.iter_mut() {
            flow.pace = pace;
        }
        let mut all: Vec<_> = flows.iter_mut().map(|flow| flow as &mut dyn Contestant).collect();
        compare(title, &mut all);
    }
}

pub fn channel(number: u32) -> Channel {
    let group = Ipv4Addr::from_bits(Ipv4Addr::new(232, 1, 0, 1).to_bits() + number).into();
    Channel { source: ip(SOURCE_V4), group, port: Channel::PORT }
}

/// A home with one viewer on its bridge, and a second LAN for the channels that only stand by.
pub struct Site {
    pub home: Home,
    pub tv: Node,
    guest: Node,
    joins: Vec<Socket>,
}

impl Site {
    pub fn new() -> Site {
        let home = Home::new();
        // With one port it changes nothing but the lookups, and it is OpenWrt's default.
        home.router.set_snooping("br-lan", false);
        let (tv, guest) = (home.host("tv"), Node::new("guest"));
        home.router.connect("guest", &guest, "eth0");
        home.router.add_addresses("guest", "10.0.0.1/24");
        guest.add_addresses("eth0", "10.0.0.2/24");
        Site { home, tv, guest, joins: Vec::new() }
    }

    pub fn settings(fast_path: &str) -> Settings {
        let settings = gateway_settings().set("main.fast_path", fast_path);
        settings.section("downstream", "guest").set("guest.device", "guest")
    }

    /// Has the guest join all of `count` channels but the first.
    fn stand_by(&mut self, count: u32) {
        let index = self.guest.index("eth0");
        for channel in (1..count).map(channel) {
            let socket = Socket::from(self.guest.udp("0.0.0.0:0"));
            let join = Membership::JoinSource(channel.source);
            self.guest.must("join", || change_membership(&socket, index, channel.group, join));
            self.joins.push(socket);
        }
    }
}

pub struct Flow {
    name: String,
    pace: Pace,
    sender: Sender,
    to: SocketAddr,
    messages: Vec<Vec<u8>>,
    next: usize,
    pub receiver: Receiver,
    pub processes: Vec<u32>,
    pub daemon: Option<Daemon>,
    pub responder: Option<Responder>,
    pub site: Site,
}

impl Flow {
    fn new(name: &str, site: Site, socket: UdpSocket, to: SocketAddr, receiver: Receiver) -> Flow {
        Flow {
            name: name.into(),
            pace: PACES[0].1,
            sender: Sender::new(socket, 1000),
            to,
            messages: payloads(),
            next: 0,
            receiver,
            processes: Vec::new(),
            daemon: None,
            responder: None,
            site,
        }
    }

    pub fn routed() -> Flow {
        let site = Site::new();
        site.home.router.enable_forwarding();
        site.home.relay.add_route("203.0.113.0/24", ROUTER_V4);
        let socket = site.home.relay.udp(&format!("{RELAY_V4}:0"));
        let (to, receiver) =
            (([203, 0, 113, 20], Channel::PORT), Receiver::new(&site.tv, channel(0)));
        Flow::new("Baseline: unicast, routed by the kernel", site, socket, to.into(), receiver)
    }

    /// The part of every figure that is not the router's.
    fn unrouted() -> Flow {
        let site = Site::new();
        let socket = site.home.router.udp("10.0.0.1:0");
        let (to, receiver) =
            (([10, 0, 0, 2], Channel::PORT), Receiver::new(&site.guest, channel(0)));
        Flow::new("Sender and viewer with no router", site, socket, to.into(), receiver)
    }

    pub fn tunnel(fast_path: &str, channels: u32) -> Flow {
        let mut site = Site::new();
        let responder = Responder::start(&site.home.relay);
        let daemon = site.home.router.daemon(Site::settings(fast_path));
        site.stand_by(channels);
        let more =
            if channels > 1 { format!(", {channels} channels joined") } else { String::new() };
        let flow = Flow::through(&format!("AMT, {}{more}", path_name(fast_path)), site, responder);
        flow.served_by(daemon, fast_path, channels)
    }

    /// Through the tunnel of whatever gateway runs on the site's router.
    pub fn through(name: &str, site: Site, responder: Responder) -> Flow {
        let receiver = Receiver::new(&site.tv, channel(0));
        let socket = responder.socket.try_clone().unwrap();
        let flow = Flow::new(name, site, socket, responder.gateway(), receiver);
        let messages = payloads().iter().map(|payload| tunnelled(channel(0), payload)).collect();
        Flow { messages, responder: Some(responder), ..flow }
    }

    fn native(fast_path: &str) -> Flow {
        let site = Site::new();
        let settings = Site::settings(fast_path).list("isp.relay", &[]).set("isp.type", "native");
        let daemon = site.home.router.daemon(settings.set("isp.device", "wan"));
        site.home.relay.add_addresses("access", &format!("{SOURCE_V4}/32"));
        let socket =
            site.home.relay.sender(channel(0), Stream { device: "access", ..Stream::default() });
        let (name, receiver) =
            (format!("Native, {}", path_name(fast_path)), Receiver::new(&site.tv, channel(0)));
        Flow::new(&name, site, socket.into(), channel(0).destination(), receiver)
            .served_by(daemon, fast_path, 1)
    }

    fn served_by(self, daemon: Daemon, fast_path: &str, channels: u32) -> Flow {
        let path = if fast_path == "off" { "user" } else { "fast" };
        daemon.wait_for_status(&format!("{channels} channels on the {path} path"), |status| {
            let all = status["channels"].as_array().unwrap().iter();
            all.filter(|channel| channel["path"] == path).count() == channels as usize
        });
        Flow { processes: vec![daemon.id()], daemon: Some(daemon), ..self }
    }

    /// Sends the next `count` packets back to back.
    pub fn send(&mut self, count: usize, round: &mut Round) {
        let stream = self.messages.iter().cycle().skip(self.next).take(count);
        let messages: Vec<_> = stream.map(|message| [IoSlice::new(message)]).collect();
        let to = vec![Some(self.to.into()); count];
        round.charge(|| self.sender.send(&messages, &to));
        round.sent += count;
        self.next = (self.next + count) % BURST;
    }
}

pub fn path_name(fast_path: &str) -> &'static str {
    if fast_path == "off" { "user space" } else { "fast path" }
}

impl Contestant for Flow {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn processes(&self) -> Vec<u32> {
        self.processes.clone()
    }

    /// A whole second, so that it holds one of the daemon's ticks.
    fn round(&mut self) -> Round {
        let (Pace(count, gap), start) = (self.pace, Instant::now());
        let mut round = Round::default();
        self.receiver.drain();
        for step in 1..=Duration::from_secs(1).div_duration_f32(gap) as u32 {
            self.send(count, &mut round);
            // Even when behind time, leave the core to the daemon for a while.
            thread::sleep((gap * step).saturating_sub(start.elapsed()).max(gap / 2));
            let due = round.sent - round.delivered;
            round.delivered += round.charge(|| self.receiver.receive(due));
        }
        thread::sleep(Duration::from_millis(20));
        round.delivered += round.charge(|| self.receiver.drain());
        round
    }
}
