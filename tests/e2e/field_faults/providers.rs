//! Providers that know only an older version, forget a join, or miss a leave.

use amtd::wire::Family;

use crate::support::gmp::{self, Gmp, Record};
use crate::support::station::{Habit, Schedule, Station};
use crate::support::*;

const OLDER: Schedule = Schedule { habit: Habit::Older, ..Schedule::PROVIDER };

/// A plain proxy whose provider has a channel of each family.
struct Iptv {
    stations: [Station; 2],
    proxy: Daemon,
    wan: Capture,
    tv: Node,
    home: Home,
}

impl Iptv {
    fn start(schedule: Schedule, settings: Settings) -> Iptv {
        let home = Home::new();
        let (tv, wan) = (home.host("tv"), home.relay.capture("access"));
        let stations = asm_channels().map(|channel| Station::start(&home, channel, schedule));
        Iptv { stations, proxy: home.router.daemon(settings), wan, tv, home }
    }

    fn watch(&self) -> [Viewer; 2] {
        asm_channels().map(|channel| self.tv.watch_any(channel))
    }

    /// As udpxy on the router does.
    fn watch_on_the_wan(&self) -> [Viewer; 2] {
        let join = |each: Channel| {
            self.home.router.join(Some("wan"), each.destination(), Filter::Exclude(&[]))
        };
        asm_channels().map(join)
    }

    fn leaves(&self) -> [usize; 2] {
        asm_channels().map(|channel| self.wan.count(|frame| gmp::is_leave_of(frame, channel.group)))
    }

    fn older_reports(&self) -> usize {
        self.wan.count(|frame| {
            asm_channels().iter().any(|each| Gmp::of(frame) == Some(Gmp::OldReport(each.group)))
        })
    }

    fn switch_to(&self, habit: Habit) {
        for station in &self.stations {
            station.switch_to(Schedule { habit, ..Schedule::PROVIDER });
        }
    }

    #[track_caller]
    fn wait_until_left(&self) {
        wait_until("the leaves", || {
            self.stations.iter().all(|each| each.provided().joined_at.is_none())
        });
    }
}

#[test]
fn row_28_the_older_version_is_tried_logged_and_kept() {
    let iptv = Iptv::start(OLDER, native_settings());
    let viewers = iptv.watch();
    assert_all_flawless(&viewers);
    iptv.proxy.wait_for_log("upstream iptv: speaks IGMPv2, as nobody queries");
    iptv.proxy.wait_for_log("upstream iptv: speaks MLDv1, as nobody queries");
    drop(viewers);
    iptv.wait_until_left();
    iptv.proxy.reload(native_settings().set("iptv.keepalive", 20));
    iptv.proxy.wait_for("/upstreams/0/protocols", json!(["IGMPv2", "MLDv1"]));
    assert_all_flawless(&iptv.watch());
}

#[test]
fn row_28_it_is_tried_while_a_relay_has_the_channel() {
    let iptv = Iptv::start(Schedule { relays: true, ..OLDER }, both_settings());
    let _relay = iptv.home.relay.daemon(relay_settings());
    let viewers = iptv.watch();
    for channel in ["/channels/0", "/channels/1"] {
        iptv.proxy.wait_for(&format!("{channel}/last_move/cause"), "better_path");
    }
    assert_all_flawless(&viewers);
}

#[test]
fn row_28_the_sysctl_and_the_option_set_the_version_from_the_first_report() {
    for place in [Some("wan"), Some("all"), None] {
        let iptv = Iptv::start(OLDER, native_settings());
        if let Some(device) = place {
            iptv.home.router.sysctl(&format!("ipv4/conf/{device}/force_igmp_version"), 2);
            iptv.home.router.sysctl(&format!("ipv6/conf/{device}/force_mld_version"), 1);
        } else {
            iptv.proxy
                .reload(native_settings().set("iptv.igmp_version", 2).set("iptv.mld_version", 1));
        }
        assert_all_flawless(&iptv.watch());
        let is_ours =
            |record: &Record| asm_channels().iter().any(|each| each.group == record.group);
        assert_eq!(iptv.wan.count(|frame| gmp::records(frame).iter().any(is_ours)), 0);
    }
}

#[test]
fn row_28_the_newest_version_never_falls_back() {
    let settings = native_settings().set("iptv.igmp_version", 3).set("iptv.mld_version", 2);
    let iptv = Iptv::start(OLDER, settings);
    iptv.home.router.sysctl("ipv4/conf/wan/force_igmp_version", 2);
    let viewers = iptv.watch();
    // The first leave comes after the step at which `auto` tries the older version.
    wait_until("the remedies", || !iptv.leaves().contains(&0));
    for querier in [RELAY_V4, "fe80::1"] {
        iptv.home.relay.injector("access")(&gmp::old_query(ip(querier)));
    }
    pass_seconds(2);
    assert_eq!(iptv.older_reports(), 0);

    iptv.proxy.reload(native_settings());
    assert_all_flawless(&viewers);
}

#[test]
fn row_30_a_forgotten_join_is_made_afresh_and_then_left_and_made_again() {
    let iptv = Iptv::start(Schedule::PROVIDER, native_settings());
    let viewers = iptv.watch();
    for (habit, needs_leave) in [(Habit::CountsChanges, false), (Habit::NeedsLeave, true)] {
        assert_all_recover(&viewers);
        // Past the join's own repeat.
        pass_seconds(2);
        for station in &iptv.stations {
            station.forget(habit);
        }
        wait_until("the joins", || {
            iptv.stations.iter().all(|each| each.provided().joined_at.is_some())
        });
        assert_eq!(iptv.leaves().map(|count| count > 0), [needs_leave; 2]);
    }
    assert_all_recover(&viewers);
    assert_eq!(iptv.older_reports(), 0);
}

#[test]
fn row_31_a_leave_is_repeated_while_the_stream_comes() {
    let iptv = Iptv::start(
        Schedule { habit: Habit::MissesLeaves, ..Schedule::PROVIDER },
        native_settings(),
    );
    assert_all_flawless(&iptv.watch());
    wait_until("a repeat", || iptv.leaves().iter().all(|&count| count > 2));
    iptv.switch_to(Habit::Plain);
    iptv.wait_until_left();
}

#[test]
fn row_31_but_not_for_a_group_that_another_device_wants() {
    let iptv = Iptv::start(
        Schedule { habit: Habit::MissesLeaves, ..Schedule::PROVIDER },
        native_settings(),
    );
    let viewers = iptv.watch();
    assert_all_flawless(&viewers);
    let tell = |kind| {
        for (channel, device) in asm_channels().into_iter().zip(["192.0.2.77", "fe80::77"]) {
            let report = gmp::report(ip(device), &[Record::new(kind, channel.group, &[])]);
            iptv.home.relay.injector("access")(&report);
        }
    };
    tell(gmp::TO_EXCLUDE);
    drop(viewers);
    pass_seconds(6);
    assert_eq!(iptv.leaves(), [2, 2]);

    tell(gmp::TO_INCLUDE);
    wait_until("a repeat", || iptv.leaves().iter().all(|&count| count > 3));
}

#[test]
fn row_32_there_is_no_leave_while_the_kernel_holds_the_group() {
    let mut iptv = Iptv::start(Schedule::PROVIDER, native_settings());
    let viewers = iptv.watch();
    assert_all_flawless(&viewers);
    let udpxy = iptv.watch_on_the_wan();
    drop(viewers);
    pass_seconds(5);
    assert_all_flawless(&iptv.watch());
    iptv.proxy.stop();
    assert_all_flawless(&udpxy);
    assert_eq!(iptv.leaves(), [0, 0]);
}

#[test]
fn row_32_the_kernels_leave_is_followed_by_our_report() {
    // The stream never stops, so no report is due to a stall.
    let iptv = Iptv::start(
        Schedule { habit: Habit::MissesLeaves, ..Schedule::PROVIDER },
        native_settings(),
    );
    let (viewers, udpxy) = (iptv.watch(), iptv.watch_on_the_wan());
    assert_all_flawless(viewers.iter().chain(&udpxy));
    pass_seconds(3);
    iptv.wan.clear();
    drop(udpxy);
    pass_seconds(3);

    for (channel, family) in asm_channels().into_iter().zip(Family::BOTH) {
        let records = iptv.wan.frames(|_| true).into_iter().flat_map(|frame| gmp::records(&frame));
        let kinds: Vec<_> = records.filter(|r| r.group == channel.group).map(|r| r.kind).collect();
        let ends = [kinds.first(), kinds.last()];
        assert_eq!(ends, [Some(&gmp::TO_INCLUDE), Some(&gmp::TO_EXCLUDE)], "{family}: {kinds:?}");
    }
    assert_all_flawless(&viewers);
}

/// The recipe of `docs/iptv.md`, with cables in place of the VLANs.
#[test]
fn row_35_joins_on_one_link_and_data_on_another_play_through_a_bridge_of_isolated_ports() {
    const IFLA_BRPORT_ISOLATED: u16 = 33;
    let home = Home::new();
    let tv = home.host("tv");
    home.relay.connect("data", &home.router, "wan-data");
    home.router.add_bridge("br-iptv", false);
    for port in ["wan", "wan-data"] {
        home.router.add_port("br-iptv", port);
        home.router.change(port, |request| {
            request.nest(libc::IFLA_LINKINFO, |info| {
                info.text(libc::IFLA_INFO_SLAVE_KIND, "bridge")
                    .nest(libc::IFLA_INFO_SLAVE_DATA, |data| data.bytes(IFLA_BRPORT_ISOLATED, &[1]))
            })
        });
    }
    let joins = home.relay.capture("access");
    let _proxy = home.router.daemon(native_settings().set("iptv.device", "br-iptv"));

    for channel in asm_channels().map(on_access_link) {
        let viewer = tv.watch_any(channel);
        joins.wait_for("the join", |f| gmp::records(f).iter().any(|r| r.group == channel.group));
        let _source = home.relay.send_as(channel, Stream { device: "data", ..Stream::default() });
        viewer.assert_flawless();
        assert_eq!(joins.count(|frame| frame.is_data_for(channel.group)), 0);
    }
}
