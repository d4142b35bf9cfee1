//! XML as an index into its own text, so that whatever is not touched is written back as it was.
//!
//! Elements are known by their local names. No entity is ever expanded but XML's own five.

mod node;
mod write;

use std::cell::Cell;

use quick_xml::Reader;
use quick_xml::events::{BytesStart, Event};

pub use node::{Attribute, Node, Piece, unescape};
pub use write::{Splice, Tag, escape, spliced};

/// How deep elements may be nested.
const DEPTH_LIMIT: usize = 256;
/// In one element.
const ATTRIBUTE_LIMIT: usize = 512;

pub struct Xml {
    /// The member of the archive that this is.
    name: String,
    text: String,
    /// In the order of the text, and then one that is [absent](Node::absent).
    elements: Vec<Element>,
}

#[derive(Default)]
struct Element {
    start: u32,
    content_start: u32,
    content_end: u32,
    end_tag_length: u16,
    /// With its prefix.
    name_length: u8,
    prefix_length: u8,
    parent: u32,
    /// The first element that is not inside this one.
    next: u32,
    /// Zero until it is known.
    meaning: Cell<u64>,
}

impl Element {
    fn end(&self) -> u32 {
        self.content_end + u32::from(self.end_tag_length)
    }
}

impl Xml {
    /// Gives the text back if it is not well-formed, defines entities, is nested too deeply, or has
    /// more than `limit` elements.
    pub fn parse(name: &str, text: String, limit: usize) -> Result<Self, String> {
        match index(&text, limit) {
            Some(elements) => Ok(Self {
                name: name.to_owned(),
                text,
                elements,
            }),
            None => Err(text),
        }
    }

    pub fn root(&self) -> Node<'_> {
        Node::new(self, 0)
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn element_count(&self) -> usize {
        self.elements.len()
    }
}

fn index(text: &str, limit: usize) -> Option<Vec<Element>> {
    let body = text.trim_start_matches('\u{feff}');
    let offset = (text.len() - body.len()) as u64;
    let mut reader = Reader::from_str(body);
    let mut elements = Vec::<Element>::new();
    let mut open = Vec::new();
    loop {
        let start = u32::try_from(offset + reader.buffer_position()).ok()?;
        let event = reader.read_event().ok()?;
        let end = u32::try_from(offset + reader.buffer_position()).ok()?;
        match &event {
            Event::Start(tag) | Event::Empty(tag) => {
                let is_second_root = open.is_empty() && !elements.is_empty();
                let is_past_limits = open.len() >= DEPTH_LIMIT || elements.len() >= limit;
                if is_second_root || is_past_limits || !is_well_formed(tag) {
                    return None;
                }
                let name = tag.name().0;
                let number = elements.len() as u32;
                elements.push(Element {
                    start,
                    content_start: end,
                    content_end: end,
                    end_tag_length: 0,
                    name_length: u8::try_from(name.len()).ok()?,
                    prefix_length: u8::try_from(name.find(':').map_or(0, |colon| colon + 1))
                        .ok()?,
                    parent: open.last().copied().unwrap_or(number),
                    next: number + 1,
                    meaning: Cell::new(0),
                });
                if matches!(event, Event::Start(_)) {
                    open.push(number);
                }
            }
            Event::End(_) => {
                let next = elements.len() as u32;
                let element = &mut elements[open.pop()? as usize];
                element.content_end = start;
                element.end_tag_length = u16::try_from(end - start).ok()?;
                element.next = next;
            }
            Event::DocType(definition) if definition.contains('[') => return None,
            Event::Eof if open.is_empty() && !elements.is_empty() => break,
            Event::Eof => return None,
            _ => {}
        }
    }
    elements.push(Element {
        parent: elements.len() as u32,
        ..Element::default()
    });
    elements.shrink_to_fit();
    Some(elements)
}

fn is_well_formed(tag: &BytesStart) -> bool {
    let mut attributes = tag.attributes();
    let mut numbered = attributes.with_checks(false).enumerate();
    !tag.name().0.is_empty()
        && numbered.all(|(number, found)| number < ATTRIBUTE_LIMIT && found.is_ok())
}
