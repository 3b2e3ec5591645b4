//! Packets for a neighbour that does not answer wait in the kernel, charged to the relay's socket.
//! Only root may give it a buffer beyond the system's limit.

use crate::support::gateway::ScriptedGateway;
use crate::support::*;

#[test]
fn gateways_that_vanish_from_the_link_cost_the_others_nothing() {
    let home = Home::new();
    let (tv, street) = (home.host("tv"), Node::new("street"));
    home.relay.connect("street", &street, "eth0");
    home.relay.add_addresses("street", "198.18.0.1/24");
    let (relay, _gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let addresses: Vec<_> = (2..62).map(|host| format!("198.18.0.{host}")).collect();
    let all = addresses.join("/32 ") + "/32";
    street.add_addresses("eth0", &all);
    street.add_route(&format!("{RELAY_V4}/32"), "eth0");
    let connect = |from: &String| ScriptedGateway::connect_from(&street, ip(from), RELAY_V4);
    addresses.iter().map(connect).for_each(|gateway| gateway.join(channel));
    let viewer = tv.watch(channel);
    relay.wait_for("/downstreams/0/relay/tunnel_count", 61);

    street.remove_addresses("eth0", &all);
    home.relay.exec("ip", &["neighbour", "flush", "dev", "street"]);
    let _source = home.source.send(channel);
    let status = relay.wait_for_status("the kernel to give up on a neighbour", |status| {
        status["downstreams"][0]["relay"]["tunnel_count"].as_u64() < Some(61)
    });
    assert_eq!(status["drops"]["send_failed"], 0);
    viewer.assert_flawless();
}
