//! What two right edits of a workbook can break together.

use std::collections::BTreeSet;

use super::{content, entries};
use crate::merge::office::grid::address;
use crate::merge::office::ooxml::document::Document;
use crate::merge::office::quote;
use crate::merge::office::xml::Node;

pub fn faults(document: &Document) -> Vec<String> {
    let mut faults = Vec::new();
    let mut names = BTreeSet::new();
    let tables = document
        .archive
        .roots()
        .filter(|root| root.name() == "table");
    for named in entries(document).chain(tables) {
        let name = named.get_text("name");
        if !names.insert((named.name(), name.to_lowercase())) {
            faults.push(format!("two {}s called {}", named.name(), quote(&name)));
        }
    }
    if entries(document).next().is_none() {
        faults.push("no sheet".to_owned());
    }
    for entry in entries(document) {
        let sheet = entry.get_text("name");
        let covered = covered_cells(document, document.target(entry)).into_iter();
        faults.extend(covered.map(|cell| format!("{sheet}!{cell} hidden by merged cells")));
    }
    faults
}

/// A cell that no merged range may cover. These sort row by row.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Occupied {
    /// The row and the column.
    cell: (u32, u32),
    /// The number of the merged range of which it is a corner. `None` if it holds something.
    corner_of: Option<usize>,
}

/// For each merged range, the first cell in it that holds something or is a corner of another.
fn covered_cells(document: &Document, sheet: Node) -> Vec<String> {
    let corners = |range: Node| {
        let (first, last) = range.get("ref")?.split_once(':')?;
        address::parse(first).zip(address::parse(last))
    };
    let ranges = Vec::from_iter(sheet.child("mergeCells").children().filter_map(corners));
    if ranges.is_empty() {
        return Vec::new();
    }
    let mut occupied = filled_cells(document, sheet);
    for (number, &((top, left), (bottom, right))) in ranges.iter().enumerate() {
        for cell in [(top, left), (top, right), (bottom, left), (bottom, right)] {
            let corner_of = Some(number);
            occupied.push(Occupied { cell, corner_of });
        }
    }
    occupied.sort_unstable();

    let mut covered = Vec::new();
    for (number, &(first, last)) in ranges.iter().enumerate() {
        let (_, left) = first;
        let (_, right) = last;
        let from = occupied.partition_point(|found| found.cell < first);
        for found in occupied[from..]
            .iter()
            .take_while(|found| found.cell <= last)
        {
            let (row, column) = found.cell;
            let is_own = match found.corner_of {
                Some(range) => range == number,
                None => found.cell == first,
            };
            if (left..=right).contains(&column) && !is_own {
                covered.push(address::name(row, column));
                break;
            }
        }
    }
    covered
}

fn filled_cells(document: &Document, sheet: Node) -> Vec<Occupied> {
    let mut filled = Vec::new();
    for node in sheet.child("sheetData").children().flat_map(Node::children) {
        if content(document, node) != 0
            && let Some(cell) = node.get("r").and_then(address::parse)
        {
            let corner_of = None;
            filled.push(Occupied { cell, corner_of });
        }
    }
    filled
}
