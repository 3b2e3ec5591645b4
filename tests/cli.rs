//! The real command: its output and exit status. A control socket of the test's own stands in
//! for the daemon, so nothing here touches a network.

use std::cell::RefCell;
use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};
use std::thread;

use amtd::services::request::{Failure, Reply, Request};
use amtd::services::socket::Server;
use amtd::status::{Format, Page};
use serde_json::{Value, json};

const VALID: &str = "\
config upstream 'isp'
	list relay '192.0.2.1'
config downstream 'lan'
	option device 'br-lan'
";

/// A directory in which the command runs.
struct Scratch(PathBuf);

impl Scratch {
    fn new(name: &str) -> Scratch {
        let path = std::env::temp_dir().join(format!("amtd-cli-{}-{name}", std::process::id()));
        fs::create_dir_all(&path).unwrap();
        Scratch(path)
    }

    fn with_config(name: &str, text: &str) -> Scratch {
        let scratch = Scratch::new(name);
        fs::write(scratch.0.join("amt"), text).unwrap();
        scratch
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_amtd"));
        command.args(arguments.split_whitespace()).current_dir(&self.0);
        command
    }

    fn run(&self, arguments: &str) -> Outcome {
        self.command(arguments).output().unwrap().into()
    }

    /// Answers on the socket `control` with `reply` until `client` returns.
    fn serve<T: Send>(&self, reply: Reply, client: impl FnOnce() -> T + Send) -> (T, Vec<Request>) {
        let server = Server::bind(&self.0.join("control")).unwrap();
        let seen = RefCell::new(Vec::new());
        let answer = async |request| {
            seen.borrow_mut().push(request);
            reply.clone()
        };
        let (running, finished) = smol::channel::bounded::<()>(1);
        let outcome = thread::scope(|scope| {
            let client = scope.spawn(|| {
                let _running = running;
                client()
            });
            smol::block_on(smol::future::or(server.serve(&answer), async {
                _ = finished.recv().await
            }));
            client.join().unwrap()
        });
        (outcome, seen.into_inner())
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).unwrap();
    }
}

#[derive(Debug, PartialEq)]
struct Outcome {
    status: i32,
    out: String,
    err: String,
}

impl From<Output> for Outcome {
    fn from(output: Output) -> Outcome {
        let [out, err] =
            [output.stdout, output.stderr].map(|text| String::from_utf8(text).unwrap());
        Outcome { status: output.status.code().expect("ended by a signal"), out, err }
    }
}

impl Outcome {
    fn success(out: &str) -> Outcome {
        Outcome { status: 0, out: out.into(), err: String::new() }
    }

    #[track_caller]
    fn assert_failed(&self, status: i32, message: &str) {
        let is_expected =
            self.status == status && self.out.is_empty() && self.err.contains(message);
        assert!(is_expected, "expected {status} and {message:?}, got {self:?}");
    }
}

#[test]
fn every_command_has_help_and_is_in_the_manual_with_its_flags() {
    let scratch = Scratch::new("help");
    let manual = include_str!("../docs/commands.md");
    let overview = scratch.run("--help").out;
    let listed = overview.split("Commands:\n").nth(1).unwrap().lines();
    let names: Vec<&str> = listed.map_while(|line| line.split_whitespace().next()).collect();
    assert!(names.len() >= 5, "{overview}");
    for name in names {
        let help = scratch.run(&format!("{name} --help"));
        assert!(help.status == 0 && help.out.contains(&format!("Usage: amtd {name}")), "{help:?}");
        assert_eq!(scratch.run(&format!("help {name}")), help);
        assert!(manual.contains(&format!("amtd {name}")), "docs/commands.md lacks {name}");
        let words = help.out.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        for flag in words.filter(|word| word.starts_with("--")) {
            assert!(manual.contains(flag), "docs/commands.md lacks {name} {flag}");
        }
    }
    let version = format!("amtd {}\n", env!("CARGO_PKG_VERSION"));
    assert_eq!(scratch.run("--version"), Outcome::success(&version));
}

#[test]
fn wrong_usage_is_status_2_with_a_way_out() {
    let scratch = Scratch::new("usage");
    for (arguments, message) in [
        ("", "start with a command"),
        ("stauts", "is 'status' meant?"),
        ("help \x1b[2J", "'\\u{1b}[2J'"),
        ("check --jason", "see 'amtd check --help'"),
        ("check -c", "missing argument"),
        ("playlist amt", "unexpected argument"),
        ("status --socket control --json --prometheus", "either"),
        ("status --socket control --limit 1001", "at most 1000"),
        ("status --socket control --offset -1", "--offset takes a whole number, not '-1'"),
        ("run --socket control --ubus ubus --relay 192.0.2.1", "--lan"),
        ("run --socket control --ubus ubus --lan none0 -c amt", "either"),
        ("run --socket control --ubus ubus --lan none0 --relay 232.1.1.1", "is no relay"),
    ] {
        scratch.run(arguments).assert_failed(2, message);
    }
}

#[test]
fn check_accepts_a_file_with_warnings() {
    let scratch = Scratch::with_config("valid", &format!("{VALID}\toption fastleave 0\n"));
    let outcome = scratch.run("check -c amt");
    assert_eq!(outcome.out, "amt is valid: 1 upstream, 1 downstream, 0 channels.\n");
    assert!(outcome.err.starts_with("amtd: warning: amt:5: "), "{outcome:?}");
    assert!(outcome.status == 0 && outcome.err.contains("'fast_leave'"), "{outcome:?}");

    let settings: Value =
        serde_json::from_str(&scratch.run("check --json --config=amt").out).unwrap();
    assert_eq!(settings["upstreams"][0]["relay"], json!(["192.0.2.1"]));
    assert_eq!(settings["downstreams"][0]["fast_leave"], true);
}

#[test]
fn a_bad_file_is_status_2_with_every_error() {
    let text = format!("{VALID}\toption robustness 0\n\toption fast_leave perhaps\n");
    let scratch = Scratch::with_config("invalid", &text);
    for command in ["check", "check --json", "playlist"] {
        let outcome = scratch.run(&format!("{command} -c amt"));
        outcome.assert_failed(2, "amt:5: downstream 'lan', option robustness: '0' is not allowed");
        outcome.assert_failed(2, "amt:6: ");
    }
    scratch.run("check -c absent").assert_failed(2, "cannot read absent");
    scratch.run("check -c /dev/zero").assert_failed(2, "larger than 8 MiB");
}

#[test]
fn playlist_lists_what_can_be_played_and_names_stay_text() {
    let channels = "
config channel
	option name 'News\n#EXTINF:-1,x\nfile:///etc/passwd'
	option group '232.1.1.1'
	list source '198.51.100.10'
	option port '1234'
config channel
	option name 'Küche'
	option group 'ff3e::8000:1'
	list source '2001:db8::1 2001:db8::2'
	option port '5000'
config channel
	option name 'Portless'
	option group '233.252.0.1'
config channel
	option group '233.252.0.2'
	option port '1234'
config channel
	option group '232.2.0.0/16'
	list source '198.51.100.11'
config channel
	option name 'Mapped'
	option group '232.2.0.1'
	option port '1234'
";
    let outcome =
        Scratch::with_config("playlist", &format!("{VALID}{channels}")).run("playlist -c amt");
    let out = "#EXTM3U\n\
        #EXTINF:-1,News #EXTINF:-1,x file:///etc/passwd\n\
        udp://198.51.100.10@232.1.1.1:1234?sources=198.51.100.10&\n\
        #EXTINF:-1,Küche\nudp://@[ff3e::8000:1]:5000\n\
        #EXTINF:-1,Mapped\nudp://198.51.100.11@232.2.0.1:1234?sources=198.51.100.11&\n";
    let err = "amtd: channel 'Portless' is left out: it has no port\n".into();
    assert_eq!(outcome, Outcome { err, ..Outcome::success(out) });
}

#[test]
fn status_asks_for_the_format_and_page_and_prints_the_answer() {
    let scratch = Scratch::new("status");
    for (flags, format, page) in [
        ("", Format::Table, Page::default()),
        ("--prometheus", Format::Prometheus, Page::default()),
        ("--json --offset 5 --limit=1000", Format::Json, Page { offset: 5, limit: 1000 }),
    ] {
        let client = || scratch.run(&format!("status --socket control {flags}"));
        let expected = (Outcome::success("answer\n"), vec![Request::Status { format, page }]);
        assert_eq!(scratch.serve(Ok("answer".into()), client), expected);
    }
    scratch.run("status --socket control").assert_failed(1, "amtd is not running");
}

#[test]
fn reload_ends_as_the_daemon_says() {
    let scratch = Scratch::new("reload");
    let reload = |reply| scratch.serve(reply, || scratch.run("reload --socket control"));
    assert_eq!(reload(Ok("{}".into())), (Outcome::success(""), vec![Request::Reload]));
    reload(Err(Failure::Invalid("amt:1: bad".into()))).0.assert_failed(2, "amt:1: bad");
    reload(Err(Failure::Failed("no device".into()))).0.assert_failed(1, "no device");
}

#[test]
fn watch_repeats_until_its_reader_leaves() {
    let scratch = Scratch::new("watch");
    let (outcome, _) = scratch.serve(Ok("{}".into()), || {
        let mut command = scratch.command("status --socket control --json --watch");
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert_eq!(lines.take(2).map(Result::unwrap).collect::<Vec<_>>(), ["{}", "{}"]);
        Outcome::from(child.wait_with_output().unwrap())
    });
    assert_eq!(outcome, Outcome::success(""));
}

#[test]
fn output_that_cannot_be_written_is_a_failure_and_no_panic() {
    let scratch = Scratch::with_config("full", VALID);
    let full = || fs::OpenOptions::new().write(true).open("/dev/full").unwrap();
    let output = scratch.command("check -c amt").stdout(full()).output().unwrap();
    Outcome::from(output).assert_failed(1, "cannot write the output");
    let output = scratch.command("check -c absent").stderr(full()).output().unwrap();
    assert_eq!(output.status.code(), Some(2));
}
