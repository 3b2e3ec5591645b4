//! The router's tables in RFC 3376 §6.3 to §6.5, which RFC 3810 §7.3 to §7.5 repeats, row by row.
//!
//! Every row starts from A = {a, b}, or from X = {a, b} and Y = {c, d}, with timers at `old`. The
//! record names b, d and e, so that each set in the row has a member.

use crate::membership::{Filter, GroupState};
use crate::testing::{secs, source, sources};
use crate::time::Instant;
use crate::wire::gmp::RecordType::{self, *};

/// Returns the state as text, each timer as `old`, `gmi` or `0`, and then the queries.
fn row(exclude: bool, kind: RecordType) -> String {
    let now = Instant::now();
    let (old_group, old, gmi) = (now + secs(50), now + secs(100), now + secs(260));
    let mut state = GroupState::default();
    if exclude {
        state.apply(IsExclude, &sources("cd"), old_group);
    }
    state.apply(Allow, &sources("ab"), old);
    let queries = state.apply(kind, &sources("bde"), gmi);

    let name = |timer| {
        [(Some(old), "old"), (Some(gmi), "gmi"), (Some(old_group), "group"), (None, "0")]
            .into_iter()
            .find(|(t, _)| *t == timer)
            .unwrap()
            .1
    };
    let mut text = state
        .group_timer()
        .map_or("INCLUDE".into(), |timer| format!("EXCLUDE({})", name(Some(timer))));
    for letter in "abcde".chars().filter(|&letter| state.lists(source(letter))) {
        text += &format!(" {letter}={}", name(state.source_timer(source(letter))));
    }
    let queried: String =
        "abcde".chars().filter(|&letter| queries.sources.contains(source(letter))).collect();
    if !queried.is_empty() {
        text += &format!(" Q(G,{queried})");
    }
    text + if queries.group { " Q(G)" } else { "" }
}

#[test]
fn current_state_records() {
    assert_eq!(row(false, IsInclude), "INCLUDE a=old b=gmi d=gmi e=gmi");
    assert_eq!(row(false, IsExclude), "EXCLUDE(gmi) b=old d=0 e=0");
    assert_eq!(row(true, IsInclude), "EXCLUDE(group) a=old b=gmi c=0 d=gmi e=gmi");
    assert_eq!(row(true, IsExclude), "EXCLUDE(gmi) b=old d=0 e=gmi");
}

#[test]
fn change_records_in_include_mode() {
    assert_eq!(row(false, Allow), "INCLUDE a=old b=gmi d=gmi e=gmi");
    assert_eq!(row(false, Block), "INCLUDE a=old b=old Q(G,b)");
    assert_eq!(row(false, ToExclude), "EXCLUDE(gmi) b=old d=0 e=0 Q(G,b)");
    assert_eq!(row(false, ToInclude), "INCLUDE a=old b=gmi d=gmi e=gmi Q(G,a)");
}

#[test]
fn change_records_in_exclude_mode() {
    assert_eq!(row(true, Allow), "EXCLUDE(group) a=old b=gmi c=0 d=gmi e=gmi");
    assert_eq!(row(true, Block), "EXCLUDE(group) a=old b=old c=0 d=0 e=group Q(G,be)");
    assert_eq!(row(true, ToExclude), "EXCLUDE(gmi) b=old d=0 e=group Q(G,be)");
    assert_eq!(row(true, ToInclude), "EXCLUDE(group) a=old b=gmi c=0 d=gmi e=gmi Q(G,a) Q(G)");
}

#[test]
fn forwarding_rules_and_timer_expiry() {
    let now = Instant::now();
    let admitted = |state: &GroupState| {
        "abcz".chars().filter(|&letter| state.admits(source(letter))).collect::<String>()
    };
    let mut state = GroupState::default();
    state.apply(Allow, &sources("a"), now + secs(1));
    state.apply(Allow, &sources("b"), now + secs(2));
    assert_eq!(admitted(&state), "ab");
    assert!(!state.expire(now));
    assert!(state.expire(now + secs(1)));
    assert_eq!(
        (admitted(&state).as_str(), state.source_count()),
        ("b", 1),
        "INCLUDE deletes a source"
    );

    state.apply(IsExclude, &sources("bc"), now + secs(5));
    state.apply(Allow, &sources("a"), now + secs(9));
    assert_eq!(admitted(&state), "abz");
    state.expire(now + secs(2));
    assert_eq!(state.filter(), Filter::Exclude(sources("bc")), "EXCLUDE keeps it and blocks it");

    state.expire(now + secs(5));
    assert_eq!(state.filter(), Filter::Include(sources("a")), "§6.5: the requested sources remain");
    state.expire(now + secs(9));
    assert!(state.is_empty() && state.deadline().is_none());
}
