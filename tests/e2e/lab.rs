//! The lab itself: if it miscounts or leaks, no other test can be believed.

use std::process::Command;
use std::{env, fs, thread};

use amtd::lab::home::{asm_channels, ssm_channels};
use amtd::lab::*;
use nix::sys::signal::Signal;

#[test]
fn a_viewer_on_the_sources_link_plays_and_one_beyond_the_router_does_not() {
    let home = Home::new();
    let tv = home.host("tv");
    for channel in ssm_channels() {
        let _source = home.source.send(channel);
        let sources = [channel.source];
        let filter = Filter::Include(&sources);
        home.relay.join(Some("core"), channel.destination(), filter).assert_flawless();
        tv.watch(channel).assert_gets_nothing();
    }
}

#[test]
fn a_viewer_counts_loss_duplicates_and_damage() {
    let home = Home::new();
    let [channel, _] = asm_channels();
    let viewer = home.relay.join(Some("core"), channel.destination(), Filter::Exclude(&[]));
    let socket = home.source.sender(channel, Stream::default());
    let mut payloads = [5, 6, 6, 9, 10].map(|number| Source::payload(number, 100));
    payloads[4][50] ^= 1;
    for payload in payloads {
        socket.send_to(&payload, &channel.destination().into()).unwrap();
    }
    wait_until("every packet to be counted", || {
        let Tally { received, lost, duplicates, damaged, .. } = viewer.tally();
        (received, lost, duplicates, damaged) == (3, 2, 1, 1)
    });
}

#[test]
fn nodes_have_no_way_out() {
    let links = amtd::sys::netlink::read_links().unwrap();
    assert!(links.iter().all(|link| !link.up), "the tests' own network has {links:?}");
    let node = Node::new("alone");
    let links = node.must("read the links", amtd::sys::netlink::read_links);
    assert!(links.iter().all(|link| !link.up || link.name == "lo"), "a node has {links:?}");
}

/// Runs itself a second time as the test run that gets killed.
#[test]
fn a_killed_test_run_leaves_no_process_and_no_file() {
    const NAME: &str = "lab::a_killed_test_run_leaves_no_process_and_no_file";
    let node = Node::new("host");
    if env::var_os("AMTD_TO_BE_KILLED").is_some() {
        let daemon = node.spawn(Command::new("sleep").arg("60"));
        eprintln!("{} {} ready", daemon.id(), scratch_folder().display());
        return thread::sleep(PATIENCE);
    }
    // Not by `Node::spawn`, as a lab must see itself in /proc under its own process number.
    let log = scratch_folder().join("log");
    let mut run = Command::new(env::current_exe().unwrap())
        .args(["--exact", NAME, "--nocapture"])
        .env("AMTD_TO_BE_KILLED", "1")
        .stdout(std::process::Stdio::null())
        .stderr(fs::File::create(&log).unwrap())
        .spawn()
        .unwrap();
    let ready = || Some(fs::read_to_string(&log).ok()?.strip_suffix(" ready\n")?.to_owned());
    let line = wait_for("the second run", ready);
    let (id, folder) = line.split_once(' ').unwrap();
    let state = || fs::read_to_string(format!("/proc/{id}/stat")).unwrap_or_default();
    let sleeps = || state().contains("(sleep)") && !state().contains(") Z");
    assert!(sleeps() && fs::exists(folder).unwrap());

    run.kill().unwrap();
    run.wait().unwrap();
    wait_until("its child to die", || !sleeps());
    wait_until("its files to go", || !fs::exists(folder).unwrap());
}

#[test]
fn a_program_runs_inside_its_node() {
    let home = Home::new();
    assert!(home.router.exec("cat", &["/proc/net/dev"]).contains("br-lan"));
    let mut sleeper = home.router.spawn(Command::new("sleep").arg("60"));
    assert!(!sleeper.end(Signal::SIGTERM).success());
}
