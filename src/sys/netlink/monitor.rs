//! Following links, addresses and default routes.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, NetlinkAddr, SockFlag, bind, recv};
use socket2::{SockFilter, SockRef};

use super::link::{self, ADDRESS_HEADER_LEN, LINK_HEADER_LEN, Link};
use super::message::{HEADER_LEN, messages};
use super::request::{Request, open, receive};
use crate::sys::option;
use crate::sys::poll::{Poller, Ready};

/// Bounds one wake-up, so that a storm of changes does not hold up packets.
const DATAGRAMS_PER_WAKE_UP: usize = 256;

/// From Linux 6.13, the kernel tells of the groups that programs join.
const RTNLGRP_MCADDR: [libc::c_int; 2] = [37, 38];
const RTM_NEWMULTICAST: u16 = 56;

/// What the kernel's latest notifications have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// [`LinkMonitor::links`] differs from before.
    pub links: bool,
    /// A default route came or went, or may have.
    pub routes: bool,
    /// A program on this machine has joined a group. Older kernels do not say.
    pub groups: bool,
}

/// A copy of the kernel's links that keeps itself current. Routes are never read in bulk,
/// as a relay may hold a full table.
pub struct LinkMonitor {
    socket: OwnedFd,
    links: Vec<Link>,
    /// Notifications were lost, so `links` must be read afresh.
    stale: bool,
}

impl LinkMonitor {
    pub fn new(poller: &Poller) -> io::Result<LinkMonitor> {
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_ROUTE;
        let socket = open(SockFlag::SOCK_NONBLOCK)?;
        SockRef::from(&socket).attach_filter(&only_default_routes())?;
        // Subscribing before the dump leaves no gap between the two.
        bind(socket.as_raw_fd(), &NetlinkAddr::new(0, groups as u32))?;
        for group in RTNLGRP_MCADDR {
            _ = option::set(&socket, libc::SOL_NETLINK, libc::NETLINK_ADD_MEMBERSHIP, &group);
        }
        poller.watch(&socket)?;
        let (links, interrupted) = dump()?;
        Ok(LinkMonitor { socket, links, stale: interrupted })
    }

    pub fn links(&self) -> &[Link] {
        &self.links
    }

    pub fn handle(&mut self, ready: &Ready) -> Changes {
        let mut changes = Changes::default();
        if self.stale || ready.has(&self.socket) {
            let drained = self.drain(&mut changes);
            if drained && self.stale {
                self.resync(&mut changes);
            }
        }
        changes
    }

    /// Applies queued notifications. Returns whether the queue is empty.
    fn drain(&mut self, changes: &mut Changes) -> bool {
        let mut buffer = Vec::new();
        for _ in 0..DATAGRAMS_PER_WAKE_UP {
            match receive(&self.socket, &mut buffer) {
                Err(Errno::EAGAIN) => return true,
                Err(_) => self.stale = true,
                Ok(_) if self.stale => {}
                Ok(datagram) => {
                    for message in messages(datagram) {
                        changes.routes |=
                            matches!(message.kind, libc::RTM_NEWROUTE | libc::RTM_DELROUTE);
                        changes.groups |= message.kind == RTM_NEWMULTICAST;
                        changes.links |= link::apply(&mut self.links, message);
                    }
                }
            }
        }
        // Nothing would wake us for the resync if the last read happened to empty the queue.
        let next = recv(self.socket.as_raw_fd(), &mut [], MsgFlags::MSG_PEEK);
        self.stale |= next == Err(Errno::ENOBUFS);
        next.is_err()
    }

    /// Only for an empty queue: older notifications would undo the dump, and the kernel reports
    /// no further overrun until the queue has been emptied.
    fn resync(&mut self, changes: &mut Changes) {
        match dump() {
            Ok((links, false)) => {
                changes.links |= links != self.links;
                (changes.routes, changes.groups) = (true, true);
                self.links = links;
                self.stale = false;
            }
            // The change that interrupted the dump also wakes us for another try.
            Ok((_, true)) => {}
            Err(error) => log::debug!("cannot read the network devices: {error}"),
        }
    }
}

/// The links as they are now, for a caller that does not follow them.
pub fn read_links() -> io::Result<Vec<Link>> {
    dump().map(|(links, _)| links)
}

/// The links, and whether changes interrupted every try, so that some may be missing.
fn dump() -> io::Result<(Vec<Link>, bool)> {
    let mut links = Vec::new();
    for _ in 0..4 {
        links.clear();
        let mut interrupted = false;
        for (kind, len) in
            [(libc::RTM_GETLINK, LINK_HEADER_LEN), (libc::RTM_GETADDR, ADDRESS_HEADER_LEN)]
        {
            let header = &[0; LINK_HEADER_LEN][..len];
            Request::new(kind, libc::NLM_F_DUMP, header).query(&mut |message| {
                interrupted |= message.flags & libc::NLM_F_DUMP_INTR as u16 != 0;
                link::apply(&mut links, message);
            })?;
        }
        if !interrupted {
            return Ok((links, false));
        }
    }
    Ok((links, true))
}

/// Drops notifications of other routes in the kernel, where a BGP feed cannot overrun the socket.
fn only_default_routes() -> [SockFilter; 7] {
    use libc::{BPF_ABS, BPF_B, BPF_H, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET};
    let step = |code: u32, yes, no, value| SockFilter::new(code as u16, yes, no, value);
    // The filter loads in network byte order.
    let loaded = |kind: u16| u32::from(kind.to_be());
    [
        step(BPF_LD | BPF_H | BPF_ABS, 0, 0, 4), // nlmsg_type
        step(BPF_JMP | BPF_JEQ, 1, 0, loaded(libc::RTM_NEWROUTE)),
        step(BPF_JMP | BPF_JEQ, 0, 2, loaded(libc::RTM_DELROUTE)),
        step(BPF_LD | BPF_B | BPF_ABS, 0, 0, HEADER_LEN as u32 + 1), // rtm_dst_len
        step(BPF_JMP | BPF_JEQ, 0, 1, 0),
        step(BPF_RET, 0, 0, u32::MAX),
        step(BPF_RET, 0, 0, 0),
    ]
}
