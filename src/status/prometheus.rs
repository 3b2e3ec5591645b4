//! The status in the Prometheus text format, version 0.0.4.
//!
//! Metric and label names are public: add to them, never change them. A relay's tunnels are only
//! counted, because a series for each would be more than a scraper should keep.

use std::fmt::Display;

use super::{
    Channel, ChannelState, DownstreamState, PacketPath, Relay, Status, Tunnel, UpstreamState,
};
use crate::config::text::Printable;

#[cfg(test)]
mod tests;

/// A name, its help text, and how to read it off a `T`. A name ending in `_total` is a counter's.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<u64>);

const TUNNEL_METRICS: &[Metric<Tunnel>] = &[
    ("tunnel_up", "1 if the tunnel is established.", |t| {
        Some((t.state == UpstreamState::Established).into())
    }),
    ("tunnel_channels", "Channels joined through the tunnel.", |t| Some(t.channels as u64)),
    ("tunnel_rtt_seconds", "Round-trip time to the relay.", |t| t.rtt_ms.map(microseconds)),
];

const RELAY_METRICS: &[Metric<Relay>] = &[
    ("relay_tunnels", "Open tunnels.", |r| Some(r.tunnel_count as u64)),
    ("relay_full", "1 if new gateways are turned away.", |r| Some(r.full.into())),
    ("relay_sent_packets_total", "Packets sent to all gateways.", |r| Some(r.packets)),
    ("relay_sent_bytes_total", "Bytes sent to all gateways.", |r| Some(r.bytes)),
];

const CHANNEL_METRICS: &[Metric<Channel>] = &[
    ("channel_playing", "1 if data is flowing.", |c| {
        Some((c.state == ChannelState::Playing).into())
    }),
    ("channel_fast_path", "1 if eBPF forwards it.", |c| {
        c.path.map(|path| (path == PacketPath::Fast).into())
    }),
    ("channel_viewers", "Hosts and gateways that receive it.", |c| Some(c.viewer_count as u64)),
    ("channel_packets_total", "Packets forwarded.", |c| Some(c.packets)),
    ("channel_bytes_total", "Bytes forwarded.", |c| Some(c.bytes)),
    ("channel_stream_lost_total", "RTP or MPEG-TS packets missing on arrival.", |c| {
        c.loss.as_ref().map(|loss| loss.lost)
    }),
    ("channel_stream_received_total", "RTP or MPEG-TS packets that arrived.", |c| {
        c.loss.as_ref().map(|loss| loss.received)
    }),
    ("channel_first_packet_seconds", "Time from the join to the first packet.", |c| {
        c.first_packet_ms.map(microseconds)
    }),
    ("channel_last_packet_seconds", "Time since the last packet.", |c| {
        c.last_packet_ms.map(|millis| millis.saturating_mul(1000))
    }),
];

pub fn render(status: &Status) -> String {
    let mut out = Exposition::default();
    out.metric("build_info", "Always 1; the label has the version.");
    out.sample(&label("version", &status.version), 1);
    out.metric("uptime_seconds", "Time since the daemon started.");
    out.sample("", status.uptime.saturating_mul(1_000_000));
    out.metric("warnings", "Warnings that status shows.");
    out.sample("", status.warnings.len() as u64);
    out.metric("dropped_packets_total", "Packets dropped, by reason.");
    for (reason, count) in status.drops.iter() {
        out.sample(&label("reason", &reason.name()), count);
    }
    upstreams(&mut out, status);
    downstreams(&mut out, status);
    channels(&mut out, &status.channels);
    out.text
}

fn upstreams(out: &mut Exposition, status: &Status) {
    let (mut tunnels, mut pools) = (Vec::new(), Vec::new());
    out.metric("upstream_state", "1 for the state that the upstream is in.");
    for upstream in &status.upstreams {
        let name = label("upstream", &upstream.name);
        out.states(&name, UpstreamState::ALL, upstream.state);
        for tunnel in &upstream.tunnels {
            let (relay, port) = (label("relay", &tunnel.relay), label("port", &tunnel.port));
            tunnels.push((format!("{name},{relay},{port}"), tunnel));
        }
        pools.extend(upstream.source_pool.as_ref().map(|pool| (name, pool)));
    }
    out.metrics(TUNNEL_METRICS, &tunnels);
    out.metric("source_pool_size", "Addresses in source_pool.");
    for (labels, pool) in &pools {
        out.sample(labels, pool.size);
    }
    out.metric("source_pool_used", "Addresses of source_pool in use.");
    for (labels, pool) in &pools {
        out.sample(labels, pool.used);
    }
}

fn downstreams(out: &mut Exposition, status: &Status) {
    let mut relays = Vec::new();
    out.metric("downstream_state", "1 for the state that the downstream is in.");
    for downstream in &status.downstreams {
        let name = label("downstream", &downstream.name);
        out.states(&name, DownstreamState::ALL, downstream.state);
        relays.extend(downstream.relay.as_ref().map(|relay| (name, relay)));
    }
    out.metrics(RELAY_METRICS, &relays);
}

fn channels(out: &mut Exposition, channels: &[Channel]) {
    out.metric("channels", "Channels, by state.");
    for state in ChannelState::ALL {
        let count = channels.iter().filter(|channel| channel.state == *state).count();
        out.sample(&label("state", state), count as u64);
    }
    // Anybody on a LAN can make refused channels, and they carry nothing.
    let served =
        channels.iter().filter(|channel| channel.state != ChannelState::Refused).map(|channel| {
            let mut labels =
                [label("source", &channel.source), label("group", &channel.group)].join(",");
            if let Some(name) = &channel.name {
                labels = format!("{labels},{}", label("name", name));
            }
            (labels, channel)
        });
    out.metrics(CHANNEL_METRICS, &served.collect::<Vec<_>>());
}

#[derive(Default)]
struct Exposition {
    text: String,
    name: &'static str,
    /// Written before the metric's first sample, if it has one.
    help: Option<&'static str>,
}

impl Exposition {
    fn metric(&mut self, name: &'static str, help: &'static str) {
        (self.name, self.help) = (name, Some(help));
    }

    /// The value of a metric named `_seconds` is given in microseconds.
    fn sample(&mut self, labels: &str, value: u64) {
        let name = self.name;
        if let Some(help) = self.help.take() {
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            self.text += &format!("# HELP amtd_{name} {help}\n# TYPE amtd_{name} {kind}\n");
        }
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        self.text += &format!("amtd_{name}{open}{labels}{close} ");
        self.text += &if name.ends_with("_seconds") {
            format!("{}.{:06}\n", value / 1_000_000, value % 1_000_000)
        } else {
            format!("{value}\n")
        };
    }

    fn states<T: Display + PartialEq>(&mut self, labels: &str, states: &[T], current: T) {
        for state in states {
            self.sample(&format!("{labels},{}", label("state", state)), (*state == current).into());
        }
    }

    fn metrics<T>(&mut self, metrics: &[Metric<T>], subjects: &[(String, &T)]) {
        for &(name, help, read) in metrics {
            self.metric(name, help);
            for (labels, subject) in subjects {
                if let Some(value) = read(subject) {
                    self.sample(labels, value);
                }
            }
        }
    }
}

/// The format would allow control characters, but this text goes to terminals too.
fn label(name: &str, value: &dyn Display) -> String {
    let value = Printable(&value.to_string()).to_string();
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

fn microseconds(millis: f64) -> u64 {
    (millis * 1000.0) as u64
}
