//! The status model, and the control socket and ubus that serve it.

pub mod probe;
pub mod request;
pub mod status;
pub mod ubus;
