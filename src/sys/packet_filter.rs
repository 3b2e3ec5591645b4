//! The classic BPF programs that say what a packet socket receives. The rest stays in the kernel,
//! and costs us no wake-up.

use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET,
    BPF_W, sock_filter,
};

use super::batch::ether_type;
use crate::wire::ip::protocol;
use crate::wire::{Family, Prefix, addr};

/// Of one packet in this many, chosen at random. A power of two.
const SAMPLING: u32 = 64;
/// A jump reaches only so far. The streams of further subnets all come to us.
const MAX_SUBNETS: usize = 16;

// Jump targets, until the offsets are known.
const NEXT: u8 = 0;
const IPV6: u8 = 251;
const DATA: u8 = 252;
const SAMPLE: u8 = 253;
const ACCEPT: u8 = 254;
const REJECT: u8 = 255;

/// Which IP packets a socket receives.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Filter {
    /// Incoming IGMP and MLD, and multicast that may be forwarded.
    Upstream,
    /// The same, but not our own frames if they come back, and only a sample of what the `sampled`
    /// subnets send.
    Lan { own_mac: Option<[u8; 6]>, sampled: Vec<Prefix> },
    /// What this machine sends out of the device.
    Outgoing { membership: bool, data: bool },
}

pub(super) fn assemble(device: u32, filter: &Filter) -> Vec<sock_filter> {
    let (direction, membership, data) = match *filter {
        Filter::Outgoing { membership, data } => {
            (test(BPF_JEQ, libc::PACKET_OUTGOING.into(), NEXT, REJECT), membership, data)
        }
        Filter::Upstream | Filter::Lan { .. } => {
            (test(BPF_JEQ, libc::PACKET_OTHERHOST.into(), REJECT, NEXT), true, true)
        }
    };
    let membership = if membership { ACCEPT } else { REJECT };
    let data = if data { DATA } else { REJECT };
    let mut program = vec![
        // A socket also gets what arrives on its device for a VLAN or a bridge above it.
        property(libc::SKF_AD_IFINDEX),
        test(BPF_JEQ, device, NEXT, REJECT),
        property(libc::SKF_AD_PKTTYPE),
        direction,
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
    let data = program.len();
    if let Filter::Lan { own_mac, sampled } = filter {
        if let Some([a, b, c, d, e, f]) = *own_mac {
            program.extend([
                load_at(BPF_W, libc::SKF_LL_OFF + 6),
                test(BPF_JEQ, u32::from_be_bytes([a, b, c, d]), NEXT, 2),
                load_at(BPF_H, libc::SKF_LL_OFF + 10),
                test(BPF_JEQ, u16::from_be_bytes([e, f]).into(), REJECT, NEXT),
            ]);
        }
        for subnet in sampled.iter().take(MAX_SUBNETS) {
            sample_subnet(subnet, &mut program);
        }
    }
    program.push(step(BPF_RET, u32::MAX));
    let sample = program.len();
    program.extend([property(libc::SKF_AD_RANDOM), test(BPF_JSET, SAMPLING - 1, REJECT, ACCEPT)]);
    let end = program.len();
    for (index, step) in program.iter_mut().enumerate() {
        for jump in [&mut step.jt, &mut step.jf].into_iter().filter(|jump| **jump >= IPV6) {
            let targets = [ipv6, data, sample, end, end + 1];
            *jump = (targets[usize::from(*jump - IPV6)] - index - 1) as u8;
        }
    }
    program.extend([step(BPF_RET, u32::MAX), step(BPF_RET, 0)]);
    program
}

/// Jumps to `SAMPLE` if the source is in the subnet. Of IPv6, the first 64 bits are compared.
fn sample_subnet(subnet: &Prefix, program: &mut Vec<sock_filter>) {
    let family = subnet.family();
    let (source, words) = [(12, 1), (8, 2)][family.index()];
    let mut address = Vec::new();
    addr::write(subnet.address(), &mut address);
    program.push(property(libc::SKF_AD_PROTOCOL));
    program.push(test(BPF_JEQ, ether_type(family).into(), NEXT, 3 * words));
    for (word, bytes) in (0..words).zip(address.as_chunks().0) {
        let mask = !u32::MAX.unbounded_shr(subnet.length().saturating_sub(32 * word).into());
        let rest = 3 * (words - 1 - word);
        program.extend([
            load(BPF_W, source + 4 * libc::c_int::from(word)),
            step(BPF_ALU | BPF_AND, mask),
            test(BPF_JEQ, u32::from_be_bytes(*bytes), if rest == 0 { SAMPLE } else { NEXT }, rest),
        ]);
    }
}

fn step(code: u32, k: u32) -> sock_filter {
    sock_filter { code: code as u16, jt: NEXT, jf: NEXT, k }
}

fn test(comparison: u32, k: u32, yes: u8, no: u8) -> sock_filter {
    sock_filter { jt: yes, jf: no, ..step(BPF_JMP | comparison, k) }
}

fn load_at(size: u32, offset: libc::c_int) -> sock_filter {
    step(BPF_LD | BPF_ABS | size, offset as u32)
}

/// From the IP header.
fn load(size: u32, offset: libc::c_int) -> sock_filter {
    load_at(size, libc::SKF_NET_OFF + offset)
}

fn property(which: libc::c_int) -> sock_filter {
    load_at(BPF_W, libc::SKF_AD_OFF + which)
}
