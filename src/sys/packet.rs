//! Packet sockets: whole IP packets on one device, past the kernel's IP stack and its limits.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use socket2::{Domain, Socket, Type};

use super::batch::{Address, Receive, ether_type};
use super::option::{self, Overflows};
use super::packet_filter::{self, Filter};
use crate::wire::Family;

/// What the kernel gives its own IGMP and MLD, and the most that needs no capability.
const TC_PRIO_CONTROL: libc::c_int = 7;
const TC_PRIO_INTERACTIVE: libc::c_int = 6;

/// An `AF_PACKET` socket that sends or receives IP packets on a device.
#[derive(Debug)]
pub(crate) struct PacketSocket {
    socket: Socket,
    overflows: Overflows,
}

impl PacketSocket {
    /// With no `family`, it is a tap on what this machine sends out of the device.
    pub fn open(device: u32, family: Option<Family>, filter: &Filter) -> io::Result<PacketSocket> {
        // With no protocol it receives nothing until it is bound, by when it has its filter.
        let socket = unbound(Type::RAW)?;
        // Says how to take apart packets that the kernel has merged. Only raw sockets have it.
        option::enable(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR)?;
        attach(&socket, device, filter)?;
        option::enlarge_buffers(&socket)?;
        option::enable(&socket, libc::SOL_PACKET, libc::PACKET_AUXDATA)?;
        let all_groups = libc::packet_mreq {
            mr_ifindex: device as _,
            mr_type: libc::PACKET_MR_ALLMULTI as _,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        option::set(&socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, &all_groups)?;

        // Only a tap on all protocols sees outgoing packets. It also sees incoming ones before tc
        // does, so those that the fast path takes would come twice: they have sockets of their own.
        let protocol = family.map_or(libc::ETH_P_ALL as u16, ether_type);
        let address = Address::link(device, protocol, [0; 6]);
        let (name, len) = address.as_raw();
        // SAFETY: `name` points at `len` bytes of `address`, which the kernel only reads.
        if unsafe { libc::bind(socket.as_raw_fd(), name, len) } != 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(PacketSocket { overflows: Overflows::follow(&socket)?, socket })
    }

    /// Receives nothing, and has the kernel add the link header to what it sends.
    pub fn for_sending() -> io::Result<PacketSocket> {
        let socket = unbound(Type::DGRAM)?;
        option::enlarge_buffers(&socket)?;
        Ok(PacketSocket { socket, overflows: Overflows::default() })
    }

    pub fn set_filter(&self, device: u32, filter: &Filter) -> io::Result<()> {
        attach(&self.socket, device, filter)
    }

    /// Returns false if another socket has claimed the device. A claim lasts as long as its socket,
    /// and only a program that may open packet sockets can make one.
    pub fn claim(&self, device: u32) -> bool {
        // A `struct fanout_args` for a group with room for one. Before Linux 5.11 it is refused.
        let id = (device as u16) ^ 0xa37d;
        let group = [libc::PACKET_FANOUT_CPU << 16 | u32::from(id), 1];
        let result = option::set(&self.socket, libc::SOL_PACKET, libc::PACKET_FANOUT, &group);
        result.err().and_then(|error| error.raw_os_error()) != Some(libc::ENOSPC)
    }

    /// Runs `send` with the priority of IGMP and MLD, which a VLAN can map to 802.1p.
    pub fn with_control_priority<T>(&self, send: impl FnOnce() -> T) -> T {
        let set = |level| option::set(&self.socket, libc::SOL_SOCKET, libc::SO_PRIORITY, &level);
        _ = set(TC_PRIO_CONTROL).or_else(|_| set(TC_PRIO_INTERACTIVE));
        let result = send();
        _ = set(0);
        result
    }

    /// Fails unless this process may open packet sockets.
    pub fn check_permission() -> io::Result<()> {
        unbound(Type::DGRAM).map(drop)
    }

    /// Packets lost to a full buffer since the last call.
    pub fn take_overflows(&mut self) -> u64 {
        self.overflows.take(&self.socket)
    }
}

impl Receive for PacketSocket {
    fn overflows(&self) -> &Overflows {
        &self.overflows
    }
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn unbound(kind: Type) -> io::Result<Socket> {
    Socket::new(Domain::PACKET, kind.nonblocking(), None)
}

fn attach(socket: &Socket, device: u32, filter: &Filter) -> io::Result<()> {
    let mut program = packet_filter::assemble(device, filter);
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    option::set(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}
