//! Programs that run in a node.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Node, lab, scratch_folder, wait_for, wait_until};

/// A running program, whose output goes to files. Dropping it kills it; a panic prints its log.
pub struct Process {
    label: String,
    child: Child,
    folder: PathBuf,
}

impl Node {
    #[track_caller]
    pub fn spawn(&self, command: &mut Command) -> Process {
        let label = format!("{} on {}", command.get_program().display(), self.name());
        let folder = scratch_folder();
        let child = self.must(format_args!("start {label}"), || {
            command
                .stdin(Stdio::null())
                .stdout(File::create(folder.join("stdout"))?)
                .stderr(File::create(folder.join("stderr"))?);
            lab().processes.spawn(command)
        });
        Process { label, child, folder }
    }

    /// Starts `amtd` with these arguments.
    #[track_caller]
    pub fn amtd(&self, arguments: &[&str]) -> Process {
        let mut command = Command::new(&lab().program);
        command.args(arguments);
        // A network namespace does not hide the machine's own bus.
        if arguments.first() == Some(&"run") && !arguments.contains(&"--ubus") {
            command.arg("--ubus").arg(lab().scratch.join("no-ubus.sock"));
        }
        self.spawn(&mut command)
    }

    /// Runs a program that must succeed, and returns what it printed.
    #[track_caller]
    pub fn exec(&self, program: &str, arguments: &[&str]) -> String {
        self.spawn(Command::new(program).args(arguments)).expect_success()
    }
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> Vec<u8> {
        fs::read(self.folder.join("stdout")).expect("read a program's output")
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        let bytes = fs::read(self.folder.join("stderr")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{} to log {text:?}", self.label), || self.log().contains(text));
    }

    pub fn is_running(&mut self) -> bool {
        self.exit_status().is_none()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been waited for, its number may be another process's.
        assert!(self.is_running(), "{} has ended", self.label);
        kill(Pid::from_raw(self.id() as i32), signal).expect("signal a child");
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for(&format!("{} to end", self.label), || self.exit_status())
    }

    /// Waits for it to end with status 0, and returns what it printed.
    #[track_caller]
    pub fn expect_success(&mut self) -> String {
        let status = self.wait();
        assert!(status.success(), "{} ended with {status}", self.label);
        String::from_utf8_lossy(&self.stdout()).into_owned()
    }

    /// Sends `signal` and waits for the end.
    #[track_caller]
    pub fn end(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.wait()
    }

    /// A figure from /proc/PID/status in kB, such as `VmRSS`.
    pub fn memory(&self, field: &str) -> u64 {
        figure(format!("/proc/{}/status", self.id()).as_ref(), field)
    }

    /// How often its threads, all together, have gone to sleep.
    pub fn wake_ups(&self) -> u64 {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).expect("read /proc");
        threads
            .flatten()
            .map(|thread| figure(&thread.path().join("status"), "voluntary_ctxt_switches"))
            .sum()
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("ask after a child")
    }
}

/// The CPU time that all threads of a process have used.
pub fn cpu_time(id: u32) -> Duration {
    let threads = fs::read_dir(format!("/proc/{id}/task")).expect("a running process");
    let nanoseconds = threads.flatten().filter_map(|thread| {
        let figures = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        figures.split(' ').next()?.parse::<u64>().ok()
    });
    Duration::from_nanos(nanoseconds.sum())
}

fn figure(status: &Path, field: &str) -> u64 {
    let status = fs::read_to_string(status).expect("read /proc");
    let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    line.and_then(|line| line.split_whitespace().next()?.parse().ok()).expect("a figure")
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- log of {} ---\n{}", self.label, self.log());
        }
        let _ = fs::remove_dir_all(&self.folder);
    }
}
