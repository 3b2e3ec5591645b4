//! A router with three upstreams on one WAN and two LANs, into which a test puts exact packets.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use amtd::lab::home::{RELAY_V4, RELAY_V6, ROUTER_V4, ROUTER_V6, SOURCE_V4, SOURCE_V6};
use amtd::lab::{Capture, Daemon, Home, Node, Settings, Worker, ip, wait_until};
use amtd::sys::bpf::asm::{Assembler, Helper, R0, R1, R2};
use amtd::sys::bpf::{Attachment, Program};
use amtd::sys::lab::socket::frame_socket;
use amtd::sys::netlink::Framing;
use amtd::sys::tun::Tun;
use amtd::wire::addr::multicast_mac;
use amtd::wire::ip::{Header, udp_packet};
use amtd::wire::{Family, amt};
use nix::sys::signal::Signal;
use serde_json::Value;

pub const PORT: u16 = 5004;
pub const SMALLER_MTU: usize = 1300;
const AMT_PORT: u16 = 2268;
const LANS: [&str; 2] = ["lan", "guest"];

type Injector = Box<dyn Fn(Family, &[u8])>;

/// A way into the router: a tunnel over that family, or none.
pub type Way = Option<Family>;
pub const WAYS: [Way; 3] = [None, Some(Family::V4), Some(Family::V6)];

/// One of the channels that the router takes for both LANs. Odd numbers are for any source.
#[derive(Clone, Copy, Debug)]
pub struct Lane {
    pub way: Way,
    pub family: Family,
    pub number: u8,
}

impl Lane {
    pub fn all(numbers: u8) -> impl Iterator<Item = Lane> {
        let kinds = WAYS.into_iter().flat_map(|way| Family::BOTH.map(|family| (way, family)));
        kinds.flat_map(move |(way, family)| {
            (0..numbers).map(move |number| Lane { way, family, number })
        })
    }

    pub fn source(self) -> IpAddr {
        ip([SOURCE_V4, SOURCE_V6][self.family.index()])
    }

    pub fn group(self) -> IpAddr {
        match self.family {
            Family::V4 => Ipv4Addr::new(233, 252, position(self.way), self.number).into(),
            Family::V6 => {
                let way = position(self.way).into();
                Ipv6Addr::new(0xff0e, 0, 0, 0, 0, 0xdb8, way, self.number.into()).into()
            }
        }
    }

    pub fn packet(self, payload: &[u8]) -> Vec<u8> {
        udp_packet(self.source(), self.group(), PORT, 16, payload)
    }
}

fn position(way: Way) -> u8 {
    way.map_or(0, |family| family.index() as u8 + 1)
}

/// The ports of the router's two tunnels.
#[derive(Clone, Copy)]
pub struct Ports([u16; 2]);

impl Ports {
    /// `packet` as it travels on the WAN.
    pub fn wrap(self, way: Way, packet: &[u8]) -> Vec<u8> {
        let Some(outer) = way else { return packet.to_vec() };
        let [relay, router] = [[RELAY_V4, ROUTER_V4], [RELAY_V6, ROUTER_V6]][outer.index()].map(ip);
        let message = [&amt::DATA_HEADER, packet].concat();
        let mut wrapped = udp_packet(relay, router, self.0[outer.index()], 64, &message);
        let header = Header::parse(&wrapped).unwrap();
        wrapped[header.payload_offset..][..2].copy_from_slice(&AMT_PORT.to_be_bytes());
        header.seal_udp(&mut wrapped);
        wrapped
    }
}

pub struct Rig {
    pub gateway: Daemon,
    pub ports: Ports,
    inject: Injector,
    /// The data packets on each LAN.
    outputs: [Arc<Mutex<Vec<Vec<u8>>>>; 2],
    /// The ends of the Ethernet link to the router.
    line: [&'static str; 2],
    pub home: Home,
    _parts: (Daemon, Vec<Node>, Vec<Worker>),
}

impl Rig {
    /// Has `numbers` lanes of each kind, and one more that [`Rig::settle`] uses.
    pub fn new(framing: Framing, fast_path: &str, numbers: u8) -> Rig {
        let home = Home::new();
        let (mut hosts, mut workers) = (Vec::new(), Vec::new());
        let inject = match framing {
            Framing::Bare => bare_wan(&home, &mut workers),
            _ => ethernet_wan(&home, ["access", "wan"], false),
        };
        let outputs = LANS.map(|lan| {
            let host = Node::new(lan);
            home.router.connect(lan, &host, "eth0");
            let packets = record(&host, home.router.link(lan).mac, &mut workers);
            hosts.push(host);
            packets
        });
        home.router.add_addresses("lan", "203.0.113.129/26");
        home.router.add_addresses("guest", "203.0.113.193/26");
        home.router.set_mtu("guest", SMALLER_MTU as u32);

        let wan = home.router.capture("wan");
        let (relay, gateway) = home.start(settings(fast_path, numbers + 1));
        let ports = Ports([RELAY_V4, RELAY_V6].map(|relay| {
            let to = SocketAddr::new(ip(relay), AMT_PORT);
            let sent = wan.wait_for("a message to the relay", |frame| {
                frame.udp().map(|(port, _)| SocketAddr::new(frame.header.destination, port))
                    == Some(to)
            });
            u16::from_be_bytes(*sent.payload().first_chunk().unwrap())
        }));
        let path = if fast_path == "off" { "user" } else { "fast" };
        gateway.wait_for_status("every channel to have its path", |status| {
            let established = |upstream: &Value| upstream["state"] == "established";
            let channels = status["channels"].as_array().unwrap();
            status["upstreams"].as_array().unwrap().iter().all(established)
                && channels.len() == Lane::all(numbers + 1).count()
                && channels.iter().all(|channel| channel["path"] == path)
        });
        if path == "fast" && std::env::var_os("AMTD_EXPECT_JIT").is_some() {
            assert_compiled(&gateway);
        }
        Rig {
            gateway,
            ports,
            inject,
            outputs,
            line: ["access", "wan"],
            home,
            _parts: (relay, hosts, workers),
        }
    }

    /// Turns on `rx-gro-list`, and returns what passes the device that merges. A WAN with no link
    /// header gets its packets from an Ethernet port below it, as PPPoE does.
    pub fn merge_packets(&mut self, has_priority_tag: bool) -> Capture {
        let Home { relay, router, .. } = &self.home;
        let mut redirections = Vec::new();
        if router.link("wan").framing == Framing::Bare {
            self.line = ["dslam", "modem"];
            relay.connect("dslam", router, "modem");
            redirections.push(redirect(router, "modem", "wan", true));
        }
        let [access, port] = self.line;
        relay.exec("ethtool", &["-K", access, "tso", "off"]);
        router.exec("ethtool", &["-K", port, "gro", "on", "rx-gro-list", "on"]);
        // Its first stop takes a tag out of the frame, as a network card would.
        relay.connect("tagged", relay, "untagged");
        redirections.push(redirect(relay, "untagged", access, false));
        let inject = ethernet_wan(&self.home, ["tagged", port], has_priority_tag);
        self.inject = Box::new(move |family, packet| {
            let _keep = &redirections;
            inject(family, packet);
        });
        router.capture(port)
    }

    /// Holds up to 200 packets that `send` sends, so that they arrive at once.
    pub fn burst(&self, send: impl FnOnce()) {
        let shape = |rate: &str| {
            let words = format!("qdisc replace dev {} root tbf {rate} limit 1m", self.line[0]);
            self.home.relay.exec("tc", &words.split(' ').collect::<Vec<_>>());
        };
        shape("rate 800bit burst 1600");
        send();
        shape("rate 10gbit burst 1m");
        // The queue starts with the next packet.
        self.inject(Family::V4, &udp_packet(ip(RELAY_V4), ip("192.0.2.99"), 9, 1, &[]));
    }

    /// Puts a packet on the WAN, marked as being of `family` where the link has such a mark.
    pub fn inject(&self, family: Family, packet: &[u8]) {
        (self.inject)(family, packet);
    }

    pub fn send(&self, lane: Lane, packet: &[u8]) {
        self.inject(lane.way.unwrap_or(lane.family), &self.ports.wrap(lane.way, packet));
    }

    /// Stops the daemon, so that only the kernel can forward, or lets it go on.
    pub fn freeze(&mut self, frozen: bool) {
        self.gateway.signal(if frozen { Signal::SIGSTOP } else { Signal::SIGCONT });
        let stat = format!("/proc/{}/stat", self.gateway.id());
        wait_until("the signal to act", || {
            std::fs::read_to_string(&stat).unwrap().contains(") T ") == frozen
        });
    }

    /// Waits until all that was sent is dealt with, by sending a fragment after it down each of
    /// the lanes numbered `spare`.
    pub fn settle(&self, spare: u8) {
        let lanes = || Lane::all(spare + 1).filter(|lane| lane.number == spare);
        let is_marker = |packet: &Vec<u8>| packet.ends_with(b"all sent");
        for lane in lanes() {
            self.send(lane, &super::packets::as_fragment(lane.packet(b"all sent"), 1));
        }
        for output in &self.outputs {
            wait_until("the last packets", || {
                output.lock().unwrap().iter().filter(|packet| is_marker(packet)).count()
                    == lanes().count()
            });
            output.lock().unwrap().retain(|packet| !is_marker(packet));
        }
    }

    pub fn counts(&self) -> [usize; 2] {
        self.outputs.each_ref().map(|packets| packets.lock().unwrap().len())
    }

    pub fn outputs(&self) -> [Vec<Vec<u8>>; 2] {
        self.outputs.each_ref().map(|packets| packets.lock().unwrap().clone())
    }
}

/// Where a JIT lacks an instruction, the kernel interprets the whole program, and does not say so.
fn assert_compiled(gateway: &Daemon) {
    let descriptors = std::fs::read_dir(format!("/proc/{}/fdinfo", gateway.id())).unwrap();
    let details: String =
        descriptors.flatten().flat_map(|each| std::fs::read_to_string(each.path())).collect();
    assert!(details.contains("prog_jited:\t1"), "the JIT compiled no program");
    assert!(!details.contains("prog_jited:\t0"), "the JIT left a program to the interpreter");
}

pub fn settings(fast_path: &str, numbers: u8) -> Settings {
    let mut settings = Settings::default().section("amt", "main").set("main.fast_path", fast_path);
    for way in WAYS {
        let number = position(way);
        let option = |option| format!("way{number}.{option}");
        let groups = [format!("233.252.{number}.0/24"), format!("ff0e::db8:{number}:0/112")];
        settings = settings.section("upstream", &format!("way{number}"));
        settings = settings.list(&option("group"), &[&groups[0], &groups[1]]);
        settings = match way {
            Some(outer) => settings.list(&option("relay"), &[[RELAY_V4, RELAY_V6][outer.index()]]),
            None => settings.set(&option("type"), "native").set(&option("device"), "wan"),
        };
    }
    for lan in LANS {
        settings = settings.section("downstream", lan).set(&format!("{lan}.device"), lan);
    }
    for (index, lane) in Lane::all(numbers).enumerate() {
        let option = |option| format!("lane{index}.{option}");
        settings = settings.section("channel", &format!("lane{index}"));
        settings = settings.set(&option("group"), lane.group()).list(&option("always"), &LANS);
        if lane.number % 2 == 0 {
            settings = settings.list(&option("source"), &[&lane.source().to_string()]);
        }
    }
    settings
}

fn ether_type(family: Family) -> [u8; 2] {
    [[0x08, 0x00], [0x86, 0xdd]][family.index()]
}

fn ethernet_wan(home: &Home, [access, wan]: [&str; 2], has_priority_tag: bool) -> Injector {
    let (access, router) = (home.relay.link(access), home.router.link(wan).mac);
    let tag: &[u8] = if has_priority_tag { &[0x81, 0x00, 0xa0, 0x00] } else { &[] };
    let socket = home.relay.must("tap the WAN", || frame_socket(access.index, false));
    Box::new(move |family, packet| {
        let destination = packet.get([16, 24][family.index()]..).and_then(|to| family.read(to));
        let to = destination.filter(IpAddr::is_multicast).map_or(router, multicast_mac);
        let frame = [&to[..], &access.mac, tag, &ether_type(family), packet].concat();
        (&socket).write_all(&frame).expect("send a frame");
    })
}

/// Passes all that comes in at one device to another, to come in there too or to go out.
fn redirect(node: &Node, from: &str, to: &str, comes_in: bool) -> Attachment {
    let mut code = Assembler::default();
    code.set(R1, node.index(to) as i32);
    code.set(R2, i32::from(comes_in));
    code.call(Helper::Redirect);
    code.exit_with(R0);
    let (program, from) = (Program::load(&code.finish()).unwrap(), node.index(from));
    node.must("redirect", || Attachment::new(&program, from, 0))
}

/// Replaces the access link by two TUN devices back to back, which like PPP have no link header.
fn bare_wan(home: &Home, workers: &mut Vec<Worker>) -> Injector {
    home.router.remove_link("wan");
    let ends =
        [(&home.relay, "access", RELAY_V4, RELAY_V6), (&home.router, "wan", ROUTER_V4, ROUTER_V6)];
    let [relay, router] = ends.map(|(node, device, v4, v6)| {
        let tun = node.must("make a TUN device", || Tun::create(device));
        node.set_up(device, true);
        node.add_addresses(device, &format!("{v4}/24 {v6}/64"));
        node.wait_for_link(device);
        Arc::new(tun)
    });
    for (from, to) in [(relay.clone(), router.clone()), (router.clone(), relay)] {
        let mut buffer = [0; 2048];
        workers.push(Worker::repeat(move || match from.recv(&mut buffer) {
            Ok(len) => to.send(&buffer[..len]).expect("pass a packet on"),
            Err(_) => thread::sleep(Duration::from_millis(5)),
        }));
    }
    // The device itself refuses a packet of no known version.
    Box::new(move |_, packet| drop(router.send(packet)))
}

/// Keeps the multicast data that `host` gets, and checks each frame's Ethernet header.
fn record(host: &Node, router: [u8; 6], workers: &mut Vec<Worker>) -> Arc<Mutex<Vec<Vec<u8>>>> {
    let index = host.index("eth0");
    let socket = host.must("tap the LAN", || frame_socket(index, true));
    let packets = Arc::new(Mutex::new(Vec::new()));
    let shared = packets.clone();
    workers.push(Worker::read(socket, move |frame| {
        let (link, packet) = frame.split_at(14);
        let header = Header::parse(packet).expect("a sound IP header");
        if amtd::wire::addr::is_routable_group(header.destination) {
            let to = multicast_mac(header.destination);
            assert_eq!(link, [&to[..], &router, &ether_type(header.family())].concat());
            shared.lock().unwrap().push(packet.to_vec());
        }
    }));
    packets
}
