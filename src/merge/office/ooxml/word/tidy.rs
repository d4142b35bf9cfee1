//! Puts a merged Word file in order, and looks for what two right edits can break together.

use std::collections::{BTreeMap, BTreeSet};

use crate::merge::office::Result;
use crate::merge::office::archive::Archive;
use crate::merge::office::ooxml::document::Document;
use crate::merge::office::ooxml::package::Relationships;
use crate::merge::office::xml::{Node, Splice, Tag};

pub fn tidy(archive: &mut Archive, links: &Relationships) -> Result<()> {
    let main = links.main();
    for (kind, reference) in [
        ("footnotes", "footnoteReference"),
        ("endnotes", "endnoteReference"),
    ] {
        if let Some(part) = links.part(main, kind) {
            renumber_notes(archive, main, part, reference)?;
        }
    }
    let Some(comments) = links.part(main, "comments") else {
        return Ok(());
    };
    let references = archive
        .roots()
        .flat_map(|root| root.descendants_named("commentReference"));
    let used: BTreeSet<_> = references.map(|node| node.number("id")).collect();
    archive.edit(comments, |root| {
        let unused = root
            .children()
            .filter(|comment| !used.contains(&comment.number("id")));
        Ok(unused.map(Splice::remove).collect())
    })
}

/// LibreOffice takes notes in the order of the file, whatever their ids.
fn renumber_notes(archive: &mut Archive, main: &str, part: &str, reference: &str) -> Result<()> {
    let id = |node: Node| node.get_text("id").into_owned();
    let is_separator = |note: &Node| note.get("type").is_some_and(|kind| kind != "normal");
    let notes = archive.required(part)?;
    let used = Vec::from_iter(archive.required(main)?.descendants_named(reference).map(id));
    let ordinary = || notes.children().filter(|note| !is_separator(note));
    let by_id: BTreeMap<_, _> = ordinary().map(|note| (id(note), note)).collect();
    let separators = notes.children().filter(is_separator);
    let first = separators
        .filter_map(|note| note.number("id"))
        .max()
        .map_or(1, |last| u64::from(last) + 1);
    if ordinary().map(id).eq(used.iter().cloned()) || !used.iter().all(|id| by_id.contains_key(id))
    {
        return Ok(());
    }

    let mut splices = Vec::from_iter(ordinary().map(Splice::remove));
    for (number, note) in (first..).zip(used.iter().map(|id| by_id[id])) {
        let name = format!("{}id", note.prefix());
        let text = Tag::of(note)
            .with(&name, number.to_string())
            .around(note.content_source());
        splices.push(Splice::insert(notes.content_range().end, text));
    }
    archive.edit(part, |_| Ok(splices))?;
    archive.edit(main, |root| {
        let numbered = (first..).zip(root.descendants_named(reference));
        Ok(numbered
            .map(|(number, node)| Splice::set(node, "id", number.to_string()))
            .collect())
    })
}

pub fn faults(document: &Document) -> BTreeSet<String> {
    let mut faults = BTreeSet::new();
    let mut fault = |text: &str| faults.insert(text.to_owned());
    let mut open = BTreeSet::new();
    let mut fields = 0_i64;
    let mut bookmarks = BTreeSet::new();
    for node in document.main.descendants() {
        let id = node.get("id");
        let is_sound = match node.name() {
            _ if document.word.role(node).is_some() => true,
            "bookmarkStart" => bookmarks.insert(node.get("name")) && open.insert(("bookmark", id)),
            "bookmarkEnd" => open.remove(&("bookmark", id)),
            "commentRangeStart" => open.insert(("comment", id)),
            "commentRangeEnd" => open.remove(&("comment", id)),
            "fldChar" => {
                fields += i64::from(node.get("fldCharType") == Some("begin"));
                fields -= i64::from(node.get("fldCharType") == Some("end"));
                fields >= 0
            }
            _ => true,
        };
        if !is_sound {
            fault(BROKEN_RANGE);
        }
        match node.name() {
            "tc" if node.children_named("p").next().is_none() => {
                fault("a table cell with no paragraph")
            }
            "tbl" if node.descendants_named("tr").next().is_none() => fault("a table with no rows"),
            "sectPr"
                if node.parent().name() == "body"
                    && node.parent().children().last().map(Node::name) != Some("sectPr") =>
            {
                fault("text after its last section")
            }
            "pStyle" | "rStyle" | "tblStyle"
                if node
                    .get("val")
                    .is_some_and(|id| !document.word.styles.contains_key(id)) =>
            {
                fault("text in a style that was deleted")
            }
            _ => false,
        };
    }
    if !open.is_empty() || fields != 0 {
        fault(BROKEN_RANGE);
    }
    faults
}

const BROKEN_RANGE: &str = "a comment, bookmark or field with only one end, or twice";
