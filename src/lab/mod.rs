//! Private networks with real daemons and ordinary sockets, for `amtd demo`, tests and benchmarks.
//!
//! They need no root and no other program, have no way out, and leave nothing behind.
//! [`enter`] reports what a machine may lack. After that a failure is a bug in the caller or the
//! product, so everything else panics with a description. `docs/testing.md` has an example.

mod capture;
mod daemon;
pub mod home;
mod node;
mod process;
mod settings;
mod source;
mod viewer;
mod wait;
mod worker;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, fs, io};

pub use capture::{Capture, Frame};
pub use daemon::Daemon;
pub use home::Home;
pub use node::Node;
pub use process::{Process, cpu_time};
pub use settings::Settings;
pub use source::{Channel, Source, Stream};
pub use viewer::{Filter, Tally, Viewer};
pub use wait::{PATIENCE, find_within, holds_within, wait_for, wait_until};
pub use worker::Worker;

use crate::sys::lab::namespace::{Processes, leave_host_network};

const NAMESPACES_REMEDY: &str = "\
This needs user namespaces, which this system forbids. Run it as root, or allow them:
  Ubuntu 23.10 and later: sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0
  Debian 10, hardened kernels: sudo sysctl kernel.unprivileged_userns_clone=1
  elsewhere: sudo sysctl user.max_user_namespaces=10000
  in a container: start it with --privileged";

struct Lab {
    program: PathBuf,
    scratch: PathBuf,
    processes: Processes,
}

static LAB: OnceLock<Result<Lab, String>> = OnceLock::new();

/// Cuts this process off from the machine's network for good, and lets it make [`Node`]s.
///
/// `program` is the `amtd` binary. Call it before any thread starts; a test binary does so with
/// [`enter_lab_before_main!`](crate::enter_lab_before_main). The error says what to do.
pub fn enter(program: PathBuf) -> Result<(), String> {
    let lab = LAB.get_or_init(|| {
        let forbidden =
            |error| format!("cannot make a private network: {error}\n{NAMESPACES_REMEDY}");
        leave_host_network().map_err(forbidden)?;
        node::check_kernel()?;
        let scratch =
            nix::unistd::mkdtemp(&env::temp_dir().join("amtd-XXXXXX")).map_err(|error| {
                format!("cannot make a folder in {}: {error}", env::temp_dir().display())
            })?;
        let processes = Processes::new(&scratch).map_err(|error: io::Error| {
            let _ = fs::remove_dir(&scratch);
            forbidden(error)
        })?;
        Ok(Lab { program, scratch, processes })
    });
    lab.as_ref().map(drop).map_err(String::clone)
}

fn lab() -> &'static Lab {
    match LAB.get().expect("lab::enter has not been called") {
        Ok(lab) => lab,
        Err(problem) => panic!("{problem}"),
    }
}

/// A new empty folder, which is removed when this process ends.
pub fn scratch_folder() -> PathBuf {
    let folder = lab().scratch.join(unique_number().to_string());
    fs::create_dir(&folder).expect("make a scratch folder");
    folder
}

/// Also serves as a device index, so it starts above those that the kernel hands out.
fn unique_number() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(10_000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

#[track_caller]
pub fn ip(text: &str) -> IpAddr {
    text.parse().expect("an IP address")
}
