//! Three-way merges and diffs of file contents. Pure: bytes in, bytes out.
//!
//! A wrong merge is worse than a conflict, so every doubt ends in an [`Unmerged`] that names its
//! cause. `docs/merging.md` has the rules as a user sees them.

mod diff;
mod encoding;
mod formats;
mod json;
mod line_ends;
mod lines;
mod markers;
mod sequence;
mod sides;
mod three_way;
mod unified;

#[cfg(test)]
mod tests;

use encoding::{Encoding, Text};
use line_ends::LineEnd;
use three_way::Alignment;

pub use formats::{Clashes, as_text, merge_file};
pub use markers::{has_markers, with_markers};
pub use sides::{Side, Sides};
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

/// Applies both sides' changes to `base`.
pub fn merge(base: &[u8], mine: &[u8], theirs: &[u8]) -> Result<Vec<u8>, Unmerged> {
    let saved = Sides { base, mine, theirs };
    check_sizes(&saved.all())?;
    if let Some(only_change) = saved.only_change() {
        return Ok(only_change.to_vec());
    }

    let texts = saved.try_map(Text::decode)?;
    let encodings = texts.as_ref().map(|text| text.encoding);
    let bodies = texts.as_ref().map(|text| &*text.body);
    let encoding = encodings.only_change().ok_or(Unmerged::MixedEncodings)?;

    // To git, a UTF-8 mark is part of the first line. That can change how lines pair up, so its
    // view goes first.
    let git_sees_a_mark = encodings.all().contains(&Encoding::MarkedUtf8)
        && !encodings.all().into_iter().any(Encoding::is_utf16);
    let body = if git_sees_a_mark && let Ok(merged) = Alignment::new(saved).merge() {
        Text::decode(&merged)?.body.into_owned()
    } else {
        merge_bodies(bodies).map_err(|cause| encoding::blame(bodies, cause))?
    };

    encoding::check_unmixed(&texts.mine, &texts.theirs, encoding, &body)?;
    json::check(bodies, &body)?;
    encoding.encode(body)
}

/// Merges decoded text, and looks past line ends only if it does not merge as it stands.
fn merge_bodies(bodies: Sides<&[u8]>) -> Result<Vec<u8>, Unmerged> {
    let cause = match Alignment::new(bodies).merge() {
        Ok(merged) => return Ok(merged),
        Err(cause) => cause,
    };
    if bodies.all().into_iter().any(line_ends::are_bare_returns) {
        return Err(Unmerged::CarriageReturns);
    }
    if !line_ends::differ(bodies) {
        return Err(cause);
    }
    let conversion = line_ends::conversion(bodies);
    let converted = bodies.map(|body| conversion.unwrap_or(LineEnd::Lf).apply(body));
    let merged = Alignment::new(converted.as_ref().map(Vec::as_slice)).merge()?;
    // Unless a side converted the whole file, this result has line ends that nobody chose. It only
    // shows the cause.
    if conversion.is_some() {
        Ok(merged)
    } else {
        Err(Unmerged::LineEnds)
    }
}

fn check_sizes(contents: &[&[u8]]) -> Result<(), Unmerged> {
    if contents
        .iter()
        .any(|content| content.len() as u64 > SIZE_LIMIT)
    {
        Err(Unmerged::TooLarge)
    } else {
        Ok(())
    }
}
