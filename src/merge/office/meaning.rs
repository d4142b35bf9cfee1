//! What an element means, apart from how a program happened to save it.
//!
//! Every save renumbers styles, splits runs and stamps dates. Two elements with the same meaning
//! show the same to a reader, so a side that has only saved again has changed nothing.

use std::borrow::Cow;

use super::xml::{Attribute, Node, Piece, unescape};
use crate::merge::sequence::digest;

/// The meaning of noise, and of an absent element.
pub const NOTHING: u64 = 1;

/// How many words are enough to recognise an item after an edit.
const FEATURE_LIMIT: usize = 2000;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Written by the program, not by the user.
    Noise,
    Paragraph,
    /// Text in one format. Where one ends and the next begins means nothing.
    Run,
    /// Says nothing if it is empty, and the order of its children means nothing.
    Properties,
    /// The format knows better.
    Means(u64),
    Plain,
}

/// One version of a document, as its format understands it.
pub trait Reading {
    fn role(&self, node: Node) -> Role;

    /// With references followed. `None` for noise and for defaults.
    fn attribute(&self, node: Node, attribute: Attribute) -> Option<u64>;

    /// The element that an attribute only stands for, such as an automatic style.
    fn definition(&self, _node: Node, _attribute: Attribute) -> Option<Node<'_>> {
        None
    }

    /// What tells an element from its siblings of the same name in every version, if anything does.
    fn key(&self, node: Node) -> Option<String>;

    /// Whether what stands directly in this paragraph or run is text, and not indentation.
    fn holds_text(&self, node: Node) -> bool;

    /// The program that saved it.
    fn producer(&self) -> Cow<'_, str>;

    /// Where `node` is, in the user's words, unless it is just a paragraph.
    fn place(&self, node: Node) -> Option<String>;

    /// The picture that `node` shows, if it is one.
    fn picture(&self, node: Node) -> Option<u64>;

    /// What `node` adds to a document besides text and formats: a note, a link, a shape.
    fn attachment(&self, node: Node) -> Option<u64>;

    /// What `node` can be recognised by, if that is kept in another part.
    fn features(&self, _node: Node) -> Option<Vec<u64>> {
        None
    }
}

pub fn meaning(reading: &dyn Reading, node: Node) -> u64 {
    if node.is_absent() {
        return NOTHING;
    }
    node.meaning(|| match reading.role(node) {
        Role::Noise => NOTHING,
        Role::Means(meaning) => meaning,
        Role::Paragraph => digest((format(reading, node), spans(reading, node))),
        Role::Properties => match properties(reading, node) {
            0 => NOTHING,
            properties => digest((node.name(), properties)),
        },
        Role::Run | Role::Plain => digest((
            node.name(),
            attributes(reading, node),
            content(reading, node),
        )),
    })
}

/// In any order. Zero if none means anything.
pub fn attributes(reading: &dyn Reading, node: Node) -> u64 {
    node.attributes()
        .filter_map(|at| Some(digest((at.local_name(), attribute(reading, node, at)?))))
        .fold(0, u64::wrapping_add)
}

pub fn attribute(reading: &dyn Reading, node: Node, attribute: Attribute) -> Option<u64> {
    if attribute.declares_namespace() || attribute.local_name() == "Ignorable" {
        return None;
    }
    reading.attribute(node, attribute)
}

/// The attributes and the children, in any order. Zero if none means anything.
pub fn properties(reading: &dyn Reading, node: Node) -> u64 {
    node.children()
        .map(|child| meaning(reading, child))
        .filter(|&meaning| meaning != NOTHING)
        .fold(attributes(reading, node), u64::wrapping_add)
}

/// Zero if there is none.
pub fn content(reading: &dyn Reading, node: Node) -> u64 {
    let is_indented = node.children().next().is_some() && !reading.holds_text(node);
    let pieces = node.content().map(|piece| match piece {
        Piece::Text(text) if is_indented && text.trim_ascii().is_empty() => NOTHING,
        Piece::Text(text) => digest(unescape(text)),
        Piece::Element(child) => meaning(reading, child),
    });
    pieces
        .filter(|&piece| piece != NOTHING)
        .fold(0, |before, piece| digest((before, piece)))
}

/// What a paragraph or a run says about how it looks.
fn format(reading: &dyn Reading, node: Node) -> u64 {
    node.children()
        .filter(|&child| reading.role(child) == Role::Properties)
        .map(|child| meaning(reading, child))
        .filter(|&meaning| meaning != NOTHING)
        .fold(attributes(reading, node), u64::wrapping_add)
}

/// A stretch of a paragraph in one format.
#[derive(Hash)]
pub struct Span {
    pub format: u64,
    pub content: Content,
}

#[derive(Hash, PartialEq)]
pub enum Content {
    Text(String),
    /// The meaning of anything else: a picture, a link, a note, a tab.
    Object(u64),
}

pub fn spans(reading: &dyn Reading, paragraph: Node) -> Vec<Span> {
    let mut spans = Vec::new();
    add_spans(reading, paragraph, 0, &mut spans);
    spans
}

fn add_spans(reading: &dyn Reading, node: Node, outer: u64, spans: &mut Vec<Span>) {
    for piece in node.content() {
        let content = match piece {
            Piece::Text(text) if reading.holds_text(node) => Content::Text(unescape(text).into()),
            Piece::Text(_) => continue,
            Piece::Element(child) => match reading.role(child) {
                Role::Noise | Role::Properties => continue,
                Role::Run => {
                    let inner = outer.wrapping_add(format(reading, child));
                    add_spans(reading, child, inner, spans);
                    continue;
                }
                _ => Content::Object(meaning(reading, child)),
            },
        };
        let last = spans.last_mut().filter(|last| last.format == outer);
        match (last.map(|last| &mut last.content), content) {
            (Some(Content::Text(before)), Content::Text(text)) => before.push_str(&text),
            (_, content) => spans.push(Span {
                format: outer,
                content,
            }),
        }
    }
}

/// The text in `node`, with a line for each paragraph.
pub fn plain_text(reading: &dyn Reading, node: Node) -> String {
    let mut text = String::new();
    add_text(reading, node, &mut text);
    text
}

fn add_text(reading: &dyn Reading, node: Node, out: &mut String) {
    let role = reading.role(node);
    match (role, node.name()) {
        (Role::Noise | Role::Properties, _) | (_, "Fallback") => return,
        // A field, such as the number of the page.
        (Role::Means(_), _) if reading.holds_text(node) || node.name() == "fld" => {
            return out.push('#');
        }
        (_, "tab" | "s" | "br" | "line-break") => out.push(' '),
        (Role::Paragraph, _) if !out.is_empty() && !out.ends_with('\n') => out.push('\n'),
        _ => {}
    }
    if let Some(picture) = reading.picture(node) {
        out.push_str(&format!("[picture {:08x}]", picture as u32));
    }
    for piece in node.content() {
        match piece {
            Piece::Text(text) if reading.holds_text(node) => out.push_str(&unescape(text)),
            Piece::Text(_) => {}
            Piece::Element(child) => add_text(reading, child, out),
        }
    }
    if role == Role::Paragraph {
        out.push('\n');
    }
}

/// The meaning of `node` without its formats.
pub fn wording(reading: &dyn Reading, node: Node) -> u64 {
    let attachments = node
        .descendants()
        .filter_map(|inner| reading.attachment(inner));
    digest((
        node.name(),
        plain_text(reading, node),
        Vec::from_iter(attachments),
    ))
}

/// What an item of a list can be recognised by after an edit: its key, and its words.
pub fn features(reading: &dyn Reading, node: Node) -> Vec<u64> {
    let mut features = Vec::from_iter(reading.key(node).map(|key| digest((node.name(), key))));
    features.extend(
        reading
            .features(node)
            .unwrap_or_else(|| words(reading, node)),
    );
    features
}

pub fn words(reading: &dyn Reading, node: Node) -> Vec<u64> {
    let text = plain_text(reading, node);
    let words = text.split_whitespace().take(FEATURE_LIMIT);
    words.map(digest).collect()
}

/// Where `node` is, for the reason of a conflict.
pub fn place(reading: &dyn Reading, node: Node) -> String {
    if let Some(place) = reading.place(node) {
        return place;
    }
    let text = plain_text(reading, node);
    let in_cell = node
        .ancestors()
        .any(|n| matches!(n.name(), "tc" | "table-cell"));
    let what = match node.name() {
        "tbl" | "table" => "table",
        "tr" | "table-row" => "table row",
        _ if in_cell => "table cell",
        _ => "paragraph",
    };
    if !text.trim().is_empty() {
        return format!("the {what} {}", super::quote(&text));
    }
    let is_paragraph = |node: &Node| reading.role(*node) == Role::Paragraph;
    match node.ancestors().skip(1).find(is_paragraph) {
        Some(paragraph) => place(reading, paragraph),
        None if is_paragraph(&node) || in_cell => format!("the same empty {what}"),
        None => format!("the document's layout ({})", super::quote(node.name())),
    }
}
