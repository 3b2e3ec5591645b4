//! The real `amtd run` in a node.

use std::fmt::Display;
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::{env, fs};

use nix::sys::signal::Signal;
use serde_json::Value;

use super::{Node, PATIENCE, Process, holds_within, scratch_folder, wait_until};
use crate::services::request::{Reply, Request};
use crate::services::socket;
use crate::status::{Format, Page};

const UBUS_SOCKET: &str = "ubus.sock";

/// A daemon with its own configuration file and control socket. It is also a [`Process`].
pub struct Daemon {
    node: Node,
    folder: PathBuf,
    process: Process,
}

impl Node {
    /// Starts a daemon with `config`, UCI text or [`super::Settings`], and waits until it answers.
    ///
    /// With `AMTD_FAST_PATH=off` in the environment, that is the default of `option fast_path`.
    /// With `auto`, a status that shows the fast path to be unavailable fails the test.
    #[track_caller]
    pub fn daemon(&self, config: impl Display) -> Daemon {
        let folder = scratch_folder();
        write_config(&folder, config);
        Daemon { node: self.clone(), process: start(self, &folder), folder }
    }
}

impl Daemon {
    pub fn socket(&self) -> String {
        socket_path(&self.folder)
    }

    /// Where it looks for ubusd, which a test may play.
    pub fn ubus_socket(&self) -> PathBuf {
        self.folder.join(UBUS_SOCKET)
    }

    /// Starts a command that talks to this daemon, such as `["status"]`.
    pub fn command(&self, arguments: &[&str]) -> Process {
        self.node.amtd(&[arguments, &["--socket", &self.socket()]].concat())
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        let json = ask_status(&self.socket()).expect("the daemon's status");
        if env::var("AMTD_FAST_PATH").is_ok_and(|mode| mode == "auto") {
            // Every reason that is the machine's fault, and not the channel's, starts so.
            assert!(!json.contains("\"The fast path "), "the fast path is not in use: {json}");
        }
        serde_json::from_str(&json).expect("status as JSON")
    }

    /// The first status that satisfies `condition`. `what` completes "timed out waiting for".
    #[track_caller]
    pub fn wait_for_status(&self, what: &str, condition: impl Fn(&Value) -> bool) -> Value {
        let mut status = Value::Null;
        let met = holds_within(PATIENCE, || {
            status = self.status();
            condition(&status)
        });
        assert!(met, "timed out waiting for {what} on {}: {status:#}", self.node.name());
        status
    }

    /// Waits until the value at a JSON pointer, such as `/upstreams/0/state`, is `expected`.
    #[track_caller]
    pub fn wait_for(&self, pointer: &str, expected: impl Into<Value>) -> Value {
        let expected = expected.into();
        self.wait_for_status(&format!("{pointer} to be {expected}"), |status| {
            status.pointer(pointer).unwrap_or(&Value::Null) == &expected
        })
    }

    /// Waits until a channel of `group` is in `state`, and returns its status.
    #[track_caller]
    pub fn wait_for_channel(&self, group: impl Display, state: &str) -> Value {
        let group = group.to_string();
        let find = |status: &Value| {
            let mut channels = status["channels"].as_array()?.iter();
            channels.find(|found| found["group"] == *group && found["state"] == state).cloned()
        };
        let what = format!("{group} to be {state}");
        find(&self.wait_for_status(&what, |status| find(status).is_some())).unwrap_or_default()
    }

    /// Waits until at least `count` packets have been dropped for `reason`.
    #[track_caller]
    pub fn wait_for_drops(&self, reason: &str, count: u64) -> Value {
        self.wait_for_status(&format!("{count} drops as {reason}"), |status| {
            status["drops"][reason].as_u64() >= Some(count)
        })
    }

    /// Replaces the configuration file without telling the daemon.
    pub fn write_config(&self, config: impl Display) {
        write_config(&self.folder, config);
    }

    /// Replaces the configuration file and runs `amtd reload`, which must succeed.
    #[track_caller]
    pub fn reload(&self, config: impl Display) {
        self.write_config(config);
        self.command(&["reload"]).expect_success();
    }

    /// Ends it with SIGTERM, to which it must answer with status 0.
    #[track_caller]
    pub fn stop(&mut self) {
        self.process.signal(Signal::SIGTERM);
        self.process.expect_success();
    }

    /// Ends it with SIGKILL.
    #[track_caller]
    pub fn kill(&mut self) {
        self.process.end(Signal::SIGKILL);
    }

    /// Starts it again after it has ended, with the files that it left.
    #[track_caller]
    pub fn start_again(&mut self) {
        assert!(!self.process.is_running(), "the daemon still runs");
        self.process = start(&self.node, &self.folder);
    }
}

impl Deref for Daemon {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

#[track_caller]
fn start(node: &Node, folder: &Path) -> Process {
    let (config, socket) = (folder.join("amt"), socket_path(folder));
    let ubus = folder.join(UBUS_SOCKET);
    let (config, ubus) = (config.to_string_lossy(), ubus.to_string_lossy());
    let mut process = node.amtd(&["run", "-c", &config, "--socket", &socket, "--ubus", &ubus]);
    wait_until("the control socket", || {
        assert!(process.is_running(), "the daemon on {} ended:\n{}", node.name(), process.log());
        // The socket takes connections before the daemon has opened its others.
        ask_status(&socket).is_ok()
    });
    process
}

fn ask_status(socket: &str) -> Reply {
    let request = Request::Status { format: Format::Json, page: Page::default() };
    socket::ask(Path::new(socket), &request)
}

fn socket_path(folder: &Path) -> String {
    folder.join("control.sock").to_string_lossy().into_owned()
}

fn write_config(folder: &Path, config: impl Display) {
    let mut text = config.to_string();
    if let Ok(mode) = env::var("AMTD_FAST_PATH")
        && !text.contains("fast_path")
    {
        // UCI merges sections of one name, and at the end this moves no line numbers.
        text += &format!("\nconfig amt 'main'\n\toption fast_path '{mode}'\n");
    }
    fs::write(folder.join("amt"), text).expect("write a configuration");
}
