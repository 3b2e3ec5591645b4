//! Source filters as programs set them (RFC 3678 §5.1), and a tap on a device.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::c_int;
use nix::errno::Errno;
use socket2::{Domain, SockAddr, Socket, Type};

/// `struct group_source_req`. Its first two fields are a `struct group_req`.
#[repr(C)]
struct GroupRequest {
    interface: u32,
    group: libc::sockaddr_storage,
    source: libc::sockaddr_storage,
}

/// One change to a socket's source filter for a group.
#[derive(Clone, Copy, Debug)]
pub enum Membership {
    Join,
    JoinSource(IpAddr),
    BlockSource(IpAddr),
}

/// Changes what `socket` receives of `group` on the device `index`. 0 leaves that to the routes.
pub fn change_membership(
    socket: &Socket,
    index: u32,
    group: IpAddr,
    change: Membership,
) -> io::Result<()> {
    let (option, source) = match change {
        Membership::Join => (libc::MCAST_JOIN_GROUP, group),
        Membership::JoinSource(source) => (libc::MCAST_JOIN_SOURCE_GROUP, source),
        Membership::BlockSource(source) => (libc::MCAST_BLOCK_SOURCE, source),
    };
    let level = if group.is_ipv4() { libc::IPPROTO_IP } else { libc::IPPROTO_IPV6 };
    let request = GroupRequest { interface: index, group: storage(group), source: storage(source) };
    set_option(socket, level, option, &request)
}

/// Clears IPv4's Don't Fragment bit on what `socket` sends.
pub fn allow_fragmentation(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, &libc::IP_PMTUDISC_DONT)
}

fn set_option<T>(socket: &Socket, level: c_int, option: c_int, value: &T) -> io::Result<()> {
    let (value, len) = (std::ptr::from_ref(value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads at most `len` bytes of `value`, which outlives the call.
    Errno::result(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, len) })?;
    Ok(())
}

fn storage(address: IpAddr) -> libc::sockaddr_storage {
    let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
    // SAFETY: `sockaddr_storage` is the very type that it wraps.
    unsafe { *storage.view_as::<libc::sockaddr_storage>() }
}

/// A socket that sends whole frames out of the device `index` and, if it `listens`, receives every
/// frame that passes it in either direction.
pub fn frame_socket(index: u32, listens: bool) -> io::Result<Socket> {
    // With no protocol it receives nothing until it is bound to the one device.
    let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: if listens { (libc::ETH_P_ALL as u16).to_be() } else { 0 },
        sll_ifindex: index as c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let len = size_of_val(&address) as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes of `address`, which outlives the call.
    Errno::result(unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), len) })?;
    Ok(socket)
}
