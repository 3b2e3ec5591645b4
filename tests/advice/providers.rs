//! A provider's ranges, versions and TTL.

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::gmp;
use crate::support::station::{Habit, Schedule, Station};
use crate::support::*;

advice! {
    mod reason: Reason {
        group_excluded,
        site_scope { extra_group, channel_section },
        admin_scope,
        ssm_needs_source { source_in_the_player, source_in_a_channel_section, provider_needs_none },
        no_data_from_upstream { back_on_the_air, older_version },
        upstream_is_lan,
        ttl_too_low { forward_ttl1, higher_ttl },
        ttl_exhausted,
    }
    mod warning: Warning {
        upstream_is_lan,
    }
}

const SITE_SCOPE: &str = "to fetch it anyway, name its address with 'list extra_group' in an upstream, or in a channel section";
const NEEDS_SOURCE: &str = "give the source in the player's address (SOURCE@GROUP:PORT for VLC, GROUP:PORT?sources=SOURCE for ffmpeg and mpv) or in a channel section, or, if your provider needs none, name the group with 'list extra_group' in its native upstream";
const NO_DATA: &str = "check its source and group, that it is on the air, and that your provider carries it (if no channel plays, try igmp_version 2 or mld_version 1)";
const TTL: &str = "set forward_ttl1 to 1 in that upstream, or raise the TTL at the sender";

/// A plain proxy, and a TV that has joined the provider's group with no source.
struct Iptv {
    viewer: Viewer,
    station: Station,
    proxy: Daemon,
    home: Home,
    _tv: Node,
}

fn iptv(group: &str, schedule: Schedule, settings: Settings) -> Iptv {
    let (home, channel) = (Home::new(), Channel::new(SOURCE_V4, group));
    let (tv, station) = (home.host("tv"), Station::start(&home, channel, schedule));
    Iptv {
        proxy: home.router.daemon(settings),
        viewer: tv.watch_any(channel),
        station,
        home,
        _tv: tv,
    }
}

/// With these settings, the provider's `group` plays.
fn mend(advice: &mut Advice, group: &str, faulty: Settings, remedy: &str, mended: Settings) {
    let iptv = iptv(group, Schedule::PROVIDER, faulty);
    advice.expect(&iptv.proxy, remedy);
    iptv.proxy.reload(mended);
    advice.plays(&iptv.viewer);
}

fn group_excluded(advice: &mut Advice) {
    let faulty = native_settings().list("iptv.exclude_group", &["233.252.0.1"]);
    mend(advice, "233.252.0.1", faulty, "take it out of that list", native_settings());
}

fn extra_group(advice: &mut Advice) {
    for group in ["239.255.1.1", "239.255.255.245"] {
        let mended = native_settings().list("iptv.extra_group", &[group]);
        mend(advice, group, native_settings(), SITE_SCOPE, mended);
    }
}

fn channel_section(advice: &mut Advice) {
    let mended = native_settings().section("channel", "news").set("news.group", "239.255.1.1");
    mend(advice, "239.255.1.1", native_settings(), SITE_SCOPE, mended);
}

fn admin_scope(advice: &mut Advice) {
    for group in ["239.1.1.1", "239.255.1.1"] {
        let scene = Scene::with(Channel::new(SOURCE_V4, group));
        let (_gateway, viewer) = scene.start(&gateway_settings().list("isp.extra_group", &[group]));
        advice.expect(&scene.relay, "to offer it, name it with 'list extra_group' in an upstream");
        scene.relay.reload(relay_settings().list("core.extra_group", &[group]));
        advice.plays(&viewer);
    }
}

/// The player goes straight from one address to the other.
fn source_in_the_player(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) =
        (scene.home.router.daemon(gateway_settings()), scene.tv.watch_any(scene.channel));
    advice.expect(&gateway, NEEDS_SOURCE);
    drop(viewer);
    advice.plays(&scene.tv.watch(scene.channel));
}

fn source_in_a_channel_section(advice: &mut Advice) {
    let mended = with_channel(native_settings(), ssm_channels()[0], "source", &[SOURCE_V4]);
    mend(advice, "232.1.1.1", native_settings(), NEEDS_SOURCE, mended);
}

fn provider_needs_none(advice: &mut Advice) {
    let mended = native_settings().list("iptv.extra_group", &["232.1.1.1"]);
    mend(advice, "232.1.1.1", native_settings(), NEEDS_SOURCE, mended);
}

fn back_on_the_air(advice: &mut Advice) {
    let iptv =
        iptv("233.252.0.1", Schedule { on_air: false, ..Schedule::PROVIDER }, native_settings());
    advice.expect(&iptv.proxy, NO_DATA);
    iptv.station.switch_to(Schedule::PROVIDER);
    advice.plays(&iptv.viewer);
}

/// Its querier speaks a version that its access node does not, so there is no fallback.
fn older_version(advice: &mut Advice) {
    let iptv = iptv(
        "233.252.0.1",
        Schedule { habit: Habit::Older, ..Schedule::PROVIDER },
        native_settings(),
    );
    iptv.home.relay.injector("access")(&gmp::query(ip(RELAY_V4), 125));
    advice.expect(&iptv.proxy, NO_DATA);
    iptv.proxy.reload(native_settings().set("iptv.igmp_version", 2));
    advice.plays(&iptv.viewer);
}

fn upstream_is_lan(advice: &mut Advice) {
    let remedy = "give it the device that faces your provider (for streams that are sent on that LAN, set senders in the downstream instead)";
    let faulty = native_settings().set("iptv.device", "br-lan");
    mend(advice, "233.252.0.1", faulty, remedy, native_settings());
}

fn forward_ttl1(advice: &mut Advice) {
    let iptv =
        iptv("233.252.0.1", Schedule { hop_limit: 1, ..Schedule::PROVIDER }, native_settings());
    advice.expect(&iptv.proxy, TTL);
    iptv.proxy.reload(native_settings().set("iptv.forward_ttl1", 1));
    advice.plays(&iptv.viewer);
}

fn higher_ttl(advice: &mut Advice) {
    let iptv =
        iptv("233.252.0.1", Schedule { hop_limit: 1, ..Schedule::PROVIDER }, native_settings());
    advice.expect(&iptv.proxy, TTL);
    iptv.station.switch_to(Schedule { hop_limit: 2, ..Schedule::PROVIDER });
    advice.plays(&iptv.viewer);
}

fn ttl_exhausted(advice: &mut Advice) {
    let home = Home::new();
    let (tv, camera, [channel, _]) =
        (home.host("tv"), add_routed_lan(&home, "cams"), camera_channels());
    let proxy = home.router.daemon(with_lan(native_settings(), "cams").set("cams.senders", "lans"));
    let viewer = tv.watch_any(channel);
    let source = camera.send_as(channel, Stream { hop_limit: 1, ..Stream::default() });
    advice.expect(&proxy, "raise the TTL at the sender");
    drop(source);
    let _source = camera.send_as(channel, Stream { hop_limit: 2, ..Stream::default() });
    advice.plays(&viewer);
}
