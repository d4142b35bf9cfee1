//! One version of an OpenDocument file, and what its elements mean.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use super::schema;
use crate::merge::office::archive::Archive;
use crate::merge::office::meaning::{self, NOTHING, Reading, Role, meaning};
use crate::merge::office::xml::{Attribute, Node};
use crate::merge::office::{Result, quote};
use crate::merge::sequence::digest;

pub const CONTENT: &str = "content.xml";
pub const STYLES: &str = "styles.xml";

/// How many references deep a meaning is followed.
pub const CHAIN_LIMIT: usize = 6;

pub struct Document<'a> {
    pub archive: &'a Archive<'a>,
    /// The text, spreadsheet or presentation.
    pub body: Node<'a>,
    /// The styles that every save names anew, by their part and name.
    pub automatic: HashMap<(&'a str, &'a str), Node<'a>>,
    /// By their part and position.
    style_meanings: RefCell<HashMap<(&'a str, usize), u64>>,
    chain: Cell<usize>,
}

impl<'a> Document<'a> {
    pub fn open(archive: &'a Archive<'a>) -> Result<Self> {
        let body = archive.required(CONTENT)?.child("body");
        let mut automatic = HashMap::new();
        for root in archive.roots() {
            let numbers = root
                .child("styles")
                .children()
                .filter(|&style| schema::is_number_style(style));
            for style in numbers.chain(root.child("automatic-styles").children()) {
                automatic.extend(style.get("name").map(|name| ((root.part(), name), style)));
            }
        }
        Ok(Self {
            archive,
            body: body.children().next().unwrap_or(body),
            automatic,
            style_meanings: RefCell::default(),
            chain: Cell::new(0),
        })
    }

    /// The automatic style that `name` stands for at `node`, if it is one.
    pub fn automatic_style(&self, node: Node, name: &str) -> Option<Node<'a>> {
        let own = self.automatic.get(&(node.part(), name));
        let number = || {
            self.automatic
                .get(&(STYLES, name))
                .filter(|&&style| schema::is_number_style(style))
        };
        own.or_else(number).copied()
    }

    /// An automatic style that changes nothing means the same as its parent.
    pub fn style_meaning(&self, node: Node, name: &str) -> u64 {
        let Some(style) = self.automatic_style(node, name) else {
            return named_style_meaning(Some(name));
        };
        let key = (style.part(), style.range().start);
        if let Some(&known) = self.style_meanings.borrow().get(&key) {
            return known;
        }
        let own = self.following(|| {
            let attributes = style.attributes().filter(|found| {
                !matches!(found.local_name(), "name" | "family" | "parent-style-name")
            });
            attributes
                .filter_map(|found| {
                    Some(digest((
                        found.local_name(),
                        meaning::attribute(self, style, found)?,
                    )))
                })
                .fold(meaning::content(self, style), u64::wrapping_add)
        });
        let parent = named_style_meaning(style.get("parent-style-name"));
        let whole = if own == 0 {
            parent
        } else {
            digest((own, style.name(), parent))
        };
        self.style_meanings.borrow_mut().insert(key, whole);
        whole
    }

    /// Styles and embedded objects may refer to each other in a ring.
    fn following(&self, find: impl FnOnce() -> u64) -> u64 {
        if self.chain.get() >= CHAIN_LIMIT {
            return NOTHING;
        }
        self.chain.set(self.chain.get() + 1);
        let found = find();
        self.chain.set(self.chain.get() - 1);
        found
    }

    /// The picture, or the folder of the object, that a link leads to within the archive.
    pub fn embedded(&self, node: Node, attribute: Attribute) -> Option<String> {
        if attribute.name != "xlink:href" || node.part().contains('/') {
            return None;
        }
        let text = attribute.text();
        let name = text.trim_start_matches("./").trim_end_matches('/');
        (!name.is_empty() && self.members_of(name).next().is_some()).then(|| name.to_owned())
    }

    pub fn members_of(&self, embedded: &str) -> impl Iterator<Item = &'a str> {
        self.archive
            .names()
            .filter(move |name| is_within(name, embedded))
    }

    pub fn embedded_meaning(&self, embedded: &str) -> u64 {
        match self.archive.root(&format!("{embedded}/{CONTENT}")) {
            Some(root) => self.following(|| meaning(self, root)),
            None => digest(Vec::from_iter(
                self.members_of(embedded)
                    .map(|name| self.archive.bytes(name)),
            )),
        }
    }
}

fn named_style_meaning(name: Option<&str>) -> u64 {
    match name {
        None | Some("Default") => NOTHING,
        Some(name) => digest(name),
    }
}

pub fn is_within(name: &str, embedded: &str) -> bool {
    name.strip_prefix(embedded)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl Reading for Document<'_> {
    fn role(&self, node: Node) -> Role {
        if node.name() == "table-cell" && node.get("formula").is_some() {
            let style = node
                .get("style-name")
                .map(|name| self.style_meaning(node, name));
            let repeats = node.get("number-columns-repeated");
            return Role::Means(digest((super::sheet::content(self, node), style, repeats)));
        }
        schema::role(node)
    }

    fn attribute(&self, node: Node, attribute: Attribute) -> Option<u64> {
        let value = attribute.value;
        let meaning = match attribute.local_name() {
            _ if schema::is_noise(node, attribute) => NOTHING,
            _ if schema::names_a_style(attribute) => self.style_meaning(node, value),
            _ if schema::names_a_shape(node, attribute) => shape_position(node, value),
            "change-id" => NOTHING,
            "continue-list" => digest("continued"),
            _ => match (self.embedded(node, attribute), schema::length(value)) {
                (Some(embedded), _) => self.embedded_meaning(&embedded),
                (_, Some(length)) => digest(length),
                _ => digest(attribute.text()),
            },
        };
        (meaning != NOTHING).then_some(meaning)
    }

    fn definition(&self, node: Node, attribute: Attribute) -> Option<Node<'_>> {
        if !schema::names_a_style(attribute) {
            return None;
        }
        self.automatic_style(node, attribute.value)
    }

    fn key(&self, node: Node) -> Option<String> {
        schema::key(node)
    }

    fn holds_text(&self, node: Node) -> bool {
        node.prefix() == "text:"
            && node
                .ancestors()
                .any(|outer| matches!(outer.name(), "p" | "h"))
    }

    fn producer(&self) -> Cow<'_, str> {
        let root = self.archive.root("meta.xml");
        root.map(|root| root.child("meta").child("generator").text())
            .unwrap_or_default()
    }

    fn place(&self, node: Node) -> Option<String> {
        let name = |node: Node| quote(&node.get_text("name"));
        node.ancestors()
            .find_map(|outer| match (outer.parent().name(), outer.name()) {
                ("presentation", "page") => {
                    let position = outer
                        .parent()
                        .children_named("page")
                        .position(|page| page.range() == outer.range())?;
                    Some(format!("slide {}", position + 1))
                }
                ("spreadsheet", "table") => Some(format!("the sheet {}", name(outer))),
                ("styles", _) => Some(format!("the style {}", name(outer))),
                ("master-page", part @ ("header" | "footer")) => Some(format!("the {part}")),
                ("master-styles", _) => Some(format!("the page style {}", name(outer))),
                _ => None,
            })
    }

    fn attachment(&self, node: Node) -> Option<u64> {
        let link = node.attribute("xlink:href");
        let is_in_notes = || node.ancestors().any(|outer| outer.name() == "notes");
        let is_object = node.prefix() == "draw:" || link.is_some() || node.name() == "annotation";
        let counts = is_object && self.role(node) != Role::Noise && !is_in_notes();
        counts.then(|| digest((node.name(), link.map(|link| self.attribute(node, link)))))
    }

    fn picture(&self, node: Node) -> Option<u64> {
        if node.name() != "image" {
            return None;
        }
        self.attribute(node, node.attribute("xlink:href")?)
    }
}

/// An animation or a connector means a shape by its position, since ids change with every save.
fn shape_position(node: Node, id: &str) -> u64 {
    let page = node
        .ancestors()
        .find(|outer| matches!(outer.name(), "page" | "table"));
    let mut shapes = page
        .unwrap_or(node.root())
        .descendants()
        .filter(|shape| shape.prefix() == "draw:" || shape.name() == "p");
    digest(shapes.position(|shape| shape.get("id") == Some(id)))
}
