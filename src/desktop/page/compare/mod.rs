//! Versions of a file side by side.

mod align;
mod marks;

use askama::Template;

use self::align::{Aligned, align};
use self::marks::Piece;
use super::address::Address;
use super::content::{Content, Unit};
use super::widgets::Pager;
use super::words;

const ROWS_A_PAGE: usize = 300;
/// Unchanged lines around each change.
const CONTEXT: usize = 2;

pub struct Column {
    /// `mine`, `base`, `theirs`, `older` or `newer`.
    pub class: &'static str,
    pub title: String,
    pub detail: String,
    pub content: Content,
    /// Where its bytes are served, if they are a picture.
    pub picture: Address,
}

impl Column {
    fn is_picture(&self) -> bool {
        matches!(self.content, Content::Picture)
    }
}

struct Cell {
    class: &'static str,
    change: &'static str,
    pieces: Vec<Piece>,
}

struct Line {
    /// Says how many unchanged lines are left out before this one.
    gap: String,
    label: String,
    clashes: bool,
    cells: Vec<Cell>,
}

#[derive(Template)]
#[template(path = "comparison.html")]
pub struct Comparison {
    columns: Vec<Column>,
    unit: &'static str,
    lines: Vec<Line>,
    pager: Option<Pager>,
    has_pictures: bool,
    note: &'static str,
}

impl Comparison {
    /// The others are compared with the column at `base`.
    pub fn new(columns: Vec<Column>, base: usize, here: &Address) -> Self {
        let mut comparison = Self {
            has_pictures: columns.iter().any(Column::is_picture),
            columns: Vec::new(),
            unit: "line",
            lines: Vec::new(),
            pager: None,
            note: "",
        };
        if !comparison.has_pictures {
            comparison.compare_texts(&columns, base, here);
        }
        comparison.columns = columns;
        comparison
    }

    fn compare_texts(&mut self, columns: &[Column], base: usize, here: &Address) {
        let mut unit = Unit::Lines;
        let mut texts = Vec::new();
        for column in columns {
            let Content::Text(own_unit, text) = &column.content else {
                self.note = match column.content {
                    Content::TooLarge => "This file is too large to compare here.",
                    _ => "The contents cannot be shown here.",
                };
                return;
            };
            if *own_unit != Unit::Lines {
                unit = *own_unit;
            }
            texts.push(text.as_str());
        }
        self.unit = match unit {
            Unit::Lines => "line",
            Unit::Paragraphs => "paragraph",
            Unit::Cells => "cell",
        };
        texts.swap(0, base);
        let rows = align(unit, &texts);
        let shown = match columns.len() {
            1 => rows.iter().map(|row| (0, row)).collect(),
            _ => near_changes(&rows),
        };
        if shown.is_empty() {
            self.note = match columns.len() {
                1 => "This version has no text.",
                _ => {
                    "The text is the same. Only formatting or other things without text can differ."
                }
            };
        }
        let (shown, pager) = Pager::cut(&shown, ROWS_A_PAGE, here, "part");
        self.pager = Some(pager);
        for (left_out, row) in shown {
            let mut cells: Vec<Cell> = (0..columns.len()).map(|side| cell(row, side)).collect();
            cells.swap(0, base);
            for (cell, column) in cells.iter_mut().zip(columns) {
                cell.class = column.class;
            }
            self.lines.push(Line {
                gap: match *left_out {
                    0 => String::new(),
                    lines => words::count(lines, &format!("unchanged {}", self.unit)),
                },
                label: row.label.clone(),
                clashes: row.clashes,
                cells,
            });
        }
    }
}

/// Each with the number of rows that are left out before it.
fn near_changes<'a>(rows: &'a [Aligned<'a>]) -> Vec<(u64, &'a Aligned<'a>)> {
    let mut shown = Vec::new();
    let mut left_out = 0;
    for (index, row) in rows.iter().enumerate() {
        let around = &rows[index.saturating_sub(CONTEXT)..rows.len().min(index + CONTEXT + 1)];
        if around.iter().any(Aligned::is_changed) {
            shown.push((left_out, row));
            left_out = 0;
        } else {
            left_out += 1;
        }
    }
    shown
}

/// Side 0 is the base.
fn cell(row: &Aligned, side: usize) -> Cell {
    let line = row.lines[side];
    let mut others = match side {
        0 => row.lines[1..].to_vec(),
        _ => vec![row.lines[0]],
    };
    others.retain(|other| *other != line);
    let change = match (line, others.is_empty()) {
        (None, false) if side > 0 => "removed",
        (None, _) => "absent",
        (Some(_), true) => "same",
        (Some(_), false) => "changed",
    };
    let others: Vec<&str> = others.into_iter().flatten().collect();
    Cell {
        class: "",
        change,
        pieces: marks::pieces(line.unwrap_or_default(), &others),
    }
}
