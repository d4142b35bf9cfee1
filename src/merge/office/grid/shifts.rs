//! Notices rows and columns that were inserted, deleted or sorted. A file does not record that, but
//! it changes what every address means.

use std::collections::{BTreeMap, HashMap};

use super::{Cell, Grid};
use crate::merge::office::{Result, quote};
use crate::merge::sequence::{Items, Outcome, digest, pair};
use crate::merge::{Sides, Unmerged};

/// The rows, or the columns, that are not empty: each one's number, and what its cells hold.
struct Lines {
    numbers: Vec<u32>,
    contents: Vec<Vec<u64>>,
}

impl Lines {
    fn new(cells: impl Iterator<Item = (u32, u64)>) -> Self {
        let mut lines = BTreeMap::<u32, Vec<u64>>::new();
        for (number, content) in cells {
            lines.entry(number).or_default().push(content);
        }
        let (numbers, contents) = lines.into_iter().unzip();
        Self { numbers, contents }
    }

    fn rows(grid: &Grid) -> Self {
        Self::new(
            grid.filled()
                .map(|(row, column, cell)| (row, digest((column, lasting(cell))))),
        )
    }

    fn columns(grid: &Grid) -> Self {
        Self::new(
            grid.filled()
                .map(|(_, column, cell)| (column, lasting(cell))),
        )
    }

    fn items(&self) -> Items<'_> {
        Items {
            labels: self.contents.iter().map(digest).collect(),
            features: Box::new(|line| self.contents[line].clone()),
        }
    }

    /// If any line has another number in `side`: the new numbers of those that are beyond doubt.
    fn moves_to(&self, side: &Self) -> Option<HashMap<u32, u32>> {
        let items = self.items();
        // Each line that remains, with its number in `side`.
        let mut kept = Vec::new();
        for (line, outcome) in pair(&items, &side.items()).into_iter().enumerate() {
            if let Outcome::Kept(position) = outcome {
                kept.push((line, side.numbers[position]));
            }
        }
        if kept
            .iter()
            .all(|&(line, number)| self.numbers[line] == number)
        {
            return None;
        }
        // A sort may have left some columns behind, so no edit can follow it.
        if !kept.is_sorted_by_key(|&(_, number)| number) {
            return Some(HashMap::new());
        }
        let mut counts = HashMap::<u64, usize>::new();
        for &label in &items.labels {
            *counts.entry(label).or_default() += 1;
        }
        let mut moves = HashMap::new();
        for (line, number) in kept {
            if counts[&items.labels[line]] == 1 {
                moves.insert(self.numbers[line], number);
            }
        }
        Some(moves)
    }
}

/// What stays the same when a cell moves. A formula's text does not.
fn lasting(cell: &Cell) -> u64 {
    if cell.depends_on_address {
        0
    } else {
        cell.content
    }
}

pub fn has_moves(base: &Grid, side: &Grid) -> bool {
    Lines::rows(base).moves_to(&Lines::rows(side)).is_some()
        || Lines::columns(base)
            .moves_to(&Lines::columns(side))
            .is_some()
}

/// Where the rows of the base are in my sheet, if I moved any. Fails if their edits cannot follow.
pub fn my_moves(grids: Sides<&Grid>) -> Result<Option<HashMap<u32, u32>>> {
    let rows = grids.map(Lines::rows);
    let columns = grids.map(Lines::columns);
    let moves = rows.base.moves_to(&rows.mine);
    let cannot_follow = rows.base.moves_to(&rows.theirs).is_some()
        || columns.base.moves_to(&columns.theirs).is_some()
        || columns.base.moves_to(&columns.mine).is_some()
        || (moves.is_some() && grids.theirs.anchored != grids.base.anchored);
    if cannot_follow {
        return Err(moved(grids.base));
    }
    Ok(moves)
}

pub fn moved(sheet: &Grid) -> Unmerged {
    Unmerged::doubt(format!(
        "rows or columns of the sheet {} were inserted, deleted or moved, and the other side's changes cannot follow them",
        quote(&sheet.name)
    ))
}
