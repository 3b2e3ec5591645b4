//! Asking the kernel how it would reach an address.

use std::io;
use std::net::IpAddr;

use super::change::family_number;
use super::message::{attribute, u32_at};
use super::request::Request;
use crate::wire::Family;

/// The size of `struct rtmsg`.
const ROUTE_HEADER_LEN: usize = 12;

/// The device and the source address of a packet to `destination` from an unbound socket,
/// or from one bound only to `device`.
pub(crate) fn route_to(destination: IpAddr, device: Option<u32>) -> io::Result<(u32, IpAddr)> {
    let family = Family::of(destination);
    let mut header = [0; ROUTE_HEADER_LEN];
    header[..2].copy_from_slice(&[family_number(family), 8 * family.address_len() as u8]);
    let mut request =
        Request::new(libc::RTM_GETROUTE, 0, &header).address(libc::RTA_DST, destination);
    if let Some(device) = device {
        request = request.u32(libc::RTA_OIF, device);
    }
    let mut found = None;
    request.query(&mut |route| {
        let value = |kind| attribute(route.payload.get(ROUTE_HEADER_LEN..)?, kind);
        let device = value(libc::RTA_OIF).and_then(|index| u32_at(index, 0));
        found = device.zip(value(libc::RTA_PREFSRC).and_then(|source| family.read(source)));
    })?;
    found.ok_or(io::ErrorKind::AddrNotAvailable.into())
}
