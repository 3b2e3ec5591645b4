use std::path::Path;

use serde_json::{Value, json};

use super::*;

fn all() -> impl Iterator<Item = (&'static str, &'static Spec)> {
    TABLES.iter().flat_map(|table| table.options.iter().map(|spec| (table.section, spec)))
}

fn project_file(name: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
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
    let path = project_file("tests/data/options.json");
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
