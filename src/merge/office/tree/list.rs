//! Merges children that are added, removed and moved, such as paragraphs.

use super::{Dialect, copy, merge, merge_tag, winner};
use crate::merge::office::Result;
use crate::merge::office::meaning::{self, Reading, Role, meaning};
use crate::merge::office::xml::Node;
use crate::merge::sequence::{self, Items, Order, Slot, digest};
use crate::merge::{Clashes, Sides, Unmerged};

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
    let producers = readings.map(Reading::producer);
    // Another program spells every paragraph's format its own way, which is no reason to keep a
    // paragraph that the other side deleted.
    let by_wording = producers.mine != producers.base || producers.theirs != producers.base;
    let lists = readings.zip(children.as_ref()).map(|(reading, children)| {
        let label = |&child: &Node| {
            if by_wording && order == Order::Matters && reading.key(child).is_none() {
                digest((child.name(), meaning::plain_text(reading, child)))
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

fn explain(clash: Unmerged, is_addition: bool) -> Unmerged {
    match clash {
        Unmerged::Clash(place) if is_addition => {
            Unmerged::Clash(format!("the place where {place} was added"))
        }
        other => other,
    }
}
