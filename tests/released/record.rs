//! The releases' folders: writing a new one, and holding the binary to all of them.

use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::pattern::{self, ANY_ORDER, EXACT, IN_ORDER, Rule, STRING};
use crate::support::*;

pub const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// What varies in any scene. The upper limits are there to tell one unit from another.
const RULES: &[Rule] = &[
    ("/samples/*/reason", EXACT),
    ("/version", STRING),
    ("/reason", STRING),
    ("/message", STRING),
    ("/last_error", STRING),
    ("/path_reason", STRING),
    ("/detail", STRING),
    ("/remedy", STRING),
    ("/error", STRING),
    ("/status/channels", ANY_ORDER),
    ("/viewers", ANY_ORDER),
    ("/warnings", ANY_ORDER),
    ("/samples", ANY_ORDER),
    ("/steps", IN_ORDER),
    ("/uptime", "<integer 0..600>"),
    ("/age", "<integer 0..600>"),
    ("/expires", "<integer 100..600>"),
    ("/last_packet_ms", "<integer 0..600000>"),
    ("/first_packet_ms", "<number 0..600000>"),
    ("/rtt_ms", "<number 0..600000>"),
    ("/ms", "<number 0..600000>"),
    ("_seconds/samples/*/=", "<number 0..600>"),
    ("_total/samples/*/=", "<integer 1..>"),
    ("/packets", "<integer 1..>"),
    ("/bytes", "<integer 1..>"),
    ("/lost", "<integer 1..>"),
    ("/received", "<integer 1..>"),
    // A stream is sent at 1 Mbit/s, which would be 130,000 in bytes.
    ("/bitrate", "<integer 200000..5000000>"),
];

/// The paths in a folder, sorted.
pub fn list(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|e| e.unwrap().path()).collect();
    paths.sort();
    paths
}

fn root() -> PathBuf {
    Path::new(PROJECT).join("tests/released")
}

/// The folder of each release, oldest first.
pub fn releases() -> Vec<PathBuf> {
    let mut folders: Vec<_> = list(&root()).into_iter().filter(|path| path.is_dir()).collect();
    folders.sort_by_key(|folder| {
        let version = folder.file_name().unwrap().to_string_lossy();
        version.split('.').map(|part| part.parse::<u32>().ok()).collect::<Vec<_>>()
    });
    assert!(!folders.is_empty(), "no release is recorded");
    folders
}

/// The folder that this run records, if it does.
pub fn recording() -> Option<PathBuf> {
    let version = env::var("AMTD_RECORD").ok()?;
    assert_eq!(version, env!("CARGO_PKG_VERSION"), "AMTD_RECORD must be the version in Cargo.toml");
    Some(root().join(version))
}

pub fn read(file: &Path) -> Value {
    let text = fs::read(file).unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    serde_json::from_slice(&text).unwrap()
}

pub fn write(file: &Path, record: &Value) {
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::write(file, pattern::format(record, 0) + "\n").unwrap();
}

/// Holds `answer` to the record `scene` of every release that has one.
///
/// A recording loosens it by `rules`, and then by the general ones.
#[track_caller]
pub fn pin(scene: &str, rules: &[Rule], answer: Value) {
    assert_kept(&judge(&records(scene, rules, &answer), &answer));
}

/// Like [`pin`], but asks again until the answer matches, as rates do not on a busy machine.
///
/// A recording takes the first answer, so the caller waits until the scene is set.
#[track_caller]
pub fn pin_eventually(scene: &str, rules: &[Rule], mut observe: impl FnMut() -> Value) {
    let first = observe();
    let files = records(scene, rules, &first);
    let mut broken = judge(&files, &first);
    holds_within(PATIENCE, || {
        if !broken.is_empty() {
            broken = judge(&files, &observe());
        }
        broken.is_empty()
    });
    assert_kept(&broken);
}

/// The files of a scene, among them the one that a recording makes of `answer`.
fn records(scene: &str, rules: &[Rule], answer: &Value) -> Vec<PathBuf> {
    let name = format!("{scene}.json");
    if let Some(folder) = recording() {
        write(&folder.join(&name), &pattern::loosen(answer, "", &[rules, RULES].concat()));
    }
    let files = releases().into_iter().map(|folder| folder.join(&name));
    let files: Vec<_> = files.filter(|file| file.exists()).collect();
    assert!(!files.is_empty(), "no release has {name}; add a scene when its release is recorded");
    files
}

/// One line for each promise in `files` that `answer` breaks.
pub fn judge(files: &[PathBuf], answer: &Value) -> Vec<String> {
    let compare = |file: &PathBuf| {
        let name = file.strip_prefix(root()).unwrap().display();
        pattern::differences(&read(file), answer, &format!("{name}: "))
    };
    files.iter().flat_map(compare).collect()
}

#[track_caller]
pub fn assert_kept(broken: &[String]) {
    assert!(broken.is_empty(), "a released interface has changed:\n{}", broken.join("\n"));
}

#[test]
fn every_record_still_has_its_scene() {
    for topic in releases().iter().flat_map(|release| list(release)) {
        let name = topic.file_name().unwrap().to_string_lossy();
        // Its test reads whatever is in the folder.
        if name == "config" {
            continue;
        }
        let source = fs::read_to_string(root().join(format!("{name}.rs"))).unwrap();
        for file in list(&topic) {
            let scene = format!("\"{name}/{}\"", file.file_stem().unwrap().display());
            assert!(source.contains(&scene), "no test pins {}", file.display());
        }
    }
}
