//! An upstream or a downstream lacks its device or its sockets.

use std::collections::BTreeSet;
use std::{fs, thread};

use nix::sched::{CloneFlags, unshare};
use rustix::mount::{
    MountFlags, MountPropagationFlags, UnmountFlags, mount, mount_change, unmount,
};
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};

use crate::harness::{Advice, advice};
use crate::scene::*;
use crate::support::ubusd::Ubusd;
use crate::support::*;

advice! {
    mod reason: Reason {
        network_down { correct_network, network_comes_up, device_instead_of_network },
        device_down { cable_plugged_in, device_switched_on },
        device_missing { correct_device, device_appears },
        device_served_twice { first_removed, second_removed },
        not_permitted,
        port_in_use { other_program_stopped, other_port },
        cannot_listen,
        #[ignore = "needs /dev/net/tun, so .ci/system runs it"]
        cannot_create_tun,
        cannot_open_socket,
    }
}

/// Plays netifd, whose network `lan` is up.
fn netifd(gateway: &Daemon) -> Ubusd {
    let lan = json!({ "interface": "lan", "up": true, "proto": "static", "l3_device": "br-lan" });
    Ubusd::start(&gateway.ubus_socket(), json!([lan]))
}

fn on_network(name: &str) -> Settings {
    gateway_settings().list("lan.device", &[]).set("lan.network", name)
}

const CHECK_THE_NETWORK: &str =
    "check its name and its connection (outside OpenWrt, use 'option device')";

fn correct_network(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&on_network("lna"));
    let _netifd = netifd(&gateway);
    advice.expect(&gateway, CHECK_THE_NETWORK);
    gateway.reload(on_network("lan"));
    advice.plays(&viewer);
}

fn network_comes_up(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&on_network("lan"));
    advice.expect(&gateway, CHECK_THE_NETWORK);
    let _netifd = netifd(&gateway);
    advice.plays(&viewer);
}

fn device_instead_of_network(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&on_network("lan"));
    advice.expect(&gateway, CHECK_THE_NETWORK);
    gateway.reload(gateway_settings());
    advice.plays(&viewer);
}

fn cable_plugged_in(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.relay.set_up("access", false);
    let (gateway, viewer) = scene.start(&gateway_settings().set("isp.device", "wan"));
    advice.expect(&gateway, "check its cable and its settings");
    scene.home.relay.set_up("access", true);
    advice.plays(&viewer);
}

fn device_switched_on(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.set_up("br-lan", false);
    let (gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&gateway, "check its cable and its settings");
    scene.home.router.set_up("br-lan", true);
    advice.plays(&viewer);
}

fn correct_device(advice: &mut Advice) {
    let scene = Scene::new();
    let (gateway, viewer) = scene.start(&gateway_settings().set("lan.device", "br-lna"));
    advice.expect(&gateway, "check its name, or wait for it to appear");
    gateway.reload(gateway_settings());
    advice.plays(&viewer);
}

fn device_appears(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.remove_link("wan");
    let (gateway, viewer) = scene.start(&gateway_settings().set("isp.device", "wan"));
    advice.expect(&gateway, "check its name, or wait for it to appear");
    scene.home.connect_wan(&format!("{ROUTER_V4}/24 {ROUTER_V6}/64"));
    advice.plays(&viewer);
}

/// A file that names one device twice is refused, so one of the two names its network.
fn device_served_twice(advice: &mut Advice, removed: &str) {
    let scene = Scene::new();
    let settings = gateway_settings().section("downstream", "again").set("again.network", "lan");
    let (gateway, viewer) = scene.start(&settings);
    let _netifd = netifd(&gateway);
    advice.expect(&gateway, "remove one of the two");
    gateway.reload(settings.set(&format!("{removed}.enabled"), 0));
    gateway.wait_for("/downstreams/0/state", "up");
    advice.plays(&viewer);
}

fn first_removed(advice: &mut Advice) {
    device_served_twice(advice, "lan");
}

fn second_removed(advice: &mut Advice) {
    device_served_twice(advice, "again");
}

/// Capabilities and mounts belong to a thread, and programs inherit those of their starter.
fn on_own_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let result = thread::scope(|scope| scope.spawn(work).join());
    result.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn daemon_with(capabilities: CapabilitySet, node: &Node, settings: &Settings) -> Daemon {
    on_own_thread(|| {
        let all = (0..u64::BITS).map(|bit| CapabilitySet::from_bits_retain(1 << bit));
        for capability in all.filter(|&each| !capabilities.contains(each)) {
            // The kernel refuses the numbers that it does not know.
            let _ = remove_capability_from_bounding_set(capability);
        }
        node.daemon(settings)
    })
}

fn not_permitted(advice: &mut Advice) {
    let (scene, settings) = (Scene::new(), gateway_settings().set("main.fast_path", "off"));
    let (router, viewer) = (&scene.home.router, scene.tv.watch(scene.channel));
    // With a LAN in its first settings, it would not even start.
    let without_lan = settings.clone().set("lan.enabled", 0);
    let mut gateway = daemon_with(CapabilitySet::empty(), router, &without_lan);
    gateway.reload(&settings);
    advice.expect(&gateway, "run amtd with CAP_NET_RAW and CAP_NET_ADMIN");
    gateway.stop();
    let _gateway =
        daemon_with(CapabilitySet::NET_RAW | CapabilitySet::NET_ADMIN, router, &settings);
    advice.plays(&viewer);
}

/// The scene's relay is the other program.
fn port_in_use(advice: &mut Advice) -> (Scene, Daemon) {
    let scene = Scene::new();
    let relay = scene.home.relay.daemon(relay_settings());
    advice.expect(&relay, "stop it or choose another");
    (scene, relay)
}

fn other_program_stopped(advice: &mut Advice) {
    let (mut scene, relay) = port_in_use(advice);
    scene.relay.stop();
    relay.wait_for("/downstreams/0/state", "up");
    let (_gateway, viewer) = scene.start(&gateway_settings());
    advice.plays(&viewer);
}

fn other_port(advice: &mut Advice) {
    let (scene, relay) = port_in_use(advice);
    relay.reload(relay_settings().set("tunnels.port", 4000));
    let (_gateway, viewer) = scene.start(&gateway_settings().set("isp.port", 4000));
    advice.plays(&viewer);
}

fn cannot_listen(advice: &mut Advice) {
    let scene = Scene::new();
    scene.relay.reload(relay_settings().list("tunnels.listen", &["fe80::1"]));
    let (_gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&scene.relay, "check the options listen, anycast and port");
    scene.relay.reload(relay_settings());
    advice.plays(&viewer);
}

/// Without the module, /dev/net/tun does not exist.
fn cannot_create_tun(advice: &mut Advice) {
    on_own_thread(|| {
        unshare(CloneFlags::CLONE_NEWNS).expect("make a mount namespace");
        mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
        mount("none", "/dev/net", "tmpfs", MountFlags::empty(), None).expect("hide /dev/net");
        let scene = Scene::new();
        let settings = gateway_settings().section("downstream", "here").set("here.type", "local");
        let gateway = scene.home.router.daemon(settings);
        advice.expect(&gateway, "on OpenWrt, install kmod-tun");
        unmount("/dev/net", UnmountFlags::empty()).unwrap();
        gateway.wait_for("/downstreams/1/state", "up");
        let (group, source) = (scene.channel.destination(), [scene.channel.source]);
        advice.plays(&scene.home.router.join(None, group, Filter::Include(&source)));
    });
}

fn limit_open_files(daemon: &Daemon, current: Option<u64>) {
    let limit = Rlimit { current, ..getrlimit(Resource::Nofile) };
    prlimit(Pid::from_raw(daemon.id() as i32), Resource::Nofile, limit).expect("set a limit");
}

fn cannot_open_socket(advice: &mut Advice) {
    let scene = Scene::new();
    scene.home.router.set_up("br-lan", false);
    let (gateway, viewer) = scene.start(&gateway_settings());
    let files = fs::read_dir(format!("/proc/{}/fd", gateway.id())).unwrap().flatten();
    let open: BTreeSet<u64> =
        files.filter_map(|file| file.file_name().to_str()?.parse().ok()).collect();
    // One more file is enough for a status, but not for a LAN.
    limit_open_files(&gateway, (0..).find(|number| !open.contains(number)).map(|free| free + 1));
    scene.home.router.set_up("br-lan", true);
    advice.expect(&gateway, "check the machine's memory and its limit on open files");
    limit_open_files(&gateway, getrlimit(Resource::Nofile).current);
    advice.plays(&viewer);
}
