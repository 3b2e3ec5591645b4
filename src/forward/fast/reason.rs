//! Why a channel goes through user space, in the words that status shows.

use std::{fmt, io};

use nix::errno::Errno;

use super::layout::{Detour, MAX_CHANNELS, MAX_OUTPUTS, MAX_SOURCES};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Off,
    Load(Errno),
    Attach(Errno),
    Translated,
    Local,
    Relayed,
    NoOutput,
    NoDevice,
    ManyOutputs,
    ManySources,
    Full,
    Detour(Detour),
    /// The program is in place, yet the packets turn up in user space.
    Unrecognised,
}

pub(super) fn errno(error: &io::Error) -> Errno {
    Errno::from_raw(error.raw_os_error().unwrap_or(libc::EINVAL))
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match *self {
            Reason::Off => "The option fast_path is off.",
            Reason::Load(Errno::EPERM) => {
                "The fast path needs root, or the capabilities CAP_BPF and CAP_NET_ADMIN."
            }
            Reason::Load(error) => {
                let error = io::Error::from(error);
                return write!(f, "The fast path needs Linux 5.15 or later with eBPF: {error}.");
            }
            Reason::Attach(error) => {
                let error = io::Error::from(error);
                return write!(
                    f,
                    "The fast path cannot attach to the upstream device: {error}. \
                     On OpenWrt, install kmod-sched-core and kmod-sched-bpf."
                );
            }
            Reason::Translated => "It is translated between IPv4 and IPv6.",
            Reason::Local => "A program on this machine watches it.",
            Reason::Relayed => "It is relayed into tunnels.",
            Reason::NoOutput => "No network is ready to take it.",
            Reason::NoDevice => "It does not arrive on a network device that is up.",
            Reason::ManyOutputs => return write!(f, "It goes to more than {MAX_OUTPUTS} LANs."),
            Reason::ManySources => {
                return write!(f, "Its upstream lists more than {MAX_SOURCES} source ranges.");
            }
            Reason::Full => {
                return write!(
                    f,
                    "There is no room on the fast path: it holds {MAX_CHANNELS} channels, memory permitting."
                );
            }
            Reason::Detour(Detour::Merged) => {
                "Its packets arrive merged (GRO). To stop that, turn off rx-gro-list and \
                 rx-udp-gro-forwarding on the WAN's Ethernet port, or on OpenWrt set its gro to 0."
            }
            Reason::Detour(Detour::Fragments) => "Its packets arrive in fragments.",
            Reason::Detour(Detour::Unusual) => "Its packets are not plain UDP, or have IP options.",
            Reason::Detour(Detour::TooBig) => "Its packets are too big for a LAN.",
            Reason::Detour(Detour::Listener) => "A program on this machine listens on its port.",
            Reason::Unrecognised => {
                "Its packets arrive on another device than expected, or in an unusual wrapping."
            }
        };
        f.write_str(text)
    }
}
