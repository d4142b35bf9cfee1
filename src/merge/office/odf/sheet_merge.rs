//! Merges a spreadsheet's table, and writes the merged rows and columns into mine.

use super::merger::Merger;
use super::sheet::{COLUMN_REPEAT, DEFAULT_STYLE, LINES, ROW_REPEAT, lines, look, read};
use crate::merge::office::Result;
use crate::merge::office::grid::{self, Grid, MergedCell, MergedRow, Run};
use crate::merge::office::tree::{self, Premerged};
use crate::merge::office::xml::{Node, Splice, Tag};
use crate::merge::sequence::digest;
use crate::merge::{Clashes, Side, Sides, Unmerged};

const CELL_STYLE: &str = "table:style-name";

#[rustfmt::skip]
const TABLE: &[&str] = &[
    "table-protection", "forms", "shapes", "table-column", "table-header-columns",
    "table-column-group", "table-row", "table-header-rows", "table-row-group", "named-expressions",
    "conditional-formats",
];

/// Neighbouring rows or columns in one group, such as the rows to repeat on each page.
#[derive(PartialEq)]
struct Group {
    start: u32,
    end: u32,
    /// Stands for the elements around them.
    nesting: u64,
}

fn groups(table: Node) -> Vec<Group> {
    let mut all = lines(table, "table-row", ROW_REPEAT);
    all.extend(lines(table, "table-column", COLUMN_REPEAT));
    let mut groups = Vec::<Group>::new();
    for Run { start, end, value } in all {
        let outer = value
            .ancestors()
            .skip(1)
            .take_while(|group| group.name() != "table");
        let outer = Vec::from_iter(outer.map(|group| (group.name(), group.get("display"))));
        if outer.is_empty() {
            continue;
        }
        let nesting = digest(outer);
        match groups.last_mut() {
            Some(last) if last.end == start && last.nesting == nesting => last.end = end,
            _ => groups.push(Group {
                start,
                end,
                nesting,
            }),
        }
    }
    groups
}

pub fn merge<'a>(
    merger: &mut Merger<'a, '_>,
    tables: Sides<Node<'a>>,
    clashes: Clashes,
) -> Result<String> {
    if tables.map(groups).changed_side() != Some(Side::Mine) {
        return Err(Unmerged::doubt(
            "both changed how rows or columns are grouped",
        ));
    }
    let grids = merger
        .documents
        .zip(tables)
        .try_map(|(document, table)| read(document, table))?;
    let mut rows = Vec::new();
    for row in grid::merge(grids.as_ref(), true, clashes)? {
        let written = write_row(merger, tables.theirs, &grids.mine, &row.value)?;
        rows.push(row.map(|_| written));
    }
    let blank_row = (
        Tag::new("table:table-row"),
        "<table:table-cell/>".to_owned(),
    );
    let mut splices = overlay(
        &lines(tables.mine, "table-row", ROW_REPEAT),
        &rows,
        ROW_REPEAT,
        blank_row,
    )?;
    splices.extend(merge_columns(merger, tables, clashes)?);
    splices.sort_by_key(|splice| splice.range.start);
    let premerged = Premerged {
        names: LINES,
        splices: &splices,
    };
    tree::merge_fields(merger, tables, TABLE, &premerged, clashes)
}

/// A start tag that does not say how often it repeats, and the content.
type Written<'a> = (Tag<'a>, String);

fn repeated((tag, content): &Written, repeat: &'static str, count: u32) -> String {
    let tag = tag.clone().without(&[repeat]);
    match count {
        0 => String::new(),
        1 => tag.around(content),
        _ => tag.with(repeat, count.to_string()).around(content),
    }
}

/// Puts `changed` lines in place of mine. Those that lie beyond my last one follow it.
fn overlay(
    mine: &[Run<Node>],
    changed: &[Run<Written>],
    repeat: &'static str,
    blank: Written,
) -> Result<Vec<Splice>> {
    let last = mine
        .last()
        .ok_or_else(|| Unmerged::doubt("a sheet has no rows or no columns"))?;
    let mut splices = Vec::new();
    for own in mine {
        let end = if own.start == last.start {
            u32::MAX
        } else {
            own.end
        };
        let from = changed.partition_point(|line| line.end <= own.start);
        let mut within = changed[from..]
            .iter()
            .take_while(|line| line.start < end)
            .peekable();
        if within.peek().is_none() {
            continue;
        }
        let kept = (Tag::of(own.value), own.value.content_source().to_owned());
        let unchanged = |from: u32, to: u32| {
            repeated(&kept, repeat, to.min(own.end).saturating_sub(from))
                + &repeated(&blank, repeat, to.saturating_sub(from.max(own.end)))
        };
        let mut text = String::new();
        let mut position = own.start;
        for line in within {
            let start = line.start.max(own.start);
            text.push_str(&unchanged(position, start));
            position = line.end.min(end);
            text.push_str(&repeated(&line.value, repeat, position - start));
        }
        text.push_str(&unchanged(position, own.end));
        splices.push(Splice::replace(own.value, text));
    }
    Ok(splices)
}

fn write_row<'a>(
    merger: &mut Merger<'a, '_>,
    theirs: Node<'a>,
    mine: &Grid,
    row: &MergedRow<'a>,
) -> Result<Written<'a>> {
    let mut cells = String::new();
    let mut position = 0;
    for run in &row.cells {
        let has_default = grid::find(&mine.defaults, run.start).is_some();
        let cell = write_cell(merger, theirs, &run.value, has_default)?;
        cells.push_str(&repeated(
            &blank_cell(),
            COLUMN_REPEAT,
            run.start - position,
        ));
        cells.push_str(&repeated(&cell, COLUMN_REPEAT, run.end - run.start));
        position = run.end;
    }
    let tag = match row.look_node {
        Some(node) => tree::copy_tag(merger, row.look_side, node)?.without(&[DEFAULT_STYLE]),
        None => Tag::new("table:table-row"),
    };
    Ok((tag, cells))
}

fn blank_cell<'a>() -> Written<'a> {
    (Tag::new("table:table-cell"), String::new())
}

/// `has_default` tells whether my column gives a style to cells that name none.
fn write_cell<'a>(
    merger: &mut Merger<'a, '_>,
    theirs: Node<'a>,
    cell: &MergedCell<'a>,
    has_default: bool,
) -> Result<Written<'a>> {
    let (tag, content) = match cell.content_node {
        Some(node) => (
            tree::copy_tag(merger, cell.content_side, node)?,
            tree::copy_content(merger, cell.content_side, node)?,
        ),
        None => blank_cell(),
    };
    let is_plain = cell.styled.style == 0;
    let style_name = cell.styled.style_name;
    let tag = if is_plain && has_default {
        tag.with(CELL_STYLE, "Default")
    } else if is_plain {
        tag.without(&[CELL_STYLE])
    } else if cell.style_side == Side::Mine {
        tag.with(CELL_STYLE, style_name)
    } else {
        tag.with(CELL_STYLE, merger.carry_style(theirs, style_name)?)
    };
    Ok((tag, content))
}

/// Only widths are merged here. My columns keep the style that they give to cells.
fn merge_columns<'a>(
    merger: &mut Merger<'a, '_>,
    tables: Sides<Node<'a>>,
    clashes: Clashes,
) -> Result<Vec<Splice>> {
    let columns = tables.map(|table| lines(table, "table-column", COLUMN_REPEAT));
    let mut changed = Vec::new();
    for run in grid::aligned(columns.as_ref().map(Vec::as_slice)) {
        let versions = merger.documents.zip(run.value);
        let looks =
            versions.map(|(document, column)| column.map_or(0, |&column| look(document, column)));
        let side = grid::choose_column(looks, run.start, clashes)?;
        if side == Side::Mine && run.value.mine.is_some() {
            continue;
        }
        let tag = match run.value.theirs {
            Some(&column) if side == Side::Theirs || looks.theirs == 0 => {
                tree::copy_tag(merger, Side::Theirs, column)?
            }
            _ => Tag::new("table:table-column"),
        };
        let default = run.value.mine.and_then(|column| column.get(DEFAULT_STYLE));
        let tag = tag.with(DEFAULT_STYLE, default.unwrap_or("Default"));
        changed.push(run.map(|_| (tag, String::new())));
    }
    let blank_column = (Tag::new("table:table-column"), String::new());
    overlay(&columns.mine, &changed, COLUMN_REPEAT, blank_column)
}
