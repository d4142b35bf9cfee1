//! What two right edits of an OpenDocument file can break together.

use std::collections::BTreeSet;

use super::document::Document;
use super::master_pages;
use crate::merge::office::grid::Book;
use crate::merge::office::quote;
use crate::merge::office::xml::{Attribute, Node};

pub fn faults(document: &Document) -> Vec<String> {
    let mut faults = Vec::new();
    let mut names = BTreeSet::new();
    for name in document.sheet_names() {
        if !names.insert(name.to_lowercase()) {
            faults.push(format!("two sheets called {}", quote(&name)));
        }
    }
    let bookmark = "a bookmark with only one end, or twice".to_owned();
    faults.extend(vec![bookmark; broken_bookmarks(document.body)]);
    let reference = "a comment, list or animation that refers to something deleted".to_owned();
    faults.extend(vec![reference; broken_references(document)]);
    let needs_pages = matches!(document.body.name(), "spreadsheet" | "presentation");
    let mut children = document.body.children();
    if needs_pages && !children.any(|child| matches!(child.name(), "table" | "page")) {
        faults.push("no sheet or slide".to_owned());
    }
    faults
}

fn broken_bookmarks(body: Node) -> usize {
    let mut unpaired = 0;
    let mut open = BTreeSet::new();
    for node in body.descendants() {
        let is_paired = match node.name() {
            "bookmark-start" | "reference-mark-start" => {
                node.get("name").is_none_or(|name| open.insert(name))
            }
            "bookmark-end" | "reference-mark-end" => {
                node.get("name").is_none_or(|name| open.remove(name))
            }
            _ => true,
        };
        unpaired += usize::from(!is_paired);
    }
    unpaired + open.len()
}

fn broken_references(document: &Document) -> usize {
    let masters = master_pages(document.archive);
    let mut defined: BTreeSet<_> = masters.filter_map(|master| master.get("name")).collect();
    let mut used = BTreeSet::new();
    let nodes = document.body.descendants();
    for node in nodes.filter(|node| node.name() != "table-row") {
        for attribute in node.attributes() {
            if is_definition(node, attribute) {
                defined.insert(attribute.value);
            } else if is_reference(node, attribute) {
                used.insert(attribute.value);
            }
        }
    }
    used.difference(&defined).count()
}

fn is_definition(node: Node, attribute: Attribute) -> bool {
    match attribute.local_name() {
        "name" => matches!(node.name(), "annotation" | "content-validation"),
        "id" => true,
        _ => false,
    }
}

fn is_reference(node: Node, attribute: Attribute) -> bool {
    match attribute.local_name() {
        "name" => node.name() == "annotation-end",
        "continue-list" | "change-id" | "master-page-name" | "content-validation-name" => true,
        "targetElement" | "start-shape" | "end-shape" => true,
        _ => false,
    }
}
