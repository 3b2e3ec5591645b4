//! `amtd demo`.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use lexopt::Parser;

use super::{Command, Error, print};
use crate::config::AMT_PORT;
use crate::lab::home::{RELAY_V4, gateway_settings, ssm_channels};
use crate::lab::{self, Capture, Channel, Daemon, Frame, Home, Node, Source, Stream, Viewer};
use crate::lab::{PATIENCE, holds_within};
use crate::services::request::Failure;
use crate::wire::Family;
use crate::wire::amt::Message;

pub(super) const COMMAND: Command = Command {
    name: "demo",
    summary: "Play two channels through a tunnel, in a private network",
    help: "\
Usage: amtd demo

Builds a source, a relay, a router and two viewers in namespaces of their own, runs
this program as the relay and as the gateway, and tells what happens. It needs no
root, sends nothing outside, leaves nothing behind, and takes a few seconds.
The exit status is 1 if a viewer misses a packet.
",
    run,
};

const MAP: &str = "\
A private network. The access link carries only IPv4, and no multicast:

                                                      ┌─ tv     (IPv4)
  source ───────── relay ═════════════ router ────────┤
        multicast  amtd   access link  amtd    br-lan └─ phone  (IPv6)

";

const PLAYING_TIME: Duration = Duration::from_secs(3);

fn run(parser: &mut Parser) -> Result<(), Error> {
    if let Some(argument) = parser.next()? {
        return Err(argument.unexpected().into());
    }
    let program = std::env::current_exe().map_err(|error| error.to_string());
    program.and_then(lab::enter).map_err(Failure::Failed)?;

    let home = Home::new();
    home.router.sysctl("ipv6/conf/wan/disable_ipv6", 1);
    let hosts = [home.host("tv"), home.host("phone")];
    print(MAP)?;
    let start = Instant::now();
    let (core, access) = (home.source.capture("eth0"), home.router.capture("wan"));
    let (relay, gateway) = home.start(gateway_settings());
    let demo = Demo { start, core, access, relay, gateway };
    demo.tell(Instant::now(), "router", &format!("amtd is up, with {RELAY_V4} as its relay"))?;

    let stream = Stream { interval: Duration::from_millis(4), ..Stream::default() };
    let (mut sources, mut viewers) = (Vec::new(), Vec::new());
    for (host, channel) in hosts.iter().zip(ssm_channels()) {
        sources.push(home.source.send_as(channel, stream));
        demo.tell(
            Instant::now(),
            "source",
            &format!("sends numbered packets to {}", channel.group),
        )?;
        viewers.push(demo.join(host, channel)?);
    }

    std::thread::sleep(PLAYING_TIME);
    print(&format!("\n$ amtd status\n{}\n", demo.gateway.command(&["status"]).expect_success()))?;

    for ((host, viewer), source) in hosts.iter().zip(&viewers).zip(sources) {
        demo.count(host, viewer, source)?;
    }
    demo.tell(Instant::now(), "both", "close their sockets")?;
    drop(viewers);
    let left = || demo.relay.status()["channels"].as_array().is_some_and(Vec::is_empty);
    demo.wait_for("the relay never left the channels", || left().then_some(()))?;
    demo.tell(Instant::now(), "relay", "has been told, and has left both channels")
}

struct Demo {
    start: Instant,
    core: Capture,
    access: Capture,
    relay: Daemon,
    gateway: Daemon,
}

impl Demo {
    /// Joins `channel` and tells each step, as seen on the wire, up to the first packet.
    fn join(&self, host: &Node, channel: Channel) -> Result<Viewer, Error> {
        let Channel { source, group, .. } = channel;
        let joined = Instant::now();
        self.tell(
            joined,
            host.name(),
            &format!("joins ({source}, {group}) on an ordinary socket"),
        )?;
        let viewer = host.watch(channel);

        // The steps of a handshake vary, so they are told as they come, up to the Update.
        let mut told = self.access.count(|frame| frame.time < joined);
        let mut asked = false;
        while !asked {
            let next = || self.access.frames(|_| true).into_iter().nth(told);
            let frame = self.wait_for("the gateway never asked for the channel", next)?;
            told += 1;
            if let Some((who, what)) = describe(&frame, Family::of(group)) {
                self.tell(frame.time, who, &what)?;
                asked = mentions(&frame, group);
            }
        }

        let reports = || self.core.frames(|frame| frame.is_membership() && mentions(frame, group));
        let report = self.wait_for("the relay never joined", || reports().into_iter().next())?;
        self.tell(report.time, "relay", "joins the channel on the source's link")?;
        let first = self.wait_for("no packet arrived", || viewer.tally().first_packet)?;
        let delay = (first - joined).as_millis();
        self.tell(first, host.name(), &format!("plays, {delay} ms after its join"))?;
        Ok(viewer)
    }

    /// Stops the source, and checks that every packet from the viewer's first on has arrived.
    fn count(&self, host: &Node, viewer: &Viewer, source: Source) -> Result<(), Error> {
        let last = source.stop().checked_sub(1);
        holds_within(Duration::from_secs(2), || viewer.tally().highest_number == last);
        let tally = viewer.tally();
        if !tally.is_flawless() || tally.highest_number != last {
            let lost = tally.lost as u32 + last.unwrap_or(0) - tally.highest_number.unwrap_or(0);
            let (name, doubled, damaged) = (host.name(), tally.duplicates, tally.damaged);
            return Err(self.failure(&format!(
                "{name} lost {lost} packets, and got {doubled} twice and {damaged} damaged"
            )));
        }
        let what = format!("received {} packets: none lost, doubled or damaged", tally.received);
        self.tell(Instant::now(), host.name(), &what)
    }

    fn tell(&self, when: Instant, who: &str, what: &str) -> Result<(), Error> {
        print(&format!("{:6.3} s  {who:7} {what}\n", (when - self.start).as_secs_f64()))
    }

    fn wait_for<T>(&self, problem: &str, probe: impl FnMut() -> Option<T>) -> Result<T, Error> {
        lab::find_within(PATIENCE, probe).ok_or_else(|| self.failure(problem))
    }

    fn failure(&self, problem: &str) -> Error {
        let (relay, gateway) = (self.relay.log(), self.gateway.log());
        Failure::Failed(format!("{problem}\nthe relay's log:\n{relay}the router's log:\n{gateway}"))
            .into()
    }
}

/// The sender and the meaning of a handshake message that concerns `family`.
fn describe(frame: &Frame, family: Family) -> Option<(&'static str, String)> {
    let (port, payload) = frame.udp()?;
    let protocol = ["IGMPv3", "MLDv2"][family.index()];
    let holds_family = |packet| Frame::new(packet).is_some_and(|f| f.header.family() == family);
    let what = match Message::parse(payload).ok()? {
        Message::Discovery { flags, .. } if flags.m => {
            "AMT Relay Discovery, with the M flag: will you carry IPv6 too?".into()
        }
        Message::Discovery { .. } => "AMT Relay Discovery".into(),
        Message::Advertisement { flags, relay, .. } => {
            format!("AMT Relay Advertisement: use {relay}{}", if flags.m { "; M: yes" } else { "" })
        }
        Message::Request { family: asked, .. } if asked == family => {
            format!("AMT Request for an {protocol} query")
        }
        Message::Query { packet, .. } if holds_family(packet) => {
            "AMT Membership Query, with a MAC that proves the router's address".into()
        }
        Message::Update { packet, .. } if holds_family(packet) => {
            format!("AMT Membership Update: an {protocol} report inside IPv4")
        }
        _ => return None,
    };
    Some((if port == AMT_PORT { "router" } else { "relay" }, what))
}

/// Whether a report, bare or inside a tunnel, names `group`.
fn mentions(frame: &Frame, group: IpAddr) -> bool {
    let mut octets = Vec::new();
    crate::wire::addr::write(group, &mut octets);
    frame.payload().windows(octets.len()).any(|window| window == octets)
}
