//! Merges JSON by key. The result is pieced together from the bytes of the two sides.

pub mod array;
mod check;
mod indentation;
pub mod layout;
pub mod object;
mod place;
mod tree;

use std::path::Path;

use super::encoding::Encoding;
use super::formats::Format;
use super::text::{self, Attempt};
use super::{Clashes, Sides, Unmerged, line_ends};
use tree::Unread;

pub use check::check;
pub use place::Place;
pub use tree::{Document, Kind, Value};

pub struct Json;

impl Format for Json {
    fn recognises(&self, _path: &Path, content: &[u8]) -> bool {
        let (_, body) = Encoding::detect(content);
        begins_like_json(body)
    }

    fn merge(&self, sides: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
        text::lines_then_parts(sides, clashes, |bodies| {
            merge_documents(bodies, clashes, |roots, place| {
                Some(merge_values(roots, place))
            })
        })
    }
}

fn begins_like_json(body: &[u8]) -> bool {
    // Passing over NUL bytes reads the start of UTF-16 too.
    let first = body
        .iter()
        .find(|byte| **byte != 0 && !byte.is_ascii_whitespace());
    matches!(first, Some(b'{' | b'[' | b'/'))
}

/// Reads three documents, has `merge_roots` merge their values, and reads the result again.
pub fn merge_documents(
    bodies: Sides<&[u8]>,
    clashes: Clashes,
    merge_roots: impl FnOnce(Sides<&Value>, &Place) -> Attempt,
) -> Attempt {
    let bodies = indentation::unified(line_ends::unified(bodies));
    let documents = match bodies.as_ref().try_map(|body| Document::read(body)) {
        Ok(documents) => documents,
        Err(Unread::NotJson) => return None,
        Err(Unread::PastLimit(cause)) => return Some(Err(cause)),
    };
    let place = Place::root(clashes);
    let root = merge_roots(documents.as_ref().map(|document| &document.root), &place)?;
    Some(root.and_then(|root| {
        let before = layout::merge_filler(documents.as_ref().map(|it| it.before), &place)?;
        let after = layout::merge_filler(documents.as_ref().map(|it| it.after), &place)?;
        let merged = [before, &root, after].concat();
        drop(documents);
        match Document::read(&merged) {
            Ok(_) => Ok(merged),
            Err(Unread::NotJson) => Err(Unmerged::BrokenJson),
            Err(Unread::PastLimit(cause)) => Err(cause),
        }
    }))
}

pub fn merge_values(values: Sides<&Value>, place: &Place) -> Result<Vec<u8>, Unmerged> {
    if let Some(text) = values.map(|value| value.text).only_change() {
        return Ok(text.to_vec());
    }
    match values.map(|value| value.kind).all() {
        [Kind::Object, Kind::Object, Kind::Object] => {
            object::merge(values, place, |_, members, place| {
                merge_members(members, place)
            })
        }
        [Kind::Array, Kind::Array, Kind::Array] => array::merge_plain(values, place),
        _ => {
            let side = place.choose(values.map(|value| value.digest))?;
            Ok(values.take(side).text.to_vec())
        }
    }
}

/// Merges the values of a key that some versions may lack. `None` if the result lacks it.
pub fn merge_members(
    values: Sides<Option<&Value>>,
    place: &Place,
) -> Result<Option<Vec<u8>>, Unmerged> {
    if let Some(values) = values.transpose() {
        return merge_values(values, place).map(Some);
    }
    let side = place.choose(values.map(|value| Some(value?.digest)))?;
    Ok(values.take(side).map(|value| value.text.to_vec()))
}
