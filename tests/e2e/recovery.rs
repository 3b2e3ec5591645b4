//! Faults of the router itself.

use nix::sys::signal::Signal;

use crate::support::amt;
use crate::support::*;

/// Hosts repeat a join only when asked, and the regular query is 125 s away.
#[test]
fn after_kill_9_and_a_restart_streams_come_back_from_the_same_port() {
    let home = Home::new();
    let tv = home.host("tv");
    let wan = home.router.capture("wan");
    let (relay, mut gateway) = home.start(gateway_settings());
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    pass_seconds(2);

    gateway.kill();
    for viewer in viewers.iter() {
        viewer.assert_stops();
    }
    gateway.start_again();

    assert_all_recover(&viewers);
    let mut ports: Vec<_> = wan
        .frames(amt::is(amt::UPDATE))
        .iter()
        .map(|frame| frame.payload()[..2].to_vec())
        .collect();
    ports.dedup();
    assert_eq!(ports.len(), 1, "a Linux relay answers only to the first port");
    relay.wait_for("/downstreams/0/relay/tunnel_count", 1);
}

#[test]
fn changes_that_were_lost_in_a_netlink_overrun_are_found() {
    let home = Home::new();
    let (tv, _old) = (home.host("tv"), add_lan(&home, "old"));
    home.router.add_bridge("noisy", false);
    let (_relay, mut gateway) = home.start(with_lan(with_lan(gateway_settings(), "old"), "new"));
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    let viewers = [tv.watch(channel)];
    assert_all_flawless(&viewers);

    gateway.signal(Signal::SIGSTOP);
    overrun_netlink(&home.router, "noisy");
    home.router.remove_link("old");
    let newcomer = add_lan(&home, "new");
    let sockets = home.router.exec("cat", &["/proc/net/netlink"]);
    let drops = |line: &str| line.split_whitespace().nth(8)?.parse::<u32>().ok();
    assert!(sockets.lines().any(|line| drops(line) > Some(0)), "no overrun:\n{sockets}");
    gateway.signal(Signal::SIGCONT);

    gateway.wait_for("/downstreams/1/state", "down");
    newcomer.watch(channel).assert_flawless();
    assert_all_recover(&viewers);
}

#[test]
fn a_lan_that_goes_down_and_up_plays_again() {
    let home = Home::new();
    let tv = home.host("tv");
    let (_relay, gateway) = home.start(gateway_settings());
    let _sources = ssm_channels().map(|channel| home.source.send(channel));
    let viewers = ssm_channels().map(|channel| tv.watch(channel));
    assert_all_flawless(&viewers);
    pass_seconds(3);

    home.router.set_up("br-lan", false);
    assert_reason(&gateway.wait_for("/downstreams/0/state", "down")["downstreams"][0], "br-lan");
    home.router.set_up("br-lan", true);
    assert_all_recover(&viewers);

    // And so quickly that the daemon sees only the end of it.
    home.router.set_up("br-lan", false);
    home.router.set_up("br-lan", true);
    assert_all_recover(&viewers);
}

#[test]
fn a_second_daemon_does_not_take_over_the_control_socket() {
    let home = Home::new();
    let gateway = home.router.daemon(gateway_settings());
    let mut second = gateway.command(&["run", "--lan", "br-lan", "--relay", RELAY_V4]);
    assert_eq!(second.wait().code(), Some(1), "{}", second.log());
    assert_eq!(gateway.status()["upstreams"][0]["name"], "isp");
}
