//! Reads a worksheet as a grid, and writes the merged rows back.

use super::{content, is_on, styles};
use crate::merge::office::Result;
use crate::merge::office::grid::{self, Cell, Grid, MergedRow, Row, Run, address};
use crate::merge::office::meaning::meaning;
use crate::merge::office::ooxml::document::Document;
use crate::merge::office::ooxml::merger::Merger;
use crate::merge::office::ooxml::schema::WORKSHEET;
use crate::merge::office::tree::{self, Premerged};
use crate::merge::office::xml::{Node, Splice, Tag};
use crate::merge::sequence::digest;
use crate::merge::{Clashes, Side, Sides, Unmerged};

/// In a worksheet.
const COLUMNS: u32 = 16_384;

/// What a worksheet ties to addresses, besides its cells.
#[rustfmt::skip]
const ANCHORED: &[&str] = &[
    "protectedRanges", "autoFilter", "sortState", "mergeCells", "conditionalFormatting",
    "dataValidations", "hyperlinks", "rowBreaks", "colBreaks", "drawing", "legacyDrawing",
    "oleObjects", "controls", "tableParts", "extLst",
];

pub fn read<'a>(document: &Document<'a>, sheet: Node<'a>) -> Result<Grid<'a>> {
    let entry =
        super::entries(document).find(|&entry| document.links.target(entry) == Some(sheet.part()));
    let name = entry
        .map(|entry| entry.get_text("name").into())
        .unwrap_or_default();
    let styled = |style_name: Option<&'a str>| Cell {
        style: document.excel.styles.of_cell(document, style_name),
        style_name: style_name.unwrap_or("0"),
        ..Cell::default()
    };
    let defaults = columns(sheet.child("cols"))?
        .into_iter()
        .map(|run| run.map(|column| styled(column.get("style"))));
    let anchored = sheet
        .children()
        .filter(|child| ANCHORED.contains(&child.name()));
    let anchored = digest(Vec::from_iter(
        anchored.map(|child| meaning(document, child)),
    ));
    let mut grid = Grid::new(
        name,
        defaults.filter(|run| run.value.style != 0).collect(),
        anchored,
    );

    for (number, node) in numbered(sheet.child("sheetData"), address::parse_row) {
        let read_cell = |(column, cell): (u32, Node<'a>)| {
            let cell = Cell {
                node: Some(cell),
                content: content(document, cell),
                depends_on_address: !cell.child("f").is_absent(),
                ..styled(cell.get("s"))
            };
            Run::new(column, 1, cell)
        };
        let column = |name: &str| Some(address::parse(name)?.1);
        let mut cells: Vec<_> = numbered(node, column).map(read_cell).collect();
        if is_on(node.get("customFormat")) && cells.is_sorted_by_key(|cell| cell.start) {
            cells = grid::with_defaults(&cells, &[Run::new(0, COLUMNS, styled(node.get("s")))]);
        }
        let look = look(document, node);
        grid.push(Run::new(number, 1, Row { node, look, cells }))?;
    }
    Ok(grid)
}

/// Rows or cells with their numbers. One that states none follows the one before.
fn numbered<'a>(
    parent: Node<'a>,
    parse: impl Fn(&str) -> Option<u32>,
) -> impl Iterator<Item = (u32, Node<'a>)> {
    let mut next = 0_u32;
    parent
        .children()
        .filter(|node| node.name() != "extLst")
        .map(move |node| {
            let number = node.get("r").and_then(&parse).unwrap_or(next);
            next = number.saturating_add(1);
            (number, node)
        })
}

/// The meaning of a row's or column's attributes, apart from where it is.
fn look(document: &Document, line: Node) -> u64 {
    let attributes = line.attributes().filter(|found| match found.name {
        "r" | "min" | "max" | "customHeight" | "customFormat" => false,
        "s" => is_on(line.get("customFormat")),
        _ => true,
    });
    grid::look(document, line, attributes)
}

fn columns(list: Node<'_>) -> Result<Vec<Run<Node<'_>>>> {
    let run = |column: Node<'_>| {
        let first = column.number("min")?.checked_sub(1)?;
        Some((first, column.number("max")?.checked_sub(first)?))
    };
    let runs = list
        .children()
        .map(|column| run(column).map(|(first, count)| Run::new(first, count, column)));
    let mut runs = runs
        .collect::<Option<Vec<_>>>()
        .ok_or_else(|| Unmerged::doubt("a sheet's columns are damaged"))?;
    runs.sort_by_key(|run| run.start);
    Ok(runs)
}

pub fn merge_sheet<'a>(
    merger: &mut Merger<'a, '_>,
    sheets: Sides<Node<'a>>,
    clashes: Clashes,
) -> Result<String> {
    let versions = merger.documents.zip(sheets);
    let grids = versions.try_map(|(document, sheet)| read(document, sheet))?;
    let meanings = versions.map(|(document, sheet)| meaning(document, sheet));
    let changed = grid::merge(grids.as_ref(), meanings.mine != meanings.base, clashes)?;

    let data = sheets.mine.child("sheetData");
    if data.is_absent() && !changed.is_empty() {
        return Err(Unmerged::doubt("a sheet is damaged"));
    }
    let mut mine = grids.mine.rows.iter().peekable();
    let mut rows = String::new();
    for row in changed {
        while let Some(kept) = mine.next_if(|kept| kept.start <= row.start) {
            if kept.start < row.start {
                rows.push_str(kept.value.node.source());
            }
        }
        rows.push_str(&write_row(merger, data.prefix(), row)?);
    }
    rows.extend(mine.map(|kept| kept.value.node.source()));
    let premerged = Premerged {
        names: &["sheetData"],
        splices: &[Splice::replace(data, Tag::of(data).around(&rows))],
    };
    tree::merge_fields(merger, sheets, WORKSHEET, &premerged, clashes)
}

fn write_row<'a>(
    merger: &mut Merger<'a, '_>,
    prefix: &str,
    row: Run<MergedRow<'a>>,
) -> Result<String> {
    let mut cells = String::new();
    for run in row.value.cells {
        let cell = run.value;
        if cell.content_node.is_none() && cell.styled.node.is_none() {
            continue;
        }
        let style_name = match (cell.style_side, cell.styled.style_name) {
            (_, "") => "0".to_owned(),
            (Side::Mine, name) => name.to_owned(),
            (Side::Theirs, name) => styles::carry_entry(merger, "cellXfs", name)?,
        };
        let (tag, inside) = match (cell.content_side, cell.content_node) {
            (Side::Mine, Some(node)) => (Tag::of(node), node.content_source().to_owned()),
            (Side::Theirs, Some(node)) => their_content(merger, node),
            (_, None) => (Tag::new(format!("{prefix}c")), String::new()),
        };
        let tag = tag
            .with("r", address::name(row.start, run.start))
            .with("s", style_name);
        cells.push_str(&tag.around(&inside));
    }
    let tag = match row.value.look_node {
        Some(node) => tree::copy_tag(merger, row.value.look_side, node)?.without(&["spans"]),
        None => Tag::new(format!("{prefix}row")),
    };
    Ok(tag.with("r", (row.start + 1).to_string()).around(&cells))
}

/// Their cell with its text inside it, since my table of strings does not have that.
fn their_content<'a>(merger: &Merger<'a, '_>, cell: Node<'a>) -> (Tag<'a>, String) {
    match merger.documents.theirs.excel.string(cell) {
        Some(string) if cell.child("f").is_absent() => {
            let mut inline = Tag::new(format!("{}is", cell.prefix()));
            if string.prefix() != cell.prefix() {
                for attribute in string
                    .root()
                    .attributes()
                    .filter(|found| found.declares_namespace())
                {
                    inline.push(attribute.name, attribute.value);
                }
            }
            (
                Tag::of(cell).with("t", "inlineStr"),
                inline.around(string.content_source()),
            )
        }
        _ => (Tag::of(cell), cell.content_source().to_owned()),
    }
}

/// A cell of a sheet that only they have.
pub fn carry_cell<'a>(merger: &mut Merger<'a, '_>, cell: Node<'a>) -> Result<String> {
    let (mut tag, inside) = their_content(merger, cell);
    if let Some(style) = cell.get("s") {
        tag = tag.with("s", styles::carry_entry(merger, "cellXfs", style)?);
    }
    Ok(tag.around(&inside))
}

pub fn merge_columns<'a>(
    merger: &mut Merger<'a, '_>,
    lists: Sides<Node<'a>>,
    clashes: Clashes,
) -> Result<String> {
    let runs = lists.try_map(columns)?;
    let mut content = String::new();
    for run in grid::aligned(runs.as_ref().map(Vec::as_slice)) {
        let versions = merger.documents.zip(run.value);
        let looks =
            versions.map(|(document, column)| column.map_or(0, |&column| look(document, column)));
        let side = grid::choose_column(looks, run.start, clashes)?;
        if let Some(&column) = run.value.take(side) {
            let tag = tree::copy_tag(merger, side, column)?;
            let tag = tag
                .with("min", (run.start + 1).to_string())
                .with("max", run.end.to_string());
            content.push_str(&tag.around(""));
        }
    }
    Ok(Tag::of(lists.mine).around(&content))
}
