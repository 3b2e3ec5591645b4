//! Stateful firewalls and NAT, by nftables.

use crate::support::*;

/// What OpenWrt does by default: nothing comes in from the WAN unasked, and nothing is forwarded.
const FIREWALL: &str = r#"
table inet firewall {
    chain input {
        type filter hook input priority 0; policy accept;
        ct state established,related accept
        icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
        iifname "wan" reject
    }
    chain forward {
        type filter hook forward priority 0; policy drop;
    }
}"#;

const UDP_TIMEOUT: u64 = 4;

fn forget_udp_soon(node: &Node) {
    node.sysctl("netfilter/nf_conntrack_udp_timeout", UDP_TIMEOUT);
    node.sysctl("netfilter/nf_conntrack_udp_timeout_stream", UDP_TIMEOUT);
}

/// Puts a modem between the router and the relay, which maps UDP to the public `ports`.
fn add_nat(home: &Home, ports: &str) -> Node {
    let modem = Node::new("modem");
    home.router.remove_link("wan");
    home.relay.connect("access", &modem, "public");
    home.relay.add_addresses("access", &format!("{RELAY_V4}/24 {RELAY_V6}/64"));
    modem.add_addresses("public", "192.0.2.50/24");
    modem.connect("private", &home.router, "wan");
    modem.add_addresses("private", "198.18.0.1/24");
    modem.enable_forwarding();
    home.router.add_addresses("wan", "198.18.0.2/24");
    home.router.add_route("default", "198.18.0.1");
    set_nat(&modem, 1, ports);
    modem
}

/// Connections of an earlier `generation` are forgotten, as they live in another conntrack zone.
fn set_nat(modem: &Node, generation: u16, ports: &str) {
    let rules = format!(
        r#"flush ruleset
        table ip modem {{
            chain pick {{ type filter hook prerouting priority raw; ct zone set {generation}; }}
            chain out {{
                type nat hook postrouting priority srcnat;
                oifname "public" meta l4proto udp masquerade to :{ports};
            }}
            chain own {{ type filter hook input priority 0; policy drop; }}
        }}"#
    );
    modem.exec("nft", &[&rules]);
}

#[test]
fn row_01_a_stream_outlasts_a_firewall_and_a_nat_with_short_timeouts() {
    let home = Home::new();
    let tv = home.host("tv");
    let modem = add_nat(&home, "20000-60000");
    home.router.exec("nft", &[FIREWALL]);
    for node in [&modem, &home.router] {
        forget_udp_soon(node);
    }
    let relay = home.relay.daemon(short_timers(relay_settings(), "tunnels"));
    let _gateway = home.router.daemon(short_timers(gateway_settings(), "lan"));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);

    pass_seconds(4 * UDP_TIMEOUT);

    assert_all_flawless(&viewers);
    relay.wait_for("/channels/0/viewers/0/address", "192.0.2.50");
}

#[test]
fn row_01_the_keepalive_holds_the_nat_open_while_a_source_is_silent() {
    let home = Home::new();
    let tv = home.host("tv");
    let modem = add_nat(&home, "20000-60000 random");
    home.router.exec("nft", &[FIREWALL]);
    for node in [&modem, &home.router] {
        forget_udp_soon(node);
    }
    let (relay, _gateway) = home.start(gateway_settings().set("isp.keepalive", 1));
    let [channel, _] = ssm_channels();
    let viewer = tv.watch(channel);
    relay.wait_for_channel(channel.group, "waiting");

    pass_seconds(3 * UDP_TIMEOUT);

    let _source = home.source.send(channel);
    viewer.assert_flawless();
    assert_eq!(relay.status()["downstreams"][0]["relay"]["tunnel_count"], 1);
}

#[test]
fn row_01_a_native_upstream_hears_queries_behind_the_firewall() {
    let home = Home::new();
    let tv = home.host("tv");
    home.router.exec("nft", &[FIREWALL]);
    let (wan, inject) = (home.relay.capture("access"), home.relay.injector("access"));
    let _proxy = home.router.daemon(native_settings().set("iptv.keepalive", 120));
    for (channel, querier) in
        ssm_channels().map(on_access_link).into_iter().zip([RELAY_V4, "fe80::1"])
    {
        let _source = home.relay.send_as(channel, access_stream());
        let viewer = tv.watch(channel);
        viewer.assert_flawless();
        inject(&gmp::query(ip(querier), 125));
        let answer = gmp::Record::new(gmp::IS_INCLUDE, channel.group, &[channel.source]);
        wan.wait_for("an answer", |frame| gmp::records(frame).contains(&answer));
    }
}

fn the_nat_picks_a_new_port(teardown: u8) {
    let home = Home::new();
    let tv = home.host("tv");
    let modem = add_nat(&home, "20000");
    let relay = home.relay.daemon(relay_settings().set("tunnels.teardown", teardown));
    let _gateway = home.router.daemon(gateway_settings().set("isp.keepalive", 120));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    pass_seconds(2);

    set_nat(&modem, 2, "30000");

    relay.wait_for_status("a tunnel to the new port", |status| {
        status.to_string().contains(":30000")
    });
    assert_all_recover(&viewers);
    if teardown == 1 {
        relay.wait_for("/downstreams/0/relay/tunnel_count", 1);
    }
}

#[test]
fn a_changed_nat_mapping_is_noticed() {
    the_nat_picks_a_new_port(0);
}

#[test]
fn with_the_g_flag_the_old_mappings_tunnel_is_torn_down() {
    the_nat_picks_a_new_port(1);
}

/// A VLAN's `egress_qos_mapping` reads the same number as nftables does.
#[test]
fn row_34_our_reports_have_the_priority_of_the_kernels_own_and_streams_have_none() {
    let home = Home::new();
    let (tv, camera) = (home.host("tv"), add_routed_lan(&home, "cams"));
    let rules = r#"table netdev qos {
        chain out {
            type filter hook egress device "wan" priority 0;
            meta l4proto igmp meta priority != 0:7 drop
            icmpv6 type mld2-listener-report meta priority != 0:7 drop
            meta l4proto udp meta priority != 0:0 drop
        }
    }"#;
    home.router.exec("nft", &[rules]);
    let wan = home.relay.capture("access");
    let _proxy = home.router.daemon(with_lan(native_settings(), "cams").set("cams.senders", "all"));
    let kernels = ssm_channels().map(|each| {
        home.router.join(Some("wan"), each.destination(), Filter::Include(&[each.source]))
    });
    let ours = asm_channels().map(|channel| tv.watch_any(channel));

    for Channel { group, .. } in ssm_channels().into_iter().chain(asm_channels()) {
        wan.wait_for("a report", |frame| {
            gmp::records(frame).iter().any(|each| each.group == group)
        });
    }
    let _source = camera.send(camera_channels()[0]);
    wan.wait_for("the stream", |frame| frame.is_data_for(camera_channels()[0].group));
    drop((kernels, ours));
}
