//! JSON as a tree of slices of its text.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;
use std::ops::Range;

use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use crate::merge::Unmerged;
use crate::merge::sequence::digest;

const DEPTH_LIMIT: usize = 64;

/// For each version. An array of numbers counts as one value.
const VALUE_LIMIT: usize = 1_000_000;

pub enum Unread {
    NotJson,
    PastLimit(Unmerged),
}

pub struct Document<'a> {
    /// Space and comments.
    pub before: &'a [u8],
    pub root: Value<'a>,
    pub after: &'a [u8],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Object,
    Array,
    /// Merges only as a whole: a scalar, an object that repeats a key, or an array of numbers,
    /// which may well be a point or a colour.
    Whole,
}

pub struct Value<'a> {
    pub text: &'a [u8],
    /// The same whatever the spacing, comments, escapes and order of keys.
    pub digest: u64,
    pub kind: Kind,
    pub entries: Box<[Entry<'a>]>,
}

/// A member of an object, or an item of an array.
pub struct Entry<'a> {
    /// The text between the previous entry, or the opening bracket, and this one.
    pub gap: &'a [u8],
    /// The key and the colon. Empty in an array.
    pub head: &'a [u8],
    pub key: Cow<'a, [u8]>,
    pub value: Value<'a>,
}

impl<'a> Value<'a> {
    pub fn get(&self, key: &str) -> Option<&Self> {
        let entry = self
            .entries
            .iter()
            .find(|entry| entry.key == key.as_bytes())?;
        Some(&entry.value)
    }

    pub fn items(&self) -> impl Iterator<Item = &Self> {
        self.entries.iter().map(|entry| &entry.value)
    }

    /// The text between the last entry and the closing bracket.
    pub fn last_gap(&self) -> &'a [u8] {
        let length = |entry: &Entry| entry.gap.len() + entry.head.len() + entry.value.text.len();
        let start = 1 + self.entries.iter().map(length).sum::<usize>();
        let end = self.text.len().saturating_sub(1);
        self.text.get(start..end).unwrap_or_default()
    }
}

impl<'a> Document<'a> {
    pub fn read(text: &'a [u8]) -> Result<Self, Unread> {
        let plain = plain(text).ok_or(Unread::NotJson)?;
        let root = serde_json::from_str(&plain).or(Err(Unread::NotJson))?;
        let mut reader = Reader {
            text,
            plain: &plain,
            values_left: VALUE_LIMIT,
        };
        let span = reader.span(root);
        Ok(Self {
            before: &text[..span.start],
            root: reader.value(root, 0)?,
            after: &text[span.end..],
        })
    }
}

/// Strict JSON with everything at the same offset as in `text`: no comments, trailing commas or
/// code page.
fn plain(text: &[u8]) -> Option<String> {
    let ascii = |&byte: &u8| if byte.is_ascii() { byte } else { b'?' };
    let mut plain: Vec<_> = text.iter().map(ascii).collect();
    json_strip_comments::strip_slice(&mut plain).ok()?;
    String::from_utf8(plain).ok()
}

struct Reader<'a, 'p> {
    text: &'a [u8],
    plain: &'p str,
    values_left: usize,
}

impl<'a> Reader<'a, '_> {
    fn span(&self, raw: &RawValue) -> Range<usize> {
        let start = raw.get().as_ptr().addr() - self.plain.as_ptr().addr();
        start..start + raw.get().len()
    }

    fn value(&mut self, raw: &RawValue, depth: usize) -> Result<Value<'a>, Unread> {
        let text = &self.text[self.span(raw)];
        let whole = |digest| Value {
            text,
            digest,
            kind: Kind::Whole,
            entries: Box::default(),
        };
        let kind = match raw.get().as_bytes() {
            [b'{', ..] => Kind::Object,
            [b'[', within @ .., _] if !are_numbers(within) => Kind::Array,
            [b'[', ..] => {
                return Ok(whole(digest(
                    raw.get().replace([' ', '\t', '\r', '\n'], ""),
                )));
            }
            [b'"', ..] => return Ok(whole(digest(("string", unquoted(text))))),
            _ => return Ok(whole(digest(text))),
        };
        let entries = self.entries(raw, depth)?;
        let mut contents: Vec<_> = entries
            .iter()
            .map(|entry| digest((&entry.key, entry.value.digest)))
            .collect();
        if kind == Kind::Object {
            let keys: HashSet<_> = entries.iter().map(|entry| &entry.key).collect();
            if keys.len() < entries.len() {
                return Ok(whole(digest(contents)));
            }
            contents.sort_unstable();
        }
        let digest = digest((kind, contents));
        Ok(Value {
            text,
            digest,
            kind,
            entries,
        })
    }

    fn entries(&mut self, raw: &RawValue, depth: usize) -> Result<Box<[Entry<'a>]>, Unread> {
        let past_limit = |cause: String| Unread::PastLimit(Unmerged::Doubt(cause));
        if depth >= DEPTH_LIMIT {
            return Err(past_limit(format!(
                "the JSON is nested more than {DEPTH_LIMIT} deep"
            )));
        }
        // The syntax is known to be right, so only the limit can stop this.
        let children = serde_json::Deserializer::from_str(raw.get())
            .deserialize_any(Children(&mut self.values_left))
            .map_err(|_| past_limit(format!("the JSON has more than {VALUE_LIMIT} values")))?;
        let mut done = self.span(raw).start + 1;
        let mut entries = Vec::with_capacity(children.len());
        for (key, value) in children {
            let span = self.span(value);
            let key = key.map_or(span.start..span.start, |key| self.span(key));
            entries.push(Entry {
                gap: &self.text[done..key.start],
                head: &self.text[key.start..span.start],
                key: unquoted(&self.text[key]),
                value: self.value(value, depth + 1)?,
            });
            done = span.end;
        }
        Ok(entries.into())
    }
}

/// `true`, `false` and `null` count too: like numbers, they have meaning only by their position.
fn are_numbers(items: &[u8]) -> bool {
    !items.trim_ascii().is_empty() && !items.iter().any(|byte| b"\"[{".contains(byte))
}

/// A string in a code page keeps its escapes.
fn unquoted(string: &[u8]) -> Cow<'_, [u8]> {
    if string.contains(&b'\\')
        && let Ok(decoded) = serde_json::from_slice::<String>(string)
    {
        return Cow::Owned(decoded.into_bytes());
    }
    match string {
        [b'"', within @ .., b'"'] => Cow::Borrowed(within),
        _ => Cow::Borrowed(string),
    }
}

/// Reads the keys and values of one object or array, and counts them off an allowance.
struct Children<'a>(&'a mut usize);

impl Children<'_> {
    fn count<E: serde::de::Error>(&mut self) -> Result<(), E> {
        *self.0 = self
            .0
            .checked_sub(1)
            .ok_or_else(|| E::custom("too many values"))?;
        Ok(())
    }
}

impl<'de> Visitor<'de> for Children<'_> {
    type Value = Vec<(Option<&'de RawValue>, &'de RawValue)>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut children = Vec::new();
        while let Some((key, value)) = map.next_entry()? {
            self.count::<A::Error>()?;
            children.push((Some(key), value));
        }
        Ok(children)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self::Value, A::Error> {
        let mut children = Vec::new();
        while let Some(value) = items.next_element()? {
            self.count::<A::Error>()?;
            children.push((None, value));
        }
        Ok(children)
    }
}
