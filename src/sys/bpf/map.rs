//! Maps: the memory that a program shares with us.

use std::io;
use std::os::fd::OwnedFd;

use nix::errno::Errno;

use super::{Command, OBJECT_NAME, address, bpf, create, number};

/// The most CPUs that a kernel can be built for.
const MAX_CPUS: usize = 8192;
const BPF_F_NO_PREALLOC: u32 = 1;

/// `enum bpf_map_type`. All but `Hash` are indexed by a `u32`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapKind {
    /// Takes memory only for the entries that it holds, and replaces each in one step.
    Hash = 1,
    Array = 2,
    Programs = 3,
    /// A program sees its own CPU's copy of a value; we see all copies, one after the other.
    PerCpuArray = 6,
}

/// An eBPF map in the kernel, with keys and values of fixed lengths.
#[derive(Debug)]
pub struct Map {
    pub(super) fd: OwnedFd,
    key_len: usize,
    value_len: usize,
}

#[repr(C)]
struct Create {
    kind: u32,
    key_size: u32,
    value_size: u32,
    max_entries: u32,
    flags: u32,
    inner_map: u32,
    numa_node: u32,
    name: [u8; 16],
}

#[repr(C)]
struct Element {
    map: u32,
    reserved: u32,
    key: u64,
    value: u64,
}

#[repr(C)]
struct Batch {
    after: u64,
    last: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
}

impl Map {
    pub fn new(kind: MapKind, key_len: usize, value_len: usize, entries: u32) -> io::Result<Map> {
        let fd = Map::create(kind, key_len, value_len, entries)?;
        let value_len = match kind {
            MapKind::PerCpuArray => value_len.next_multiple_of(8) * possible_cpus()?,
            _ => value_len,
        };
        Ok(Map { fd, key_len, value_len })
    }

    fn create(kind: MapKind, key: usize, value: usize, max_entries: u32) -> io::Result<OwnedFd> {
        let mut attributes = Create {
            kind: kind as u32,
            key_size: key as u32,
            value_size: value as u32,
            max_entries,
            flags: if kind == MapKind::Hash { BPF_F_NO_PREALLOC } else { 0 },
            inner_map: 0,
            numa_node: 0,
            name: OBJECT_NAME,
        };
        // SAFETY: the attributes hold no address.
        unsafe { create(Command::MapCreate, &mut attributes) }
    }

    /// The length of a value as we read and write it.
    pub fn value_len(&self) -> usize {
        self.value_len
    }

    pub fn get(&self, key: &[u8], value: &mut [u8]) -> io::Result<()> {
        let mut element = self.element(key, value.as_mut_ptr(), value.len())?;
        // SAFETY: `element` checked both lengths, and `value` is writable.
        unsafe { bpf(Command::MapLookup, &mut element) }.map(drop)
    }

    pub fn set(&self, key: &[u8], value: &[u8]) -> io::Result<()> {
        let mut element = self.element(key, value.as_ptr(), value.len())?;
        // SAFETY: `element` checked both lengths, and the kernel only reads.
        unsafe { bpf(Command::MapUpdate, &mut element) }.map(drop)
    }

    pub fn remove(&self, key: &[u8]) -> io::Result<()> {
        let mut element = self.element(key, std::ptr::null(), self.value_len)?;
        // SAFETY: `element` checked the key's length, and this command takes no value.
        unsafe { bpf(Command::MapDelete, &mut element) }.map(drop)
    }

    /// Fills `values` with the first values of an array, in one call.
    pub fn get_first(&self, values: &mut [u8]) -> io::Result<()> {
        if self.key_len != size_of::<u32>() {
            return Err(Errno::EINVAL.into());
        }
        let mut keys = vec![0u32; values.len() / self.value_len];
        let mut last = 0u32;
        let mut batch = Batch {
            after: 0,
            last: address(&raw mut last),
            keys: address(keys.as_mut_ptr()),
            values: address(values.as_mut_ptr()),
            count: keys.len() as u32,
            map: number(&self.fd),
        };
        // SAFETY: `keys` and `values` have room for `count` entries, and `last` for a key.
        unsafe { bpf(Command::MapLookupBatch, &mut batch) }.map(drop)
    }

    fn element(&self, key: &[u8], value: *const u8, value_len: usize) -> io::Result<Element> {
        if (key.len(), value_len) != (self.key_len, self.value_len) {
            return Err(Errno::EINVAL.into());
        }
        let (key, value) = (address(key.as_ptr()), address(value));
        Ok(Element { map: number(&self.fd), reserved: 0, key, value })
    }
}

/// Counts the copies that the kernel returns of a zero, because a jail has no /sys to ask.
fn possible_cpus() -> io::Result<usize> {
    let fd = Map::create(MapKind::PerCpuArray, 4, 8, 1)?;
    let mut copies = vec![1; 8 * MAX_CPUS];
    Map { fd, key_len: 4, value_len: copies.len() }.get(&[0; 4], &mut copies)?;
    Ok(copies.iter().take_while(|&&byte| byte == 0).count() / 8)
}
