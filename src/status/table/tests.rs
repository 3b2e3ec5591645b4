use super::*;
use crate::config::text::is_unprintable;
use crate::status::example;

#[test]
fn every_role_is_laid_out() {
    let table = render(&example::status());
    assert!(table == include_str!("../../../tests/data/status-table.txt"), "\n{table}");
}

#[test]
fn an_idle_daemon_has_little_to_say() {
    let isp = Upstream { name: "isp".into(), r#type: "amt", ..Upstream::default() };
    let status = Status { version: "1.2.3", upstreams: vec![isp], ..Status::default() };
    assert_eq!(
        render(&status),
        "amtd 1.2.3, up 0s\n\nUPSTREAM  TYPE  STATE\nisp       amt   idle\n\nNo channel is joined.\n"
    );
}

#[test]
fn names_can_neither_steer_the_terminal_nor_add_lines() {
    let table = render(&example::status_with_hostile_names());
    assert!(!table.contains(|c| c != '\n' && is_unprintable(c)), "{table:?}");
    assert!(!table.contains("\nd"), "{table}");
}

#[test]
fn figures_change_unit_where_they_should() {
    assert_eq!([999, 1000, 999_999].map(bitrate), ["999 bit/s", "1.0 kbit/s", "999.9 kbit/s"]);
    assert_eq!([0.04, 9.94, 9.96].map(milliseconds), ["0.0 ms", "9.9 ms", "10 ms"]);
    assert_eq!([59, 60, 3600, 86400].map(span), ["59s", "1m 0s", "1h 0m", "1d 0h"]);
    let losses = [(0, 0), (1, 1_000_000), (1, 0)];
    let losses = losses.map(|(lost, received)| loss(&Loss { method: "rtp", lost, received }));
    assert_eq!(losses, ["0%", "<0.01%", "100.00%"]);
}

#[test]
fn a_terminal_of_80_columns_gets_its_own_layout() {
    let table = render_for_terminal(&example::status(), 80);
    assert!(table == include_str!("../../../tests/data/status-table-80.txt"), "\n{table}");
}

#[test]
fn every_width_is_kept_to_and_loses_no_word() {
    let mut status = example::status();
    status.channels[0].name = Some("The Evening News from the Northern Counties in HD".into());
    status.channels[0].source = "2001:db8:1111:2222:3333:4444:5555:6666".into();
    status.channels[0].group = "ff3e:1111:2222:3333:4444:5555:6666:7777".into();
    let whole = render(&status).to_lowercase();
    for columns in 0..250 {
        let (table, room) =
            (render_for_terminal(&status, columns), MIN_COLUMNS.max(columns.into()));
        assert!(table.lines().all(|line| wrap::width(line) <= room), "{columns}:\n{table}");
        let table = table.to_lowercase();
        for word in whole.split_whitespace().filter(|word| word.len() + 5 <= room) {
            assert!(table.contains(word), "{word} at {columns}:\n{table}");
        }
    }
}
