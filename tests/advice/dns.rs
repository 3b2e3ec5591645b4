//! DNS names no relay.

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::dns::*;
use crate::support::*;

advice! {
    mod reason: Reason {
        dns_pending,
        dns_silent,
        dns_unreachable,
        dns_refused { server_mended, relay_by_its_address },
        dns_overloaded,
        name_has_no_address { correct_name, another_relay },
        no_amtrelay_record,
        source_forbids_relays,
        no_dns_domain,
        no_service_record,
    }
}

const CHECK_THE_SERVERS: &str = "check the Internet connection and the name servers";

fn settings(relay: &str) -> Settings {
    with_relays(&[relay]).list("main.nameserver", &[RELAY_V4]).list("main.domain", &["isp.example"])
}

/// Adds channels that each have `names` relays of their own, which costs two questions a name.
fn with_busy_channels(mut settings: Settings, channels: &[Channel], names: usize) -> Settings {
    for (index, &channel) in channels.iter().enumerate() {
        let names: Vec<_> = (0..names).map(|name| format!("r{index}-{name}.invalid")).collect();
        settings = with_channel(settings, channel, "relay", &names);
    }
    settings
}

/// Another channel's questions are ahead of ours, so it is long before ours is given up.
fn dns_pending(advice: &mut Advice) {
    let (scene, others) = (Scene::new(), other_channels(1));
    let dns = NameServer::start(&scene.home, |_, _| Answer::Silence);
    let gateway = scene.home.router.daemon(with_busy_channels(settings("driad"), &others, 48));
    // Another source, or it would ask our question early.
    let _other = scene.tv.watch(Channel { source: ip(OTHER_SOURCE_V4), ..others[0] });
    gateway.wait_for("/channels/0/group", others[0].group.to_string());
    let viewer = scene.tv.watch(scene.channel);
    gateway.wait_for("/channels/1/reason_code", "dns_pending");
    advice.expect(&gateway, CHECK_THE_SERVERS);
    dns.switch_to(names_the_relay);
    advice.plays(&viewer);
}

fn dns_silent(advice: &mut Advice) {
    let scene = Scene::new();
    let _dns = name_server(&scene.home);
    let (gateway, viewer) = scene.start(&settings("driad").list("main.nameserver", &[DEAD_RELAY]));
    advice.expect(&gateway, CHECK_THE_SERVERS);
    gateway.reload(settings("driad"));
    advice.plays(&viewer);
}

fn dns_unreachable(advice: &mut Advice) {
    let scene = Scene::new();
    let _dns = name_server(&scene.home);
    block(&scene.home.router, RELAY_V4, libc::RTN_UNREACHABLE);
    let (gateway, viewer) = scene.start(&settings("driad"));
    advice.expect(&gateway, CHECK_THE_SERVERS);
    remove_route(&scene.home.router, RELAY_V4);
    advice.plays(&viewer);
}

const CHECK_OR_BYPASS: &str =
    "check the name servers, or name a relay by its address with 'list relay' or --relay";

fn server_mended(advice: &mut Advice) {
    let scene = Scene::new();
    let dns = NameServer::start(&scene.home, |_, _| Answer::Refusal);
    let (gateway, viewer) = scene.start(&settings("relay.example"));
    advice.expect(&gateway, CHECK_OR_BYPASS);
    dns.switch_to(names_the_relay);
    advice.plays(&viewer);
}

/// `entry` finds nothing in `zone`, so the relay's address is listed after it.
fn list_a_relay(advice: &mut Advice, settings: Settings, entry: &str, zone: Zone, remedy: &str) {
    let scene = Scene::new();
    let _dns = NameServer::start(&scene.home, zone);
    let (gateway, viewer) = scene.start(&settings);
    advice.expect(&gateway, remedy);
    gateway.reload(settings.list("isp.relay", &[entry, RELAY_V4]));
    advice.plays(&viewer);
}

fn empty(_: &str, _: u16) -> Answer {
    Answer::NoRecord
}

fn relay_by_its_address(advice: &mut Advice) {
    list_a_relay(advice, settings("driad"), "driad", |_, _| Answer::Refusal, CHECK_OR_BYPASS);
}

/// The other channels have more questions than the cache has room for, and get no answers.
fn dns_overloaded(advice: &mut Advice) {
    let (scene, others) = (Scene::new(), other_channels(3));
    let _dns = NameServer::start(&scene.home, |name, kind| match name {
        "relay.example" => names_the_relay(name, kind),
        _ => Answer::Silence,
    });
    let settings = with_channel(settings("6rd"), scene.channel, "relay", &["relay.example"]);
    let gateway = scene.home.router.daemon(with_busy_channels(settings, &others, 700));
    let others: Vec<_> = others.into_iter().map(|channel| scene.tv.watch(channel)).collect();
    gateway.wait_for_status("the other channels", |status| channel_count(status) == others.len());
    let viewer = scene.tv.watch(scene.channel);
    gateway.wait_for("/channels/3/reason_code", "dns_overloaded");
    advice.expect(&gateway, "close some channels");
    drop(others);
    advice.plays(&viewer);
}

fn check_the_name() -> String {
    format!("check the relay's name, or {NAME_A_RELAY}")
}

fn correct_name(advice: &mut Advice) {
    let scene = Scene::new();
    let _dns = NameServer::start(&scene.home, |name, kind| match name {
        "relay.example" => names_the_relay(name, kind),
        _ => Answer::NoRecord,
    });
    let (gateway, viewer) = scene.start(&settings("realy.example"));
    advice.expect(&gateway, &check_the_name());
    gateway.reload(settings("relay.example"));
    advice.plays(&viewer);
}

fn another_relay(advice: &mut Advice) {
    list_a_relay(advice, settings("gone.example"), "gone.example", empty, &check_the_name());
}

fn no_amtrelay_record(advice: &mut Advice) {
    list_a_relay(advice, settings("driad"), "driad", empty, NAME_A_RELAY);
}

/// The provider says that the channel comes natively.
fn source_forbids_relays(advice: &mut Advice) {
    let home = Home::new();
    let (tv, channel) = (home.host("tv"), on_access_link(ssm_channels()[0]));
    let _dns = NameServer::start(&home, |_, _| Answer::Record(&[0, 0]));
    let _source = home.relay.send_as(channel, access_stream());
    let (gateway, viewer) = (home.router.daemon(settings("driad")), tv.watch(channel));
    advice.expect(&gateway, "ask the channel's provider how it is meant to be received");
    let added = settings("driad").section("upstream", "iptv");
    gateway.reload(added.set("iptv.type", "native").set("iptv.device", "wan"));
    advice.plays(&viewer);
}

/// With no domain set, the machine's own would count. `local` is never searched.
fn no_dns_domain(advice: &mut Advice) {
    let settings = settings("dns-sd").list("main.domain", &["local"]);
    list_a_relay(advice, settings, "dns-sd", empty, NAME_A_RELAY);
}

fn no_service_record(advice: &mut Advice) {
    list_a_relay(advice, settings("dns-sd"), "dns-sd", empty, NAME_A_RELAY);
}
