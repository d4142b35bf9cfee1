//! Writes a table from cells of several versions, which may be saved in different ways.

use super::read::{Cell, Table, unquoted};
use crate::merge::sequence::digest;
use crate::merge::{Side, Sides, Unmerged};

pub struct Writer<'a> {
    separators: Sides<u8>,
    separator: u8,
    line_end: &'a [u8],
    /// Whether rows may keep their own line ends, which a file can mix.
    keeps_line_ends: bool,
    ends_last_row: bool,
    out: Vec<u8>,
    /// Where the rows start, and where the last of them ends without its line end.
    start: usize,
    end: usize,
    /// A digest of each row's values.
    written: Vec<u64>,
}

impl<'a> Writer<'a> {
    pub fn new(tables: Sides<&Table<'a>>, declares_separator: bool) -> Self {
        let separators = tables.map(|table| table.separator);
        let separator = separators.only_change().unwrap_or(separators.mine);
        let line_ends = tables.map(|table| table.line_end(0));
        let choices = [
            line_ends.only_change().unwrap_or_default(),
            line_ends.mine,
            line_ends.theirs,
        ];
        let line_end = choices
            .into_iter()
            .find(|end| !end.is_empty())
            .unwrap_or(b"\n");
        let last_ends = tables.map(|table| table.line_end(table.height().saturating_sub(1)));
        let mut out = Vec::new();
        if declares_separator {
            out = [b"sep=", &[separator][..], line_end].concat();
        }
        Self {
            separators,
            separator,
            line_end,
            keeps_line_ends: line_ends.all() == [line_end; 3],
            ends_last_row: last_ends.map(<[u8]>::is_empty).only_change() == Some(false),
            start: out.len(),
            end: out.len(),
            out,
            written: Vec::new(),
        }
    }

    pub fn row(&mut self, cells: &[(Side, Cell)], line_end: &[u8]) {
        let start = self.out.len();
        for (column, (side, cell)) in cells.iter().enumerate() {
            if column > 0 {
                self.out.push(self.separator);
            }
            self.cell(*side, cell.text);
        }
        let is_empty = self.out.len() == start;
        self.end = self.out.len();
        if self.keeps_line_ends && !line_end.is_empty() {
            self.out.extend(line_end);
        } else {
            self.out.extend(self.line_end);
        }
        // Without its line end, an empty row would be none.
        if is_empty {
            self.end = self.out.len();
        }
        let values: Vec<_> = cells.iter().map(|(_, cell)| cell.value).collect();
        self.written.push(digest(values));
    }

    fn cell(&mut self, side: Side, text: &[u8]) {
        let is_foreign = self.separators.take(side) != self.separator;
        if !is_foreign || !text.contains(&self.separator) || unquoted(text).is_some() {
            self.out.extend(text);
            return;
        }
        self.out.push(b'"');
        for &byte in text {
            if byte == b'"' {
                self.out.push(b'"');
            }
            self.out.push(byte);
        }
        self.out.push(b'"');
    }

    pub fn finish(mut self) -> Result<Vec<u8>, Unmerged> {
        if !self.ends_last_row {
            self.out.truncate(self.end);
        }
        let table = Table::read(&self.out[self.start..], self.separator)?;
        let read = (0..table.height()).map(|row| digest(table.values(row)));
        if read.eq(self.written) {
            Ok(self.out)
        } else {
            Err(Unmerged::doubt(
                "the merged table would not read back as it was written",
            ))
        }
    }
}
