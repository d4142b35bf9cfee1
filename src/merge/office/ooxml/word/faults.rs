//! What two right edits of a Word file can break together.

use std::collections::BTreeSet;

use crate::merge::office::ooxml::document::Document;
use crate::merge::office::xml::Node;

pub fn faults(document: &Document) -> Vec<String> {
    let nodes = document.main.descendants();
    let mut faults: Vec<_> = nodes.filter_map(|node| fault_of(document, node)).collect();
    let range = "a comment, bookmark or field with only one end, or twice";
    faults.extend(vec![range; broken_ranges(document)]);
    faults.into_iter().map(str::to_owned).collect()
}

fn fault_of(document: &Document, node: Node) -> Option<&'static str> {
    match node.name() {
        "tc" if node.child("p").is_absent() => Some("a table cell with no paragraph"),
        "tbl" if node.descendants_named("tr").next().is_none() => Some("a table with no rows"),
        "sectPr" if node.parent().name() == "body" => {
            let last = node.parent().children().last()?;
            (last.name() != "sectPr").then_some("text after its last section")
        }
        "pStyle" | "rStyle" | "tblStyle" => {
            let is_defined = document.word.styles.contains_key(node.get("val")?);
            (!is_defined).then_some("text in a style that was deleted")
        }
        _ => None,
    }
}

fn broken_ranges(document: &Document) -> usize {
    let mut unpaired = 0;
    let mut open = BTreeSet::new();
    let mut open_fields = 0_i64;
    let mut bookmarks = BTreeSet::new();
    for node in document.main.descendants() {
        let is_cursor = document.word.role(node).is_some();
        if is_cursor {
            continue;
        }
        let id = node.get("id");
        let is_paired = match node.name() {
            "bookmarkStart" => bookmarks.insert(node.get("name")) && open.insert(("bookmark", id)),
            "bookmarkEnd" => open.remove(&("bookmark", id)),
            "commentRangeStart" => open.insert(("comment", id)),
            "commentRangeEnd" => open.remove(&("comment", id)),
            "fldChar" => {
                match node.get("fldCharType") {
                    Some("begin") => open_fields += 1,
                    Some("end") => open_fields -= 1,
                    _ => {}
                }
                open_fields >= 0
            }
            _ => true,
        };
        unpaired += usize::from(!is_paired);
    }
    unpaired + open.len() + usize::from(open_fields != 0)
}
