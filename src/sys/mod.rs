//! Linux: sockets, netlink, TUN and BPF. The only module with `unsafe`.

pub(crate) mod batch;
pub mod bpf;
pub(crate) mod heap;
pub mod host_stack;
#[cfg(feature = "demo")]
pub mod lab;
pub mod netlink;
mod option;
pub(crate) mod packet;
pub(crate) mod packet_filter;
pub mod poll;
pub(crate) mod priority;
pub(crate) mod signal;
pub(crate) mod tcp;
pub(crate) mod terminal;
#[cfg(all(target_env = "musl", target_feature = "crt-static"))]
mod thread_name;
pub mod tun;
pub(crate) mod udp;
mod y2038;
