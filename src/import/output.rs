//! What an import gives: UCI text, and the list of what is not in it.

use std::fmt::{self, Display, Write};

use serde::Serialize;

use crate::config::text::Quoted;

/// Several for each entry of the longest playlist. The rest are only counted.
const MAX_LEFT_OUT: usize = 100_000;

/// The result of an import.
#[derive(Debug, Default)]
pub struct Imported {
    /// UCI text.
    pub sections: String,
    pub left_out: Vec<LeftOut>,
}

/// A part of the file that the sections do not carry.
#[derive(Debug, Serialize)]
pub struct LeftOut {
    /// 0 stands for the whole file.
    pub line: usize,
    /// Names the part and says why, in printable text.
    pub reason: String,
}

/// An [`Imported`] in the making.
#[derive(Default)]
pub(super) struct Output {
    imported: Imported,
    unlisted: usize,
}

impl Output {
    /// `name` is empty for an anonymous section.
    pub fn section(&mut self, kind: &str, name: &str) {
        let gap = if self.imported.sections.is_empty() { "" } else { "\n" };
        let quote = if name.is_empty() { ["", ""] } else { [" '", "'"] };
        _ = writeln!(self.imported.sections, "{gap}config {kind}{}{name}{}", quote[0], quote[1]);
    }

    /// `statement` is like `option name` or `list source`.
    pub fn set(&mut self, statement: &str, value: &dyn Display) {
        // Between single quotes nothing is special, to UCI or to a shell.
        let value = value.to_string().replace('\'', r"'\''");
        _ = writeln!(self.imported.sections, "\t{statement} '{value}'");
    }

    pub fn size(&self) -> usize {
        self.imported.sections.len()
    }

    pub fn leave_out(&mut self, line: usize, part: &str, why: &str) {
        self.note(line, format_args!("{} is left out: {why}", Quoted(part)));
    }

    pub fn has_no_equivalent(&mut self, line: usize, part: &str) {
        self.leave_out(line, part, "amtd has no such setting");
    }

    pub fn note(&mut self, line: usize, reason: fmt::Arguments<'_>) {
        if self.imported.left_out.len() == MAX_LEFT_OUT {
            self.unlisted += 1;
        } else {
            self.imported.left_out.push(LeftOut { line, reason: reason.to_string() });
        }
    }

    pub fn finish(mut self) -> Imported {
        if self.unlisted > 0 {
            let reason = format!("{} more parts are left out", self.unlisted);
            self.imported.left_out.push(LeftOut { line: 0, reason });
        }
        self.imported
    }
}
