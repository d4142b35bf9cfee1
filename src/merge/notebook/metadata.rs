//! Metadata, in which what a person chose lies among what a program noted down.

use crate::merge::json::{self, Kind, Place, Value, object};
use crate::merge::{Side, Sides, Unmerged};

/// Merges as any JSON, except that `winner` has its way with the `unimportant` keys.
pub fn merge(
    values: Sides<Option<&Value>>,
    unimportant: &[&[u8]],
    winner: Side,
    place: &Place,
) -> Result<Option<Vec<u8>>, Unmerged> {
    let objects = values.map(|value| value.filter(|it| it.kind == Kind::Object));
    let Some(objects) = objects.transpose() else {
        return json::merge_members(values, place);
    };
    let merged = object::merge(objects, place, |key, values, place| {
        if unimportant.contains(&key) {
            Ok(either(values, winner))
        } else {
            merge(values, unimportant, winner, place)
        }
    });
    merged.map(Some)
}

pub fn either(values: Sides<Option<&Value>>, winner: Side) -> Option<Vec<u8>> {
    let changed = values.map(|value| Some(value?.digest)).changed_side();
    text_of(values.take(changed.unwrap_or(winner)))
}

pub fn text_of(value: Option<&Value>) -> Option<Vec<u8>> {
    value.map(|value| value.text.to_vec())
}
