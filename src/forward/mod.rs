//! The packet path: the forwarding table, its ports, and the eBPF program that mirrors it.
//!
//! It knows nothing of the protocols. Control writes routes into the [`table::Table`] and reads its
//! meters. Whatever arrives and is not stream data goes to control as [`Received`], and control's
//! own messages come back as [`Transmit`].

mod by_channel;
pub(crate) mod channel_socket;
pub mod contest;
mod deliver;
mod derived;
pub(crate) mod fast;
pub mod feed;
mod forwarder;
mod messages;
mod pace;
pub(crate) mod ports;
pub mod senders;
mod sort;
mod stream_port;
pub mod table;
pub(crate) mod translator;
mod tunnels;

pub(crate) use forwarder::Forwarder;
pub use messages::{Origin, Outgoing, Received, Transmit};
pub use sort::Sorted;
pub use tunnels::{Endpoint, Relays, Tunnels};
