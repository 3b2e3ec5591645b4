use std::path::Path;

use serde_json::{Value, json};

use super::*;

fn all() -> impl Iterator<Item = (&'static str, &'static Spec)> {
    TABLES.iter().flat_map(|table| table.options.iter().map(|spec| (table.section, spec)))
}

fn dump(section: &str, spec: &Spec) -> Value {
    let mut kind = String::new();
    for c in format!("{:?}", spec.kind).chars().take_while(|&c| c != '(') {
        if c.is_ascii_uppercase() && !kind.is_empty() {
            kind.push('_');
        }
        kind.push(c.to_ascii_lowercase());
    }
    let mut row = json!({
        "section": section, "types": spec.types, "name": spec.name, "list": spec.is_list,
        "kind": kind, "default": spec.default, "allowed": spec.kind.allowed(),
    });
    match spec.kind {
        Kind::Number(min, max, _) => (row["min"], row["max"]) = (min.into(), max.into()),
        Kind::Tenths(min, max) => {
            [row["min"], row["max"]] = [min, max].map(|tenths| json!(f64::from(tenths) / 10.0));
        }
        Kind::Choice(choices) => row["choices"] = choices.into(),
        _ => {}
    }
    row
}

/// The LuCI app's tests compare its form with this file.
#[test]
fn the_dump_of_the_table_is_current() {
    let rows: Vec<String> = all().map(|(section, spec)| dump(section, spec).to_string()).collect();
    let current = format!("[\n{}\n]\n", rows.join(",\n"));
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/options.json");
    if std::env::var_os("UPDATE_OPTIONS").is_some() {
        std::fs::write(&path, &current).unwrap();
    }
    let stored = std::fs::read_to_string(path).unwrap();
    assert!(stored == current, "run this test with UPDATE_OPTIONS=1, then update the LuCI form");
}

#[test]
fn every_default_is_a_valid_value() {
    for (_, spec) in all() {
        for text in spec.default.split_whitespace() {
            spec.kind.parse(text).unwrap();
        }
    }
}

const MANUAL: &str = include_str!("../../../docs/configuration.md");

/// What the manual's row for an option must hold.
fn facts(spec: &Spec) -> Vec<String> {
    let mut words: Vec<&str> = spec.default.split_whitespace().collect();
    words.extend(spec.types);
    let mut facts = Vec::new();
    if spec.is_list {
        facts.push("| list: ".into());
    }
    match spec.kind {
        Kind::Choice(choices) => words.extend(choices),
        Kind::Number(min, max, _) => facts.push(format!("| {min} to {max} ")),
        Kind::Tenths(min, max) => {
            facts.push(format!("| {} to {} ", f64::from(min) / 10.0, f64::from(max) / 10.0));
        }
        _ => {}
    }
    facts.extend(words.iter().map(|word| format!("`{word}`")));
    facts
}

#[test]
fn the_manual_has_every_option_with_its_types_range_and_default() {
    for (section, spec) in all() {
        let heading = format!("`config {section}`");
        let chapter = MANUAL.split("\n## ").find(|text| text.starts_with(&heading)).unwrap();
        let (start, facts) = (format!("| `{}` |", spec.name), facts(spec));
        let mut rows = chapter.lines().filter(|line| line.starts_with(&start));
        let is_documented = rows.any(|row| facts.iter().all(|fact| row.contains(fact)));
        assert!(is_documented, "{heading} needs a row {start} with {facts:?}");
    }
}

#[test]
fn the_manuals_examples_are_valid() {
    let examples: Vec<&str> = MANUAL.split("```uci\n").skip(1).collect();
    assert!(!examples.is_empty());
    for example in examples {
        let (text, _) = example.split_once("```").unwrap();
        assert_eq!(crate::config::parse("example", text.as_bytes()).unwrap().warnings, [""; 0]);
    }
}
