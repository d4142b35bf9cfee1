//! Reads a spreadsheet's table as a grid, and writes the merged rows back.

use super::document::Document;
use super::merger::Merger;
use crate::merge::office::Result;
use crate::merge::office::grid::{self, Cell, Grid, MergedCell, MergedRow, Row, Run, address};
use crate::merge::office::meaning::{self, NOTHING, meaning};
use crate::merge::office::tree::{self, Own};
use crate::merge::office::xml::{Node, Splice, Tag};
use crate::merge::sequence::digest;
use crate::merge::{Clashes, Side, Sides, Unmerged};

const ROW_REPEAT: &str = "table:number-rows-repeated";
const COLUMN_REPEAT: &str = "table:number-columns-repeated";
const DEFAULT_STYLE: &str = "table:default-cell-style-name";

/// Rows and columns, and what groups them.
#[rustfmt::skip]
const LINES: &[&str] = &[
    "table-column", "table-columns", "table-header-columns", "table-column-group",
    "table-row", "table-rows", "table-header-rows", "table-row-group",
];

#[rustfmt::skip]
const TABLE: &[&str] = &[
    "table-protection", "forms", "shapes", "table-column", "table-header-columns",
    "table-column-group", "table-row", "table-header-rows", "table-row-group", "named-expressions",
    "conditional-formats",
];

/// Where a cell keeps its value, or the stored result of its formula.
#[rustfmt::skip]
pub const VALUES: &[&str] = &[
    "office:value-type", "calcext:value-type", "office:value", "office:date-value",
    "office:time-value", "office:boolean-value", "office:string-value", "office:currency",
];

/// The meaning of what a cell holds, with its comment and what is anchored to it. Zero if empty.
pub fn content(document: &Document, cell: Node) -> u64 {
    let is_formula = cell.get("formula").is_some();
    // The text of a number only shows it in the cell's format.
    let has_own_text = !is_formula && matches!(cell.get("value-type"), None | Some("string"));
    let attributes = cell.attributes().filter(|found| match found.name {
        "table:style-name" | COLUMN_REPEAT | "office:value-type" | "calcext:value-type"
        | "office:currency" => false,
        name => !is_formula || !VALUES.contains(&name),
    });
    let children = cell
        .children()
        .filter(|child| has_own_text || child.name() != "p");
    let covered = (cell.name() == "covered-table-cell").then_some(NOTHING);
    let parts = attributes.map(|found| digest((found.name, found.text())));
    parts
        .chain(children.map(|child| meaning(document, child)))
        .chain(covered)
        .fold(0, |before, part| digest((before, part)))
}

/// The rows or the columns of a table, out of their groups.
fn lines<'a>(table: Node<'a>, name: &str, repeat: &str) -> Vec<Run<Node<'a>>> {
    fn add<'a>(group: Node<'a>, name: &str, found: &mut Vec<Node<'a>>) {
        for child in group
            .children()
            .filter(|child| LINES.contains(&child.name()))
        {
            if child.name() == name {
                found.push(child);
            } else if child.name() != "table-row" {
                add(child, name, found);
            }
        }
    }
    let mut found = Vec::new();
    add(table, name, &mut found);
    runs(found.into_iter(), repeat)
}

fn runs<'a>(nodes: impl Iterator<Item = Node<'a>>, repeat: &str) -> Vec<Run<Node<'a>>> {
    let mut next = 0;
    let run = |node: Node<'a>| {
        let run = Run::new(next, node.number(repeat).unwrap_or(1), node);
        next = run.end;
        run
    };
    nodes.map(run).collect()
}

/// The meaning of a row's or column's attributes, apart from where it is and how its cells look.
fn look(document: &Document, line: Node) -> u64 {
    line.attributes()
        .filter(|found| ![ROW_REPEAT, COLUMN_REPEAT, DEFAULT_STYLE].contains(&found.name))
        .filter_map(|found| {
            Some(digest((
                found.name,
                meaning::attribute(document, line, found)?,
            )))
        })
        .fold(0, u64::wrapping_add)
}

pub fn read<'a>(document: &Document<'a>, table: Node<'a>) -> Result<Grid<'a>> {
    let styled = |style_name: Option<&'a str>| Cell {
        style: style_name
            .map(|name| document.style_meaning(table, name))
            .filter(|&style| style != NOTHING)
            .unwrap_or(0),
        style_name: style_name.unwrap_or_default(),
        ..Cell::default()
    };
    let columns = lines(table, "table-column", COLUMN_REPEAT).into_iter();
    let defaults = columns.map(|run| run.map(|column| styled(column.get(DEFAULT_STYLE))));
    let others = table
        .children()
        .filter(|child| !LINES.contains(&child.name()));
    let ranges = ["database-ranges", "content-validations"].map(|name| document.body.child(name));
    let anchored = Vec::from_iter(others.chain(ranges).map(|child| meaning(document, child)));
    let anchored = digest((anchored, table.get("print-ranges")));
    let defaults = defaults.filter(|run| run.value.style != 0).collect();
    let mut grid = Grid::new(table.get_text("name").into(), defaults, anchored);

    for run in lines(table, "table-row", ROW_REPEAT) {
        let node = run.value;
        let read_cell = |cell: Node<'a>| Cell {
            node: Some(cell),
            content: content(document, cell),
            is_formula: cell.get("formula").is_some() || cell.get("number-rows-spanned").is_some(),
            ..styled(
                cell.get("table:style-name")
                    .or_else(|| node.get(DEFAULT_STYLE)),
            )
        };
        let cells = runs(node.children(), COLUMN_REPEAT)
            .into_iter()
            .map(|run| run.map(read_cell))
            .collect();
        let look = look(document, node);
        grid.push(run.map(|node| Row { node, look, cells }))?;
    }
    Ok(grid)
}

/// For each row or column that begins a group, such as the rows to repeat on each page.
fn groups(table: Node) -> Vec<(u32, u32, u64)> {
    let all = lines(table, "table-row", ROW_REPEAT)
        .into_iter()
        .chain(lines(table, "table-column", COLUMN_REPEAT));
    let mut groups = Vec::<(u32, u32, u64)>::new();
    for run in all {
        let outer = run
            .value
            .ancestors()
            .skip(1)
            .take_while(|group| group.name() != "table");
        let outer = Vec::from_iter(outer.map(|group| (group.name(), group.get("display"))));
        match groups.last_mut() {
            _ if outer.is_empty() => {}
            Some(last) if last.1 == run.start && last.2 == digest(&outer) => last.1 = run.end,
            _ => groups.push((run.start, run.end, digest(&outer))),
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
    let own = Own {
        names: LINES,
        splices: &splices,
    };
    tree::merge_fields(merger, tables, TABLE, &own, clashes)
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
    let blank = || (Tag::new("table:table-cell"), String::new());
    let mut cells = String::new();
    let mut position = 0;
    for run in &row.cells {
        let MergedCell { content, style } = run.value;
        let (tag, inside) = match content {
            (
                side,
                Cell {
                    node: Some(cell), ..
                },
            ) => (
                tree::copy_tag(merger, side, cell)?,
                tree::copy_content(merger, side, cell)?,
            ),
            (_, Cell { node: None, .. }) => blank(),
        };
        let has_default = grid::find(&mine.defaults, run.start).is_some();
        let tag = match style {
            (_, Cell { style: 0, .. }) if !has_default => tag.without(&["table:style-name"]),
            (_, Cell { style: 0, .. }) => tag.with("table:style-name", "Default"),
            (Side::Mine, cell) => tag.with("table:style-name", cell.style_name),
            (Side::Theirs, cell) => tag.with(
                "table:style-name",
                merger.carry_style(theirs, cell.style_name)?,
            ),
        };
        cells.push_str(&repeated(&blank(), COLUMN_REPEAT, run.start - position));
        cells.push_str(&repeated(
            &(tag, inside),
            COLUMN_REPEAT,
            run.end - run.start,
        ));
        position = run.end;
    }
    let tag = match row.look {
        (side, Some(node)) => tree::copy_tag(merger, side, node)?.without(&[DEFAULT_STYLE]),
        (_, None) => Tag::new("table:table-row"),
    };
    Ok((tag, cells))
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
        let side = grid::choose(looks, clashes, || {
            format!("the width of column {}", address::column_name(run.start))
        })?;
        if side == Side::Mine && run.value.mine.is_some() {
            continue;
        }
        let tag = match run
            .value
            .theirs
            .filter(|_| side == Side::Theirs || looks.theirs == 0)
        {
            Some(&column) => tree::copy_tag(merger, Side::Theirs, column)?,
            None => Tag::new("table:table-column"),
        };
        let default = run.value.mine.and_then(|column| column.get(DEFAULT_STYLE));
        changed.push(run.map(|_| {
            (
                tag.with(DEFAULT_STYLE, default.unwrap_or("Default")),
                String::new(),
            )
        }));
    }
    overlay(
        &columns.mine,
        &changed,
        COLUMN_REPEAT,
        (Tag::new("table:table-column"), String::new()),
    )
}
