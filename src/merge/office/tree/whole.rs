//! Chooses between two versions of an element that cannot be combined.

use std::collections::HashMap;

use super::{DEPTH_LIMIT, Dialect, copy, winner};
use crate::merge::office::Result;
use crate::merge::office::meaning::{self, NOTHING, Reading, meaning};
use crate::merge::office::xml::Node;
use crate::merge::{Clashes, Side, Sides};

/// A save can alter what nobody edited, and then does so on both sides. So it is no clash if one
/// side has all of the other's changes, and more.
pub fn take<'a>(
    dialect: &mut dyn Dialect<'a>,
    nodes: Sides<Node<'a>>,
    clashes: Clashes,
) -> Result<String> {
    let readings = dialect.readings();
    let side = if mine_has_all(readings, nodes, 0) {
        Side::Mine
    } else if mine_has_all(readings.swapped(), nodes.swapped(), 0) {
        Side::Theirs
    } else {
        winner(dialect, nodes, clashes)?
    };
    copy(dialect, side, nodes.take(side))
}

fn mine_has_all(readings: Sides<&dyn Reading>, nodes: Sides<Node>, depth: usize) -> bool {
    let versions = readings.zip(nodes);
    if versions
        .map(|(reading, node)| meaning(reading, node))
        .changed_side()
        == Some(Side::Mine)
    {
        return true;
    }
    let has_text = nodes.all().into_iter().any(Node::has_own_text);
    if has_text || nodes.mine.name() != nodes.theirs.name() || depth > DEPTH_LIMIT {
        return false;
    }
    let has_attributes = nodes
        .theirs
        .attributes()
        .chain(nodes.base.attributes())
        .all(|wanted| {
            let values = versions.map(|(reading, node)| {
                let found = node.attributes().find(|found| found.name == wanted.name)?;
                meaning::attribute(reading, node, found)
            });
            values.changed_side() == Some(Side::Mine)
        });

    let children = versions.map(|(reading, node)| by_name(reading, node));
    let mut names = children.theirs.keys().chain(children.base.keys());
    let has_children = |name: &&str| {
        let lists = children
            .as_ref()
            .map(|all| all.get(name).map_or(&[][..], Vec::as_slice));
        let meanings = readings
            .zip(lists)
            .map(|(reading, list)| Vec::from_iter(list.iter().map(|&node| meaning(reading, node))));
        let count = lists.theirs.len();
        let is_parallel = count > 0
            && lists.mine.len() == count
            && (lists.base.len() == count || lists.base.is_empty());
        let has_child = |position: usize| {
            let child =
                lists.map(|list| list.get(position).copied().unwrap_or(nodes.mine.absent()));
            mine_has_all(readings, child, depth + 1)
        };
        meanings.changed_side() == Some(Side::Mine) || (is_parallel && (0..count).all(has_child))
    };
    let order = versions.map(|(reading, node)| {
        let meaningful = node
            .children()
            .filter(|&child| meaning(reading, child) != NOTHING);
        let mut names = Vec::from_iter(meaningful.map(Node::name));
        names.retain(|name| {
            children
                .as_ref()
                .all()
                .iter()
                .all(|all| all.contains_key(name))
        });
        names
    });
    has_attributes && order.changed_side() == Some(Side::Mine) && names.all(has_children)
}

fn by_name<'a>(reading: &dyn Reading, node: Node<'a>) -> HashMap<&'a str, Vec<Node<'a>>> {
    let mut children = HashMap::<_, Vec<_>>::new();
    for child in node
        .children()
        .filter(|&child| meaning(reading, child) != NOTHING)
    {
        children.entry(child.name()).or_default().push(child);
    }
    children
}
