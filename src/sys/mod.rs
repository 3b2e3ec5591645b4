//! Linux: sockets, netlink, TUN and BPF. The only module with `unsafe`.

pub mod bpf;
#[cfg(feature = "demo")]
pub mod lab;
pub mod netlink;
pub mod poll;
pub mod tun;
