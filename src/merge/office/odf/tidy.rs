//! Puts a merged OpenDocument file in order.

use super::{schema, sheet};
use crate::merge::office::xml::{Node, Splice, Tag};

pub fn tidy(body: Node) -> Vec<Splice> {
    let mut splices = drop_results(body.child("spreadsheet"));
    splices.extend(renumber_slides(body.child("presentation")));
    splices
}

/// Drops every formula's stored result, so that no stale total is shown.
fn drop_results(spreadsheet: Node) -> Vec<Splice> {
    let mut splices = Vec::new();
    for cell in spreadsheet.descendants() {
        if cell.name().ends_with("table-cell") && cell.get("formula").is_some() {
            let kept = cell.children().filter(|child| child.name() != "p");
            let content: String = kept.map(Node::source).collect();
            let tag = Tag::of(cell).without(sheet::VALUES);
            splices.push(Splice::replace(cell, tag.around(&content)));
        }
    }
    splices
}

fn renumber_slides(presentation: Node) -> Vec<Splice> {
    let mut splices = Vec::new();
    for (number, page) in (1..).zip(presentation.children_named("page")) {
        let stated = page.get("name").and_then(schema::page_number);
        if stated.is_some_and(|stated| stated != number) {
            splices.push(Splice::set(page, "name", format!("page{number}")));
        }
    }
    splices
}
