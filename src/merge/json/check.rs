//! Edits that are lines apart can still break JSON together: by a comma, a bracket, or a key that
//! both sides added.

use std::collections::HashSet;
use std::fmt;

use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use crate::merge::{Sides, Unmerged};

/// Refuses a merge of three JSON documents that has a fault which neither side had.
pub fn check(sides: Sides<&[u8]>, merged: &[u8]) -> Result<(), Unmerged> {
    if sides.all().into_iter().all(parses) {
        return check_strict(sides, merged);
    }
    if !super::begins_like_json(sides.base) {
        return Ok(());
    }
    let Some(sides) = sides.map(without_comments).transpose() else {
        return Ok(());
    };
    let merged = without_comments(merged).ok_or(Unmerged::BrokenJson)?;
    check_strict(sides.as_ref().map(Vec::as_slice), &merged)
}

/// `None` unless what remains is JSON.
fn without_comments(text: &[u8]) -> Option<Vec<u8>> {
    let mut strict = text.to_vec();
    json_strip_comments::strip_slice(&mut strict).ok()?;
    parses(&strict).then_some(strict)
}

fn check_strict(sides: Sides<&[u8]>, merged: &[u8]) -> Result<(), Unmerged> {
    if !parses(merged) {
        Err(Unmerged::BrokenJson)
    } else if repeats_a_key(merged) && !repeats_a_key(sides.mine) && !repeats_a_key(sides.theirs) {
        Err(Unmerged::DuplicateJsonKey)
    } else {
        Ok(())
    }
}

/// Checks syntax alone, so it takes any depth, any size of number, and strings in a code page.
fn parses(text: &[u8]) -> bool {
    serde_json::from_slice::<IgnoredAny>(text).is_ok()
}

fn repeats_a_key(text: &[u8]) -> bool {
    serde_json::from_slice(text).is_ok_and(|RepeatsKey(repeats)| repeats)
}

/// Whether any object within a value has the same key twice. Most readers would silently drop one
/// of the two.
struct RepeatsKey(bool);

impl<'de> Deserialize<'de> for RepeatsKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self(false))
    }
}

impl<'de> Visitor<'de> for RepeatsKey {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("any JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        let mut keys = HashSet::new();
        while let Some((key, Self(within))) = map.next_entry::<String, Self>()? {
            if within || !keys.insert(key) {
                self.0 = true;
            }
        }
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(Self(within)) = items.next_element()? {
            if within {
                self.0 = true;
            }
        }
        Ok(self)
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_str<E>(self, _: &str) -> Result<Self, E> {
        Ok(self)
    }
}
