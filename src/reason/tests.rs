use serde_json::json;

use super::*;
use crate::testing::ip;

#[test]
fn a_reason_is_a_sentence_a_code_and_the_values_that_the_sentence_has() {
    let reason = Reason::RelaySilent { relay: ip("192.0.2.1"), port: 2268 };
    let expected = json!({
        "reason": "Relay 192.0.2.1 does not answer; check its address and that UDP port 2268 is not blocked.",
        "reason_code": "relay_silent",
        "reason_values": {"relay": "192.0.2.1", "port": 2268},
    });
    assert_eq!(json!(reason), expected);
    assert_eq!(json!(Reason::NoUpstream).get("reason_values"), None);
}

#[test]
fn cause_and_remedy_stay_apart_whatever_the_values_hold() {
    let reason = Reason::DeviceDown { device: "a; b".into() };
    assert_eq!(reason.cause(), "Device a; b is down.");
    assert_eq!(reason.remedy(), "Check its cable and its settings.");
}

#[test]
fn the_manual_lists_each_code_once_with_its_values() {
    let (_, tables) = include_str!("../../docs/reasons.md").split_once("\n## ").unwrap();
    let rows = tables.lines().filter(|line| line.starts_with("| `"));
    let mut documented: Vec<Vec<&str>> = Vec::new();
    for row in rows {
        let cells = row.split('|').take(3);
        documented.push(cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect());
    }
    let mut declared: Vec<Vec<&str>> =
        Reason::CODES.iter().map(|&(code, values)| [&[code], values].concat()).collect();
    assert_eq!(documented, declared);
    declared.sort();
    declared.dedup_by_key(|row| row[0]);
    assert_eq!(declared.len(), Reason::CODES.len(), "a code is used twice");
}
