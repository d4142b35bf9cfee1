//! Numbered and bulleted lists. Two lists may look alike and still count apart, and a save may give
//! them other numbers, so a list is known by the paragraphs that it has in common with the base's.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::merge::office::Result;
use crate::merge::office::meaning::{self, meaning, plain_text};
use crate::merge::office::ooxml::document::Document;
use crate::merge::office::ooxml::merger::Merger;
use crate::merge::office::xml::Node;
use crate::merge::sequence::digest;
use crate::merge::{Sides, Unmerged};

/// Stands for no list.
const NONE: &str = "0";

fn find<'a>(document: &Document<'a>, element: &str, attribute: &str, id: &str) -> Node<'a> {
    let numbering = document.part("numbering");
    let mut all = numbering.children_named(element);
    all.find(|found| found.get(attribute) == Some(id))
        .unwrap_or(numbering.absent())
}

/// A list, and the definition of its levels.
fn definition<'a>(document: &Document<'a>, id: &str) -> (Node<'a>, Node<'a>) {
    let list = find(document, "num", "numId", id);
    let levels = list.child("abstractNumId").get_text("val");
    (
        list,
        find(document, "abstractNum", "abstractNumId", &levels),
    )
}

fn format(document: &Document, id: &str) -> u64 {
    let (list, levels) = definition(document, id);
    let overrides = list
        .children_named("lvlOverride")
        .map(|level| meaning(document, level));
    digest((
        meaning::content(document, levels),
        Vec::from_iter(overrides),
    ))
}

pub fn list_meaning(document: &Document, node: Node, id: &str) -> u64 {
    let in_base = document.word.lists.get().and_then(|lists| lists.get(id));
    match (node.root().name(), in_base) {
        // A definition that refers to a list could refer to itself.
        ("numbering", _) => 0,
        ("document", Some(in_base)) => digest(in_base),
        _ => format(document, id),
    }
}

/// The text and the list of each paragraph that is in one, by itself or through its style.
fn items<'a>(document: &Document<'a>) -> Vec<(String, &'a str)> {
    let list_of = |node: Node<'a>| node.child("pPr").child("numPr").child("numId").get("val");
    let styles = document.part("styles").children();
    let styles: HashMap<_, _> = styles
        .filter_map(|style| style.get("styleId").zip(list_of(style)))
        .collect();
    let item = |paragraph: Node<'a>| {
        let style = paragraph.child("pPr").child("pStyle").get("val");
        let id = list_of(paragraph).or_else(|| styles.get(style?).copied())?;
        (id != NONE).then(|| (plain_text(document, paragraph), id))
    };
    document
        .main
        .descendants_named("p")
        .filter_map(item)
        .collect()
}

/// Notes in each version which list of the base each of its lists continues.
pub fn pair(documents: Sides<&Document>) {
    let base_items = items(documents.base);
    for document in documents.all() {
        let mut candidates = Vec::from_iter(candidates(documents.base, &base_items, document));
        candidates.sort_by_key(|(_, evidence)| (!evidence.shares_text, evidence.first_position));
        let mut lists = HashMap::<String, String>::new();
        for ((id, base_id), _) in candidates {
            if !lists.contains_key(id) && !lists.values().any(|taken| taken == base_id) {
                lists.insert(id.to_owned(), base_id.to_owned());
            }
        }
        document.word.lists.get_or_init(|| lists);
    }
}

/// Why a list may continue one of the base.
struct Evidence {
    /// If not, they only have the same id and format.
    shares_text: bool,
    /// Of the first paragraph that suggests it.
    first_position: usize,
}

/// By the id of a list of `document`, and that of a list of `base`.
fn candidates<'a>(
    base: &Document,
    base_items: &[(String, &'a str)],
    document: &Document<'a>,
) -> BTreeMap<(&'a str, &'a str), Evidence> {
    let mut base_ids_by_text = HashMap::<&str, Vec<&str>>::new();
    for (text, id) in base_items {
        base_ids_by_text.entry(text).or_default().push(id);
    }
    let base_ids: BTreeSet<_> = base_items.iter().map(|(_, id)| *id).collect();
    let mut candidates = BTreeMap::new();
    for (position, (text, id)) in items(document).into_iter().enumerate() {
        let new = || Evidence {
            shares_text: false,
            first_position: position,
        };
        if base_ids.contains(id)
            && !candidates.contains_key(&(id, id))
            && format(document, id) == format(base, id)
        {
            candidates.insert((id, id), new());
        }
        if let Some(&[base_id]) = base_ids_by_text.get(text.as_str()).map(Vec::as_slice) {
            let evidence = candidates.entry((id, base_id)).or_insert_with(new);
            evidence.shares_text = true;
        }
    }
    candidates
}

/// My list that continues the same list of the base as their `id`, and that one.
fn counterpart<'d>(documents: Sides<&'d Document>, id: &str) -> Option<(&'d str, &'d str)> {
    let base_id = documents.theirs.word.lists.get()?.get(id)?;
    let mut own = documents.mine.word.lists.get()?.iter();
    let (own, _) = own.find(|(_, found)| *found == base_id)?;
    Some((own, base_id))
}

/// A new format for a list that I have too can be kept, but not carried.
pub fn check_formats(documents: Sides<&Document>) -> Result<()> {
    for id in documents
        .theirs
        .word
        .lists
        .get()
        .into_iter()
        .flat_map(HashMap::keys)
    {
        if let Some((mine, base)) = counterpart(documents, id) {
            let ids = Sides {
                base,
                mine,
                theirs: id,
            };
            let formats = documents
                .zip(ids)
                .map(|(document, id)| format(document, id));
            if formats.theirs != formats.base && formats.theirs != formats.mine {
                return Err(Unmerged::doubt("both changed the format of lists"));
            }
        }
    }
    Ok(())
}

pub fn carry(merger: &mut Merger, id: &str) -> Result<String> {
    let documents = merger.documents;
    if let Some((own, _)) = counterpart(documents, id) {
        return Ok(own.to_owned());
    }
    let (list, levels) = definition(documents.theirs, id);
    // Such as the list of a style, which no paragraph names.
    let is_unpaired = |document: &Document| {
        document
            .word
            .lists
            .get()
            .is_some_and(|lists| !lists.contains_key(id))
    };
    let is_everywhere = documents.all().into_iter().all(|document| {
        is_unpaired(document) && format(document, id) == format(documents.theirs, id)
    });
    if list.is_absent() {
        return Ok(NONE.to_owned());
    }
    if is_everywhere {
        return Ok(id.to_owned());
    }
    let Some(numbering) = merger.vocabulary("numbering")? else {
        return Ok(id.to_owned());
    };
    if levels.is_absent()
        || levels
            .descendants()
            .any(|node| matches!(node.name(), "lvlPicBulletId" | "numId"))
    {
        return Err(Unmerged::doubt(
            "both changed lists with pictures for bullets",
        ));
    }
    let numbers = |name| {
        move || {
            numbering
                .children()
                .filter_map(|node| node.number(name))
                .collect()
        }
    };
    let end_of = |name| {
        numbering
            .children_named(name)
            .last()
            .map(|last| last.range().end)
    };
    let levels_end = end_of("abstractNum").unwrap_or(numbering.content_range().start);

    let their_levels = levels.get_text("abstractNumId");
    merger.renumber("levels", &their_levels, |merger| {
        let number = merger.next_number("levels", numbers("abstractNumId"));
        merger.define(numbering, levels_end, levels, "abstractNumId", &number)?;
        Ok(number)
    })?;
    let number = merger.next_number("list", numbers("numId"));
    merger.define(
        numbering,
        end_of("num").unwrap_or(levels_end),
        list,
        "numId",
        &number,
    )?;
    Ok(number)
}
