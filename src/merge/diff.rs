//! Which lines changed between two texts, in time that grows linearly with their length.
//!
//! Among repeated lines many diffs are equally short, and the choice decides what a merge gives.
//! The library chooses as git does, except in long files with many changes, where its shortcuts
//! differ and its time is no longer linear. There we make no choice: each hunk spans everything
//! between two lines whose pairing is beyond doubt.

use std::ops::Range;

use gix_imara_diff::{Algorithm, Diff, NoSliderHeuristic, Token};

/// With fewer lines than this in both texts together, the library caps its search exactly as git
/// does.
const SHORT: usize = 65_000;

/// Up to this many insertions and deletions of lines found in both texts, the library takes no
/// shortcut at any length.
const FEW_EDITS: usize = 512;

/// Past this many, a long text is not searched at all.
const MANY_EDITS: usize = 8192;

/// Lines `before` were replaced by lines `after`. At least one unchanged line lies between two
/// hunks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Hunk {
    pub before: Range<usize>,
    pub after: Range<usize>,
}

pub struct Changes {
    pub hunks: Vec<Hunk>,
    /// The hunks may include unchanged lines.
    pub coarse: bool,
}

/// What the library's search would make of two texts.
#[derive(PartialEq)]
enum Search {
    /// It pairs lines exactly as git does.
    Exact,
    /// It takes shortcuts of its own, so it may pair repeated lines in another way.
    Rough,
    TooSlow,
}

/// Compares two texts whose tokens are all below `distinct`.
pub fn changes(before: &[Token], after: &[Token], distinct: u32) -> Changes {
    let search = foresee_search(before, after, distinct);
    if search == Search::TooSlow {
        return coarse(before, after, anchors(before, after, distinct, |_| true));
    }
    let mut diff = Diff::default();
    diff.compute_with(Algorithm::Myers, before, after, distinct);
    if search == Search::Rough || !sliding_is_linear(&diff, before.len(), after.len()) {
        return coarse(
            before,
            after,
            anchors(before, after, distinct, |line| {
                !diff.is_removed(line as u32)
            }),
        );
    }
    // Git's merges slide hunks as far down as they go, without the indent heuristic of its diffs.
    diff.postprocess_with(before, after, NoSliderHeuristic);
    let widen = |range: Range<u32>| range.start as usize..range.end as usize;
    let hunks = diff
        .hunks()
        .map(|hunk| Hunk {
            before: widen(hunk.before),
            after: widen(hunk.after),
        })
        .collect();
    Changes {
        hunks,
        coarse: false,
    }
}

/// The numbers of lines that two texts share at their start, and then at their end.
pub fn common_ends(a: &[Token], b: &[Token]) -> (usize, usize) {
    let start = common_start(a, b);
    let end = a[start..]
        .iter()
        .rev()
        .zip(b[start..].iter().rev())
        .take_while(|(a, b)| a == b)
        .count();
    (start, end)
}

fn common_start(a: &[Token], b: &[Token]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

fn without_common_ends<'a>(a: &'a [Token], b: &'a [Token]) -> (&'a [Token], &'a [Token]) {
    let (start, end) = common_ends(a, b);
    (&a[start..a.len() - end], &b[start..b.len() - end])
}

fn foresee_search(before: &[Token], after: &[Token], distinct: u32) -> Search {
    let (old, new) = without_common_ends(before, after);
    if old.len() + new.len() < SHORT {
        return Search::Exact;
    }
    // A line that the other text lacks costs the search nothing: it is set aside beforehand.
    let also_in = |lines: &[Token], other: &[Token]| -> Vec<Token> {
        let counts = occurrences(other, distinct);
        lines
            .iter()
            .copied()
            .filter(|line| counts[line.0 as usize] > 0)
            .collect()
    };
    let old = also_in(old, after);
    let new = also_in(new, before);
    if old.len() + new.len() < SHORT {
        return Search::Exact;
    }
    match without_common_ends(&old, &new) {
        ([], _) | (_, []) => Search::Exact,
        (old, new) => match edit_distance(old, new) {
            Some(..=FEW_EDITS) => Search::Exact,
            Some(_) => Search::Rough,
            None => Search::TooSlow,
        },
    }
}

/// Myers' greedy search. Past [`FEW_EDITS`], it gives up once it has gone over the lines many
/// times.
fn edit_distance(old: &[Token], new: &[Token]) -> Option<usize> {
    if old.len().abs_diff(new.len()) > MANY_EDITS {
        return None;
    }
    let mut budget = 32 * (old.len() + new.len()) + MANY_EDITS * MANY_EDITS;
    // `reach[n]` is how far into `old` this round's number of edits can get, if `n` of them are
    // deletions.
    let mut reach = vec![0; MANY_EDITS + 1];
    for edits in 0..=MANY_EDITS {
        for deletions in (0..=edits).rev() {
            let by_deleting = deletions.checked_sub(1).map_or(0, |fewer| reach[fewer] + 1);
            let x = reach[deletions].max(by_deleting);
            let y = x - deletions + (edits - deletions);
            let run = common_start(
                old.get(x..).unwrap_or_default(),
                new.get(y..).unwrap_or_default(),
            );
            if x + run >= old.len() && y + run >= new.len() {
                return Some(edits);
            }
            reach[deletions] = x + run;
            budget = budget.saturating_sub(run);
        }
        if edits >= FEW_EDITS && budget == 0 {
            break;
        }
    }
    None
}

/// To slide a hunk, the library scans ahead to the next change in the other text. That is quadratic
/// when a long file has only insertions, or only deletions.
fn sliding_is_linear(diff: &Diff, before: usize, after: usize) -> bool {
    let hunks: Vec<_> = diff.hunks().collect();
    let mut next_removal = before;
    let mut next_addition = after;
    let mut scanned = 0;
    for hunk in hunks.iter().rev() {
        if !hunk.before.is_empty() {
            next_removal = hunk.before.start as usize;
        }
        if !hunk.after.is_empty() {
            next_addition = hunk.after.start as usize;
        }
        let to_removal = next_removal - hunk.before.start as usize;
        let to_addition = next_addition - hunk.after.start as usize;
        scanned += (to_removal + to_addition) as u64;
    }
    let linear = FEW_EDITS as u64 * (before + after) as u64;
    let worst_for_short_texts = (SHORT as u64).pow(2) / 4;
    scanned <= linear + worst_for_short_texts
}

/// One hunk for each stretch that differs between two neighbouring anchors.
fn coarse(before: &[Token], after: &[Token], anchors: Vec<(usize, usize)>) -> Changes {
    let mut hunks = Vec::new();
    let mut from = (0, 0);
    for to in anchors.into_iter().chain([(before.len(), after.len())]) {
        if before[from.0..to.0] != after[from.1..to.1] {
            hunks.push(Hunk {
                before: from.0..to.0,
                after: from.1..to.1,
            });
        }
        from = (to.0 + 1, to.1 + 1);
    }
    Changes {
        hunks,
        coarse: true,
    }
}

/// The positions of the lines that occur once in each text and have changed places with no other
/// such line. Only those lines of `before` count that `may_stay`.
fn anchors(
    before: &[Token],
    after: &[Token],
    distinct: u32,
    may_stay: impl Fn(usize) -> bool,
) -> Vec<(usize, usize)> {
    let mut counts = [occurrences(before, distinct), occurrences(after, distinct)];
    for (_, moved) in before.iter().enumerate().filter(|&(x, _)| !may_stay(x)) {
        counts[0][moved.0 as usize] = 0;
    }
    let is_unique =
        |(_, line): &(usize, &Token)| counts.iter().all(|count| count[line.0 as usize] == 1);
    let pairs = before
        .iter()
        .enumerate()
        .filter(is_unique)
        .zip(after.iter().enumerate().filter(is_unique));

    // Lines that only one text has shown so far. While there are any, the current line has been
    // jumped over.
    let mut seen = vec![false; distinct as usize];
    let mut unpaired = 0_usize;
    let mut anchors = Vec::new();
    for ((x, old), (y, new)) in pairs {
        if old == new && unpaired == 0 {
            anchors.push((x, y));
        }
        for line in [old, new] {
            let completes_a_pair = std::mem::replace(&mut seen[line.0 as usize], true);
            unpaired = if completes_a_pair {
                unpaired - 1
            } else {
                unpaired + 1
            };
        }
    }
    anchors
}

fn occurrences(lines: &[Token], distinct: u32) -> Vec<u8> {
    let mut counts = vec![0_u8; distinct as usize];
    for line in lines {
        counts[line.0 as usize] = counts[line.0 as usize].saturating_add(1);
    }
    counts
}
