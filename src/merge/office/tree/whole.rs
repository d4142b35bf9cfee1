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

/// Whether they changed nothing that I did not change in the same way.
fn is_in_mine<T: PartialEq>(values: Sides<T>) -> bool {
    values.changed_side() == Some(Side::Mine)
}

fn mine_has_all(readings: Sides<&dyn Reading>, nodes: Sides<Node>, depth: usize) -> bool {
    let versions = readings.zip(nodes);
    if is_in_mine(versions.map(|(reading, node)| meaning(reading, node))) {
        return true;
    }
    let has_text = nodes.all().into_iter().any(Node::has_own_text);
    if has_text || nodes.mine.name() != nodes.theirs.name() || depth > DEPTH_LIMIT {
        return false;
    }
    let mut attributes = nodes.theirs.attributes().chain(nodes.base.attributes());
    if !attributes.all(|attribute| mine_has_attribute(readings, nodes, attribute.name, depth)) {
        return false;
    }

    let children = versions.map(|(reading, node)| by_name(reading, node));
    let children = children.as_ref();
    let is_everywhere = |name: &&str| children.all().iter().all(|all| all.contains_key(name));
    let orders = versions.map(|(reading, node)| {
        let names = meaningful_children(reading, node).map(Node::name);
        Vec::from_iter(names.filter(is_everywhere))
    });
    if !is_in_mine(orders) {
        return false;
    }
    let mut names = children.theirs.keys().chain(children.base.keys());
    names.all(|name| {
        let lists = children.map(|all| all.get(name).map_or(&[][..], Vec::as_slice));
        mine_has_children(readings, lists, depth)
    })
}

/// The side whose attribute of this name has every change that was made to it.
pub fn side_of_attribute(
    readings: Sides<&dyn Reading>,
    nodes: Sides<Node>,
    name: &str,
) -> Option<Side> {
    if mine_has_attribute(readings, nodes, name, 0) {
        Some(Side::Mine)
    } else if mine_has_attribute(readings.swapped(), nodes.swapped(), name, 0) {
        Some(Side::Theirs)
    } else {
        None
    }
}

fn mine_has_attribute(
    readings: Sides<&dyn Reading>,
    nodes: Sides<Node>,
    name: &str,
    depth: usize,
) -> bool {
    let versions = readings.zip(nodes);
    if is_in_mine(
        versions.map(|(reading, node)| meaning::attribute(reading, node, node.attribute(name)?)),
    ) {
        return true;
    }
    let definitions =
        versions.map(|(reading, node)| reading.definition(node, node.attribute(name)?));
    // A long step, since a definition may lead to itself in several places.
    let depth = depth + DEPTH_LIMIT / 2;
    definitions
        .transpose()
        .is_some_and(|definitions| mine_has_all(readings, definitions, depth))
}

/// `lists` are children of one name.
fn mine_has_children(readings: Sides<&dyn Reading>, lists: Sides<&[Node]>, depth: usize) -> bool {
    let meanings = readings
        .zip(lists)
        .map(|(reading, list)| Vec::from_iter(list.iter().map(|&node| meaning(reading, node))));
    if is_in_mine(meanings) {
        return true;
    }
    let count = lists.theirs.len();
    let is_parallel = count > 0
        && lists.mine.len() == count
        && (lists.base.len() == count || lists.base.is_empty());
    if !is_parallel {
        return false;
    }
    lists.mine.iter().enumerate().all(|(position, mine)| {
        let child = lists.map(|list| list.get(position).copied().unwrap_or(mine.absent()));
        mine_has_all(readings, child, depth + 1)
    })
}

fn meaningful_children<'a>(
    reading: &dyn Reading,
    node: Node<'a>,
) -> impl Iterator<Item = Node<'a>> {
    node.children()
        .filter(move |&child| meaning(reading, child) != NOTHING)
}

fn by_name<'a>(reading: &dyn Reading, node: Node<'a>) -> HashMap<&'a str, Vec<Node<'a>>> {
    let mut children = HashMap::<_, Vec<_>>::new();
    for child in meaningful_children(reading, node) {
        children.entry(child.name()).or_default().push(child);
    }
    children
}
