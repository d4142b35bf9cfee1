//! Merges CSV and TSV by row and cell.

mod columns;
mod read;
mod rows;
mod separator;
mod write;

use std::path::Path;

use super::encoding::Text;
use super::formats::{Format, has_extension};
use super::sequence::{self, Order, Slot};
use super::{Clashes, Sides, Unmerged, text};
use read::Table;
use rows::Merger;
use write::Writer;

/// The comma comes first and so loses a tie, since it is also common within cells.
pub const CSV: Separated = Separated {
    extensions: &["csv"],
    separators: b",|;\t",
};

pub const TSV: Separated = Separated {
    extensions: &["tsv", "tab"],
    separators: b"\t",
};

pub struct Separated {
    extensions: &'static [&'static str],
    separators: &'static [u8],
}

impl Format for Separated {
    fn recognises(&self, path: &Path, _content: &[u8]) -> bool {
        has_extension(path, self.extensions)
    }

    fn merge(&self, sides: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
        // A row that one side added need not touch any line that moving a column changed.
        if clashes != Clashes::KeepBoth && self.moves_columns(sides) {
            return text::only_parts(sides, |bodies| self.merge_tables(bodies, clashes));
        }
        text::lines_then_parts(sides, clashes, |bodies| {
            // Two tables that were begun apart need have nothing in common.
            if bodies.base.trim_ascii().is_empty() {
                return None;
            }
            Some(self.merge_tables(bodies, clashes))
        })
    }
}

impl Separated {
    fn read<'a>(&self, bodies: Sides<&'a [u8]>) -> Result<Sides<Table<'a>>, Unmerged> {
        let separators = separator::detect(bodies, self.separators);
        let rows = bodies.map(|body| separator::declared(body).1);
        rows.zip(separators)
            .try_map(|(rows, separator)| Table::read(rows, separator))
    }

    fn moves_columns(&self, saved: Sides<&[u8]>) -> bool {
        let Ok(texts) = saved.try_map(Text::decode) else {
            return false;
        };
        let Ok(tables) = self.read(texts.as_ref().map(|text| &*text.body)) else {
            return false;
        };
        // If both made the same change, their lines agree on the columns.
        let headers = tables.as_ref().map(|table| table.values(table.header()));
        headers.mine != headers.theirs
            && (columns::any_moved(&tables.base, &tables.mine)
                || columns::any_moved(&tables.base, &tables.theirs))
    }

    fn merge_tables(&self, bodies: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
        let is_declared = bodies.map(|body| separator::declared(body).0.is_some());
        let tables = self.read(bodies)?;
        let tables = tables.as_ref();
        let merger = Merger::new(tables, clashes)?;
        let mut writer = Writer::new(tables, is_declared.only_change() == Some(true));
        for slot in sequence::merge(&merger.items(), Order::Loose)? {
            match slot {
                Slot::Kept(rows) => merger.merge_row(rows, &mut writer)?,
                Slot::Added(side, row) => merger.copy_row(side, row, &mut writer)?,
                Slot::Clash(rows) => {
                    let first = rows.mine.first().or(rows.base.first());
                    let side =
                        clashes.winner(|| format!("row {}", first.map_or(1, |row| row + 1)))?;
                    for row in rows.take(side) {
                        merger.copy_row(side, row, &mut writer)?;
                    }
                }
            }
        }
        writer.finish()
    }
}
