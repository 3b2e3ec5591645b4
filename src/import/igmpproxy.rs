//! igmpproxy's settings: `igmpproxy.conf`, and OpenWrt's UCI form of it.

use super::links::{Link, Links, covers};
use super::output::Output;
use crate::config::{Kind, cut, uci};
use crate::wire::Prefix;

/// The most entries in one interface's `whitelist` and `blacklist` together.
const MAX_FILTERS: usize = 1000;

/// Whether a file that starts with this word is `igmpproxy.conf`.
pub(super) fn starts_statement(word: &str) -> bool {
    matches!(word, "quickleave" | "phyint" | "defaultdown" | "rescanvif")
        || matches!(word, "hashtablesize" | "chroot" | "user")
}

/// It is a stream of words, in which line ends only end comments.
pub(super) fn read_conf(text: &str, output: &mut Output) -> Links {
    let (mut links, mut phyint, mut pending) = (Links::default(), Phyint::default(), None);
    for (index, line) in text.split('\n').enumerate() {
        for word in cut(line, b"#").0.split(char::is_whitespace).map(super::trim) {
            let line = index + 1;
            match (pending, word) {
                (_, "") => continue,
                (Some((line, "phyint")), _) => {
                    std::mem::replace(&mut phyint, Phyint::new(line)).finish(&mut links, output);
                    (phyint.link.interface, phyint.link.is_device) = (word.into(), true);
                }
                (Some((line, name)), _) => phyint.set(line, name, word, output),
                (None, "upstream" | "downstream" | "disabled") => {
                    phyint.set(line, "direction", word, output);
                }
                (None, "quickleave") => {}
                (None, "phyint" | "ratelimit" | "threshold" | "altnet" | "whitelist")
                | (None, "blacklist" | "hashtablesize" | "chroot" | "user") => {
                    pending = Some((line, word));
                    continue;
                }
                (None, "defaultdown") => {
                    output.leave_out(line, word, "add a downstream for each network with viewers");
                }
                (None, _) => output.has_no_equivalent(line, word),
            }
            pending = None;
        }
    }
    if let Some((line, name)) = pending {
        output.leave_out(line, name, "it has no value");
    }
    phyint.finish(&mut links, output);
    links
}

pub(super) fn read_section(section: &uci::Section, links: &mut Links, output: &mut Output) {
    let mut phyint = Phyint::new(if section.kind == "phyint" { section.line } else { 0 });
    for entry in &section.entries {
        for value in &entry.values {
            for word in value.text.split(char::is_whitespace).filter(|word| !word.is_empty()) {
                phyint.set(value.line, &entry.name, word, output);
            }
        }
    }
    phyint.finish(links, output);
}

/// The settings of one interface. Its line is 0 while the settings are those of the whole proxy.
#[derive(Default)]
struct Phyint {
    link: Link,
    is_disabled: bool,
    /// They wait for the direction, which may come last.
    filters: Vec<Filter>,
}

/// An entry of a `whitelist` or a `blacklist`.
struct Filter {
    line: usize,
    allows: bool,
    groups: Prefix,
}

impl Phyint {
    fn new(line: usize) -> Phyint {
        let mut phyint = Phyint::default();
        phyint.link.line = line;
        phyint
    }

    fn set(&mut self, line: usize, name: &str, value: &str, output: &mut Output) {
        let why = match (name, value) {
            // These are what amtd does anyway.
            ("quickleave" | "threshold", "1") | ("ratelimit", "0") => return,
            ("quickleave", _) => "fast_leave tracks each viewer, so it is safe and stays on",
            ("verbose", _) => "use log_level",
            ("altnet", _) => "every source is accepted",
            ("zone", _) => "the service adds the firewall rules that it needs",
            ("network", _) if self.link.line > 0 => return self.link.interface = value.into(),
            ("direction", "upstream" | "downstream" | "disabled") if self.link.line > 0 => {
                self.link.is_upstream = value == "upstream";
                self.is_disabled = value == "disabled";
                return;
            }
            ("whitelist" | "blacklist", _) if self.filters.len() == MAX_FILTERS => {
                "the list is too long"
            }
            ("whitelist" | "blacklist", _) if self.link.line > 0 => match groups(value) {
                Some(groups) => {
                    return self.filters.push(Filter { line, allows: name == "whitelist", groups });
                }
                None => "it holds no group that a router forwards",
            },
            _ => "amtd has no such setting",
        };
        output.leave_out(line, &format!("{name} {value}"), why);
    }

    fn finish(mut self, links: &mut Links, output: &mut Output) {
        if self.is_disabled {
            output.leave_out(self.link.line, &self.link.interface, "it is disabled");
        } else if self.link.line > 0 {
            self.apply_filters(output);
            self.link.open_range("239.255.0.0/16");
            self.link.open_range("232.0.0.0/8");
            links.add(self.link, output);
        }
    }

    /// For igmpproxy the last entry that matches decides, and for us an exclusion always does.
    fn apply_filters(&mut self, output: &mut Output) {
        for (index, &Filter { line, allows, groups }) in self.filters.iter().enumerate() {
            let is_exception = |later: &Filter| later.allows && covers(&groups, &later.groups);
            if !self.link.is_upstream {
                output.leave_out(line, &groups.to_string(), "only an upstream has lists of groups");
            } else if allows {
                self.link.groups.push(groups);
            } else if self.filters[index..].iter().any(is_exception) {
                output.leave_out(line, &groups.to_string(), "it would override a later whitelist");
            } else {
                self.link.exclude_groups.push(groups);
            }
        }
    }
}

/// The multicast part of a prefix, so that `0.0.0.0/0` means all groups.
fn groups(text: &str) -> Option<Prefix> {
    let (prefix, all): (Prefix, Prefix) = (text.parse().ok()?, "224.0.0.0/4".parse().ok()?);
    if covers(&prefix, &all) { Some(all) } else { Kind::Group.parse(text).ok().and(Some(prefix)) }
}
