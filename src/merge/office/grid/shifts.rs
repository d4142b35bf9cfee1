//! Notices rows and columns that were inserted, deleted or sorted. A file does not record that, but
//! it changes what every address means.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Cell, Grid};
use crate::merge::office::{Result, quote};
use crate::merge::sequence::{Fate, Items, digest, pair};
use crate::merge::{Side, Sides, Unmerged};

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
        let fates = pair(&items, &side.items());
        let kept = fates
            .iter()
            .enumerate()
            .filter_map(|(line, fate)| match fate {
                Fate::Kept(position) => Some((line, side.numbers[*position])),
                Fate::Replaced(_) | Fate::Removed => None,
            });
        if kept
            .clone()
            .all(|(line, number)| self.numbers[line] == number)
        {
            return None;
        }
        // A sort may have left some columns behind, so no edit can follow it.
        if !kept.clone().map(|(_, number)| number).is_sorted() {
            return Some(HashMap::new());
        }
        let mut counts = HashMap::<u64, usize>::new();
        for &label in &items.labels {
            *counts.entry(label).or_default() += 1;
        }
        let unique = kept.filter(|&(line, _)| counts[&items.labels[line]] == 1);
        Some(
            unique
                .map(|(line, number)| (self.numbers[line], number))
                .collect(),
        )
    }
}

/// What stays the same when a cell moves. A formula's text does not.
fn lasting(cell: &Cell) -> u64 {
    if cell.is_formula { 0 } else { cell.content }
}

fn has_moves(base: &Grid, side: &Grid) -> bool {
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

/// One version of a workbook.
pub trait Book {
    fn sheet_names(&self) -> Vec<String>;

    fn grid(&self, name: &str) -> Result<Option<Grid<'_>>>;

    /// Every text that may refer to cells: formulas, named ranges, the ranges of charts.
    fn formulas(&self) -> HashSet<String>;
}

/// Refuses a new formula that refers to a sheet which the other side renamed or rearranged.
pub fn check_references(books: Sides<&dyn Book>) -> Result<()> {
    let formulas = books.map(Book::formulas);
    for side in [Side::Mine, Side::Theirs] {
        let own = formulas.as_ref().take(side);
        let other = formulas.as_ref().take(side.other());
        let is_new =
            |formula: &&String| !formulas.base.contains(*formula) && !other.contains(*formula);
        let new: String = own
            .iter()
            .filter(is_new)
            .map(|formula| formula.replace('\'', "") + "\n")
            .collect();
        for name in books.base.sheet_names() {
            let plain = name.replace('\'', "");
            if !new.contains(&format!("{plain}!")) && !new.contains(&format!("{plain}.")) {
                continue;
            }
            match (
                books.base.grid(&name)?,
                books.take(side.other()).grid(&name)?,
            ) {
                (Some(base), Some(other)) if has_moves(&base, &other) => return Err(moved(&base)),
                (Some(_), None) => {
                    return Err(Unmerged::doubt(format!(
                        "a new formula refers to the sheet {}, which the other side renamed or deleted",
                        quote(&name)
                    )));
                }
                _ => {}
            }
        }
    }
    Ok(())
}
