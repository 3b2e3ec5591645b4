//! Linux: sockets, netlink, TUN and BPF. The only module with `unsafe`.

pub mod batch;
pub mod bpf;
#[cfg(feature = "demo")]
pub mod lab;
pub mod netlink;
mod option;
pub mod packet;
pub mod poll;
pub mod priority;
pub mod signal;
pub mod tun;
pub mod udp;
mod y2038;
