//! Viewers come and go.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use amtd::sys::lab::socket::{Membership, change_membership};

use crate::support::amt::{self, Amt};
use crate::support::gmp::{self, Gmp};
use crate::support::*;

#[test]
fn row_01_a_stream_outlasts_several_membership_intervals() {
    let home = Home::new();
    let tv = home.host("tv");
    let _relay = home.relay.daemon(short_timers(relay_settings(), "tunnels"));
    let _gateway = home.router.daemon(short_timers(gateway_settings(), "lan"));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    pass_seconds(16);
    assert_all_flawless(&viewers);
}

#[test]
fn row_01_a_native_upstream_that_never_queries_keeps_getting_reports() {
    let home = Home::new();
    let tv = home.host("tv");
    let wan = home.relay.capture("access");
    let _proxy = home.router.daemon(native_settings().set("iptv.keepalive", 1));
    // A silent channel would cause reports of its own.
    let channels = asm_channels().map(on_access_link);
    let _sources = channels.map(|channel| home.relay.send_as(channel, access_stream()));
    let _viewers = channels.map(|channel| tv.watch_any(channel));
    for channel in channels {
        let state = gmp::Record::new(gmp::IS_EXCLUDE, channel.group, &[]);
        wan.wait_for_many(4, "unasked reports", |frame| gmp::records(frame).contains(&state));
    }
}

fn one_of_two_viewers_leaves(igmp: u8, mld: u8, snooping: bool) {
    let home = Home::new();
    home.router.set_snooping("br-lan", snooping);
    let hosts = [home.host("stays"), home.host("leaves")];
    for host in hosts.iter() {
        force_versions(host, igmp, mld);
    }
    let (_relay, gateway) = home.start(gateway_settings());
    let _sources = asm_channels().map(|channel| home.source.send(channel));
    let staying = asm_channels().map(|channel| hosts[0].watch_any(channel));
    assert_all_flawless(&staying);
    // Past the first queries, whose answers would repair a wrong leave.
    pass_seconds(4);
    let leaving = asm_channels().map(|channel| hosts[1].watch_any(channel));
    assert_all_flawless(&leaving);

    drop(leaving);
    pass_seconds(4);

    assert_all_flawless(&staying);
    gateway
        .wait_for("/channels/0/viewers", json!([{"downstream": "lan", "address": "203.0.113.20"}]));
}

#[test]
fn row_02_one_of_two_old_viewers_leaves_a_plain_bridge() {
    one_of_two_viewers_leaves(2, 1, false);
}

#[test]
fn row_02_one_of_two_old_viewers_leaves_a_snooping_bridge() {
    one_of_two_viewers_leaves(2, 1, true);
}

#[test]
fn row_02_one_of_two_new_viewers_leaves_a_plain_bridge() {
    one_of_two_viewers_leaves(3, 2, false);
}

#[test]
fn row_02_one_of_two_new_viewers_leaves_a_snooping_bridge() {
    one_of_two_viewers_leaves(3, 2, true);
}

#[test]
fn row_03_the_last_tracked_viewers_leave_goes_upstream_at_once() {
    let home = Home::new();
    let tv = home.host("tv");
    let wan = home.router.capture("wan");
    // Last-member queries alone would take 70 s.
    let slow = gateway_settings().set("lan.last_member_interval", 10_000).set("lan.robustness", 7);
    let (relay, _gateway) = home.start(slow);
    let _sources = [ssm_channels(), asm_channels()].map(|two| two.map(|c| home.source.send(c)));
    let viewers = [ssm_channels().map(|c| tv.watch(c)), asm_channels().map(|c| tv.watch_any(c))];
    assert_all_flawless(viewers.as_flattened());

    drop(viewers);

    relay.wait_for("/channels", json!([]));
    wan.wait_for_silence(QUIET, amt::is(amt::DATA));
}

#[test]
fn row_03_with_report_suppression_the_last_member_queries_decide() {
    let home = Home::new();
    home.router.set_snooping("br-lan", false);
    let tv = home.host("tv");
    force_versions(&tv, 2, 1);
    let lan = tv.capture("eth0");
    let (relay, _gateway) = home.start(gateway_settings());
    let _sources = asm_channels().map(|channel| home.source.send(channel));
    assert_all_flawless(&asm_channels().map(|channel| tv.watch_any(channel)));

    relay.wait_for("/channels", json!([]));
    for Channel { group, .. } in asm_channels() {
        let queries = lan.frames(|frame| Gmp::of(frame) == Some(Gmp::Query(group)));
        assert_eq!(queries.len(), 2);
        assert!(lan.count(|frame| frame.is_data_for(group) && frame.time > queries[1].time) > 0);
    }
}

#[test]
fn row_03_zapping_back_and_forth_ends_with_one_channel_that_plays() {
    let home = Home::new();
    let (tv, old) = (home.host("tv"), home.host("old"));
    force_versions(&old, 2, 1);
    let (relay, _gateway) = home.start(gateway_settings());
    let channels = [asm_channels(), ssm_channels()];
    let _sources = channels.map(|two| two.map(|channel| home.source.send(channel)));

    // Each join falls among the queries and repeats that the last leave of its channel began.
    for step in 0..24 {
        let viewer = match step % 3 {
            0 => tv.watch(channels[1][step % 2]),
            1 => tv.watch_any(channels[0][step % 2]),
            _ => old.watch_any(channels[0][step % 2]),
        };
        assert!(viewer.receives(3, PATIENCE), "step {step}");
    }
    let last = tv.watch_any(channels[0][1]);
    last.assert_flawless();
    relay.wait_for_status("the others to be left", |status| channel_count(status) == 1);
    pass_seconds(3);
    last.assert_flawless();
}

#[test]
fn row_04_a_stream_that_already_arrives_plays_without_a_query() {
    for settings in [gateway_settings(), native_settings()] {
        let home = Home::new();
        let hosts = [home.host("tv"), home.host("phone"), add_lan(&home, "guest")];
        let lan = hosts[2].capture("eth0");
        let (_relay, _gateway) = home.start(with_lan(settings, "guest"));
        // The same channel both ways, of which the upstream in use takes one.
        home.relay.add_addresses("access", &format!("{OTHER_SOURCE_V4}/32"));
        let [channel, _] = asm_channels();
        let native = Channel { source: ip(OTHER_SOURCE_V4), ..channel };
        let _sources = [home.source.send(channel), home.relay.send_as(native, access_stream())];
        // The bridge needs those before it snoops.
        lan.wait_for_many(4, "the first queries", gmp::is_general_query);

        let _viewers = hosts.each_ref().map(|host| {
            wait_for("a join that plays between two queries", || {
                lan.clear();
                let viewer = host.watch_any(channel);
                viewer.assert_plays();
                (lan.count(gmp::is_general_query) == 0).then_some(viewer)
            })
        });
    }
}

#[test]
fn row_05_each_lan_gets_only_the_sources_that_it_asked_for() {
    let home = Home::new();
    let names = ["first", "second", "except", "both"];
    let hosts = names.map(|name| add_lan(&home, name));
    let _daemons = home.start(names.into_iter().fold(gateway_settings(), with_lan));

    for (channel, other) in asm_channels().into_iter().zip([OTHER_SOURCE_V4, OTHER_SOURCE_V6]) {
        let (a, b) = (channel.source, ip(other));
        // The wire is what counts: a host's own kernel filters its sockets anyway.
        let wires = hosts.each_ref().map(|host| host.capture("eth0"));
        let (only_a, only_b) = ([a], [b]);
        let filters = [
            Filter::Include(&only_a),
            Filter::Include(&only_b),
            Filter::Exclude(&only_a),
            Filter::Exclude(&[]),
        ];
        let viewers: Vec<_> = (hosts.iter().zip(filters))
            .map(|(host, filter)| host.join(Some("eth0"), channel.destination(), filter))
            .collect();
        // A program joins and then blocks, so the last-member queries must run first.
        pass_seconds(3);
        let _sources = [a, b].map(|source| home.source.send(Channel { source, ..channel }));
        assert_all_flawless(&viewers);

        for (wire, expected) in wires.iter().zip([&[a][..], &[b], &[b], &[a, b]]) {
            let frames = wire.frames(|frame| frame.is_data_for(channel.group));
            let seen: BTreeSet<_> = frames.iter().map(|frame| frame.header.source).collect();
            assert_eq!(Vec::from_iter(seen), expected);
        }
    }
}

/// The router and the relay keep their default sysctls, and so does the host: it uses 50 sockets.
fn a_thousand_channels(source: &str, group: fn(u32) -> IpAddr) {
    let home = Home::new();
    let tv = home.host("tv");
    let [lan, wan, core] =
        [(&tv, "eth0"), (&home.router, "wan"), (&home.source, "eth0")].map(|(n, d)| n.capture(d));
    let _relay = home.relay.daemon(relay_settings().set("core.keepalive", 3));
    let _gateway = home.router.daemon(gateway_settings().set("isp.keepalive", 3));
    let channels: Vec<_> =
        (1..=1000).map(|n| Channel { source: ip(source), group: group(n), port: 5004 }).collect();
    let index = tv.index("eth0");
    let join = |channels: &[Channel]| {
        let socket = tv.udp(if ip(source).is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).into();
        for channel in channels {
            let join = Membership::JoinSource(channel.source);
            tv.must("join", || change_membership(&socket, index, channel.group, join));
        }
        socket
    };
    let _sockets: Vec<_> = channels.chunks(20).map(join).collect();

    let inject = home.source.injector("eth0");
    for batch in channels.chunks(100) {
        let mut missing = batch.to_vec();
        wait_until("a packet of every channel", || {
            let frames = lan.frames(|frame| frame.udp().is_some());
            let seen: BTreeSet<_> = frames.iter().map(|frame| frame.header.destination).collect();
            missing.retain(|channel| !seen.contains(&channel.group));
            for &channel in missing.iter() {
                inject(&amt::numbered(channel, 0, 16));
            }
            missing.is_empty()
        });
    }

    let tunnelled: fn(&Frame) -> _ =
        |frame| Amt::of(frame).map(|m| m.records()).unwrap_or_default();
    for (link, records) in [(&wan, tunnelled), (&core, gmp::records)] {
        wait_until("a report of the whole state", || {
            let all = link.frames(|_| true).iter().flat_map(records).collect::<Vec<_>>();
            let current = all.iter().filter(|record| record.kind == gmp::IS_INCLUDE);
            current.map(|record| record.group).collect::<BTreeSet<_>>().len() == 1000
        });
        assert_eq!(
            link.count(|frame| frame.header.fragment.is_some() || frame.header.len > 1500),
            0
        );
    }
}

#[test]
fn row_06_a_thousand_ipv4_channels() {
    a_thousand_channels(SOURCE_V4, |n| Ipv4Addr::from_bits(0xe801_0000 + n).into());
}

#[test]
fn row_06_a_thousand_ipv6_channels() {
    a_thousand_channels(SOURCE_V6, |n| {
        Ipv6Addr::new(0xff3e, 0, 0, 0, 0, 0, 0x8000, n as u16).into()
    });
}

#[test]
fn row_07_a_source_in_no_known_subnet_plays() {
    let home = Home::new();
    let tv = home.host("tv");
    // The WAN is laid again without the router's default routes.
    home.router.remove_link("wan");
    home.relay.connect("access", &home.router, "wan");
    home.relay.add_addresses("access", &format!("{RELAY_V4}/24 {RELAY_V6}/64"));
    home.router.add_addresses("wan", &format!("{ROUTER_V4}/24 {ROUTER_V6}/64"));
    // Neither has a route back to the source, and both insist on one.
    for (node, device) in [(&home.relay, "core"), (&home.router, "wan")] {
        node.sysctl(&format!("ipv4/conf/{device}/rp_filter"), 1);
    }
    home.source.add_addresses("eth0", "198.18.7.7/32 2001:db8:77::7/128");
    let _daemons = home.start(gateway_settings());
    for (channel, source) in asm_channels().into_iter().zip(["198.18.7.7", "2001:db8:77::7"]) {
        let channel = Channel { source: ip(source), ..channel };
        for node in [&home.relay, &home.router] {
            let socket = node.udp(if channel.group.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" });
            assert!(socket.connect((source, 9)).is_err(), "{} has a route", node.name());
        }
        let _source = home.source.send(channel);
        tv.watch_any(channel).assert_flawless();
    }
}

#[test]
fn row_08_an_idle_home_with_chatty_devices_sends_nothing_to_the_wan() {
    let v4 = ["224.0.0.251", "224.0.0.252", "239.255.255.250", "239.255.0.1"];
    let v6 = ["ff02::fb", "ff02::c", "ff03::fc", "ff05::c"];
    let chatter = [
        v4.map(|g| Channel::new("203.0.113.20", g)),
        v6.map(|g| Channel::new("2001:db8:1::20", g)),
    ];
    let chatter = chatter.as_flattened();
    let is_chatter = |group| chatter.iter().any(|channel| channel.group == group);
    let homes = [gateway_settings(), native_settings()].map(|settings| {
        let home = Home::new();
        let (speaker, old) = (home.host("speaker"), home.host("old"));
        force_versions(&old, 2, 1);
        let wan = home.relay.capture("access");
        let gateway = home.router.daemon(short_timers(settings, "lan"));
        let slowly = Stream { interval: Worker::STEP, ..Stream::default() };
        let devices = chatter.iter().map(|&channel| {
            // A socket bound to a link-local group would need a scope; the join is all that matters.
            let joins = [&speaker, &old].map(|host| {
                let socket =
                    host.udp(if channel.group.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).into();
                let index = host.index("eth0");
                host.must("join", || {
                    change_membership(&socket, index, channel.group, Membership::Join)
                });
                socket
            });
            (joins, speaker.send_as(channel, slowly))
        });
        (wan, gateway, devices.collect::<Vec<_>>(), home)
    });

    pass_seconds(4);

    for (wan, gateway, ..) in &homes {
        gateway.wait_for_channel("239.255.255.250", "refused");
        // The kernel's own neighbour discovery remains, with its MLD.
        let leaks = wan.frames(|frame| {
            frame.header.protocol != 58 || gmp::records(frame).iter().any(|r| is_chatter(r.group))
        });
        assert!(leaks.is_empty(), "{leaks:?}");
    }
}

#[test]
fn row_49_a_refused_join_is_no_viewer_of_the_channel_that_plays() {
    let home = Home::new();
    let (refused, served) = (home.host("old"), home.host("tv"));
    let settings = |any_source| gateway_settings().set("isp.any_source", any_source);
    let (_relay, gateway) = home.start(settings(0));
    let viewers_are = |channel: Channel, source: &str, count: usize| {
        gateway.wait_for_status(&format!("{count} viewers of {source}"), |status| {
            let mut channels = status["channels"].as_array().unwrap().iter();
            channels.any(|found| {
                (found["group"] == channel.group.to_string() && found["source"] == source)
                    && found["viewers"].as_array().unwrap().len() == count
            })
        })
    };
    let channels = [ssm_channels(), asm_channels()].concat();
    let _sources: Vec<_> = channels.iter().map(|&channel| home.source.send(channel)).collect();
    let _joins: Vec<_> =
        channels.iter().map(|&c| [refused.watch_any(c), served.watch(c)]).collect();
    for &channel in &channels {
        viewers_are(channel, "*", 1);
        gateway.wait_for_channel(channel.group, "playing");
        viewers_are(channel, &channel.source.to_string(), 1);
    }
    assert_eq!(
        gateway.wait_for_channel("232.1.1.1", "playing")["viewers"][0]["address"],
        "203.0.113.21"
    );
    // Once its join is taken, it gets that source too.
    gateway.reload(settings(1));
    for channel in asm_channels() {
        viewers_are(channel, &channel.source.to_string(), 2);
    }
}
