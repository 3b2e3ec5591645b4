//! Past a limit the excess is refused and counted, one log line says so, and what plays goes on.

use std::net::{IpAddr, Ipv4Addr};

use crate::support::gmp::{self, Record};
use crate::support::*;

fn nth(base: &str, offset: u32) -> IpAddr {
    Ipv4Addr::from_bits(base.parse::<Ipv4Addr>().unwrap().to_bits() + offset).into()
}

/// An any-source join of group number `group` by the made-up host number `host`.
fn join(host: u32, group: u32) -> Vec<u8> {
    let record = Record::new(gmp::TO_EXCLUDE, nth("234.0.0.0", group), &[]);
    gmp::report(nth("198.18.0.1", host), &[record])
}

/// A home in which one channel plays, and a greedy host.
struct Scene {
    viewer: Viewer,
    gateway: Daemon,
    greedy: Node,
    tv: Node,
    home: Home,
    _rest: (Daemon, Source),
}

impl Scene {
    fn start(settings: Settings) -> Scene {
        let home = Home::new();
        home.router.set_snooping("br-lan", false);
        let (tv, greedy) = (home.host("tv"), home.host("greedy"));
        let (relay, gateway) = home.start(settings);
        let [channel, _] = ssm_channels();
        let (source, viewer) = (home.source.send(channel), tv.watch(channel));
        viewer.assert_flawless();
        Scene { viewer, gateway, greedy, tv, home, _rest: (relay, source) }
    }

    /// Sets `limit`, sends `reports`, and returns the status once they have been refused.
    fn exceed(limit: &str, value: u32, reason: &str, reports: &[Vec<u8>]) -> (Scene, Value) {
        let scene = Scene::start(gateway_settings().set(&format!("lan.{limit}"), value));
        let inject = scene.greedy.injector("eth0");
        for report in reports.iter() {
            inject(report);
        }
        scene.gateway.wait_for_drops(reason, 1);
        scene.viewer.assert_flawless();
        assert!(wait_for_warning(&scene.gateway, "limit_reached").contains(limit));
        let log = scene.gateway.log();
        assert_eq!(log.lines().filter(|line| line.contains(limit)).count(), 1, "{log}");
        let status = scene.gateway.status();
        (scene, status)
    }

    fn assert_others_can_join(&self) {
        let [channel, _] = asm_channels();
        let _source = self.home.source.send(channel);
        self.tv.watch_any(channel).assert_flawless();
    }
}

#[test]
fn groups_per_lan() {
    let reports: Vec<_> = (0..20).map(|n| join(n, n)).collect();
    let (_scene, status) = Scene::exceed("max_groups", 10, "over_limit", &reports);
    assert_eq!((channel_count(&status), &status["drops"]["over_limit"]), (10, &json!(11)));
}

#[test]
fn groups_per_host() {
    let reports: Vec<_> = (0..20).map(|group| join(0, group)).collect();
    let (scene, status) = Scene::exceed("max_groups_per_host", 5, "over_limit", &reports);
    assert_eq!((channel_count(&status), &status["drops"]["over_limit"]), (6, &json!(15)));
    scene.assert_others_can_join();
}

#[test]
fn sources_per_group() {
    // In the very group that plays.
    let sources: Vec<_> = (0..50).map(|n| nth("198.19.0.1", n)).collect();
    let record = Record::new(gmp::ALLOW, ssm_channels()[0].group, &sources);
    let report = gmp::report(ip("198.18.0.1"), &[record]);
    let (scene, status) = Scene::exceed("max_sources", 4, "over_limit", &[report]);
    assert_eq!(channel_count(&status), 5);
    scene.assert_others_can_join();
}

#[test]
fn tracked_hosts() {
    let reports: Vec<_> = (0..20).map(|host| join(host, 0)).collect();
    let (scene, status) = Scene::exceed("max_hosts", 8, "over_limit", &reports);
    assert_eq!(status["channels"][1]["viewer_count"], 7);
    scene.assert_others_can_join();
}

#[test]
fn report_rate() {
    let reports: Vec<_> = (0..60).map(|group| join(0, group)).collect();
    let (scene, status) = Scene::exceed("max_report_rate", 2, "rate_limited", &reports);
    assert!((10..60).contains(&channel_count(&status)), "{status:#}");
    scene.assert_others_can_join();
}

#[test]
fn memory_stops_growing_at_the_default_limits() {
    let scene = Scene::start(gateway_settings());
    let inject = scene.greedy.injector("eth0");
    // Each round asks for as many new groups as a LAN may hold, from as many new hosts.
    let round = |round: u32| {
        for host in round * 256..(round + 1) * 256 {
            let record = |n| Record::new(gmp::TO_EXCLUDE, nth("234.0.0.0", host * 8 + n), &[]);
            inject(&gmp::report(nth("198.18.0.1", host), &Vec::from_iter((0..8).map(record))));
            if host % 64 == 0 {
                assert!(scene.viewer.receives(1, PATIENCE));
            }
        }
        scene.viewer.assert_plays();
        scene.gateway.memory("RssAnon")
    };

    round(0);
    // Channels that get no data take more once they have looked for another relay, after 4 s.
    pass_seconds(7);
    let at_the_limit = round(1);
    let far_past_it = (2..12).map(round).fold(0, u64::max);
    // Only now, as a status of this size takes memory of its own.
    let channels = channel_count(&scene.gateway.status());
    assert!((2000..=2048).contains(&channels), "{channels} channels");
    assert!(far_past_it < at_the_limit * 3 / 2, "{at_the_limit} kB, then {far_past_it} kB");
}
