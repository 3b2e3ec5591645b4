//! The control socket and ubus.

pub mod request;
pub mod socket;
pub mod ubus;
