//! Packets for a neighbour that does not answer wait in the kernel, charged to the relay's socket.
//! Only root may give it a buffer beyond the system's limit.

use crate::support::gateway::Street;
use crate::support::*;

#[test]
fn gateways_that_vanish_from_the_link_cost_the_others_nothing() {
    let home = Home::new();
    let tv = home.host("tv");
    let (relay, _gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let street = Street::new(&home.relay, 0, 60);
    for gateway in street.gateways.iter() {
        gateway.join(channel);
    }
    let viewer = tv.watch(channel);
    relay.wait_for("/downstreams/0/relay/tunnel_count", 61);

    street.vanish(&home.relay);
    let _source = home.source.send(channel);
    let status = relay.wait_for_status("the kernel to give up on a neighbour", |status| {
        status["downstreams"][0]["relay"]["tunnel_count"].as_u64() < Some(61)
    });
    assert_eq!(status["drops"]["send_failed"], 0);
    viewer.assert_flawless();
}
