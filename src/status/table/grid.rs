//! Text in aligned columns. Everything that passes through here is made printable.

use crate::config::text::Printable;

const GAP: usize = 2;
/// A longer cell pushes its own row out of line rather than widening all the others.
const MAX_WIDTH: usize = 48;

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
            self.lines.push(Line::Note(format!("  > {}\n", Printable(&text.to_string()))));
        }
    }

    /// Leaves out the columns that no row fills, and so everything if there is no row.
    pub fn finish(self) -> String {
        if self.lines.is_empty() {
            return String::new();
        }
        let mut widths = vec![0; self.headings.len()];
        for line in &self.lines {
            let Line::Row(cells) = line else { continue };
            for (column, cell) in cells.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
                let needed = width(cell).max(self.headings[column].len()).min(MAX_WIDTH);
                widths[column] = widths[column].max(needed);
            }
        }
        let mut text = String::new();
        write_row(&mut text, &self.headings, &widths);
        for line in &self.lines {
            match line {
                Line::Row(cells) => write_row(&mut text, cells, &widths),
                Line::Note(note) => text += note,
            }
        }
        text
    }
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

/// Columns on a terminal, for the common cases: accents take none, and East Asian script two.
fn width(text: &str) -> usize {
    let columns = |c| match u32::from(c) {
        0x300..=0x36f => 0,
        0x2e80..=0xa4cf | 0xac00..=0xd7a3 | 0xff01..=0xff60 | 0x1f300..=0x1faff => 2,
        _ => 1,
    };
    text.chars().map(columns).sum()
}
