//! Reading an element.

use std::borrow::Cow;
use std::ops::Range;

use quick_xml::events::attributes::Attributes;

use super::{Element, Xml};

#[derive(Clone, Copy)]
pub struct Node<'a> {
    xml: &'a Xml,
    index: u32,
}

#[derive(Clone, Copy)]
pub struct Attribute<'a> {
    /// With its prefix.
    pub name: &'a str,
    /// As it is written, with its escapes.
    pub value: &'a str,
}

impl<'a> Attribute<'a> {
    pub fn local_name(self) -> &'a str {
        without_prefix(self.name)
    }

    pub fn text(self) -> Cow<'a, str> {
        unescape(self.value)
    }

    pub fn declares_namespace(self) -> bool {
        self.name == "xmlns" || self.name.starts_with("xmlns:")
    }
}

pub enum Piece<'a> {
    /// As it is written, with its escapes.
    Text(&'a str),
    Element(Node<'a>),
}

impl<'a> Node<'a> {
    pub(super) fn new(xml: &'a Xml, index: u32) -> Self {
        Self { xml, index }
    }

    fn element(self) -> &'a Element {
        &self.xml.elements[self.index as usize]
    }

    fn slice(self, start: u32, end: u32) -> &'a str {
        self.xml
            .text
            .get(start as usize..end as usize)
            .unwrap_or_default()
    }

    /// An element with no name and nothing in it, to stand for one that a version lacks.
    pub fn absent(self) -> Self {
        Self::new(self.xml, self.xml.elements.len() as u32 - 1)
    }

    pub fn is_absent(self) -> bool {
        self.element().end() == 0
    }

    /// The member of the archive that holds it.
    pub fn part(self) -> &'a str {
        &self.xml.name
    }

    pub fn range(self) -> Range<usize> {
        self.element().start as usize..self.element().end() as usize
    }

    pub fn content_range(self) -> Range<usize> {
        self.element().content_start as usize..self.element().content_end as usize
    }

    pub fn source(self) -> &'a str {
        &self.xml.text[self.range()]
    }

    pub fn content_source(self) -> &'a str {
        &self.xml.text[self.content_range()]
    }

    /// The name, from so many bytes into it.
    fn name_from(self, skipped: u8) -> &'a str {
        let start = self.element().start + 1;
        let end = start + u32::from(self.element().name_length);
        self.slice(start + u32::from(skipped), end)
    }

    pub fn full_name(self) -> &'a str {
        self.name_from(0)
    }

    pub fn name(self) -> &'a str {
        self.name_from(self.element().prefix_length)
    }

    /// With its colon.
    pub fn prefix(self) -> &'a str {
        &self.full_name()[..self.element().prefix_length.into()]
    }

    /// The rest of the start tag.
    fn after_name(self) -> &'a str {
        let start = self.element().start + 1 + u32::from(self.element().name_length);
        let rest = self.slice(start, self.element().content_start.saturating_sub(1));
        rest.strip_suffix('/').unwrap_or(rest)
    }

    pub fn attributes(self) -> impl Iterator<Item = Attribute<'a>> {
        let mut attributes = Attributes::new(self.after_name(), 0);
        attributes.with_checks(false);
        attributes.flatten().filter_map(|found| match found.value {
            Cow::Borrowed(value) => Some(Attribute {
                name: found.key.0,
                value,
            }),
            Cow::Owned(_) => None,
        })
    }

    /// `name` has its prefix.
    pub fn attribute(self, name: &str) -> Option<Attribute<'a>> {
        self.attributes().find(|found| found.name == name)
    }

    /// An attribute's value as it is written. Without a prefix, `name` matches any prefix.
    pub fn get(self, name: &str) -> Option<&'a str> {
        // This is much quicker than reading the attributes.
        if !self.after_name().contains(name) {
            return None;
        }
        let mut attributes = self.attributes();
        let found = attributes.find(|found| found.name == name || found.local_name() == name)?;
        Some(found.value)
    }

    pub fn get_text(self, name: &str) -> Cow<'a, str> {
        unescape(self.get(name).unwrap_or_default())
    }

    pub fn number(self, name: &str) -> Option<u32> {
        self.get(name)?.parse().ok()
    }

    /// The root is its own parent.
    pub fn parent(self) -> Self {
        Self::new(self.xml, self.element().parent)
    }

    /// Itself first, the root last.
    pub fn ancestors(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |node| {
            (node.element().parent != node.index).then(|| node.parent())
        })
    }

    pub fn root(self) -> Self {
        self.xml.root()
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        let end = self.element().next;
        let inside = move |index| (index < end).then(|| Self::new(self.xml, index));
        std::iter::successors(inside(self.index + 1), move |child| {
            inside(child.element().next)
        })
    }

    pub fn children_named(self, name: &str) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.name() == name)
    }

    /// The first child of that name, or an absent one.
    pub fn child(self, name: &str) -> Self {
        self.children_named(name).next().unwrap_or(self.absent())
    }

    /// Itself, and all that is inside it, in the order of the text.
    pub fn descendants(self) -> impl Iterator<Item = Self> {
        (self.index..self.element().next).map(move |index| Self::new(self.xml, index))
    }

    pub fn descendants_named(self, name: &str) -> impl Iterator<Item = Self> {
        self.descendants().filter(move |node| node.name() == name)
    }

    /// The children, and what stands between them.
    pub fn content(self) -> impl Iterator<Item = Piece<'a>> {
        let mut position = self.element().content_start;
        let mut children = self.children().peekable();
        std::iter::from_fn(move || {
            let next_start = children.peek().map(|child| child.element().start);
            let text = self.slice(position, next_start.unwrap_or(self.element().content_end));
            if !text.is_empty() {
                position += text.len() as u32;
                return Some(Piece::Text(text));
            }
            let child = children.next()?;
            position = child.element().end();
            Some(Piece::Element(child))
        })
    }

    /// The content of an element that has no children.
    pub fn text(self) -> Cow<'a, str> {
        unescape(self.content_source())
    }

    pub fn has_own_text(self) -> bool {
        self.content()
            .any(|piece| matches!(piece, Piece::Text(text) if !text.trim_ascii().is_empty()))
    }

    /// Asks `find` the first time only.
    pub fn meaning(self, find: impl FnOnce() -> u64) -> u64 {
        let known = &self.element().meaning;
        if known.get() == 0 {
            known.set(find());
        }
        known.get()
    }
}

fn without_prefix(name: &str) -> &str {
    let colon = name.bytes().position(|byte| byte == b':');
    colon.map_or(name, |colon| &name[colon + 1..])
}

pub fn unescape(text: &str) -> Cow<'_, str> {
    quick_xml::escape::unescape(text).unwrap_or(Cow::Borrowed(text))
}
