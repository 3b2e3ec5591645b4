//! Route netlink: following links and addresses, and the few changes that we make to them.
//!
//! Everything but addresses is in the machine's own byte order.

mod change;
mod link;
mod message;
mod monitor;
mod request;
mod route;

pub use change::{add_address, add_multicast_route, remove_address, set_loose_rp_filter, set_up};
pub use change::{change_link, lease_address, link_header, route_request};
pub use link::{Framing, Link, LinkAddress, apply};
pub use message::{Message, attribute, attributes, messages};
pub use monitor::{Changes, LinkMonitor, read_links};
pub use request::Request;
pub(crate) use route::route_to;
