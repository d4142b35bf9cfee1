//! TOML and YAML merge by lines, but both sides may have added the same key in different places.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use saphyr_parser::{Event, Parser};
use toml::de::DeTable;

use super::encoding::Text;
use super::formats::{Format, has_extension};
use super::{Clashes, Sides, Unmerged, excerpt, text};

/// A larger file is not checked: it is data rather than settings, and parsing takes many times its
/// size in memory.
const CHECK_LIMIT: usize = 1 << 20;

pub const TOML: Keyed = Keyed {
    name: "TOML",
    extensions: &["toml"],
    repeats: repeats_in_toml,
};

pub const YAML: Keyed = Keyed {
    name: "YAML",
    extensions: &["yaml", "yml"],
    repeats: repeats_in_yaml,
};

pub struct Keyed {
    name: &'static str,
    extensions: &'static [&'static str],
    repeats: fn(&str) -> Repeats,
}

/// How often each key stands where it already stood.
type Repeats = BTreeMap<String, usize>;

impl Format for Keyed {
    fn recognises(&self, path: &Path, _content: &[u8]) -> bool {
        has_extension(path, self.extensions)
    }

    fn merge(&self, sides: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
        let merged = text::by_lines(sides, clashes)?;
        match self.newly_repeated(sides, &merged) {
            None => Ok(merged),
            Some(key) => Err(Unmerged::doubt(format!(
                "the merged {} would have the key {} twice",
                self.name,
                excerpt(key.as_bytes())
            ))),
        }
    }
}

impl Keyed {
    fn newly_repeated(&self, sides: Sides<&[u8]>, merged: &[u8]) -> Option<String> {
        let repeats = self.repeats_in(merged)?;
        if repeats.is_empty() {
            return None;
        }
        let known = [self.repeats_in(sides.mine)?, self.repeats_in(sides.theirs)?];
        let mut repeats = repeats.into_iter();
        let new = repeats.find(|(key, count)| known.iter().all(|side| side.get(key) < Some(count)));
        new.map(|(key, _)| key)
    }

    fn repeats_in(&self, content: &[u8]) -> Option<Repeats> {
        if content.len() > CHECK_LIMIT {
            return None;
        }
        let text = Text::decode(content).ok()?;
        Some((self.repeats)(&String::from_utf8_lossy(&text.body)))
    }
}

fn repeats_in_toml(text: &str) -> Repeats {
    let mut repeats = Repeats::new();
    let (_, errors) = DeTable::parse_recoverable(text);
    for error in errors {
        // The library tells its errors apart only by their text.
        let message = error.message();
        let is_repeat =
            message.starts_with("duplicate key") || message.starts_with("cannot extend");
        if is_repeat && let Some(key) = error.span().and_then(|span| text.get(span)) {
            *repeats.entry(key.to_owned()).or_default() += 1;
        }
    }
    repeats
}

/// A YAML collection whose end is still to come.
enum Open {
    Sequence,
    Mapping { keys: HashSet<String>, at_key: bool },
}

/// Reads up to the first fault, since a template is YAML only in part.
fn repeats_in_yaml(text: &str) -> Repeats {
    let mut repeats = Repeats::new();
    let mut open = Vec::new();
    for (event, _) in Parser::new_from_str(text).map_while(Result::ok) {
        if matches!(event, Event::SequenceEnd | Event::MappingEnd) {
            open.pop();
            continue;
        }
        if let Some(Open::Mapping { keys, at_key }) = open.last_mut() {
            if *at_key
                && let Event::Scalar(key, ..) = &event
                && !keys.insert(key.to_string())
            {
                *repeats.entry(key.to_string()).or_default() += 1;
            }
            *at_key = !*at_key;
        }
        match event {
            Event::SequenceStart(..) => open.push(Open::Sequence),
            Event::MappingStart(..) => open.push(Open::Mapping {
                keys: HashSet::new(),
                at_key: true,
            }),
            _ => {}
        }
    }
    repeats
}
