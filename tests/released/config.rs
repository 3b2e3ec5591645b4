//! The configuration files of each release keep their meaning.
//!
//! A release's `config` folder has files `NAME.uci`, each with its `check --json` in `NAME.json`,
//! and the release's own table of options.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Once;

use crate::pattern::ABSENT;
use crate::record::{self, PROJECT, assert_kept, judge};
use crate::support::*;

/// Each kind of section, and its place in `check --json`.
const SECTIONS: [(&str, &str); 4] = [
    ("amt", "main"),
    ("upstream", "upstreams"),
    ("downstream", "downstreams"),
    ("channel", "channels"),
];

/// The `config` folder of each release.
fn folders() -> Vec<PathBuf> {
    static RECORDED: Once = Once::new();
    RECORDED.call_once(|| record::recording().iter().for_each(|release| record_into(release)));
    record::releases().iter().map(|release| release.join("config")).collect()
}

/// A new release starts with the files of the one before.
fn record_into(release: &Path) {
    let folder = release.join("config");
    if !folder.exists() {
        let previous = record::releases().into_iter().rfind(|other| other != release).unwrap();
        fs::create_dir_all(&folder).unwrap();
        for file in files(&previous.join("config")) {
            fs::copy(&file, folder.join(file.file_name().unwrap())).unwrap();
        }
    }
    for (from, to) in [
        ("openwrt/amtd/files/etc/config/amt", "shipped.uci"),
        ("tests/data/options.json", "options.json"),
    ] {
        fs::copy(Path::new(PROJECT).join(from), folder.join(to)).unwrap();
    }
    let options = options(&folder);
    for file in files(&folder) {
        let mut settings = check(&file);
        // Otherwise a default for an option that had none would pass as an addition.
        for option in &options {
            for section in sections_with(option, &mut settings) {
                let members = section.as_object_mut().unwrap();
                members.entry(text(&option["name"])).or_insert(json!(ABSENT));
            }
        }
        record::write(&file.with_extension("json"), &settings);
    }
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let is_uci = |file: &PathBuf| file.extension().is_some_and(|extension| extension == "uci");
    record::list(folder).into_iter().filter(is_uci).collect()
}

fn options(folder: &Path) -> Vec<Value> {
    serde_json::from_value(record::read(&folder.join("options.json"))).unwrap()
}

fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), String::from)
}

fn check(file: &Path) -> Value {
    let mut check = Node::new("check").amtd(&["check", "--json", "-c", &file.to_string_lossy()]);
    serde_json::from_str(&check.expect_success()).unwrap()
}

/// The sections in the output of `check --json` to which `option` applies.
fn sections_with<'a>(option: &Value, settings: &'a mut Value) -> Vec<&'a mut Value> {
    let (_, place) = SECTIONS.iter().find(|(kind, _)| option["section"] == *kind).unwrap();
    let mut sections = match &mut settings[place] {
        Value::Array(sections) => sections.iter_mut().collect(),
        main => vec![main],
    };
    let types = option["types"].as_array().unwrap();
    sections.retain(|section| types.is_empty() || types.contains(&section["type"]));
    sections
}

#[test]
fn each_file_means_what_it_meant() {
    for file in folders().iter().flat_map(|folder| files(folder)) {
        assert_kept(&judge(&[file.with_extension("json")], &check(&file)));
    }
}

#[test]
fn every_option_is_recorded_with_its_default_and_with_another_value() {
    for folder in folders() {
        let [mut minimal, mut every] =
            ["minimal.json", "every-option.json"].map(|name| record::read(&folder.join(name)));
        let mut missed = Vec::new();
        for option in options(&folder) {
            let name = text(&option["name"]);
            let defaults = sections_with(&option, &mut minimal);
            let default = defaults.first().map(|section| &section[&name]);
            let is_set = |value: &Value| value != ABSENT && default.is_some_and(|d| d != value);
            // A section that is switched off shows by its absence, which the record holds too.
            let shows = name != "enabled" || option["section"] == "amt";
            if shows && !sections_with(&option, &mut every).iter().any(|s| is_set(&s[&name])) {
                missed.push(format!("{} {} {name}", option["section"], option["types"]));
            }
        }
        let folder = folder.display();
        assert!(
            missed.is_empty(),
            "in {folder}, minimal.uci needs a section for these options, and every-option.uci \
             another value:\n{}",
            missed.join("\n")
        );
    }
}

#[test]
fn every_keyword_and_both_ends_of_every_range_are_still_taken() {
    let file = scratch_folder().join("amt");
    for folder in folders() {
        let minimal = fs::read_to_string(folder.join("minimal.uci")).unwrap();
        let mut defaults = record::read(&folder.join("minimal.json"));
        // minimal.uci itself has every type.
        for option in options(&folder).iter().filter(|option| option["name"] != "type") {
            let (kind, name) = (text(&option["section"]), text(&option["name"]));
            let choices = option["choices"].as_array().into_iter().flatten();
            for value in choices.chain(option.get("min")).chain(option.get("max")) {
                let needed = match name.as_str() {
                    "query_response_interval" => "option query_interval 31744",
                    "min_mtu" => "option mtu 65535",
                    "translate" => "option ssm_prefix ff3e::/96",
                    _ => "",
                };
                // UCI merges sections of one name.
                let section = match kind.as_str() {
                    "amt" | "channel" => format!("{kind} {kind}"),
                    _ => format!("{kind} {}", sections_with(option, &mut defaults)[0]["name"]),
                };
                let added = format!("config {section}\n{needed}\noption {name} {}\n", text(value));
                fs::write(&file, minimal.clone() + &added).unwrap();
                let taken = sections_with(option, &mut check(&file))[0][&name].take();
                let is_same =
                    taken == *value || value.is_number() && taken.as_f64() == value.as_f64();
                assert!(is_same, "{added}gives {taken}");
            }
        }
    }
}
