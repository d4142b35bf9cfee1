//! Reads a spreadsheet's table as a grid.

use super::document::Document;
use crate::merge::office::Result;
use crate::merge::office::grid::{self, Cell, Grid, Row, Run};
use crate::merge::office::meaning::{NOTHING, meaning};
use crate::merge::office::xml::Node;
use crate::merge::sequence::digest;

pub const ROW_REPEAT: &str = "table:number-rows-repeated";
pub const COLUMN_REPEAT: &str = "table:number-columns-repeated";
pub const DEFAULT_STYLE: &str = "table:default-cell-style-name";

/// Rows and columns, and what groups them.
#[rustfmt::skip]
pub const LINES: &[&str] = &[
    "table-column", "table-columns", "table-header-columns", "table-column-group",
    "table-row", "table-rows", "table-header-rows", "table-row-group",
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
pub fn lines<'a>(table: Node<'a>, name: &str, repeat: &str) -> Vec<Run<Node<'a>>> {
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
pub fn look(document: &Document, line: Node) -> u64 {
    let elsewhere = [ROW_REPEAT, COLUMN_REPEAT, DEFAULT_STYLE];
    let attributes = line
        .attributes()
        .filter(|found| !elsewhere.contains(&found.name));
    grid::look(document, line, attributes)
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
            depends_on_address: cell.get("formula").is_some()
                || cell.get("number-rows-spanned").is_some(),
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
