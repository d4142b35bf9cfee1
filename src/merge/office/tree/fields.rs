//! Merges children that are told apart by name and key, such as properties and styles.

use std::collections::HashMap;

use super::{Dialect, merge, merge_tag};
use crate::merge::office::Result;
use crate::merge::office::meaning::{Reading, Role};
use crate::merge::office::xml::{Node, Splice, spliced};
use crate::merge::{Clashes, Sides};

/// Children that the caller has merged already, as sorted splices of mine.
pub struct Own<'s> {
    pub names: &'s [&'s str],
    pub splices: &'s [Splice],
}

impl Own<'_> {
    pub const NONE: Self = Self {
        names: &[],
        splices: &[],
    };
}

/// A child's name, its key, and how many siblings before it have both.
type Key<'a> = (&'a str, Option<String>, usize);

fn keyed<'a>(reading: &dyn Reading, node: Node<'a>) -> Vec<(Key<'a>, Node<'a>)> {
    let mut seen = HashMap::<_, usize>::new();
    let with_key = |child: Node<'a>| {
        let key = reading.key(child);
        let count = seen.entry((child.name(), key.clone())).or_default();
        *count += 1;
        ((child.name(), key, *count), child)
    };
    node.children().map(with_key).collect()
}

/// Whether every version has the same children among those that only a position tells apart.
pub fn are_parallel(dialect: &dyn Dialect, nodes: Sides<Node>) -> bool {
    let names = dialect.readings().zip(nodes).map(|(reading, node)| {
        let counts = |&child: &Node| {
            reading.key(child).is_none()
                && !matches!(reading.role(child), Role::Noise | Role::Properties)
        };
        let names = node.children().filter(counts).map(Node::name);
        names.collect::<Vec<_>>()
    });
    names.mine == names.base && names.theirs == names.base
}

pub fn merge_fields<'a>(
    dialect: &mut dyn Dialect<'a>,
    nodes: Sides<Node<'a>>,
    order: &[&str],
    own: &Own,
    clashes: Clashes,
) -> Result<String> {
    let content = merge_children(dialect, nodes, order, own, clashes)?;
    Ok(merge_tag(dialect, nodes, clashes)?.around(&content))
}

fn merge_children<'a>(
    dialect: &mut dyn Dialect<'a>,
    nodes: Sides<Node<'a>>,
    order: &[&str],
    own: &Own,
    clashes: Clashes,
) -> Result<String> {
    let children = dialect
        .readings()
        .zip(nodes)
        .map(|(r, node)| keyed(r, node));
    let by_key = children.as_ref().map(|children| {
        let pairs = children.iter().map(|(key, child)| (key, *child));
        pairs.collect::<HashMap<_, _>>()
    });
    let versions = |key: &Key| {
        let found = by_key.as_ref().map(|children| children.get(key).copied());
        found.map(|child| child.unwrap_or(nodes.mine.absent()))
    };

    let mut merged = Vec::new();
    for (key, child) in &children.mine {
        let text = if own.names.contains(&key.0) {
            spliced(child.source(), child.range().start, own.splices)
        } else {
            merge(dialect, versions(key), clashes)?
        };
        merged.push((key.0, text));
    }
    let mut previous = None;
    for (key, _) in &children.theirs {
        if !by_key.mine.contains_key(key) && !own.names.contains(&key.0) {
            let text = merge(dialect, versions(key), clashes)?;
            merged.insert(position(&merged, key.0, previous, order), (key.0, text));
        }
        previous = Some(key.0);
    }
    Ok(merged.into_iter().map(|(_, text)| text).collect())
}

/// Where a new child goes: with its like, else where the schema says, else after its neighbour.
fn position(
    merged: &[(&str, String)],
    name: &str,
    previous: Option<&str>,
    order: &[&str],
) -> usize {
    let after_last = |name| Some(merged.iter().rposition(|(found, _)| *found == name)? + 1);
    let by_schema = || {
        let later = &order[order.iter().position(|known| *known == name)?..];
        let first_later = merged.iter().position(|(found, _)| later.contains(found));
        Some(first_later.unwrap_or(merged.len()))
    };
    after_last(name)
        .or_else(by_schema)
        .or_else(|| after_last(previous?))
        .unwrap_or(0)
}
