//! Interfaces, addresses and settings change under a running daemon.

use nix::sys::signal::Signal;

use crate::support::gmp;
use crate::support::*;

/// The keepalive is beyond the test's patience, so netlink or the silence must tell the gateway.
fn wan_returns(settings: Settings) {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, gateway) = home.start(settings.set("isp.keepalive", 120));
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    pass_seconds(2);

    home.router.remove_link("wan");
    for viewer in viewers.iter() {
        viewer.assert_stops();
    }
    home.connect_wan("192.0.2.77/24 2001:db8:a::77/64");

    assert_all_recover(&viewers);
    gateway.wait_for("/upstreams/0/state", "established");
}

#[test]
fn row_09_the_wan_returns_with_a_new_index_and_address() {
    wan_returns(gateway_settings());
}

#[test]
fn row_09_the_wan_that_the_tunnel_is_bound_to_returns() {
    wan_returns(gateway_settings().set("isp.device", "wan").list("isp.relay", &[RELAY_V6]));
}

#[test]
fn row_09_the_wan_only_changes_its_address() {
    let home = Home::new();
    let tv = home.host("tv");
    let _daemons = home.start(gateway_settings().set("isp.keepalive", 120));
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let viewers = [tv.watch(channel)];
    assert_all_flawless(&viewers);
    pass_seconds(2);

    home.router.remove_addresses("wan", &format!("{ROUTER_V4}/24"));
    viewers[0].assert_stops();
    home.router.add_addresses("wan", "192.0.2.77/24");

    assert_all_recover(&viewers);
}

/// As when a provider renumbers, a temporary IPv6 address is succeeded, or a second WAN takes over.
fn new_address_beside_the_old(relay_address: &str, new_address: &str, renumber: fn(&Home)) {
    let home = Home::new();
    let tv = home.host("tv");
    // With no silence and no keepalive in the test's patience, only netlink can tell the gateway.
    let settings = gateway_settings().list("isp.relay", &[relay_address]).set("isp.keepalive", 120);
    let (relay, _gateway) = home.start(settings);
    let channels = [ssm_channels()[0], asm_channels()[1]];
    let _sources = channels.map(|channel| home.source.send(channel));
    let viewers = [tv.watch(channels[0]), tv.watch_any(channels[1])];
    assert_all_flawless(&viewers);

    renumber(&home);

    // Left alone, the relay would serve both addresses for 260 s, and double every packet.
    let only_the_new = json!([{"downstream": "tunnels", "address": new_address}]);
    relay.wait_for("/channels/0/viewers", only_the_new.clone());
    relay.wait_for("/channels/1/viewers", only_the_new);
    for viewer in viewers.iter() {
        viewer.assert_plays();
    }
    assert_eq!(viewers.each_ref().map(|viewer| viewer.tally().lost), [0, 0]);
    assert_all_recover(&viewers);
}

#[test]
fn row_09_a_new_ipv6_address_beside_the_old_one_takes_over() {
    new_address_beside_the_old(RELAY_V6, "2001:db8:a::77", |home| {
        home.router.add_addresses("wan", "2001:db8:a::77/64");
    });
}

#[test]
fn row_09_a_new_ipv4_address_beside_the_old_one_takes_over() {
    // Its longer prefix makes it the source for the relay.
    new_address_beside_the_old(RELAY_V4, "192.0.2.77", |home| {
        home.router.add_addresses("wan", "192.0.2.77/25");
    });
}

#[test]
fn row_09_amtd_get_leaves_its_old_address_too() {
    let home = Home::new();
    let relay = home.relay.daemon(relay_settings());
    let [channel, _] = ssm_channels();
    let _get = home.router.amtd(&["get", &channel.to_string(), "--relay", RELAY_V4]);
    let source = home.source.send(channel);
    relay.wait_for_channel(channel.group, "playing");

    home.router.add_addresses("wan", "192.0.2.77/25");
    // It follows no links, so this is what makes it ask again before its keepalive.
    drop(source);

    let only_the_new = json!([{"downstream": "tunnels", "address": "192.0.2.77"}]);
    relay.wait_for("/channels/0/viewers", only_the_new);
}

#[test]
fn row_09_a_native_wan_returns_and_is_joined_again() {
    let home = Home::new();
    let tv = home.host("tv");
    let mut proxy = home.router.daemon(native_settings().set("iptv.keepalive", 120));
    let channels = ssm_channels().map(on_access_link);
    let viewers = channels.map(|channel| tv.watch(channel));
    proxy.wait_for_status("both joins", |status| channel_count(status) == 2);
    pass_seconds(2);

    home.router.remove_link("wan");
    assert_reason(&proxy.wait_for("/upstreams/0/state", "down")["upstreams"][0], "wan");
    // Held until the capture runs, or the first joins could pass unseen.
    proxy.signal(Signal::SIGSTOP);
    home.relay.connect("access", &home.router, "wan");
    let wan = home.relay.capture("access");
    proxy.signal(Signal::SIGCONT);
    home.relay.add_addresses("access", &format!("{RELAY_V4}/24 {RELAY_V6}/64"));
    home.router.add_addresses("wan", "192.0.2.77/24");

    // Not a report of the current state, which the channels' silence brings about anyway.
    let [v4, v6] = channels.map(|c| gmp::Record::new(gmp::ALLOW, c.group, &[c.source]));
    wan.wait_for("a join from the new address", |frame| {
        frame.header.source == ip("192.0.2.77") && gmp::records(frame).contains(&v4)
    });
    wan.wait_for("an MLD join", |frame| gmp::records(frame).contains(&v6));
    let _sources = channels.map(|channel| home.relay.send_as(channel, access_stream()));
    assert_all_flawless(&viewers);
}

#[test]
fn row_10_it_starts_with_no_interface_present() {
    let home = Home::new();
    for device in ["wan", "br-lan"].iter() {
        home.router.remove_link(device);
    }
    let (_relay, gateway) = home.start(gateway_settings().set("isp.device", "wan"));
    assert_reason(&gateway.wait_for("/downstreams/0/state", "down")["downstreams"][0], "br-lan");

    // As on a real router, its link-local address is of no use for the first second or two.
    home.router.sysctl("ipv6/conf/default/accept_dad", 1);
    home.router.add_bridge("br-lan", true);
    home.router.add_addresses("br-lan", "203.0.113.1/24");
    let tv = home.host("tv");
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    gateway.wait_for_status("both joins", |status| channel_count(status) == 2);
    // The relay too started without the addresses that it listens on.
    home.connect_wan(&format!("{ROUTER_V4}/24 {ROUTER_V6}/64"));

    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    assert_all_flawless(&viewers);
}

#[test]
fn row_10_one_lan_vanishing_costs_the_others_nothing() {
    let home = Home::new();
    let (tv, guest) = (home.host("tv"), add_lan(&home, "guest"));
    let (relay, gateway) = home.start(with_lan(gateway_settings(), "guest"));
    let [shared, own] = ssm_channels();
    let _sources = [shared, own].map(|channel| home.source.send(channel));
    let viewers = [tv.watch(shared), guest.watch(shared), guest.watch(own)];
    assert_all_flawless(&viewers);

    home.router.remove_link("guest");
    gateway.wait_for("/downstreams/1/state", "down");
    relay.wait_for_status("the guest's channel to be left", |status| channel_count(status) == 1);
    viewers[0].assert_flawless();

    home.router.add_bridge("guest", false);
    home.router.add_addresses("guest", "203.0.113.1/32");
    home.router.add_port("guest", "guest-tv");
    assert_all_recover(&viewers[1..]);
    viewers[0].assert_flawless();
}

#[test]
fn row_11_reloads_and_renewals_lose_no_packet() {
    let home = Home::new();
    let (tv, guest) = (home.host("tv"), add_lan(&home, "guest"));
    let (relay, mut gateway) = home.start(gateway_settings());
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);

    let base = gateway_settings;
    for settings in [
        base(),
        base().set("main.log_level", "debug"),
        base().set("isp.keepalive", 10).set("lan.query_interval", 60).set("lan.fast_leave", 0),
        base().list("isp.group", &["232.0.0.0/8", "ff3e::/32"]),
        base().list("isp.relay", &[RELAY_V4, RELAY_V6]),
        base().section("channel", "news").set("news.group", "232.1.1.1").set("news.name", "News"),
        base().section("upstream", "spare").list("spare.relay", &[RELAY_V6]),
        with_lan(base(), "guest"),
    ] {
        gateway.reload(settings);
        assert_all_flawless(&viewers);
    }
    let guests = guest.watch(ssm_channels()[0]);
    guests.assert_flawless();
    gateway.write_config(base());
    gateway.signal(Signal::SIGHUP);
    guests.assert_stops();

    relay.reload(relay_settings().set("tunnels.max_tunnels", 100));
    home.router.add_addresses("wan", &format!("{ROUTER_V4}/24 {ROUTER_V6}/64 192.0.2.3/24"));
    home.router.add_addresses("br-lan", "203.0.113.1/24 2001:db8:2::1/64");
    pass_seconds(3);
    assert_all_flawless(&viewers);
}

#[test]
fn row_11_a_bad_file_leaves_the_old_settings_running() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, mut gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let viewer = tv.watch(channel);
    viewer.assert_flawless();

    gateway.write_config(gateway_settings().set("lan.robustness", "lots"));
    let mut reload = gateway.command(&["reload"]);
    assert_eq!(reload.wait().code(), Some(2));
    assert!(reload.log().contains("robustness"), "{}", reload.log());
    assert!(wait_for_warning(&gateway, "reload_failed").contains("robustness"));
    gateway.write_config("config 'unfinished");
    gateway.signal(Signal::SIGHUP);
    viewer.assert_flawless();

    gateway.reload(gateway_settings());
    gateway.wait_for("/warnings", json!([]));
    viewer.assert_flawless();
}

#[test]
fn row_11_a_reload_to_another_relay_leaves_the_old_one() {
    let home = Home::new();
    let tv = home.host("tv");
    let (relay, gateway) = home.start(gateway_settings());
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let viewers = [tv.watch(channel)];
    assert_all_flawless(&viewers);

    gateway.reload(gateway_settings().list("isp.relay", &[RELAY_V6]));

    gateway.wait_for("/upstreams/0/relay", RELAY_V6);
    assert_all_recover(&viewers);
    relay.wait_for("/channels/0/viewers", json!([{"downstream": "tunnels", "address": ROUTER_V6}]));
}
