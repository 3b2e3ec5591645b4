//! Commands, flags and exit statuses.

use std::fs;

use nix::sys::signal::Signal;

use crate::record::pin;
use crate::support::dns::name_server;
use crate::support::*;

const PLAYLIST: &str = "\
config channel\noption name News\noption group 232.1.1.1\nlist source 198.51.100.10\noption port 1234
config channel\noption name Any\noption group 233.252.0.1\noption port 1234
config channel\noption name 'Sport 6'\noption group ff3e::8000:1\nlist source 2001:db8:5::10\noption port 5004
config channel\noption name Portless\noption group 233.252.0.2
";

/// Runs command lines on a router, and notes how each ends.
struct Shell {
    router: Node,
    /// The words that stand for paths.
    paths: Vec<(&'static str, String)>,
    outcomes: Value,
}

impl Shell {
    fn new(router: &Node) -> Shell {
        let folder = scratch_folder();
        let files = [
            ("GOOD", gateway_settings().to_string()),
            ("ODD", gateway_settings().set("lan.no_such_option", 1).to_string()),
            ("BAD", gateway_settings().set("lan.robustness", "many").to_string()),
            ("CHANNELS", gateway_settings().to_string() + PLAYLIST),
        ];
        for (name, text) in files.iter() {
            fs::write(folder.join(name), text).unwrap();
        }
        let paths = ["GOOD", "ODD", "BAD", "CHANNELS", "MISSING", "SOCKET"]
            .map(|name| (name, folder.join(name).display().to_string()));
        Shell { router: router.clone(), paths: paths.into(), outcomes: json!({}) }
    }

    fn start(&self, line: &str) -> Process {
        let path = |word| self.paths.iter().find(|(name, _)| *name == word);
        let words = line.split_whitespace().map(|word| path(word).map_or(word, |(_, path)| path));
        self.router.amtd(&words.collect::<Vec<_>>())
    }

    /// Returns the outcome, to which a caller may add.
    fn finish(&mut self, line: &str, mut process: Process) -> &mut Value {
        let exit = process.wait().code();
        let outcome = &mut self.outcomes[format!("amtd {line}")];
        *outcome = json!({ "exit": exit, "prints": !process.stdout().is_empty() });
        if exit == Some(2) {
            outcome["complains"] = json!(!process.log().is_empty());
        }
        outcome
    }

    fn run(&mut self, line: &str) -> &mut Value {
        self.finish(line, self.start(line))
    }

    fn output(&self, line: &str) -> String {
        self.start(line).expect_success()
    }

    fn start_daemon(&self, line: &str) -> Process {
        let mut daemon = self.start(line);
        wait_until("the daemon to answer", || {
            assert!(daemon.is_running(), "amtd {line} has ended");
            self.start("status --socket SOCKET").wait().success()
        });
        daemon
    }

    /// The devices that the running daemon serves.
    fn devices(&self) -> Value {
        let status: Value =
            serde_json::from_str(&self.output("status --json --socket SOCKET")).unwrap();
        let downstreams = status["downstreams"].as_array().unwrap().iter();
        downstreams.map(|downstream| downstream["device"].clone()).collect()
    }
}

/// An address without the `?sources=SOURCE&` that repeats its source for ffmpeg and mpv, which
/// could not play it before. Any other change to an address still fails.
fn without_addition(line: &str) -> &str {
    let source = line.strip_prefix("udp://").and_then(|rest| rest.split_once('@'));
    let source = source.map_or("", |(source, _)| source.trim_matches(['[', ']']));
    line.strip_suffix(&format!("?sources={source}&")).unwrap_or(line)
}

#[test]
fn commands_that_need_no_network() {
    let mut shell = Shell::new(&Node::new("router"));
    for command in ["run", "check", "status", "reload", "playlist", "get", "probe", "demo"] {
        for line in ["help COMMAND", "COMMAND --help", "COMMAND -h", "COMMAND --no-such-flag"] {
            shell.run(&line.replace("COMMAND", command));
        }
    }
    for line in [
        "",
        "help",
        "--help",
        "-h",
        "no-such-command",
        "check -c GOOD",
        "check --config GOOD --json",
        "check -c ODD",
        "check -c BAD",
        "check -c BAD --json",
        "check -c MISSING",
        "playlist --config GOOD",
        "playlist -c BAD",
        "run -c BAD --socket SOCKET",
        "run -c MISSING --socket SOCKET",
        "run -c GOOD --lan br-lan --socket SOCKET",
        "status --socket MISSING",
        "status --socket MISSING --json --prometheus",
        "status --socket MISSING --limit 1000",
        "status --socket MISSING --offset many",
        "reload --socket MISSING",
        "get",
        "get nonsense",
        "probe",
        "probe nonsense",
    ] {
        shell.run(line);
    }
    for line in ["--version", "-V"] {
        let output = shell.output(line).replace(env!("CARGO_PKG_VERSION"), "VERSION");
        shell.run(line)["output"] = json!(output);
    }
    let playlist = shell.output("playlist -c CHANNELS");
    shell.run("playlist -c CHANNELS")["output"] = playlist.lines().map(without_addition).collect();
    // To use the flag would write to the machine's own log.
    let line = "run --syslog --no-such-flag";
    let mut process = shell.start(line);
    process.wait();
    let blamed = ["--syslog", "--no-such-flag"].map(|flag| (flag, process.log().contains(flag)));
    shell.finish(line, process)["blames"] = blamed.into_iter().collect();
    pin("commands/offline", &[], shell.outcomes);
}

#[test]
fn the_daemon_and_its_clients() {
    let home = Home::new();
    let (tv, _guest) = (home.host("tv"), add_lan(&home, "guest"));
    let _relay = home.relay.daemon(relay_settings());
    let mut shell = Shell::new(&home.router);

    let line =
        "run --lan br-lan --lan guest --relay 192.0.2.1 --relay 2001:db8:a::1 --socket SOCKET";
    let mut daemon = shell.start_daemon(line);
    let [channel, _] = ssm_channels();
    let _source = home.source.send(channel);
    tv.watch(channel).assert_plays();
    let devices = shell.devices();
    daemon.signal(Signal::SIGINT);
    shell.finish(&format!("{line}, until SIGINT"), daemon)["serves"] = devices;

    let line = "run --config GOOD --socket SOCKET --ubus MISSING";
    let mut daemon = shell.start_daemon(line);
    for flags in ["", "--json", "--prometheus", "--offset 1 --limit=1000"] {
        shell.run(format!("status --socket SOCKET {flags}").trim_end());
    }
    let watch = shell.start("status --socket SOCKET --watch --json");
    wait_until("two lines from --watch", || {
        let output = watch.stdout();
        let lines = output.split(|&byte| byte == b'\n');
        lines.filter(|line| serde_json::from_slice::<Value>(line).is_ok()).count() >= 2
    });
    shell.run("reload --socket SOCKET");
    let file = shell.paths[0].1.clone();
    fs::write(&file, gateway_settings().set("lan.robustness", "many").to_string()).unwrap();
    shell.finish("reload, of a bad file", shell.start("reload --socket SOCKET"));
    fs::write(&file, gateway_settings().set("lan.device", "guest").to_string()).unwrap();
    daemon.signal(Signal::SIGHUP);
    wait_until("SIGHUP to reload", || shell.devices() == json!(["guest"]));
    daemon.signal(Signal::SIGTERM);
    shell.finish(&format!("{line}, until SIGTERM"), daemon);
    pin("commands/daemon", &[], shell.outcomes);
}

#[test]
fn get_and_probe() {
    let home = Home::new();
    let (_relay, _dns) = (home.relay.daemon(relay_settings()), name_server(&home));
    let [v4, v6] = ssm_channels();
    let _sources = [v4, v6, asm_channels()[0]]
        .map(|channel| media::broadcast(&home.source, channel, media::rtp, false));
    let mut shell = Shell::new(&home.router);
    for line in [
        "get amt://198.51.100.10@232.1.1.1:5004 --relay relay.example --nameserver 192.0.2.1",
        "get rtp://198.51.100.10@232.1.1.1:5004 --relay driad --nameserver 192.0.2.1:53",
        "get udp://198.51.100.10@232.1.1.1 --relay 192.0.2.1 --relay 2001:db8:a::1",
        "get amt://233.252.0.1:5004 --relay 192.0.2.1 --timeout 30",
        "get udp://@233.252.0.1:5004 --relay 192.0.2.1",
        "get amt://[2001:db8:5::10]@[ff3e::8000:1]:5004 --relay 192.0.2.1",
    ] {
        let mut get = shell.start(line);
        wait_until("the stream", || !get.stdout().is_empty() || !get.is_running());
        let is_bare = get.stdout().first() == media::transport_stream(0).first();
        get.signal(Signal::SIGINT);
        shell.finish(&format!("{line}, until SIGINT"), get)["strips RTP"] = json!(is_bare);
    }
    let lines = [
        "get amt://198.51.100.10@232.9.9.9:5004 --relay 192.0.2.1 --timeout 1",
        "probe amt://198.51.100.10@232.9.9.9:5004 --relay 192.0.2.1 --timeout 1",
        "probe amt://198.51.100.10@232.1.1.1:5004 --relay 192.0.2.1",
    ];
    for (line, process) in lines.map(|line| (line, shell.start(line))) {
        shell.finish(line, process);
    }
    pin("commands/receivers", &[], shell.outcomes);
}
