//! Why a channel goes through user space, in the words that status shows.

use std::{fmt, io};

use nix::errno::Errno;
use serde::{Serialize, Serializer};

use super::layout::{MAX_CHANNELS, MAX_OUTPUTS, MAX_SOURCES, PassReason};

/// The `path_reason` of status. Such a channel plays all the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PathReason {
    Off,
    Load(Errno),
    Attach(Errno),
    Contested,
    Translated,
    Local,
    Http,
    Relayed,
    NoOutput,
    NoDevice,
    ManyOutputs,
    ManySources,
    Full,
    Passed(PassReason),
    /// The program is in place, yet the packets turn up in user space.
    Unrecognised,
}

pub(super) fn errno(error: &io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap_or(libc::EINVAL))
}

impl fmt::Display for PathReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match *self {
            PathReason::Off => "The option fast_path is off.",
            PathReason::Load(Errno::EPERM) => {
                "The fast path needs root, or the capabilities CAP_BPF and CAP_NET_ADMIN."
            }
            PathReason::Load(error) => {
                let error = io::Error::from(error);
                return write!(f, "The fast path needs Linux 5.15 or later with eBPF: {error}.");
            }
            PathReason::Attach(error) => {
                let error = io::Error::from(error);
                return write!(
                    f,
                    "The fast path cannot attach to the upstream device: {error}. \
                     On OpenWrt, install kmod-sched-core and kmod-sched-bpf."
                );
            }
            PathReason::Contested => "For a few seconds, it is changing from one path to another.",
            PathReason::Translated => "It is translated between IPv4 and IPv6.",
            PathReason::Local => "A program on this machine watches it.",
            PathReason::Http => "Someone watches it over HTTP.",
            PathReason::Relayed => "It is relayed into tunnels.",
            PathReason::NoOutput => "No network is ready to take it.",
            PathReason::NoDevice => "It does not arrive on a network device that is up.",
            PathReason::ManyOutputs => {
                return write!(f, "Each of its packets makes more than {MAX_OUTPUTS} frames.");
            }
            PathReason::ManySources => {
                return write!(f, "Its upstream lists more than {MAX_SOURCES} source ranges.");
            }
            PathReason::Full => {
                return write!(
                    f,
                    "There is no room on the fast path: it holds {MAX_CHANNELS} channels, memory permitting."
                );
            }
            PathReason::Passed(PassReason::Merged) => {
                "Its packets arrive merged (GRO), and the fast path needs the device lo to split \
                 them. Bring lo up."
            }
            PathReason::Passed(PassReason::Fragments) => "Its packets arrive in fragments.",
            PathReason::Passed(PassReason::Unusual) => {
                "Its packets are not plain UDP, or have IP options."
            }
            PathReason::Passed(PassReason::TooBig) => "Its packets are too big for a LAN.",
            PathReason::Passed(PassReason::Listener) => {
                "A program on this machine listens on its port."
            }
            PathReason::Unrecognised => {
                "Its packets arrive on another device than expected, or in an unusual wrapping."
            }
        };
        f.write_str(text)
    }
}

impl Serialize for PathReason {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_string())
    }
}
