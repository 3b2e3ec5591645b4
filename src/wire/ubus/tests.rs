use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

fn recordings() -> impl Iterator<Item = (&'static str, Vec<u8>)> {
    include_str!("../../../tests/data/ubus-wire.txt").lines().skip(1).map(|line| {
        let (name, hex) = line.split_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (name, (0..hex.len()).step_by(2).map(byte).collect())
    })
}

pub fn recorded(name: &str) -> Vec<u8> {
    recordings().find(|recording| recording.0 == name).unwrap().1
}

/// A `DATA` message that holds `json`.
pub fn data(json: &str) -> Vec<u8> {
    let mut message = Builder::new(kind::DATA, 0, 0);
    message.nest(Field::Data, |out| assert!(out.json(json)));
    message.finish().unwrap()
}

pub fn table(bytes: &[u8]) -> Value<'_> {
    Message::parse(bytes).unwrap().table(Field::Data)
}

#[test]
fn reads_recorded_fields() {
    let bytes = recorded("call");
    let call = Message::parse(&bytes).unwrap();
    assert_eq!((call.kind, call.sequence, call.peer), (kind::INVOKE, 2, 0x75b3_3925));
    assert_eq!(call.number(Field::Object), Some(0x20e4_b536));
    assert_eq!(call.text(Field::Method), Some("status"));
    assert!(!call.flag(Field::NoReply));
    assert!(Message::parse(&recorded("notification")).unwrap().flag(Field::NoReply));
    let missing = recorded("not_found");
    assert_eq!(Message::parse(&missing).unwrap().number(Field::Status), Some(status::NOT_FOUND));
}

#[test]
fn reads_recorded_values() {
    let bytes = recorded("call_data");
    let get = |name| table(&bytes).get(name).unwrap();
    assert_eq!(get("name").text(), Some("demo"));
    assert!(get("up").is_true() && !get("down").is_true());
    let integers = ["i16", "i32", "neg", "i64"].map(|name| get(name).integer().unwrap());
    assert_eq!(integers, [2268, 0x1234_5678, -2, 0x0102_0304_0506_0708]);
    assert_eq!((get("dbl").integer(), get("i32").text()), (None, None));
    assert_eq!(get("relay").get("empty").unwrap().text(), Some(""));
    let groups: Vec<_> = get("groups").members().map(|member| member.1).collect();
    assert_eq!((groups[0].text(), groups[1].integer()), (Some("232.1.1.1"), Some(7)));
    assert_eq!(groups[2].get("q").unwrap().text(), Some("a\"b"));
    assert_eq!(get("none").members().count(), 0);
}

#[test]
fn writes_what_libubus_writes() {
    let mut add = Builder::new(kind::ADD_OBJECT, 1, 0);
    add.text(Field::Path, "demo").nest(Field::Signature, |methods| {
        methods.table("status", |_| {}).table("join", |arguments| {
            use Type::*;
            let names = ["group", "port", "force", "big", "rate", "sources", "opts"];
            for (name, kind) in names.iter().zip([String, Int32, Bool, Int64, Double, Array, Table])
            {
                arguments.int32(name, kind as u32);
            }
        });
    });
    assert_eq!(add.finish().unwrap(), recorded("add_object"));

    let mut invoke = Builder::invoke(2, 0x20e4_b536, "status");
    invoke.nest(Field::Data, |_| {});
    assert_eq!(invoke.finish().unwrap(), recorded("invoke"));

    let mut send = Builder::invoke(1, EVENT_OBJECT, "send");
    send.nest(Field::Data, |out| {
        out.string("id", "amt.tunnel").table("data", |out| {
            out.string("state", "up").int32("n", 1);
        });
    });
    assert_eq!(send.finish().unwrap(), recorded("send_event"));
}

#[test]
fn json_becomes_the_bytes_that_the_ubus_command_makes_of_it() {
    let recording = recorded("call_with_arguments");
    for json in [
        r#"{"group": "232.1.1.1"}"#,
        r#"{"force": true, "big": 5000000000, "rate": 0.25}"#,
        r#"{"sources": ["192.0.2.7", "2001:db8::7"]}"#,
        r#"{"nothing": null}"#,
    ] {
        let bytes = data(json);
        let members = table(&bytes).payload;
        assert!(members.len() >= 16, "{json}");
        assert!(recording.windows(members.len()).any(|window| window == members), "{json}");
    }
}

#[test]
fn every_json_integer_is_wide_and_never_wraps() {
    let bytes = data(r#"{"n": {"small": 1, "minus": -1, "huge": 18446744073709551615}}"#);
    let numbers = table(&bytes).get("n").unwrap();
    assert!(numbers.members().all(|member| member.1.kind == Type::Int64 as u8));
    let read: Vec<_> = numbers.members().filter_map(|member| member.1.integer()).collect();
    assert_eq!(read, [1, -1, i64::MAX]);
}

#[test]
fn refuses_what_is_not_a_json_object() {
    for json in ["", "[1]", "7", r#"{"a":"#, &r#"{"a":"#.repeat(10_000)] {
        assert!(!Builder::new(kind::DATA, 0, 0).json(json));
    }
}

#[test]
fn an_overlong_list_loses_its_tail_and_nothing_else() {
    let items = vec![format!(r#"{{"text": "{}"}}"#, "x".repeat(1000)); 1500].join(",");
    let bytes = data(&format!(r#"{{"channels": [{items}], "warnings": ["kept"]}}"#));
    let get = |name| table(&bytes).get(name).unwrap();
    assert!((900..1024).contains(&get("channels").members().count()));
    assert_eq!(get("warnings").members().next().unwrap().1.text(), Some("kept"));
    assert!(get("truncated").is_true());
}

#[test]
fn refuses_impossible_lengths() {
    let header =
        |len: u32| *[[0; 4], [0; 4], len.to_be_bytes()].as_flattened().first_chunk().unwrap();
    assert_eq!(message_len(&header(4)), Some(HEADER_LEN));
    assert_eq!(message_len(&header(3)), None);
    assert_eq!(message_len(&header(MAX_LEN as u32 + 1)), None);
    let mut long = Builder::new(kind::DATA, 0, 0);
    long.text(Field::Path, &"x".repeat(MAX_LEN));
    assert_eq!(long.finish(), None);
}

#[test]
fn a_damaged_message_yields_no_more_than_it_holds() {
    fn count(value: Value<'_>) -> usize {
        let _ = (value.text(), value.integer(), value.is_true());
        value.members().map(|member| 1 + count(member.1)).sum()
    }
    let mut random = StdRng::seed_from_u64(1);
    for (_, original) in recordings() {
        assert!(Message::parse(&original[..original.len() - 1]).is_none());
        for _ in 0..300 {
            let mut bytes = original.clone();
            for _ in 0..3 {
                bytes[random.random_range(0..original.len())] = random.random();
            }
            if let Some(message) = Message::parse(&bytes) {
                let _ = (message.text(Field::Method), message.number(Field::Object));
                assert!(count(message.table(Field::Data)) <= bytes.len() / 8);
            }
        }
    }
}
