//! Collects what is wrong with a file, so that one run reports all of it.

use std::fmt;

use super::text::Printable;

/// Messages kept, of errors and of warnings each. The rest are only counted.
const MAX_MESSAGES: usize = 50;

/// Why a configuration was refused: one line per error, then the warnings, which often explain them.
#[derive(Debug)]
pub struct Errors(Vec<String>);

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.join("\n"))
    }
}

impl std::error::Error for Errors {}

/// The errors and warnings found in one file so far.
pub(super) struct Problems<'a> {
    file_name: &'a str,
    errors: Messages,
    warnings: Messages,
}

impl<'a> Problems<'a> {
    pub fn new(file_name: &'a str) -> Problems<'a> {
        Problems { file_name, errors: Messages::default(), warnings: Messages::default() }
    }

    /// Line 0 stands for the whole file.
    pub fn error(&mut self, line: usize, message: fmt::Arguments<'_>) {
        self.errors.add(line, message);
    }

    pub fn warn(&mut self, line: usize, message: fmt::Arguments<'_>) {
        self.warnings.add(line, message);
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.kept.is_empty()
    }

    pub fn into_errors(self) -> Errors {
        let mut lines = self.errors.lines(self.file_name, "");
        lines.append(&mut self.warnings.lines(self.file_name, "warning: "));
        Errors(lines)
    }

    pub fn into_warnings(self) -> Vec<String> {
        self.warnings.lines(self.file_name, "")
    }
}

#[derive(Default)]
struct Messages {
    /// In the order of their lines.
    kept: Vec<(usize, String)>,
    left_out: usize,
}

impl Messages {
    fn add(&mut self, line: usize, message: fmt::Arguments<'_>) {
        if self.kept.len() == MAX_MESSAGES {
            self.left_out += 1;
            return;
        }
        let position = self.kept.partition_point(|(other, _)| *other <= line);
        self.kept.insert(position, (line, message.to_string()));
    }

    fn lines(&self, file_name: &str, label: &str) -> Vec<String> {
        let file_name = Printable(file_name);
        let mut lines = Vec::new();
        for (line, message) in &self.kept {
            lines.push(match line {
                0 => format!("{file_name}: {label}{message}"),
                _ => format!("{file_name}:{line}: {label}{message}"),
            });
        }
        if self.left_out > 0 {
            lines.push(format!("{file_name}: {label}and {} more", self.left_out));
        }
        lines
    }
}
