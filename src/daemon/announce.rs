//! Telling the log and ubus what has changed.

use std::time::Duration;

use log::{Level, log};

use crate::config::text::Quoted;
use crate::forward::table::{DownstreamId, Input, UpstreamId};
use crate::proxy::channel::ChannelState;
use crate::proxy::upstream::Summary;
use crate::proxy::{Event, Proxy};
use crate::reason::Reason;
use crate::services::queues::{self, PacketEnd};
use crate::status::{
    self, ChannelEvent, DownstreamState, TunnelEvent, UpstreamState, collect, table,
};
use crate::time::{Instant, RateLimit};
use crate::wire::ChannelKey;

/// Lines per second about channels, which any host on the LAN can cause.
const CHANNEL_LINES: u32 = 4;

/// Seconds. When a channel starts to play, a move is told with it if it is no older.
const MOVE_IS_NEWS: u64 = 2;

/// How long netifd and the kernel get to tell of a new section's device before its lack is news.
const TIME_TO_ATTACH: Duration = Duration::from_millis(500);

/// Remembers what was last told of each upstream and downstream.
#[derive(Default)]
pub(super) struct Announcer {
    upstreams: Vec<(UpstreamId, Summary)>,
    downstreams: Vec<(DownstreamId, (DownstreamState, Option<Reason>))>,
    channel_lines: RateLimit,
    suppressed: u64,
    attaching_until: Option<Instant>,
}

impl Announcer {
    pub fn allow_time_to_attach(&mut self, now: Instant) {
        self.attaching_until = Some(now + TIME_TO_ATTACH);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.attaching_until
    }

    pub fn announce(&mut self, proxy: &mut Proxy, services: &PacketEnd, now: Instant) {
        self.attaching_until.take_if(|until| *until <= now);
        self.downstreams(proxy);
        self.upstreams(proxy, services);
        for event in proxy.take_events() {
            let (key, state, reason) = match event {
                Event::Changed(key, state) => {
                    (key, state.name(), self.log_change(proxy, key, state, now))
                }
                Event::Moved(key) => {
                    self.log_change(proxy, key, ChannelState::Playing, now);
                    continue;
                }
                Event::Left(key, last) => {
                    let level =
                        if last == ChannelState::Refused { Level::Debug } else { Level::Info };
                    self.log_channel(level, key, "left", now);
                    (key, "left", None)
                }
            };
            let event = ChannelEvent {
                source: key.source_text(),
                group: key.group.to_string(),
                state,
                reason,
            };
            services.publish(queues::Event::Channel(event));
        }
    }

    fn downstreams(&mut self, proxy: &Proxy) {
        let before = std::mem::take(&mut self.downstreams);
        for downstream in &proxy.downstreams {
            let is_new = before.iter().all(|(id, _)| *id != downstream.id);
            if is_new && !downstream.attachment.is_up() && self.attaching_until.is_some() {
                continue;
            }
            let entry = (downstream.id, proxy.state(downstream));
            if !before.contains(&entry) {
                let name = &downstream.settings.name;
                match (&entry.1, downstream.device()) {
                    ((state @ DownstreamState::Standby, Some(reason)), _) => {
                        log::info!("downstream {name}: {state}: {reason}")
                    }
                    ((state, Some(reason)), _) => {
                        log::warn!("downstream {name}: {state}: {reason}")
                    }
                    (_, Some(link)) => log::info!("downstream {name}: up on {}", link.name),
                    (_, None) => log::info!("downstream {name}: up"),
                }
            }
            self.downstreams.push(entry);
        }
    }

    fn upstreams(&mut self, proxy: &Proxy, services: &PacketEnd) {
        let before = std::mem::take(&mut self.upstreams);
        for upstream in &proxy.upstreams {
            let summary = proxy.summary(upstream);
            let old = before.iter().find(|(id, _)| *id == upstream.id).map(|(_, summary)| summary);
            if old.is_none() && !upstream.attachment.is_up() && self.attaching_until.is_some() {
                continue;
            }
            if old.is_none_or(|old| (old.state, old.relay) != (summary.state, summary.relay)) {
                let (name, Summary { state, relay, reason }) =
                    (&upstream.settings.name, summary.clone());
                let level = match state {
                    // Having no 6rd is normal for the shipped settings.
                    UpstreamState::Down if reason == Some(Reason::NoSixRd) => Level::Info,
                    UpstreamState::Down => Level::Warn,
                    // A trial is no news, and a move to another relay has its channel's line.
                    UpstreamState::Established
                        if old.is_none_or(|old| old.state != state)
                            && relay.is_some()
                            && proxy.forwards_from(Input { upstream: upstream.id, relay }) =>
                    {
                        Level::Info
                    }
                    _ if old.is_some_and(|old| old.state == UpstreamState::Down) => Level::Info,
                    _ => Level::Debug,
                };
                let text = relay.map(|relay| table::relay_text(relay.ip(), Some(relay.port())));
                let relay = relay.map(|relay| relay.ip());
                match (&reason, text) {
                    (Some(reason), _) => log!(level, "upstream {name}: {state}: {reason}"),
                    (None, Some(relay)) => {
                        log!(level, "upstream {name}: {state} with relay {relay}")
                    }
                    (None, None) => log!(level, "upstream {name}: {state}"),
                }
                let event = TunnelEvent { upstream: name.clone(), state, relay, reason };
                services.publish(queues::Event::Tunnel(event));
            }
            self.upstreams.push((upstream.id, summary));
        }
    }

    /// Returns the reason, if the state has one.
    fn log_change(
        &mut self,
        proxy: &Proxy,
        key: ChannelKey,
        state: ChannelState,
        now: Instant,
    ) -> Option<Reason> {
        let status = collect::channel(proxy, key, proxy.channel(key)?, now);
        let name = status.name.map(|name| format!("{} ", Quoted(&name))).unwrap_or_default();
        let viewer = status.viewers.first().map_or(String::new(), |viewer| match viewer.address {
            Some(address) => format!(" for {address} on {}", viewer.downstream),
            None => format!(" for {}", viewer.downstream),
        });
        let reason = status.reason.as_ref().map(Reason::to_string).unwrap_or_default();
        let is_standby = status.reason.as_ref().is_some_and(Reason::is_standby);
        let (level, text) = match state {
            ChannelState::Waiting => (Level::Info, format!("{name}wanted{viewer}")),
            ChannelState::Playing if status.sent_on.is_some() => {
                let lan = status.sent_on.unwrap_or_default();
                (Level::Info, format!("{name}playing from a sender on {lan}"))
            }
            ChannelState::Playing => {
                let status::Channel { upstream, relay, relay_port, .. } = status;
                let path = table::path(&status::Path { upstream, relay, relay_port });
                let moved = status.last_move.filter(|last| last.age <= MOVE_IS_NEWS).map(|last| {
                    format!(
                        "; moved from {}, because {}",
                        table::path(&last.from),
                        last.cause.text()
                    )
                });
                (Level::Info, format!("{name}playing from {path}{}", moved.unwrap_or_default()))
            }
            ChannelState::Stalled => (Level::Warn, format!("{name}stalled: {reason}")),
            ChannelState::Refused if status.site_local.is_some() || is_standby => {
                (Level::Debug, format!("{name}refused{viewer}: {reason}"))
            }
            ChannelState::Refused => (Level::Warn, format!("{name}refused{viewer}: {reason}")),
        };
        self.log_channel(level, key, &text, now);
        status.reason
    }

    fn log_channel(&mut self, level: Level, key: ChannelKey, text: &str, now: Instant) {
        if level > log::max_level() {
            return;
        }
        if level == Level::Debug || !self.channel_lines.allow(CHANNEL_LINES, now) {
            self.suppressed += u64::from(level != Level::Debug);
            // The debug log has limits of its own.
            log::debug!("channel {key}: {text}");
            return;
        }
        match std::mem::take(&mut self.suppressed) {
            0 => log!(level, "channel {key}: {text}"),
            lines => log!(level, "channel {key}: {text} (and {lines} other changes)"),
        }
    }
}
