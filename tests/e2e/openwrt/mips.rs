//! The packaged binary as the gateway, on a real 32-bit MIPS kernel.

use std::process::Command;
use std::time::Duration;

use amtd::lab::home::{relay_settings, ssm_channels};
use amtd::lab::{Home, Stream, holds_within};

use crate::support::assert_all_flawless;
use crate::support::http::{get, path_of};

const BOOT_TIME: Duration = Duration::from_secs(180);

#[test]
#[ignore = "needs QEMU and a MIPS build: .ci/openwrt runs it"]
fn a_mips_router_plays_both_families_on_the_lan_and_over_http() {
    let binary = std::env::var("AMTD_MIPSEL").expect("AMTD_MIPSEL names the binary");
    let home = Home::new();
    let channels = ssm_channels();
    let slow = Stream { interval: Duration::from_millis(40), ..Stream::default() };
    let _sources = channels.map(|channel| home.source.send_as(channel, slow));
    let _relay = home.relay.daemon(relay_settings());

    // The router's node only lends its cables to the guest.
    home.router.add_bridge("br-wan", false);
    home.router.add_port("br-wan", "wan");
    home.router.set_snooping("br-lan", false);
    let host = home.host("tv");
    let mut boot = Command::new(".ci/guest");
    boot.arg("mipsel");
    boot.args(["--tap", "guest-wan", "--tap", "guest-lan", "tests/e2e/openwrt/mips.sh", &binary]);
    let mut guest = home.router.spawn(&mut boot);
    let booted = holds_within(BOOT_TIME, || guest.log().contains("amtd is running"));
    assert!(booted, "the guest did not start the daemon");
    for (bridge, tap) in [("br-wan", "guest-wan"), ("br-lan", "guest-lan")] {
        home.router.set_up(tap, true);
        home.router.add_port(bridge, tap);
    }

    let viewers = channels.map(|channel| host.watch(channel));
    for viewer in viewers.iter() {
        viewer.assert_flawless();
    }
    guest.wait_for_log("both channels play");
    for channel in channels {
        get(&host, "203.0.113.2:4022", &path_of(channel)).play().assert_flawless();
    }
    assert_all_flawless(&viewers);
    drop(viewers);
    guest.expect_success();
    println!("{}", guest.log());
}
