use serde_json::{Map, Value, json};

use super::*;

/// The sections in the form of the recording, or the errors.
fn outcome(bytes: &[u8]) -> Result<Value, String> {
    let mut problems = Problems::new("amt");
    let sections = read(bytes, &mut problems);
    if problems.has_errors() {
        return Err(problems.into_errors().to_string());
    }
    let section = |section: &Section| {
        let options = section.entries.iter().map(|entry| {
            (entry.name.clone(), entry.values.iter().map(|word| word.text.as_str()).collect())
        });
        json!([section.kind, section.name, options.collect::<Map<_, _>>()])
    };
    Ok(sections.iter().map(section).collect())
}

/// An `option` and a `list` of one are the same to us, and anonymous sections are named later.
fn recorded(section: &Value) -> Value {
    let name = if section["anonymous"] == true { &Value::Null } else { &section["name"] };
    let options = section["options"].as_object().unwrap().iter().map(|(name, value)| {
        (name.clone(), if value.is_array() { value.clone() } else { json!([value]) })
    });
    json!([section["type"], name, options.collect::<Map<_, _>>()])
}

#[test]
fn agrees_with_what_the_real_uci_gave() {
    let cases: Vec<Value> =
        serde_json::from_str(include_str!("../../../tests/data/uci-cases.json")).unwrap();
    assert!(cases.len() >= 40);
    for case in cases {
        let (name, ours) = (&case["name"], outcome(case["text"].as_str().unwrap().as_bytes()));
        match case["error"].as_str() {
            Some(_) if name == "bom" => {
                assert_eq!(ours, Ok(json!([["gateway", "main", {"a": ["1"]}]])));
            }
            Some(error) => {
                let line = error.split("at line ").nth(1).unwrap().split(',').next().unwrap();
                let ours = ours.expect_err(error);
                assert!(ours.starts_with(&format!("amt:{line}: ")), "{name}: {ours}");
            }
            None => {
                let sections = case["sections"].as_array().unwrap();
                assert_eq!(ours, Ok(sections.iter().map(recorded).collect()), "{name}");
            }
        }
    }
}

#[test]
fn what_editors_do_to_a_file_changes_nothing() {
    let text = "# TV\nconfig channel\n\toption name 'Küche'\n";
    let marked = format!("\u{feff}{text}");
    let variants = [
        marked.clone().into_bytes(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        text.replace('\n', "\r").into_bytes(),
        text.replace('\t', "\u{a0} \u{a0}").into_bytes(),
        [b"# K\xfcche's\n", text.as_bytes()].concat(),
    ];
    for bytes in variants {
        assert_eq!(outcome(&bytes), Ok(json!([["channel", null, {"name": ["Küche"]}]])));
    }
}

#[test]
fn a_code_page_in_a_value_is_not_guessed() {
    let error = outcome(b"config channel\n option name 'K\xfcche'\n").unwrap_err();
    assert_eq!(error, "amt:2: 'K\u{fffd}che' is not UTF-8; save the file as UTF-8");
}

#[test]
fn a_missing_quote_is_one_error_on_its_own_line() {
    let error = outcome(b"config a\n option b 'x\n option c 'y z'\n option d 'w'\n").unwrap_err();
    assert_eq!(error, format!("amt:2: {UNCLOSED_QUOTE}"));
}

#[test]
fn every_bad_line_is_reported_and_none_twice() {
    let error = outcome(b"config a 'b-c'\n option d 1\n optoin e 1\n option f 1 2\n").unwrap_err();
    let lines: Vec<&str> = error.lines().map(|line| &line[..5]).collect();
    assert_eq!(lines, ["amt:1", "amt:3", "amt:4"]);
}

#[test]
fn text_that_uci_loses_after_a_semicolon_is_pointed_out() {
    let mut problems = Problems::new("amt");
    read(b"config a\n option b 1; # fine\n option c 1; option d 2\n", &mut problems);
    let warnings = problems.into_warnings();
    assert!(matches!(&warnings[..], [only] if only.starts_with("amt:3: ")), "{warnings:?}");
}

#[test]
fn every_table_has_a_limit() {
    let options: String = (0..=MAX_OPTIONS_PER_SECTION).map(|n| format!("o a{n} 1\n")).collect();
    for body in ["c a\n".repeat(MAX_SECTIONS), "l a 1\n".repeat(MAX_LIST_LENGTH + 1), options] {
        let error = outcome(format!("c a\n{body}").as_bytes()).unwrap_err();
        assert!(error.contains("holds at most") && error.lines().count() == 1, "{error}");
    }
}
