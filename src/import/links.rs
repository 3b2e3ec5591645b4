//! Another proxy's interfaces as `upstream` and `downstream` sections.

use super::output::Output;
use crate::config::Kind;
use crate::wire::Prefix;

/// The kernel's multicast routing, on which the other proxies build, has half as many.
const MAX_LINKS: usize = 64;
/// Those of the shipped configuration that an imported section must not be merged with.
const RESERVED_NAMES: [&str; 3] = ["main", "6rd", "public"];

/// One interface of the other proxy.
#[derive(Default)]
pub(super) struct Link {
    pub line: usize,
    pub is_upstream: bool,
    /// Whether `interface` names a device, and not an OpenWrt network.
    pub is_device: bool,
    pub interface: String,
    pub groups: Vec<Prefix>,
    pub exclude_groups: Vec<Prefix>,
    /// Ranges that the other proxy passes, and that we keep at home unless told.
    pub open_ranges: Vec<Prefix>,
}

impl Link {
    pub fn open_range(&mut self, range: &str) {
        if let Ok(range) = range.parse() {
            self.open_ranges.push(range);
        }
    }

    fn write(&self, name: &str, output: &mut Output) {
        output.section(if self.is_upstream { "upstream" } else { "downstream" }, name);
        if self.is_upstream {
            output.set("option type", &"native");
        }
        let statement = if self.is_device { "option device" } else { "option network" };
        output.set(statement, &self.interface);
        for group in &self.groups {
            output.set("list group", group);
        }
        // `extra_group` adds to the `group` list, so it must not name more than that does.
        for range in self.open_ranges.iter().filter(|_| self.is_upstream) {
            if self.groups.is_empty() || self.groups.iter().any(|group| covers(group, range)) {
                output.set("list extra_group", range);
            }
        }
        for group in &self.exclude_groups {
            output.set("list exclude_group", group);
        }
    }
}

pub(super) fn covers(outer: &Prefix, inner: &Prefix) -> bool {
    outer.length() <= inner.length() && outer.contains(inner.address())
}

/// The interfaces found so far.
#[derive(Default)]
pub(super) struct Links(Vec<Link>);

impl Links {
    pub fn add(&mut self, link: Link, output: &mut Output) {
        let kind = if link.is_device { Kind::Device } else { Kind::Network };
        let why = match kind.parse(&link.interface) {
            Err(_) => &format!("use {}", kind.allowed()),
            // omcproxy repeats an interface for each proxy that it is part of.
            Ok(_) if self.has(link.is_upstream, &link.interface) => "it is listed already",
            Ok(_) if self.0.len() == MAX_LINKS => "there are too many interfaces",
            Ok(_) => return self.0.push(link),
        };
        output.leave_out(link.line, &link.interface, why);
    }

    fn has(&self, is_upstream: bool, interface: &str) -> bool {
        self.0.iter().any(|link| link.is_upstream == is_upstream && link.interface == interface)
    }

    pub fn write(&self, output: &mut Output) {
        let mut names: Vec<String> = Vec::new();
        // The shipped section `lan` has a network, and cannot have a device as well.
        if self.0.iter().any(|link| link.is_device) {
            names.push("lan".into());
        }
        for (is_upstream, kind) in [(true, "upstream"), (false, "downstream")] {
            let written = names.len();
            for link in self.0.iter().filter(|link| link.is_upstream == is_upstream) {
                // OpenWrt's `wan6` is the IPv6 side of `wan`.
                let twin = link.interface.strip_suffix('6').filter(|_| !link.is_device);
                if is_upstream && twin.is_some_and(|twin| self.has(true, twin)) {
                    let why = "the upstream of its IPv4 network serves IPv6 too";
                    output.leave_out(link.line, &link.interface, why);
                    continue;
                }
                let name = free_name(if is_upstream { "iptv" } else { &link.interface }, &names);
                link.write(&name, output);
                names.push(name);
            }
            if names.len() == written {
                output.note(0, format_args!("the file names no usable {kind}; add one"));
            }
        }
    }
}

fn free_name(stem: &str, taken: &[String]) -> String {
    let mut plain = String::new();
    for c in stem.chars() {
        plain.push(if c.is_ascii_alphanumeric() { c } else { '_' });
    }
    let (mut name, mut number) = (plain.clone(), 1usize);
    while taken.contains(&name) || RESERVED_NAMES.contains(&name.as_str()) {
        number += 1;
        name = format!("{plain}_{number}");
    }
    name
}
