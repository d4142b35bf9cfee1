//! Merges children that are told apart by name and key, such as properties and styles.

use std::collections::HashMap;

use super::{Dialect, merge, merge_tag};
use crate::merge::office::Result;
use crate::merge::office::meaning::{Reading, Role};
use crate::merge::office::xml::{Node, Splice, spliced};
use crate::merge::{Clashes, Sides};

/// Children that the caller has merged already, as sorted splices of mine.
pub struct Premerged<'s> {
    pub names: &'s [&'s str],
    pub splices: &'s [Splice],
}

impl Premerged<'_> {
    pub const NONE: Self = Self {
        names: &[],
        splices: &[],
    };
}

/// What makes a child the same one in every version.
#[derive(PartialEq, Eq, Hash)]
struct Identity<'a> {
    name: &'a str,
    key: Option<String>,
    /// Counts the siblings that have the same name and key.
    number: usize,
}

fn identified<'a>(reading: &dyn Reading, node: Node<'a>) -> Vec<(Identity<'a>, Node<'a>)> {
    let mut seen = HashMap::<_, usize>::new();
    let identify = |child: Node<'a>| {
        let key = reading.key(child);
        let count = seen.entry((child.name(), key.clone())).or_default();
        *count += 1;
        let identity = Identity {
            name: child.name(),
            key,
            number: *count,
        };
        (identity, child)
    };
    node.children().map(identify).collect()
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
    names.is_unchanged()
}

pub fn merge_fields<'a>(
    dialect: &mut dyn Dialect<'a>,
    nodes: Sides<Node<'a>>,
    order: &[&str],
    premerged: &Premerged,
    clashes: Clashes,
) -> Result<String> {
    let children = dialect
        .readings()
        .zip(nodes)
        .map(|(reading, node)| identified(reading, node));
    let by_identity = children.as_ref().map(|children| {
        let pairs = children.iter().map(|(identity, child)| (identity, *child));
        pairs.collect::<HashMap<_, _>>()
    });
    let versions = |identity: &Identity| {
        let found = by_identity
            .as_ref()
            .map(|children| children.get(identity).copied());
        found.map(|child| child.unwrap_or(nodes.mine.absent()))
    };

    let mut merged = Vec::new();
    for (identity, child) in &children.mine {
        let text = if premerged.names.contains(&identity.name) {
            spliced(child.source(), child.range().start, premerged.splices)
        } else {
            merge(dialect, versions(identity), clashes)?
        };
        merged.push((identity.name, text));
    }
    let mut previous = None;
    for (identity, _) in &children.theirs {
        if !by_identity.mine.contains_key(identity) && !premerged.names.contains(&identity.name) {
            let text = merge(dialect, versions(identity), clashes)?;
            merged.insert(
                position(&merged, identity.name, previous, order),
                (identity.name, text),
            );
        }
        previous = Some(identity.name);
    }
    let content: String = merged.into_iter().map(|(_, text)| text).collect();
    Ok(merge_tag(dialect, nodes, clashes)?.around(&content))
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
