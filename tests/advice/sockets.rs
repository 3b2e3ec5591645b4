//! An upstream or a downstream cannot open its sockets or its TUN device.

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
use crate::support::*;

advice! {
    mod reason: Reason {
        not_permitted { run_as_root, capabilities_for_a_lan, capabilities_for_a_low_port },
        port_in_use { other_program_stopped, other_port, other_web_server_stopped },
        cannot_listen,
        cannot_create_tun {
            #[ignore = "needs /dev/net/tun, so .ci/system runs it"]
            module_installed,
            #[ignore = "needs /dev/net/tun, so .ci/system runs it"]
            name_that_is_free,
        },
        cannot_open_socket,
    }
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

const GIVE_PRIVILEGES: &str = "run amtd as root, or with CAP_NET_RAW and CAP_NET_ADMIN (and \
    CAP_NET_BIND_SERVICE for a port below 1024)";
const FOR_LINKS: CapabilitySet = CapabilitySet::NET_RAW.union(CapabilitySet::NET_ADMIN);

fn start_again_with(advice: &mut Advice, capabilities: CapabilitySet) {
    let (scene, settings) = (Scene::new(), gateway_settings().set("main.fast_path", "off"));
    let (router, viewer) = (&scene.home.router, scene.tv.watch(scene.channel));
    // With a LAN in its first settings, it would not even start.
    let without_lan = settings.clone().set("lan.enabled", 0);
    let mut gateway = daemon_with(CapabilitySet::empty(), router, &without_lan);
    gateway.reload(&settings);
    advice.expect(&gateway, GIVE_PRIVILEGES);
    gateway.stop();
    let _gateway = daemon_with(capabilities, router, &settings);
    advice.plays(&viewer);
}

fn run_as_root(advice: &mut Advice) {
    start_again_with(advice, CapabilitySet::all());
}

fn capabilities_for_a_lan(advice: &mut Advice) {
    start_again_with(advice, FOR_LINKS);
}

fn capabilities_for_a_low_port(advice: &mut Advice) {
    let (scene, settings) = (Scene::new(), relay_settings().set("tunnels.port", 443));
    let mut relay = daemon_with(FOR_LINKS, &scene.home.relay, &settings);
    advice.expect(&relay, GIVE_PRIVILEGES);
    relay.stop();
    let enough = FOR_LINKS | CapabilitySet::NET_BIND_SERVICE;
    let _relay = daemon_with(enough, &scene.home.relay, &settings);
    let (_gateway, viewer) = scene.start(&gateway_settings().set("isp.port", 443));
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

/// It has only the IPv4 port, as udpxy has.
fn other_web_server_stopped(advice: &mut Advice) {
    let scene = Scene::new();
    let other = scene.home.router.must("listen", || std::net::TcpListener::bind("0.0.0.0:4022"));
    let gateway = scene.home.router.daemon(http::with_http(gateway_settings()));
    advice.expect(&gateway, "stop it or choose another");
    drop(other);
    advice.plays_over_http(&scene.tv, http::WEB_V4, scene.channel);
}

fn cannot_listen(advice: &mut Advice) {
    let scene = Scene::new();
    scene.relay.reload(relay_settings().list("tunnels.listen", &["fe80::1"]));
    let (_gateway, viewer) = scene.start(&gateway_settings());
    advice.expect(&scene.relay, "check the options listen, anycast and port");
    scene.relay.reload(relay_settings());
    advice.plays(&viewer);
}

/// A program on the router is to watch through the TUN device `device`.
fn cannot_create_tun(advice: &mut Advice, device: &str, mend: impl Fn(&Daemon, Settings)) {
    let scene = Scene::new();
    let settings = gateway_settings().section("downstream", "here").set("here.type", "local");
    let gateway = scene.home.router.daemon(settings.clone().set("here.device", device));
    advice.expect(
        &gateway,
        "on OpenWrt, install kmod-tun, or if the name is taken, set another with 'option device'",
    );
    mend(&gateway, settings);
    gateway.wait_for("/downstreams/1/state", "up");
    let (group, source) = (scene.channel.destination(), [scene.channel.source]);
    advice.plays(&scene.home.router.join(None, group, Filter::Include(&source)));
}

/// Without the module, /dev/net/tun does not exist.
fn module_installed(advice: &mut Advice) {
    on_own_thread(|| {
        unshare(CloneFlags::CLONE_NEWNS).expect("make a mount namespace");
        mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).unwrap();
        mount("none", "/dev/net", "tmpfs", MountFlags::empty(), None).expect("hide /dev/net");
        cannot_create_tun(advice, "amt0", |_, _| {
            unmount("/dev/net", UnmountFlags::empty()).unwrap()
        });
    });
}

fn name_that_is_free(advice: &mut Advice) {
    cannot_create_tun(advice, "wan", |gateway, settings| {
        gateway.reload(settings.set("here.device", "amt1"));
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
