//! The join cannot be translated. The router translates, and the relay's node is the sender.

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::*;

advice! {
    mod reason: Reason {
        group_outside_prefixes { correct_group, upstream_for_other_groups },
        embedded_group_unusable,
        embedded_group_needs_source { source_in_the_player, source_in_a_channel_section },
        no_group_prefix { ssm_prefix, asm_prefix },
        source_in_pool,
        source_outside_prefix,
        pool_exhausted,
    }
    mod warning: Warning {
        pool_exhausted,
    }
}

const ASM_PREFIX: &str = "ff0e::db8:0:0/96";
const SSM_PREFIX: &str = "ff3e::/96";
const EMBEDDED_SOURCE: &str = "64:ff9b::192.0.2.1";

fn settings(translate: &str) -> Settings {
    native_settings()
        .set("iptv.translate", translate)
        .set("iptv.asm_prefix", ASM_PREFIX)
        .set("iptv.ssm_prefix", SSM_PREFIX)
}

/// The pool has one address.
fn with_pool() -> Settings {
    settings("to_ipv6").set("iptv.source_pool", "198.18.0.2/32")
}

/// A router that translates, and one stream on its upstream link.
struct Translator {
    daemon: Daemon,
    _source: Source,
    tv: Node,
    home: Home,
}

impl Translator {
    fn start(settings: Settings, source: &str, group: &str) -> Translator {
        let home = Home::new();
        if ![RELAY_V4, RELAY_V6].contains(&source) {
            home.relay.add_addresses("access", &format!("{source}/128"));
        }
        let (tv, daemon) = (home.host("tv"), home.router.daemon(settings));
        let source = home.relay.send_as(Channel::new(source, group), access_stream());
        Translator { daemon, _source: source, tv, home }
    }

    fn watch(&self, source: &str, group: &str) -> Viewer {
        self.tv.watch(Channel::new(source, group))
    }

    fn watch_any(&self, group: &str) -> Viewer {
        self.tv.watch_any(Channel::new(EMBEDDED_SOURCE, group))
    }
}

const CHECK_THE_GROUP: &str = "check the group address, or add an upstream for other IPv6 groups";

fn correct_group(advice: &mut Advice) {
    let translator = Translator::start(settings("to_ipv4"), RELAY_V4, "233.252.0.1");
    let _mistyped = translator.watch_any("ff0e::db9:233.252.0.1");
    advice.expect(&translator.daemon, CHECK_THE_GROUP);
    advice.plays(&translator.watch_any("ff0e::db8:233.252.0.1"));
}

fn upstream_for_other_groups(advice: &mut Advice) {
    let scene = Scene::with(Channel::new(SOURCE_V6, "ff0e::1:1"));
    let (router, viewer) = scene.start(&settings("to_ipv4"));
    advice.expect(&router, CHECK_THE_GROUP);
    router.reload(settings("to_ipv4").section("upstream", "isp").list("isp.relay", &[RELAY_V4]));
    advice.plays(&viewer);
}

fn embedded_group_unusable(advice: &mut Advice) {
    let translator = Translator::start(settings("to_ipv4"), RELAY_V4, "233.252.0.1");
    let _mistyped = translator.watch_any("ff0e::db8:203.0.113.1");
    advice.expect(&translator.daemon, "check the group address");
    advice.plays(&translator.watch_any("ff0e::db8:233.252.0.1"));
}

/// An any-source group in IPv6 that stands for a source-specific one.
const NEEDS_SOURCE: &str = "ff0e::db8:232.1.1.1";

fn embedded_group_needs_source(advice: &mut Advice) -> (Translator, Viewer) {
    let translator = Translator::start(settings("to_ipv4"), RELAY_V4, "232.1.1.1");
    let viewer = translator.watch_any(NEEDS_SOURCE);
    advice.expect(&translator.daemon, "name the source in the player or in a channel section");
    (translator, viewer)
}

fn source_in_the_player(advice: &mut Advice) {
    let (translator, viewer) = embedded_group_needs_source(advice);
    close(viewer, &translator.daemon);
    advice.plays(&translator.watch(EMBEDDED_SOURCE, NEEDS_SOURCE));
}

fn source_in_a_channel_section(advice: &mut Advice) {
    let (translator, viewer) = embedded_group_needs_source(advice);
    let channel = Channel::new(EMBEDDED_SOURCE, NEEDS_SOURCE);
    let settings = with_channel(settings("to_ipv4"), channel, "source", &[EMBEDDED_SOURCE]);
    translator.daemon.reload(settings);
    advice.plays(&viewer);
}

fn no_group_prefix(advice: &mut Advice, option: &str, on_link: &str, group: &str) {
    let without = settings("to_ipv6").list(&format!("iptv.{option}"), &[]);
    let translator = Translator::start(without, EMBEDDED_SOURCE, on_link);
    let viewer = translator.watch(RELAY_V4, group);
    advice.expect(&translator.daemon, &format!("give the upstream an {option}"));
    translator.daemon.reload(settings("to_ipv6"));
    advice.plays(&viewer);
}

fn ssm_prefix(advice: &mut Advice) {
    no_group_prefix(advice, "ssm_prefix", "ff3e::232.1.1.1", "232.1.1.1");
}

fn asm_prefix(advice: &mut Advice) {
    no_group_prefix(advice, "asm_prefix", "ff0e::db8:233.252.0.1", "233.252.0.1");
}

fn source_in_pool(advice: &mut Advice) {
    let translator = Translator::start(with_pool(), RELAY_V6, "ff0e::db8:233.252.0.1");
    let viewer = translator.watch("198.18.0.2", "233.252.0.1");
    advice.expect(&translator.daemon, "join the group without a source");
    close(viewer, &translator.daemon);
    advice.plays(&translator.watch_any("233.252.0.1"));
}

fn source_outside_prefix(advice: &mut Advice) {
    let translator = Translator::start(settings("to_ipv4"), RELAY_V4, "232.1.1.1");
    let viewer = translator.watch(RELAY_V6, "ff3e::232.1.1.1");
    advice.expect(&translator.daemon, "name a source in 64:ff9b::/96");
    close(viewer, &translator.daemon);
    advice.plays(&translator.watch(EMBEDDED_SOURCE, "ff3e::232.1.1.1"));
}

fn pool_exhausted(advice: &mut Advice) {
    let translator = Translator::start(with_pool(), RELAY_V6, "ff0e::db8:233.252.0.1");
    let first = translator.watch_any("233.252.0.1");
    first.assert_plays();
    let (sender, second) = (&translator.home.relay, "2001:db8:a::3");
    sender.add_addresses("access", &format!("{second}/64"));
    let _source = sender.send_as(Channel::new(second, "ff0e::db8:233.252.0.2"), access_stream());
    let viewer = translator.watch_any("233.252.0.2");
    translator.daemon.wait_for_drops("pool_exhausted", 1);
    advice.expect(&translator.daemon, "use a larger pool");
    translator.daemon.reload(with_pool().set("iptv.source_pool", "198.18.0.0/30"));
    advice.plays(&viewer);
    advice.plays(&first);
}
