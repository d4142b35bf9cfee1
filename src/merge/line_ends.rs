//! Recognises that an editor converted a file's line ends, so that this does not count as changing
//! every line.

use std::borrow::Cow;
use std::collections::HashSet;

use super::lines;
use super::sides::Sides;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LineEnd {
    Lf,
    CrLf,
}

impl LineEnd {
    /// The line end of the first line that has one.
    pub fn first_in(text: &[u8]) -> Option<Self> {
        ended_lines(text).next().map(|(_, end)| end)
    }

    pub fn bytes(self) -> &'static [u8] {
        match self {
            Self::Lf => b"\n",
            Self::CrLf => b"\r\n",
        }
    }

    /// `text` with this line end in place of each that it has.
    pub fn apply(self, text: &[u8]) -> Vec<u8> {
        let mut converted = Vec::with_capacity(text.len());
        for line in lines::split(text) {
            match split_end(line) {
                Some((content, _)) => {
                    converted.extend_from_slice(content);
                    converted.extend_from_slice(self.bytes());
                }
                None => converted.extend_from_slice(line),
            }
        }
        converted
    }
}

/// Whether the three texts together use both kinds of line end.
pub fn differ(texts: Sides<&[u8]>) -> bool {
    let mut ends = texts
        .all()
        .into_iter()
        .flat_map(ended_lines)
        .map(|(_, end)| end);
    ends.next()
        .is_some_and(|first| ends.any(|end| end != first))
}

/// Whether `text` is saved as on classic Mac OS, which makes it one long line.
pub fn are_bare_returns(text: &[u8]) -> bool {
    !text.contains(&b'\n') && text.trim_ascii_end().contains(&b'\r')
}

/// The line end to which one side, or both, converted the whole file.
pub fn conversion(texts: Sides<&[u8]>) -> Option<LineEnd> {
    match (
        converted_to(texts.base, texts.mine),
        converted_to(texts.base, texts.theirs),
    ) {
        (Some(mine), Some(theirs)) if mine != theirs => None,
        (mine, theirs) => mine.or(theirs),
    }
}

/// The three texts, all converted if a side converted its line ends.
pub fn unified(texts: Sides<&[u8]>) -> Sides<Cow<'_, [u8]>> {
    match conversion(texts) {
        Some(end) => texts.map(|text| Cow::Owned(end.apply(text))),
        None => texts.map(Cow::Borrowed),
    }
}

fn converted_to(base: &[u8], side: &[u8]) -> Option<LineEnd> {
    let target = LineEnd::first_in(side)?;
    if ended_lines(side).any(|(_, end)| end != target) {
        return None;
    }
    // Deleting the few odd lines of a mixed file also leaves one kind of line end, but converts
    // nothing.
    let odd: HashSet<_> = ended_lines(base)
        .filter(|&(_, end)| end != target)
        .map(|(content, _)| content)
        .collect();
    let keeps_an_odd_line = ended_lines(side).any(|(content, _)| odd.contains(content));
    if keeps_an_odd_line {
        Some(target)
    } else {
        None
    }
}

fn ended_lines(text: &[u8]) -> impl Iterator<Item = (&[u8], LineEnd)> {
    lines::split(text).filter_map(split_end)
}

fn split_end(line: &[u8]) -> Option<(&[u8], LineEnd)> {
    [LineEnd::CrLf, LineEnd::Lf]
        .into_iter()
        .find_map(|end| Some((line.strip_suffix(end.bytes())?, end)))
}
