//! Text in aligned columns. Everything that passes through here is made printable.

use super::wrap::{width, wrap, wrap_words};
use crate::config::text::Printable;

const GAP: usize = 2;
/// In a pipe, a longer cell pushes its own row out of line rather than widening all the others.
const MAX_WIDTH: usize = 48;
const LONGEST_FIRST_HEADING: usize = "DOWNSTREAM".len();

/// Rows under headings, with notes between them.
pub(super) struct Grid {
    headings: Vec<String>,
    lines: Vec<Line>,
}

enum Line {
    Row(Vec<String>),
    Note(String),
}

impl Grid {
    pub fn new(headings: &[&str]) -> Grid {
        Grid {
            headings: headings.iter().map(|&heading| heading.into()).collect(),
            lines: Vec::new(),
        }
    }

    /// Cells left off the end are empty.
    pub fn row(&mut self, mut cells: Vec<String>) {
        cells.resize(self.headings.len(), String::new());
        for cell in &mut cells {
            *cell = Printable(cell).to_string();
        }
        self.lines.push(Line::Row(cells));
    }

    /// A sentence under the last row.
    pub fn note(&mut self, text: Option<impl ToString>) {
        if let Some(text) = text {
            self.lines.push(Line::Note(Printable(&text.to_string()).to_string()));
        }
    }

    /// Leaves out the columns that no row fills, and so everything if there is no row. The cells
    /// of those that a terminal has no room for go under their rows.
    pub fn finish(self, terminal: Option<usize>) -> String {
        if self.lines.is_empty() {
            return String::new();
        }
        let mut widths = self.widths(terminal.unwrap_or(MAX_WIDTH));
        let columns = terminal.unwrap_or(usize::MAX);
        if terminal.is_some() {
            fit(&mut widths, columns);
        }
        let mut text = String::new();
        write_row(&mut text, &self.headings, &widths);
        for line in &self.lines {
            match line {
                Line::Row(cells) if terminal.is_some() => {
                    self.write_fitted(&mut text, cells, &widths, columns);
                }
                Line::Row(cells) => write_row(&mut text, cells, &widths),
                Line::Note(note) => wrap_words(&mut text, ["  > ", "    "], note, columns),
            }
        }
        text
    }

    fn widths(&self, most: usize) -> Vec<usize> {
        let mut widths = vec![0; self.headings.len()];
        for line in &self.lines {
            let Line::Row(cells) = line else { continue };
            for (column, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
                let needed = width(cell).max(self.headings[column].len()).min(most);
                widths[column] = widths[column].max(needed);
            }
        }
        widths
    }

    fn write_fitted(&self, text: &mut String, cells: &[String], widths: &[usize], columns: usize) {
        let mut cells = cells.to_vec();
        let first = first_column(widths);
        if width(&cells[first]) > widths[first] {
            wrap_words(text, ["", ""], &cells[first], columns);
            cells[first] = " ".into();
        }
        write_row(text, &cells, widths);
        let mut details = Vec::new();
        for (column, cell) in cells.iter().enumerate() {
            if widths[column] == 0 && !cell.is_empty() {
                details.push(format!("{}: {cell};", self.headings[column].to_ascii_lowercase()));
            }
        }
        let Some(last) = details.last_mut() else { return };
        last.pop();
        wrap(text, ["  ", "  "], &details.iter().map(String::as_str).collect::<Vec<_>>(), columns);
    }
}

/// Narrows the first column, and takes others away, until the rest fit. Those go first that take
/// much of the line, and then the last.
fn fit(widths: &mut [usize], columns: usize) {
    let (first, much) = (first_column(widths), columns * 2 / 5);
    let is_too_wide = |widths: &[usize]| {
        widths.iter().filter(|&&width| width > 0).map(|width| width + GAP).sum::<usize>()
            > columns + GAP
    };
    if is_too_wide(widths) {
        widths[first] = widths[first].min(much.max(LONGEST_FIRST_HEADING));
    }
    for least in [much, 0] {
        for column in (first + 1..widths.len()).rev() {
            if widths[column] > least && is_too_wide(widths) {
                widths[column] = 0;
            }
        }
    }
}

fn first_column(widths: &[usize]) -> usize {
    widths.iter().position(|&width| width > 0).unwrap_or(0)
}

fn write_row(text: &mut String, cells: &[String], widths: &[usize]) {
    for (cell, column_width) in cells.iter().zip(widths).filter(|(_, width)| **width > 0) {
        let cell = if cell.is_empty() { "-" } else { cell };
        text.push_str(cell);
        text.extend(std::iter::repeat_n(' ', column_width.saturating_sub(width(cell)) + GAP));
    }
    text.truncate(text.trim_end_matches(' ').len());
    text.push('\n');
}
