//! Bytes to typed messages and back.

pub mod addr;
pub mod checksum;
pub mod drops;
pub mod ip;
pub mod ubus;

pub use addr::{ChannelKey, Family, Prefix};
pub use drops::{DropReason, Drops};
