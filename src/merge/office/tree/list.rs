//! Merges children that are added, removed and moved, such as paragraphs.

use std::collections::HashSet;

use super::{Dialect, copy, merge, merge_tag, winner};
use crate::merge::office::Result;
use crate::merge::office::meaning::{self, Reading, Role, meaning};
use crate::merge::office::xml::Node;
use crate::merge::sequence::{self, Items, Order, Slot};
use crate::merge::{Clashes, Sides, Unmerged};

/// What holds slides. Every save alters their formats.
const SLIDES: &[&str] = &["presentation", "sld", "notes"];

/// The children of each version, without the noise.
fn items<'a>(dialect: &dyn Dialect<'a>, nodes: Sides<Node<'a>>) -> Sides<Vec<Node<'a>>> {
    dialect.readings().zip(nodes).map(|(reading, node)| {
        let children = node.children();
        children
            .filter(|&child| reading.role(child) != Role::Noise)
            .collect()
    })
}

pub fn merge_list<'a>(
    dialect: &mut dyn Dialect<'a>,
    nodes: Sides<Node<'a>>,
    order: Order,
    clashes: Clashes,
) -> Result<String> {
    let children = items(dialect, nodes);
    let readings = dialect.readings();
    let is_in_slides = nodes
        .mine
        .ancestors()
        .any(|outer| SLIDES.contains(&outer.name()));
    let by_wording = is_in_slides || was_respelled(readings, &children);
    let lists = readings.zip(children.as_ref()).map(|(reading, children)| {
        let label = |&child: &Node| {
            if by_wording && reading.key(child).is_none() {
                meaning::wording(reading, child)
            } else {
                meaning(reading, child)
            }
        };
        Items {
            labels: children.iter().map(label).collect(),
            features: Box::new(move |item| meaning::features(reading, children[item])),
        }
    });

    let mut content = String::new();
    for slot in sequence::merge(&lists, order)? {
        let (side, items) = match slot {
            Slot::Kept(items) => {
                let kept = children.as_ref().zip(items).map(|(all, item)| all[item]);
                content.push_str(&merge(dialect, kept, clashes)?);
                continue;
            }
            Slot::Added(side, item) => (side, vec![item]),
            Slot::Clash(items) => {
                let first = children.as_ref().zip(items.as_ref()).map(|(all, items)| {
                    items.first().map_or(nodes.mine.absent(), |&item| all[item])
                });
                if is_rewritten_once(readings, first) {
                    content.push_str(&merge(dialect, first, clashes)?);
                    continue;
                }
                let side = winner(dialect, first, clashes)
                    .map_err(|clash| explain(clash, items.base.is_empty()))?;
                (side, items.take(side))
            }
        };
        for item in items {
            content.push_str(&copy(dialect, side, children.as_ref().take(side)[item])?);
        }
    }
    Ok(merge_tag(dialect, nodes, clashes)?.around(&content))
}

/// Whether a save altered the format of items that nobody edited. That is no reason to keep one that
/// the other side deleted.
fn was_respelled(readings: Sides<&dyn Reading>, items: &Sides<Vec<Node>>) -> bool {
    let producers = readings.map(Reading::producer);
    let meanings = readings.zip(items.as_ref()).map(|(reading, items)| {
        HashSet::<u64>::from_iter(items.iter().map(|&item| meaning(reading, item)))
    });
    let mut on_both_sides = meanings.mine.intersection(&meanings.theirs);
    producers.mine != producers.base
        || producers.theirs != producers.base
        || on_both_sides.any(|item| !meanings.base.contains(item))
}

/// Whether one side rewrote an item of which the other changed only the format.
fn is_rewritten_once(readings: Sides<&dyn Reading>, nodes: Sides<Node>) -> bool {
    let wordings = readings
        .zip(nodes)
        .map(|(reading, node)| meaning::wording(reading, node));
    let is_a_paragraph =
        |(reading, node): (&dyn Reading, Node)| reading.role(node) == Role::Paragraph;
    readings.zip(nodes).all().into_iter().all(is_a_paragraph) && wordings.changed_side().is_some()
}

fn explain(clash: Unmerged, is_addition: bool) -> Unmerged {
    match clash {
        Unmerged::Clash(place) if is_addition => {
            Unmerged::Clash(format!("the place where {place} was added"))
        }
        other => other,
    }
}
