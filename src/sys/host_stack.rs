//! What the kernel's own IGMP and MLD do on a device. Without /proc, they seem to do nothing.

use std::fs;
use std::net::{IpAddr, Ipv6Addr};

use crate::wire::gmp::Version;
use crate::wire::{Family, addr};

/// The version that `force_igmp_version` or `force_mld_version` holds the kernel to, if older.
pub(crate) fn forced_version(device: &str, family: Family) -> Option<Version> {
    let (folder, protocol) = [("ipv4", "igmp"), ("ipv6", "mld")][family.index()];
    let read = |device| {
        let path = format!("/proc/sys/net/{folder}/conf/{device}/force_{protocol}_version");
        match (read(&path).trim(), family) {
            ("1", Family::V4) => Some(Version::V1),
            ("2", Family::V4) | ("1", Family::V6) => Some(Version::V2),
            _ => None,
        }
    };
    read("all").into_iter().chain(read(device)).min()
}

/// The routable groups that programs on this machine have joined on a device.
pub(crate) fn groups(device: u32, family: Family) -> Vec<IpAddr> {
    parse_groups(&read(["/proc/net/igmp", "/proc/net/igmp6"][family.index()]), device, family)
}

/// A device's name need not be UTF-8.
fn read(path: &str) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}

/// In `igmp`, a device's line is followed by an indented one for each group, whose address is
/// printed as the machine would load it. In `igmp6`, each line has a device and a group.
pub fn parse_groups(table: &str, device: u32, family: Family) -> Vec<IpAddr> {
    let (mut groups, mut is_ours) = (Vec::new(), false);
    for line in table.lines() {
        let mut words = line.split_ascii_whitespace();
        if !line.starts_with('\t') {
            is_ours = words.next().and_then(|index| index.parse().ok()) == Some(device);
            if family == Family::V4 {
                continue;
            }
            words.next();
        }
        let digit = |bits: u128, digit: char| Some(bits << 4 | u128::from(digit.to_digit(16)?));
        let Some(bits) = words.next().and_then(|hex| hex.chars().try_fold(0, digit)) else {
            continue;
        };
        let group = match family {
            Family::V4 => (bits as u32).to_ne_bytes().into(),
            Family::V6 => Ipv6Addr::from_bits(bits).into(),
        };
        if is_ours && addr::is_routable_group(group) {
            groups.push(group);
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::ip;

    #[test]
    fn only_the_routable_groups_of_one_device_are_read() {
        let line =
            |group| format!("\t\t\t\t{:08X}     1 0:00000000\t\t0\n", u32::from_ne_bytes(group));
        let v4 = [
            "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n".into(),
            "1\tlo        :     1      V3\n".into(),
            line([233, 0, 0, 1]),
            "12\ta-very-long-name:     2      V2\n".into(),
            line([233, 252, 0, 1]),
            line([224, 0, 0, 1]),
        ];
        assert_eq!(parse_groups(&v4.concat(), 12, Family::V4), [ip("233.252.0.1")]);
        let v6 = "1    lo     ff0e0000000000000000000000000002     1 00000004 0\n\
                  12   wan    ff0e0000000000000000000000000001     1 00000004 0\n\
                  12   wan    ff020000000000000000000000000001     1 0000000C 0\n";
        assert_eq!(parse_groups(v6, 12, Family::V6), [ip("ff0e::1")]);
    }
}
