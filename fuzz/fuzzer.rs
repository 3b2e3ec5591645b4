//! libFuzzer around the target that `FUZZ_TARGET` names. `fuzz/run` builds and starts it.

#![no_main]

#[path = "../tests/fuzz/targets/mod.rs"]
mod targets;

use std::sync::LazyLock;

static TARGET: LazyLock<targets::Target> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    targets::ALL.iter().find(|(name, _)| *name == wanted).expect("a known FUZZ_TARGET").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| TARGET(bytes));
