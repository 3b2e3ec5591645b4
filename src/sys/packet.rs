//! Packet sockets: whole IP packets on one device, past the kernel's IP stack and its limits.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use libc::{
    BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W, sock_filter,
};
use socket2::{Domain, Socket, Type};

use super::batch::{Address, Receive, ether_type};
use super::option::{self, Overflows};
use crate::wire::Family;
use crate::wire::ip::protocol;

/// What a socket receives. The rest stays in the kernel and costs us no wake-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Listen {
    /// Incoming IGMP or MLD.
    Membership(Family),
    /// That, and incoming multicast that may be forwarded.
    MembershipAndData(Family),
    /// Multicast of both families that programs on this machine send out of the device.
    OutgoingData,
}

/// An `AF_PACKET` socket that sends or receives IP packets on a device.
#[derive(Debug)]
pub(crate) struct PacketSocket {
    socket: Socket,
    overflows: Overflows,
}

impl PacketSocket {
    pub fn open(device: u32, listen: Listen) -> io::Result<PacketSocket> {
        // With no protocol it receives nothing until it is bound, by when it has its filter.
        let socket = unbound(Type::RAW)?;
        // Says how to take apart packets that the kernel has merged. Only raw sockets have it.
        option::enable(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR)?;
        let mut program = filter(device, listen);
        let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
        option::set(&socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)?;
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
        let protocol = match listen {
            Listen::Membership(family) | Listen::MembershipAndData(family) => ether_type(family),
            Listen::OutgoingData => libc::ETH_P_ALL as u16,
        };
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

/// A classic BPF program over the IP header.
fn filter(device: u32, listen: Listen) -> Vec<sock_filter> {
    // Jump targets, until the offsets are known.
    const NEXT: u8 = 0;
    const IPV6: u8 = 253;
    const ACCEPT: u8 = 254;
    const REJECT: u8 = 255;
    let step = |code: u32, k: u32, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    let load_at =
        |size, offset: libc::c_int| step(BPF_LD | BPF_ABS | size, offset as u32, NEXT, NEXT);
    let load = |size, offset| load_at(size, libc::SKF_NET_OFF + offset);
    let property = |which| load_at(BPF_W, libc::SKF_AD_OFF + which);
    let test = |comparison, k, yes, no| step(BPF_JMP | comparison, k, yes, no);

    let outgoing = listen == Listen::OutgoingData;
    let membership = if outgoing { REJECT } else { ACCEPT };
    let data = if matches!(listen, Listen::Membership(_)) { REJECT } else { ACCEPT };
    let mut program = vec![
        // A socket also gets what arrives on its device for a VLAN or a bridge above it.
        property(libc::SKF_AD_IFINDEX),
        test(BPF_JEQ, device, NEXT, REJECT),
        property(libc::SKF_AD_PKTTYPE),
        if outgoing {
            test(BPF_JEQ, libc::PACKET_OUTGOING.into(), NEXT, REJECT)
        } else {
            test(BPF_JEQ, libc::PACKET_OTHERHOST.into(), REJECT, NEXT)
        },
        property(libc::SKF_AD_PROTOCOL),
        test(BPF_JEQ, ether_type(Family::V6).into(), IPV6, NEXT),
        test(BPF_JEQ, ether_type(Family::V4).into(), NEXT, REJECT),
        load(BPF_B, 9),
        test(BPF_JEQ, protocol::IGMP.into(), membership, NEXT),
        // From 224.0.1.0 to the end of the multicast range.
        load(BPF_W, 16),
        test(BPF_JGE, 0xf000_0000, REJECT, NEXT),
        test(BPF_JGE, 0xe000_0100, data, REJECT),
    ];
    let ipv6 = program.len();
    program.extend([
        load(BPF_B, 24),
        test(BPF_JEQ, 0xff, NEXT, REJECT),
        // MLD has hop-by-hop options and then ICMPv6.
        load(BPF_B, 6),
        test(BPF_JEQ, protocol::HOP_BY_HOP.into(), NEXT, 2),
        load(BPF_B, 40),
        test(BPF_JEQ, protocol::ICMPV6.into(), membership, NEXT),
        // Scopes from 4 up, or else 3.
        load(BPF_H, 24),
        test(BPF_JSET, 0xc, data, NEXT),
        test(BPF_JSET, 0x2, NEXT, REJECT),
        test(BPF_JSET, 0x1, data, REJECT),
    ]);
    let end = program.len();
    for (index, step) in program.iter_mut().enumerate() {
        for jump in [&mut step.jt, &mut step.jf].into_iter().filter(|jump| **jump >= IPV6) {
            *jump = ([ipv6, end, end + 1][usize::from(*jump - IPV6)] - index - 1) as u8;
        }
    }
    program.extend([step(BPF_RET, u32::MAX, NEXT, NEXT), step(BPF_RET, 0, NEXT, NEXT)]);
    program
}
