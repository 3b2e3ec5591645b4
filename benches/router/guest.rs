//! The emulated router: its shell, its clock and its count of instructions.

use std::env;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use amtd::lab::home::{ROUTER_V4, ROUTER_V6};
use amtd::lab::{Home, PATIENCE, Process, Settings, holds_within, scratch_folder, wait_until};
use serde_json::{Value, json};

const BOOT_TIME: Duration = Duration::from_secs(180);
const CABLES: [(&str, &str); 2] = [("br-wan", "guest-wan"), ("br-lan", "guest-lan")];

pub struct Guest {
    monitor: BufReader<UnixStream>,
    shell: PathBuf,
    /// Where the processor waits for an interrupt.
    idle_address: String,
    _emulator: Process,
}

impl Guest {
    /// Takes the place of the home's router, whose node then only lends its cables.
    pub fn boot(home: &Home, binary: &Path) -> Guest {
        let router = &home.router;
        router.remove_addresses("wan", &format!("{ROUTER_V4}/24 {ROUTER_V6}/64"));
        router.remove_addresses("br-lan", "203.0.113.1/24");
        router.add_bridge("br-wan", false);
        router.add_port("br-wan", "wan");
        router.set_snooping("br-lan", false);

        let folder = scratch_folder();
        let mut emulator = router.spawn(&mut boot_command(&folder, binary));
        let ready = |emulator: &Process| emulator.log().contains("The router is ready.");
        holds_within(BOOT_TIME, || ready(&emulator) || !emulator.is_running());
        assert!(ready(&emulator), "the guest did not start");
        for (bridge, tap) in CABLES {
            router.set_up(tap, true);
            router.add_port(bridge, tap);
        }

        let (monitor, shell) = (connect(&folder.join("monitor")), folder.join("shell"));
        let mut guest = Guest { monitor, shell, idle_address: String::new(), _emulator: emulator };
        guest.ask("qmp_capabilities", json!({}));
        guest.idle_address = guest.usual_address();
        guest
    }

    /// Runs one line, which must succeed, in the shell of `guest.sh`. Returns what it printed.
    pub fn run(&self, command: &str) -> String {
        let mut shell = connect(&self.shell);
        writeln!(shell.get_mut(), "{command}").expect("write to the guest");
        let mut output = String::new();
        for line in shell.lines() {
            let line = line.unwrap_or_else(|error| panic!("{command}: {error}\n{output}"));
            match line.strip_prefix("status ") {
                Some("0") => return output,
                Some(_) => break,
                None => output += &(line + "\n"),
            }
        }
        panic!("{command} failed in the guest:\n{output}");
    }

    pub fn start_amtd(&self, settings: &Settings) {
        self.run(&format!("start_amtd \"{}\"", settings.to_string().replace('\n', "\" \"")));
    }

    /// Timer interrupts so far. They are the guest's clock, and nearly all that it does when idle.
    pub fn ticks(&self) -> f64 {
        self.run("ticks").trim().parse().expect("a count")
    }

    pub fn instructions(&mut self) -> f64 {
        self.ask("query-replay", json!({}))["icount"].as_f64().expect("a count")
    }

    pub fn while_paused(&mut self, work: impl FnOnce()) {
        self.ask("stop", json!({}));
        work();
        // QEMU has read its TAP devices by the time that it answers.
        self.ask("query-status", json!({}));
        self.ask("cont", json!({}));
    }

    pub fn wait_until_idle(&mut self) {
        wait_until("the guest to be idle", || self.address() == self.idle_address);
    }

    /// Lets a profiler know of `event`, and tells it where the guest's shell listens.
    pub fn announce(&self, event: &str) {
        let Some(program) = env::var_os("AMTD_PROFILER") else { return };
        let status = Command::new(program).arg(&self.shell).args(event.split(' ')).status();
        assert!(status.expect("start the profiler").success(), "the profiler failed");
    }

    fn usual_address(&mut self) -> String {
        let sample = |_| {
            sleep(Duration::from_millis(7));
            self.address()
        };
        let mut samples: Vec<_> = (0..31).map(sample).collect();
        samples.sort();
        samples.chunk_by(PartialEq::eq).max_by_key(|same| same.len()).unwrap()[0].clone()
    }

    fn address(&mut self) -> String {
        let text = self.ask("human-monitor-command", json!({"command-line": "info registers"}));
        let mut words = text.as_str().unwrap_or_default().split_whitespace();
        words.find(|word| word.starts_with("pc=")).expect("a program counter").into()
    }

    fn ask(&mut self, command: &str, arguments: Value) -> Value {
        let request = json!({"execute": command, "arguments": arguments}).to_string();
        self.monitor.get_mut().write_all(request.as_bytes()).expect("write to QEMU");
        for line in (&mut self.monitor).lines() {
            let mut reply: Value = line.expect("read from QEMU").parse().expect("JSON");
            assert!(reply.get("error").is_none(), "QEMU refused {command}: {reply}");
            if let Some(value) = reply.get_mut("return") {
                return value.take();
            }
        }
        panic!("QEMU has ended");
    }
}

fn boot_command(folder: &Path, binary: &Path) -> Command {
    let program = folder.join("amtd");
    std::fs::copy(binary, &program).expect("copy the MIPS binary");
    let socket = |name| format!("unix:{},server=on,wait=off", folder.join(name).display());
    let (monitor, shell) = (socket("monitor"), socket("shell"));
    // An instruction takes 8 ns. A faster guest spends more of them in delay loops, which slows its
    // boot and blurs the counts. Without `clock=vm` it misjudges its timer's speed.
    let counting = ["-icount", "shift=3", "-rtc", "clock=vm", "-qmp", &monitor, "-serial", &shell];
    // This hands the card a burst in one go. Otherwise the guest races QEMU for the later packets.
    let buffer = ["-object", "filter-buffer,id=burst,netdev=guest-wan,queue=tx,interval=503"];
    let more = env::var("AMTD_QEMU").unwrap_or_default();

    let mut command = Command::new(".ci/guest");
    command.env("TMPDIR", folder).args(["mipsel", "--router"]);
    for (_, tap) in CABLES {
        command.args(["--tap", tap]);
    }
    for argument in counting.into_iter().chain(buffer).chain(more.split_whitespace()) {
        command.args(["--qemu", argument]);
    }
    command.arg("benches/router/guest.sh").arg(program);
    command
}

fn connect(path: &Path) -> BufReader<UnixStream> {
    let stream = UnixStream::connect(path).expect("connect to QEMU");
    stream.set_read_timeout(Some(PATIENCE)).expect("set a time-out");
    BufReader::new(stream)
}
