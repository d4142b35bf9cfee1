//! Merges a paragraph that both sides changed: one may have changed its words, and the other its
//! look.

use super::{Dialect, Premerged, copy, fields, merge_fields, merge_tag, whole};
use crate::merge::office::Result;
use crate::merge::office::meaning::{self, Role};
use crate::merge::office::xml::{Node, Piece};
use crate::merge::sequence::digest;
use crate::merge::{Clashes, Side, Sides};

pub fn merge<'a>(
    dialect: &mut dyn Dialect<'a>,
    nodes: Sides<Node<'a>>,
    clashes: Clashes,
) -> Result<String> {
    let versions = dialect.readings().zip(nodes);
    if let Some(side) = side_with_all_changes(dialect, nodes) {
        let mut content = super::merge(dialect, nodes.map(|node| node.child("pPr")), clashes)?;
        for piece in nodes.take(side).content() {
            match piece {
                Piece::Text(text) => content.push_str(text),
                Piece::Element(child) if child.name() == "pPr" => {}
                Piece::Element(child) => content.push_str(&copy(dialect, side, child)?),
            }
        }
        return Ok(merge_tag(dialect, nodes, clashes)?.around(&content));
    }

    // Run by run, where the text of each stands apart from its format.
    let texts = versions.map(|(reading, node)| meaning::plain_text(reading, node));
    let has_bare_text = versions.all().into_iter().any(|(reading, node)| {
        reading.holds_text(node) && node.content().any(|piece| matches!(piece, Piece::Text(_)))
    });
    let run_texts = versions.map(|(reading, node)| {
        let runs = node
            .children()
            .filter(|&run| reading.role(run) == Role::Run);
        Vec::from_iter(runs.map(|run| meaning::plain_text(reading, run)))
    });
    let one_side_kept_the_runs =
        run_texts.mine == run_texts.base || run_texts.theirs == run_texts.base;
    if texts.changed_side().is_some()
        && one_side_kept_the_runs
        && !has_bare_text
        && fields::are_parallel(dialect, nodes)
    {
        return merge_fields(dialect, nodes, &["pPr", "r"], &Premerged::NONE, clashes);
    }
    whole::take(dialect, nodes, clashes)
}

/// The side whose runs have everything that the other side changed in them. Formats are compared
/// apart from words, since two sides that were saved by one program spell them alike.
fn side_with_all_changes(dialect: &dyn Dialect, nodes: Sides<Node>) -> Option<Side> {
    let spans = dialect
        .readings()
        .zip(nodes)
        .map(|(reading, node)| meaning::spans(reading, node));
    let words = spans
        .as_ref()
        .map(|spans| digest(Vec::from_iter(spans.iter().map(|s| &s.content))));
    let formats = spans
        .as_ref()
        .map(|spans| digest(Vec::from_iter(spans.iter().map(|s| s.format))));
    [Side::Mine, Side::Theirs].into_iter().find(|&side| {
        [words, formats].into_iter().all(|aspect| {
            let other = aspect.take(side.other());
            other == aspect.base || other == aspect.take(side)
        })
    })
}
