//! The ubus object `amt` and its events.

use crate::pattern::{IN_ORDER, STRING, UNPINNED};
use crate::record::{pin, pin_eventually};
use crate::status::{in_user_space, wait_for_playing};
use crate::support::gateway::ScriptedGateway;
use crate::support::relay::{Script, ScriptedRelay};
use crate::support::ubusd::{TYPES, Ubusd};
use crate::support::*;

fn connect(daemon: &Daemon) -> Ubusd {
    Ubusd::start(&daemon.ubus_socket(), json!([]))
}

#[test]
fn signatures_and_status_codes() {
    let home = Home::new();
    let (_relay, gateway) = home.start(gateway_settings());
    let ubusd = connect(&gateway);
    let mut objects = ubusd.objects();
    for method in objects["amt"].as_object_mut().expect("the object amt").values_mut() {
        for kind in method.as_object_mut().unwrap().values_mut() {
            *kind = json!(TYPES[kind.as_u64().unwrap() as usize]);
        }
    }
    pin("ubus/signatures", &[], objects);

    let mut calls = json!({});
    let mut call = |label: &str, method, arguments| calls[label] = ubusd.call(method, arguments);
    call("an unknown method", "no_such_method", json!({}));
    call("status with a wrong type", "status", json!({ "limit": "many" }));
    call("status with a negative offset", "status", json!({ "offset": -1 }));
    call("reconnect", "reconnect", json!({ "upstream": "isp" }));
    call("reconnect without upstream", "reconnect", json!({}));
    call("reconnect of an unknown upstream", "reconnect", json!({ "upstream": "nowhere" }));
    call("probe without address", "probe", json!({}));
    call("probe of a bad address", "probe", json!({ "address": "nonsense" }));
    gateway.write_config(gateway_settings().set("lan.robustness", "many"));
    call("reload of a bad file", "reload", json!({}));
    gateway.write_config(with_lan(gateway_settings(), "added"));
    call("reload, with LuCI's session", "reload", json!({ "ubus_rpc_session": "0" }));
    gateway.wait_for("/downstreams/1/name", "added");
    let [first, second] = ssm_channels().map(|channel| json!({ "address": channel.to_string() }));
    ubusd.begin("probe", first.clone());
    ubusd.begin("probe", second);
    call("a third probe at a time", "probe", first);
    pin("ubus/calls", &[], calls);
}

#[test]
fn the_answers_of_status_and_probe() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, gateway) = home.start(in_user_space(gateway_settings()));
    let ubusd = connect(&gateway);
    let [channel, _] = ssm_channels();
    let (_source, _viewer) =
        (media::broadcast(&home.source, channel, media::rtp, true), tv.watch(channel));
    let arguments = json!({ "address": channel.to_string(), "relay": RELAY_V6 });
    pin_eventually("ubus/probe", &[], || ubusd.call("probe", arguments.clone()));
    wait_for_playing(&gateway, 1);
    pin_eventually("ubus/status", &[("/drops", UNPINNED)], || ubusd.call("status", json!({})));
}

#[test]
fn a_probe_that_fails_is_still_an_answer() {
    let home = Home::new();
    let script = Script { clears_flags: true, ..Script::default() };
    let _relay = ScriptedRelay::start(&home.relay, RELAY_V4, script);
    let gateway = home.router.daemon(gateway_settings().set("isp.negotiate", "require"));
    let (ubusd, address) = (connect(&gateway), ssm_channels()[1].to_string());
    pin_eventually("ubus/probe_failed", &[], || ubusd.call("probe", json!({ "address": address })));
}

#[test]
fn a_page_of_a_relays_tunnels() {
    let home = Home::new();
    let relay = home.relay.daemon(relay_settings());
    let ubusd = connect(&relay);
    let gateways = [(); 3].map(|()| ScriptedGateway::connect(&home.router, RELAY_V4));
    for gateway in gateways.iter() {
        gateway.join(ssm_channels()[0]);
    }
    relay.wait_for("/downstreams/0/relay/tunnel_count", 3);
    let mut answer = ubusd.call("status", json!({ "offset": 1, "limit": 1 }));
    answer["data"] = json!({ "downstreams": answer["data"]["downstreams"] });
    answer["types"].as_object_mut().unwrap().retain(|path, _| path.starts_with(".downstreams"));
    pin("ubus/relay_page", &[("/gateway", STRING)], answer);
}

#[test]
fn a_status_that_does_not_fit_in_a_message() {
    const CHANNELS: usize = 1500;
    // Names make up the size, since few channels are quick to set up.
    let lan = "n".repeat(250);
    let mut config = String::from("config upstream\noption type native\noption device wan\n");
    config += &format!("config downstream {lan}\noption device br-lan\n");
    for index in 0..CHANNELS {
        let group = format!("233.252.{}.{}", index / 256, index % 256);
        config += &format!("config channel\noption name {lan}\noption group {group}\n");
        config += &format!("list always {lan}\n");
    }
    let home = Home::new();
    let _tv = home.host("tv");
    let proxy = home.router.daemon(config);
    let answer = connect(&proxy).call("status", json!({}));
    let listed = answer["data"]["channels"].as_array().map_or(0, Vec::len);
    let summary = json!({
        "code": answer["code"],
        "truncated": answer["data"]["truncated"],
        "some channels are listed": (1..CHANNELS).contains(&listed),
    });
    pin("ubus/truncated", &[], summary);
}

#[test]
fn events_from_a_join_to_the_leave() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, gateway) = home.start(gateway_settings());
    let ubusd = connect(&gateway);
    let wait_for_state = |state: &str| {
        let has_state = |event: &Value| event["data"]["data"]["state"] == state;
        wait_until(&format!("an event with {state}"), || ubusd.events().iter().any(has_state));
    };
    let [channel, _] = ssm_channels();
    let viewer = tv.watch(channel);
    wait_for_state("established");
    let source = home.source.send(channel);
    wait_for_state("playing");
    drop(source);
    wait_for_state("stalled");
    drop(viewer);
    wait_for_state("left");
    wait_for_state("idle");
    let _refused = tv.watch_any(Channel::new(SOURCE_V4, "232.1.1.2"));
    wait_for_state("refused");
    gateway.reload(gateway_settings().set("isp.device", "missing0"));
    wait_for_state("down");

    let mut events = json!({});
    for event in ubusd.events() {
        let named = &mut events[event["data"]["id"].as_str().unwrap()];
        let mut sent = named["events"].as_array().cloned().unwrap_or_default();
        sent.push(event["data"]["data"].clone());
        named["events"] = json!(sent);
    }
    pin("ubus/events", &[("/events", IN_ORDER)], events);
}
