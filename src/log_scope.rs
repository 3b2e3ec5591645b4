//! Whom the debug lines of this moment are about.
//!
//! A querier or a tunnel does not know the name of its section. Whoever calls into one enters a
//! [`Scope`], and the logger puts that name before each debug line.

use std::cell::RefCell;
use std::fmt::Display;

use log::{Level, log_enabled};

thread_local! {
    static PREFIX: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Lasts until it is dropped. It must not be held across an `await`.
#[must_use]
pub(crate) struct Scope {
    /// The length of the prefix before it, if debug lines are logged at all.
    outer: Option<usize>,
}

impl Scope {
    /// Adds `KIND NAME: ` to the prefix, unless that is already its end.
    pub fn enter(kind: &str, name: &(impl Display + ?Sized)) -> Scope {
        let outer = log_enabled!(Level::Debug).then(|| {
            PREFIX.with_borrow_mut(|prefix| {
                let (outer, own) = (prefix.len(), format!("{kind} {name}: "));
                if !prefix.ends_with(&own) {
                    prefix.push_str(&own);
                }
                outer
            })
        });
        Scope { outer }
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        if let Some(outer) = self.outer {
            PREFIX.with_borrow_mut(|prefix| prefix.truncate(outer));
        }
    }
}

/// What goes before a debug line of this thread now.
pub(crate) fn prefix() -> String {
    PREFIX.with_borrow(String::clone)
}
