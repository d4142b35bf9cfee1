//! A table as rows of slices of its text.

use std::borrow::Cow;
use std::ops::Range;

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use crate::merge::Unmerged;
use crate::merge::sequence::digest;

const ROW_LIMIT: usize = 500_000;

/// Rows times the columns of the widest row, for each version.
const CELL_LIMIT: usize = 2_000_000;

/// The header is looked for among this many rows.
const HEADER_ROWS: usize = 30;

/// The value of an empty cell, and of one past the end of its row.
pub const BLANK: u64 = 0;

#[derive(Clone, Copy, Default)]
pub struct Cell<'a> {
    /// As it was saved, with any quotes.
    pub text: &'a [u8],
    /// The same whatever the quoting and the line ends.
    pub value: u64,
}

/// Cuts text into fields.
pub struct Fields<'a> {
    reader: Reader,
    rest: &'a [u8],
    in_row: bool,
}

pub struct Field<'a> {
    pub text: &'a [u8],
    /// For the last field of a row, its line end, which may be empty.
    pub row_end: Option<&'a [u8]>,
}

impl<'a> Fields<'a> {
    pub fn new(text: &'a [u8], separator: u8) -> Self {
        Self {
            reader: ReaderBuilder::new().delimiter(separator).build(),
            rest: text,
            in_row: false,
        }
    }

    /// The length of the next field, and whether a separator follows it.
    fn measure(&mut self) -> (usize, bool) {
        // The library would skip an empty line.
        if !self.in_row && matches!(self.rest.first(), Some(b'\r' | b'\n')) {
            return (0, false);
        }
        let mut length = 0;
        while let Some(input @ [_, ..]) = self.rest.get(length..) {
            let (result, read, _) = self.reader.read_field(input, &mut [0; 128]);
            length += read;
            if let ReadFieldResult::Field { record_end } = result {
                return (length.saturating_sub(1), !record_end);
            }
        }
        (length, false)
    }
}

impl<'a> Iterator for Fields<'a> {
    type Item = Field<'a>;

    fn next(&mut self) -> Option<Field<'a>> {
        if self.rest.is_empty() && !self.in_row {
            return None;
        }
        let (length, row_goes_on) = self.measure();
        let (text, rest) = self.rest.split_at_checked(length)?;
        let (end, rest) = match rest {
            [] => (rest, rest),
            [b'\r', b'\n', ..] => rest.split_at(2),
            _ => rest.split_at(1),
        };
        self.rest = rest;
        self.in_row = row_goes_on;
        let row_end = if row_goes_on { None } else { Some(end) };
        Some(Field { text, row_end })
    }
}

pub struct Table<'a> {
    pub separator: u8,
    /// The cells of the widest row.
    pub width: usize,
    text: &'a [u8],
    spans: Vec<Range<u32>>,
    values: Vec<u64>,
    rows: Vec<(Range<usize>, &'a [u8])>,
}

impl<'a> Table<'a> {
    pub fn read(text: &'a [u8], separator: u8) -> Result<Self, Unmerged> {
        let mut table = Self {
            separator,
            width: 0,
            text,
            spans: Vec::new(),
            values: Vec::new(),
            rows: Vec::new(),
        };
        let mut offset = 0;
        let mut first_cell = 0;
        for field in Fields::new(text, separator) {
            let row = table.rows.len() + 1;
            let value = value_of(field.text, separator).ok_or_else(|| {
                Unmerged::doubt(format!("the quotes in row {row} do not pair up"))
            })?;
            let end = offset + field.text.len();
            table.spans.push(offset as u32..end as u32);
            table.values.push(if value.is_empty() {
                BLANK
            } else {
                digest(value)
            });
            table.width = table.width.max(table.values.len() - first_cell);
            check_size(row, table.width)?;
            offset = end + field.row_end.map_or(1, <[u8]>::len);
            if let Some(row_end) = field.row_end {
                table.rows.push((first_cell..table.values.len(), row_end));
                first_cell = table.values.len();
            }
        }
        Ok(table)
    }

    pub fn height(&self) -> usize {
        self.rows.len()
    }

    pub fn values(&self, row: usize) -> &[u64] {
        self.rows
            .get(row)
            .map_or(&[], |(cells, _)| &self.values[cells.clone()])
    }

    pub fn cell(&self, row: usize, column: usize) -> Cell<'a> {
        let index = self
            .rows
            .get(row)
            .and_then(|(cells, _)| cells.clone().nth(column));
        let Some(index) = index else {
            return Cell::default();
        };
        let span = &self.spans[index];
        Cell {
            text: &self.text[span.start as usize..span.end as usize],
            value: self.values[index],
        }
    }

    pub fn line_end(&self, row: usize) -> &'a [u8] {
        self.rows.get(row).map_or(&[], |(_, end)| end)
    }

    /// The first row that is no title: it is about as full as any.
    pub fn header(&self) -> usize {
        let filled = |row| {
            self.values(row)
                .iter()
                .filter(|&&value| value != BLANK)
                .count()
        };
        let most = (0..HEADER_ROWS).map(filled).max().unwrap_or(0);
        let is_header = |&row: &usize| filled(row) + 1 >= most && 2 * filled(row) > most;
        (0..HEADER_ROWS).find(is_header).unwrap_or(0)
    }
}

pub fn check_size(rows: usize, columns: usize) -> Result<(), Unmerged> {
    if rows > ROW_LIMIT {
        Err(Unmerged::doubt(format!(
            "the table has more than {ROW_LIMIT} rows"
        )))
    } else if rows.saturating_mul(columns) > CELL_LIMIT {
        Err(Unmerged::doubt(format!(
            "the table has more than {CELL_LIMIT} cells"
        )))
    } else {
        Ok(())
    }
}

/// What a field says. `None` if stray quotes leave open where it ends.
pub fn value_of(field: &[u8], separator: u8) -> Option<Cow<'_, [u8]>> {
    if let Some(value) = unquoted(field) {
        Some(Cow::Owned(value))
    } else if field
        .iter()
        .any(|byte| [separator, b'\r', b'\n'].contains(byte))
    {
        None
    } else {
        Some(Cow::Borrowed(field))
    }
}

/// `None` unless the field is properly quoted.
pub fn unquoted(field: &[u8]) -> Option<Vec<u8>> {
    let mut rest = field.strip_prefix(b"\"")?.strip_suffix(b"\"")?;
    let mut value = Vec::with_capacity(rest.len());
    loop {
        let (byte, after) = match rest {
            [] => return Some(value),
            [b'"', b'"', after @ ..] => (b'"', after),
            [b'"', ..] => return None,
            [b'\r', b'\n', after @ ..] => (b'\n', after),
            [byte, after @ ..] => (*byte, after),
        };
        value.push(byte);
        rest = after;
    }
}
