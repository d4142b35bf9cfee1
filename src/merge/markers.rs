//! Conflict markers, for resolving a conflict in an editor.

use super::encoding::{Encoding, Text, check_unmixed};
use super::line_ends::{self, LineEnd};
use super::sides::Sides;
use super::three_way::Alignment;
use super::{Unmerged, merge};

const MINE: &[u8] = b"<<<<<<< mine";
const BASE: &[u8] = b"||||||| base";
const DIVIDER: &[u8] = b"=======";
const THEIRS: &[u8] = b">>>>>>> theirs";

/// The merge with git-style conflict markers, in the file's own encoding and line ends.
///
/// If [`merge`] fails although no lines overlap, as with broken JSON, or if the sides' encodings do
/// not go together, every change is marked. Fails for what is binary or too large, or cannot be
/// read or written as UTF-16.
pub fn with_markers(base: &[u8], mine: &[u8], theirs: &[u8]) -> Result<Vec<u8>, Unmerged> {
    super::check_sizes(&[base, mine, theirs])?;
    if let done @ Ok(_) = merge(base, mine, theirs) {
        return done;
    }
    let texts = Sides { base, mine, theirs }.try_map(Text::decode)?;
    let encoding = texts
        .as_ref()
        .map(|text| text.encoding)
        .only_change()
        .unwrap_or(texts.mine.encoding);
    let bodies = texts.as_ref().map(|text| &*text.body);
    let unified = line_ends::unified(bodies);
    let bodies = unified.as_ref().map(|body| &**body);

    let end = [bodies.mine, bodies.theirs, bodies.base]
        .into_iter()
        .find_map(LineEnd::first_in)
        .unwrap_or(LineEnd::Lf);
    let alignment = Alignment::new(bodies);
    let overlaps = alignment
        .regions()
        .any(|region| region.only_change().is_none());
    if overlaps {
        let marked = mark(&alignment, end, Mark::Overlaps);
        if check_unmixed(&texts.mine, &texts.theirs, encoding, &marked).is_ok() {
            return encoding.encode(marked);
        }
    }
    encoding.encode(mark(&alignment, end, Mark::EveryChange))
}

#[derive(PartialEq)]
enum Mark {
    Overlaps,
    EveryChange,
}

fn mark(alignment: &Alignment, end: LineEnd, what: Mark) -> Vec<u8> {
    let mut out = Vec::new();
    for region in alignment.regions() {
        let may_go_unmarked = what == Mark::Overlaps || region.mine == region.theirs;
        if may_go_unmarked && let Some(lines) = region.only_change() {
            alignment.table.write(lines, &mut out);
            continue;
        }
        for (marker, lines) in [
            (MINE, region.mine),
            (BASE, region.base),
            (DIVIDER, region.theirs),
            (THEIRS, &[]),
        ] {
            out.extend_from_slice(marker);
            out.extend_from_slice(end.bytes());
            alignment.table.write(lines, &mut out);
            if !out.ends_with(b"\n") {
                out.extend_from_slice(end.bytes());
            }
        }
    }
    out
}

/// Whether any labelled marker of [`with_markers`] is left, or a whole conflict with other labels.
///
/// A divider alone is no marker, since it also underlines headings. Nor is `>>>>>>>` alone, which
/// also quotes mail.
pub fn has_markers(content: &[u8]) -> bool {
    match Encoding::detect(content) {
        // Lossy, because damage elsewhere in the file must not hide a marker.
        (encoding, rest) if encoding.is_utf16() => is_marked(
            String::from_utf16_lossy(&encoding.units(rest).collect::<Vec<_>>()).as_bytes(),
        ),
        (_, rest) => is_marked(rest),
    }
}

fn is_marked(text: &[u8]) -> bool {
    let lines = || {
        text.split(|&byte| matches!(byte, b'\n' | b'\r'))
            .map(<[u8]>::trim_ascii_end)
    };
    let is_like = |line: &[u8], marker: &[u8]| {
        line.strip_prefix(&marker[..DIVIDER.len()])
            .is_some_and(|label| label.is_empty() || label.starts_with(b" "))
    };
    if lines().any(|line| [MINE, BASE, THEIRS].contains(&line.trim_ascii_start())) {
        return true;
    }
    // One pass serves all three, so that they count only in this order.
    let mut rest = lines();
    [MINE, DIVIDER, THEIRS]
        .into_iter()
        .all(|marker| rest.any(|line| is_like(line, marker)))
}
