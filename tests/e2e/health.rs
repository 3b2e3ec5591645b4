//! `channel` sections, and what status says about the health of a stream.

use amtd::wire::ip::udp_packet;
use nix::sys::signal::Signal;

use crate::support::amt::Amt;
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::*;

#[test]
fn an_always_channel_plays_with_no_viewer_under_its_name() {
    let home = Home::new();
    let [channel, _] = ssm_channels();
    let settings = gateway_settings()
        .section("channel", "news")
        .set("news.name", "News")
        .set("news.group", channel.group)
        .list("news.source", &[SOURCE_V4])
        .set("news.port", channel.port);
    let _tv = home.host("tv");
    let lan = home.router.capture("br-lan");
    let _source = home.source.send(channel);
    let (relay, gateway) = home.start(settings.clone().list("news.always", &["lan"]));
    lan.wait_for("the stream", |frame| frame.is_data_for(channel.group));
    let status = gateway.wait_for_channel(channel.group, "playing");
    assert_eq!(
        (&status["name"], &status["viewers"]),
        (&json!("News"), &json!([{"downstream": "lan"}]))
    );
    gateway.reload(settings);
    relay.wait_for("/channels", json!([]));
}

#[test]
fn a_channel_prefix_gives_an_igmp_v2_box_the_source_of_each_group() {
    let home = Home::new();
    let tv = home.host("tv");
    force_versions(&tv, 2, 1);
    let settings = gateway_settings()
        .section("channel", "all")
        .set("all.group", "232.1.1.0/24")
        .list("all.source", &[SOURCE_V4]);
    let _daemons = home.start(settings);
    for group in ["232.1.1.1", "232.1.1.200"] {
        let [wanted, other] =
            [SOURCE_V4, OTHER_SOURCE_V4].map(|source| Channel::new(source, group));
        let _sources = [wanted, other].map(|channel| home.source.send(channel));
        let viewer = tv.watch_any(wanted);
        viewer.assert_flawless();
        assert_eq!(viewer.tally().sources, [wanted.source]);
    }
}

#[test]
fn loss_is_read_from_rtp_and_from_mpeg_ts_and_is_not_blamed_on_us() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, gateway) = home.start(gateway_settings());
    let rtp: fn(u32) -> Vec<u8> = media::rtp;
    for (group, payload, lossy, method) in [
        ("232.1.1.1", rtp, true, "rtp"),
        ("232.1.1.2", media::transport_stream, true, "mpeg-ts"),
        ("232.1.1.3", rtp, false, "rtp"),
        ("232.1.1.4", media::transport_stream, false, "mpeg-ts"),
    ] {
        let channel = Channel::new(SOURCE_V4, group);
        let (_source, _viewer) =
            (media::broadcast(&home.source, channel, payload, lossy), tv.watch(channel));
        let loss = wait_for("a hundred packets' figures", || {
            let status = gateway.wait_for_channel(group, "playing");
            (status["packets"].as_u64() > Some(100)).then(|| status["loss"].clone())
        });
        assert_eq!(loss["method"], method);
        let share = loss["lost"].as_f64().unwrap() / loss["received"].as_f64().unwrap();
        assert!(
            if lossy { (0.09..0.13).contains(&share) } else { share == 0.0 },
            "{group}: {loss}"
        );
    }
    assert_eq!(gateway.status()["drops"]["receive_overflow"], 0);
}

#[test]
fn what_our_own_socket_drops_is_counted_and_warned_of_and_is_not_loss() {
    const FLOOD: u32 = 20_000;
    for native in [false, true] {
        let home = Home::new();
        let tv = home.host("tv");
        let relay = ScriptedRelay::start(&home.relay, RELAY_V4, Script::default());
        let settings = if native { native_settings() } else { gateway_settings() };
        let mut gateway = home.router.daemon(settings.set("main.fast_path", "off"));
        let [channel @ Channel { source, group, port }, _] = ssm_channels();
        let _viewer = tv.watch(channel);
        match native {
            true => drop(gateway.wait_for("/upstreams/0/state", json!("established"))),
            false => drop(relay.wait_for_report(group)),
        }
        let inject = home.relay.injector("access");
        let send = |number| {
            let packet = udp_packet(source, group, port, 16, &media::rtp(number));
            if native { inject(&packet) } else { relay.send(&Amt::data(&packet)) }
        };
        let account_for = |gateway: &Daemon, sent: u32| {
            gateway.wait_for_status("every packet to be accounted for", |status| {
                let count = |pointer| status.pointer(pointer).and_then(Value::as_u64).unwrap();
                count("/channels/0/packets") + count("/drops/receive_overflow") >= sent.into()
            })
        };

        gateway.signal(Signal::SIGSTOP);
        // Numbers that repeat, as a very long gap would pass for a new start of the stream.
        for number in (0..FLOOD).map(|number| number % 1000) {
            send(number);
        }
        gateway.signal(Signal::SIGCONT);
        let status = account_for(&gateway, FLOOD);
        assert!(warning(&status, "receive_overflow").is_some(), "{status:#}");

        for number in (1100..1110).chain(1112..1120) {
            send(number);
        }
        let status = account_for(&gateway, FLOOD + 18);
        assert_eq!(status["channels"][0]["loss"]["lost"], 2, "{status:#}");
    }
}

#[test]
fn one_oversize_packet_is_a_channels_reason_only_for_a_while() {
    let home = Home::new();
    let tv = home.host("tv");
    home.router.set_mtu("br-lan", 1280);
    let (_relay, gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let stream = Stream { size: 1000, ..Stream::default() };
    let (_source, viewer) = (home.source.send_as(channel, stream), tv.watch(channel));
    viewer.assert_flawless();

    let sender = home.source.sender(channel, stream);
    sender.send_to(&[0; 1316], &channel.destination().into()).unwrap();
    let status = gateway.wait_for("/channels/0/reason_code", "too_big");
    assert_eq!(status["drops"]["too_big"], 1);
    let healthy = &gateway.wait_for("/channels/0/reason_code", Value::Null)["channels"][0];
    assert_eq!((&healthy["state"], healthy.get("reason")), (&json!("playing"), None));
    viewer.assert_flawless();
}

#[test]
fn a_channel_waits_plays_and_stalls_with_figures_and_reasons() {
    let home = Home::new();
    let tv = home.host("tv");
    let public_address = "198.18.0.1:4000";
    let script = Script { sees_gateway_as: public_address.parse().ok(), ..Script::default() };
    let relay = ScriptedRelay::start(&home.relay, RELAY_V4, script);
    let gateway = home.router.daemon(gateway_settings());
    let [channel, _] = ssm_channels();
    let _viewer = tv.watch(channel);
    relay.wait_for_report(channel.group);
    assert_reason(&gateway.wait_for_channel(channel.group, "waiting"), "no data has come");

    let stream = relay.stream(channel, 1316);
    let status =
        gateway.wait_for_status("a bit rate", |s| s["channels"][0]["bitrate"].as_u64() > Some(0));
    let (playing, tunnel) = (&status["channels"][0], &status["upstreams"][0]["tunnels"][0]);
    assert!(playing["first_packet_ms"].as_f64() > Some(0.0) && playing["last_packet_ms"].is_u64());
    assert_eq!((playing.get("reason"), playing.get("loss")), (None, None));
    assert!(tunnel["rtt_ms"].as_f64() > Some(0.0));
    let facts =
        ["found_by", "public_address", "m_flag", "i_flag"].map(|field| tunnel[field].clone());
    assert_eq!(facts, [json!("address"), json!(public_address), json!(true), json!(false)]);

    drop(stream);
    let stalled = gateway.wait_for_channel(channel.group, "stalled");
    assert_reason(&stalled, "has stopped");
    assert_eq!(stalled["reason_code"], "relay_data_stopped");
    assert_eq!(stalled["reason_values"], json!({ "relay": RELAY_V4 }));
    assert!(
        stalled["last_packet_ms"].as_u64() >= Some(3000) && stalled["bitrate"] == 0,
        "{stalled:#}"
    );

    drop(relay);
    gateway.wait_for_status("the tunnel's last error", |status| {
        let error = status["upstreams"][0]["tunnels"][0]["last_error"].as_str();
        error.is_some_and(|error| error.contains("no relay is running there"))
    });
}
