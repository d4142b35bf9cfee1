//! What all merges of text share: the encoding, the line ends, and trying lines first.

use super::encoding::{self, Encoding, Text};
use super::line_ends::{self, LineEnd};
use super::three_way::Alignment;
use super::{Clashes, Sides, Unmerged, json, union};

/// The outcome of a merge by keys or cells. `None` if a version is not in the format after all.
pub type Attempt = Option<Result<Vec<u8>, Unmerged>>;

pub fn by_lines(saved: Sides<&[u8]>, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
    lines_then_parts(saved, clashes, |_| None)
}

/// Keeps git's result where it has one. Otherwise `by_parts` gets the decoded texts.
pub fn lines_then_parts(
    saved: Sides<&[u8]>,
    clashes: Clashes,
    by_parts: impl FnOnce(Sides<&[u8]>) -> Attempt,
) -> Result<Vec<u8>, Unmerged> {
    let versions = Versions::decode(saved)?;
    versions.merge_lines().or_else(|cause| {
        let attempt = versions.merge_parts(clashes, by_parts);
        attempt.unwrap_or_else(|| versions.resolve_lines(clashes, cause))
    })
}

/// For a format in which even a clean merge of lines can mislead.
pub fn parts_then_lines(
    saved: Sides<&[u8]>,
    clashes: Clashes,
    by_parts: impl FnOnce(Sides<&[u8]>) -> Attempt,
) -> Result<Vec<u8>, Unmerged> {
    let versions = Versions::decode(saved)?;
    match versions.merge_parts(clashes, by_parts) {
        Some(Ok(merged)) => Ok(merged),
        Some(Err(cause)) => versions.merge_lines().or(Err(cause)),
        None => versions
            .merge_lines()
            .or_else(|cause| versions.resolve_lines(clashes, cause)),
    }
}

/// For versions whose lines are known to merge wrongly.
pub fn only_parts(
    saved: Sides<&[u8]>,
    by_parts: impl FnOnce(Sides<&[u8]>) -> Result<Vec<u8>, Unmerged>,
) -> Result<Vec<u8>, Unmerged> {
    let versions = Versions::decode(saved)?;
    versions.finish(by_parts(versions.bodies()))
}

struct Versions<'a> {
    saved: Sides<&'a [u8]>,
    texts: Sides<Text<'a>>,
    /// That of the result.
    encoding: Encoding,
}

impl<'a> Versions<'a> {
    fn decode(saved: Sides<&'a [u8]>) -> Result<Self, Unmerged> {
        let texts = saved.try_map(Text::decode)?;
        let encodings = texts.as_ref().map(|text| text.encoding);
        let encoding = encodings.only_change().ok_or(Unmerged::MixedEncodings)?;
        Ok(Self {
            saved,
            texts,
            encoding,
        })
    }

    fn bodies(&self) -> Sides<&[u8]> {
        self.texts.as_ref().map(|text| &*text.body)
    }

    fn merge_lines(&self) -> Result<Vec<u8>, Unmerged> {
        // To git, a UTF-8 mark is part of the first line. That can change how lines pair up, so its
        // view goes first.
        let encodings = self.texts.as_ref().map(|text| text.encoding).all();
        let git_sees_a_mark = encodings.contains(&Encoding::MarkedUtf8)
            && !encodings.into_iter().any(Encoding::is_utf16);
        if git_sees_a_mark && let Ok(merged) = Alignment::new(self.saved).merge(Clashes::Refuse) {
            return self.finish(Ok(Text::decode(&merged)?.body.into_owned()));
        }
        self.finish(merge_bodies(self.bodies()))
    }

    fn merge_parts(
        &self,
        clashes: Clashes,
        by_parts: impl FnOnce(Sides<&[u8]>) -> Attempt,
    ) -> Attempt {
        if clashes == Clashes::KeepBoth {
            return None;
        }
        Some(self.finish(by_parts(self.bodies())?))
    }

    /// Merges lines that did not merge for this `cause`, if `clashes` says how.
    fn resolve_lines(&self, clashes: Clashes, cause: Unmerged) -> Result<Vec<u8>, Unmerged> {
        if clashes == Clashes::Refuse || cause == Unmerged::CarriageReturns {
            return Err(cause);
        }
        let unified = line_ends::unified(self.bodies());
        let bodies = unified.as_ref().map(|body| &**body);
        if clashes == Clashes::KeepBoth {
            self.finish(union::merge(bodies))
        } else {
            self.finish(Alignment::new(bodies).merge(clashes))
        }
    }

    fn finish(&self, merged: Result<Vec<u8>, Unmerged>) -> Result<Vec<u8>, Unmerged> {
        let body = merged.map_err(|cause| encoding::blame(self.bodies(), cause))?;
        encoding::check_unmixed(&self.texts.mine, &self.texts.theirs, self.encoding, &body)?;
        json::check(self.bodies(), &body)?;
        self.encoding.encode(body)
    }
}

/// Merges decoded text, and looks past line ends only if it does not merge as it stands.
fn merge_bodies(bodies: Sides<&[u8]>) -> Result<Vec<u8>, Unmerged> {
    let cause = match Alignment::new(bodies).merge(Clashes::Refuse) {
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
    let merged = Alignment::new(converted.as_ref().map(Vec::as_slice)).merge(Clashes::Refuse)?;
    // Unless a side converted the whole file, this result has line ends that nobody chose. It only
    // shows the cause.
    if conversion.is_some() {
        Ok(merged)
    } else {
        Err(Unmerged::LineEnds)
    }
}
