//! What is special to Word files: notes, comments, bookmarks, lists and styles, all of which the
//! text refers to by numbers or ids that change from save to save.

mod faults;
mod lists;
mod tidy;

use std::cell::OnceCell;
use std::collections::HashMap;

use super::carry::dangling;
use super::document::Document;
use super::merger::Merger;
use crate::merge::Sides;
use crate::merge::office::meaning::{Role, meaning, plain_text};
use crate::merge::office::xml::{Attribute, Node};
use crate::merge::office::{Result, check_tracked_changes};
use crate::merge::sequence::digest;

pub use faults::faults;
pub use lists::pair as pair_lists;
pub use tidy::tidy;

const NOTES: [&str; 3] = ["footnotes", "endnotes", "comments"];

#[derive(Default)]
pub struct Word<'a> {
    /// By their kind and id.
    notes: HashMap<(&'static str, &'a str), Node<'a>>,
    styles: HashMap<&'a str, String>,
    bookmarks: HashMap<&'a str, &'a str>,
    /// For each of this version's lists, the base's that it continues.
    lists: OnceCell<HashMap<String, String>>,
}

impl<'a> Word<'a> {
    pub fn read(main: Node<'a>, part: &dyn Fn(&str) -> Result<Node<'a>>) -> Result<Self> {
        let mut word = Self::default();
        if main.name() != "document" {
            return Ok(word);
        }
        part("numbering")?;
        for kind in NOTES {
            let notes = part(kind)?.children();
            word.notes
                .extend(notes.filter_map(|note| Some(((kind, note.get("id")?), note))));
        }
        let styles = part("styles")?.children();
        word.styles
            .extend(styles.filter_map(|style| Some((style.get("styleId")?, style_name(style)))));
        let bookmarks = main.descendants_named("bookmarkStart");
        word.bookmarks
            .extend(bookmarks.filter_map(|start| start.get("id").zip(start.get("name"))));
        Ok(word)
    }

    /// Word marks where the cursor was with a bookmark.
    pub fn role(&self, node: Node) -> Option<Role> {
        let is_cursor = matches!(node.name(), "bookmarkStart" | "bookmarkEnd")
            && self.bookmarks.get(node.get("id")?) == Some(&"_GoBack");
        is_cursor.then_some(Role::Noise)
    }

    /// What an attribute refers to, if it is a reference.
    pub fn reference(&self, document: &Document, node: Node, attribute: Attribute) -> Option<u64> {
        let id = attribute.value;
        Some(match Reference::of(node, attribute)? {
            // A note that refers to a note could refer to itself.
            Reference::Note(_) if NOTES.contains(&node.root().name()) => 0,
            Reference::Note(kind) => self
                .notes
                .get(&(kind, id))
                .map_or(0, |&note| meaning(document, note)),
            Reference::Bookmark => digest(self.bookmarks.get(id)),
            Reference::Style => digest(self.styles.get(id).map_or(id, String::as_str)),
            Reference::List => lists::list_meaning(document, node, id),
        })
    }
}

enum Reference {
    Note(&'static str),
    Bookmark,
    Style,
    List,
}

impl Reference {
    fn of(node: Node, attribute: Attribute) -> Option<Self> {
        Some(match (attribute.local_name(), node.name()) {
            ("id", "footnoteReference") => Self::Note("footnotes"),
            ("id", "endnoteReference") => Self::Note("endnotes"),
            ("id", "commentReference" | "commentRangeStart" | "commentRangeEnd") => {
                Self::Note("comments")
            }
            ("id", "bookmarkStart" | "bookmarkEnd") => Self::Bookmark,
            ("val", "pStyle" | "rStyle" | "tblStyle" | "basedOn" | "next" | "link")
            | ("styleId", "style") => Self::Style,
            ("val", "numId") => Self::List,
            _ => return None,
        })
    }
}

/// A style's id depends on the program's language, and its name does not.
pub fn style_name(style: Node) -> String {
    style.child("name").get_text("val").to_lowercase()
}

/// Refuses what cannot be merged. Lists must have been [paired](pair_lists).
pub fn check(documents: Sides<&Document>) -> Result<()> {
    check_tracked_changes(documents.map(|document| {
        let nodes = document.archive.roots().flat_map(Node::descendants);
        let tracked =
            nodes.filter(|node| node.name() != "comment" && node.get("w:author").is_some());
        let describe = |node: Node| {
            let texts = node
                .descendants()
                .filter(|text| matches!(text.name(), "t" | "delText"));
            digest((
                node.name(),
                node.get("author"),
                String::from_iter(texts.map(Node::text)),
            ))
        };
        tracked.map(describe).collect()
    }))?;
    lists::check_formats(documents)
}

/// Whether rows that were made for one side's table fit into the other's.
pub fn has_one_layout(tables: Sides<Node>) -> bool {
    let columns = tables.map(|table| table.child("tblGrid").children().count());
    let rows = tables.map(|table| table.children_named("tr").count());
    let all_rows = tables.all().into_iter().flat_map(Node::children);
    let mut cells = all_rows.flat_map(Node::children);
    let has_tall_cells = cells.any(|cell| !cell.child("tcPr").child("vMerge").is_absent());
    columns.is_unchanged() && (!has_tall_cells || rows.is_unchanged())
}

pub fn carry<'a>(
    merger: &mut Merger<'a, '_>,
    node: Node<'a>,
    attribute: Attribute,
) -> Result<Option<String>> {
    let Sides { mine, theirs, .. } = merger.documents;
    let id = attribute.value;
    let used = |name: &'static str| {
        let nodes = mine
            .archive
            .roots()
            .flat_map(move |root| root.descendants_named(name));
        move || nodes.filter_map(|node| node.number("id")).collect()
    };
    Ok(Some(match Reference::of(node, attribute) {
        Some(Reference::Note(kind)) => {
            merger.renumber(kind, id, |merger| carry_note(merger, kind, id))?
        }
        Some(Reference::List) => merger.renumber("list", id, |merger| lists::carry(merger, id))?,
        Some(Reference::Bookmark) => merger.renumber("bookmark", id, |merger| {
            let name = theirs
                .word
                .bookmarks
                .get(id)
                .filter(|&&name| name != "_GoBack");
            let own = mine
                .word
                .bookmarks
                .iter()
                .filter(|(_, own)| Some(*own) == name);
            Ok(match own.map(|(id, _)| id).min() {
                Some(&own) => own.to_owned(),
                None => merger.next_number("bookmark", used("bookmarkStart")),
            })
        })?,
        Some(Reference::Style) => {
            let name = theirs.word.styles.get(id);
            let own = mine
                .word
                .styles
                .iter()
                .filter(|(_, own)| Some(*own) == name);
            own.map(|(&id, _)| id).min().unwrap_or(id).to_owned()
        }
        None if node.name() == "docPr" && attribute.name == "id" => {
            merger.next_number("drawing", used("docPr"))
        }
        None if node.name() == "abstractNumId" => {
            return Ok(merger.numbers.get(&("levels", id.to_owned())).cloned());
        }
        None => return Ok(None),
    }))
}

fn carry_note(merger: &mut Merger, kind: &'static str, id: &str) -> Result<String> {
    let Sides { mine, theirs, .. } = merger.documents;
    let note = *theirs.word.notes.get(&(kind, id)).ok_or_else(dangling)?;
    let Some(notes) = merger.vocabulary(kind)? else {
        return Ok(id.to_owned());
    };
    let wanted = meaning(theirs, note);
    if let Some(own) = notes.children().find(|&own| meaning(mine, own) == wanted) {
        return Ok(own.get_text("id").into());
    }
    let used = || {
        notes
            .children()
            .filter_map(|note| note.number("id"))
            .collect()
    };
    let number = merger.next_number(kind, used);
    merger.define(notes, notes.content_range().end, note, "id", &number)?;
    Ok(number)
}

pub fn as_text(document: &Document) -> String {
    let mut text = plain_text(document, document.main);
    for kind in ["header", "footer"].into_iter().chain(NOTES) {
        let links = document.links.of(document.main.part()).iter();
        let parts = links
            .filter(|to| to.kind() == kind)
            .filter_map(|to| to.part.as_deref());
        let texts =
            parts.filter_map(|part| Some(plain_text(document, document.archive.root(part)?)));
        let mut texts = Vec::from_iter(texts.filter(|text| !text.trim().is_empty()));
        texts.sort();
        texts.dedup();
        for part in texts {
            text.push_str(&format!("[{kind}]\n{}\n", part.trim()));
        }
    }
    text
}
