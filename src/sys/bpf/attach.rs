//! Running a program on a device's ingress for as long as this process wants it, and no longer.

use std::io;
use std::os::fd::OwnedFd;

use super::asm::{Assembler, Helper, R2, R3, verdict};
use super::{Command, Map, MapKind, Program, create, number as descriptor};
use crate::sys::netlink::Request;

const BPF_TCX_INGRESS: u32 = 46;

const TC_H_INGRESS: u32 = 0xffff_fff1;
const INGRESS_QDISC: u32 = 0xffff_0000;
/// The ingress hook of a `clsact` qdisc. An `ingress` qdisc answers to it too.
const INGRESS_HOOK: u32 = 0xffff_fff2;
/// Ahead of SQM's filter at 10, which takes every packet away from those behind it.
const FILTER_PRIORITY: u32 = 7;
/// Fixed, so that a restart replaces the filter that a killed process left.
const FILTER_HANDLE: u32 = 2268;
const TCA_BPF_FD: u16 = 6;
const TCA_BPF_NAME: u16 = 7;
const TCA_BPF_FLAGS: u16 = 8;
const TCA_BPF_FLAG_ACT_DIRECT: u32 = 1;

/// Dropping it detaches the program, and so does the death of the process.
#[derive(Debug)]
pub enum Attachment {
    Tcx(OwnedFd),
    Filter(Filter),
}

/// A tc filter outlives its maker. So it holds only a jump through a table of programs,
/// which the kernel empties when our descriptor of it closes.
#[derive(Debug)]
pub struct Filter {
    device: u32,
    handle: u32,
    jump: Program,
    _table: Map,
}

impl Attachment {
    /// Attaches by tcx (Linux 6.6), or else as a tc filter. That replaces any filter with the same
    /// `number`, of whichever process.
    pub fn new(program: &Program, device: u32, number: u32) -> io::Result<Attachment> {
        let mut attributes = [descriptor(&program.0), device, BPF_TCX_INGRESS, 0];
        // SAFETY: the attributes hold no address.
        let link = unsafe { create(Command::LinkCreate, &mut attributes) };
        link.map(Attachment::Tcx).or_else(|_| Attachment::filter(program, device, number))
    }

    pub fn filter(program: &Program, device: u32, number: u32) -> io::Result<Attachment> {
        let table = Map::new(MapKind::Programs, 4, 4, 1)?;
        table.set(&[0; 4], &descriptor(&program.0).to_ne_bytes())?;
        let mut code = Assembler::default();
        code.set_map(R2, &table);
        code.set(R3, 0);
        code.call(Helper::TailCall);
        code.exit_with(verdict::NEXT);
        let (handle, jump) = (FILTER_HANDLE + number, Program::load(&code.finish())?);
        let filter = Filter { device, handle, jump, _table: table };
        filter.install()?;
        Ok(Attachment::Filter(filter))
    }

    pub fn method(&self) -> &'static str {
        match self {
            Attachment::Tcx(_) => "tcx",
            Attachment::Filter(_) => "tc filter",
        }
    }

    /// Puts a filter back that went with its qdisc, as happens when SQM restarts.
    pub fn restore(&self) -> io::Result<()> {
        match self {
            Attachment::Tcx(_) => Ok(()),
            Attachment::Filter(filter) => filter.install(),
        }
    }
}

impl Filter {
    fn install(&self) -> io::Result<()> {
        // Either kind of qdisc will do if it is there. Ours is `ingress`, because SQM can
        // replace that when it starts, and fails on a `clsact`.
        let header = tc_header(self.device, INGRESS_QDISC, TC_H_INGRESS, 0);
        let qdisc =
            Request::new(libc::RTM_NEWQDISC, libc::NLM_F_CREATE | libc::NLM_F_EXCL, &header);
        match qdisc.text(libc::TCA_KIND, "ingress").send() {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let options = |options: Request| {
            options
                .u32(TCA_BPF_FD, descriptor(&self.jump.0))
                .text(TCA_BPF_NAME, "amtd")
                .u32(TCA_BPF_FLAGS, TCA_BPF_FLAG_ACT_DIRECT)
        };
        self.request(libc::RTM_NEWTFILTER, libc::NLM_F_CREATE)
            .nest(libc::TCA_OPTIONS, options)
            .send()
    }

    fn request(&self, kind: u16, flags: libc::c_int) -> Request {
        let info = FILTER_PRIORITY << 16 | u32::from((libc::ETH_P_ALL as u16).to_be());
        let header = tc_header(self.device, self.handle, INGRESS_HOOK, info);
        Request::new(kind, flags, &header).text(libc::TCA_KIND, "bpf")
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        // The device may be gone. The qdisc stays, as others may have come to use it.
        let _ = self.request(libc::RTM_DELTFILTER, 0).send();
    }
}

/// A `struct tcmsg`.
fn tc_header(device: u32, handle: u32, parent: u32, info: u32) -> [u8; 20] {
    bytemuck::cast([0, device, handle, parent, info])
}
