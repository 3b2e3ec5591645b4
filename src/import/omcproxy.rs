//! omcproxy's UCI settings.

use super::links::{Link, Links};
use super::output::Output;
use crate::config::uci;

pub(super) fn read_section(section: &uci::Section, links: &mut Links, output: &mut Output) {
    let scope = section.entries.iter().find(|entry| entry.name == "scope");
    // The narrowest IPv6 scope that it passes.
    let narrowest = match scope.and_then(|entry| entry.values.last()).map(|word| &*word.text) {
        Some("realm") => 3,
        Some("admin") => 4,
        Some("site") => 5,
        Some("organization") => 8,
        _ => 14usize,
    };
    for entry in &section.entries {
        for value in &entry.values {
            let line = value.line;
            match entry.name.as_str() {
                "uplink" | "downlink" => {
                    for name in
                        value.text.split(char::is_whitespace).filter(|name| !name.is_empty())
                    {
                        let (is_upstream, interface) = (entry.name == "uplink", name.into());
                        let mut link = Link { line, is_upstream, interface, ..Link::default() };
                        open_scopes(narrowest, &mut link);
                        links.add(link, output);
                    }
                }
                "scope" if narrowest <= 5 => {}
                "scope" => {
                    let why = "amtd passes every scope that is wider than a site; exclude_group \
                               narrows that";
                    output.leave_out(line, &format!("scope {}", value.text), why);
                }
                name => output.has_no_equivalent(line, name),
            }
        }
    }
}

/// Opens those of the scopes that we keep at home, which end with 5.
fn open_scopes(narrowest: usize, link: &mut Link) {
    if narrowest == 3 {
        link.open_range("239.255.0.0/16");
    }
    for scope in narrowest..6 {
        // Permanent, transient and prefix-based groups (RFC 4291 §2.7, RFC 3306).
        for flags in ["0", "1", "3"] {
            link.open_range(&format!("ff{flags}{scope}::/16"));
        }
    }
}
