//! Diffs for people to read, in the unified format.

use std::ops::Range;

use gix_imara_diff::Token;

use super::diff::{self, Hunk};
use super::encoding::Text;
use super::lines::LineTable;
use super::{Unmerged, check_sizes};

const CONTEXT: usize = 3;

/// Unified diff hunks with three lines of context, without the `---`/`+++` header. Empty if the
/// contents are equal.
///
/// UTF-16 is shown as UTF-8, and other bytes as they are. If that hides the only difference, one
/// line that begins with a backslash names it. Fails for what is binary or too large.
pub fn unified_diff(old: &[u8], new: &[u8]) -> Result<Vec<u8>, Unmerged> {
    check_sizes(&[old, new])?;
    if old == new {
        return Ok(Vec::new());
    }
    let old_text = Text::decode(old)?;
    let new_text = Text::decode(new)?;
    let (old, new) = if old_text.encoding.is_utf16() || new_text.encoding.is_utf16() {
        (&*old_text.body, &*new_text.body)
    } else {
        (old, new)
    };
    if old == new {
        let from = old_text.encoding.name();
        let to = new_text.encoding.name();
        return Ok(format!("\\ Encoding changed from {from} to {to}\n").into_bytes());
    }

    let mut table = LineTable::default();
    let old = table.read(old);
    let new = table.read(new);
    let hunks = diff::changes(&old, &new, table.distinct()).hunks;
    let hunks: Vec<_> = hunks
        .into_iter()
        .map(|hunk| trim(hunk, &old, &new))
        .collect();
    let mut printer = Printer {
        table,
        old,
        new,
        out: Vec::new(),
    };
    for group in hunks.chunk_by(|a, b| b.before.start - a.before.end <= 2 * CONTEXT) {
        printer.group(group);
    }
    Ok(printer.out)
}

/// Drops the unchanged lines at either end of a coarse hunk.
fn trim(Hunk { before, after }: Hunk, old: &[Token], new: &[Token]) -> Hunk {
    let (start, end) = diff::common_ends(&old[before.clone()], &new[after.clone()]);
    Hunk {
        before: before.start + start..before.end - end,
        after: after.start + start..after.end - end,
    }
}

struct Printer<'a> {
    table: LineTable<'a>,
    old: Vec<Token>,
    new: Vec<Token>,
    out: Vec<u8>,
}

impl Printer<'_> {
    /// Prints hunks that are close enough to share their context under one header.
    fn group(&mut self, hunks: &[Hunk]) {
        let (Some(first), Some(last)) = (hunks.first(), hunks.last()) else {
            return;
        };
        let lead = first.before.start.min(CONTEXT);
        let trail = (self.old.len() - last.before.end).min(CONTEXT);
        let old = first.before.start - lead..last.before.end + trail;
        let new = first.after.start - lead..last.after.end + trail;
        self.out
            .extend_from_slice(format!("@@ -{} +{} @@\n", span(&old), span(&new)).as_bytes());

        let mut printed = old.start;
        for hunk in hunks {
            self.lines(b' ', printed..hunk.before.start);
            self.lines(b'-', hunk.before.clone());
            self.lines(b'+', hunk.after.clone());
            printed = hunk.before.end;
        }
        self.lines(b' ', printed..old.end);
    }

    fn lines(&mut self, sign: u8, range: Range<usize>) {
        let text = if sign == b'+' { &self.new } else { &self.old };
        for &token in &text[range] {
            self.out.push(sign);
            self.out.extend_from_slice(self.table.line(token));
            if !self.out.ends_with(b"\n") {
                self.out
                    .extend_from_slice(b"\n\\ No newline at end of file\n");
            }
        }
    }
}

/// The format counts lines from 1, and names an empty range by the line before it.
fn span(lines: &Range<usize>) -> String {
    match lines.len() {
        0 => format!("{},0", lines.start),
        1 => format!("{}", lines.start + 1),
        count => format!("{},{count}", lines.start + 1),
    }
}
