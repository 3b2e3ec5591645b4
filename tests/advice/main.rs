//! For each reason and warning, a test makes the fault, follows the remedy as it is worded, and sees
//! the channel play. Where the remedy lies outside the router, the test plays that part.

amtd::enter_lab_before_main!(env!("CARGO_BIN_EXE_amtd"));

#[path = "../support/mod.rs"]
mod support;

mod harness;
mod scene;

mod devices;
mod discovery;
mod dns;
mod fast_path;
mod lans;
mod limits;
mod providers;
mod relays;
mod settings;
mod sockets;
mod streams;
mod translation;
mod warnings;

use amtd::reason::Reason;
use amtd::status::WarningCode;

use crate::harness::Code;

const TESTED: &[&[Code]] = &[
    devices::TESTED,
    discovery::TESTED,
    dns::TESTED,
    lans::TESTED,
    limits::TESTED,
    providers::TESTED,
    relays::TESTED,
    settings::TESTED,
    sockets::TESTED,
    streams::TESTED,
    translation::TESTED,
    warnings::TESTED,
];

/// What nobody can be shown, and why.
const NEVER_SHOWN: &[(Code, &str)] = &[
    (Code::Reason("starting"), "a new section is attached before the daemon answers anyone"),
    (Code::Reason("no_device"), "a file whose native upstream has no device is refused"),
];

#[test]
fn every_code_has_a_test() {
    let reasons = Reason::CODES.iter().map(|&(code, _)| Code::Reason(code));
    let warnings = WarningCode::ALL.iter().map(|code| Code::Warning(code.name()));
    let codes: Vec<_> = reasons.chain(warnings).collect();
    let mut covered = TESTED.concat();
    for (code, why) in NEVER_SHOWN {
        assert!(!covered.contains(code), "{code:?} has a test, so it is not true that {why}");
        covered.push(*code);
    }
    let gone: Vec<_> = covered.iter().filter(|code| !codes.contains(code)).collect();
    assert!(gone.is_empty(), "there are no such codes: {gone:?}");
    let untested: Vec<_> = codes.iter().filter(|code| !covered.contains(code)).collect();
    assert!(untested.is_empty(), "no test follows the advice of {untested:?}; see docs/testing.md");
}
