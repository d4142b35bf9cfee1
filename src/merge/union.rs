//! Keeps what either side wrote, and drops what either side removed: for logs and lists.

use std::ops::Range;

use gix_imara_diff::Token;

use super::diff::{self, common_ends};
use super::line_ends::LineEnd;
use super::lines::LineTable;
use super::{Side, Sides, Unmerged};

/// One side put `lines` in the place of the lines `replaced` of the base.
struct Edit<'a> {
    side: Side,
    replaced: Range<usize>,
    lines: &'a [Token],
}

pub fn merge(texts: Sides<&[u8]>) -> Result<Vec<u8>, Unmerged> {
    let ends = [texts.mine, texts.theirs, texts.base].map(LineEnd::first_in);
    let end = ends
        .into_iter()
        .flatten()
        .next()
        .unwrap_or(LineEnd::Lf)
        .bytes();
    let is_open = texts.map(|text| !text.is_empty() && !text.ends_with(b"\n"));
    let closed = texts.zip(is_open).map(|(text, is_open)| {
        if is_open {
            [text, end].concat()
        } else {
            text.to_vec()
        }
    });

    let mut table = LineTable::default();
    let lines = closed.as_ref().map(|text| table.read(text));
    let edits = edits(&lines, table.distinct())?;
    let mut merged = Vec::new();
    table.write(&apply(&lines.base, &edits), &mut merged);

    if is_open.only_change() == Some(true) && merged.ends_with(end) {
        merged.truncate(merged.len() - end.len());
    }
    Ok(merged)
}

/// Both sides' edits, in the order of the base.
fn edits(lines: &Sides<Vec<Token>>, distinct: u32) -> Result<Vec<Edit<'_>>, Unmerged> {
    let mut edits = Vec::new();
    for side in [Side::Theirs, Side::Mine] {
        let own = lines.as_ref().take(side);
        let changes = diff::changes(&lines.base, own, distinct);
        if changes.coarse {
            return Err(Unmerged::TooManyChanges);
        }
        edits.extend(changes.hunks.into_iter().map(|hunk| Edit {
            side,
            replaced: hunk.before,
            lines: &own[hunk.after],
        }));
    }
    edits.sort_by_key(|edit| (edit.replaced.start, edit.replaced.end));
    drop_repeated_insertions(&mut edits);
    Ok(edits)
}

/// Both sides may have inserted the same lines, and one of them also changed the line next to them.
fn drop_repeated_insertions(edits: &mut Vec<Edit>) {
    edits.dedup_by(|next, first| {
        if first.replaced.end != next.replaced.start {
            return false;
        }
        if first.replaced.is_empty() && next.lines.starts_with(first.lines) {
            std::mem::swap(first, next);
            return true;
        }
        next.replaced.is_empty() && first.lines.ends_with(next.lines)
    });
}

fn apply(base: &[Token], edits: &[Edit]) -> Vec<Token> {
    let mut merged = Vec::new();
    let mut done = 0;
    let mut edits = edits.iter().peekable();
    while let Some(first) = edits.next() {
        merged.extend(&base[done..first.replaced.start]);
        done = first.replaced.end;
        let mut clash = vec![first];
        while let Some(edit) =
            edits.next_if(|edit| edit.replaced.start < done || edit.replaced == first.replaced)
        {
            done = done.max(edit.replaced.end);
            clash.push(edit);
        }
        let theirs = lines_of(Side::Theirs, &clash);
        let mine = lines_of(Side::Mine, &clash);
        let (start, end) = common_ends(&theirs, &mine);
        merged.extend(&theirs[..theirs.len() - end]);
        merged.extend(&mine[start..]);
    }
    merged.extend(&base[done..]);
    merged
}

fn lines_of(side: Side, edits: &[&Edit]) -> Vec<Token> {
    let own = edits.iter().filter(|edit| edit.side == side);
    own.flat_map(|edit| edit.lines).copied().collect()
}
