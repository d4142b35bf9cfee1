//! Chooses the merger for a file.

use std::path::Path;

use super::{Side, Sides, Unmerged, check_sizes, json, keys, notebook, office, table, text};

/// What becomes of a place that the two sides changed in different ways.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Clashes {
    /// The file is a conflict.
    Refuse,
    Prefer(Side),
    /// Both sides' lines stay, theirs first. Only for text.
    KeepBoth,
}

impl Clashes {
    /// The side that changed `values`, or the winner if both did.
    pub(super) fn choose<T: PartialEq>(
        self,
        values: Sides<T>,
        place: impl FnOnce() -> String,
    ) -> Result<Side, Unmerged> {
        match values.changed_side() {
            Some(side) => Ok(side),
            None => self.winner(place),
        }
    }

    /// The side that wins at the clash in `place`, such as `Sheet1!B3`.
    pub(super) fn winner(self, place: impl FnOnce() -> String) -> Result<Side, Unmerged> {
        match self {
            Self::Prefer(side) => Ok(side),
            Self::Refuse | Self::KeepBoth => Err(Unmerged::Clash(place())),
        }
    }
}

/// A kind of file that merges by its own parts instead of by lines.
pub(super) trait Format {
    fn recognises(&self, path: &Path, content: &[u8]) -> bool;

    fn merge(&self, sides: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>, Unmerged>;

    /// What a reader sees in the file, a line for each paragraph or cell. `None` if the file is
    /// text already, or cannot be read.
    fn as_text(&self, _content: &[u8]) -> Option<String> {
        None
    }
}

/// The first that recognises a file merges it.
const FORMATS: &[&dyn Format] = &[
    &office::Office,
    &notebook::Notebook,
    &table::CSV,
    &table::TSV,
    &keys::TOML,
    &keys::YAML,
    &json::Json,
];

/// Applies both sides' changes to the base, in the way that suits the file's format.
pub fn merge_file(path: &Path, sides: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
    check_sizes(&sides.all())?;
    if let Some(only_change) = sides.only_change() {
        return Ok(only_change.to_vec());
    }
    match format_of(path, sides.base) {
        Some(format) => format.merge(sides, clashes),
        None => text::by_lines(sides, clashes),
    }
}

/// A document that is not text, as text for people to compare.
pub fn as_text(path: &Path, content: &[u8]) -> Option<String> {
    format_of(path, content)?.as_text(content)
}

fn format_of(path: &Path, content: &[u8]) -> Option<&'static dyn Format> {
    let mut formats = FORMATS.iter().copied();
    formats.find(|format| format.recognises(path, content))
}

pub(super) fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    let own = path.extension().unwrap_or_default();
    extensions
        .iter()
        .any(|known| own.eq_ignore_ascii_case(known))
}
