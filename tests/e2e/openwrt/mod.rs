//! The daemon among OpenWrt's parts: ubusd, netifd and the shipped configuration.

mod mips;
pub mod ubusd;

use amtd::lab::home::{RELAY_V4, SOURCE_V4, gateway_settings, relay_settings, ssm_channels};
use amtd::lab::{Channel, Home, wait_until};
use amtd::wire::ubus::status;
use serde_json::{Value, json};

use self::ubusd::Ubusd;
use crate::support::amt::{self, Amt};
use crate::support::gmp::{self, Record};

const SHIPPED_CONFIG: &str = include_str!("../../../openwrt/amtd/files/etc/config/amt");

fn network(name: &str, device: &str) -> Value {
    json!({ "interface": name, "up": true, "proto": "static", "l3_device": device })
}

fn six_rd(border_relay: &str) -> Value {
    let route = json!({ "target": "::", "mask": 0, "nexthop": format!("::{border_relay}") });
    json!({ "interface": "wan_6", "up": true, "proto": "6rd", "route": [route] })
}

#[test]
fn a_network_is_followed_to_its_device_and_outlives_ubusd() {
    let home = Home::new();
    home.router.add_bridge("br-new", true);
    home.router.add_addresses("br-new", "203.0.113.2/24");
    let (first_host, second_host) = (home.host("first"), home.host_on("br-new", "second"));
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let (_relay, gateway) =
        home.start(gateway_settings().list("lan.device", &[]).set("lan.network", "lan"));
    let status = gateway.wait_for("/downstreams/0/state", "down");
    assert!(status["downstreams"][0]["reason"].as_str().unwrap().contains("lan"), "{status:#}");

    let ubusd = Ubusd::start(&gateway.ubus_socket(), &[network("lan", "br-lan")]);
    gateway.wait_for("/downstreams/0/state", "up");
    let first = first_host.watch(channel);
    first.assert_plays();

    drop(ubusd);
    gateway.wait_for_log("ubus: lost the connection");
    first.assert_flawless();
    let ubusd = Ubusd::start(&gateway.ubus_socket(), &[network("lan", "br-lan")]);
    assert_eq!(ubusd.call("status", "{}").text("downstreams/0/device"), Some("br-lan"));
    first.assert_flawless();

    ubusd.set_interfaces(&[network("lan", "br-new")]);
    gateway.wait_for("/downstreams/0/device", "br-new");
    second_host.watch(channel).assert_plays();
    first.assert_stops();

    ubusd.set_interfaces(&[]);
    gateway.wait_for("/downstreams/0/state", "down");
}

#[test]
fn the_shipped_configuration_uses_6rd_only_where_there_is_some_and_follows_its_relay() {
    const OTHER_RELAY: &str = "192.0.2.9";
    let home = Home::new();
    home.relay.add_addresses("access", &format!("{OTHER_RELAY}/24"));
    let host = home.host("tv");
    let channels = ssm_channels();
    let _sources = channels.map(|channel| home.source.send(channel));
    let relay = home.relay.daemon(relay_settings());
    let gateway = home.router.daemon(SHIPPED_CONFIG);
    let lan = || network("lan", "br-lan");
    let ubusd = Ubusd::start(&gateway.ubus_socket(), &[lan()]);
    gateway.wait_for("/downstreams/0/state", "up");

    let viewers = channels.map(|channel| host.watch(channel));
    gateway.wait_for("/channels/0/upstream", "public");

    ubusd.set_interfaces(&[lan(), six_rd(RELAY_V4)]);
    for viewer in viewers.iter() {
        viewer.assert_plays();
    }
    let status = gateway.wait_for("/upstreams/0/relay", RELAY_V4);
    assert_eq!(status["upstreams"][0]["tunnels"][0]["found_by"], "6rd");
    assert_eq!(status["channels"][0]["upstream"], "6rd");

    // The old address goes on working, so that only netifd's news can move the tunnel.
    relay.reload(relay_settings().list("tunnels.listen", &[OTHER_RELAY, RELAY_V4]));
    ubusd.set_interfaces(&[lan(), six_rd(OTHER_RELAY)]);
    gateway.wait_for("/upstreams/0/relay", OTHER_RELAY);
    for viewer in viewers.iter() {
        viewer.assert_plays();
    }

    ubusd.set_interfaces(&[lan()]);
    gateway.wait_for("/channels/0/upstream", "public");
}

#[test]
fn methods_act_and_events_tell() {
    let home = Home::new();
    let host = home.host("tv");
    let [channel, _] = ssm_channels();
    let group = channel.group.to_string();
    let _source = home.source.send(channel);
    let (_relay, gateway) = home.start(gateway_settings());
    let ubusd = Ubusd::start(&gateway.ubus_socket(), &[]);

    let _refused = host.watch_any(Channel::new(SOURCE_V4, "239.255.255.250"));
    ubusd.wait_for_event("amt.channel", &[("state", "refused"), ("reason_code", "site_scope")]);
    let viewer = host.watch(channel);
    ubusd.wait_for_event("amt.tunnel", &[("upstream", "isp"), ("state", "established")]);
    wait_until("the status to show the channel", || {
        ubusd.call("status", "{}").text("channels/0/state") == Some("playing")
    });

    let wan = home.router.capture("wan");
    assert_eq!(ubusd.call("reconnect", r#"{"upstream": "isp"}"#).status, status::OK);
    let leave = [Record::new(gmp::BLOCK, channel.group, &[channel.source])];
    wan.wait_for("a leave", |frame| Amt::of(frame).is_some_and(|m| m.records() == leave));
    wan.wait_for("a new Discovery", amt::is(amt::DISCOVERY));
    viewer.assert_plays();
    let unknown = ubusd.call("reconnect", r#"{"upstream": "nowhere"}"#);
    assert_eq!(unknown.status, status::INVALID_ARGUMENT);
    assert!(unknown.text("error").unwrap().contains("nowhere"));

    let arguments = json!({ "address": channel.to_string(), "relay": RELAY_V4 });
    let probe = ubusd.call("probe", &arguments.to_string());
    assert_eq!((probe.text("relay"), probe.text("reason")), (Some(RELAY_V4), None));

    gateway.write_config(gateway_settings().set("lan.robustness", "many"));
    let refused = ubusd.call("reload", "{}");
    assert_eq!(refused.status, status::INVALID_ARGUMENT);
    assert!(refused.text("error").unwrap().contains("robustness"));
    gateway.write_config(gateway_settings().section("downstream", "new").set("new.device", "x"));
    assert_eq!(ubusd.call("reload", "{}").status, status::OK);
    assert_eq!(ubusd.call("status", "{}").text("downstreams/1/name"), Some("new"));

    viewer.assert_plays();
    ubusd.wait_for_event("amt.channel", &[("group", &group), ("state", "playing")]);
    drop(viewer);
    ubusd.wait_for_event("amt.channel", &[("group", &group), ("state", "left")]);

    home.router.set_up("wan", false);
    gateway.reload(gateway_settings().set("isp.device", "wan"));
    let down = [("state", "down"), ("reason_code", "device_down"), ("reason_values/device", "wan")];
    ubusd.wait_for_event("amt.tunnel", &down);
}

#[test]
fn probe_goes_through_the_6rd_border_relay() {
    let home = Home::new();
    let [_, channel] = ssm_channels();
    let _source = home.source.send(channel);
    let (_relay, gateway) = home.start(gateway_settings().list("isp.relay", &["6rd"]));
    let ubusd = Ubusd::start(&gateway.ubus_socket(), &[]);
    let probe = || ubusd.call("probe", &json!({ "address": channel.to_string() }).to_string());
    assert!(probe().text("reason").unwrap().contains("no 6rd connection"));

    ubusd.set_interfaces(&[six_rd(RELAY_V4)]);
    gateway.wait_for("/upstreams/0/state", "idle");
    let report = probe();
    assert_eq!(report.text("steps/0/detail"), Some("192.0.2.1, found by 6rd"));
    assert_eq!((report.text("steps/5/step"), report.text("reason")), (Some("first_packet"), None));
}
