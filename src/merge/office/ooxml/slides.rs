//! What is special to PowerPoint files.

use std::collections::BTreeSet;

use super::carry::dangling;
use super::document::Document;
use super::merger::Merger;
use super::package::Relationship;
use crate::merge::office::Result;
use crate::merge::office::meaning::{self, meaning, plain_text};
use crate::merge::office::xml::{Attribute, Node};
use crate::merge::sequence::digest;
use crate::merge::{Sides, Unmerged};

fn slides<'a>(document: &Document<'a>) -> impl Iterator<Item = Node<'a>> {
    document.main.child("sldIdLst").children()
}

pub fn check(documents: Sides<&Document>) -> Result<()> {
    for document in documents.all() {
        for entry in slides(document) {
            let part = document.links.target(entry).ok_or_else(dangling)?;
            document.archive.required(part)?;
        }
    }
    Ok(())
}

pub fn place(document: &Document, part: &str) -> Option<String> {
    let position = slides(document).position(|entry| document.links.target(entry) == Some(part))?;
    Some(format!("slide {}", position + 1))
}

pub fn is_design(kind: &str) -> bool {
    matches!(kind, "slideMaster" | "slideLayout")
}

/// What a part is known by to those that only point at it: a layout by its name, and a slide by
/// its title.
pub fn identity(document: &Document, source: &str, part: &str) -> u64 {
    let root = |name| {
        document
            .archive
            .root(name)
            .unwrap_or(document.main.absent())
    };
    match (root(source).name(), root(part).name()) {
        (_, "sldLayout") => digest((root(part).get("type"), root(part).child("cSld").get("name"))),
        ("sld", "sld") => digest(title(document, root(part))),
        (_, name) => digest(name),
    }
}

/// What a slide says, with its notes and comments.
pub fn wording(document: &Document, slide: Node) -> u64 {
    let belongings = document.belongings(slide.part()).into_iter();
    let others = belongings
        .filter(|to| !is_design(to.kind()))
        .filter_map(|to| {
            let root = document.archive.root(to.part.as_deref()?)?;
            Some(match root.name() {
                "notes" => digest(plain_text(document, root).trim()),
                _ => meaning(document, root),
            })
        });
    others.fold(meaning::wording(document, slide), u64::wrapping_add)
}

fn title(document: &Document, slide: Node) -> Option<String> {
    let first = slide.descendants_named("p").next()?;
    Some(plain_text(document, first))
}

/// My part that their slide, layout or master stands for. `None` if theirs is to be copied.
pub fn counterpart(
    documents: Sides<&Document>,
    to: &Relationship,
    theirs: &str,
) -> Result<Option<String>> {
    let links = documents.mine.links.0.values().flatten();
    let of_kind = links.filter(|link| link.kind() == to.kind());
    let parts: BTreeSet<_> = of_kind.filter_map(|link| link.part.as_deref()).collect();
    let known_as = |document, part| identity(document, part, part);
    let wanted = known_as(documents.theirs, theirs);
    let mut alike = Vec::from_iter(
        parts
            .into_iter()
            .filter(|part| known_as(documents.mine, part) == wanted),
    );
    if alike.len() > 1 {
        let meaning = documents.theirs.part_meaning(theirs);
        alike.retain(|part| documents.mine.part_meaning(part) == meaning);
    }
    match (to.kind(), alike.first()) {
        ("slideMaster", _) | ("slideLayout", None) => {
            Err(Unmerged::doubt("both changed the slide masters"))
        }
        ("slide", None) => Err(Unmerged::doubt(
            "a link leads to a slide that the other side changed",
        )),
        (_, mine) => Ok(mine.map(|&part| part.to_owned())),
    }
}

fn shape_ids(slide: Node<'_>) -> impl Iterator<Item = Option<&str>> {
    slide
        .descendants_named("cNvPr")
        .map(|shape| shape.get("id"))
}

fn names_a_shape(node: Node, attribute: Attribute) -> bool {
    attribute.name == "spid"
        || (matches!(node.name(), "stCxn" | "endCxn") && attribute.name == "id")
}

/// An animation or a connector means a shape by its position, since ids change with every save.
pub fn reference(node: Node, attribute: Attribute) -> Option<u64> {
    names_a_shape(node, attribute)
        .then(|| digest(shape_ids(node.root()).position(|id| id == Some(attribute.value))))
}

pub fn carry(merger: &mut Merger, node: Node, attribute: Attribute) -> Result<Option<String>> {
    match (node.name(), attribute.name) {
        ("sldId", "id") => {
            let id = attribute.value;
            merger
                .renumber("slide", id, |merger| Ok(slide_id(merger, node, id)))
                .map(Some)
        }
        ("cNvPr", "id") => shape_id(merger, node, attribute.value),
        _ if names_a_shape(node, attribute) => shape_id(merger, node, attribute.value),
        _ => Ok(None),
    }
}

/// A new id for a new slide. A section may also list slides that I have.
fn slide_id(merger: &mut Merger, entry: Node, id: &str) -> String {
    let Sides { mine, theirs, .. } = merger.documents;
    let listed = slides(theirs).find(|listed| listed.get("id") == Some(id));
    if entry.parent().parent().name() == "section"
        && let Some(part) = listed.and_then(|listed| theirs.links.target(listed))
    {
        let is_counterpart = |own: &str| match merger.parts.get(part) {
            Some(known) => known == own,
            None => mine.part_meaning(own) == theirs.part_meaning(part),
        };
        if let Some(own) =
            slides(mine).find(|&own| mine.links.target(own).is_some_and(is_counterpart))
        {
            return own.get_text("id").into();
        }
    }
    let used = slides(mine).filter_map(|entry| entry.number("id"));
    merger.next_number("slide", || used.chain([255]).collect())
}

/// Within a slide that is merged shape by shape, the shapes keep my ids. If they cannot be told
/// by their positions, theirs get new ones.
fn shape_id(merger: &mut Merger, node: Node, id: &str) -> Result<Option<String>> {
    let Some(mine) = merger.documents.mine.archive.root(&merger.part) else {
        return Ok(None);
    };
    let position = shape_ids(node.root()).position(|found| found == Some(id));
    if shape_ids(mine).count() == shape_ids(node.root()).count() {
        return Ok(position.and_then(|position| shape_ids(mine).nth(position)?.map(str::to_owned)));
    }
    let slides = merger.documents.mine.archive.roots();
    let used = slides
        .flat_map(|root| root.descendants_named("cNvPr"))
        .filter_map(|shape| shape.number("id"));
    let key = format!("{id} in {}", node.part());
    merger
        .renumber("shape", &key, |merger| {
            Ok(merger.next_number("shape", || used.collect()))
        })
        .map(Some)
}

pub fn faults(document: &Document) -> Vec<String> {
    let mut faults = Vec::new();
    let ids = |list: Node<'_>| {
        Vec::from_iter(
            list.descendants_named("sldId")
                .filter_map(|entry| entry.number("id")),
        )
    };
    let listed = ids(document.main.child("sldIdLst"));
    if document
        .main
        .descendants_named("sectionLst")
        .any(|sections| ids(sections) != listed)
    {
        faults.push("a slide in no section".to_owned());
    }
    let parts: BTreeSet<_> = slides(document)
        .filter_map(|entry| document.links.target(entry))
        .collect();
    for &part in &parts {
        let is_lost = |to: &Relationship| {
            to.kind() == "slide" && to.part.as_deref().is_none_or(|to| !parts.contains(to))
        };
        if document.links.of(part).iter().any(is_lost) {
            faults.push("a link to a deleted slide".to_owned());
        }
        let slide = document
            .archive
            .root(part)
            .unwrap_or(document.main.absent());
        let shapes: BTreeSet<_> = shape_ids(slide).collect();
        if shapes.len() < shape_ids(slide).count() {
            faults.push("two shapes with one id".to_owned());
        }
        let mut targets = slide.descendants().filter_map(|node| node.get("spid"));
        if targets.any(|id| !shapes.contains(&Some(id))) {
            faults.push("an animation of a deleted shape".to_owned());
        }
    }
    faults
}

pub fn as_text(document: &Document) -> String {
    let mut text = String::new();
    for (number, entry) in slides(document).enumerate() {
        let slide = document.target(entry);
        text.push_str(&format!(
            "[Slide {}]\n{}",
            number + 1,
            plain_text(document, slide)
        ));
        let notes = document.links.part(slide.part(), "notesSlide");
        if let Some(notes) = notes.and_then(|part| document.archive.root(part)) {
            text.push_str(&format!("[Notes]\n{}", plain_text(document, notes)));
        }
    }
    text
}
