//! Replays the inputs kept in `inputs/TARGET`: the fuzzers' seeds, and whatever once broke something.

mod targets;

use std::path::Path;
use std::{fs, panic};

#[test]
fn every_target_survives_its_kept_inputs() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/inputs");
    let mut failed = Vec::new();
    for &(name, target) in targets::ALL {
        for file in fs::read_dir(folder.join(name)).expect("a folder of inputs for each target") {
            let path = file.unwrap().path();
            let bytes = fs::read(&path).unwrap();
            if panic::catch_unwind(|| target(&bytes)).is_err() {
                failed.push(path);
            }
        }
    }
    assert!(failed.is_empty(), "{failed:#?}");
}
