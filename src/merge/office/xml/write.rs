//! Writing tags, and changing XML in place.

use std::borrow::Cow;
use std::ops::Range;

use super::Node;
use crate::merge::Unmerged;

pub fn escape(text: &str) -> Cow<'_, str> {
    quick_xml::escape::escape(text)
}

/// A start tag. Values are as they are written, with their escapes.
#[derive(Clone)]
pub struct Tag<'a> {
    name: Cow<'a, str>,
    attributes: Vec<(&'a str, Cow<'a, str>)>,
}

impl<'a> Tag<'a> {
    pub fn new(name: impl Into<Cow<'a, str>>) -> Self {
        Self {
            name: name.into(),
            attributes: Vec::new(),
        }
    }

    pub fn of(node: Node<'a>) -> Self {
        let attributes = node.attributes().map(|at| (at.name, at.value.into()));
        Self {
            name: node.full_name().into(),
            attributes: attributes.collect(),
        }
    }

    /// Adds an attribute that it does not have yet.
    pub fn push(&mut self, name: &'a str, value: impl Into<Cow<'a, str>>) {
        self.attributes.push((name, value.into()));
    }

    pub fn with(mut self, name: &'a str, value: impl Into<Cow<'a, str>>) -> Self {
        match self.attributes.iter_mut().find(|(known, _)| *known == name) {
            Some((_, old)) => *old = value.into(),
            None => self.push(name, value),
        }
        self
    }

    pub fn without(mut self, names: &[&str]) -> Self {
        self.attributes.retain(|(name, _)| !names.contains(name));
        self
    }

    /// Adds the namespaces of `other`, so that what was inside it can stand here.
    pub fn with_namespaces_of(mut self, other: Node<'a>) -> Result<Self, Unmerged> {
        for attribute in other.attributes() {
            let is_list = attribute.local_name() == "Ignorable";
            if !is_list && !attribute.declares_namespace() {
                continue;
            }
            let mut known = self.attributes.iter_mut();
            match known.find(|(name, _)| *name == attribute.name) {
                None => self.push(attribute.name, attribute.value),
                Some((_, list)) if is_list => {
                    for prefix in attribute.value.split_whitespace() {
                        if !list.split_whitespace().any(|listed| listed == prefix) {
                            *list = format!("{list} {prefix}").into();
                        }
                    }
                }
                Some((_, value)) if value == attribute.value => {}
                Some(_) => return Err(Unmerged::doubt(OTHER_STANDARD)),
            }
        }
        Ok(self)
    }

    /// The whole element.
    pub fn around(&self, content: &str) -> String {
        let mut out = String::with_capacity(content.len() + 64);
        out.push('<');
        out.push_str(&self.name);
        for (name, value) in &self.attributes {
            let quote = if value.contains('"') { "'" } else { "\"" };
            out.extend([" ", name, "=", quote, value, quote]);
        }
        if content.is_empty() {
            out.push_str("/>");
        } else {
            out.extend([">", content, "</", &self.name, ">"]);
        }
        out
    }

    /// Puts this tag in place of the start tag of `node`, which has the same name.
    pub fn replacing(&self, node: Node) -> Splice {
        let mut text = self.around("");
        if node.content_range().start < node.range().end {
            text.remove(text.len() - "/>".len());
        }
        Splice {
            range: node.range().start..node.content_range().start,
            text,
        }
    }
}

const OTHER_STANDARD: &str = "the two sides were saved in different versions of the format";

/// New text for a range of a member.
pub struct Splice {
    pub range: Range<usize>,
    pub text: String,
}

impl Splice {
    pub fn replace(node: Node, text: String) -> Self {
        let range = node.range();
        Self { range, text }
    }

    pub fn remove(node: Node) -> Self {
        Self::replace(node, String::new())
    }

    pub fn insert(position: usize, text: String) -> Self {
        let range = position..position;
        Self { range, text }
    }

    /// Gives an attribute that `node` has another value.
    pub fn set(node: Node, local_name: &str, value: String) -> Self {
        let mut attributes = node.attributes();
        let tag = match attributes.find(|found| found.local_name() == local_name) {
            Some(attribute) => Tag::of(node).with(attribute.name, value),
            None => Tag::of(node),
        };
        tag.replacing(node)
    }
}

/// `text`, which starts at `offset` in its member, after those of the sorted `splices` that start
/// within it. One that lies inside an earlier one is left out.
pub fn spliced(text: &str, offset: usize, splices: &[Splice]) -> String {
    let end = offset + text.len();
    let first = splices.partition_point(|splice| splice.range.start < offset);
    let mut out = String::with_capacity(text.len());
    let mut position = offset;
    for splice in splices[first..].iter().take_while(|s| s.range.end <= end) {
        if splice.range.start >= position {
            out.push_str(&text[position - offset..splice.range.start - offset]);
            out.push_str(&splice.text);
            position = splice.range.end;
        }
    }
    out.push_str(&text[position - offset..]);
    out
}
