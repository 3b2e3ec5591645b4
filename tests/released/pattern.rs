//! A record is JSON that an answer must match. An object may gain members, and all else is equal,
//! except where the record has one of these:
//!
//! | In a record | Matches |
//! | --- | --- |
//! | `"<string>"` | Any text that is not empty. |
//! | `"<one of fast user>"` | One of those words. |
//! | `"<integer 1..9>"`, `"<number 0.5..>"` | A number in that range, ends included. |
//! | `"<absent>"` | No such member. |
//! | [`IN_ORDER`] or [`ANY_ORDER`], first in a list | A list with the items that follow. |

use serde_json::{Value, json};

pub const STRING: &str = "<string>";
pub const ABSENT: &str = "<absent>";
pub const IN_ORDER: &str = "<at least these, in order>";
pub const ANY_ORDER: &str = "<at least these, in any order>";
/// Only in a [`Rule`]: the member is left out of the record.
pub const UNPINNED: &str = "<unpinned>";
/// Only in a [`Rule`]: the value is recorded as it is, whatever a later rule says.
pub const EXACT: &str = "<exact>";
/// Only in a [`Rule`]: a counter may be higher than it is now.
pub const OR_MORE: &str = "<or more>";

/// The end of a JSON pointer, with `*` for any place in a list, and what to record there.
pub type Rule<'a> = (&'a str, &'a str);

/// Turns an answer into a record. Of the rules that fit, the first counts.
pub fn loosen(value: &Value, path: &str, rules: &[Rule]) -> Value {
    let rule = rules.iter().find(|(end, _)| path.ends_with(end)).map(|&(_, pattern)| pattern);
    match (value, rule) {
        (_, Some(UNPINNED)) => json!(UNPINNED),
        (Value::Object(members), _) => members
            .iter()
            .map(|(name, member)| (name, loosen(member, &format!("{path}/{name}"), rules)))
            .filter(|(_, member)| member != UNPINNED)
            .collect(),
        (Value::Array(items), _) => {
            let items = items.iter().map(|item| loosen(item, &format!("{path}/*"), rules));
            rule.map(Value::from).into_iter().chain(items).collect()
        }
        (_, Some(OR_MORE)) => json!(format!("<integer {value}..>")),
        // A counter that has not moved is as certain as a word.
        (_, Some(pattern)) if value == 0 && !matches(pattern, value) => value.clone(),
        (_, Some(pattern)) if value != ABSENT && pattern != EXACT => json!(pattern),
        _ => value.clone(),
    }
}

/// One line for each promise of `record` that `answer` breaks.
pub fn differences(record: &Value, answer: &Value, path: &str) -> Vec<String> {
    let is_same = match (record, answer) {
        (Value::Object(recorded), Value::Object(members)) => {
            let mut found = Vec::new();
            for (name, record) in recorded {
                let path = format!("{path}/{name}");
                match members.get(name) {
                    Some(member) => found.extend(differences(record, member, &path)),
                    None if record == ABSENT => {}
                    None => found.push(format!("{path} is gone")),
                }
            }
            // A field that does not apply is absent.
            let nulls = members.iter().filter(|(_, member)| member.is_null());
            found.extend(nulls.map(|(name, _)| format!("{path}/{name} is null")));
            return found;
        }
        (Value::Array(recorded), Value::Array(items)) => match recorded.split_first() {
            Some((order, wanted)) if order == IN_ORDER || order == ANY_ORDER => {
                return missing_items(wanted, items, order == IN_ORDER, path);
            }
            _ if recorded.len() == items.len() => {
                let compare = |i| differences(&recorded[i], &items[i], &format!("{path}/{i}"));
                return (0..items.len()).flat_map(compare).collect();
            }
            _ => false,
        },
        (Value::String(pattern), _) => answer == pattern || matches(pattern, answer),
        (Value::Number(_), _) if record.is_f64() => record.as_f64() == answer.as_f64(),
        _ => record == answer,
    };
    if is_same { Vec::new() } else { vec![format!("{path} was {record}, and is {answer}")] }
}

fn missing_items(wanted: &[Value], items: &[Value], in_order: bool, path: &str) -> Vec<String> {
    let mut unused: Vec<_> = items.iter().enumerate().collect();
    let mut found = Vec::new();
    for record in wanted {
        let compare =
            |&(index, item): &(_, _)| differences(record, item, &format!("{path}/{index}"));
        let nearest = unused.iter().map(compare).enumerate().min_by_key(|(_, lines)| lines.len());
        match nearest {
            Some((place, lines)) if lines.is_empty() => {
                unused.drain(if in_order { 0 } else { place }..=place);
            }
            Some((_, lines)) => found.push(format!("{path} lacks {record}: {}", lines.join("; "))),
            None => found.push(format!("{path} lacks {record}")),
        }
    }
    found
}

fn matches(pattern: &str, value: &Value) -> bool {
    let Some(inside) = pattern.strip_prefix('<').and_then(|rest| rest.strip_suffix('>')) else {
        return false;
    };
    let is_within = |range: &str| {
        let (least, most) = range.split_once("..").expect("a range");
        let most = if most.is_empty() { f64::INFINITY } else { most.parse().unwrap() };
        value.as_f64().is_some_and(|number| (least.parse().unwrap()..=most).contains(&number))
    };
    match inside.split(' ').collect::<Vec<_>>()[..] {
        ["string"] => value.as_str().is_some_and(|text| !text.is_empty() && text != ABSENT),
        ["one", "of", ref words @ ..] => words.iter().any(|word| value == word),
        ["integer", range] => value.is_u64() && is_within(range),
        ["number", range] => is_within(range),
        _ => false,
    }
}

/// Indented, with each list or object on one line where that fits.
pub fn format(value: &Value, depth: usize) -> String {
    let (open, close, parts): (_, _, Vec<_>) = match value {
        Value::Array(items) => ('[', ']', items.iter().map(|v| format(v, depth + 1)).collect()),
        Value::Object(members) => {
            let member = |(name, value)| format!("{}: {}", json!(name), format(value, depth + 1));
            ('{', '}', members.iter().map(member).collect())
        }
        _ => return value.to_string(),
    };
    let (line, indent) = (parts.join(", "), "  ".repeat(depth));
    if line.len() <= 100 && !line.contains('\n') {
        return format!("{open}{line}{close}");
    }
    format!("{open}\n{indent}  {}\n{indent}{close}", parts.join(&format!(",\n{indent}  ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer() -> Value {
        json!({
            "state": "up", "port": 2268, "reason": "Why.", "bitrate": 1000, "packets": 0,
            "path": "fast", "relay": ["a", "b"], "steps": [{"step": "a"}, {"step": "b"}],
            "warnings": [{"code": "a"}, {"code": "b"}], "noise": 1,
        })
    }

    /// What the record of [`answer`] says once `member` is `value`, or is gone.
    fn judge(member: &str, value: Option<Value>) -> Vec<String> {
        let rules = [
            ("/reason", STRING),
            ("/bitrate", "<integer 500..2000>"),
            ("/packets", "<integer 1..>"),
            ("/path", "<one of fast user>"),
            ("/steps", IN_ORDER),
            ("/warnings", ANY_ORDER),
            ("/noise", UNPINNED),
        ];
        let mut record = loosen(&answer(), "", &rules);
        record["loss"] = json!(ABSENT);
        let mut changed = answer();
        match value {
            Some(value) => changed[member] = value,
            None => drop(changed.as_object_mut().unwrap().remove(member)),
        }
        differences(&serde_json::from_str(&format(&record, 0)).unwrap(), &changed, "")
    }

    #[test]
    fn a_removed_field_fails() {
        for member in ["state", "reason", "steps"] {
            assert_eq!(judge(member, None), [format!("/{member} is gone")]);
        }
    }

    #[test]
    fn a_changed_type_or_value_fails() {
        for (member, value) in [
            ("port", json!("2268")),
            ("port", json!(2269)),
            ("state", json!("on")),
            ("reason", json!(1)),
            ("reason", json!(ABSENT)),
            ("bitrate", json!(1000.5)),
            ("bitrate", json!(125)),
            ("bitrate", json!(8000)),
            ("packets", json!(1)),
            ("path", json!("ebpf")),
            ("relay", json!("a b")),
            ("relay", json!(["b", "a"])),
            ("relay", json!(["a", "b", "c"])),
            ("steps", json!([{"step": "b"}, {"step": "a"}])),
            ("warnings", json!([{"code": "a"}, {"code": "c"}])),
            ("loss", json!(0)),
            ("new", Value::Null),
        ] {
            assert!(!judge(member, Some(value.clone())).is_empty(), "{member}: {value} passes");
        }
    }

    #[test]
    fn additions_and_what_may_vary_pass() {
        for (member, value) in [
            ("new", json!(1)),
            ("reason", json!("Other words.")),
            ("bitrate", json!(2000)),
            ("path", json!("user")),
            ("noise", json!("x")),
            ("steps", json!([{"step": "a", "new": 1}, {"step": "new"}, {"step": "b"}])),
            ("warnings", json!([{"code": "b"}, {"code": "new"}, {"code": "a"}])),
        ] {
            assert_eq!(judge(member, Some(value)), [""; 0]);
        }
    }
}
