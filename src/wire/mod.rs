//! Bytes to typed messages and back.

pub mod addr;
pub mod amt;
pub mod checksum;
pub(crate) mod display;
mod drops;
pub mod gmp;
pub mod ip;
pub mod loss;
pub mod main_flow;
pub mod oversize;
pub mod reassembly;
#[cfg(test)]
mod tests;
pub mod translate;
pub mod transport_stream;
pub mod ubus;

pub use addr::{ChannelKey, Family, Prefix};
pub use drops::{DropReason, Drops};
