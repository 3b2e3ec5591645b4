//! Sourcing from a site. The home's `relay` node is the sending site, with `source` on its LAN.

use crate::support::amt::*;
use crate::support::*;

const SITE_PREFIXES: [&str; 2] = ["198.18.0.0/16", "2001:db8:ffff::/64"];
/// What the site at 192.0.2.1 and 2001:db8:a::1 must use, worked out by hand.
const SOURCES: [&str; 2] = ["198.18.192.0", "2001:db8:ffff:0:2001:db8:a:0"];
const GROUPS: [&str; 2] = ["232.2.1.0/24", "ff3e::1:0:0/96"];

fn channels() -> [Channel; 2] {
    [Channel::new(SOURCES[0], "232.2.1.7"), Channel::new(SOURCES[1], "ff3e::1:8000:7")]
}

fn sending_settings() -> Settings {
    relay_settings().list("main.site_prefix", &SITE_PREFIXES)
}

fn receiving_settings() -> Settings {
    gateway_settings().list("main.site_prefix", &SITE_PREFIXES).list("isp.relay", &["site"])
}

fn add_source_addresses(node: &Node, device: &str) {
    node.add_addresses(device, &format!("{}/32 {}/128", SOURCES[0], SOURCES[1]));
}

/// Sends both channels from a host on the site's LAN.
fn broadcast(home: &Home) -> [Source; 2] {
    add_source_addresses(&home.source, "eth0");
    channels().map(|channel| home.source.send(channel))
}

#[test]
fn site_to_site_from_a_program_on_the_gateway() {
    let home = Home::new();
    let tv = home.host("tv");
    let site = home.relay.daemon(sending_settings());
    let expected =
        [0, 1].map(|family| json!({"source": SOURCES[family], "groups": GROUPS[family]}));
    site.wait_for("/downstreams/0/relay/sites", json!(expected));

    add_source_addresses(&home.relay, "core");
    let stream = Stream { device: "core", ..Stream::default() };
    let _sources = channels().map(|channel| home.relay.send_as(channel, stream));
    let gateway = home.router.daemon(receiving_settings());
    let viewers = channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    for (channel, address) in channels().into_iter().zip([RELAY_V4, RELAY_V6]) {
        assert_eq!(gateway.wait_for_channel(channel.group, "playing")["relay"], address);
    }
    assert_eq!(gateway.status()["upstreams"][0]["tunnels"][0]["found_by"], "site");
    drop(viewers);
    site.wait_for("/channels", json!([]));
}

#[test]
fn each_joined_peer_gets_its_copy() {
    let home = Home::new();
    let (tv, other_tv) = (home.host("tv"), add_lan(&home, "br-guest"));
    let (site, _sources) = (home.relay.daemon(sending_settings()), broadcast(&home));
    let _peers = ["br-lan", "br-guest"]
        .map(|lan| home.router.daemon(receiving_settings().set("lan.device", lan)));
    let viewers = [&tv, &other_tv].map(|host| channels().map(|channel| host.watch(channel)));
    assert_all_flawless(viewers.as_flattened());
    assert_eq!(site.wait_for_channel(channels()[0].group, "playing")["viewer_count"], 2);
}

#[test]
fn site_to_a_native_network_through_a_relay_router() {
    let home = Home::new();
    let (_site, _sources) = (home.relay.daemon(sending_settings()), broadcast(&home));
    let relay_router = receiving_settings()
        .section("downstream", "tunnels")
        .set("tunnels.type", "relay")
        .set("tunnels.site", 0)
        .list("tunnels.listen", &["203.0.113.1"]);
    let _relay_router = home.router.daemon(relay_router);
    let (next_router, far_tv) = (home.host("next"), Node::new("far-tv"));
    next_router.connect("br-lan", &far_tv, "eth0");
    far_tv.add_addresses("eth0", "198.19.0.20/24");
    let _next = next_router.daemon(native_settings().set("iptv.device", "eth0"));

    let near_tv = home.host("near-tv");
    let viewers = [&far_tv, &near_tv].map(|host| channels().map(|channel| host.watch(channel)));
    assert_all_flawless(viewers.as_flattened());
    for channel in channels() {
        near_tv.amtd(&["probe", &channel.to_string(), "--relay", "203.0.113.1"]).expect_success();
    }
}

#[test]
fn a_site_discards_joins_that_are_not_its_own_and_sends_no_other_groups() {
    let home = Home::new();
    let tv = home.host("tv");
    let (site, _sources) = (home.relay.daemon(sending_settings()), broadcast(&home));
    let _ordinary_gateway = home.router.daemon(gateway_settings());
    let foreign = [
        Channel::new(SOURCE_V4, "232.2.1.8"),
        Channel::new(SOURCES[0], "232.2.2.7"),
        Channel::new(SOURCES[0], "233.2.1.7"),
        Channel::new(SOURCE_V6, "ff3e::1:8000:8"),
        Channel::new(SOURCES[1], "ff3e::2:8000:7"),
        Channel::new(SOURCES[1], "ff0e::1:8000:7"),
    ];
    let _foreign_sources = foreign.map(|channel| home.source.send(channel));
    let access = home.relay.capture("access");
    let _viewers =
        (foreign.map(|c| tv.watch(c)), [foreign[2], foreign[5]].map(|c| tv.watch_any(c)));
    let own = channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&own);

    assert_eq!(channel_count(&site.wait_for_drops("not_allowed", 1)), 2);
    for frame in access.frames(is(DATA)) {
        let group = Amt::of(&frame).and_then(|message| message.inner()).unwrap().header.destination;
        assert!(channels().iter().any(|channel| channel.group == group), "{group} was sent");
    }
}

#[test]
fn data_from_any_other_address_than_the_sites_is_discarded() {
    let home = Home::new();
    let tv = home.host("tv");
    home.relay.add_addresses("access", "192.0.2.3/24 2001:db8:a::3/64");
    add_source_addresses(&home.source, "eth0");
    let _site = home.relay.daemon(sending_settings());
    let gateway = home.router.daemon(receiving_settings());
    for (count, channel, forger) in
        [(1, channels()[0], "192.0.2.3:2268"), (2, channels()[1], "[2001:db8:a::3]:2268")]
    {
        let wan = home.router.capture("wan");
        let viewer = tv.watch(channel);
        let same_family = |frame: &Frame| frame.header.source.is_ipv4() == channel.group.is_ipv4();
        let update = wan.wait_for("an Update", |frame| is(UPDATE)(frame) && same_family(frame));
        let port = u16::from_be_bytes([update.payload()[0], update.payload()[1]]);
        let data = Amt::data(&numbered(channel, 0, 100));
        home.relay.udp(forger).send_to(&data.0, (update.header.source, port)).unwrap();
        gateway.wait_for_drops("wrong_peer", count);
        viewer.assert_gets_nothing();

        let _source = home.source.send(channel);
        viewer.assert_flawless();
    }
}

#[test]
fn a_join_cannot_aim_the_router_at_itself_its_lan_or_a_special_address() {
    let home = Home::new();
    let tv = home.host("tv");
    tv.add_addresses("eth0", "169.254.1.1/16 fe80::1:1/64");
    home.router.add_addresses("wan", "10.9.0.1/16");
    let gateway = home.router.daemon(receiving_settings());
    let captures = ["lo", "wan", "br-lan"].map(|device| home.router.capture(device));
    for (source, group, encoded) in [
        ("198.18.127.0", "232.0.1.1", "127.0.0.1"),
        ("198.18.224.0", "232.0.1.2", "224.0.0.1"),
        ("198.18.169.254", "232.1.1.3", "169.254.1.1"),
        ("198.18.203.0", "232.113.20.4", "203.0.113.20"),
        ("198.18.192.0", "232.2.2.5", ROUTER_V4),
        ("198.18.10.9", "232.0.2.7", "10.9.0.2"),
        ("2001:db8:ffff::", "ff3e::1:8000:1", "::1"),
        ("2001:db8:ffff::", "ff3e:0:0:ffff:7f00:1:8000:2", "::ffff:127.0.0.1"),
        ("2001:db8:ffff:0:ff02::", "ff3e::1:8000:3", "ff02::1"),
        ("2001:db8:ffff:0:fe80::", "ff3e::1:1:8000:4", "fe80::1:1"),
        ("2001:db8:ffff:0:2001:db8:1:0", "ff3e::20:8000:5", "2001:db8:1::20"),
        (SOURCE_V4, "232.2.1.6", "site_prefix"),
    ] {
        let _viewer = tv.watch(Channel::new(source, group));
        assert_reason(&gateway.wait_for_channel(ip(group), "refused"), encoded);
    }

    // The same kind of join does reach an ordinary address.
    let _viewer = tv.watch(channels()[0]);
    let to_the_site = |frame: &Frame| frame.header.destination == ip(RELAY_V4);
    captures[1].wait_for("a message to a real site", |frame| is_any(frame) && to_the_site(frame));
    assert_eq!(captures.map(|capture| capture.count(|f| is_any(f) && !to_the_site(f))), [0; 3]);
}
