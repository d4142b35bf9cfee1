//! The line merge itself: lines up both sides' changes against the base.

use gix_imara_diff::Token;

use super::diff::{self, Hunk};
use super::lines::LineTable;
use super::sides::Sides;
use super::{Clashes, Unmerged};

/// Three texts, cut at the base lines that neither side changed.
pub struct Alignment<'a> {
    pub table: LineTable<'a>,
    lines: Sides<Vec<Token>>,
    /// Where each region ends. Regions that are the same on all sides alternate with changed ones.
    cuts: Vec<Sides<usize>>,
    /// Why it does not merge, if it does not.
    cause: Unmerged,
}

impl<'a> Alignment<'a> {
    pub fn new(texts: Sides<&'a [u8]>) -> Self {
        let mut table = LineTable::default();
        let lines = texts.map(|text| table.read(text));
        let mine = diff::changes(&lines.base, &lines.mine, table.distinct());
        let theirs = diff::changes(&lines.base, &lines.theirs, table.distinct());
        let cause = if mine.coarse || theirs.coarse {
            Unmerged::TooManyChanges
        } else if change_the_same_lines(&lines, &mine.hunks, &theirs.hunks) {
            Unmerged::Overlap
        } else {
            Unmerged::Neighbours
        };
        let mut cuts = cuts(&mine.hunks, &theirs.hunks);
        cuts.push(lines.as_ref().map(Vec::len));
        Self {
            table,
            lines,
            cuts,
            cause,
        }
    }

    /// Each region's lines on each side, in order.
    pub fn regions(&self) -> impl Iterator<Item = Sides<&[Token]>> {
        let mut start = Sides {
            base: 0,
            mine: 0,
            theirs: 0,
        };
        self.cuts.iter().map(move |&end| {
            let start = std::mem::replace(&mut start, end);
            Sides {
                base: &self.lines.base[start.base..end.base],
                mine: &self.lines.mine[start.mine..end.mine],
                theirs: &self.lines.theirs[start.theirs..end.theirs],
            }
        })
    }

    pub fn merge(&self, clashes: Clashes) -> Result<Vec<u8>, Unmerged> {
        // A coarse region may hold changes that do not clash, and preferring a side would drop them.
        let is_exact = self.cause != Unmerged::TooManyChanges;
        let mut merged = Vec::new();
        for region in self.regions() {
            let lines = match (region.only_change(), clashes) {
                (Some(lines), _) => lines,
                (None, Clashes::Prefer(side)) if is_exact => region.take(side),
                (None, _) => return Err(self.cause.clone()),
            };
            self.table.write(lines, &mut merged);
        }
        Ok(merged)
    }
}

/// Whether two different hunks do more than touch: they have a line of the base in common, add
/// lines at one place, or one adds lines among those that the other changes.
fn change_the_same_lines(lines: &Sides<Vec<Token>>, mine: &[Hunk], theirs: &[Hunk]) -> bool {
    let clash = |one: &Hunk, other: &Hunk| {
        if one.before == other.before {
            lines.mine[one.after.clone()] != lines.theirs[other.after.clone()]
        } else {
            one.before.start < other.before.end && other.before.start < one.before.end
        }
    };
    mine.iter().any(|one| {
        let first = theirs.partition_point(|other| other.before.end < one.before.start);
        theirs[first..]
            .iter()
            .take_while(|other| other.before.start <= one.before.end)
            .any(|other| clash(one, other))
    })
}

/// The start and end of each changed region. As in git, hunks that merely touch belong to the same
/// region.
fn cuts(mine: &[Hunk], theirs: &[Hunk]) -> Vec<Sides<usize>> {
    let mut mine = Cursor::new(mine);
    let mut theirs = Cursor::new(theirs);
    let mut cuts = Vec::new();
    while let Some(start) = mine
        .next_start()
        .into_iter()
        .chain(theirs.next_start())
        .min()
    {
        cuts.push(Sides {
            base: start,
            mine: mine.position(start),
            theirs: theirs.position(start),
        });
        let mut end = start;
        while let Some(hunk_end) = mine.pass_hunk_at(end).or_else(|| theirs.pass_hunk_at(end)) {
            end = end.max(hunk_end);
        }
        cuts.push(Sides {
            base: end,
            mine: mine.position(end),
            theirs: theirs.position(end),
        });
    }
    cuts
}

/// Walks through one side's hunks.
struct Cursor<'a> {
    ahead: &'a [Hunk],
    passed: Option<&'a Hunk>,
}

impl<'a> Cursor<'a> {
    fn new(hunks: &'a [Hunk]) -> Self {
        Self {
            ahead: hunks,
            passed: None,
        }
    }

    fn next_start(&self) -> Option<usize> {
        self.ahead.first().map(|hunk| hunk.before.start)
    }

    /// Passes the next hunk if it starts at or before a position in the base, and tells where it
    /// ends.
    fn pass_hunk_at(&mut self, base: usize) -> Option<usize> {
        let (hunk, rest) = self.ahead.split_first()?;
        if hunk.before.start > base {
            return None;
        }
        self.passed = Some(hunk);
        self.ahead = rest;
        Some(hunk.before.end)
    }

    /// Where a position in the base, between the hunk passed and the next, lies in this side.
    fn position(&self, base: usize) -> usize {
        self.passed
            .map_or(base, |hunk| hunk.after.end + (base - hunk.before.end))
    }
}
