//! Bytes to typed messages and back.

pub mod addr;
pub mod amt;
pub mod checksum;
pub mod drops;
pub mod gmp;
pub mod ip;
pub mod oversize;
pub mod ubus;

pub use addr::{ChannelKey, Family, Prefix};
pub use drops::{DropReason, Drops};
