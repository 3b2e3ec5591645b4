//! User, network and process namespaces.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::process::{Child, Command};
use std::thread;

use nix::sched::{CloneFlags, clone, setns, unshare};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::{getegid, geteuid};

/// Moves this process, which must have one thread, to an empty network in which it is privileged.
/// Root keeps its own privileges; anybody else becomes root of a new user namespace.
pub fn leave_host_network() -> io::Result<()> {
    if unshare(CloneFlags::CLONE_NEWNET).is_ok() {
        return Ok(());
    }
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    Ok(unshare(CloneFlags::CLONE_NEWNET)?)
}

/// A network namespace. It lasts while this, a socket or a process refers to it.
#[derive(Debug)]
pub struct Network(File);

impl Network {
    pub fn new() -> io::Result<Network> {
        let _back = Return(Network::current()?);
        unshare(CloneFlags::CLONE_NEWNET)?;
        Network::current()
    }

    fn current() -> io::Result<Network> {
        File::open("/proc/thread-self/ns/net").map(Network)
    }

    /// Runs `work` with the calling thread inside. Sockets and threads made there stay there.
    pub fn run<T>(&self, work: impl FnOnce() -> T) -> io::Result<T> {
        let _back = Return(Network::current()?);
        setns(&self.0, CloneFlags::CLONE_NEWNET)?;
        Ok(work())
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Puts the thread back in this network when dropped, also by a panic.
struct Return(Network);

impl Drop for Return {
    fn drop(&mut self) {
        setns(&self.0.0, CloneFlags::CLONE_NEWNET).expect("return to the previous network");
    }
}

/// A process namespace whose first process only waits for this one to end, in whatever way.
/// The kernel then kills everything else in it, including what has changed user or detached.
#[derive(Debug)]
pub struct Processes {
    namespace: File,
    _lifeline: PipeWriter,
}

impl Processes {
    /// `scratch` is removed at the end too. Fails if this process has more than one thread.
    pub fn new(scratch: &Path) -> io::Result<Processes> {
        if fs::read_dir("/proc/self/task")?.count() > 1 {
            return Err(io::Error::other("the process already has several threads"));
        }
        let (mut watched, lifeline) = io::pipe()?;
        let inherited = [lifeline.as_raw_fd(), 0, 1, 2];
        let first_process = Box::new(move || {
            for descriptor in inherited {
                // SAFETY: these are the child's own copies, and it exits without using them.
                unsafe { libc::close(descriptor) };
            }
            // SAFETY: this installs no handler. It has the kernel reap the orphans.
            let _ = unsafe { signal(Signal::SIGCHLD, SigHandler::SigIgn) };
            let _ = watched.read_to_end(&mut Vec::new());
            fs::remove_dir_all(scratch).is_err().into()
        });
        let mut stack = vec![0; 1 << 20];
        // SAFETY: the child gets a copy of the memory of a process with one thread, so no lock is
        // held in it, and it needs a small part of `stack`.
        let first = unsafe {
            clone(first_process, &mut stack, CloneFlags::CLONE_NEWPID, Some(libc::SIGCHLD))
        }?;
        Ok(Processes {
            namespace: File::open(format!("/proc/{first}/ns/pid"))?,
            _lifeline: lifeline,
        })
    }

    /// Starts `command` in this namespace and in the calling thread's network.
    pub fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        // A thread that has made the switch can neither undo it nor start threads.
        thread::scope(|scope| {
            let spawner = scope.spawn(|| {
                setns(&self.namespace, CloneFlags::CLONE_NEWPID)?;
                command.spawn()
            });
            spawner.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }
}
