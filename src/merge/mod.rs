//! Three-way merges and diffs of file contents. Pure: bytes in, bytes out.
//!
//! A wrong merge is worse than a conflict, so every doubt ends in an [`Unmerged`] that names its
//! cause. `docs/merging.md` has the rules as a user sees them.

mod diff;
mod encoding;
mod formats;
mod json;
mod keys;
mod line_ends;
mod lines;
mod markers;
mod notebook;
mod office;
mod sequence;
mod sides;
mod table;
mod text;
mod three_way;
mod unified;
mod union;

#[cfg(test)]
mod tests;

pub use formats::{Clashes, as_text, merge_file};
pub use markers::{has_markers, with_markers};
pub use sides::{Side, Sides};
pub use text::by_lines;
pub use unified::unified_diff;

/// The most bytes that any one side may have. All three sides and the result are in memory at once.
pub const SIZE_LIMIT: u64 = 64 << 20;

/// Why two versions were not merged. The text is for users.
#[derive(Debug, Clone, PartialEq, Eq, serde::Serialize, serde::Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Unmerged {
    #[error("both sides changed the same lines")]
    Overlap,
    #[error("the two sides changed neighbouring lines, with no unchanged line between them")]
    Neighbours,
    #[error("the file is binary")]
    Binary,
    #[error("the file is larger than the merge limit of {} MiB", SIZE_LIMIT >> 20)]
    TooLarge,
    #[error("too many lines were moved or changed to tell whether the edits overlap")]
    TooManyChanges,
    #[error("the versions are in different text encodings")]
    MixedEncodings,
    #[error("the file is marked as UTF-16 but is not valid in that encoding")]
    BrokenUtf16,
    #[error("one side changed the line ends of lines that the other changed")]
    LineEnds,
    #[error("the file's line ends are bare carriage returns")]
    CarriageReturns,
    #[error("the merged file would not be valid JSON")]
    BrokenJson,
    #[error("the merged JSON would have the same key twice")]
    DuplicateJsonKey,
    /// Both sides changed this place in a document. Preferring a side settles it.
    #[error("both changed {0}")]
    Clash(String),
    /// The cause for which a document cannot be merged with certainty.
    #[error("{0}")]
    Doubt(String),
}

impl Unmerged {
    fn doubt(cause: impl Into<String>) -> Self {
        Self::Doubt(cause.into())
    }
}

/// Applies both sides' changes to `base`, line by line.
pub fn merge(base: &[u8], mine: &[u8], theirs: &[u8]) -> Result<Vec<u8>, Unmerged> {
    let saved = Sides { base, mine, theirs };
    check_sizes(&saved.all())?;
    match saved.only_change() {
        Some(only_change) => Ok(only_change.to_vec()),
        None => text::by_lines(saved, Clashes::Refuse),
    }
}

/// A name or a value from a file, made fit to stand in a reason.
fn excerpt(text: &[u8]) -> String {
    const LENGTH: usize = 40;
    let start = text.get(..4 * (LENGTH + 1)).unwrap_or(text);
    let start = String::from_utf8_lossy(start);
    let mut letters = start.chars().map(|letter| match letter {
        // These separate lines, or turn the direction of the text around them.
        '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => ' ',
        _ if letter.is_control() => ' ',
        _ => letter,
    });
    let mut shown: String = letters.by_ref().take(LENGTH).collect();
    if letters.next().is_some() {
        shown.push('…');
    }
    shown
}

/// Memory follows the number of lines, however short they are.
const LINE_LIMIT: usize = 4_000_000;

fn check_sizes(contents: &[&[u8]]) -> Result<(), Unmerged> {
    if contents
        .iter()
        .any(|content| content.len() as u64 > SIZE_LIMIT)
    {
        return Err(Unmerged::TooLarge);
    }
    let is_too_long = |content: &&[u8]| lines::split(content).nth(LINE_LIMIT).is_some();
    if contents.iter().any(is_too_long) {
        return Err(Unmerged::doubt(
            "the file is longer than the merge limit of 4 million lines",
        ));
    }
    Ok(())
}
