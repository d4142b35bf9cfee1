//! Puts a merged Word file in order.

use std::collections::{BTreeMap, BTreeSet};

use crate::merge::office::Result;
use crate::merge::office::archive::Archive;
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
    if let Some(comments) = links.part(main, "comments") {
        drop_unused_comments(archive, comments)?;
    }
    Ok(())
}

fn drop_unused_comments(archive: &mut Archive, comments: &str) -> Result<()> {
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
    let is_in_order = ordinary().map(id).eq(used.iter().cloned());
    let are_all_defined = used.iter().all(|id| by_id.contains_key(id));
    if is_in_order || !are_all_defined {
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
