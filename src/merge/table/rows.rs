//! Merges the cells of a row, in the columns of the result.

use super::columns::{self, Column, Columns};
use super::read::{self, BLANK, Cell, Table};
use super::write::Writer;
use crate::merge::sequence::{Items, digest};
use crate::merge::{Clashes, Side, Sides, Unmerged, excerpt};

pub struct Merger<'a> {
    tables: Sides<&'a Table<'a>>,
    columns: Columns,
    headers: Sides<usize>,
    clashes: Clashes,
}

impl<'a> Merger<'a> {
    pub fn new(tables: Sides<&'a Table<'a>>, clashes: Clashes) -> Result<Self, Unmerged> {
        let columns = columns::merge(tables)?;
        for table in tables.all() {
            read::check_size(table.height(), columns.width)?;
        }
        Ok(Self {
            tables,
            columns,
            headers: tables.map(Table::header),
            clashes,
        })
    }

    pub fn items(&self) -> Sides<Items<'a>> {
        let all = &self.columns.all;
        let positions: Sides<Vec<_>> = Sides {
            base: all.iter().map(|column| column.base).collect(),
            mine: all.iter().map(|column| column.mine).collect(),
            theirs: all.iter().map(|column| column.theirs).collect(),
        };
        let is_shared = |column: &Column| {
            let within = self
                .tables
                .zip(*column)
                .map(|(table, at)| at.is_some_and(|at| at < table.width));
            within.all() == [true; 3]
        };
        let are_shared: Vec<_> = all.iter().map(is_shared).collect();
        let columns_differ = are_shared.contains(&false);

        self.tables.zip(positions).map(|(table, positions)| {
            let labels =
                (0..table.height()).map(|row| digest(filled_cells(table, row, &positions)));
            let labels = labels.collect();
            let shared = positions.iter().zip(&are_shared);
            let shared: Vec<_> = shared
                .map(|(&at, &is_shared)| if is_shared { at } else { None })
                .collect();
            let features = move |row| {
                let mut features = filled_cells(table, row, &shared);
                // A new column changes every label, and a row may be unique only as a whole.
                if columns_differ && !features.is_empty() {
                    features.push(digest(&features));
                }
                features
            };
            Items {
                labels,
                features: Box::new(features),
            }
        })
    }

    pub fn merge_row(&self, rows: Sides<usize>, writer: &mut Writer) -> Result<(), Unmerged> {
        let versions = self.tables.zip(rows);
        let mut merged = Vec::new();
        for (index, &column) in self.columns.all.iter().enumerate() {
            let cells = versions
                .zip(column)
                .map(|((table, row), at)| cell_at(table, row, at));
            let changed = cells.map(|cell| cell.value).changed_side();
            let side = match changed {
                _ if cells.mine.value == cells.theirs.value => cells
                    .map(|cell| cell.text)
                    .changed_side()
                    .unwrap_or(Side::Mine),
                Some(side) => side,
                None => self.clashes.winner(|| self.name(rows.mine, column))?,
            };
            if index < self.columns.width {
                merged.push((side, cells.take(side)));
            } else if cells.take(side).value != BLANK {
                self.allow_removal(rows.mine, column)?;
            }
        }
        let lengths = versions.map(|(table, row)| table.values(row).len());
        let length = match self.columns.rearranged_by {
            Some(side) => lengths.take(side),
            None => lengths
                .only_change()
                .unwrap_or(lengths.mine.max(lengths.theirs)),
        };
        shorten(&mut merged, length);
        let line_ends = versions.map(|(table, row)| table.line_end(row));
        writer.row(&merged, line_ends.only_change().unwrap_or(line_ends.mine));
        Ok(())
    }

    pub fn copy_row(&self, side: Side, row: usize, writer: &mut Writer) -> Result<(), Unmerged> {
        let table = self.tables.take(side);
        let mut cells = Vec::new();
        for (index, &column) in self.columns.all.iter().enumerate() {
            let cell = cell_at(table, row, column.take(side));
            if index < self.columns.width {
                cells.push((side, cell));
            } else if cell.value != BLANK {
                self.allow_removal(row, column)?;
            }
        }
        let widths = self
            .tables
            .zip(self.headers)
            .map(|(table, row)| table.values(row).len());
        let mut length = table.values(row).len();
        if length == widths.take(side) {
            length = widths.only_change().unwrap_or(length);
        }
        shorten(&mut cells, length);
        writer.row(&cells, table.line_end(row));
        Ok(())
    }

    /// One side wrote in a column that the other removed. The removal can win, but one cell cannot
    /// bring the column back.
    fn allow_removal(&self, row: usize, column: Column) -> Result<(), Unmerged> {
        let winner = self.clashes.winner(|| self.name(row, column))?;
        if Some(winner) == self.columns.rearranged_by {
            return Ok(());
        }
        let place = self.name(row, column);
        Err(Unmerged::doubt(format!(
            "one side changed {place}, and the other removed that column"
        )))
    }

    /// Such as `row 3, column 2 (name)`.
    fn name(&self, row: usize, column: Column) -> String {
        let side = if column.mine.is_some() {
            Side::Mine
        } else {
            Side::Theirs
        };
        let position = column.take(side).unwrap_or(0);
        let place = format!("row {}, column {}", row + 1, position + 1);
        let heading = self
            .tables
            .take(side)
            .cell(self.headers.take(side), position);
        if heading.value == BLANK {
            return place;
        }
        let unquoted = read::unquoted(heading.text);
        format!(
            "{place} ({})",
            excerpt(unquoted.as_deref().unwrap_or(heading.text))
        )
    }
}

fn cell_at<'a>(table: &Table<'a>, row: usize, column: Option<usize>) -> Cell<'a> {
    column
        .map(|column| table.cell(row, column))
        .unwrap_or_default()
}

/// A digest of each cell that is not blank, together with its column in the result.
fn filled_cells(table: &Table, row: usize, positions: &[Option<usize>]) -> Vec<u64> {
    let values = positions.iter().map(|&at| cell_at(table, row, at).value);
    let filled = values.enumerate().filter(|&(_, value)| value != BLANK);
    filled.map(digest).collect()
}

/// Drops blank cells from the end, down to `length`.
fn shorten(cells: &mut Vec<(Side, Cell)>, length: usize) {
    while cells.len() > length.max(1) && cells.last().is_some_and(|(_, cell)| cell.value == BLANK) {
        cells.pop();
    }
}
