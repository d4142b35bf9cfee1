//! Merges three versions of an element.
//!
//! The result is built in my package: my elements are copied as they are, and theirs are *carried*,
//! which gives each reference in them the name that it has in my package.

mod fields;
mod list;
mod paragraph;
mod whole;

use super::Result;
use super::meaning::{self, Reading, Role, meaning};
use super::xml::{Attribute, Node, Piece, Tag};
use crate::merge::sequence::Order;
use crate::merge::{Clashes, Side, Sides};

pub use fields::{Premerged, merge_fields};

/// Elements that are nested deeper than this are only taken whole.
const DEPTH_LIMIT: usize = 40;

/// How to merge an element that both sides changed.
#[derive(Clone, Copy)]
pub enum Shape {
    /// It is a clash.
    Whole,
    /// Its children are told apart by name and key. The schema wants these names in this order.
    Fields(&'static [&'static str]),
    /// Fields that programs fill in by themselves. At a clash, mine stay.
    Settings,
    List(Order),
    /// Fields, some of which are known only by their position, like the cells of a row. It is a
    /// clash if a side added or removed one of those.
    Parallel(&'static [&'static str]),
    Paragraph,
    /// The dialect merges it.
    Own,
}

/// How one format merges.
pub trait Dialect<'a> {
    fn readings(&self) -> Sides<&'a dyn Reading>;

    /// `node` is one of `nodes` that is not absent.
    fn shape(&self, node: Node, nodes: Sides<Node>) -> Shape;

    /// Whether to look inside even if only they changed it, so that my package keeps its parts.
    fn stays_in_place(&self, _node: Node) -> bool {
        false
    }

    fn merge_own(&mut self, nodes: Sides<Node<'a>>, clashes: Clashes) -> Result<String>;

    /// The value that one of their attributes has in my package, which gains whatever it refers
    /// to. `None` if it is left out.
    fn carry_attribute(
        &mut self,
        node: Node<'a>,
        attribute: Attribute<'a>,
    ) -> Result<Option<String>>;

    /// One of their elements, if it takes more than carrying its attributes.
    fn carry_own(&mut self, _node: Node<'a>) -> Result<Option<String>> {
        Ok(None)
    }
}

pub fn merge<'a>(
    dialect: &mut dyn Dialect<'a>,
    nodes: Sides<Node<'a>>,
    clashes: Clashes,
) -> Result<String> {
    let is_on_both_sides = !nodes.mine.is_absent() && !nodes.theirs.is_absent();
    let meanings = dialect
        .readings()
        .zip(nodes)
        .map(|(reading, node)| meaning(reading, node));
    match meanings.changed_side() {
        Some(Side::Theirs) if is_on_both_sides && dialect.stays_in_place(nodes.mine) => {}
        Some(side) => return copy(dialect, side, nodes.take(side)),
        None => {}
    }
    let present = if nodes.mine.is_absent() {
        Side::Theirs
    } else {
        Side::Mine
    };
    let (reading, node) = dialect.readings().zip(nodes).take(present);
    // Missing properties are as good as empty ones, and so is a missing base.
    let has_one_name = nodes
        .all()
        .iter()
        .all(|other| other.is_absent() || other.name() == node.name());
    let is_alike = has_one_name && (is_on_both_sides || reading.role(node) == Role::Properties);
    if !is_alike || node.ancestors().count() > DEPTH_LIMIT {
        return whole::take(dialect, nodes, clashes);
    }
    match dialect.shape(node, nodes) {
        Shape::Paragraph => paragraph::merge(dialect, nodes, clashes),
        Shape::Settings if nodes.mine.has_own_text() => Ok(nodes.mine.source().to_owned()),
        _ if nodes.all().into_iter().any(Node::has_own_text) => {
            whole::take(dialect, nodes, clashes)
        }
        Shape::Fields(order) => merge_fields(dialect, nodes, order, &Premerged::NONE, clashes),
        Shape::Settings => merge_fields(
            dialect,
            nodes,
            &[],
            &Premerged::NONE,
            Clashes::Prefer(Side::Mine),
        ),
        Shape::List(order) => list::merge_list(dialect, nodes, order, clashes),
        Shape::Parallel(order) if fields::are_parallel(dialect, nodes) => {
            merge_fields(dialect, nodes, order, &Premerged::NONE, clashes)
        }
        Shape::Own => dialect.merge_own(nodes, clashes),
        Shape::Whole | Shape::Parallel(_) => whole::take(dialect, nodes, clashes),
    }
}

/// The side that wins where both changed `nodes`.
pub fn winner(dialect: &dyn Dialect, nodes: Sides<Node>, clashes: Clashes) -> Result<Side> {
    clashes.winner(|| {
        let versions = dialect.readings().zip(nodes).all();
        let present = versions.into_iter().find(|(_, node)| !node.is_absent());
        let (reading, node) = present.unwrap_or(versions[0]);
        meaning::place(reading, node)
    })
}

pub fn copy<'a>(dialect: &mut dyn Dialect<'a>, side: Side, node: Node<'a>) -> Result<String> {
    if side == Side::Mine || node.is_absent() {
        return Ok(node.source().to_owned());
    }
    if let Some(carried) = dialect.carry_own(node)? {
        return Ok(carried);
    }
    let tag = copy_tag(dialect, side, node)?;
    Ok(tag.around(&copy_content(dialect, side, node)?))
}

pub fn copy_content<'a>(
    dialect: &mut dyn Dialect<'a>,
    side: Side,
    node: Node<'a>,
) -> Result<String> {
    let mut content = String::new();
    for piece in node.content() {
        match piece {
            Piece::Text(text) => content.push_str(text),
            Piece::Element(child) => content.push_str(&copy(dialect, side, child)?),
        }
    }
    Ok(content)
}

pub fn copy_tag<'a>(dialect: &mut dyn Dialect<'a>, side: Side, node: Node<'a>) -> Result<Tag<'a>> {
    if side == Side::Mine {
        return Ok(Tag::of(node));
    }
    let mut tag = Tag::new(node.full_name());
    for attribute in node.attributes() {
        if let Some(value) = dialect.carry_attribute(node, attribute)? {
            tag.push(attribute.name, value);
        }
    }
    Ok(tag)
}

/// My start tag, with the attributes that they changed.
pub fn merge_tag<'a>(
    dialect: &mut dyn Dialect<'a>,
    nodes: Sides<Node<'a>>,
    clashes: Clashes,
) -> Result<Tag<'a>> {
    let own = if nodes.mine.is_absent() {
        Tag::new(nodes.theirs.full_name())
    } else {
        Tag::of(nodes.mine)
    };
    let mut tag = own.with_namespaces_of(nodes.theirs)?;
    let older = nodes.base.attributes().chain(nodes.mine.attributes());
    let not_in_theirs = older.filter(|old| nodes.theirs.attribute(old.name).is_none());
    for Attribute { name, .. } in nodes.theirs.attributes().chain(not_in_theirs) {
        let side = match whole::side_of_attribute(dialect.readings(), nodes, name) {
            Some(side) => side,
            None => winner(dialect, nodes, clashes)?,
        };
        if side == Side::Mine {
            continue;
        }
        let carried = match nodes.theirs.attribute(name) {
            Some(theirs) => dialect.carry_attribute(nodes.theirs, theirs)?,
            None => None,
        };
        tag = match carried {
            Some(value) => tag.with(name, value),
            None => tag.without(&[name]),
        };
    }
    Ok(tag)
}
